"""Small array functions that run many times a frame, where numpy's general ones are too slow."""

import numpy as np

from vio_gtsam._jit import kernel


def distance(a_px: np.ndarray, b_px: np.ndarray) -> np.ndarray:
    difference = a_px - b_px
    return np.hypot(difference[..., 0], difference[..., 1])


@kernel
def inverted(warp: np.ndarray) -> np.ndarray:
    """(n, 2, 2); not finite where a warp is singular."""
    inverse = np.empty_like(warp)
    for i in range(len(warp)):
        a, b, c, d = warp[i, 0, 0], warp[i, 0, 1], warp[i, 1, 0], warp[i, 1, 1]
        scale = 1 / (a * d - b * c)
        inverse[i, 0, 0], inverse[i, 0, 1] = scale * d, -scale * b
        inverse[i, 1, 0], inverse[i, 1, 1] = -scale * c, scale * a
    return inverse


@kernel
def stretch(warp: np.ndarray) -> np.ndarray:
    """(n, 2, 2) -> (n,): the largest factor by which a warp lengthens or shortens anything."""
    factor = np.empty(len(warp))
    for i in range(len(warp)):
        a, b, c, d = warp[i, 0, 0], warp[i, 0, 1], warp[i, 1, 0], warp[i, 1, 1]
        scale, shear = np.hypot(a + d, b - c) / 2, np.hypot(a - d, b + c) / 2
        factor[i] = max(scale + shear, 1 / (scale - shear)) if scale > shear else np.inf
    return factor
