"""Whether the estimate can still be believed."""

from dataclasses import dataclass

import numpy as np

from vio_gtsam._estimator.graph.graph import Graph
from vio_gtsam._estimator.graph.variables import Covariance
from vio_gtsam._estimator.results import Status
from vio_gtsam._estimator.sensors.vision.triangulation import TrackFit
from vio_gtsam._factors import keys

_MIN_TRACKS = 6
_MIN_INLIER_SHARE = 0.25
_GOOD_INLIER_SHARE, _MOST_STRAIN = 0.6, 2.8
_DISAGREEMENT_S = 2.0
_MAX_VELOCITY_SIGMA_M_S, _MAX_VELOCITY_SIGMA_SHARE = 2.0, 0.5
_FASTEST_M_S = 30.0
_MAX_GYRO_BIAS_RAD_S = 0.5
_MAX_ACCEL_BIAS_M_S2 = 2.5


class DivergedError(Exception):
    """The estimate is beyond repair; the message says how that shows."""


@dataclass
class Agreement:
    """How well the measurements have fitted, over all starts."""

    keyframes: int = 0
    rejecting: int = 0  # those in which the gates dropped many tracks
    straining: int = 0  # those in which the IMU's residuals were far above its noise
    held_wrongly: tuple[str, ...] = ()  # parts of the calibration


class Health:
    def __init__(self, agreement: Agreement) -> None:
        self._agreement = agreement
        self.status, self.inliers = Status.TRACKING, 0
        self._disagreeing_since_ns: int | None = None

    def review(self, graph: Graph, fit: TrackFit, covariance: Covariance) -> None:
        bias, t_ns = graph.variables.bias(graph.newest.number), graph.newest.frame.t_ns
        _require(
            "the velocity's sigma",
            np.sqrt(covariance.of(keys.velocity(graph.newest.number)).trace()),
            velocity_sigma_limit_m_s(graph, _MAX_VELOCITY_SIGMA_M_S, _MAX_VELOCITY_SIGMA_SHARE),
            "m/s",
        )
        _require("the gyro bias", np.linalg.norm(bias.gyroscope()), _MAX_GYRO_BIAS_RAD_S, "rad/s")
        _require(
            "the accelerometer bias",
            np.linalg.norm(bias.accelerometer()),
            _MAX_ACCEL_BIAS_M_S2,
            "m/s²",
        )

        judged = int(np.count_nonzero(fit.testable & fit.in_view))
        self.inliers = int(np.count_nonzero(fit.usable & fit.alive))
        self._agreement.keyframes += 1
        self._agreement.rejecting += self.inliers < _GOOD_INLIER_SHARE * judged
        self._agreement.straining += graph.imu_noise.strain > _MOST_STRAIN
        self._agreement.held_wrongly = graph.calibration.held_wrongly
        agrees = self.inliers >= _MIN_INLIER_SHARE * judged
        if agrees or judged < _MIN_TRACKS:
            self._disagreeing_since_ns = None
        elif self._disagreeing_since_ns is None:
            self._disagreeing_since_ns = t_ns
        elif (t_ns - self._disagreeing_since_ns) * 1e-9 >= _DISAGREEMENT_S:
            raise DivergedError(
                f"only {self.inliers} of {judged} tracks agree with the IMU "
                f"({_MIN_INLIER_SHARE:.0%} needed), and so for {_DISAGREEMENT_S:g} s"
            )
        is_young = len(graph.numbers) < 3  # no track can be long enough to be judged
        sees = is_young or (agrees and self.inliers >= _MIN_TRACKS)
        self.status = Status.TRACKING if sees else Status.DEGRADED

    def status_of(self, tracks: int, has_imu_gap: bool) -> Status:
        return Status.DEGRADED if tracks < _MIN_TRACKS or has_imu_gap else self.status


def velocity_sigma_limit_m_s(graph: Graph, at_rest_m_s: float, share_of_speed: float) -> float:
    """A fast rig may be less sure. But a scale that has run away must not excuse its own sigma."""
    speed_m_s = float(np.linalg.norm(graph.variables.motion(graph.newest.number).velocity()))
    return max(at_rest_m_s, share_of_speed * min(speed_m_s, _FASTEST_M_S))


def _require(what: str, value: float | np.floating, limit: float, unit: str) -> None:
    if not value <= limit:
        raise DivergedError(f"{what} reached {value:.2g} {unit} (limit {limit:.2g})")
