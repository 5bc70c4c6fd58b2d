"""Small rendered recordings that go round a room, and so come back to where they began."""

from dataclasses import replace

import numpy as np

import vio_gtsam
from vio_gtsam._config.simulation import SimulationSettings
from vio_gtsam._datasets.calibration.kalibr import write_kalibr
from vio_gtsam._geometry import exp_so3, inverse, log_so3, transform
from vio_gtsam._pipeline.outputs.rows import as_tum
from vio_gtsam._simulation.rigs import built_in_rig
from vio_gtsam.cameras import RadialTangential
from vio_gtsam.sensors import Trajectory

LAP_S = 11.6
SMALL_CAMERA = RadialTangential((320, 240), 240.0, 240.0, 161.0, 118.0, (-0.1, 0.02, 0.0, 0.0))


def lap_config(folder, changes=(), model=SMALL_CAMERA, **cameras):
    """A little more than one lap. The rig's files are written to `folder`."""
    rig = built_in_rig(SimulationSettings(**cameras))
    write_kalibr(replace(rig, cameras=tuple(replace(c, model=model) for c in rig.cameras)), folder)
    simulation = {"path": "arc", "images": True, "camera_rate_hz": 10, "duration_s": LAP_S + 2.4}
    settings = {f"simulation.{key}": value for key, value in simulation.items()}
    settings |= {"dataset.calibration": folder, "mapping.enabled": True, "report.enabled": False}
    return vio_gtsam.load_config("sim", settings | dict(changes))


def walk_config(folder, speed_m_s, duration_s, changes=()):
    """Along a wall whose paper repeats every 10.24 m, so that whole views have exact twins."""
    t_s = np.arange(0, duration_s + 1, 0.02)
    x_m = speed_m_s * t_s + 0.15 * np.sin(3 * t_s)
    R = exp_so3(np.outer(0.1 * np.sin(2 * t_s), [1, 0, 0]) - np.array([np.pi / 2, 0, 0]))
    path = transform(R, np.column_stack([x_m, 0.1 * np.sin(2.3 * t_s), 0.1 * np.sin(4 * t_s)]))
    walk = Trajectory((t_s * 1e9).astype(np.int64), path)
    (folder / "walk.tum").write_text(as_tum(walk, np.eye(4)))
    own = {"dataset.groundtruth": folder / "walk.tum", "simulation.duration_s": duration_s}
    return lap_config(folder / "rig", own | {"smoother.window": 4} | dict(changes))


def rendered(config):
    """The recording, with its images made once."""
    recording = vio_gtsam.load_recording(config)
    frames = [*recording.frames()]
    return replace(recording, frames=lambda: iter(frames))


def streamed(config, from_s=0.0, to_s=np.inf, recording=None):
    """Yields the `Odometry` after each frame of a part of the recording."""
    recording = recording or vio_gtsam.load_recording(config)
    odometry, imu = vio_gtsam.Odometry(recording.rig, config), recording.imu
    odometry.add_imu(imu.t_ns, imu.gyro_rad_s, imu.accel_m_s2)
    for frame in recording.frames():
        if (t_s := (frame.t_ns - recording.frame_t_ns[0]) / 1e9) > to_s:
            return
        if t_s >= from_s:
            odometry.add_images(frame.t_ns, *frame.images)
            yield odometry


def loading(config, folder):
    return vio_gtsam.load_config(config, {"mapping.load": folder})


def pose_at(trajectory, t_ns):
    return trajectory.T_world_body[trajectory.t_ns.searchsorted(t_ns)]


def error_between(T, T_other):
    """In metres and degrees."""
    T = inverse(T) @ T_other
    return np.linalg.norm(T[:3, 3]), np.degrees(np.linalg.norm(log_so3(T[:3, :3])))


def loop_errors(loops, truth):
    """(n, 2): metres and degrees."""
    true = (inverse(pose_at(truth, x.match_t_ns)) @ pose_at(truth, x.t_ns) for x in loops)
    return np.array([error_between(T, x.T_match_body) for T, x in zip(true, loops, strict=True)])
