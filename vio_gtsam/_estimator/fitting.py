"""The window's tracks, triangulated and gated at its latest estimate."""

from dataclasses import dataclass

import numpy as np

from vio_gtsam._estimator.gating import MEDIAN_CHI, Gate, jitter
from vio_gtsam._estimator.kept import KeptLandmarks
from vio_gtsam._estimator.views import Views
from vio_gtsam._estimator.window import Window
from vio_gtsam._factors.track_kernels import Points, Rays, triangulate, world_bearings
from vio_gtsam._factors.tracks import FittedTracks, scaled_positions
from vio_gtsam._geometry import tangent_basis
from vio_gtsam._statistics import median

DEFAULT_INVERSE_DEPTH = 0.25  # 1/m, until the scene has shown its own
_NEAR_M = 0.5  # closer than this, a millimetre of unmodelled motion outweighs the pixel noise
_MIN_DEPTHS = 4
_BEHIND_SIGMAS = 3.0
_MAX_INVERSE_DEPTH = 50.0
_WEAK_DEPTH = 0.3  # σ of ρ, as a share of ρ, above which a depth is a guess
_SHARP_DEPTH = 0.1  # σ of ρ, as a share of ρ, below which a point is worth showing


@dataclass(frozen=True)
class TrackFit:
    """L tracks with N observations."""

    views: Views
    fitted: FittedTracks
    track_id: np.ndarray  # (L,)
    track: np.ndarray  # (N,) each observation's track
    kept_index: np.ndarray  # (L,) place among the kept landmarks, or −1
    chi: np.ndarray  # (N,) errors in sigmas
    testable: np.ndarray  # (L,) long enough to be judged
    usable: np.ndarray  # (L,) passed every check
    in_view: np.ndarray  # (L,) seen in the newest frame
    alive: np.ndarray  # (L,) in view, and lately where it was expected
    weak: np.ndarray  # (L,) too little baseline for a depth of its own
    depth_sigma: np.ndarray  # (L,) of ρ
    misfit: float  # the noise that the newest observations show, in sigmas
    jitter_px: float  # the noise that all tracks show from frame to frame

    @property
    def inverse_depth(self) -> np.ndarray:
        return self.fitted.points.landmark[:, 2]

    def touching(self, rows: np.ndarray) -> np.ndarray:
        """(L,) the tracks with an observation in some frames, given as a mask (F,)."""
        views = rows.repeat(len(self.views.slot) // len(rows))
        return np.bincount(self.track, views[self.fitted.rays.seen_from], len(self.track_id)) > 0

    def typical_inverse_depth(self, otherwise: float) -> float:
        known = self.inverse_depth[
            self.usable & (self.depth_sigma < _WEAK_DEPTH * self.inverse_depth)
        ]
        return median(known) if len(known) >= _MIN_DEPTHS else otherwise

    def sharp_points(self) -> tuple[np.ndarray, np.ndarray]:
        """Ids and positions in the window's frame of the well-triangulated tracks."""
        sure = (self.kept_index >= 0) | (self.depth_sigma < _SHARP_DEPTH * self.inverse_depth)
        sharp = self.usable & sure & (self.inverse_depth > 0)
        scaled = scaled_positions(self.fitted.points)[sharp]
        return self.track_id[sharp], scaled / self.inverse_depth[sharp, None] + self.views.origin_m


def fit_tracks(
    window: Window, kept: KeptLandmarks, typical_inverse_depth: float, slack: float = 1.0
) -> TrackFit:
    """`slack` multiplies the pixel noise, for use while the poses are still far off."""
    settings, observations, views = window.settings.landmarks, window.observations, window.views()
    begins = np.ones(len(observations), bool)
    begins[1:] = observations.track_id[1:] != observations.track_id[:-1]
    first, track = np.flatnonzero(begins), np.cumsum(begins) - 1
    track_id, start = observations.track_id[first], np.append(first, len(observations))
    rays = Rays(
        start,
        observations.view,
        world_bearings(views.R_world_cam, observations.view, observations.u_cam),
        views.centre_m,
        np.tile(window.focal_px / (window.noise_px * slack), len(window.rows)),
    )
    points, kept_index = _starting_points(rays, track_id, window, kept, views.origin_m)
    held = kept_index >= 0
    errors, depth_sigma = triangulate(rays, points, held, typical_inverse_depth)
    chi = np.sqrt(errors[:, 0] ** 2 + errors[:, 1] ** 2)
    gate = Gate(chi, track, ~held, settings)

    rho = points.landmark[:, 2]
    plausible = (rho > -_BEHIND_SIGMAS * depth_sigma) & (rho < _MAX_INVERSE_DEPTH)
    weak = ~held & (depth_sigma > _WEAK_DEPTH * np.maximum(rho, typical_inverse_depth))
    sqrt_weight = gate.sqrt_weight() / np.hypot(1.0, _NEAR_M * rho)[track]

    last = start[1:] - 1
    is_newest = views.slot[rays.seen_from] == len(window.keyframes) - 1
    lately_inlier = gate.inlier[last] | gate.inlier[np.maximum(last - 1, first)]
    newest_chi = chi[is_newest & gate.testable[track]]
    return TrackFit(
        views,
        FittedTracks(rays, points, views.twists, len(window.keyframes), sqrt_weight),
        track_id,
        track,
        kept_index,
        chi,
        gate.testable,
        gate.passed & (held | plausible),
        is_newest[last],
        is_newest[last] & lately_inlier,
        weak,
        depth_sigma,
        slack * median(newest_chi) / MEDIAN_CHI if len(newest_chi) else 0.0,
        slack * window.noise_px * jitter(errors, track, window.cameras),
    )


def _starting_points(
    rays: Rays, track_id: np.ndarray, window: Window, kept: KeptLandmarks, origin_m: np.ndarray
) -> tuple[Points, np.ndarray]:
    """A kept landmark has its own anchor and estimate; any other is anchored at its first ray."""
    first = rays.start[:-1]
    points = Points(
        tangent_basis(rays.u_world[first]),
        rays.centre[rays.seen_from[first]],
        np.zeros((len(first), 3)),
    )
    kept_index = np.full(len(first), -1)
    if len(kept) and len(first):
        place = np.minimum(track_id.searchsorted(kept.track_id), len(first) - 1)
        seen = np.flatnonzero(track_id[place] == kept.track_id)
        tracks = place[seen]
        kept_index[tracks] = seen
        points.R_anchor[tracks] = kept.first.R_anchor[seen]
        points.c_anchor[tracks] = kept.first.c_anchor[seen] - origin_m
        points.landmark[tracks] = kept.latest(window.values)[seen]
    return points, kept_index
