"""A whole window solved at once, from a rough guess, with the smoother's own sensors."""

import gtsam
import numpy as np

from vio_gtsam._estimator.graph.graph import Graph
from vio_gtsam._estimator.initialisation.start import NotYetError
from vio_gtsam._estimator.sensors.vision.triangulation import TrackFit
from vio_gtsam._estimator.solvers.batch import BatchResult, solve
from vio_gtsam._factors import keys
from vio_gtsam._factors.adapters import graph_of
from vio_gtsam._geometry import median
from vio_gtsam.factors import gauge_factor

_MAX_ITERATIONS = 25
_MAX_REVIEWS = 3
_CONVERGED_CHI2 = 0.3
_FARTHEST_CHI = 20.0  # a point behind the camera costs no more
_TOLERATED_MEDIAN_CHI = 1.3  # a little above that of pure noise
_GAUGE_NOISE = gtsam.noiseModel.Isotropic.Sigma(4, 1e-4)


class _WindowProblem:
    """The pixel noise is taken as large as the errors are, so that the gates close gradually."""

    def __init__(self, graph: Graph) -> None:
        self._graph, self.noise_inflation = graph, 1.0
        self.unknowns = list(graph.variables.values.dims())
        self._fitted: tuple[gtsam.Values, float, TrackFit] | None = None

    def fit(self, values: gtsam.Values, noise_inflation: float) -> TrackFit:
        graph, graph.variables.values = self._graph, values
        if not self._fitted or self._fitted[:2] != (values, noise_inflation):
            fit = graph.vision.fit(noise_inflation)
            self._fitted = values, noise_inflation, fit
        return self._fitted[2]

    def factors(self, values: gtsam.Values) -> gtsam.NonlinearFactorGraph:
        graph, inflation = self._graph, self.noise_inflation
        inflation *= median(self.fit(values, inflation).chi) / _TOLERATED_MEDIAN_CHI
        self.noise_inflation = max(inflation, 1.0)
        fit = self.fit(values, self.noise_inflation)
        graph.vision.use(fit)
        self._weight = (fit.fitted.sqrt_weight * fit.usable[fit.track]) ** 2
        self._others = graph.factors_but_tracks() + graph.calibration.factors
        return graph_of(self._others + graph.vision.track_factors([]))

    def chi2(self, values: gtsam.Values) -> float:
        chi = self.fit(values, self.noise_inflation).chi
        visual_chi2 = self._weight @ np.minimum(chi, _FARTHEST_CHI) ** 2
        return visual_chi2 + 2 * graph_of(self._others).error(values)


class _BlindProblem:
    def __init__(self, graph: Graph) -> None:
        self._graph, self.unknowns = graph, list(graph.variables.values.dims())

    def factors(self, values: gtsam.Values) -> gtsam.NonlinearFactorGraph:
        self._graph.variables.values = values
        return graph_of(self._graph.factors_but_tracks() + self._graph.calibration.factors)

    def chi2(self, values: gtsam.Values) -> float:
        return 2 * self.factors(values).error(values)


def adjust(graph: Graph, with_tracks: bool = True) -> tuple[BatchResult, TrackFit | None]:
    """Move the window to its optimum, with the first keyframe's position and yaw held."""
    for aid in graph.aids:
        aid.begin()
    problem = _WindowProblem(graph) if with_tracks else _BlindProblem(graph)
    values = graph.variables.values
    gauge = gauge_factor(keys.pose(0), values.atPose3(keys.pose(0)), _GAUGE_NOISE)
    try:
        for _ in range(_MAX_REVIEWS):
            result = solve(problem, values, [gauge], 0.0, _CONVERGED_CHI2, _MAX_ITERATIONS)
            values = graph.variables.values = result.values
            if not graph.review_calibration(result.model.covariance()):
                break
    except np.linalg.LinAlgError as error:
        raise NotYetError("a motion that determines the state") from error
    if isinstance(problem, _BlindProblem):
        return result, None
    graph.vision.learn_noise(problem.fit(result.values, problem.noise_inflation))
    fit = problem.fit(result.values, 1.0)
    graph.vision.learn_depth(fit)
    return result, fit
