"""The odometry from one start until the end, or until it diverges. `track` is the algorithm."""

from dataclasses import replace

import numpy as np

from vio_gtsam._estimator.graph.gauge import Gauge
from vio_gtsam._estimator.graph.measurements import Frame
from vio_gtsam._estimator.graph.variables import Covariance
from vio_gtsam._estimator.health import Agreement, DivergedError, Health
from vio_gtsam._estimator.initialisation.start import Start, scale_sigma
from vio_gtsam._estimator.keyframes import is_keyframe, keyframe_interval_s, leaving_keyframes
from vio_gtsam._estimator.results import Estimate, Status
from vio_gtsam._estimator.sensors.users import WorldFactors
from vio_gtsam._estimator.sensors.vision.per_observation import PerObservationVision
from vio_gtsam._estimator.sensors.vision.triangulation import TrackFit
from vio_gtsam._estimator.solution import Listener, Solution
from vio_gtsam._estimator.solvers.smoother import Smoother, UnsolvableError
from vio_gtsam._factors import keys
from vio_gtsam._timings import Timings

_MAX_MISFIT = 1.5  # above this the prediction is too far off to gate or marginalise on
_STALLED_SHARE = 0.9  # of the misfit before an iteration
_MAX_ITERATIONS = 5
_SMALL_TURN_RAD = 0.01


class SlidingWindow:
    """After a loss, `gauge_covariance` (4, 4) is that of the first keyframe's yaw and position."""

    solution: Solution  # of the latest update

    def __init__(
        self,
        start: Start,
        gauge_covariance: np.ndarray | None,
        agreement: Agreement,
        timings: Timings,
        listener: Listener | None,
    ) -> None:
        self.graph = graph = start.graph
        if graph.settings.factors.visual != "vins_batched":
            graph.vision = PerObservationVision(graph.settings, graph.vision)
        self.gauge = Gauge(graph.settings, graph.variables, gauge_covariance)
        self.users_factors, self.smoother = WorldFactors(self.gauge, graph), Smoother()
        self._health, self._timings, self._listener = Health(agreement), timings, listener
        self._is_settled = start.is_settled
        self._healthy: Solution | None = None
        graph.standstill.begin(graph.newest.frame)
        self.first_estimate = self._update(leaving=[])

    def track(self, frame: Frame) -> Estimate:
        """Predict by the IMU. At a keyframe, solve the window and marginalise what leaves it."""
        graph = self.graph
        self._segment.append(frame)
        self.preintegration.add(frame.steps)
        self._timings.lap("preintegration")
        if not is_keyframe(graph.settings.keyframes, self._interval_s, graph.newest.frame, frame):
            return self._report(frame)
        graph.standstill.detect(
            graph.measurements,
            graph.variables,
            frame,
            self.preintegration.pim.deltaRij().matrix(),
            self.solution.velocity_covariance,
        )
        graph.add_keyframe(self._segment, self.preintegration)
        return self._update(leaving_keyframes(graph, self._is_settled))

    def holding(self, number: int) -> Solution:
        """The latest solution with this keyframe, or a healthy one if the latest is not."""
        return (
            self._healthy if self._healthy and number in self._healthy.keyframes else self.solution
        )

    def _update(self, leaving: list[int]) -> Estimate:
        graph = self.graph
        is_hovering = bool(leaving) and graph.numbers[0] not in leaving
        if is_hovering:
            graph.vision.skip_hovering(graph.measurements, graph.variables, leaving)
        if self.gauge.measured.any():
            self._turn_world()

        fit = self._converged_fit()  # triangulate the tracks, and gate them
        covariance = self._solve(fit, leaving)  # gather the factors, solve and marginalise
        graph.vision.learn_noise(fit)
        graph.vision.learn_depth(fit)
        if judged := graph.imu.to_judge(graph.measurements, leaving):
            graph.imu.judge(judged, graph.variables, covariance, graph.imu_noise)
        self._review(fit, covariance)
        if self._listener:  # asked for apart, so that listening changes no digit of the estimate
            poses = map(keys.pose, graph.numbers)
            covariance = self.smoother.covariance([*dict.fromkeys([*covariance.columns, *poses])])

        # A keyframe that is dropped while hovering never was one of the smoothed trajectory.
        smoothed = () if is_hovering else tuple(self.solution.state(n) for n in leaving)
        if self._listener:
            for number in leaving:
                self._listener(self.holding(number).finished(number))
        self.solution = Solution(
            graph, self.gauge, fit, graph.calibration.with_held_parts(covariance)
        )
        if self._health.status is Status.TRACKING:
            self._healthy = self.solution
        self._segment: list[Frame] = []
        self._interval_s = keyframe_interval_s(graph.rig, graph.settings, graph.imu_noise)
        self.preintegration = graph.preintegrate(graph.newest.number, [])
        estimate = self._report(graph.newest.frame)
        return replace(estimate, is_keyframe=True, smoothed=smoothed)

    def _solve(self, fit: TrackFit, leaving: list[int]) -> Covariance:
        """One Gauss-Newton step, after which the `leaving` keyframes are marginalised."""
        graph, measurements, variables = self.graph, self.graph.measurements, self.graph.variables
        landmarks = graph.vision.select(measurements, variables, fit, leaving)
        factors = graph.factors([*graph.sources, self.gauge, self.users_factors], leaving)
        self._timings.lap("linearisation")

        marginalised = landmarks + variables.leaving_with(leaving)
        wanted = [*keys.state(graph.newest.number), keys.WORLD, *variables.calibration_keys]
        if judged := graph.imu.to_judge(measurements, leaving):
            wanted += keys.state(judged - 1) + keys.state(judged)
        try:
            variables.values, covariance = self.smoother.update(
                factors, variables.values, marginalised, [*dict.fromkeys(wanted)]
            )
        except UnsolvableError as error:
            raise DivergedError("the measurements no longer determine the state") from error
        if leaving:
            variables.slam.remove(landmarks)
            measurements.discard(graph.vision.marginalised_tracks[fit.track])
            measurements.remove_keyframes(leaving)
        graph.calibration.review(variables, covariance)
        self._timings.lap("smoother")
        return covariance

    def _converged_fit(self) -> TrackFit:
        """Usually the IMU's prediction is good enough. If not, iterate with wider gates first."""
        fit, stated_px = self._fit(), self.graph.settings.landmarks.sigma_px
        limit = _MAX_MISFIT * max(stated_px / self.graph.vision.noise_px, 1.0)
        for _ in range(_MAX_ITERATIONS):
            if (misfit := fit.misfit) < limit:
                break
            self._solve(self._fit(noise_inflation=misfit), [])
            fit = self._fit()
            if fit.misfit > _STALLED_SHARE * misfit:
                break
        return fit

    def _turn_world(self) -> None:
        """Users' factors may turn the world farther than one linearisation reaches."""
        variables = self.graph.variables
        for _ in range(_MAX_ITERATIONS):
            yaw_rad = variables.values.atVector(keys.WORLD)[0]
            self._solve(self._fit(), [])
            if abs(variables.values.atVector(keys.WORLD)[0] - yaw_rad) < _SMALL_TURN_RAD:
                break

    def _fit(self, noise_inflation: float = 1.0) -> TrackFit:
        fit = self.graph.vision.fit(self.graph.measurements, self.graph.variables, noise_inflation)
        self._timings.lap("triangulation")
        return fit

    def _review(self, fit: TrackFit, covariance: Covariance) -> None:
        graph = self.graph
        self._health.review(graph, fit, covariance)
        if not self._is_settled:
            enough = graph.settings.initialization.settled_scale_sigma
            covariance = graph.calibration.with_held_parts(covariance)
            self._is_settled = scale_sigma(graph, covariance) < enough

    def _report(self, frame: Frame) -> Estimate:
        state, covariance = self.solution.predict(frame.t_ns, self.preintegration)
        status = self._health.status_of(frame.tracks, frame.steps.gap_age_s is not None)
        self._timings.lap("prediction")
        return Estimate(
            frame.t_ns, status, state, covariance, tracks=frame.tracks, inliers=self._health.inliers
        )
