"""The IMU's scale and misalignment, as variables that are added to the given matrices."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import gtsam
import numpy as np

from vio_gtsam._config.estimator import EstimatorSettings
from vio_gtsam._estimator.graph.calibration import (
    CalibrationEstimate,
    CalibrationVariable,
    EstimatedPart,
    Parameter,
)
from vio_gtsam._factors import keys
from vio_gtsam._factors.imu import GYRO_ENTRIES
from vio_gtsam.sensors import ImuIntrinsics, Rig

_IDEAL = ImuIntrinsics(np.eye(3), np.eye(3), np.zeros((3, 3)))
_MISALIGNMENT_SHARE = 0.35  # of a rough scale error
# By the field of `ImuIntrinsics`: the key, the sensor, its entries and a good calibration's error.
_MATRICES: dict[str, tuple[int, str, Any, float]] = {
    "gyro_matrix": (keys.GYRO_MATRIX, "gyro", GYRO_ENTRIES, 1.2e-3),
    "accel_matrix": (keys.ACCEL_MATRIX, "accelerometer", np.ones((3, 3)).nonzero(), 2.2e-3),
}


class _Matrix(CalibrationVariable):
    def applied(self, rig: Rig, value: Any) -> Rig:
        return replace(rig, imu_intrinsics=_added(rig.imu_intrinsics or _IDEAL, self.name, value))

    def parameters(
        self, part: EstimatedPart, estimate: CalibrationEstimate, reference: Rig
    ) -> Iterator[Parameter]:
        (_, sensor, entries, _), sigmas = _MATRICES[self.name], np.zeros((3, 3))
        sigmas[entries] = part.sigmas
        matrices = self._of(estimate.rig), self._of(reference), sigmas
        yield Parameter.of(f"{sensor} scale", "", 4, *(M.diagonal() for M in matrices))
        skewed = entries[0] != entries[1]
        yield Parameter.of(
            f"{sensor} misalignment", "deg", 2, *(M[entries][skewed] for M in matrices)
        )

    def correction(self, estimate: CalibrationEstimate, given: Rig, is_rough: bool) -> str:
        off = np.abs(self._of(estimate.rig) - self._of(given)).max()
        return f"The {self.title} or axes are off by {off:.1%}" if is_rough else ""

    def _of(self, rig: Rig) -> np.ndarray:
        return getattr(rig.imu_intrinsics or _IDEAL, self.name)


def imu_variables(settings: EstimatorSettings) -> list[CalibrationVariable]:
    rough = settings.priors.imu_intrinsics * np.where(np.eye(3), 1.0, _MISALIGNMENT_SHARE)
    return [
        _Matrix(
            name,
            np.zeros(len(entries[0])),
            rough[entries],
            key=key,
            good_sigmas=good,
            estimate=settings.calibration.estimate_imu_intrinsics,
            title=f"{sensor}'s scale",
            setting="estimate_imu_intrinsics",
        )
        for name, (key, sensor, entries, good) in _MATRICES.items()
    ]


def imu_intrinsics(given: ImuIntrinsics | None, values: gtsam.Values) -> ImuIntrinsics:
    intrinsics = given or _IDEAL
    for name, (key, *_) in _MATRICES.items():
        intrinsics = _added(intrinsics, name, values.atVector(key))
    return intrinsics


def _added(intrinsics: ImuIntrinsics, name: str, entries: np.ndarray) -> ImuIntrinsics:
    matrix = np.array(getattr(intrinsics, name), float)
    matrix[_MATRICES[name][2]] += entries
    return replace(intrinsics, **{name: matrix})
