"""The window's observations that no marginal prior holds yet."""

import numpy as np

from vio_gtsam._estimator.frames import Frame


class Observations:
    """Parallel arrays, sorted by track and then by time."""

    def __init__(self, cameras: int) -> None:
        self._cameras = cameras
        self.track_id = np.empty(0, np.int64)
        self.view = np.empty(0, np.int64)
        self.u_cam = np.empty((0, 3))

    def __len__(self) -> int:
        return len(self.view)

    def add(self, frames: list[Frame], first_row: int) -> None:
        new = [features for frame in frames for features in frame.features]
        views = first_row * self._cameras + np.arange(len(new))
        self.track_id = np.concatenate([self.track_id, *(f.track_id for f in new)])
        self.view = np.concatenate([self.view, views.repeat([len(f.track_id) for f in new])])
        self.u_cam = np.concatenate([self.u_cam, *(f.u_cam for f in new)])
        self._take(self.track_id.argsort(kind="stable"))

    def in_rows(self, rows: np.ndarray) -> np.ndarray:
        """(N,) from a mask over the frame rows."""
        return rows.repeat(self._cameras)[self.view]

    def remove(self, unwanted: np.ndarray) -> None:
        self._take(np.flatnonzero(~unwanted))

    def remove_rows(self, rows: np.ndarray, spent: np.ndarray) -> None:
        """Drop the `spent` (N,) observations and those of some frames, and renumber the views."""
        self.remove(spent | self.in_rows(rows))
        self.view = (np.cumsum(~rows.repeat(self._cameras)) - 1)[self.view]

    def _take(self, order: np.ndarray) -> None:
        self.track_id, self.view = self.track_id[order], self.view[order]
        self.u_cam = self.u_cam.take(order, axis=0)
