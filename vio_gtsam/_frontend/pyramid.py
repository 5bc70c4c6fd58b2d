"""An image at several scales, built once and shared by detection, tracking and stereo."""

import cv2
import numpy as np

from vio_gtsam._frontend.patches import Pyramid

TOP_LEVEL = 4


def build_pyramid(image: np.ndarray) -> Pyramid:
    """Pixel (u, v) of the image is (u, v) / 2^level on every level."""
    # Unsmoothed, interpolation would pull sharp corners toward whole pixels.
    levels = [cv2.GaussianBlur(image, (3, 3), 0)]
    for _ in range(TOP_LEVEL):
        image = cv2.pyrDown(image)
        levels.append(image)
    return tuple(levels)
