"""The observations that no marginal prior holds yet, and the landmarks of the longest tracks."""

import gtsam
import numpy as np

from vio_gtsam._estimator.graph.measurements import Features, Keyframe
from vio_gtsam._factors import keys
from vio_gtsam._factors.track_kernels import Points

_SPACING_NS = 85_000_000


class Tracks:
    """A view is one camera at one frame. Observations are sorted by track and then by time.

    A measured depth is an observation of its own, which has a `range_m`.
    """

    def __init__(self) -> None:
        self.total = 0  # observations ever added
        self.view_row, self.view_camera = np.empty((2, 0), np.int64)
        self.track_id: np.ndarray = np.empty(0, np.int64)
        self.view: np.ndarray = np.empty(0, np.int64)
        self.uv_px, self.u_cam = np.empty((0, 2)), np.empty((0, 3))  # the latter by the given lens
        self.range_m = np.empty(0)  # zero for a bearing
        self._known_id = np.empty(0, np.int64)  # in each camera's last view

    def append(self, keyframe: Keyframe, first_row: int, wanted: range, slide: bool) -> None:
        """The views of the `wanted` frames, or with none wanted each camera's last.

        If tracks `slide`, an old one errs alike in close frames, and so counts in few of them.
        """
        views: list[tuple[int, int, Features, np.ndarray | slice, bool]] = []
        last_ids = [self._known_id[:0]]
        for camera in range(len(keyframe.frame.features)):
            later_ns, has_depth = None, False
            for index in reversed(wanted or range(len(keyframe.frames))):
                frame = keyframe.frames[index]
                if camera in frame.idle:
                    continue
                features, rows = frame.features[camera], slice(None)
                if later_ns is None:
                    last_ids.append(features.track_id)
                if later_ns is None or later_ns - frame.t_ns >= _SPACING_NS or not slide:
                    later_ns = frame.t_ns
                else:
                    rows = _is_new(features.track_id, self._known_id)  # type: ignore[assignment]
                # A depth errs alike from frame to frame too.
                gives_depth = not has_depth and features.depth_m is not None
                has_depth |= gives_depth
                views.append((first_row + index, camera, features, rows, gives_depth))
                if not wanted:
                    break
        self._known_id = np.sort(np.concatenate(last_ids))
        self._add(sorted(views, key=lambda view: view[:2]))

    def resting_on(self, rows: np.ndarray) -> np.ndarray:
        """(N,) the observations from some frames, given by a mask (F,)."""
        return rows[self.view_row][self.view]

    def discard(self, observations: np.ndarray) -> None:
        """By a mask (N,)."""
        self._take(np.flatnonzero(~observations))

    def remove_rows(self, rows: np.ndarray, discarded: np.ndarray) -> None:
        """Some frames by a mask (F,), and with their observations the `discarded` ones (N,)."""
        self.discard(discarded | self.resting_on(rows))
        staying = ~rows[self.view_row]
        self.view = (staying.cumsum() - 1)[self.view]
        self.view_row = ((~rows).cumsum() - 1)[self.view_row[staying]]
        self.view_camera = self.view_camera[staying]

    def _add(self, views: list[tuple[int, int, Features, np.ndarray | slice, bool]]) -> None:
        parts: list[tuple[np.ndarray, ...]] = [
            (self.track_id, self.view, self.uv_px, self.u_cam, self.range_m)
        ]
        for view, (_, _, seen, rows, gives_depth) in enumerate(views, len(self.view_row)):
            track_id = seen.track_id[rows]
            bearings = track_id, np.full(len(track_id), view), seen.uv_px[rows], seen.u_cam[rows]
            parts.append((*bearings, np.zeros(len(track_id))))
            if gives_depth and seen.depth_m is not None:
                range_m = seen.depth_m[rows] / bearings[3][:, 2]
                known = np.isfinite(range_m) & (range_m > 0)
                parts.append(tuple(column[known] for column in (*bearings, range_m)))
        self.total += sum(len(part[0]) for part in parts[1:])
        self.view_row = np.append(self.view_row, np.array([v[0] for v in views], np.int64))
        self.view_camera = np.append(self.view_camera, np.array([v[1] for v in views], np.int64))
        columns = map(np.concatenate, zip(*parts, strict=True))
        self.track_id, self.view, self.uv_px, self.u_cam, self.range_m = columns
        self._take(self.track_id.argsort(kind="stable"))

    def _take(self, order: np.ndarray) -> None:
        columns = self.track_id, self.view, self.uv_px, self.u_cam, self.range_m
        self.track_id, self.view, self.uv_px, self.u_cam, self.range_m = (
            column.take(order, axis=0) for column in columns
        )


def _is_new(track_id: np.ndarray, known_id: np.ndarray) -> np.ndarray:
    """(n,) whether each is missing from some sorted ones."""
    return known_id.searchsorted(track_id) == known_id.searchsorted(track_id, "right")


class SlamLandmarks:
    """The landmarks of long tracks, which stay in the smoother. The arrays are parallel."""

    def __init__(self) -> None:
        self.key, self.track_id = np.empty((2, 0), np.int64)
        self.first = Points(np.empty((0, 3, 3)), np.empty((0, 3)), np.empty((0, 3)))
        self._made = 0

    def __len__(self) -> int:
        return len(self.key)

    def new_variable(self, values: gtsam.Values, estimate: np.ndarray) -> int:
        """Its key. Landmarks are numbered apart from tracks, since a track may have several."""
        key, self._made = keys.landmark(self._made), self._made + 1
        values.insert(key, estimate)
        return key

    def add(self, values: gtsam.Values, track_id: np.ndarray, points: Points) -> None:
        new_keys = [self.new_variable(values, estimate) for estimate in points.landmark]
        self.key = np.concatenate([self.key, np.array(new_keys, np.int64)])
        self.track_id = np.concatenate([self.track_id, track_id])
        self.first = Points(*map(np.concatenate, zip(self.first, points, strict=True)))

    def remove(self, unwanted_keys: list[int]) -> None:
        wanted = np.array([key not in unwanted_keys for key in self.key.tolist()], bool)
        self.key, self.track_id = self.key[wanted], self.track_id[wanted]
        self.first = Points(*(array[wanted] for array in self.first))

    def estimates(self, values: gtsam.Values) -> np.ndarray:
        """(M, 3)."""
        return np.array([*map(values.atVector, self.key.tolist())]).reshape(-1, 3)
