"""An image at several scales, built once and shared by detection, tracking and stereo."""

import cv2
import numpy as np

from vio_gtsam._frontend.patches import Pyramid

TOP_LEVEL = 4
# Without it, interpolation pulls sharp corners toward whole pixels.
_SMOOTHING = np.array([0.25, 0.5, 0.25], dtype=np.float32)


def build_pyramid(image: np.ndarray) -> Pyramid:
    """Pixel (u, v) of the 8-bit image is (u, v) / 2^level on every level."""
    levels = [cv2.sepFilter2D(image, cv2.CV_32F, _SMOOTHING, _SMOOTHING)]
    for _ in range(TOP_LEVEL):
        image = cv2.pyrDown(image)
        levels.append(image.astype(np.float32))
    return tuple(levels)
