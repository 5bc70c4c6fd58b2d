"""The numbers and pixels in ROS messages."""

import re
import struct
from collections.abc import Sequence
from typing import Any

import numpy as np

from vio_gtsam._datasets.colours import decoded_rgb
from vio_gtsam._datasets.gnss.fixes import DIFFERENTIAL_M, SINGLE_M, fix_at, sound_covariance
from vio_gtsam._datasets.images import UnreadableImage, decode
from vio_gtsam._datasets.wheels import speed_at
from vio_gtsam._errors import InputError
from vio_gtsam.sensors import GnssFix, WheelSpeed

IMU_TYPES = ("Imu",)
IMAGE_TYPES = ("Image", "CompressedImage")
POSE_TYPES = ("PoseStamped", "PoseWithCovarianceStamped", "Odometry", "TransformStamped")
TF_TYPES = ("TFMessage", "tfMessage")
INFO_TYPES = ("CameraInfo",)
FIX_TYPES = ("NavSatFix",)
TWIST_TYPES = ("Odometry", "TwistStamped", "TwistWithCovarianceStamped")

_NO_FIX, _UNKNOWN_COVARIANCE = -1, 0
_ABSENT = -1
_DEPTH_TYPES = {"16UC1": "u2", "mono16": "u2", "32FC1": "f4"}
_DEPTH_HEADER = struct.Struct("<iff")  # of compressedDepth: a format, and how floats were rounded

# By encoding: bytes to a value, values to a pixel, and OpenCV's conversion to grey.
_ENCODINGS: dict[str, tuple[int, int, str | None]] = {
    **dict.fromkeys(("mono8", "8UC1"), (1, 1, None)),
    **dict.fromkeys(("mono16", "16UC1"), (2, 1, None)),
    "8UC3": (1, 3, "COLOR_BGR2GRAY"),
    **{
        f"{order}{8 * depth}": (depth, len(order), f"COLOR_{order.upper()}2GRAY")
        for order in ("rgb", "bgr", "rgba", "bgra")
        for depth in (1, 2)
    },
    **dict.fromkeys(("yuv422", "uyvy"), (1, 2, "COLOR_YUV2GRAY_UYVY")),
    **dict.fromkeys(("yuv422_yuy2", "yuyv"), (1, 2, "COLOR_YUV2GRAY_YUY2")),
    **dict.fromkeys(("nv12", "nv21", "nv24"), (1, 1, None)),  # their first plane is the grey image
    **{
        f"bayer_{order}{8 * depth}": (depth, 1, f"COLOR_Bayer{order.upper()}2GRAY")
        for order in ("rggb", "bggr", "gbrg", "grbg")
        for depth in (1, 2)
    },
}


def stamp_ns(message: Any) -> int:
    return message.header.stamp.sec * 10**9 + message.header.stamp.nanosec


def imu_values(message: Any) -> tuple[float, ...]:
    """Gyroscope, then accelerometer."""
    return *_xyz(message.angular_velocity), *_xyz(message.linear_acceleration)


def sensors_in(imu_messages: Sequence[Any]) -> tuple[bool, bool]:
    """Whether they have gyroscope and accelerometer readings.

    Drivers leave the absent one zero or NaN, or mark it in its covariance. Some mark both.
    """
    values = np.array([imu_values(message) for message in imu_messages]).reshape(-1, 2, 3)
    given = (np.abs(values) > 0).any(axis=(0, 2))
    last = imu_messages[-1]
    covariances = last.angular_velocity_covariance, last.linear_acceleration_covariance
    marked = np.array([covariance[0] == _ABSENT for covariance in covariances])
    gyro, accel = given if marked.all() else given & ~marked
    return bool(gyro), bool(accel)


def pose_values(message: Any) -> tuple[float, ...]:
    """Position, then the quaternion as w, x, y, z."""
    if hasattr(message, "transform"):
        position, q = message.transform.translation, message.transform.rotation
    else:
        pose = getattr(message.pose, "pose", message.pose)  # a covariance wraps it once more
        position, q = pose.position, pose.orientation
    return *_xyz(position), q.w, *_xyz(q)


def gnss_fix(message: Any) -> GnssFix | None:
    """Of a NavSatFix; None if the receiver had no position."""
    if message.status.status <= _NO_FIX:
        return None
    stated = np.array(message.position_covariance, float).reshape(3, 3)
    if message.position_covariance_type == _UNKNOWN_COVARIANCE:
        stated = np.zeros((3, 3))
    covariance = sound_covariance(stated, DIFFERENTIAL_M if message.status.status else SINGLE_M)
    place = message.latitude, message.longitude, message.altitude
    return fix_at(stamp_ns(message), *place, covariance)


def wheel_speed(message: Any) -> WheelSpeed | None:
    """Of any of TWIST_TYPES; None if it holds no valid speed."""
    twist = getattr(message.twist, "twist", message.twist)  # a covariance wraps it once more
    return speed_at(stamp_ns(message), twist.linear.x, twist.angular.z)


def pixels(message: Any, topic: str) -> np.ndarray:
    """Grey, of 8 or 16 bits."""
    import cv2

    if not hasattr(message, "encoding"):
        return _decompressed(bytes(message.data), message.format)
    if message.encoding not in _ENCODINGS:
        raise InputError(
            f"The images on {topic} have the encoding {message.encoding!r}. "
            f"Use a topic with one of {', '.join(_ENCODINGS)}."
        )
    depth, channels, conversion = _ENCODINGS[message.encoding]
    image = _raw_values(message, f"u{depth}", channels)
    if conversion is None:
        return image
    try:
        return cv2.cvtColor(image.reshape(len(image), -1, channels), getattr(cv2, conversion))
    except cv2.error:
        raise UnreadableImage(f"{message.encoding} cannot be {message.width} px wide") from None


def colours(message: Any) -> np.ndarray | None:
    """RGB, of a message whose `pixels` have been read. None unless it has 8-bit colours."""
    import cv2

    if not hasattr(message, "encoding"):
        return decoded_rgb(bytes(message.data))
    depth, channels, to_grey = _ENCODINGS[message.encoding]
    if depth > 1 or to_grey is None:
        return None
    image = _raw_values(message, "u1", channels).reshape(message.height, -1, channels)
    conversion = getattr(cv2, to_grey.replace("2GRAY", "2RGB"), None)  # none is from RGB
    return image if conversion is None else cv2.cvtColor(image, conversion)


def is_depth(message: Any, topic: str) -> bool:
    """Thermal cameras use mono16 too, so that counts only with the topic's name."""
    encoding = message.encoding if hasattr(message, "encoding") else message.format.split(";")[0]
    return encoding in _DEPTH_TYPES and (encoding != "mono16" or "depth" in topic.lower())


def depth_values(message: Any, topic: str) -> np.ndarray:
    """uint16 counts or float32 metres, of an Image or a CompressedImage."""
    is_raw = hasattr(message, "encoding")
    encoding, _, packing = (message.encoding if is_raw else message.format).partition(";")
    if "rvl" in packing or (encoding not in _DEPTH_TYPES and (is_raw or packing)):
        raise InputError(
            f"The depth images on {topic} are {encoding + packing!r}. Use a topic with 16UC1 or "
            "32FC1 images that are raw or packed as PNG; `image_transport republish` unpacks them."
        )
    if is_raw:
        return _raw_values(message, _DEPTH_TYPES[encoding], 1)
    data = bytes(message.data)
    if "compressedDepth" not in packing:
        return decode(data)
    counts = decode(data[_DEPTH_HEADER.size :])
    if encoding != "32FC1":
        return counts
    _, scale, shift = _DEPTH_HEADER.unpack_from(data)  # floats are stored as inverse depths
    with np.errstate(all="ignore"):
        return np.where(counts > 0, scale / (counts - np.float32(shift)), 0).astype(np.float32)


def _raw_values(message: Any, kind: str, channels: int) -> np.ndarray:
    """(height, width * channels), in this machine's byte order."""
    data = np.frombuffer(message.data, np.uint8)
    height, width, step = message.height, message.width, message.step
    row_bytes = width * channels * np.dtype(kind).itemsize
    if not (height and 0 < row_bytes <= step and len(data) >= height * step):
        raise UnreadableImage(f"its {len(data)} bytes do not make {width} x {height} px")
    rows = data[: height * step].reshape(height, step)[:, :row_bytes].copy()
    return rows.view((">" if message.is_bigendian else "<") + kind).astype(kind, copy=False)


def _decompressed(data: bytes, form: str) -> np.ndarray:
    """`form` is as in "bayer_rggb8; jpeg compressed bayer_rggb8": the encoding before and after."""
    import cv2

    image, (before, _, after) = decode(data), form.partition(";")
    conversion = _ENCODINGS.get(before, (1, 1, None))[2]
    is_mosaic = before.startswith("bayer") and not re.search(r"\b(bgr|rgb|mono)", after)
    return cv2.cvtColor(image, getattr(cv2, conversion)) if is_mosaic and conversion else image


def _xyz(vector: Any) -> tuple[float, float, float]:
    return vector.x, vector.y, vector.z
