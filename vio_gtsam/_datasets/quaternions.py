"""Hamilton quaternions in the order w, x, y, z, as files hold them."""

import numpy as np

from vio_gtsam._geometry import skew, unit

_NORM_TOLERANCE = 0.05  # two printed decimals stay within it


def is_unit(wxyz: np.ndarray) -> np.ndarray:
    """(..., 4) -> (...) bool."""
    return np.abs(np.hypot.reduce(wxyz, axis=-1) - 1) < _NORM_TOLERANCE


def rotation_of(wxyz: np.ndarray) -> np.ndarray:
    """(..., 4) -> (..., 3, 3)."""
    wxyz = unit(wxyz)
    K = skew(wxyz[..., 1:])
    return np.eye(3) + 2 * wxyz[..., :1, None] * K + 2 * K @ K
