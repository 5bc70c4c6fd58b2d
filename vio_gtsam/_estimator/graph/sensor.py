"""What the window asks of a sensor. It knows no more of any, but for the IMU's prediction."""

from collections.abc import Mapping
from dataclasses import dataclass
from itertools import compress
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
    """The way at n stamps, for each of c directions in which it may face."""

    t_imu_ns: np.ndarray  # (n,)
    paths_m: np.ndarray  # (c, n, 3) in the window's axes, from any origin
    covariance: np.ndarray  # (n, n) along a level axis


class ErrorRows(NamedTuple):
    """The errors of n measurements at the latest estimate, r for each, and their slopes."""

    error: np.ndarray  # (n, r)
    by_twists: np.ndarray  # (n, r, K, 6) of the keyframes, about `origin_m`
    origin_m: np.ndarray
    by_variable: Mapping[int, np.ndarray]  # (n, r, size) by the keys of other variables
    weight: np.ndarray  # (n, r) one over each error's sigma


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

    def path_shape(self, headings_rad: np.ndarray) -> PathShape | None:
        """For a start: what it has measured of the way, given only the keyframes' attitudes."""
        return None

    def begin(self) -> None:
        """For a batch solver: the keyframes are now about right, so it may make its factors."""

    def verdict(self, number: int) -> Any:
        """What it has decided of its measurements on the way to a keyframe, for `adopt`."""

    def adopt(self, odometry: Any, verdicts: dict[int, Any]) -> None:
        """For the refinement, which tests nothing anew: the odometry's sensor, and its verdicts."""

    def earth(self) -> EarthDatum | None:
        """Where the window lies on the Earth, if it knows."""
        return None

    def carried_over(self, settings: EstimatorSettings) -> EstimatorSettings:
        """After a loss: the next start's settings, with what it has found as first guesses."""
        return settings

    def store(self, factor: gtsam.NonlinearFactor) -> None:
        """A factor that is made once, and lasts until a variable of its own leaves."""
        self._stored.append((factor.keys(), factor))

    def linear_factors(self, rows: ErrorRows, leaving: list[int]) -> list[gtsam.NonlinearFactor]:
        """One for the measurements that rest on a keyframe that leaves, and one for the others."""
        numbers, (count, size) = self.measurements.numbers, rows.error.shape
        slopes = [rows.by_twists.reshape(count, size, -1), *rows.by_variable.values()]
        matrix = np.concatenate([*slopes, rows.error[..., None]], axis=2) * rows.weight[..., None]
        sizes = np.array([6] * len(numbers) + [each.shape[2] for each in slopes[1:]])
        touches = np.logical_or.reduceat(matrix[..., :-1].any(1), sizes.cumsum() - sizes, axis=1)
        leaves = touches[:, [*map(numbers.index, leaving)]].any(1).reshape(count, 1)
        every, factors = [*map(keys.pose, numbers), *rows.by_variable], []
        for chosen in (leaves & (rows.weight > 0), ~leaves & (rows.weight > 0)):
            if (touched := np.asarray(touches[chosen.any(1)].any(0))).any():
                on, fej = [*compress(every, touched)], self.settings.smoother.fej
                chart = TwistChart(on, self.variables.values, rows.origin_m, None, fej)
                columns = np.append(touched.repeat(sizes), True)
                factors.append(chart.pose_factor(matrix[chosen][:, columns]))
        return factors
