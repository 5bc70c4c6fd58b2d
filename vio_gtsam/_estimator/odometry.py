"""Tracking from one initialisation until the end, or until the estimate diverges."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import gtsam
import numpy as np

from vio_gtsam._errors import InputError
from vio_gtsam._estimator.fitting import TrackFit, fit_tracks
from vio_gtsam._estimator.frames import Frame
from vio_gtsam._estimator.gauge import Gauge
from vio_gtsam._estimator.health import DivergedError, Health
from vio_gtsam._estimator.imu_buffer import ImuSteps
from vio_gtsam._estimator.initialisation import Start
from vio_gtsam._estimator.kept import KeptLandmarks
from vio_gtsam._estimator.keyframes import is_due, leaving_slots, update_interval_s
from vio_gtsam._estimator.prediction import Predictor
from vio_gtsam._estimator.results import (
    CalibrationEstimate,
    Estimate,
    Event,
    KeyframeKeys,
    Landmarks,
)
from vio_gtsam._estimator.smoother import GraphChange, Smoother, UnsolvableError
from vio_gtsam._estimator.standstill import Standstill, zero_velocity
from vio_gtsam._estimator.stopwatch import Stopwatch
from vio_gtsam._estimator.uncertainty import scale_sigma
from vio_gtsam._estimator.visual import visual_family
from vio_gtsam._estimator.window import Pending
from vio_gtsam._estimator.world_factors import in_local_frame
from vio_gtsam._factors import keys
from vio_gtsam._factors.adapters import factor_at_latest, whitened
from vio_gtsam._sensors.state import State

_MAX_MISFIT = 1.5  # above this the prediction is too far off to gate or marginalise on
_MAX_REFINEMENTS = 5
_SMALL_TURN_RAD = 0.01
_POSE, _VELOCITY, _STATE_AND_WORLD, _CALIBRATION = slice(6), slice(6, 9), slice(19), slice(19, None)


class Odometry:
    def __init__(self, start: Start, stopwatch: Stopwatch) -> None:
        self.window = window = start.window
        self.smoother = Smoother()
        self.kept = KeptLandmarks()
        self.gauge = Gauge(window.settings.gauge, window.motion(0).pose().matrix())
        self._stopwatch, self._calibration = stopwatch, start.calibration
        self._is_settled, self._inverse_depth = start.is_settled, start.typical_inverse_depth
        self._visual = visual_family(window, self.kept)
        self._health = Health()
        self._interval_s = update_interval_s(window.rig, window.settings)
        self._standstill = Standstill(window)
        window.insert(keys.WORLD, np.zeros(4))
        window.pending.factors += self.gauge.first_factors(window.keyframes[0].number)
        self.first_estimate = self._update([])

    def add(self, frame: Frame) -> Estimate:
        window, segment = self.window, self._segment
        segment.add(frame)
        self._stopwatch.lap("preintegration")
        if not is_due(
            window.settings.keyframes, self._interval_s, window.keyframes[-1].frame, frame
        ):
            return self._estimate(frame)
        if self._standstill.stood_still(segment, self._covariance[_VELOCITY, _VELOCITY]):
            window.pending.factors.append(zero_velocity(window, -1))
        window.append(segment)
        return self._update(leaving_slots(window, self._is_settled))

    def add_factor(self, build: Callable[[KeyframeKeys], gtsam.NonlinearFactor]) -> None:
        newest = self.window.keyframes[-1]
        factor = build(KeyframeKeys(newest.frame.t_ns, *keys.state(newest.number)))
        if not set(factor.keys()) <= set(keys.state(newest.number)):
            raise InputError("A factor may use only the pose, velocity and bias keys it was given.")
        self.smoother.add_renewed(in_local_frame(factor, newest.number, self.gauge))
        self.gauge.has_absolute_measurements = True

    def propagate(self, t_ns: int, steps: ImuSteps) -> State:
        onward = self.window.begin_segment()
        for earlier in [*(frame.steps for frame in self._segment.frames), steps]:
            onward.integrate(earlier)
        return self._predictor.predict(t_ns, onward)[0]

    def keyframe_state(self, slot: int) -> State:
        window = self.window
        t_ns = window.keyframes[slot].frame.t_ns
        return self._predictor.in_world(t_ns, window.motion(slot), window.bias(slot))

    def landmarks(self) -> Landmarks:
        track_id, p_local = self._fit.sharp_points()
        T = self._predictor.T_world_local
        return Landmarks(track_id, p_local @ T[:3, :3].T + T[:3, 3])

    def calibration(self) -> CalibrationEstimate:
        return self._calibration.estimate(self.window, self._covariance[_CALIBRATION, _CALIBRATION])

    def _update(self, leaving: list[int]) -> Estimate:
        window, frame = self.window, self.window.keyframes[-1].frame
        is_hovering = bool(leaving) and leaving[0] > 0
        smoothed = () if is_hovering else tuple(map(self.keyframe_state, leaving))
        if is_hovering:
            self._drop_hovering_observations(leaving)
        if self.gauge.has_absolute_measurements:
            self._turn_world()
        self._fit = fit = self._converged_fit()
        spent = self._solve(fit, leaving)
        window.remove(leaving, spent[fit.track])
        self._inverse_depth = fit.typical_inverse_depth(self._inverse_depth)
        window.allow_for(fit.jitter_px)
        events = self._review(fit)
        self._predictor = Predictor(
            window, self.gauge, self._covariance[_STATE_AND_WORLD, _STATE_AND_WORLD]
        )
        self._segment = window.begin_segment()
        return replace(self._estimate(frame), is_keyframe=True, smoothed=smoothed, events=events)

    def _drop_hovering_observations(self, leaving: list[int]) -> None:
        """Spending a whole track on a state with no parallax would waste its older baseline."""
        observations = self.window.observations
        redundant = observations.in_rows(self.window.rows_resting_on(leaving))
        observations.remove(redundant & ~np.isin(observations.track_id, self.kept.track_id))

    def _turn_world(self) -> None:
        """Users' factors may turn the world far from where one linearisation reaches."""
        for _ in range(_MAX_REFINEMENTS):
            yaw_rad = self.window.values.atVector(keys.WORLD)[0]
            self._solve(self._fitted(), [])
            if abs(self.window.values.atVector(keys.WORLD)[0] - yaw_rad) < _SMALL_TURN_RAD:
                break

    def _converged_fit(self) -> TrackFit:
        """Usually the IMU's prediction is good enough. If not, iterate with wider gates first."""
        fit = self._fitted()
        for _ in range(_MAX_REFINEMENTS):
            misfit = fit.misfit
            if misfit < _MAX_MISFIT:
                break
            self._solve(self._fitted(slack=misfit), [])
            fit = self._fitted()
            if fit.misfit > 0.9 * misfit:
                break
        return fit

    def _fitted(self, slack: float = 1.0) -> TrackFit:
        fit = fit_tracks(self.window, self.kept, self._inverse_depth, slack)
        self._stopwatch.lap("triangulation")
        return fit

    def _solve(self, fit: TrackFit, leaving: list[int]) -> np.ndarray:
        """One update of the smoother. Returns the tracks that it has spent."""
        window, numbers = self.window, self.window.numbers
        change, spent = self._visual.change(fit, leaving)
        self._take_pending(change)
        change.expiring += [key for slot in leaving for key in keys.state(numbers[slot])]
        oldest = next(number for slot, number in enumerate(numbers) if slot not in leaving)
        change.passing += self.gauge.damping(oldest, window.values) + self._calibration.passing()
        self._stopwatch.lap("linearisation")
        wanted = [*keys.state(numbers[-1]), keys.WORLD, *keys.calibration(window.cameras)]
        try:
            window.values, self._covariance = self.smoother.update(change, window.values, wanted)
        except UnsolvableError as error:
            raise DivergedError("the measurements no longer determine the state") from error
        self._stopwatch.lap("smoother")
        return spent

    def _take_pending(self, change: GraphChange) -> None:
        window = self.window
        pending, window.pending = window.pending, Pending()
        change.values.insert(window.values.extract(pending.keys))
        if window.settings.smoother.fej:
            change.lasting += pending.factors
            return
        for factor in pending.factors:
            renewed = partial(factor_at_latest, factor.keys(), whitened(factor), fej=False)
            self.smoother.add_renewed(renewed)

    def _review(self, fit: TrackFit) -> tuple[Event, ...]:
        window, covariance = self.window, self._covariance
        self._health.review(window, fit, covariance[_VELOCITY, _VELOCITY])
        if not self._is_settled:
            enough = window.settings.initialization.settled_scale_sigma
            self._is_settled = scale_sigma(window, covariance[_POSE, _POSE]) < enough
        if not self._calibration.review(window.values, covariance[_CALIBRATION, _CALIBRATION]):
            return ()
        message = "The data contradict the camera-to-IMU extrinsic; it is estimated from here on."
        return (Event(window.keyframes[-1].frame.t_ns, "calibration", message),)

    def _estimate(self, frame: Frame) -> Estimate:
        state, covariance = self._predictor.predict(frame.t_ns, self._segment)
        status = self._health.status_of(frame.tracks, frame.steps.gap_age_s is not None)
        self._stopwatch.lap("prediction")
        return Estimate(
            frame.t_ns, status, state, covariance, tracks=frame.tracks, inliers=self._health.inliers
        )
