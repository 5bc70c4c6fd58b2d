"""The numbers and pixels in ROS messages."""

import re
from collections.abc import Iterable
from typing import Any

import numpy as np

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


def sensors_in(imu_messages: Iterable[Any]) -> tuple[bool, bool]:
    """Whether they have gyroscope and accelerometer readings. Drivers leave the absent one zero."""
    given = np.array([imu_values(message) for message in imu_messages]) != 0
    return bool(given[:, :3].any()), bool(given[:, 3:].any())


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

    data = np.frombuffer(message.data, np.uint8)
    if not hasattr(message, "encoding"):
        return _decompressed(data, message.format)
    if message.encoding not in _ENCODINGS:
        raise InputError(
            f"The images on {topic} have the encoding {message.encoding!r}. "
            f"Use a topic with one of {', '.join(_ENCODINGS)}."
        )
    depth, channels, conversion = _ENCODINGS[message.encoding]
    height, width, step = message.height, message.width, message.step
    row_bytes = width * channels * depth
    if not (height and 0 < row_bytes <= step and len(data) >= height * step):
        raise UnreadableImage(f"its {len(data)} bytes do not make {width} x {height} px")
    rows = data[: height * step].reshape(height, step)[:, :row_bytes].copy()
    byte_order = ">" if message.is_bigendian else "<"
    image = rows.view(f"{byte_order}u{depth}").astype(f"u{depth}", copy=False)
    if conversion is None:
        return image
    return cv2.cvtColor(image.reshape(height, width, channels), getattr(cv2, conversion))


def _decompressed(data: np.ndarray, form: str) -> np.ndarray:
    """`form` is as in "bayer_rggb8; jpeg compressed bayer_rggb8": the encoding before and after."""
    import cv2

    image, (before, _, after) = decode(data.tobytes()), form.partition(";")
    conversion = _ENCODINGS.get(before, (1, 1, None))[2]
    is_mosaic = before.startswith("bayer") and not re.search(r"\b(bgr|rgb)", after)
    return cv2.cvtColor(image, getattr(cv2, conversion)) if is_mosaic and conversion else image


def _xyz(vector: Any) -> tuple[float, float, float]:
    return vector.x, vector.y, vector.z
