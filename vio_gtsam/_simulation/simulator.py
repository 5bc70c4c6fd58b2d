"""Puts a simulated recording together."""

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property
from itertools import cycle
from typing import TYPE_CHECKING

import numpy as np

from vio_gtsam._config.simulation import SimulationSettings
from vio_gtsam._datasets.recording import Recording
from vio_gtsam._errors import InputError
from vio_gtsam._geometry import inverse
from vio_gtsam._simulation.depth import DepthRenderer, DepthSensor
from vio_gtsam._simulation.imu import read_imu
from vio_gtsam._simulation.motion import MARGIN_S, Motion, control_times_s, resampled
from vio_gtsam._simulation.paths import PATHS
from vio_gtsam._simulation.rigs import built_in_rig, camera_groups, miscalibrated, true_rig
from vio_gtsam._simulation.scene import ROW_SHARES, Room, Snapshot, object_shift_m, within
from vio_gtsam._simulation.tracks import TrackMaker
from vio_gtsam._simulation.wheels import read_wheels
from vio_gtsam.sensors import (
    DepthImage,
    GnssFix,
    ImageFrame,
    ImuSamples,
    Rig,
    TrackedFrame,
    Trajectory,
    WheelSpeed,
)

if TYPE_CHECKING:
    from vio_gtsam._simulation.earth import Earth, EarthPath

_FIRST_FRAME_NS = 1000 * 10**9
# The IMU runs this long before the first frame and after the last, to cover any time offset.
_IMU_LEAD_S = 0.3
# In IMU periods: frames fall between samples, as on a rig without a common trigger.
_IMU_PHASE = 0.37
_SHORTEST_PATH_S = 2 * MARGIN_S + 0.1


def simulate(
    settings: SimulationSettings,
    rig: Rig | None = None,
    path: Trajectory | None = None,
    **sensors: bool,
) -> Recording:
    """A recording of `rig` along `path`. Where either is None, the settings choose it."""
    return Simulation(settings, rig, path, **sensors).recording


class Simulation:
    """A recording, and the truths that it does not carry: the true rig, motion, room and points.

    Ground truth is the state at each exposure, under the frame's own stamp. `motion` counts
    seconds from the first exposure.
    """

    def __init__(
        self,
        settings: SimulationSettings,
        rig: Rig | None = None,
        path: Trajectory | None = None,
        *,
        gnss: bool = False,
        wheels: bool = False,
        depth: bool = False,
    ) -> None:
        self._settings, self._has_depth = settings, depth
        self._built_in = PATHS[settings.path if path is None else "room"]
        seeds = np.random.SeedSequence(settings.seed).spawn(7)
        imu_seed, rig_seed, self._scene_seed, truth_seed = seeds[:4]
        self._gnss_seed, self._wheel_seed, self._depth_seed = seeds[4:]
        rig = rig or built_in_rig(settings)
        rig = replace(rig, imu=replace(rig.imu, rate_hz=settings.imu_rate_hz))
        self.true_rig = true_rig(rig, settings, np.random.default_rng(truth_seed))
        self.motion, duration_s = _motion(settings, rig, path)
        self._duration_s = duration_s

        first_ns = _FIRST_FRAME_NS if path is None else int(path.t_ns[0]) + round(MARGIN_S * 1e9)
        everyone = tuple(range(len(rig.cameras)))
        self._turns = [everyone] if settings.synchronised else camera_groups(rig)
        frame_rate_hz = settings.camera_rate_hz * len(self._turns)
        frame_count = int(round(duration_s * frame_rate_hz, 6)) + 1
        frame_ns = _stamps_ns(np.arange(frame_count), frame_rate_hz)
        self._frame_t_s = frame_ns * 1e-9
        lead = int(_IMU_LEAD_S * settings.imu_rate_hz)
        samples = np.arange(-lead, int(duration_s * settings.imu_rate_hz) + lead) + _IMU_PHASE
        imu_ns = _stamps_ns(samples, settings.imu_rate_hz)
        imu_rng = np.random.default_rng(imu_seed)
        readings, biases = read_imu(self.motion, imu_ns * 1e-9, self.true_rig, settings, imu_rng)

        drift = settings.calibration_error.clock_drift_ms_per_s / 1e3
        gyro_bias, accel_bias = biases[:, np.searchsorted(imu_ns, frame_ns)]
        self.groundtruth = Trajectory(
            first_ns + np.round(frame_ns / (1 + drift)).astype(np.int64),
            self.motion.T_world_body(self._frame_t_s),
            self.motion.v_world_m_s(self._frame_t_s),
            gyro_bias_rad_s=gyro_bias,
            accel_bias_m_s2=accel_bias,
        )
        self.room = Room.around(self.groundtruth.T_world_body[:, :3, 3])
        self._imu_zero_ns = first_ns + round(rig.time_offset_s * 1e9)
        rig_rng = np.random.default_rng(rig_seed)
        self.recording = Recording(
            name=f"simulated-{settings.path if path is None else 'trajectory'}",
            rig=miscalibrated(rig, settings.calibration_error, rig_rng),
            imu=ImuSamples(self._imu_zero_ns + imu_ns, *readings),
            frame_t_ns=self.groundtruth.t_ns,
            frames=self._images if settings.images else self._tracks,
            has_images=settings.images,
            groundtruth=self.groundtruth,
            gnss=self._fixes() if gnss else (),
            wheels=self._wheel_speeds() if wheels else (),
            depth_images=self._depth_images if depth and settings.images else None,
        )

    @cached_property
    def earth(self) -> "Earth":
        from vio_gtsam._simulation.earth import Earth

        return Earth(self.motion, control_times_s(self._duration_s))

    def on_earth(self, t_ns: np.ndarray) -> "EarthPath":
        """The IMU's true place and attitude, at stamps (n,) of its own clock."""
        return self.earth.path((t_ns - self._imu_zero_ns) * 1e-9)

    @property
    def T_body_wheels(self) -> np.ndarray:
        """Of the middle of the rear axle, with x forward and z up."""
        if self._built_in.T_wheels_cam is None:
            raise InputError(
                "Only a simulated drive has wheels. Set simulation.path to drive and give no "
                "trajectory, or leave wheels.enabled off."
            )
        return self.true_rig.cameras[0].T_body_cam @ inverse(self._built_in.T_wheels_cam)

    def points(self) -> np.ndarray:
        """(n, 3) in the world; row i is the point of track i."""
        maker = self._track_maker()
        return np.concatenate([maker.advance(shot)[1].copy() for shot in self._shots()])

    def _shots(self) -> Iterator[Snapshot]:
        settings, rig = self._settings, self.true_rig
        T_body_cam = np.array([camera.T_body_cam for camera in rig.cameras])
        readouts_s = [rig.readout_of(camera) or 0.0 for camera in range(len(rig.cameras))]
        delays_s = np.outer(ROW_SHARES, readouts_s) + [c.extra_offset_s for c in rig.cameras]
        for t_ns, t_s, exposed in zip(self.groundtruth.t_ns, self._frame_t_s, cycle(self._turns)):
            T_world_body = self.motion.T_world_body(t_s + delays_s.ravel())
            by_row = T_world_body.reshape(*delays_s.shape, 4, 4) @ T_body_cam
            yield Snapshot(
                int(t_ns),
                exposed,
                by_row[1],
                within(settings.dark_s, t_s),
                object_shift_m(t_s) if within(settings.moving_object_s, t_s) else None,
                by_row if any(readouts_s) else None,
            )

    def _track_maker(self) -> TrackMaker:
        depth = DepthSensor(self._settings.depth, self._depth_seed) if self._has_depth else None
        scene = self.room, self._built_in.reach, self._scene_seed
        return TrackMaker(self._settings, self.true_rig, *scene, depth)

    def _tracks(self) -> Iterator[TrackedFrame]:
        maker = self._track_maker()
        return (maker.advance(shot)[0] for shot in self._shots())

    def _images(self) -> Iterator[ImageFrame]:
        from vio_gtsam._simulation.rendering import Renderer  # needs numba; tracks do not

        return map(Renderer(self.true_rig, self.room, self._scene_seed).render, self._shots())

    def _depth_images(self, near_t_ns: np.ndarray | None = None) -> Iterator[DepthImage]:
        sensor = DepthSensor(self._settings.depth, self._depth_seed)
        renderer = DepthRenderer(self.true_rig.cameras[0].model, self.room, sensor)
        # All are given, since an image's noise depends on those that were rendered before it.
        return (renderer.render(shot) for shot in self._shots() if 0 in shot.exposed)

    def _fixes(self) -> tuple[GnssFix, ...]:
        from vio_gtsam._simulation.gnss import read_fixes  # only it needs the geodesy library

        span, rng = (self._imu_zero_ns, self._duration_s), np.random.default_rng(self._gnss_seed)
        return read_fixes(self.earth, *span, self._settings.gnss, rng)

    def _wheel_speeds(self) -> tuple[WheelSpeed, ...]:
        span, rng = (self._imu_zero_ns, self._duration_s), np.random.default_rng(self._wheel_seed)
        return read_wheels(self.motion, self.T_body_wheels, *span, self._settings.wheels, rng)


def _stamps_ns(periods: np.ndarray, rate_hz: float) -> np.ndarray:
    return np.round(periods * (1e9 / rate_hz)).astype(np.int64)


def _motion(
    settings: SimulationSettings, rig: Rig, path: Trajectory | None
) -> tuple[Motion, float]:
    """The motion, and for how many seconds it is filmed."""
    if path is None:
        built_in = PATHS[settings.path]
        duration_s = settings.duration_s or built_in.default_duration_s
        t_s = control_times_s(duration_s)
        T_cam_body = inverse(rig.cameras[0].T_body_cam)
        return Motion(t_s, built_in.T_world_cam(t_s) @ T_cam_body), duration_s

    span_s = float(path.t_ns[-1] - path.t_ns[0]) * 1e-9 if len(path) else 0.0
    if span_s < _SHORTEST_PATH_S:
        raise InputError(
            f"The trajectory to simulate lasts {span_s:.3g} s. "
            f"Give one of at least {_SHORTEST_PATH_S:g} s, with stamps in seconds."
        )
    duration_s = min(settings.duration_s or np.inf, span_s - 2 * MARGIN_S)
    t_s = control_times_s(duration_s)
    return Motion(t_s, resampled(path, t_s)), duration_s
