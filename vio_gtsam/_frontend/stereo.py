"""Finding the first camera's tracks in a second camera."""

import numpy as np

from vio_gtsam._frontend.field_of_view import FieldOfView
from vio_gtsam._frontend.klt import correlate
from vio_gtsam._frontend.prediction import project_patches
from vio_gtsam._frontend.pyramid import Pyramid, build_pyramid
from vio_gtsam._frontend.templates import Templates
from vio_gtsam._geometry import inverse, median, unit
from vio_gtsam._jit import kernel
from vio_gtsam.sensors import Camera

_SEARCH_LEVEL = 2
_SEARCH_STEP_PX = 3.0
_MAX_PARALLAX = 0.4  # baseline over distance
_PEAK_WIDTH_STEPS = 2
_MAX_COST_RATIO = 0.7  # of the best match to the best elsewhere on the curve
_MAX_EPIPOLAR_ERROR_PX = 1.5
_MIN_MATCHES_FOR_OFFSET = 10
_STEADY_PX = 0.5  # a match whose disparity changes less in a frame needs no KLT in the next
_SEARCH_PERIOD = 4  # frames between searches for a track that one did not find


class StereoMatcher:
    """A new track is sought along its epipolar curve, a known one at its last distance."""

    def __init__(self, first: Camera, second: Camera, capacity: int) -> None:
        self._model = second.model
        T_second_first = inverse(second.T_body_cam) @ first.T_body_cam
        self._R_first_second = T_second_first[:3, :3].T.copy()
        self._baseline = unit(T_second_first[:3, 3] + 1e-12)
        self._view = FieldOfView(second.model)
        self._candidates = np.arange(0, _MAX_PARALLAX, _SEARCH_STEP_PX / second.model.focal_px)
        self._parallax = np.full(capacity, np.nan)  # per slot; NaN until it is matched
        self._warp = np.zeros((capacity, 2, 2))  # from the first image to the second
        self._top_level = np.full(capacity, _SEARCH_LEVEL)
        self._frame, self._next_search = 0, np.zeros(capacity, np.int64)

    def forget(self, slot: np.ndarray) -> None:
        self._parallax[slot], self._next_search[slot] = np.nan, 0

    def match(
        self,
        templates: Templates,
        slot: np.ndarray,
        rays: np.ndarray,
        source: Pyramid,
        image: np.ndarray,
    ) -> np.ndarray:
        """(n, 2): the tracks' pixels in the second camera's image; NaN where they are not found.

        `rays` are the tracks' `patch_bearings` in the first camera.
        """
        target, rays = build_pyramid(image), rays @ self._R_first_second
        self._view.observe(image)
        self._frame += 1
        parallax = self._parallax[slot]
        new = (np.isnan(parallax) & (self._next_search[slot] <= self._frame)).nonzero()[0]
        if len(new):
            found = self._search(source, target, templates.uv_px[slot[new]], rays[:, new])
            parallax[new], self._warp[slot[new]] = found
            self._top_level[slot[new]] = _SEARCH_LEVEL
            self._next_search[slot[new]] = self._frame + _SEARCH_PERIOD
        guess_px = self._model.project(rays[0] + parallax[:, None] * self._baseline)
        warp = self._warp.take(slot, 0)  # a known track's has learnt the surface's slant
        matches = templates.find(slot, source, target, guess_px, warp, self._top_level[slot])
        uv_px = matches.uv_px
        _divide_warps(slot, matches.warp, templates.warp, self._warp)
        parallax, error_rad = _triangulate(rays[0], self._model.unproject(uv_px), self._baseline)
        good = matches.firm & self._view.contains(uv_px)
        if np.count_nonzero(good) >= _MIN_MATCHES_FOR_OFFSET:
            error_rad -= median(error_rad[good])  # what all share is the calibration's error
        bad = ~(good & (np.abs(error_rad) < _MAX_EPIPOLAR_ERROR_PX / self._model.focal_px))
        parallax[bad] = uv_px[bad] = np.nan
        is_steady = np.abs(parallax - self._parallax[slot]) < _STEADY_PX / self._model.focal_px
        self._parallax[slot], self._top_level[slot] = parallax, ~is_steady * _SEARCH_LEVEL
        return uv_px

    def _search(
        self, source: Pyramid, target: Pyramid, uv_px: np.ndarray, rays: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Each point's parallax (n,), NaN where another is nearly as good, and warp (n, 2, 2)."""
        count, scale = len(self._candidates), 1 << _SEARCH_LEVEL
        curve = rays[0, :, None] + self._candidates[:, None] * self._baseline
        curve_px = self._model.project(curve.reshape(-1, 3)).reshape(-1, count, 2)
        warp = project_patches(self._model, rays)[1].copy()
        correlation = correlate(
            source[_SEARCH_LEVEL], target[_SEARCH_LEVEL], uv_px / scale, curve_px / scale, warp
        )
        return _distinct_best(correlation, self._candidates), warp


@kernel
def _distinct_best(correlation: np.ndarray, candidates: np.ndarray) -> np.ndarray:
    """(n, m) -> (n,): each row's best candidate; NaN where one elsewhere is nearly as good."""
    chosen = np.full(len(correlation), np.nan)
    for i in range(len(correlation)):
        best, rival = correlation[i].argmax(), -np.inf
        for j in range(len(candidates)):
            if abs(j - best) > _PEAK_WIDTH_STEPS:
                rival = max(rival, correlation[i, j])
        if 1 - correlation[i, best] < _MAX_COST_RATIO * (1 - rival):
            chosen[i] = candidates[best]
    return chosen


@kernel
def _divide_warps(
    slot: np.ndarray, second: np.ndarray, first: np.ndarray, quotient: np.ndarray
) -> None:
    """quotient[slot] = second · first[slot]⁻¹."""
    for i, k in enumerate(slot):
        a, b, c, d = first[k, 0, 0], first[k, 0, 1], first[k, 1, 0], first[k, 1, 1]
        for row in range(2):
            x, y = second[i, row, 0] / (a * d - b * c), second[i, row, 1] / (a * d - b * c)
            quotient[k, row, 0], quotient[k, row, 1] = x * d - y * c, y * a - x * b


@kernel
def _triangulate(
    ray: np.ndarray, seen: np.ndarray, baseline: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Of unit bearings (n, 3): the parallax (n,), and the angle (n,) off the epipolar plane."""
    parallax, error_rad = np.empty(len(ray)), np.empty(len(ray))
    for i in range(len(ray)):
        between = ray_along = seen_along = volume = 0.0
        for x, y, z in ((0, 1, 2), (1, 2, 0), (2, 0, 1)):
            between += ray[i, x] * seen[i, x]
            ray_along += ray[i, x] * baseline[x]
            seen_along += seen[i, x] * baseline[x]
            volume += seen[i, x] * (baseline[y] * ray[i, z] - baseline[z] * ray[i, y])
        parallax[i] = (seen_along * between - ray_along) / (1 - seen_along**2)
        error_rad[i] = volume / np.sqrt(1 - ray_along**2)
    return parallax, error_rad
