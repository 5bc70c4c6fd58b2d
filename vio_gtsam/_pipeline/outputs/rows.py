"""The files that grow by a row with each frame. They hold whole frames at every moment."""

import os
from collections.abc import Iterable
from pathlib import Path

import gtsam
import numpy as np

from vio_gtsam._datasets.writing import STATE_HEADINGS
from vio_gtsam._errors import unwritable, writing
from vio_gtsam._estimator.results import EarthPose, Estimate
from vio_gtsam._mapping.georeference import Georeference
from vio_gtsam._mapping.results import Loop
from vio_gtsam._pipeline.outputs.base_frame import base_pose
from vio_gtsam.sensors import State, Trajectory

_POSE_AXES = ("x", "y", "z", "rx", "ry", "rz")
_TUM_HEADER = "# t x y z qx qy qz qw\n"
# The trajectory comes last: after a kill, each of its rows is in the other files too.
_HEADERS = {
    "frames.csv": "t_ns,status,keyframe,tracks,inliers\n",
    "states.csv": ",".join(["#timestamp [ns]", *STATE_HEADINGS]) + "\n",
    "covariance.csv": "# t," + ",".join(f"{a}_{b}" for a in _POSE_AXES for b in _POSE_AXES) + "\n",
    "trajectory_smoothed.tum": _TUM_HEADER,
    "trajectory.tum": _TUM_HEADER,
}
_MAP_HEADERS = {
    "loops.csv": "t_ns,match_t_ns,inliers,x,y,z,qx,qy,qz,qw\n",
    "trajectory_corrected.tum": _TUM_HEADER,
}
_EARTH_COLUMNS = "t_ns,latitude_deg,longitude_deg,altitude_m,qw,qx,qy,qz"
_EARTH_HEADERS = {
    "trajectory_earth.csv": _EARTH_COLUMNS + ",sigma_east_m,sigma_north_m,sigma_up_m\n"
}
_EARTH_POSE = "%d,%.10f,%.10f,%.5f" + ",%.9f" * 4
_EARTH_ROW = _EARTH_POSE + ",%.6g" * 3 + "\n"
_LOOP_ROW = "%d,%d,%d" + ",%.9f" * 7 + "\n"
_TUM_ROW = "%s" + " %.9f" * 7 + "\n"
_STATE_ROW = "%d" + ",%.9f" * 16 + "\n"
_COVARIANCE_ROW = "%s" + ",%.12g" * 36 + "\n"


class RowWriter:
    """Unbuffered: a row is one write, so not even a kill leaves half of one."""

    def __init__(
        self, folder: Path, T_body_base: np.ndarray, with_map: bool = False, with_gnss: bool = False
    ) -> None:
        """All poses of the .tum files are written as the base's, and so is the covariance."""
        self._T_body_base, self._has_base = T_body_base, not np.array_equal(T_body_base, np.eye(4))
        self._folder = folder
        headers = (_MAP_HEADERS if with_map else {}) | (_EARTH_HEADERS if with_gnss else {})
        headers |= _HEADERS
        self._sizes = dict.fromkeys(headers, 0)
        flags = os.O_WRONLY | os.O_CREAT | os.O_EXCL | os.O_APPEND
        with writing(folder):
            self._files = {name: os.open(folder / name, flags, 0o666) for name in headers}
        self._append(headers)

    def add(
        self, estimate: Estimate, corrected: State | None = None, loops: Iterable[Loop] = ()
    ) -> None:
        counts = f"{estimate.is_keyframe:d},{estimate.tracks},{estimate.inliers}"
        rows = {"frames.csv": f"{estimate.t_ns},{estimate.status},{counts}\n"}
        if text := "".join(map(_loop_row, loops)):
            rows["loops.csv"] = text
        if corrected:
            rows["trajectory_corrected.tum"] = _tum_rows([corrected], self._T_body_base)
        if estimate.earth:
            rows["trajectory_earth.csv"] = _earth_row(estimate.t_ns, estimate.earth)
        if estimate.smoothed:
            rows["trajectory_smoothed.tum"] = _tum_rows(estimate.smoothed, self._T_body_base)
        if estimate.state is not None and estimate.covariance is not None:
            state, stamp = estimate.state, _seconds(estimate.t_ns)
            x, y, z, qx, qy, qz, qw = pose = _pose(state.T_world_body)
            rows["states.csv"] = _STATE_ROW % (
                *(estimate.t_ns, x, y, z, qw, qx, qy, qz),
                *state.v_world_m_s.tolist(),
                *state.gyro_bias_rad_s.tolist(),
                *state.accel_bias_m_s2.tolist(),
            )
            covariance = estimate.covariance
            if self._has_base:
                T, covariance = base_pose(state.T_world_body, covariance, self._T_body_base)
                pose = _pose(T)
            rows["covariance.csv"] = _COVARIANCE_ROW % (stamp, *covariance.ravel().tolist())
            rows["trajectory.tum"] = _TUM_ROW % (stamp, *pose)
        self._append(rows)

    def add_smoothed(self, states: Iterable[State]) -> None:
        self._append({"trajectory_smoothed.tum": _tum_rows(states, self._T_body_base)})

    def close(self) -> None:
        while self._files:
            os.close(self._files.popitem()[1])

    def _append(self, rows: dict[str, str]) -> None:
        """Writes to all of the files or, when the disk is full or the user interrupts, to none."""
        sizes = self._sizes.copy()
        try:
            for name, text in rows.items():
                unwritten = text.encode()
                sizes[name] += len(unwritten)
                while unwritten:
                    unwritten = unwritten[os.write(self._files[name], unwritten) :]
        except BaseException as error:
            for name in rows:
                os.ftruncate(self._files[name], self._sizes[name])
            if isinstance(error, OSError):
                raise unwritable(self._folder, error) from error
            raise
        self._sizes = sizes


def _seconds(t_ns: int) -> str:
    """Exact: a float cannot hold today's date to the nanosecond."""
    whole, fraction = divmod(abs(t_ns), 10**9)
    return f"{'-' * (t_ns < 0)}{whole}.{fraction:09d}"


def as_tum(trajectory: Trajectory, T_body_base: np.ndarray) -> str:
    return _TUM_HEADER + _tum_rows(map(trajectory.state_at, range(len(trajectory))), T_body_base)


def as_earth_csv(trajectory: Trajectory, earth: Georeference) -> str:
    """Poses of a map, with the columns of trajectory_earth.csv but for the sigmas."""
    geodetic = earth.geodetic(trajectory.T_world_body[:, :3, 3])
    attitudes = map(_quaternion, earth.R_local_map(geodetic) @ trajectory.T_world_body[:, :3, :3])
    rows = zip(trajectory.t_ns.tolist(), geodetic.tolist(), attitudes, strict=True)
    lines = (_EARTH_POSE % (t_ns, *place, q[3], *q[:3]) for t_ns, place, q in rows)
    return "".join(line + "\n" for line in (_EARTH_COLUMNS, *lines))


def _tum_rows(states: Iterable[State], T_body_base: np.ndarray) -> str:
    rows = ((_seconds(state.t_ns), *_pose(state.T_world_body @ T_body_base)) for state in states)
    return "".join(_TUM_ROW % row for row in rows)


def _earth_row(t_ns: int, pose: EarthPose) -> str:
    qx, qy, qz, qw = _quaternion(pose.R_enu_body)
    place = pose.latitude_deg, pose.longitude_deg, pose.altitude_m
    return _EARTH_ROW % (t_ns, *place, qw, qx, qy, qz, *np.sqrt(pose.covariance_enu.diagonal()))


def _loop_row(loop: Loop) -> str:
    return _LOOP_ROW % (loop.t_ns, loop.match_t_ns, loop.inliers, *_pose(loop.T_match_body))


def _pose(T: np.ndarray) -> tuple[float, ...]:
    return *T[:3, 3].tolist(), *_quaternion(T[:3, :3])


def _quaternion(R: np.ndarray) -> list[float]:
    """qx, qy, qz, qw, with qw >= 0. For one rotation GTSAM is quicker than scipy."""
    q = gtsam.Rot3(R).toQuaternion().coeffs()
    return (q if q[3] >= 0 else -q).tolist()
