"""An estimated calibration as a list of named numbers, for tables, plots and studies."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from vio_gtsam._estimator.results import CalibrationEstimate
from vio_gtsam._estimator.sensors.vision.lens import lens_numbers
from vio_gtsam._geometry import inverse, log_so3
from vio_gtsam.sensors import Rig

_OFF_DIAGONAL = ~np.eye(3, dtype=bool)


class Parameter(NamedTuple):
    name: str
    unit: str
    values: np.ndarray  # (n,)
    changes: np.ndarray  # (n,) from the reference rig's
    sigmas: np.ndarray  # (n,) zero for what was held
    decimals: int

    @property
    def label(self) -> str:
        return f"{self.name} ({self.unit})" if self.unit else self.name

    def __str__(self) -> str:
        return ", ".join(
            f"{value:.{self.decimals}f}" + (f" ± {sigma:.{self.decimals}f}" if sigma else "")
            for value, sigma in zip(self.values, self.sigmas, strict=True)
        )


def parameters(estimate: CalibrationEstimate, reference: Rig) -> list[Parameter]:
    """A camera's turn and move are from its place in the `reference`, in its own axes."""
    found = []
    for name, unit, factor, decimals, values, before, sigmas in _rows(estimate, reference):
        values = factor * np.atleast_1d(values)
        changes, sigmas = values - factor * np.asarray(before), factor * np.asarray(sigmas)
        found.append(
            Parameter(name, unit, values, changes, np.broadcast_to(sigmas, values.shape), decimals)
        )
    return found


def _rows(estimate: CalibrationEstimate, reference: Rig) -> Iterator[tuple[Any, ...]]:
    rig, degrees = estimate.rig, np.degrees(1.0)
    offsets_s = rig.time_offset_s, reference.time_offset_s
    yield "time offset", "ms", 1e3, 2, *offsets_s, estimate.time_offset_sigma_s
    yield "clock drift", "ms/s", 1e3, 3, estimate.clock_drift, 0.0, estimate.clock_drift_sigma
    readouts_s = rig.readout_s or 0.0, reference.readout_s or 0.0
    yield "readout", "ms", 1e3, 2, *readouts_s, estimate.readout_sigma_s

    for index, (camera, before) in enumerate(zip(rig.cameras, reference.cameras, strict=True)):
        name, T = f"camera {index}", inverse(before.T_body_cam) @ camera.T_body_cam
        turn_rad, turn_sigma_rad = log_so3(T[:3, :3]), estimate.rotation_sigma_rad[index]
        yield f"{name} turned by", "deg", degrees, 2, turn_rad, 0.0, turn_sigma_rad
        yield f"{name} moved by", "cm", 100, 2, T[:3, 3], 0.0, estimate.translation_sigma_m[index]
        now, was = lens_numbers(camera.model), lens_numbers(before.model)
        if now is not None and was is not None:
            given = estimate.intrinsics_sigma
            sigmas = np.zeros(5) if given is None else given[index]
            yield f"{name} focal length", "px", 1, 2, now[0], was[0], sigmas[0] * now[0]
            yield f"{name} centre", "px", 1, 2, now[1:3], was[1:3], sigmas[1:3]
            yield f"{name} distortion", "", 1, 4, now[3:], was[3:], sigmas[3:]

    for sensor, field in (("gyro", "gyro_matrix"), ("accelerometer", "accel_matrix")):
        now, was = (getattr(r.imu_intrinsics, field, np.eye(3)) for r in (rig, reference))
        sigmas = getattr(estimate, f"{field}_sigma")
        sigmas = np.zeros((3, 3)) if sigmas is None else sigmas
        yield f"{sensor} scale", "", 1, 4, *(M.diagonal() for M in (now, was, sigmas))
        skewed = np.tril(_OFF_DIAGONAL) if sensor == "gyro" else _OFF_DIAGONAL
        yield f"{sensor} misalignment", "deg", degrees, 2, *(M[skewed] for M in (now, was, sigmas))
