"""Turns the arrays that users pass into measurements. All are copied: drivers reuse buffers."""

from copy import deepcopy
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from vio_gtsam._datasets.recording import MAX_OBSERVATIONS_PER_FRAME
from vio_gtsam._errors import InputError
from vio_gtsam.sensors import ImageFrame, ImuSamples, Rig, TrackedFrame

_STAMPS = "t_ns (nanoseconds; for seconds, give round(t * 1e9))"


def checked(rig: Rig, given: Any) -> Any:
    """A measurement of any kind."""
    if isinstance(given, ImuSamples):
        return imu_samples(given.t_ns, given.gyro_rad_s, given.accel_m_s2)
    if isinstance(given, ImageFrame):
        return image_frame(rig, given.t_ns, given.images)
    if isinstance(given, TrackedFrame):
        frame = tracked_frame(rig, given.t_ns, given.track_id, given.uv_px, given.camera)
        if given.depth_m is None:
            return replace(frame, exposed=given.exposed)
        depth_m = _rows(given.depth_m, (1, len(given.track_id)), "depth_m")[0]
        finite = np.isfinite(np.reshape(given.uv_px, (-1, 2))).all(axis=1)
        return replace(frame, depth_m=depth_m[finite], exposed=given.exposed)
    if not hasattr(given, "t_ns"):
        raise InputError(f"A measurement has a stamp t_ns, and a {type(given).__name__} has none.")
    stamp(given.t_ns)
    return deepcopy(given)


def stamp(t_ns: int) -> int:
    stamps = _integers(t_ns, _STAMPS)
    if len(stamps) != 1:
        raise InputError(f"t_ns must be one stamp, not {len(stamps)}.")
    return int(stamps[0])


def imu_samples(t_ns: ArrayLike, gyro_rad_s: ArrayLike, accel_m_s2: ArrayLike) -> ImuSamples:
    stamps = _integers(t_ns, _STAMPS)
    shape = len(stamps), 3
    return ImuSamples(
        stamps, _rows(gyro_rad_s, shape, "gyro_rad_s"), _rows(accel_m_s2, shape, "accel_m_s2")
    )


def tracked_frame(
    rig: Rig, t_ns: int, track_id: ArrayLike, uv_px: ArrayLike, camera: ArrayLike
) -> TrackedFrame:
    """Observations whose pixels are not finite are left out."""
    ids, cameras = _integers(track_id, "track_id"), _integers(camera, "camera")
    pixels = _rows(uv_px, (len(ids), 2), "uv_px")
    if len(ids) > MAX_OBSERVATIONS_PER_FRAME:
        raise InputError(f"A frame may have at most {MAX_OBSERVATIONS_PER_FRAME:,} observations.")
    if len(cameras) not in (1, len(ids)) or not np.isin(cameras, range(len(rig.cameras))).all():
        raise InputError(
            f"camera must be one index below {len(rig.cameras)}, or one for each observation."
        )
    cameras = np.broadcast_to(cameras, ids.shape)
    if len(np.unique(ids * len(rig.cameras) + cameras)) < len(ids):
        raise InputError(f"The frame at {t_ns} ns has a track_id twice in one camera.")
    finite = np.isfinite(pixels).all(axis=1)
    return TrackedFrame(stamp(t_ns), cameras[finite], ids[finite], pixels[finite])


def image_frame(rig: Rig, t_ns: int, images: tuple[np.ndarray | None, ...]) -> ImageFrame:
    if len(images) != len(rig.cameras) or all(image is None for image in images):
        raise InputError(
            f"Give an image for each of the rig's {len(rig.cameras)} camera(s). "
            "Some, but not all, may be None."
        )
    copies = tuple(None if image is None else np.array(image, order="C") for image in images)
    for index, (image, camera) in enumerate(zip(copies, rig.cameras, strict=True)):
        shape = camera.model.size_px[::-1]
        if image is not None and (image.shape != shape or image.dtype != np.uint8):
            raise InputError(
                f"Camera {index} is calibrated for grey uint8 images of shape {shape}, "
                f"but was given {image.dtype} of shape {image.shape}."
            )
    return ImageFrame(stamp(t_ns), copies)


def _integers(values: ArrayLike, name: str) -> np.ndarray:
    array = np.asarray(values).ravel()
    if array.size and array.dtype.kind not in "iu":
        raise InputError(f"{name} must be of an integer type, not {array.dtype}.")
    return array.astype(np.int64)


def _rows(values: ArrayLike, shape: tuple[int, int], name: str) -> np.ndarray:
    """A single row may be given flat."""
    try:
        array = np.array(values, dtype=float, ndmin=2, order="C")
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must be numbers of shape {shape}: {error}") from error
    if array.shape != shape and (array.size or shape[0]):
        raise InputError(f"{name} must have shape {shape}, not {array.shape}.")
    return array.reshape(shape)
