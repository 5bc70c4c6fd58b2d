"""The odometry from one start until the end, or until it diverges. `track` is the algorithm."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from vio_gtsam._estimator.graph.measurements import Frame
from vio_gtsam._estimator.graph.sensor import DivergedError, Evidence
from vio_gtsam._estimator.graph.variables import Covariance
from vio_gtsam._estimator.initialisation.start import Start, scale_sigma
from vio_gtsam._estimator.keyframes import is_keyframe, keyframe_interval_s, leaving_keyframes
from vio_gtsam._estimator.results import Estimate, Event, Judgement, Status
from vio_gtsam._estimator.sensors.custom import CustomSensor
from vio_gtsam._estimator.sensors.gauge import Gauge
from vio_gtsam._estimator.solution import Listener, Solution
from vio_gtsam._estimator.solvers.smoother import Smoother, UnsolvableError
from vio_gtsam._factors import keys
from vio_gtsam._timings import Timings
from vio_gtsam.sensors import State

_MOST_EXTRA_STEPS = 5


class SlidingWindow:
    """After a loss, `gauge_covariance` (4, 4) is that of the first keyframe's yaw and position."""

    solution: Solution  # of the latest update
    evidence: dict[str, Evidence]  # likewise, by sensor

    def __init__(
        self,
        start: Start,
        gauge_covariance: np.ndarray | None,
        custom: Sequence[type[CustomSensor]],
        timings: Timings,
        listener: Listener | None,
    ) -> None:
        self.graph = graph = start.graph
        self.gauge = graph.attach(partial(Gauge, covariance=gauge_covariance))
        self.added_factors = graph.attach(partial(CustomSensor, gauge=self.gauge))
        for kind in custom:
            graph.attach(partial(kind, gauge=self.gauge))
        self.smoother, self._timings, self._listener = Smoother(), timings, listener
        self._is_settled = start.is_settled
        self._healthy: Solution | None = None
        self.first_estimate = self._update(leaving=[])

    def track(self, frame: Frame) -> Estimate:
        """Predict by the IMU. At a keyframe, solve the window and marginalise what leaves it."""
        graph = self.graph
        self._segment.append(frame)
        self.preintegration.add(frame.steps)
        self._timings.lap("preintegration")
        if not is_keyframe(graph.settings.keyframes, self._interval_s, graph.newest.frame, frame):
            return self._report(frame)
        graph.add_keyframe(self._segment, self.preintegration)
        return self._update(leaving_keyframes(graph, self._is_settled))

    def holding(self, number: int) -> Solution:
        """The latest solution with this keyframe, or a healthy one if the latest is not."""
        return (
            self._healthy if self._healthy and number in self._healthy.keyframes else self.solution
        )

    def _update(self, leaving: list[int]) -> Estimate:
        graph = self.graph
        for steps in range(_MOST_EXTRA_STEPS + 1):
            ready = [sensor.test(leaving, steps < _MOST_EXTRA_STEPS) for sensor in graph.sensors]
            self._timings.lap("triangulation")
            if all(ready):
                break
            self._solve([])
        covariance = self._solve(leaving)
        self.evidence = {each.name: each.review(leaving, covariance) for each in graph.sensors}
        graph.measurements.guides = {name for name, seen in self.evidence.items() if seen.guides}

        smoothed = self._hand_on(leaving)
        self._keep_solution(covariance)
        self._segment: list[Frame] = []
        self._interval_s = keyframe_interval_s(graph.rig, graph.settings, graph.imu.noise)
        self.preintegration = graph.imu.preintegrate(graph.newest.number, [])
        frame = graph.newest.frame
        events = tuple(Event(frame.t_ns, *new) for e in self.evidence.values() for new in e.news)
        judged = tuple(
            Judgement(sensor, t_ns, is_used)
            for sensor, seen in self.evidence.items()
            for stamps_ns, is_used in ((seen.used, True), (seen.rejected, False))
            for t_ns in stamps_ns
        )
        estimate = self._report(frame)
        return replace(estimate, is_keyframe=True, smoothed=smoothed, events=events, judged=judged)

    def _solve(self, leaving: list[int]) -> Covariance:
        """One Gauss-Newton step, after which the `leaving` keyframes are marginalised."""
        graph, variables = self.graph, self.graph.variables
        marginalised = [key for sensor in graph.sensors for key in sensor.select(leaving)]
        marginalised += [key for number in leaving for key in keys.state(number)]
        factors = graph.factors(graph.sensors, leaving) + graph.calibration.factors
        wanted = [*keys.state(graph.newest.number), *graph.calibration.keys]
        wanted += [key for sensor in graph.sensors for key in sensor.covariance_keys(leaving)]
        self._timings.lap("linearisation")
        try:
            variables.values, covariance = self.smoother.update(
                factors, variables.values, marginalised, [*dict.fromkeys(wanted)]
            )
        except UnsolvableError as error:
            raise DivergedError("the measurements no longer determine the state") from error
        graph.review_calibration(covariance)
        self._timings.lap("smoother")
        return covariance

    def _hand_on(self, leaving: list[int]) -> tuple[State, ...]:
        """Returns their states, unless they are dropped from a hover and so are of no interest."""
        if not leaving:
            return ()
        is_hovering = self.graph.numbers[0] not in leaving
        self.graph.measurements.remove_keyframes(leaving)
        for number in leaving if self._listener else ():
            self._listener(self.holding(number).finished(number))  # type: ignore[misc]
        return () if is_hovering else tuple(map(self.solution.state, leaving))

    def _keep_solution(self, covariance: Covariance) -> None:
        graph = self.graph
        if self._listener:  # asked for apart, so that listening changes no digit of the estimate
            poses = map(keys.pose, graph.numbers)
            covariance = self.smoother.covariance([*dict.fromkeys([*covariance.columns, *poses])])
        covariance = graph.calibration.with_held_parts(covariance)
        self.solution = Solution(graph, self.gauge.datum, covariance, self.gauge.lag_m)
        if graph.measurements.guides:
            self._healthy = self.solution
        enough = graph.settings.initialization.settled_scale_sigma
        self._is_settled = self._is_settled or scale_sigma(graph, covariance) < enough

    def _report(self, frame: Frame) -> Estimate:
        guides = (each for each in self.graph.sensors if self.evidence[each.name].guides)
        is_guided = frame.steps.gap_age_s is None and not all(s.is_blind(frame) for s in guides)
        status = Status.TRACKING if is_guided else Status.DEGRADED
        estimate = self.solution.estimate(frame, status, self.preintegration)
        self._timings.lap("prediction")
        return estimate
