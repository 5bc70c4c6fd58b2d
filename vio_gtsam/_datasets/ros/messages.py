"""The numbers and pixels in ROS messages."""

from typing import Any

import numpy as np

from vio_gtsam._datasets.images import UnreadableImage, decode
from vio_gtsam._errors import InputError

IMU_TYPES = ("Imu",)
IMAGE_TYPES = ("Image", "CompressedImage")
POSE_TYPES = ("PoseStamped", "PoseWithCovarianceStamped", "Odometry", "TransformStamped")
TF_TYPES = ("TFMessage", "tfMessage")

# By encoding: bytes to a value, values to a pixel, and OpenCV's conversion to grey.
_ENCODINGS = {
    "mono8": (1, 1, None),
    "8UC1": (1, 1, None),
    "mono16": (2, 1, None),
    "16UC1": (2, 1, None),
    "rgb8": (1, 3, "COLOR_RGB2GRAY"),
    "bgr8": (1, 3, "COLOR_BGR2GRAY"),
    "8UC3": (1, 3, "COLOR_BGR2GRAY"),
    "rgba8": (1, 4, "COLOR_RGBA2GRAY"),
    "bgra8": (1, 4, "COLOR_BGRA2GRAY"),
}


def stamp_ns(message: Any) -> int:
    return message.header.stamp.sec * 10**9 + message.header.stamp.nanosec


def imu_values(message: Any) -> tuple[float, ...]:
    """Gyroscope, then accelerometer."""
    return *_xyz(message.angular_velocity), *_xyz(message.linear_acceleration)


def pose_values(message: Any) -> tuple[float, ...]:
    """Position, then the quaternion as w, x, y, z."""
    if hasattr(message, "transform"):
        position, q = message.transform.translation, message.transform.rotation
    else:
        pose = getattr(message.pose, "pose", message.pose)  # a covariance wraps it once more
        position, q = pose.position, pose.orientation
    return *_xyz(position), q.w, *_xyz(q)


def pixels(message: Any, topic: str) -> np.ndarray:
    """Grey, of 8 or 16 bits."""
    import cv2

    if not hasattr(message, "encoding"):
        return decode(message.data.tobytes())
    if message.encoding not in _ENCODINGS:
        raise InputError(
            f"The images on {topic} have the encoding {message.encoding!r}. "
            f"Use a topic with one of {', '.join(_ENCODINGS)}."
        )
    depth, channels, conversion = _ENCODINGS[message.encoding]
    height, width, step = message.height, message.width, message.step
    row_bytes = width * channels * depth
    if not (height and 0 < row_bytes <= step and len(message.data) >= height * step):
        raise UnreadableImage(f"its {len(message.data)} bytes do not make {width} x {height} px")
    rows = message.data[: height * step].reshape(height, step)[:, :row_bytes].copy()
    byte_order = ">" if message.is_bigendian else "<"
    image = rows.view(f"{byte_order}u{depth}").astype(f"u{depth}", copy=False)
    if conversion is None:
        return image
    return cv2.cvtColor(image.reshape(height, width, channels), getattr(cv2, conversion))


def _xyz(vector: Any) -> tuple[float, float, float]:
    return vector.x, vector.y, vector.z
