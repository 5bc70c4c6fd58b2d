"""A recording cut into sections, each a window with the estimator's own sensors.

Neighbouring sections share a keyframe. A landmark that only one section sees is eliminated inside
it, as in the smoother. One that several see is a variable of the whole problem.
"""

from collections.abc import Callable, Sequence
from copy import copy
from dataclasses import replace
from functools import lru_cache, partial
from typing import TYPE_CHECKING, Any

import gtsam
import numpy as np

from vio_gtsam._config.estimator import EstimatorSettings, ImuSettings
from vio_gtsam._estimator.graph.graph import Graph
from vio_gtsam._estimator.graph.instants import instants_at
from vio_gtsam._estimator.graph.measurements import Features, Frame, Reading
from vio_gtsam._estimator.sensors.imu.noise import ImuNoiseModel
from vio_gtsam._estimator.sensors.vision.lens import bearings
from vio_gtsam._estimator.sensors.vision.triangulation import TrackFit
from vio_gtsam._estimator.sensors.vision.views import midway_errors
from vio_gtsam._estimator.solvers.sparse_batch import Part
from vio_gtsam._factors import keys
from vio_gtsam._factors.adapters import graph_of
from vio_gtsam._geometry import median, transform
from vio_gtsam._mapping.anchors import Anchors
from vio_gtsam._mapping.keyframes import MapKeyframe, Sighting, without_features
from vio_gtsam.sensors import Rig, State, Trajectory

if TYPE_CHECKING:
    from vio_gtsam._mapping.fixes import Fixes

_TOLERATED_MEDIAN_CHI = 1.3  # a little above that of pure noise
_MAX_NOISE_INFLATION = 16.0
_FEWEST_ERRORS = 5
_CAUCHY_CHI = 2.0
_AS_STATED = ImuSettings(noise_scale=1.0, estimate_noise=False)
_WORST_CHI = 8.0  # an inlier that a step turns into an outlier costs no more than this


class MapSection:
    """Its keyframes are numbered from 0, and from `first` in the whole problem."""

    def __init__(
        self,
        keyframes: Sequence[MapKeyframe],
        states: Sequence[State],
        first: int,
        is_continued: bool,
        odometry: Graph,
        settings: EstimatorSettings,
        readings_around: Sequence[Reading],
        fixes: "Fixes | None",
    ) -> None:
        """If it `is_continued`, its first keyframe is the last of the section before.

        The calibration starts as it is in `odometry`. A reading near its ends may have come with
        another section's frames, and so be among the `readings_around`.
        """
        self.keyframes, self.first, self.is_continued = keyframes, first, is_continued
        segments = [keyframe.frames for keyframe in keyframes]
        segments[0] = (without_features(segments[0][-1]),) if is_continued else segments[0][-1:]
        tracked = [f.track_id for frames in segments for frame in frames for f in frame.features]
        self.tracked_id = np.unique(np.concatenate([np.empty(0, np.int64), *tracked]))
        for slot in range(is_continued, len(keyframes)):
            found = keyframes[slot].sightings
            segments[slot] = tuple(
                _with_sightings(f, found, self.tracked_id) for f in segments[slot]
            )

        segments = [tuple(_with_bearings(f, odometry.rig) for f in frames) for frames in segments]

        self.graph = graph = Graph(odometry.rig, settings, segments[:1], states[0])
        graph.variables.first_ns = odometry.variables.first_ns
        graph.vision.noise_px = median(np.array([keyframe.noise_px for keyframe in keyframes]))
        values = graph.variables.values
        for key in graph.calibration.keys:
            values.update(key, _getter(key)(odometry.variables.values, key))
        for number, (frames, state) in enumerate(zip(segments[1:], states[1:], strict=True), 1):
            if noise := keyframes[number].imu_noise:
                graph.imu.noise = ImuNoiseModel(noise, _AS_STATED)
            graph.add_keyframe(
                frames, graph.imu.preintegrate(number - 1, [f.steps for f in frames])
            )
            graph.variables.set_motion(number, state.T_world_body, state.v_world_m_s)
            bias = gtsam.imuBias.ConstantBias(state.accel_bias_m_s2, state.gyro_bias_rad_s)
            values.update(keys.bias(number), bias)
        for number in range(is_continued, len(keyframes)):
            if sigma_m_s := keyframes[number].rest_sigma_m_s:
                graph.standstill.rest(number, sigma_m_s)
        if not is_continued:
            graph.imu.add_first_priors(settings.priors, gtsam.imuBias.ConstantBias())
        for aid, learned in zip(graph.aids, odometry.aids, strict=True):
            aid.take(
                graph.newest, [r for r in readings_around if isinstance(r, aid.measurement or ())]
            )
            aid.adopt(learned, {n: each.verdicts.get(aid.name) for n, each in enumerate(keyframes)})
        if fixes:
            from vio_gtsam._mapping.fix_factors import SectionFixes

            learned = next(aid for aid in odometry.aids if aid.name == "gnss")
            given: dict = {"fixes": fixes, "learned": learned, "is_continued": is_continued}
            self.fixes = graph.attach(partial(SectionFixes, **given))

        calibration = graph.calibration.keys
        self._whole_key = {key: key + first * (key not in calibration) for key in values.dims()}
        self._noise_inflation, self._weights, self._worst_chi = 1.0, np.empty(0), np.empty(0)
        self._sighted_keys: set[int] = set()

    def insert_states(self, whole: gtsam.Values) -> list[int]:
        """Adds its variables that are not there yet. Returns their keys, in time order."""
        values, by_time = self.graph.variables.values, lambda pair: gtsam.Symbol(pair[0]).index()
        new = [pair for pair in self._whole_key.items() if not whole.exists(pair[1])]
        for key, whole_key in new:
            whole.insert(whole_key, _getter(key)(values, key))
        return [whole_key for _, whole_key in sorted(new, key=by_time)]

    def share(self, track_id: np.ndarray, anchors: Anchors, whole: gtsam.Values) -> None:
        """Ties some of its tracks to landmarks of the whole problem."""
        slam, tracks, self._anchors = self.graph.vision.slam, self.graph.vision.tracks, anchors
        slam.add(self.graph.variables.values, track_id, anchors.points(whole))
        self._whole_key |= zip(slam.key.tolist(), anchors.landmark.tolist(), strict=True)
        self._sighted_keys = set(slam.key[~np.isin(track_id, self.tracked_id)].tolist())
        tracks.discard(~np.isin(tracks.track_id, np.append(self.tracked_id, track_id)))

    def fit(self, whole: gtsam.Values | None = None) -> TrackFit | None:
        """At the whole problem's values, or else at those that it has. None without a camera."""
        graph, variables = self.graph, self.graph.variables
        if whole is not None:
            for key, whole_key in self._whole_key.items():
                variables.values.update(key, _getter(key)(whole, whole_key))
            # With nothing marginalised, the first estimate is always the latest.
            graph.vision.slam.first = self._anchors.points(whole)
        return graph.vision.fit(self._noise_inflation) if graph.rig.cameras else None

    def linearised(self, whole: gtsam.Values) -> tuple[Part, float]:
        """And its cost."""
        graph, tracks = self.graph, []
        if fit := self.fit(whole):
            fit = self._weighted(fit)
            vision = copy(graph.vision)  # or the section would keep the fit and its memory
            vision.use(fit)
            tracks = vision.track_factors([])
        others = graph.factors_but_tracks()
        factors = graph_of(others + tracks)
        part = Part(factors, graph.variables.values, self._whole_key, self._sighted_keys)
        return part, self._chi2(fit, others)

    def _weighted(self, fit: TrackFit) -> TrackFit:
        """The pixel noise follows the errors, so that the gates close gradually."""
        is_own = fit.slam_index[fit.track] < 0
        wanted = self._noise_inflation * _typical(fit.chi[is_own]) / _TOLERATED_MEDIAN_CHI
        wanted = min(max(wanted, 1.0), _MAX_NOISE_INFLATION)
        if wanted != self._noise_inflation:
            self._noise_inflation = wanted
            fit = self.graph.vision.fit(wanted)
        self.graph.vision.learn_depth(fit)
        fit = _with_strayed_landmarks(fit, ~np.isin(fit.track_id, self.tracked_id))
        self._weights = fit.fitted.sqrt_weight * fit.usable[fit.track]
        self._worst_chi = np.maximum(2 * fit.chi, _WORST_CHI)
        return fit

    def chi2(self, whole: gtsam.Values) -> float:
        """With the weights of the latest linearisation."""
        fit = self.fit(whole)
        return self._chi2(fit, self.graph.factors_but_tracks())

    def poses(self) -> Trajectory:
        """The body's, at its frames' exposures."""
        rows, variables = self.graph.measurements.rows[self.is_continued :], self.graph.variables
        late_s, numbers = (
            variables.time_offset_s(rows["t_ns"]) - rows["offset_s"],
            self.graph.numbers,
        )
        errors = midway_errors(variables.values, rows, numbers)
        body = instants_at(rows, late_s, numbers, variables.values, errors)
        return Trajectory(rows["t_ns"], transform(body.R, body.p))

    def state(self, number: int) -> State:
        motion, bias = self.graph.variables.motion(number), self.graph.variables.bias(number)
        t_ns, T = self.keyframes[number].state.t_ns, motion.pose().matrix()
        return State(t_ns, T, motion.velocity(), bias.gyroscope(), bias.accelerometer())

    def _chi2(self, fit: TrackFit | None, others: list[gtsam.NonlinearFactor]) -> float:
        visual = self._weights * np.minimum(fit.chi, self._worst_chi) if fit else np.empty(0)
        return visual @ visual + 2 * graph_of(others).error(self.graph.variables.values)


@lru_cache(maxsize=4096)
def _getter(key: int) -> Callable[[gtsam.Values, int], Any]:
    if keys.is_pose(key) or keys.is_extrinsic(key):
        return gtsam.Values.atPose3
    is_bias = key == keys.bias(gtsam.Symbol(key).index())
    return gtsam.Values.atConstantBias if is_bias else gtsam.Values.atVector


def _typical(chi: np.ndarray) -> float:
    return median(chi) if len(chi) >= _FEWEST_ERRORS else 0.0


def _with_strayed_landmarks(fit: TrackFit, is_sighted: np.ndarray) -> TrackFit:
    """No section would triangulate a shared landmark anew, so one that fails the gate may be right.

    While a loop is open, or after a long step, most of a kind are far off, and all must pull. They
    get Cauchy's weights, on a scale that follows their kind: tracked, or `is_sighted` (L,). Where
    most tracks fit, those that fail have slid or moved, and would bend the scale.
    """
    is_shared, cauchy = fit.slam_index >= 0, np.zeros_like(fit.chi)
    for kind in is_sighted, ~is_sighted:
        chi = fit.chi[own := (is_shared & kind)[fit.track]]
        cauchy[own] = 1 / np.hypot(1.0, chi / (_CAUCHY_CHI * max(_typical(chi), 1.0)))
    fits = fit.usable[is_shared & ~is_sighted]
    has_strayed = is_shared & ~fit.usable & (is_sighted | (2 * fits.sum() < len(fits)))
    sqrt_weight = np.where(has_strayed[fit.track], cauchy, fit.fitted.sqrt_weight)
    fitted = replace(fit.fitted, sqrt_weight=sqrt_weight)
    return replace(fit, usable=fit.usable | has_strayed, fitted=fitted)


def _with_bearings(frame: Frame, rig: Rig) -> Frame:
    pairs = zip(frame.features, rig.cameras, strict=True)
    features = (replace(seen, u_cam=bearings(camera.model, seen.uv_px)) for seen, camera in pairs)
    return replace(frame, features=tuple(features))


def _with_sightings(frame: Frame, sightings: list[Sighting], tracked_id: np.ndarray) -> Frame:
    """Each camera also sees the landmarks that were found again, unless they are tracked."""
    features = [*frame.features]
    for camera, own in enumerate(frame.features):
        if not (found := [each for each in sightings if each.shot == (camera, frame.t_ns)]):
            continue
        ids = np.concatenate([own.track_id, *(sighting.landmark_id for sighting in found)])
        uv_px = np.concatenate([own.uv_px, *(sighting.uv_px for sighting in found)])
        rows = np.unique(ids, return_index=True)[1]
        rows = rows[(rows < len(own.track_id)) | ~np.isin(ids[rows], tracked_id)]
        unknown_m = np.full(len(ids), np.nan)
        depth_m = None if own.depth_m is None else np.append(own.depth_m, unknown_m)[rows]
        features[camera] = Features(ids[rows], uv_px[rows], own.u_cam, depth_m)
    return replace(frame, features=tuple(features))
