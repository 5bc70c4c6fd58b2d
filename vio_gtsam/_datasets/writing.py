"""Writes recordings as track folders or ASL folders. Numbers keep every digit."""

import os
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Self, cast

import numpy as np

from vio_gtsam._datasets.calibration.kalibr import write_kalibr
from vio_gtsam._datasets.formats.track_folder import NO_TRACK
from vio_gtsam._datasets.recording import Recording
from vio_gtsam._errors import writing
from vio_gtsam.sensors import DepthImage, GnssFix, ImageFrame, TrackedFrame, Trajectory, WheelSpeed


def _headings(name: str, unit: str, axes: str = "xyz") -> list[str]:
    return [f"{name}_{axis} [{unit}]" for axis in axes]


_IMU_HEADINGS = _headings("w_RS_S", "rad s^-1") + _headings("a_RS_S", "m s^-2")
STATE_HEADINGS = (
    _headings("p_RS_R", "m")
    + _headings("q_RS", "", "wxyz")
    + _headings("v_RS_R", "m s^-1")
    + _headings("b_w_RS_S", "rad s^-1")
    + _headings("b_a_RS_S", "m s^-2")
)
_STAMP_HEADING = "#timestamp [ns]"
_GNSS_HEADER = "t_ns,latitude_deg,longitude_deg,altitude_m,sigma_east_m,sigma_north_m,sigma_up_m"


def write_recording(recording: Recording, folder: Path) -> None:
    """An ASL folder if the recording has images, and otherwise a track folder."""
    if recording.has_images:
        with writing(folder):
            mav0 = folder / "mav0"
            truth_file = mav0 / "state_groundtruth_estimate0" / "data.csv"
            _write_all_but_frames(recording, folder, mav0 / "imu0" / "data.csv", truth_file)
            for frame in cast(Iterator[ImageFrame], recording.frames()):
                for camera, image in enumerate(frame.images):
                    if image is not None:
                        _add_image(mav0 / f"cam{camera}", frame.t_ns, image)
            for depth in recording.depth_images() if recording.depth_images else ():
                _add_image(mav0 / f"depth{depth.camera}", depth.t_ns, _millimetres(depth))
        return
    with TrackWriter(folder, recording) as writer:
        for tracks in cast(Iterator[TrackedFrame], recording.frames()):
            writer.add(tracks)


class TrackWriter:
    """A track folder with all of the recording but its images, readable after every frame."""

    def __init__(self, folder: Path, recording: Recording) -> None:
        self._folder, self._cameras = folder, range(len(recording.rig.cameras))
        self._has_depths = recording.depth_images is not None
        with writing(folder):
            _write_all_but_frames(recording, folder, folder / "imu.csv", folder / "groundtruth.csv")
            file = folder / "tracks.csv" if self._cameras else Path(os.devnull)
            self._tracks = file.open("w", newline="")

    def add(self, frame: TrackedFrame) -> None:
        """A camera that took an image has a row even if it saw nothing."""
        exposed = self._cameras if frame.exposed is None else frame.exposed
        if not exposed and not frame.repeated:  # only the time has moved on
            return
        lines = []
        if not self._tracks.tell():  # recorded tracks show only now whether they have depths
            self._has_depths |= frame.depth_m is not None
            lines.append("#t_ns,cam,id,u,v" + ",depth_m" * self._has_depths + "\n")
        columns = [frame.camera, frame.track_id, *frame.uv_px.T]
        if self._has_depths:
            columns.append(
                np.full(len(frame.camera), np.nan) if frame.depth_m is None else frame.depth_m
            )
        rows = list(zip(*(column.tolist() for column in columns), strict=True))
        blind = set(exposed or frame.repeated).difference(frame.camera.tolist())
        rows += [(camera, NO_TRACK, *[np.nan] * (len(columns) - 2)) for camera in sorted(blind)]
        lines += [_line(frame.t_ns, row) for row in rows]
        with writing(self._folder):
            self._tracks.write("".join(lines))
            self._tracks.flush()

    def close(self) -> None:
        with writing(self._folder):
            self._tracks.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()


def _write_all_but_frames(
    recording: Recording, folder: Path, imu_file: Path, truth_file: Path
) -> None:
    write_kalibr(recording.rig, folder)
    imu = recording.imu
    _write_table(imu_file, _IMU_HEADINGS, imu.t_ns, np.hstack([imu.gyro_rad_s, imu.accel_m_s2]))
    if truth := recording.groundtruth:
        states = _states(truth)
        _write_table(truth_file, STATE_HEADINGS[: states.shape[1]], truth.t_ns, states)
    if recording.gnss:
        _write_lines(folder / "gnss.csv", _GNSS_HEADER, map(_fix_line, recording.gnss))
    if recording.wheels:
        _write_wheels(folder / "wheels.csv", recording.wheels)


def _fix_line(fix: GnssFix) -> str:
    place = np.array([fix.latitude_deg, fix.longitude_deg, fix.altitude_m])
    return _line(fix.t_ns, place.tolist() + np.sqrt(fix.covariance_enu.diagonal()).tolist())


def _write_wheels(file: Path, speeds: Sequence[WheelSpeed]) -> None:
    names = ["forward_m_s"]
    if any(speed.yaw_rate_rad_s is not None for speed in speeds):
        names.append("yaw_rate_rad_s")
    values = np.array([[getattr(speed, name) for name in names] for speed in speeds], float)
    lines = map(_line, (speed.t_ns for speed in speeds), values.tolist())
    _write_lines(file, ",".join(["t_ns", *names]), lines)


def _states(trajectory: Trajectory) -> np.ndarray:
    """(n, 7, 10 or 16): as many of EuRoC's columns as are known."""
    from scipy.spatial.transform import Rotation

    xyzw = Rotation.from_matrix(trajectory.T_world_body[:, :3, :3]).as_quat()
    columns = [trajectory.T_world_body[:, :3, 3], np.roll(xyzw, 1, axis=1)]
    if trajectory.v_world_m_s is not None:
        columns.append(trajectory.v_world_m_s)
        if trajectory.gyro_bias_rad_s is not None and trajectory.accel_bias_m_s2 is not None:
            columns += [trajectory.gyro_bias_rad_s, trajectory.accel_bias_m_s2]
    return np.hstack(columns)


def _write_table(file: Path, headings: list[str], t_ns: np.ndarray, values: np.ndarray) -> None:
    lines = (_line(stamp, row.tolist()) for stamp, row in zip(t_ns, values, strict=True))
    _write_lines(file, ",".join([_STAMP_HEADING, *headings]), lines)


def _line(t_ns: int, values: Iterable[float]) -> str:
    return f"{t_ns},{','.join(map(repr, values))}\n"


def _write_lines(file: Path, header: str, lines: Iterable[str]) -> None:
    file.parent.mkdir(parents=True, exist_ok=True)
    with file.open("w", newline="") as stream:
        stream.write(header + "\n")
        stream.writelines(lines)


def _millimetres(depth: DepthImage) -> np.ndarray:
    """0 where the depth is unknown, or too great for 16 bits."""
    counts = np.round(1000 * depth.depth_m)
    return np.where(counts < 2**16, counts, 0).astype(np.uint16)


def _add_image(folder: Path, t_ns: int, image: np.ndarray) -> None:
    import cv2

    index, name = folder / "data.csv", f"{t_ns}.png"
    if not index.exists():
        (folder / "data").mkdir(parents=True, exist_ok=True)
        index.write_text(f"{_STAMP_HEADING},filename\n")
    (folder / "data" / name).write_bytes(cv2.imencode(".png", image)[1].tobytes())
    with index.open("a", newline="") as stream:
        stream.write(f"{t_ns},{name}\n")
