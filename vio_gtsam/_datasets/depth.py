"""Depth images of any unit, as metres along the optical axis."""

import heapq
from collections.abc import Generator, Iterator, Sequence

import numpy as np

from vio_gtsam._datasets.images import Skipping
from vio_gtsam._datasets.source import Depths
from vio_gtsam._errors import InputError
from vio_gtsam.sensors import _MAX_DEPTH_M, CameraModel, DepthImage, Rig

MARGIN_NS = 10**8  # a frame's nearest depth image may be stamped before or after it
_JITTER_NS = 2 * 10**6
_MILLIMETRE_M = 0.001
_SHAPE_TOLERANCE = 0.015  # of the ratio of width to height, which scaling rounds


def depth_images(
    streams: Sequence[Depths],
    rig: Rig,
    unit_m: float | None,
    frame_t_ns: np.ndarray,
    near_t_ns: np.ndarray | None = None,
) -> Generator[DepthImage, None, None]:
    """In order of time: all, or only those that are nearest to some stamps."""
    wanted_ns = frame_t_ns[[0, -1]] if near_t_ns is None else near_t_ns
    each = (_images(stream, rig, unit_m, wanted_ns, near_t_ns is None) for stream in streams)
    yield from heapq.merge(*each, key=lambda image: image.t_ns)


def _images(
    stream: Depths, rig: Rig, unit_m: float | None, wanted_ns: np.ndarray, all_between: bool
) -> Iterator[DepthImage]:
    loader, given, before_ns = Skipping(), 0, -np.inf
    span_ns = int(wanted_ns[0]) - MARGIN_NS, int(wanted_ns[-1]) + MARGIN_NS
    for t_ns, pending in stream.pending(*span_ns):
        reach_ns, before_ns = (t_ns - before_ns) / 2 + _JITTER_NS, t_ns
        is_wanted = all_between or np.abs(wanted_ns - t_ns).min() <= reach_ns
        if is_wanted and (values := loader.load(pending)) is not None:
            given += 1
            check_size(values, stream.model, rig.cameras[stream.camera].model, pending[0])
            depth_m = in_metres(values, unit_m or stream.unit_m, pending[0])
            yield DepthImage(t_ns, depth_m, stream.camera, stream.model, stream.T_cam_depth)
    loader.conclude(given)


def in_metres(values: np.ndarray, unit_m: float | None, where: str) -> np.ndarray:
    """float32, with 0 for unknown. Without a unit, counts are millimetres and floats metres."""
    if values.dtype == np.uint16:
        return values * np.float32(unit_m or _MILLIMETRE_M)
    if values.dtype != np.float32:
        raise InputError(
            f"{where} has 8 bits, so it is a picture of the depth and not the depth itself. "
            "Record depth images of 16 bits or of floating-point numbers."
        )
    scale = np.float32(unit_m or 1.0)
    return np.where((values > 0) & (values < _MAX_DEPTH_M / scale), values, 0) * scale


def check_size(
    values: np.ndarray, own: CameraModel | None, camera: CameraModel, where: str
) -> None:
    """`own` is the depth sensor's lens, unless the image is aligned to the `camera`."""
    height, width = values.shape
    if own and own.size_px != (width, height):
        raise InputError(
            f"{where} has the size {width} x {height}, but the depth camera's calibration is for "
            f"{' x '.join(map(str, own.size_px))} pixels. "
            "Use a calibration made at this resolution."
        )
    camera_width, camera_height = camera.size_px
    stretch = width * camera_height / (height * camera_width)
    if own is None and abs(stretch - 1) > _SHAPE_TOLERANCE:
        raise InputError(
            f"{where} has the size {width} x {height}, so it is not aligned to its camera's "
            f"images of {camera_width} x {camera_height} pixels. Record depth that is aligned to "
            "them, or give its own calibration: a CameraInfo in a bag, a sensor.yaml in its folder."
        )
