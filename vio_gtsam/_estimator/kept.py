"""Long tracks whose landmarks are variables of the smoother."""

import gtsam
import numpy as np

from vio_gtsam._factors import keys
from vio_gtsam._factors.track_kernels import Points


class KeptLandmarks:
    """Parallel arrays, in the order of the variables' keys."""

    def __init__(self) -> None:
        self.track_id = np.empty(0, np.int64)
        self.key = np.empty(0, np.int64)
        self.first = Points(np.empty((0, 3, 3)), np.empty((0, 3)), np.empty((0, 3)))
        self._count = 0

    def __len__(self) -> int:
        return len(self.key)

    def latest(self, values: gtsam.Values) -> np.ndarray:
        """(K, 3)."""
        return keys.landmarks(values)

    def add(self, track_id: np.ndarray, points: Points) -> list[int]:
        new_keys = keys.landmark(self._count) + np.arange(len(track_id))
        self._count += len(track_id)
        self.track_id = np.concatenate([self.track_id, track_id])
        self.key = np.concatenate([self.key, new_keys])
        self.first = Points(*map(np.concatenate, zip(self.first, points, strict=True)))
        return new_keys.tolist()

    def keep_only(self, wanted: np.ndarray) -> None:
        self.track_id, self.key = self.track_id[wanted], self.key[wanted]
        self.first = Points(*(array[wanted] for array in self.first))
