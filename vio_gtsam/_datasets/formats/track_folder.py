"""A folder of feature tracks: tracks.csv, imu.csv and Kalibr's calibration."""

import logging
from collections import defaultdict
from collections.abc import Iterable, Iterator
from functools import partial, reduce
from itertools import pairwise
from pathlib import Path

import numpy as np

from vio_gtsam._config.dataset import DatasetSettings
from vio_gtsam._datasets.imu import read_imu
from vio_gtsam._datasets.recording import MAX_OBSERVATIONS_PER_FRAME
from vio_gtsam._datasets.source import (
    FRAME_PACE,
    Footage,
    Log,
    Source,
    calibration_for,
    choose_cameras,
    groundtruth_in,
)
from vio_gtsam._errors import InputError
from vio_gtsam._text.header import Column
from vio_gtsam._text.table import Rows, TableFile
from vio_gtsam.sensors import TrackedFrame

logger = logging.getLogger("vio_gtsam")

DESCRIPTION = "a folder with tracks.csv and imu.csv"
NO_TRACK = -1  # the id in the one row of a frame without features, whose pixel is NaN

_COLUMNS = (
    Column("cam", "cam(era)?(id|index)?", int),
    Column("id", "(track|feature|landmark)?id|track|feature|landmark", int),
    Column("u", "[ux](px)?"),
    Column("v", "[vy](px)?"),
)
_DEPTH = Column("depth_m", "depth", units=(("m", 1.0), ("mm", 0.001)))


def matches(path: Path) -> bool:
    return (path / "tracks.csv").exists()


def read(path: Path, settings: DatasetSettings) -> Source:
    calibration = calibration_for(settings, path)
    imu = read_imu(path / "imu.csv")
    table = TableFile(path / "tracks.csv", _COLUMNS, FRAME_PACE, "nanoseconds")
    has_depths = table.names([_DEPTH])
    located = table.locate((*_COLUMNS, _DEPTH) if has_depths else _COLUMNS)
    stamps_ns = _survey(table, located)
    cameras = choose_cameras(settings, calibration, stamps_ns, table.file)
    frame_t_ns = reduce(np.union1d, (stamps_ns[camera] for camera in cameras))
    frames = partial(_frames, table, located, cameras)
    return Source(
        name=path.resolve().name,
        calibration=calibration,
        cameras=cameras,
        imu=imu,
        footage=Footage(frame_t_ns, frames, has_images=False),
        groundtruth=partial(groundtruth_in, path),
        depth=Log(str(table.file), list) if has_depths else None,
    )


def _survey(table: TableFile, located: dict[int, Column]) -> dict[int, np.ndarray]:
    """Each camera's stamps, from a pass that keeps nothing else."""
    stamps = defaultdict(list)
    camera_column = dict([next(iter(located.items()))])
    for rows in _whole_frames(table.chunks(camera_column), table.file):
        camera = rows.columns[0]
        starts = np.r_[True, (camera[1:] != camera[:-1]) | (rows.t_ns[1:] != rows.t_ns[:-1])]
        for number, t_ns in zip(camera[starts].tolist(), rows.t_ns[starts].tolist(), strict=True):
            stamps[number].append(t_ns)
    return {camera: np.unique(t_ns) for camera, t_ns in stamps.items()}


def _frames(
    table: TableFile,
    located: dict[int, Column],
    cameras: tuple[int, ...],
    first_ns: int,
    last_ns: int,
) -> Iterator[TrackedFrame]:
    return tracked_frames(table.chunks(located), table.file, cameras, first_ns, last_ns)


def tracked_frames(
    chunks: Iterable[Rows], file: object, cameras: tuple[int, ...], first_ns: int, last_ns: int
) -> Iterator[TrackedFrame]:
    """From rows of camera, id, u, v and maybe depth. A camera becomes its place in `cameras`."""
    warned = False
    for rows in _whole_frames(chunks, file):
        if rows.t_ns[0] > last_ns:
            return
        rows = rows[(rows.t_ns >= first_ns) & (rows.t_ns <= last_ns)]
        if not rows:
            continue
        recorded_camera, track_id, u_px, v_px, *depths = rows.columns
        uv_px = np.column_stack([u_px, v_px])
        camera = np.full(len(rows), -1)
        for place, chosen in enumerate(cameras):
            camera[recorded_camera == chosen] = place
        valid = np.isfinite(u_px) & np.isfinite(v_px) & ~_repeated(rows)
        faulty = ~valid & (track_id != NO_TRACK)
        if faulty.any() and not warned:
            warned = True
            logger.warning(
                f"{file}: observations that are NaN or repeat an id within a frame are left out "
                f"(the first on line {rows.line[faulty][0]})."
            )
        kept = valid & (camera >= 0)
        for start, stop in pairwise(_frame_bounds(rows)):
            exposed = tuple(sorted(set(camera[start:stop].tolist()) - {-1}))
            if exposed:
                frame = start + np.flatnonzero(kept[start:stop])
                yield TrackedFrame(
                    *(int(rows.t_ns[start]), camera[frame], track_id[frame], uv_px[frame]),
                    depth_m=depths[0][frame] if depths else None,
                    exposed=exposed if len(exposed) < len(cameras) else None,
                )


def _whole_frames(chunks: Iterable[Rows], file: object) -> Iterator[Rows]:
    """The same rows, checked, in chunks that end where a frame ends."""
    unfinished: list[Rows] = []
    for chunk in chunks:
        rows = Rows.joined([*unfinished, chunk])
        backward = np.flatnonzero(np.diff(rows.t_ns) < 0)
        if len(backward):
            raise InputError(
                f"{file}, line {rows.line[backward[0] + 1]}: the time stamp is earlier than the "
                "one above it. Sort the rows by time."
            )
        bounds = _frame_bounds(rows)
        crowded = np.flatnonzero(np.diff(bounds) > MAX_OBSERVATIONS_PER_FRAME)
        if len(crowded):
            raise InputError(
                f"{file}, line {rows.line[bounds[crowded[0]]]}: the frame has more than the limit "
                f"of {MAX_OBSERVATIONS_PER_FRAME:,} observations. Check the stamps, or keep fewer."
            )
        if bounds[-2] > 0:
            yield rows[: bounds[-2]]
        unfinished = [rows[bounds[-2] :]]
    yield from unfinished


def _frame_bounds(rows: Rows) -> np.ndarray:
    """(frames + 1,): the row at which each frame starts, then the end."""
    return np.concatenate([[0], np.flatnonzero(np.diff(rows.t_ns)) + 1, [len(rows)]])


def _repeated(rows: Rows) -> np.ndarray:
    """(n,) bool: the same stamp, camera and id stand in an earlier row."""
    keys = np.stack([rows.columns[1], rows.columns[0], rows.t_ns])
    order = np.lexsort(keys)
    repeated = np.zeros(len(rows), bool)
    repeated[order[1:]] = ~np.diff(keys.take(order, 1)).any(axis=0)
    return repeated
