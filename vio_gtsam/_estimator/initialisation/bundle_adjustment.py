"""Gauss-Newton with a line search on a whole window, with the smoother's own factors."""

from dataclasses import dataclass

import gtsam
import numpy as np
from scipy.linalg import LinAlgError, cho_factor, cho_solve

from vio_gtsam._estimator.fitting import DEFAULT_INVERSE_DEPTH, TrackFit, fit_tracks
from vio_gtsam._estimator.gauge import gauge_factor
from vio_gtsam._estimator.initialisation.start import NotYetError
from vio_gtsam._estimator.kept import KeptLandmarks
from vio_gtsam._estimator.smoother import graph_of
from vio_gtsam._estimator.visual.batched import BatchedFamily
from vio_gtsam._estimator.window import Window
from vio_gtsam._factors import keys
from vio_gtsam._statistics import median

_MAX_ITERATIONS = 25
_CONVERGED_CHI2 = 0.3
_STEP_SHARES = (1.0, 0.4, 0.1)
_CAUCHY_CHI2 = 16.0
_TOLERATED_MEDIAN_CHI = 1.3  # a little above that of pure noise
_GAUGE_NOISE = gtsam.noiseModel.Isotropic.Sigma(4, 1e-4)


@dataclass(frozen=True)
class Adjusted:
    fit: TrackFit
    covariance: np.ndarray  # (9, 9) of the newest pose and velocity, given the oldest's gauge
    typical_inverse_depth: float
    remaining_chi2: float  # what the last step promised; large if the search got stuck


def adjust(window: Window, priors: list[gtsam.NonlinearFactor]) -> Adjusted:
    """Move the window to the optimum of its pending factors, its tracks and some more priors.

    The pixel noise is taken as large as the errors are, so that the gates close only gradually.
    """
    first_pose = keys.pose(window.keyframes[0].number)
    gauge = gauge_factor(first_pose, window.motion(0).pose().matrix(), _GAUGE_NOISE)
    others, kept = [*window.pending.factors, *priors, gauge], KeptLandmarks()
    inertial, visual = graph_of(others), BatchedFamily(window, kept)
    states = [key for number in window.numbers for key in keys.state(number)]  # the newest last
    columns = keys.columns(keys.calibration(window.cameras) + states, window.values)
    inverse_depth, slack = DEFAULT_INVERSE_DEPTH, 1.0

    def evaluated() -> tuple[TrackFit, float]:
        fit = fit_tracks(window, kept, inverse_depth, slack)
        visual_chi2 = _CAUCHY_CHI2 * np.log1p(fit.chi**2 / _CAUCHY_CHI2).sum()
        return fit, visual_chi2 + 2 * inertial.error(window.values)

    fit, chi2 = evaluated()
    for _ in range(_MAX_ITERATIONS):
        wanted_slack = max(slack * median(fit.chi) / _TOLERATED_MEDIAN_CHI, 1.0)
        if wanted_slack != slack:
            slack = wanted_slack
            fit, chi2 = evaluated()
        graph = graph_of(others + visual.change(fit, [])[0].passing)
        information, pull = graph.linearize(window.values).hessian(gtsam.Ordering(list(columns)))
        try:
            cholesky = cho_factor(information, check_finite=False)
        except LinAlgError as error:
            raise NotYetError("a motion that determines the state") from error
        step, before = cho_solve(cholesky, pull, check_finite=False), window.values
        if step @ pull < _CONVERGED_CHI2:
            break
        for share in _STEP_SHARES:
            window.values = before.retract(_by_variable(share * step, columns))
            tried, tried_chi2 = evaluated()
            if tried_chi2 < chi2:
                fit, chi2 = tried, tried_chi2
                break
        else:
            window.values = before
            break
    newest = np.eye(len(pull))[:, -15:-6]
    covariance = newest.T @ cho_solve(cholesky, newest, check_finite=False)
    window.allow_for(fit.jitter_px)
    fit = fit_tracks(window, kept, inverse_depth) if slack > 1 else fit
    return Adjusted(fit, covariance, fit.typical_inverse_depth(inverse_depth), float(step @ pull))


def _by_variable(vector: np.ndarray, columns: dict[int, slice]) -> gtsam.VectorValues:
    result = gtsam.VectorValues()
    for key, part in columns.items():
        result.insert(key, vector[part])
    return result
