"""Where a keyframe is, seen from a place.

Descriptors and gravity give a first guess, if the odometry has none. The place's landmarks are then
sought in the image by their patches, which is as exact as tracking and does not depend on which
corners the tracker happens to hold. Most of those that should be in view have to be there.
"""

from dataclasses import dataclass
from itertools import combinations

import numpy as np
import poselib

from vio_gtsam._frontend.patches import TEMPLATE_PX
from vio_gtsam._frontend.pyramid import build_pyramid
from vio_gtsam._frontend.reduction import Reduction
from vio_gtsam._frontend.templates import Templates
from vio_gtsam._geometry import (
    UP,
    exp_so3,
    inverse,
    moved,
    rotated,
    skew,
    tangent_basis,
    transform,
    transposed,
    unit,
)
from vio_gtsam._mapping.descriptors import MIN_MATCHES, match
from vio_gtsam._mapping.places import MIN_LANDMARKS, Place
from vio_gtsam._mapping.sights import Sight

_Y_UP = np.array([[1.0, 0, 0], [0, 0, 1], [0, -1, 0]])  # poselib's upright solvers turn about y
_SAMPLED_MATCHES = 12  # the closest; every pair of them is tried
_GUESS_TOLERANCE_RAD = 0.02
_WIDE_LEVEL, _NEAR_LEVEL = 3, 1
_MAX_SCALE_CHANGE = 1.8
_MAX_RESOLUTION_RATIO, _LEAST_SIDE_PX = 1.5, 64
_MIN_FOUND_SHARE = 0.3
_SIGHTING_SIGMA_PX = 0.7
_DEPTH_SIGMA = 0.02  # of each landmark's distance from the place
_SCALE_SIGMA = 0.01  # of all those distances together
_TILT_SIGMA_RAD = 0.01  # between the odometry's gravity at the two keyframes
_MAX_TILT_RAD = np.radians(3)
_INLIER_CHI = 3.0
_CAUCHY_CHIS = (30.0, 10.0, 5.0, 2.0, 2.0)  # one iteration each
_MAX_SIGMA_M, _MAX_SIGMA_RAD = 0.1, np.radians(1)


@dataclass(frozen=True)
class Fix:
    """A keyframe's pose, as a place gives it."""

    T_map_body: np.ndarray
    covariance: np.ndarray  # (6, 6) in ROS order
    rows: np.ndarray  # (m,) the place's landmarks that were found
    uv_px: np.ndarray  # (m, 2) where
    found_share: float  # of those that should be in view


def guess_pose(
    place: Place, T_map_place: np.ndarray, sight: Sight, R_world_body: np.ndarray
) -> np.ndarray | None:
    """T_map_body from matched descriptors. Gravity is known, so two matches give a pose."""
    rows, landmarks = match(sight.descriptors, place.descriptors)
    if len(rows) < MIN_MATCHES:
        return None
    R_level_body = _Y_UP @ R_world_body
    ray = sight.viewpoint.rays(sight.uv_px[rows])[1] @ R_level_body.T
    points = place.p_body_m[landmarks] @ (_Y_UP @ T_map_place[:3, :3]).T  # from the place
    pairs = combinations(range(min(len(rows), _SAMPLED_MATCHES)), 2)
    poses = [pose.Rt for pair in map(list, pairs) for pose in poselib.up2p(ray[pair], points[pair])]
    if not poses:
        return None
    Rt = np.array(poses)
    with np.errstate(invalid="ignore"):
        cosine = (unit(points @ transposed(Rt[:, :, :3]) + Rt[:, None, :, 3]) * ray).sum(-1)
    agreeing = (cosine > np.cos(_GUESS_TOLERANCE_RAD)).sum(1)
    if agreeing.max() < MIN_MATCHES:
        return None
    R, t = np.hsplit(Rt[agreeing.argmax()], [3])
    R_map_body, camera_m = (
        _Y_UP.T @ R.T @ R_level_body,
        T_map_place[:3, 3] - _Y_UP.T @ R.T @ t[:, 0],
    )
    return transform(R_map_body, camera_m - R_map_body @ sight.viewpoint.camera.T_body_cam[:3, 3])


def locate(place: Place, T_map_place: np.ndarray, sight: Sight, guess: np.ndarray) -> Fix | None:
    """`guess` is T_map_body, with the odometry's roll and pitch, good to some twenty pixels."""
    search = _PatchSearch(place, T_map_place, sight)
    T_map_body, found_px = guess, np.full_like(place.uv_px, np.nan)
    is_inlier = np.zeros(len(found_px), bool)
    for level, needed in (_WIDE_LEVEL, MIN_MATCHES), (_NEAR_LEVEL, MIN_LANDMARKS):
        in_view, guess_px, warp = search.expected(T_map_body)
        if in_view.sum() < MIN_LANDMARKS:
            return None
        sought = np.flatnonzero(in_view & ~is_inlier)
        found_px[sought] = search.find(sought, guess_px[sought], warp[sought], level)
        rows = np.flatnonzero(np.isfinite(found_px[:, 0]))
        origin_m, ray = sight.viewpoint.rays(found_px[rows])
        rows, origin_m, ray = (part[np.isfinite(ray[:, 0])] for part in (rows, origin_m, ray))
        if len(rows) < needed:
            return None
        seen = search.patches_m[rows, 0], search.centre_m, origin_m, ray
        fit = _PoseFit(*seen, search.focal_px, guess)
        T_map_body, covariance, chi = fit.solved(T_map_body)
        is_inlier[:] = False
        is_inlier[rows[chi < _INLIER_CHI]] = True
        if is_inlier.sum() < needed:
            return None
    baseline_m = T_map_body[:3, 3] - T_map_place[:3, 3]
    covariance[:3, :3] += _SCALE_SIGMA**2 * np.outer(baseline_m, baseline_m)
    share, sigmas = is_inlier[in_view].mean(), np.sqrt(covariance.diagonal())
    is_firm = sigmas[:3].max() < _MAX_SIGMA_M and sigmas[5] < _MAX_SIGMA_RAD
    is_level = T_map_body[2, :3] @ guess[2, :3] > np.cos(_MAX_TILT_RAD)
    if not (is_firm and is_level and share >= _MIN_FOUND_SHARE):
        return None
    return Fix(T_map_body, covariance, np.flatnonzero(is_inlier), found_px[is_inlier], share)


def should_be_found(loaded: Place, sight: Sight, T_map_body: np.ndarray) -> bool:
    """Whether this pose has so many of its landmarks in view that a failure is telling."""
    in_view = _PatchSearch(loaded, loaded.T_map_body, sight).expected(T_map_body)[0]
    return bool(in_view.sum() >= 2 * MIN_LANDMARKS)


class _PatchSearch:
    """Tracks a place's landmarks from its image into a keyframe's."""

    def __init__(self, place: Place, T_map_place: np.ndarray, sight: Sight) -> None:
        self.patches_m = moved(T_map_place, place.patches_m)
        self.centre_m = moved(T_map_place, place.centre_m)
        self._place, self._sight = place, sight
        self._image = place.image()
        images = self._image, sight.image
        focal_px = sight.viewpoint.camera.model.focal_px
        self._reduction, self._of_sight = _at_one_resolution(images, (place.focal_px, focal_px))
        self.focal_px = focal_px / self._of_sight.factor
        self._source: tuple[Templates, tuple[np.ndarray, ...]] | None = None

    def expected(self, T_map_body: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Which landmarks should be recognisable (n,), their pixels (n, 2) and warps (n, 2, 2)."""
        viewpoint = self._sight.viewpoint
        corners_px = viewpoint.project(moved(inverse(T_map_body), self.patches_m))
        uv_px, warp = corners_px[:, 0], transposed(corners_px[:, 1:] - corners_px[:, :1])
        warp *= self._reduction.factor / self._of_sight.factor  # between reduced images
        margin_px = self._of_sight.factor * TEMPLATE_PX / 2
        size_px = np.array(viewpoint.camera.model.size_px)
        inside = ((uv_px > margin_px) & (uv_px < size_px - margin_px)).all(1)
        area = warp[:, 0, 0] * warp[:, 1, 1] - warp[:, 0, 1] * warp[:, 1, 0]
        is_alike = (area > _MAX_SCALE_CHANGE**-2) & (area < _MAX_SCALE_CHANGE**2)
        return inside & is_alike, uv_px, warp

    def find(
        self, rows: np.ndarray, guess_px: np.ndarray, warp: np.ndarray, level: int
    ) -> np.ndarray:
        """(m, 2); NaN for those that are not found."""
        if not self._source:
            uv_px = self._reduction.reduced_px(self._place.uv_px)
            self._source = Templates(len(uv_px)), build_pyramid(self._reduction.image(self._image))
            self._source[0].cut(np.arange(len(uv_px)), self._source[1], uv_px)
        (templates, pyramid), reduction = self._source, self._of_sight
        guess_px, target = reduction.reduced_px(guess_px), self._sight.pyramid(reduction)
        matches = templates.find(rows, pyramid, target, guess_px, warp, level)
        return np.where(matches.firm[:, None], reduction.full_px(matches.uv_px), np.nan)


def _at_one_resolution(
    images: tuple[np.ndarray, np.ndarray], focals_px: tuple[float, float]
) -> tuple[Reduction, ...]:
    """Patches match only at a like scale, so the finer camera's image is halved until they do."""
    factors = np.array([Reduction.of(image.shape).factor for image in images])
    while np.ptp(np.log(reduced_px := focals_px / factors)) > np.log(_MAX_RESOLUTION_RATIO):
        finer = reduced_px.argmax()
        if min(images[finer].shape) < 2 * factors[finer] * _LEAST_SIDE_PX:
            break
        factors[finer] *= 2
    return tuple(map(Reduction, factors.tolist()))


class _PoseFit:
    """Robust least squares on the unit sphere. A landmark is unsure along the place's ray."""

    def __init__(
        self,
        p_map_m: np.ndarray,
        place_m: np.ndarray,
        origin_m: np.ndarray,
        ray: np.ndarray,
        focal_px: float,
        T_level_body: np.ndarray,
    ) -> None:
        self._p_map_m, self._origin_m, self._up_body = p_map_m, origin_m, T_level_body[2, :3]
        self._depth_error_m = _DEPTH_SIGMA * (p_map_m - place_m)
        self._across = focal_px / _SIGHTING_SIGMA_PX * transposed(tangent_basis(ray)[:, :, :2])

    def solved(self, T_map_body: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The pose, its covariance in ROS order, and each landmark's error in sigmas."""
        R, p = T_map_body[:3, :3], T_map_body[:3, 3]
        for cauchy_chi in _CAUCHY_CHIS:
            rows = self._rows(R, p)
            chi = np.linalg.norm(rows[:, :, 6], axis=1)
            rows = (rows / np.hypot(1, chi / cauchy_chi)[:, None, None]).reshape(-1, 7)
            up = R @ self._up_body
            tilt = np.column_stack([np.zeros((3, 3)), -skew(up), up - UP]) / _TILT_SIGMA_RAD
            normal = rows.T @ rows + tilt.T @ tilt
            covariance = np.linalg.inv(normal[:6, :6] + 1e-6 * np.eye(6))
            step = -covariance @ normal[:6, 6]
            R, p = exp_so3(step[3:]) @ R, p + step[:3]
        return transform(R, p), covariance, chi

    def _rows(self, R: np.ndarray, p: np.ndarray) -> np.ndarray:
        """(n, 2, 7): whitened derivatives by position and by a turn in the map, then the error."""
        lever_m = self._p_map_m - p
        seen_m = lever_m @ R - self._origin_m
        by_seen = self._across / np.linalg.norm(seen_m, axis=1)[:, None, None]
        by_point, error = by_seen @ R.T, rotated(by_seen, seen_m)
        rows = np.concatenate([-by_point, by_point @ skew(lever_m), error[..., None]], axis=2)
        slide = rotated(by_point, self._depth_error_m)[..., None]
        spread = np.sqrt(1 + transposed(slide) @ slide)
        return rows - slide @ (transposed(slide) @ rows) / (spread * (spread + 1))
