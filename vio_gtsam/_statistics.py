"""Statistics for the frame loop, where numpy's own cost more in overhead than in work."""

import numpy as np


def median(values: np.ndarray) -> float:
    """The upper median of at least one value, with NaN as the largest."""
    return float(np.partition(values, values.size // 2, axis=None)[values.size // 2])
