"""Passing tracks between two cameras whose views overlap."""

import numpy as np

from vio_gtsam._frontend.camera import CameraTracker
from vio_gtsam._frontend.epipolar import MAX_MISALIGNMENT_RAD, EpipolarGeometry
from vio_gtsam._frontend.field_of_view import STEP_PX
from vio_gtsam._frontend.klt import correlate
from vio_gtsam._frontend.prediction import patch_bearings, project_patches
from vio_gtsam._frontend.pyramid import Pyramid, coarser
from vio_gtsam._frontend.templates import Matches, Templates
from vio_gtsam.sensors import ImuSamples

_MIN_OVERLAP = 0.05  # of either view
_OVERLAP_STRIDE = 4
_SEARCH_LEVEL = 2
_SEARCH_STEP_PX = 3.0
_MAX_PARALLAX = 0.4  # baseline over distance
_PEAK_WIDTH_STEPS = 2
_MAX_COST_RATIO = 0.7  # of the best match to the best elsewhere on the curve
_SEARCH_PERIOD = 4  # images between searches for the tracks that one did not find
_LONGEST_LAG_NS = 120_000_000  # tracks are carried no further to another camera's instant
_SAME_CORNER_PX = 3.0
_MAX_OCTAVES = 2


def overlap(a: CameraTracker, b: CameraTracker) -> bool:
    """Whether they share enough of a distant scene, by their calibration."""
    for source, target in (a, b), (b, a):
        usable = source.view.usable[::_OVERLAP_STRIDE, ::_OVERLAP_STRIDE]
        uv_px = np.argwhere(usable)[:, ::-1] * float(STEP_PX * _OVERLAP_STRIDE)
        rays = _in_body(source, uv_px) @ target.T_body_cam[:3, :3]
        if target.view.contains(target.model.project(rays)).sum() > _MIN_OVERLAP * len(uv_px):
            return True
    return False


class Pair:
    """Seeks the tracks that only one camera sees along their epipolar curves in the other.

    The cameras need not share their instants: the one with the older image extrapolates its tracks.
    """

    def __init__(self, first: CameraTracker, second: CameraTracker) -> None:
        self.cameras = first, second
        focal_px = [camera.model.focal_px for camera in self.cameras]
        baseline_m = first.T_body_cam[:3, 3] - second.T_body_cam[:3, 3]
        self._geometry = EpipolarGeometry(baseline_m, min(focal_px))
        self._step_rad = _SEARCH_STEP_PX / min(focal_px)
        # A much finer camera is matched on the level of its pyramid that is most like the other.
        octaves = np.log2(np.divide(focal_px, min(focal_px))).round().clip(max=_MAX_OCTAVES)
        self._octaves = dict(zip(self.cameras, map(int, octaves), strict=True))
        self._is_sought, self._images = np.zeros(len(first.sees), bool), 0

    def share_mask(self) -> None:
        """The second camera starts no track on what the first one's mask may hide, near or far."""
        first, second = self.cameras
        uv_px = np.argwhere(second.may_start)[:, ::-1] * float(STEP_PX)
        rays, R_body_first = _in_body(second, uv_px), first.T_body_cam[:3, :3]
        for parallax in np.arange(0, _MAX_PARALLAX, _OVERLAP_STRIDE * self._step_rad):
            there = self._geometry.curves(rays, np.array([parallax]), np.zeros(1), -1)[:, 0, 0]
            is_masked = first.view.is_masked(first.model.project(there @ R_body_first))
            second.may_start &= ~is_masked.reshape(second.may_start.shape)

    def forget(self, slot: np.ndarray) -> None:
        self._is_sought[slot] = False

    def match(self, source: CameraTracker, target: CameraTracker, imu: ImuSamples) -> None:
        """Give the target, in its last image, the source's tracks that are found there."""
        slot = (source.sees & ~(target.sees | self._is_sought)).nonzero()[0]
        if not len(slot) or (uv_px := _pixels_with(source, target, slot, imu)) is None:
            return
        self._is_sought[slot] = True
        rays = patch_bearings(source.model, uv_px) @ source.T_body_cam[:3, :3].T
        guess_px, warp = self._search(source, target, slot, rays)
        if np.isnan(guess_px).all():
            return
        matches = self._refine(source, target, slot, guess_px, warp)
        found = matches.firm & target.is_in_view(matches.uv_px)
        apart_px = matches.uv_px[found, None] - target.templates.uv_px[target.slot]
        found[found] = ((apart_px**2).sum(2) > _SAME_CORNER_PX**2).all(1)
        slot, uv_px = slot[found], matches.uv_px[found]
        if any(self._octaves.values()):
            target.templates.cut(slot, target.pyramid, uv_px)
        else:  # the noise in a shared template moves both cameras' tracks alike
            target.templates.borrow(slot, source.templates, uv_px, matches.warp[found])
        target.add(slot, is_guest=True)

    def check(self, seeing: list[CameraTracker], imu: ImuSamples) -> None:
        """After each frame: a track that the two disagree on stays with the one that started it."""
        first, second = self.cameras
        if first not in seeing and second not in seeing:
            return
        self._images += 1
        self._is_sought &= self._images % _SEARCH_PERIOD != 0
        slot, newer = (first.sees & second.sees).nonzero()[0], first if first in seeing else second
        first_px, second_px = (_pixels_with(each, newer, slot, imu) for each in self.cameras)
        if first_px is not None and second_px is not None:
            agree = self._geometry.agree(_in_body(first, first_px), _in_body(second, second_px))
            wrong = slot[~agree]
            second.drop(wrong[second.is_guest[wrong]])
            first.drop(wrong[second.sees[wrong]])

    def _search(
        self, source: CameraTracker, target: CameraTracker, slot: np.ndarray, rays: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Rough pixels (n, 2), NaN where another is nearly as good, and warps (n, 2, 2).

        Both are between the `_matched` pyramids. `rays` are `patch_bearings` in the body's axes.
        """
        R_body_target, step_rad = target.T_body_cam[:3, :3], self._step_rad
        reach = round(MAX_MISALIGNMENT_RAD / step_rad)
        parallax = step_rad * np.arange(-reach, _MAX_PARALLAX / step_rad)
        aside_rad = step_rad * np.arange(-reach, reach + 1)
        aside_rad = np.zeros(1) if self._geometry.is_aligned else aside_rad
        sign = 1 if source is self.cameras[0] else -1
        curves = self._geometry.curves(rays[0], parallax, aside_rad, sign)
        (before, source_scale), (after, scale) = self._matched(source), self._matched(target)
        curves_px = target.model.project(curves.reshape(-1, 3) @ R_body_target) / scale
        curves_px = curves_px.reshape(len(slot), -1, 2)
        warp = project_patches(target.model, rays @ R_body_target)[1].copy() * source_scale / scale
        uv_px, coarse = source.templates.uv_px[slot] / source_scale, 1 << _SEARCH_LEVEL
        correlation = correlate(
            before[_SEARCH_LEVEL], after[_SEARCH_LEVEL], uv_px / coarse, curves_px / coarse, warp
        )
        rows, best = np.arange(len(slot)), correlation.argmax(1)
        steps_away = np.arange(correlation.shape[1]) // len(aside_rad) - (
            best[:, None] // len(aside_rad)
        )
        rival = np.where(np.abs(steps_away) > _PEAK_WIDTH_STEPS, correlation, -1).max(1)
        is_distinct = 1 - correlation[rows, best] < _MAX_COST_RATIO * (1 - rival)
        return np.where(is_distinct[:, None], curves_px[rows, best], np.nan), warp

    def _refine(
        self,
        source: CameraTracker,
        target: CameraTracker,
        slot: np.ndarray,
        guess_px: np.ndarray,
        warp: np.ndarray,
    ) -> Matches:
        (before, source_scale), (after, scale) = self._matched(source), self._matched(target)
        templates = source.templates
        if source_scale > 1:
            uv_px, templates = templates.uv_px[slot] / source_scale, Templates(len(slot))
            templates.cut(slot := np.arange(len(slot)), before, uv_px)
        matches = templates.find(slot, before, after, guess_px, warp, _SEARCH_LEVEL)
        return matches._replace(uv_px=matches.uv_px * scale)

    def _matched(self, camera: CameraTracker) -> tuple[Pyramid, int]:
        """The pyramid in which it is matched, and how many of its pixels make one there."""
        return coarser(camera.pyramid, self._octaves[camera]), 1 << self._octaves[camera]


def _pixels_with(
    camera: CameraTracker, other: CameraTracker, slot: np.ndarray, imu: ImuSamples
) -> np.ndarray | None:
    """A camera's tracks at the instant of the other's last image; None if that is too far off."""
    t_ns = other.t_ns + other.offset_ns - camera.offset_ns
    return camera.pixels_at(slot, t_ns, imu) if abs(t_ns - camera.t_ns) <= _LONGEST_LAG_NS else None


def _in_body(camera: CameraTracker, uv_px: np.ndarray) -> np.ndarray:
    return camera.model.unproject(uv_px) @ camera.T_body_cam[:3, :3].T
