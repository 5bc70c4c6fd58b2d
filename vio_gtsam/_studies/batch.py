"""A whole window as one least-squares problem, with every landmark a variable."""

from dataclasses import replace

import gtsam
import numpy as np

from vio_gtsam._config.estimator import GaugeSettings
from vio_gtsam._estimator.graph.graph import Graph
from vio_gtsam._estimator.sensors.gauge import gauge_noise
from vio_gtsam._estimator.sensors.vision.triangulation import TrackFit
from vio_gtsam._estimator.solvers.batch import BatchResult, solve
from vio_gtsam._factors import keys
from vio_gtsam._factors.adapters import graph_of
from vio_gtsam._factors.track_kernels import Points
from vio_gtsam._factors.tracks import scaled_positions
from vio_gtsam._geometry import exp_so3, rotated, transform, transposed, unit
from vio_gtsam.factors import gauge_factor
from vio_gtsam.sensors import Trajectory

_OFF_BY_M, _OFF_BY_RAD, _OFF_BY_M_S, _POINTS_OFF_BY_M = 0.05, np.radians(6.0), 0.05, 0.075


class BatchProblem:
    """Plain least squares on the observations that pass the gates at the window's own estimate."""

    def __init__(self, graph: Graph, reference: Trajectory) -> None:
        """`reference` holds the states at the keyframes that a solution is scored against."""
        self.reference, self._graph = reference, graph
        fit = graph.vision.fit()
        good = fit.track_id.searchsorted(fit.well_triangulated()[0])
        self._points = fit.points_of(good)
        graph.vision.slam.add(graph.variables.values, fit.track_id[good], self._points)
        graph.vision.tracks.discard(~np.isin(fit.track, good) | (fit.fitted.sqrt_weight == 0))
        self._unperturbed, self.point_keys = (
            graph.variables.values,
            graph.vision.slam.key.tolist(),
        )
        states = [keys.state(number) for number in graph.numbers]
        motions = [key for pose, velocity, _ in states for key in (pose, velocity)]
        self.unknowns = motions + self.point_keys + [bias for _, _, bias in states]

    def factors(self, values: gtsam.Values) -> gtsam.NonlinearFactorGraph:
        graph, fit = self._graph, self._fit(values)
        unweighted = replace(fit.fitted, sqrt_weight=np.ones(len(fit.chi)))
        fit = replace(fit, fitted=unweighted, usable=np.ones_like(fit.usable))
        graph.vision.use(fit)
        return graph_of(graph.imu.factors([]) + graph.vision.factors([]))

    def chi2(self, values: gtsam.Values) -> float:
        graph, chi = self._graph, self._fit(values).chi
        return chi @ chi + 2 * graph_of(graph.imu.factors([])).error(values)

    def _fit(self, values: gtsam.Values) -> TrackFit:
        variables = self._graph.variables
        # With nothing marginalised, the first estimate is always the latest.
        variables.values, self._graph.vision.slam.first = values, self.points(values)
        return self._graph.vision.fit()

    def perturbed(self, seed: int) -> gtsam.Values:
        """Each state and point is off by a set amount, in a random direction. Biases are zero."""
        rng, values = np.random.default_rng(seed), gtsam.Values(self._unperturbed)
        at = self.motion(values)
        shift, turn, push = unit(rng.normal(size=(3, len(at), 3)))
        R, p = at.T_world_body[:, :3, :3], at.T_world_body[:, :3, 3]
        T = transform(exp_so3(_OFF_BY_RAD * turn) @ R, p + _OFF_BY_M * shift)
        v = at.v_world_m_s + _OFF_BY_M_S * push
        for slot, (pose, velocity, bias) in enumerate(map(keys.state, self._graph.numbers)):
            values.update(pose, gtsam.Pose3(T[slot]))
            values.update(velocity, v[slot])
            values.update(bias, gtsam.imuBias.ConstantBias())

        first = self._points
        directions = unit(rng.normal(size=first.landmark.shape))
        p_world = positions_m(first) + _POINTS_OFF_BY_M * directions
        x, y, z = rotated(transposed(first.R_anchor), p_world - first.c_anchor).T
        for key, landmark in zip(self.point_keys, np.transpose([x / z, y / z, 1 / z]), strict=True):
            values.update(key, landmark)
        return values

    def solved(self, start: gtsam.Values, gauge: GaugeSettings) -> BatchResult:
        """The gauge factor, if there is one, holds the first pose where it starts."""
        pose, noise = self.unknowns[0], gauge_noise(gauge)
        factors = [] if noise is None else [gauge_factor(pose, start.atPose3(pose), noise)]
        return solve(self, start, factors)

    def motion(self, values: gtsam.Values) -> Trajectory:
        numbers = self._graph.numbers
        return Trajectory(
            self.reference.t_ns,
            np.array([values.atPose3(keys.pose(number)).matrix() for number in numbers]),
            np.array([values.atVector(keys.velocity(number)) for number in numbers]),
        )

    def points(self, values: gtsam.Values) -> Points:
        return self._points._replace(landmark=np.array([*map(values.atVector, self.point_keys)]))


def positions_m(points: Points) -> np.ndarray:
    return scaled_positions(points) / points.landmark[:, 2:]
