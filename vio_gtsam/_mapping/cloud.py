"""The dense cloud: depth images, fused at their refined poses and thinned on a voxel grid."""

from collections.abc import Mapping
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy import sparse

from vio_gtsam._geometry import inverse, moved, transform
from vio_gtsam._mapping.depth_views import DepthViews, cell_of
from vio_gtsam._mapping.results import Cloud, Progress
from vio_gtsam.sensors import CameraModel, Rig, State

_CELL_M, _SURVEY_STRIDE = 0.5, 4
_NEIGHBOURS, _CACHED_VIEWS = 12, 64
_POSE_SIGMA_M = 0.005  # between two views; it also keeps near ones from counting without limit
_AGREEMENT_SIGMAS, _AGREEMENT_RAD = 3.0, 0.015
_UNSEEN_GREY = 128
_MOST_UNMERGED = 500_000
_PLY_ROW = np.dtype([("p_m", "<f8", 3), ("rgb", "u1", 3)])
_PLY_HEADER = """\
ply
format binary_little_endian 1.0
comment metres, in the frame of the map
element vertex {count}
property double x
property double y
property double z
property uchar red
property uchar green
property uchar blue
end_header
"""


class _Placed(NamedTuple):
    """A depth view in the map."""

    p_map_m: np.ndarray  # (h, w, 3)
    variance_m2: np.ndarray  # (h, w)
    T_cam_map: np.ndarray
    model: CameraModel
    step_px: np.ndarray

    def readings(self, p_map_m: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Its points toward these (n, 3), their variances, and how much farther away they are."""
        p_cam_m = moved(self.T_cam_map, p_map_m)
        u, v = ((self.model.project(p_cam_m) + 0.5) / self.step_px).T
        height, width = self.variance_m2.shape
        inside = (u >= 0) & (u < width) & (v >= 0) & (v < height)
        at = np.where(inside, v, 0).astype(np.intp) * width + np.where(inside, u, 0).astype(np.intp)
        own_m = self.p_map_m.reshape(-1, 3).take(at, 0)
        variance_m2 = np.where(inside, self.variance_m2.take(at), np.nan)
        return own_m, variance_m2, (own_m - p_map_m) @ self.T_cam_map[2, :3]


class _Voxels:
    """Sums of weighted rows, by voxel."""

    def __init__(self, side_m: float) -> None:
        self._side_m, self._unmerged = side_m, 0
        self._parts: list[tuple[np.ndarray, np.ndarray]] = [
            (np.empty(0, np.int64), np.empty((0, 8)))
        ]

    def add(self, p_map_m: np.ndarray, rgba: np.ndarray, weight: np.ndarray) -> None:
        rows = weight[:, None] * np.column_stack([p_map_m, rgba, np.ones(len(weight))])
        self._parts.append((cell_of(p_map_m, self._side_m), rows))
        self._unmerged += len(weight)
        if self._unmerged > max(_MOST_UNMERGED, len(self._parts[0][0])):
            self._merge()

    def cloud(self) -> Cloud:
        sums = self._merge()
        p_map_m, rgb, alpha, weight = np.hsplit(sums, [3, 6, 7])
        rgb = np.divide(255 * rgb, alpha, np.full_like(rgb, _UNSEEN_GREY), where=alpha > 0)
        return Cloud(p_map_m / weight, rgb.round().astype(np.uint8), self._side_m)

    def _merge(self) -> np.ndarray:
        cells, rows = map(np.concatenate, zip(*self._parts, strict=True))
        cells, voxel = np.unique(cells, return_inverse=True)
        sums = np.column_stack([np.bincount(voxel, column, len(cells)) for column in rows.T])
        self._parts, self._unmerged = [(cells, sums)], 0
        return sums


def fused(views: DepthViews, states: Mapping[int, State], rig: Rig, progress: Progress) -> Cloud:
    """`states` are the keyframes', by node.

    Each point is averaged with the other views' readings of it. It is dropped if none has it, if
    more see through it, as with something that has moved on, or if it is still too unsure.
    """

    def placed(index: int, stride: int = 1) -> _Placed:
        keyframe, view, _ = views.kept[index]
        state = states[keyframe.node]
        viewpoint = view.viewpoint(rig, keyframe, state)
        p_body_m, depth_m = view.points(viewpoint, stride)
        variance_m2 = (views.sigma_at_1_m * depth_m**2) ** 2 + _POSE_SIGMA_M**2
        variance_m2[np.isnan(p_body_m[..., 0])] = np.nan
        model = viewpoint.camera.model
        T_map_cam = state.T_world_body @ transform(
            *viewpoint.pose_at(np.array(model.size_px[1] / 2))
        )
        p_map_m = moved(state.T_world_body, p_body_m)
        return _Placed(p_map_m, variance_m2, inverse(T_map_cam), model, view.step_px)

    count, voxels, cached = (
        len(views.kept),
        _Voxels(views.voxel_m),
        lru_cache(_CACHED_VIEWS)(placed),
    )
    worth = _worth_by_cell([_cells(placed(index, _SURVEY_STRIDE)) for index in range(count)])
    by_view = worth.T.tocsr()
    for index, (_, _, rgba) in enumerate(views.kept):
        progress("fusing depth", index, count)
        overlap = (worth[[index]].sign() @ by_view).toarray()[0]
        overlap[index] = 0.0
        nearest = [other for other in np.argsort(-overlap)[:_NEIGHBOURS].tolist() if overlap[other]]
        own = cached(index)
        known = np.isfinite(own.variance_m2)
        p_map_m, weight = _averaged(own, known, [*map(cached, nearest)])
        good = weight > views.worst_sigma_m**-2
        voxels.add(p_map_m[good], rgba[known][good], weight[good])
    return voxels.cloud()


def as_ply(cloud: Cloud) -> bytes:
    rows = np.empty(len(cloud.p_map_m), _PLY_ROW)
    rows["p_m"], rows["rgb"] = cloud.p_map_m, cloud.rgb
    return _PLY_HEADER.format(count=len(rows)).encode() + rows.tobytes()


def _cells(view: _Placed) -> tuple[np.ndarray, np.ndarray]:
    """The cells that it shows, and how well."""
    known = np.isfinite(view.variance_m2)
    cells, rows = np.unique(cell_of(view.p_map_m[known], _CELL_M), return_index=True)
    return cells, view.variance_m2[known][rows] ** -0.5


def _worth_by_cell(seen: list[tuple[np.ndarray, np.ndarray]]) -> sparse.csr_array:
    """(views, cells)."""
    cells, worth = map(
        np.concatenate, zip((np.empty(0, np.int64), np.empty(0)), *seen, strict=True)
    )
    starts = np.cumsum([0, *(len(own) for own, _ in seen)])
    cells, column = np.unique(cells, return_inverse=True)
    return sparse.csr_array((worth, column, starts), (len(seen), len(cells)))


def _averaged(own: _Placed, known: np.ndarray, others: list[_Placed]) -> tuple[np.ndarray, ...]:
    """Its `known` points (n, 3) and their weights (n,), which are zero for the refuted."""
    p_m, variance_m2 = own.p_map_m[known], own.variance_m2[known]
    spacing_m = _AGREEMENT_RAD * np.linalg.norm(moved(own.T_cam_map, p_m), axis=1)
    weight, shift_m, votes = 1 / variance_m2, np.zeros_like(p_m), np.zeros(len(p_m), int)
    for other in others:
        reading_m, other_m2, beyond_m = other.readings(p_m)
        limit_m = _AGREEMENT_SIGMAS * np.sqrt(variance_m2 + other_m2) + spacing_m
        agrees = np.flatnonzero(np.abs(beyond_m) < limit_m)
        weight[agrees] += 1 / other_m2[agrees]
        shift_m[agrees] += (reading_m[agrees] - p_m[agrees]) / other_m2[agrees, None]
        votes[agrees] += 1
        votes -= beyond_m > limit_m
    return p_m + shift_m / weight[:, None], weight * (votes > 0)
