"""What the window asks of a sensor. It knows no more of any, but for the IMU's prediction."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import gtsam
import numpy as np

from vio_gtsam._config.estimator import EstimatorSettings
from vio_gtsam._estimator.graph.calibration import CalibrationVariable
from vio_gtsam._estimator.graph.measurements import Frame, Keyframe, Measurements
from vio_gtsam._estimator.graph.variables import Covariance, EarthDatum, Variables
from vio_gtsam._factors import keys
from vio_gtsam._factors.adapters import factor_at_latest, whitened
from vio_gtsam._factors.batched import TwistChart


class DivergedError(Exception):
    """The estimate is beyond repair; the message says how that shows."""


@dataclass(frozen=True)
class Evidence:
    """What a sensor has seen of the estimate's health in one update."""

    guides: bool = False  # its measurements hold the IMU's drift
    misfit: str = ""  # how they disagree with the others, if they do: the start of a sentence
    used: tuple[int, ...] = ()  # the stamps of the readings that were judged good in this update
    rejected: tuple[int, ...] = ()
    news: tuple[tuple[str, str], ...] = ()  # for the user: each a kind of event and a message


class PathShape(NamedTuple):
    """The path at n stamps is `basis`·x from its start, for some unit vector x (m,)."""

    t_imu_ns: np.ndarray  # (n,)
    basis: np.ndarray  # (n, 3, m)
    sigma_m: float  # of each point, and of the drift in a second


class Sensor:
    """An update calls `take`, `test`, `select`, `factors` and `review`, in this order.

    Each is optional. `leaving` lists the keyframes that the update marginalises.
    """

    name: ClassVar[str] = ""
    measurement: ClassVar[type | None] = None  # the type of the readings that it takes
    has_settings: ClassVar[bool] = False  # in a section of the configuration, under its name

    def __init__(
        self, settings: EstimatorSettings, measurements: Measurements, variables: Variables
    ) -> None:
        self.settings, self.measurements, self.variables = settings, measurements, variables
        self.calibration_keys: tuple[int, ...] = ()  # the graph fills them in
        self._stored: list[tuple[list[int], gtsam.NonlinearFactor]] = []

    @staticmethod
    def is_plausible(reading: Any) -> bool:
        """Whether a reading could be true at all. Others are dropped as they arrive."""
        return True

    def calibration(self) -> list[CalibrationVariable]:
        """Its calibration variables. It is asked once."""
        return []

    def take(self, keyframe: Keyframe, readings: list[Any]) -> None:
        """A new keyframe, at the state that the IMU predicts, and its readings on the way."""

    def test(self, leaving: list[int], may_wait: bool) -> bool:
        """Test its measurements against the latest estimate, and reject the outliers.

        False asks for a step that marginalises nothing, and then for another test.
        """
        return True

    def select(self, leaving: list[int]) -> list[int]:
        """Add the variables that its factors need. Returns those of its own that leave now."""
        return []

    def factors(self, leaving: list[int]) -> list[gtsam.NonlinearFactor]:
        """All that no marginal prior holds yet. Those on a variable that leaves then go into it."""
        latest = self.variables.values
        self._stored = [(on, factor) for on, factor in self._stored if all(map(latest.exists, on))]
        if self.settings.smoother.fej:  # the smoother linearises at the first estimates by itself
            return [factor for _, factor in self._stored]
        return [factor_at_latest(on, whitened(f), latest, fej=False) for on, f in self._stored]

    def covariance_keys(self, leaving: list[int]) -> list[int]:
        """What its review needs beyond the newest state and the calibration."""
        return []

    def review(self, leaving: list[int], covariance: Covariance) -> Evidence:
        """Learn its noise from the solution, and forget what went into the marginal prior.

        Raises DivergedError if the solution cannot be right.
        """
        return Evidence()

    def is_blind(self, frame: Frame) -> bool:
        """Whether this frame shows that it has stopped guiding, before the next review does."""
        return False

    def path_shape(self) -> PathShape | None:
        """For a start: what it has measured of the way, given only the keyframes' attitudes."""
        return None

    def earth(self) -> EarthDatum | None:
        """Where the window lies on the Earth, if it knows."""
        return None

    def store(self, factor: gtsam.NonlinearFactor) -> None:
        """A factor that is made once, and lasts until a variable of its own leaves."""
        self._stored.append((factor.keys(), factor))

    def linear_factor(
        self,
        error: np.ndarray,
        by_twist: np.ndarray,
        origin_m: np.ndarray,
        by_variable: Mapping[int, np.ndarray],
    ) -> gtsam.NonlinearFactor:
        """From whitened errors (r,) at the latest estimate, and their slopes.

        Those are by the keyframes' world twists about `origin_m` (r, K, 6), and by other keys.
        """
        touched = np.flatnonzero(by_twist.any(axis=(0, 2)))
        on = [*(keys.pose(self.measurements.numbers[slot]) for slot in touched), *by_variable]
        by_poses = by_twist[:, touched].reshape(len(error), -1)
        chart = TwistChart(on, self.variables.values, origin_m, None, self.settings.smoother.fej)
        return chart.pose_factor(np.column_stack([by_poses, *by_variable.values(), error]))
