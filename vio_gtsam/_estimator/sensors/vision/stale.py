"""Tracks that stop dead: a tracker has repeated their last pixel, and goes on from there."""

import numpy as np

from vio_gtsam._estimator.graph.measurements import NO_FEATURES, Features

_MOVING_PX, _MOVING_WHOLE_PX = 0.1, 2.5  # the latter for a tracker that rounds to whole pixels
_ID_STEP = 1 << 44


class StaleTracks:
    """Such a track follows another point from then on, and so gets another id."""

    def __init__(self) -> None:
        self._last: dict[int, tuple[Features, np.ndarray]] = {}  # by camera, and which tracks moved
        self._renewals: dict[int, int] = {}  # by the given id

    def renamed(self, features: tuple[Features, ...]) -> tuple[Features, ...]:
        stale = {i for camera, seen in enumerate(features) for i in self._stale(camera, seen)}
        if not stale and not self._renewals:
            return features
        known = {i for seen, _ in self._last.values() for i in seen.track_id.tolist()}
        self._renewals = {
            i: self._renewals.get(i, 0) + (i in stale) for i in known & {*self._renewals, *stale}
        }
        return tuple(map(self._with_new_ids, features))

    def _stale(self, camera: int, seen: Features) -> list[int]:
        last, moved = self._last.get(camera, (NO_FEATURES, np.empty(0, bool)))
        if not len(seen.track_id):
            return []
        is_stale = moves = np.zeros(len(seen.track_id), bool)
        if len(last.track_id):
            row = last.track_id.searchsorted(seen.track_id).clip(max=len(moved) - 1)
            is_old, step_px = last.track_id[row] == seen.track_id, seen.uv_px - last.uv_px[row]
            step_px = np.hypot(step_px[:, 0], step_px[:, 1])
            is_stale = is_old & (step_px == 0) & moved[row]
            least_px = _MOVING_PX if (seen.uv_px[:3] % 1).any() else _MOVING_WHOLE_PX
            moves = is_stale | (is_old & (step_px > least_px))
        self._last[camera] = seen, moves
        return seen.track_id[is_stale].tolist()

    def _with_new_ids(self, seen: Features) -> Features:
        renewals = np.array([self._renewals.get(i, 0) for i in seen.track_id.tolist()], np.int64)
        track_id = seen.track_id + _ID_STEP * renewals
        order = track_id.argsort()
        depth_m = None if seen.depth_m is None else seen.depth_m[order]
        return Features(track_id[order], seen.uv_px[order], seen.u_cam[order], depth_m)
