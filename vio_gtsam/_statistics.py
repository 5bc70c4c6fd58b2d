"""Statistics for the frame loop, where numpy's own cost more in overhead than in work."""

import numpy as np


def median(values: np.ndarray) -> float:
    """The upper median of at least one value."""
    return float(np.partition(values, len(values) // 2)[len(values) // 2])
