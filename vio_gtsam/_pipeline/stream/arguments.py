"""Turns the arrays that users pass into measurements. All are copied: drivers reuse buffers."""

from copy import deepcopy
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from vio_gtsam._datasets.depth import check_size
from vio_gtsam._datasets.recording import MAX_OBSERVATIONS_PER_FRAME
from vio_gtsam._errors import InputError
from vio_gtsam.sensors import (
    DepthImage,
    GnssFix,
    ImageFrame,
    ImuSamples,
    Rig,
    TrackedFrame,
    WheelSpeed,
    _is_depth_m,
)

_STAMPS = "t_ns (nanoseconds; for seconds, give round(t * 1e9))"
_MAX_PIXEL = 1e6
_MAX_STAMP_NS = 2**62  # the year 2116; differences of such stamps still fit 64 bits


def checked(rig: Rig, given: Any) -> Any:
    """A measurement of any kind."""
    if isinstance(given, ImuSamples):
        return imu_samples(given.t_ns, given.gyro_rad_s, given.accel_m_s2)
    if isinstance(given, ImageFrame):
        return image_frame(rig, given.t_ns, given.images)
    if isinstance(given, TrackedFrame):
        return _whole_frame(rig, given)
    if not hasattr(given, "t_ns"):
        raise InputError(f"A measurement has a stamp t_ns, and a {type(given).__name__} has none.")
    t_ns = stamp(given.t_ns)
    if isinstance(given, DepthImage):
        return _depth_image(rig, replace(given, t_ns=t_ns))
    if isinstance(given, GnssFix):
        place = given.latitude_deg, given.longitude_deg, given.altitude_m
        north, east, up = _rows(place, (1, 3), "A fix's latitude, longitude and altitude")[
            0
        ].tolist()
        return GnssFix(t_ns, north, east, up, _rows(given.covariance_enu, (3, 3), "covariance_enu"))
    if isinstance(given, WheelSpeed):
        rate = given.yaw_rate_rad_s
        values = _rows((given.forward_m_s, rate or 0.0), (1, 2), "A wheel speed and its yaw rate")[
            0
        ]
        return WheelSpeed(t_ns, float(values[0]), None if rate is None else float(values[1]))
    return deepcopy(given)


def _whole_frame(rig: Rig, given: TrackedFrame) -> TrackedFrame:
    frame = tracked_frame(rig, given.t_ns, given.track_id, given.uv_px, given.camera)
    for name in "exposed", "repeated":
        if (cameras := getattr(given, name)) is not None:
            if not np.isin(cameras := _integers(cameras, name), range(len(rig.cameras))).all():
                raise InputError(f"{name} must hold indices of cameras, below {len(rig.cameras)}.")
            frame = replace(frame, **{name: tuple(cameras.tolist())})  # type: ignore[arg-type]
    if given.depth_m is None:
        return frame
    depth_m = _rows(given.depth_m, (1, np.size(given.track_id)), "depth_m")[0]
    depth_m = depth_m[_are_pixels(np.reshape(given.uv_px, (-1, 2)))]
    return replace(frame, depth_m=np.where(_is_depth_m(depth_m), depth_m, np.nan))


def _depth_image(rig: Rig, given: DepthImage) -> DepthImage:
    values, where = np.asarray(given.depth_m), f"The depth image at {given.t_ns} ns"
    if values.ndim != 2 or not values.size or values.dtype.kind != "f":
        raise InputError(
            f"{where} must be floating-point metres of shape (height, width), not {values.dtype} "
            f"of shape {values.shape}. For millimetres, give image / 1000."
        )
    if given.camera not in range(len(rig.cameras)):
        raise InputError(
            f"{where} is of camera {given.camera}, but the rig has {len(rig.cameras)}."
        )
    check_size(values, given.model, rig.cameras[given.camera].model, where)
    T = None if given.T_cam_depth is None else _rows(given.T_cam_depth, (4, 4), "T_cam_depth")
    with np.errstate(over="ignore"):
        return replace(given, depth_m=values.astype(np.float32), T_cam_depth=T)


def _are_pixels(uv_px: np.ndarray) -> np.ndarray:
    return (np.abs(uv_px) < _MAX_PIXEL).all(axis=1)


def stamp(t_ns: int) -> int:
    stamps = _stamps(t_ns)
    if len(stamps) != 1:
        raise InputError(f"t_ns must be one stamp, not {len(stamps)}.")
    return int(stamps[0])


def imu_samples(t_ns: ArrayLike, gyro_rad_s: ArrayLike, accel_m_s2: ArrayLike) -> ImuSamples:
    stamps = _stamps(t_ns)
    shape = len(stamps), 3
    return ImuSamples(
        stamps, _rows(gyro_rad_s, shape, "gyro_rad_s"), _rows(accel_m_s2, shape, "accel_m_s2")
    )


def tracked_frame(
    rig: Rig, t_ns: int, track_id: ArrayLike, uv_px: ArrayLike, camera: ArrayLike
) -> TrackedFrame:
    """Observations whose pixels are wild or not finite are left out."""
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
    finite = _are_pixels(pixels)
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


def _stamps(t_ns: ArrayLike) -> np.ndarray:
    """One at the very end of the integers' range is a stray like any other."""
    return np.clip(_integers(t_ns, _STAMPS), 1 - _MAX_STAMP_NS, _MAX_STAMP_NS - 1)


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
