"""One update of the smoother: fit the tracks, linearise, solve and marginalise."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from vio_gtsam._estimator.fitting import TrackFit, fit_tracks
from vio_gtsam._estimator.gauge import Gauge
from vio_gtsam._estimator.initialisation import Start
from vio_gtsam._estimator.kept import KeptLandmarks
from vio_gtsam._estimator.smoother import GraphChange, Smoother
from vio_gtsam._estimator.stopwatch import Stopwatch
from vio_gtsam._estimator.visual import visual_family
from vio_gtsam._estimator.window import Pending
from vio_gtsam._factors import keys
from vio_gtsam._factors.adapters import factor_at_latest, whitened

_MAX_MISFIT = 1.5  # above this the prediction is too far off to gate or marginalise on
_STALLED_SHARE = 0.9  # of the misfit before a refinement
_MAX_REFINEMENTS = 5
_SMALL_TURN_RAD = 0.01


@dataclass(frozen=True)
class Solution:
    """The tracks as they entered an update, and the newest keyframe's covariance after it."""

    fit: TrackFit
    covariance: np.ndarray  # of pose (6), velocity (3), bias (6), world (4) and calibration

    @property
    def pose_covariance(self) -> np.ndarray:
        return self.covariance[:6, :6]

    @property
    def velocity_covariance(self) -> np.ndarray:
        return self.covariance[6:9, 6:9]

    @property
    def state_and_world_covariance(self) -> np.ndarray:
        return self.covariance[:19, :19]

    @property
    def calibration_covariance(self) -> np.ndarray:
        return self.covariance[19:, 19:]


class Solver:
    def __init__(self, start: Start, gauge: Gauge, stopwatch: Stopwatch) -> None:
        self.smoother, self.kept = Smoother(), KeptLandmarks()
        self._window, self._calibration = start.window, start.calibration
        self._gauge, self._stopwatch = gauge, stopwatch
        self._inverse_depth = start.typical_inverse_depth
        self._visual = visual_family(start.window, self.kept)

    def update(self, leaving: list[int]) -> Solution:
        """Bring the window up to date, less the keyframes in the `leaving` slots."""
        if leaving and 0 not in leaving:
            self._drop_hovering_observations(leaving)
        if self._gauge.has_absolute_measurements:
            self._turn_world()
        fit = self._converged_fit()
        covariance, spent = self._solve(fit, leaving)
        self._window.remove(leaving, spent[fit.track])
        self._window.allow_for(fit.jitter_px)
        self._inverse_depth = fit.typical_inverse_depth(self._inverse_depth)
        return Solution(fit, covariance)

    def _drop_hovering_observations(self, leaving: list[int]) -> None:
        """Spending a whole track on a state with no parallax would waste its older baseline."""
        observations = self._window.observations
        redundant = observations.in_rows(self._window.rows_resting_on(leaving))
        observations.remove(redundant & ~np.isin(observations.track_id, self.kept.track_id))

    def _turn_world(self) -> None:
        """Users' factors may turn the world farther than one linearisation reaches."""
        for _ in range(_MAX_REFINEMENTS):
            yaw_rad = self._window.values.atVector(keys.WORLD)[0]
            self._solve(self._fitted(), [])
            if abs(self._window.values.atVector(keys.WORLD)[0] - yaw_rad) < _SMALL_TURN_RAD:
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
            if fit.misfit > _STALLED_SHARE * misfit:
                break
        return fit

    def _fitted(self, slack: float = 1.0) -> TrackFit:
        fit = fit_tracks(self._window, self.kept, self._inverse_depth, slack)
        self._stopwatch.lap("triangulation")
        return fit

    def _solve(self, fit: TrackFit, leaving: list[int]) -> tuple[np.ndarray, np.ndarray]:
        """One Gauss-Newton step. Returns a `Solution`'s covariance, and the tracks now spent."""
        window, numbers = self._window, self._window.numbers
        change, spent = self._visual.change(fit, leaving)
        self._take_pending(change)
        change.expiring += [key for slot in leaving for key in keys.state(numbers[slot])]
        oldest = next(number for slot, number in enumerate(numbers) if slot not in leaving)
        change.passing += self._gauge.damping(oldest, window.values) + self._calibration.passing()
        self._stopwatch.lap("linearisation")
        wanted = [*keys.state(numbers[-1]), keys.WORLD, *keys.calibration(window.cameras)]
        window.values, covariance = self.smoother.update(change, window.values, wanted)
        self._stopwatch.lap("smoother")
        return covariance, spent

    def _take_pending(self, change: GraphChange) -> None:
        window = self._window
        pending, window.pending = window.pending, Pending()
        change.values.insert(window.values.extract(pending.keys))
        if window.settings.smoother.fej:
            change.lasting += pending.factors
            return
        for factor in pending.factors:
            renewed = partial(factor_at_latest, factor.keys(), whitened(factor), fej=False)
            self.smoother.add_renewed(renewed)
