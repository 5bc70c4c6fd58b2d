"""A calibration's values with their sigmas, and what to do about those that are too unsure."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import gtsam
import numpy as np
from numpy.typing import ArrayLike

from vio_gtsam._estimator.graph.calibration import CalibrationEstimate, Parameter
from vio_gtsam.cameras import DoubleSphere, ExtendedUnified

_TURN = "Turn the rig back and forth about all three of its axes, one after another."
_SWING = "Turn the rig briskly about at least two axes, with the scene one or two metres away."
_SHAKE = "Turn the rig quickly, and change direction often."
_SWEEP = "Turn about all axes while walking, so that texture crosses the whole image."
_TILT = "Hold the rig on each of its sides in turn, and move it to and fro."
_DRIVE = "Drive through turns to both sides and over slopes, and change speed often."
_USEFUL_OF_AIDS = {"m": 0.5, "ms": 40.0, "": 0.05}  # sigmas, by unit


class _Value(NamedTuple):
    name: str
    unit: str
    values: ArrayLike
    sigmas: ArrayLike  # zero if it was not estimated
    decimals: int
    useful_sigma: float  # above this, the value is little better than a guess
    motion: str  # that determines it


def calibration_table(estimate: CalibrationEstimate, aids: Sequence[Parameter]) -> str:
    rows = []
    for value in _values(estimate, aids):
        pairs = zip(np.ravel(value.values), np.ravel(value.sigmas), strict=True)
        cells = [
            f"{number:.{value.decimals}f}" + (f" ± {sigma:.{value.decimals}f}" if sigma else "")
            for number, sigma in pairs
        ]
        note = (
            "  NOT DETERMINED" if _is_unsure(value) else "" if np.any(value.sigmas) else "  given"
        )
        rows.append((f"{value.name} ({value.unit})" if value.unit else value.name, cells, note))
    width = max(len(label) for label, _, _ in rows)
    return "\n".join(f"{label:{width}}  {', '.join(cells)}{note}" for label, cells, note in rows)


def undetermined(estimate: CalibrationEstimate, aids: Sequence[Parameter]) -> list[str]:
    """One sentence for each kind of motion that the recording lacks."""
    by_motion = defaultdict(list)
    for value in filter(_is_unsure, _values(estimate, aids)):
        by_motion[value.motion].append(value.name)
    return [
        f"The motion did not determine: {', '.join(names)}. {motion}"
        for motion, names in by_motion.items()
    ]


def _is_unsure(value: _Value) -> bool:
    return not np.max(value.sigmas) <= value.useful_sigma


def _values(estimate: CalibrationEstimate, aids: Sequence[Parameter]) -> Iterator[_Value]:
    rig = estimate.rig
    for index in range(len(rig.cameras)):
        for value in _camera_values(estimate, index):
            yield value._replace(name=f"cam{index} {value.name}")
    times = {
        "time offset": (rig.time_offset_s, estimate.time_offset_sigma_s),
        "readout": (rig.readout_s or 0.0, estimate.readout_sigma_s),
    }
    for name, (seconds, sigma_s) in times.items() if rig.cameras else ():
        yield _Value(name, "ms", 1e3 * seconds, 1e3 * sigma_s, 2, 2.0, _SHAKE)
    for each in estimate.parameters():
        if each.name.startswith("camera") and each.unit == "ms":  # the other cameras' times
            name = each.name.replace("camera ", "cam")
            yield _Value(name, "ms", each.values, each.sigmas, 2, 2.0, _SHAKE)
    for each in aids:
        useful_sigma = _USEFUL_OF_AIDS.get(each.unit, _USEFUL_OF_AIDS[""])
        yield _Value(
            each.name, each.unit, each.values, each.sigmas, each.decimals, useful_sigma, _DRIVE
        )
    gyro, accel = estimate.gyro_matrix_sigma, estimate.accel_matrix_sigma
    if (imu := rig.imu_intrinsics) and gyro is not None and accel is not None:
        yield _Value("gyro scale", "", imu.gyro_matrix.diagonal(), gyro.diagonal(), 4, 0.01, _TURN)
        scales = imu.accel_matrix.diagonal(), accel.diagonal()
        yield _Value("accelerometer scale", "", *scales, 4, 0.01, _TILT)


def _camera_values(estimate: CalibrationEstimate, index: int) -> Iterator[_Value]:
    camera, sigmas = estimate.rig.cameras[index], estimate.intrinsics_sigma
    model, T = camera.model, camera.T_body_cam
    lens = np.zeros(5) if sigmas is None else sigmas[index]
    focal_px, centre_px = (
        np.array([getattr(model, name) for name in pair]) for pair in (("fx", "fy"), ("cx", "cy"))
    )
    useful_px = 0.01 * focal_px.max()
    yield _Value("focal length", "px", focal_px, lens[0] * focal_px, 2, useful_px, _SWEEP)
    yield _Value("centre", "px", centre_px, lens[1:3], 2, useful_px, _SWEEP)
    if isinstance(model, ExtendedUnified):
        shape, shape_sigmas = (model.alpha, model.beta), lens[3:] * [1, model.beta]
    elif isinstance(model, DoubleSphere):
        shape, shape_sigmas = (model.alpha, model.xi), lens[3:]
    else:
        shape, shape_sigmas = getattr(model, "distortion", (0.0, 0.0))[:2], lens[3:]
    yield _Value("distortion", "", shape, shape_sigmas, 4, 0.05, _SWEEP)

    # A rotation vector, and the IMU's position in the camera. The sigmas are along its axes.
    turn_deg = np.degrees(gtsam.Rot3.Logmap(gtsam.Rot3(T[:3, :3])))
    turn_sigma_deg = np.degrees(estimate.rotation_sigma_rad[index])
    yield _Value("rotation", "deg", turn_deg, turn_sigma_deg, 2, 0.5, _TURN)
    imu_cm, imu_sigma_cm = -100 * T[:3, 3] @ T[:3, :3], 100 * estimate.translation_sigma_m[index]
    yield _Value("to the IMU", "cm", imu_cm, imu_sigma_cm, 2, 1.5, _SWING)
