"""An image at several resolutions."""

import cv2
import numpy as np

from vio_gtsam._jit import kernel

Pyramid = tuple[np.ndarray, ...]  # contiguous 8-bit images, the finest first
TOP_LEVEL = 4


def build_pyramid(image: np.ndarray) -> Pyramid:
    """Pixel (u, v) of the image is (u, v) / 2^level on every level."""
    # Unsmoothed, interpolation would pull sharp corners toward whole pixels.
    levels = [_smoothed(np.ascontiguousarray(image))]
    for _ in range(TOP_LEVEL):
        image = cv2.pyrDown(image)
        levels.append(image)
    return tuple(levels)


def coarser(pyramid: Pyramid, octaves: int) -> Pyramid:
    """Without its finest levels. The last is repeated, as kernels take pyramids of one length."""
    return pyramid[octaves:] + pyramid[-1:] * octaves


@kernel
def _smoothed(image: np.ndarray) -> np.ndarray:
    """OpenCV's 3 × 3 Gaussian blur, several times faster."""
    height, width = image.shape
    smooth, sums = np.empty((height, width), np.uint8), np.empty(width + 2, np.uint16)
    for y in range(height):
        above, below = abs(y - 1), height - 1 - abs(height - 2 - y)  # mirrored at the edges
        for x in range(width):
            sums[x + 1] = image[above, x] + 2 * image[y, x] + image[below, x]
        sums[0], sums[width + 1] = sums[2], sums[width - 1]
        for x in range(width):
            smooth[y, x] = np.uint16(sums[x] + 2 * sums[x + 1] + sums[x + 2] + 8) >> 4
    return smooth
