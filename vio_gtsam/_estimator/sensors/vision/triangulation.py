"""The window's tracks, triangulated and gated at its latest estimate."""

from dataclasses import dataclass

import gtsam
import numpy as np

from vio_gtsam._config.estimator import LandmarkSettings
from vio_gtsam._estimator.sensors.vision.gating import MEDIAN_CHI, Gate, jitter, needed_observations
from vio_gtsam._estimator.sensors.vision.tracks import SlamLandmarks, Tracks
from vio_gtsam._estimator.sensors.vision.views import Views
from vio_gtsam._factors.track_kernels import Points, Rays, triangulate
from vio_gtsam._factors.tracks import FittedTracks, scaled_positions
from vio_gtsam._geometry import median, tangent_basis

_NEAR_M = 0.5  # closer than this, a millimetre of unmodelled motion outweighs the pixel noise
_MIN_DEPTHS = 4
_BEHIND_SIGMAS = 3.0
_MAX_INVERSE_DEPTH = 50.0
_WEAK_DEPTH = 0.3  # σ of ρ, as a share of ρ, above which a depth is a guess
_GOOD_DEPTH = 0.1  # σ of ρ, as a share of ρ, below which a point is worth showing


@dataclass(frozen=True)
class TrackFit:
    """L tracks with N observations."""

    views: Views
    fitted: FittedTracks
    track_id: np.ndarray  # (L,)
    track: np.ndarray  # (N,) each observation's track
    slam_index: np.ndarray  # (L,) place among the SLAM landmarks, or −1
    camera: np.ndarray  # (L,) the one that saw it last
    chi: np.ndarray  # (N,) errors in sigmas
    testable: np.ndarray  # (L,) long enough to be judged
    usable: np.ndarray  # (L,) passed every check
    in_view: np.ndarray  # (L,) in a camera's newest view
    alive: np.ndarray  # (L,) in view, and lately where it was expected
    weak: np.ndarray  # (L,) too little baseline for a depth of its own
    depth_sigma: np.ndarray  # (L,) of ρ
    misfit: float  # the noise that the newest observations show, in sigmas
    jitter_px: float  # the noise that all tracks show from frame to frame
    residual_px: float  # the noise that their errors show

    @property
    def inverse_depth(self) -> np.ndarray:
        return self.fitted.points.landmark[:, 2]

    @property
    def has_baselines(self) -> bool:
        """Whether some tracks have a scale of their own, from a second camera or a depth."""
        rays, same_track = self.fitted.rays, self.track[1:] == self.track[:-1]
        view, camera = rays.seen_from, self.views.motion.camera[rays.seen_from]
        is_pair = same_track & ((view[1:] == view[:-1]) | (camera[1:] != camera[:-1]))
        return len(np.unique(self.track[1:][is_pair])) >= _MIN_DEPTHS

    def points_of(self, tracks: np.ndarray) -> Points:
        """In the window's frame."""
        R_anchor, c_anchor, landmark = (array[tracks] for array in self.fitted.points)
        return Points(R_anchor, c_anchor + self.views.origin_m, landmark)

    def pieces(self, tracks: np.ndarray, keyframes: int) -> np.ndarray:
        """(K,) the same number for keyframes that some of these tracks tie together."""
        rays, slot = self.fitted.rays, self.views.slot
        first, last = (
            slot[rays.seen_from[i]] for i in (rays.start[tracks], rays.start[tracks + 1] - 1)
        )
        begun, ended = (np.bincount(each, minlength=keyframes) for each in (first, last))
        return np.append(0, ((begun - ended).cumsum()[:-1] == 0).cumsum())

    def typical_inverse_depth(self) -> float | None:
        known = self.inverse_depth[
            self.usable & (self.depth_sigma < _WEAK_DEPTH * self.inverse_depth)
        ]
        return median(known) if len(known) >= _MIN_DEPTHS else None

    def well_triangulated(self) -> tuple[np.ndarray, np.ndarray]:
        """Ids and positions in the window's frame of the well-triangulated tracks."""
        sure = (self.slam_index >= 0) | (self.depth_sigma < _GOOD_DEPTH * self.inverse_depth)
        good = self.usable & sure & (self.inverse_depth > 0)
        scaled = scaled_positions(self.fitted.points)[good]
        return self.track_id[good], scaled / self.inverse_depth[good, None] + self.views.origin_m


def fit_tracks(
    tracks: Tracks,
    views: Views,
    rays: Rays,
    slam: SlamLandmarks,
    values: gtsam.Values,
    settings: LandmarkSettings,
    noise_px: float,
    typical_inverse_depth: float,
    noise_inflation: float,
) -> TrackFit:
    """`noise_px` is that of the `rays`, which holds the inflation."""
    start, first = rays.start, rays.start[:-1]
    track_id, track = tracks.track_id[first], np.arange(len(first)).repeat(start[1:] - first)
    points, slam_index = _starting_points(rays, track_id, slam, values, views.origin_m)
    held = slam_index >= 0
    errors, depth_sigma = triangulate(rays, points, held, typical_inverse_depth)
    chi = np.sqrt(errors[:, 0] ** 2 + errors[:, 1] ** 2)
    is_newest = views.is_newest[rays.seen_from]
    is_testable = (start[1:] - first >= needed_observations(~held))[track]
    newest_chi, judged_chi = chi[is_newest & is_testable], chi[is_testable]
    misfit = median(newest_chi) / MEDIAN_CHI if len(newest_chi) else 0.0
    # Fine tracks show the prediction's own error in the newest frames, which the update mends.
    leeway = min(max(misfit, 1.0), max(settings.sigma_px / noise_px, 1.0))
    gate = Gate(chi / (1 + (leeway - 1) * views.newness[rays.seen_from]), track, ~held, settings)

    rho = points.landmark[:, 2]
    plausible = (rho > -_BEHIND_SIGMAS * depth_sigma) & (rho < _MAX_INVERSE_DEPTH)
    weak = ~held & (depth_sigma > _WEAK_DEPTH * np.maximum(rho, typical_inverse_depth))
    sqrt_weight = gate.sqrt_weight() / np.hypot(1.0, _NEAR_M * rho)[track]

    last, camera = start[1:] - 1, tracks.view_camera[tracks.view]
    in_view = is_newest[last]
    lately_inlier = gate.inlier[last] | gate.inlier[np.maximum(last - 1, first)]
    return TrackFit(
        views,
        FittedTracks(rays, points, views.motion, sqrt_weight),
        track_id,
        track,
        slam_index,
        camera[last],
        chi,
        gate.testable,
        gate.passed & (held | plausible),
        in_view,
        in_view & lately_inlier,
        weak,
        depth_sigma,
        noise_inflation * misfit,
        noise_px * jitter(errors, track, np.where(tracks.range_m > 0, -1, camera)),
        noise_px * median(judged_chi) / MEDIAN_CHI if len(judged_chi) else 0.0,
    )


def _starting_points(
    rays: Rays,
    track_id: np.ndarray,
    slam: SlamLandmarks,
    values: gtsam.Values,
    origin_m: np.ndarray,
) -> tuple[Points, np.ndarray]:
    """A SLAM landmark has its own anchor and estimate; any other is anchored at its first ray."""
    first = rays.start[:-1]
    points = Points(
        tangent_basis(rays.u_world[first]),
        rays.centre[first],
        np.zeros((len(first), 3)),
    )
    slam_index = np.full(len(first), -1)
    if len(slam) and len(first):
        place = np.minimum(track_id.searchsorted(slam.track_id), len(first) - 1)
        seen = np.flatnonzero(track_id[place] == slam.track_id)
        tracks = place[seen]
        slam_index[tracks] = seen
        points.R_anchor[tracks] = slam.first.R_anchor[seen]
        points.c_anchor[tracks] = slam.first.c_anchor[seen] - origin_m
        points.landmark[tracks] = slam.estimates(values)[seen]
    return points, slam_index
