"""Zero-velocity updates, for a camera that stands still or only turns."""

from collections import deque
from collections.abc import Callable

import numpy as np

from vio_gtsam._config.estimator import EstimatorSettings
from vio_gtsam._estimator.graph.measurements import Frame, Measurements
from vio_gtsam._estimator.graph.sensor import StoredFactors
from vio_gtsam._estimator.graph.variables import Variables
from vio_gtsam._estimator.sensors.vision.parallax import largest_flow_px
from vio_gtsam._factors.priors import velocity_prior
from vio_gtsam._geometry import skew

_GATE_CHI2 = 16.3  # 99.9 % with three degrees of freedom
_HISTORY = 16  # keyframes; enough for the span below at the highest rate
_CALM_KEYFRAMES, _SPEED_MARGIN = 3, 1.0
_MIN_SPAN_S = 0.35  # over a shorter time slow motion hides in the noise


class Standstill(StoredFactors):
    """The camera decides, so vibration from running rotors does no harm."""

    def __init__(self, settings: EstimatorSettings, depth_m: Callable[[], float]) -> None:
        """`depth_m` says how far the scene may be."""
        super().__init__(settings)
        self._depth_m = depth_m
        self._speeds_m_s = deque([np.inf], maxlen=_CALM_KEYFRAMES)  # as estimated, with the IMU
        self._history: deque[tuple[Frame, np.ndarray]] = deque(maxlen=_HISTORY)  # with attitudes

    def begin(self, frame: Frame) -> None:
        self._history.append((frame, np.eye(3)))

    def hold(
        self,
        measurements: Measurements,
        variables: Variables,
        number: int,
        flow_px_s: float,
        recent_speed_m_s: float = np.inf,
    ) -> None:
        """Say that the camera was at rest at a keyframe, but for what its flow may hide."""
        hidden_m_s = flow_px_s / variables.rig.cameras[0].model.focal_px * self._depth_m()
        sigma_m_s = max(self._settings.zero_velocity.sigma_m_s, min(hidden_m_s, recent_speed_m_s))
        v_body = velocity_about_camera(measurements, variables, number)
        self.add(velocity_prior(number, v_body, sigma_m_s))

    def detect(
        self,
        measurements: Measurements,
        variables: Variables,
        frame: Frame,
        R_keyframe_frame: np.ndarray,
        velocity_covariance: np.ndarray,
    ) -> None:
        """The newest keyframe is judged at a later frame: a motion's first instants do not show."""
        settings, number = self._settings.zero_velocity, measurements.numbers[-1]
        self._history.append((frame, self._history[-1][1] @ R_keyframe_frame))
        *older, judged, now = self._history
        older = [past for past in older if (frame.t_ns - past[0].t_ns) * 1e-9 >= _MIN_SPAN_S]
        if not settings.enabled or not older:
            return
        # A far scene hides real motion, so the estimate has a veto.
        motion = variables.motion(number)
        at_rest = velocity_about_camera(measurements, variables, number)
        v = motion.velocity() - motion.attitude().matrix() @ at_rest
        self._speeds_m_s.append(float(np.linalg.norm(v)))
        spread = velocity_covariance + settings.sigma_m_s**2 * np.eye(3)
        if v @ np.linalg.solve(spread, v) > _GATE_CHI2:
            return
        frames, attitudes = [older[-1][0], judged[0], frame], [older[-1][1], judged[1], now[1]]
        flow_px, limit_px = largest_flow_px(variables.rig, frames), settings.max_flow_px
        if flow_px < limit_px or largest_flow_px(variables.rig, frames, attitudes) < limit_px:
            # A turning camera's flow is known only to the limit: the gyro's bias may hide some.
            span_s = (frame.t_ns - frames[0].t_ns) * 1e-9
            self.hold(
                measurements,
                variables,
                number,
                min(flow_px, limit_px) / span_s,
                _SPEED_MARGIN * max(self._speeds_m_s),
            )


def velocity_about_camera(
    measurements: Measurements, variables: Variables, number: int
) -> np.ndarray:
    """The body's velocity, in its own axes, as it turns about a camera at rest."""
    return skew(variables.T_body_cam[0, :3, 3]) @ measurements.own_row(number)["gyro_rad_s"]
