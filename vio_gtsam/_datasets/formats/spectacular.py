"""Spectacular AI's recording: data.jsonl, a video for each camera, and calibration.json."""

import json
import logging
import math
from collections import defaultdict
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from vio_gtsam._config.dataset import DatasetSettings
from vio_gtsam._datasets.calibration import Calibration, with_imu_from
from vio_gtsam._datasets.calibration.fields import Fields
from vio_gtsam._datasets.calibration.spectacular import camera_entry
from vio_gtsam._datasets.gnss.fixes import covariance_of, fix_at, valid_fixes
from vio_gtsam._datasets.image_files import ImageList, image_names
from vio_gtsam._datasets.imu import Readings, joined
from vio_gtsam._datasets.source import (
    Depths,
    Log,
    Source,
    choose_cameras,
    groundtruth_in,
    no_calibration,
    place_of,
    stored_calibration,
)
from vio_gtsam._datasets.trajectories import trajectory_of
from vio_gtsam._datasets.video_file import (
    Video,
    depth_pending,
    video_footage,
    video_size_px,
    videos_at,
)
from vio_gtsam._errors import InputError
from vio_gtsam._geometry import inverse
from vio_gtsam._text.decoding import open_text
from vio_gtsam._text.stamps import to_ns
from vio_gtsam._text.table import Rows
from vio_gtsam.sensors import GnssFix, Trajectory

logger = logging.getLogger("vio_gtsam")

DESCRIPTION = "a Spectacular AI folder, with data.jsonl and its videos"

_FILE_NAME = "data.jsonl"
_MAX_CAMERAS = 16
_SENSORS = ("gyroscope", "accelerometer")
_FIX_KEYS = ("latitude", "longitude", "altitude", "accuracy", "verticalAccuracy")


def matches(path: Path) -> bool:
    return path.name == _FILE_NAME or (path / _FILE_NAME).is_file()


def read(path: Path, settings: DatasetSettings) -> Source:
    folder = path if path.is_dir() else path.parent
    log = _Log(folder / _FILE_NAME)
    frames = log.rows("frames")
    with_depth = [index for index, frame in log.first_frames.items() if _is_depth(frame)]
    found = {index: _video(folder, index) for index in range(_MAX_CAMERAS)}
    videos = {index: video for index, video in found.items() if video and index not in with_depth}
    if not videos:
        raise InputError(f"{folder} lacks its video, such as data.mkv. Put it beside {_FILE_NAME}.")
    calibration = stored_calibration(settings, folder) or _stated_by_frames(log, videos)
    cameras = choose_cameras(settings, calibration, videos, folder)
    gyro, accel = (Readings(rows.t_ns, rows.columns[0]) for rows in map(log.rows, _SENSORS))
    chosen = [Video(videos[camera]) for camera in cameras]
    depths = partial(_depths, log, with_depth, calibration, cameras)
    return Source(
        name=folder.resolve().name,
        calibration=calibration,
        cameras=cameras,
        imu=joined(gyro, accel, log.file),
        footage=video_footage(chosen, frames, log.file, calibration.sizes_px(cameras)),
        groundtruth=lambda: groundtruth_in(folder) or log.groundtruth(),
        gnss=Log(str(log.file), log.fixes) if log.has("gps") else None,
        depth=Log(str(folder), depths) if with_depth else None,
    )


def _video(folder: Path, index: int) -> Path | None:
    stem = f"data{index + 1}" if index else "data"
    return next((video for video in videos_at(folder) if video.stem == stem), None)


def _depths(
    log: "_Log", indices: list[int], calibration: Calibration, cameras: tuple[int, ...]
) -> list[Depths]:
    """Each is a lossless video, or a folder of PNG files. They belong to the first camera."""
    folder, streams = log.file.parent, []
    for index in indices:
        t_ns, frame = np.array(log.stamps_ns[index]), Fields(log.first_frames[index], str(log.file))
        files = folder / f"frames{index + 1}"
        if video := _video(folder, index):
            pending = partial(depth_pending, Video(video), t_ns)
        elif len(names := image_names(files)) == len(t_ns):
            pending = partial(ImageList.in_order(files, t_ns, names, log.file).pending)
        else:
            raise InputError(
                f"{log.file} lists {len(t_ns)} depth images, but there is no data{index + 1}.mkv, "
                f"and {files} has {len(names)}. Check the copy, or leave --depth out."
            )
        model, T_cam_depth, first = None, None, calibration.cameras[0]
        if not frame.is_on("aligned") and index < len(calibration.cameras):
            own = calibration.cameras[index]
            if own.T_body_cam is not None and first.T_body_cam is not None:
                model, T_cam_depth = own.model, inverse(first.T_body_cam) @ own.T_body_cam
        unit_m = frame.positive("depthScale") if "depthScale" in frame else None
        camera = place_of(0, cameras, video or files)
        streams.append(Depths(t_ns, pending, unit_m, camera, model, T_cam_depth))
    return streams


def read_fixes(path: Path) -> list[GnssFix]:
    return _Log(path / _FILE_NAME if path.is_dir() else path).fixes()


class _Log:
    """data.jsonl, sorted into the kinds of line that are used."""

    def __init__(self, file: Path) -> None:
        self.file = file
        self.first_frames: dict[int, dict[str, Any]] = {}  # by camera
        self.stamps_ns: dict[int, list[int]] = defaultdict(list)
        self._other_sensors = {"magnetometer", "imutemperature"}
        self._rows: dict[str, list[tuple[int, int, list[float]]]] = defaultdict(list)
        with open_text(file) as stream:
            for number, line in enumerate(stream, 1):
                if line.strip(" \t\n\x1a"):
                    self._add(number, line)

    def has(self, kind: str) -> bool:
        return bool(self._rows[kind])

    def rows(self, kind: str) -> Rows:
        """Its one column is (n, values)."""
        if not self.has(kind):
            raise InputError(f"{self.file} has no {kind} lines. Check that it is whole.")
        lines, t_ns, values = map(np.array, zip(*self._rows[kind], strict=True))
        return Rows(lines, t_ns, (values,))

    def groundtruth(self) -> Trajectory | None:
        if not self.has("groundTruth"):
            return None
        rows = self.rows("groundTruth")
        return trajectory_of(rows.t_ns, rows.columns[0], str(self.file))

    def fixes(self) -> list[GnssFix]:
        rows = self.rows("gps")
        found = (
            fix_at(t_ns, latitude, longitude, altitude, covariance_of(level_m, level_m, up_m))
            for t_ns, (latitude, longitude, altitude, level_m, up_m) in zip(
                rows.t_ns, rows.columns[0], strict=True
            )
        )
        return valid_fixes(found, self.file)

    def _add(self, number: int, line: str) -> None:
        try:
            entry = json.loads(line, parse_float=str)  # stamps keep every digit
            kind, values = self._values(entry)
            if kind:
                self._rows[kind].append((number, to_ns(str(entry["time"]), 10**9), values))
        except (ValueError, LookupError, TypeError, ArithmeticError, RecursionError) as error:
            if line.endswith("\n"):
                raise InputError(
                    f"{self.file}, line {number}: not a line of this format ({error!r}). "
                    "Mend or remove it."
                ) from None
            logger.warning(
                f"{self.file}, line {number}: the last line is cut short and is left out."
            )

    def _values(self, entry: dict[str, Any]) -> tuple[str | None, list[float]]:
        if "sensor" in entry:
            kind = str(entry["sensor"]["type"]).strip().lower()
            if kind in _SENSORS:
                x, y, z = map(float, entry["sensor"]["values"])
                return kind, [x, y, z]
            if kind not in self._other_sensors:
                self._other_sensors.add(kind)
                logger.warning(f"{self.file}: lines of the unknown sensor {kind!r} are left out.")
        if "frames" in entry:
            for frame in entry["frames"]:
                index = range(_MAX_CAMERAS).index(frame["cameraInd"])
                self.first_frames.setdefault(index, frame)
                self.stamps_ns[index].append(to_ns(str(entry["time"]), 10**9))
            return "frames", []
        if "gps" in entry:
            stated = (dict(entry["gps"]).get(key) for key in _FIX_KEYS)
            return "gps", [math.nan if value is None else float(value) for value in stated]
        if "groundTruth" in entry and "orientation" in entry["groundTruth"]:
            p, q = entry["groundTruth"]["position"], entry["groundTruth"]["orientation"]
            return "groundTruth", [*(float(p[k]) for k in "xyz"), *(float(q[k]) for k in "wxyz")]
        return None, []


def _is_depth(frame: dict[str, Any]) -> bool:
    return "depthScale" in frame or frame.get("colorFormat") == "gray16"


def _stated_by_frames(log: _Log, videos: dict[int, Path]) -> Calibration:
    entries = []
    for index in range(len(videos)):
        frame = log.first_frames.get(index, {})
        parameters = frame.get("cameraParameters")
        if index not in videos or not isinstance(parameters, dict):
            raise no_calibration(log.file.parent)
        size = dict(zip(("imageWidth", "imageHeight"), video_size_px(videos[index]), strict=True))
        entries.append(camera_entry(Fields(size | frame | parameters, str(log.file))))
    return with_imu_from(log.file.parent, Calibration(str(log.file), tuple(entries)))
