"""Zero-velocity updates, for a camera that stands still or only turns."""

from collections import deque
from typing import Any

import numpy as np

from vio_gtsam._estimator.graph.measurements import Frame, Keyframe
from vio_gtsam._estimator.graph.sensor import Evidence, Sensor
from vio_gtsam._estimator.graph.variables import Covariance
from vio_gtsam._estimator.sensors.vision.parallax import largest_flow_px
from vio_gtsam._estimator.sensors.vision.sensor import Vision
from vio_gtsam._factors import keys
from vio_gtsam._factors.priors import velocity_prior
from vio_gtsam._geometry import skew

_GATE_CHI2 = 16.3  # 99.9 % with three degrees of freedom
_HISTORY = 16  # keyframes; enough for the span below at the highest rate
_CALM_KEYFRAMES, _SPEED_MARGIN = 3, 1.0
_MIN_SPAN_S = 0.35  # over a shorter time slow motion hides in the noise


class Standstill(Sensor):
    """The camera decides, so vibration from running rotors does no harm."""

    name = "standstill"

    def __init__(self, *graph: Any, vision: Vision) -> None:
        super().__init__(*graph)
        self._vision = vision
        self._speeds_m_s = deque([np.inf], maxlen=_CALM_KEYFRAMES)  # as estimated, with the IMU
        self._history: deque[tuple[Frame, np.ndarray]] = deque(maxlen=_HISTORY)  # with attitudes

    def hold(self, number: int, flow_px_s: float, recent_speed_m_s: float = np.inf) -> None:
        """Say that the camera was at rest at a keyframe, but for what its flow may hide."""
        focal_px = self._vision.cameras.focal_px[self._lead(number)]
        hidden_m_s = min(flow_px_s / focal_px * self._vision.depth_m, recent_speed_m_s)
        self.rest(number, max(self.settings.zero_velocity.sigma_m_s, hidden_m_s))

    def rest(self, number: int, sigma_m_s: float) -> None:
        self.store(velocity_prior(number, self._velocity_about_camera(number), sigma_m_s))

    def take(self, keyframe: Keyframe, readings: list[Any]) -> None:
        """A keyframe is judged at the next: a motion's first instants do not show."""
        if not self._history:  # the start has its own way to tell
            return
        settings, number, frame = self.settings.zero_velocity, keyframe.number - 1, keyframe.frame
        R_judged, R_now = self.variables.T_world_body([number, number + 1])[:, :3, :3]
        self._history.append((frame, self._history[-1][1] @ R_judged.T @ R_now))
        *older, judged, now = self._history
        older = [past for past in older if (frame.t_ns - past[0].t_ns) * 1e-9 >= _MIN_SPAN_S]
        if not settings.enabled or not older:
            return
        # A far scene hides real motion, so the estimate has a veto.
        v = self.variables.motion(number).velocity()
        v = v - R_judged @ self._velocity_about_camera(number)
        self._speeds_m_s.append(float(np.linalg.norm(v)))
        spread = self._velocity_covariance + settings.sigma_m_s**2 * np.eye(3)
        if v @ np.linalg.solve(spread, v) > _GATE_CHI2:
            return
        frames, attitudes = [older[-1][0], judged[0], frame], [older[-1][1], judged[1], now[1]]
        rig, limit_px = self.variables.rig, settings.max_flow_px
        flow_px = largest_flow_px(rig, frames)
        if flow_px < limit_px or largest_flow_px(rig, frames, attitudes) < limit_px:
            # A turning camera's flow is known only to the limit: the gyro's bias may hide some.
            flow_px_s = min(flow_px, limit_px) / ((frame.t_ns - frames[0].t_ns) * 1e-9)
            self.hold(number, flow_px_s, _SPEED_MARGIN * max(self._speeds_m_s))

    def review(self, leaving: list[int], covariance: Covariance) -> Evidence:
        newest = self.measurements.keyframes[-1]
        self._velocity_covariance = covariance.of(keys.velocity(newest.number))
        if self._vision.cameras and not self._history:
            self._history.append((newest.frame, np.eye(3)))
        return Evidence()

    def _lead(self, number: int) -> int:
        return self.measurements.keyframes[self.measurements.numbers.index(number)].frame.lead

    def _velocity_about_camera(self, number: int) -> np.ndarray:
        """The body's velocity, in its own axes, as it turns about a camera at rest."""
        lever_m = self._vision.cameras.T_body_cam[self._lead(number), :3, 3]
        return skew(lever_m) @ self.measurements.own_row(number)["gyro_rad_s"]
