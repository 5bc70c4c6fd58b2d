"""A part of the calibration as a variable: its prior, its place in the rig, and its wording."""

from collections.abc import Iterator
from dataclasses import KW_ONLY, dataclass, field
from typing import Any, Literal, NamedTuple

import gtsam
import numpy as np

from vio_gtsam._estimator.graph.variables import Covariance, Variables
from vio_gtsam._factors.imu import GYRO_ENTRIES
from vio_gtsam.sensors import ImuNoise, Rig


class Parameter(NamedTuple):
    """Some numbers of a calibration, for tables, plots and studies."""

    name: str
    unit: str
    values: np.ndarray  # (n,)
    changes: np.ndarray  # (n,) from the reference rig's
    sigmas: np.ndarray  # (n,) zero for what was held
    decimals: int

    @classmethod
    def of(cls, name: str, unit: str, decimals: int, now: Any, was: Any, sigma: Any) -> "Parameter":
        """From numbers in metres, seconds and radians."""
        factor = {"ms": 1e3, "ms/s": 1e3, "cm": 100.0, "deg": np.degrees(1.0)}.get(unit, 1.0)
        values = factor * np.atleast_1d(now)
        sigmas = np.broadcast_to(factor * np.asarray(sigma), values.shape)
        return cls(name, unit, values, values - factor * np.asarray(was), sigmas, decimals)

    @property
    def label(self) -> str:
        return f"{self.name} ({self.unit})" if self.unit else self.name

    def __str__(self) -> str:
        return ", ".join(
            f"{value:.{self.decimals}f}" + (f" ± {sigma:.{self.decimals}f}" if sigma else "")
            for value, sigma in zip(self.values, self.sigmas, strict=True)
        )


@dataclass
class CalibrationVariable:
    """Numbers that a sensor's factors depend on, and that are estimated along with the motion.

    `given` is the first guess, and `sigmas` say how far off it may be.
    """

    name: str
    given: Any  # a vector, or a Pose3
    sigmas: Any
    unit: str = ""  # in which it is shown; ms, cm and deg stand for values in s, m and rad
    _: KW_ONLY
    key: int = 0  # the graph gives one to a variable that has none
    # A part of the rig may have been calibrated well. Then these are its errors, it is held as
    # given, and with `auto` the data choose between the two priors.
    good_sigmas: Any = None
    estimate: Literal["auto"] | bool = True
    play: float = 0.0  # the share of the good sigmas by which it may move even while it is held
    title: str = ""  # what it is called in a sentence
    setting: str = ""  # the key under `calibration` that sets `estimate`

    def __post_init__(self) -> None:
        if not isinstance(self.given, gtsam.Pose3):
            self.given = np.array(self.given, float, ndmin=1)
        self.sigmas = np.full(6 if self.is_pose else len(self.given), self.sigmas, float)
        if self.good_sigmas is not None:
            self.good_sigmas = np.minimum(self.good_sigmas, self.sigmas)

    @property
    def is_pose(self) -> bool:
        return isinstance(self.given, gtsam.Pose3)

    def change(self, values: gtsam.Values) -> np.ndarray:
        """From the given value to the estimate."""
        if self.is_pose:
            return self.given.localCoordinates(values.atPose3(self.key))
        return values.atVector(self.key) - self.given

    def prior(self, sigmas: np.ndarray) -> gtsam.NonlinearFactor:
        kind = gtsam.PriorFactorPose3 if self.is_pose else gtsam.PriorFactorVector
        # Not "smart": GTSAM would take small sigmas for a constraint, or for all alike.
        return kind(self.key, self.given, gtsam.noiseModel.Diagonal.Sigmas(sigmas, False))

    def estimated(
        self, variables: Variables, covariance: Covariance, free: set[int], t_ns: int
    ) -> "EstimatedPart":
        """At a frame's stamp. The variables whose keys are not `free` count as given."""
        if self.key not in free:
            return EstimatedPart(self, self.given, np.zeros(len(self.sigmas)), False)
        sigmas = np.sqrt(covariance.of(self.key).diagonal())
        return EstimatedPart(self, variables.values.atVector(self.key), sigmas, True)

    def applied(self, rig: Rig, value: Any) -> Rig:
        """The rig with this value, if a rig has a place for it."""
        return rig

    def parameters(
        self, part: "EstimatedPart", estimate: "CalibrationEstimate", reference: Rig
    ) -> Iterator[Parameter]:
        """Its numbers, beside those in a `reference` rig."""
        decimals = 2 if self.unit else 4
        yield Parameter.of(self.name, self.unit, decimals, part.value, self.given, part.sigmas)

    def correction(self, estimate: "CalibrationEstimate", given: Rig, is_rough: bool) -> str:
        """A sentence, if it is so far from the given rig that the user should hear of it."""
        return ""


class EstimatedPart(NamedTuple):
    variable: CalibrationVariable
    value: Any
    sigmas: np.ndarray  # zero if it was held
    is_free: bool
    is_corrected: bool = False  # the data showed it to be rough


@dataclass(frozen=True)
class CalibrationEstimate:
    """The rig as now estimated. A sigma is zero for what is not estimated."""

    rig: Rig
    rotation_sigma_rad: np.ndarray  # (cameras, 3), about the camera's axes
    translation_sigma_m: np.ndarray  # (cameras, 3), along the camera's axes
    time_offset_sigma_s: float
    clock_drift: float = 0.0  # the time offset's change per second
    clock_drift_sigma: float = 0.0
    readout_sigma_s: float = 0.0
    # (cameras, 5): the focal length's, relative; those of cx and cy; two of the distortion's
    intrinsics_sigma: np.ndarray | None = None
    gyro_matrix_sigma: np.ndarray | None = None  # (3, 3)
    accel_matrix_sigma: np.ndarray | None = None  # (3, 3)
    imu_noise: ImuNoise | None = None  # as taken from the data
    corrected: tuple[str, ...] = ()  # the parts that were farther off than in a good calibration
    _parts: tuple[EstimatedPart, ...] = field(default=(), repr=False)

    def parameters(self, reference: Rig | None = None) -> list[Parameter]:
        """Of every sensor. A camera's turn and move are from its place in the `reference`."""
        compared = self, reference or self.rig
        return [each for part in self._parts for each in part.variable.parameters(part, *compared)]


def calibration_estimate(
    given: Rig, parts: list[EstimatedPart], imu_noise: ImuNoise | None
) -> CalibrationEstimate:
    rig = given
    for part in parts:
        rig = part.variable.applied(rig, part.value) if part.is_free else rig

    def sigmas(size: int, *names: str) -> np.ndarray:
        return np.reshape([p.sigmas for p in parts if p.variable.name in names], (-1, size))

    gyro_matrix_sigma, by_camera = np.zeros((3, 3)), sigmas(6, "extrinsic", "stereo_extrinsic")
    gyro_matrix_sigma[GYRO_ENTRIES] = sigmas(6, "gyro_matrix")
    return CalibrationEstimate(
        rig,
        by_camera[:, :3],
        by_camera[:, 3:],
        float(sigmas(1, "time_offset")[:1].sum()),
        float(sum(part.value[0] for part in parts if part.variable.name == "clock_drift")),
        float(sigmas(1, "clock_drift").sum()),
        float(sigmas(1, "readout")[:1].sum()),
        sigmas(5, "intrinsics"),
        gyro_matrix_sigma,
        sigmas(9, "accel_matrix").reshape(3, 3),
        imu_noise,
        tuple(dict.fromkeys(part.variable.name for part in parts if part.is_corrected)),
        tuple(parts),
    )


def corrections(estimate: CalibrationEstimate, given: Rig) -> dict[str, str]:
    """By the part's title, a sentence on each that is farther off than in a good calibration."""
    sentences = {
        part.variable.title: part.variable.correction(estimate, given, part.is_corrected)
        for part in estimate._parts
    }
    return {title: sentence for title, sentence in sentences.items() if sentence}
