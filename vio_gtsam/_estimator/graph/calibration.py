"""The rig's calibration as variables: one entry for each part, and the rig that they amount to."""

from dataclasses import dataclass, replace
from typing import Any, Literal

import gtsam
import numpy as np

from vio_gtsam._config.estimator import EstimatorSettings
from vio_gtsam._estimator.sensors.vision.lens import Lens, changed, is_adjustable
from vio_gtsam._factors import keys
from vio_gtsam._factors.imu import GYRO_ENTRIES
from vio_gtsam.cameras._resolution import reduction_factor
from vio_gtsam.sensors import Camera, ImuIntrinsics, Rig

# What a good calibration leaves unknown. The sigmas of a rough one are settings, or stand below.
_EXTRINSIC = np.repeat([1e-3, 3e-3], 3)  # rad, m
_STEREO, _ROUGH_STEREO = np.repeat([4e-4, 2e-4], 3), np.repeat([1e-2, 2e-3], 3)
_LENS_PX = 0.3
_READOUT_S, _STATED_READOUT_S = 1e-4, 1e-3
_DRIFT = 1e-5
_GYRO_SCALE, _ACCEL_SCALE = 1.2e-3, 2.2e-3
_MISALIGNMENT_SHARE = 0.35  # of a rough scale error
_HELD_OFFSET_S = 1e-3
_ROUGH_OFFSET_S = 0.1
_UNKNOWN_EXTRINSIC = np.repeat([0.05, 0.1], 3)


@dataclass(frozen=True)
class CalibrationVariable:
    """A part of the calibration, which the given rig may have got right, or only roughly."""

    name: str
    key: int
    given: Any  # a Pose3 or a vector: the first estimate, and the mean of the prior
    good_sigmas: np.ndarray  # (dimension,)
    rough_sigmas: np.ndarray  # (dimension,)
    estimate: Literal["auto"] | bool  # auto lets the data choose between the two priors

    def change(self, values: gtsam.Values) -> np.ndarray:
        """From the given value to the estimate."""
        if isinstance(self.given, gtsam.Pose3):
            return self.given.localCoordinates(values.atPose3(self.key))
        return values.atVector(self.key) - self.given


def calibration_variables(
    rig: Rig, lenses: list[Lens], settings: EstimatorSettings
) -> list[CalibrationVariable]:
    priors, wanted, found = settings.priors, settings.calibration, []
    is_batched = settings.factors.visual == "vins_batched"  # the others hold three kinds constant

    def add(name: str, key: int, given: Any, good: Any, rough: Any, estimate: Any) -> None:
        size = 6 if isinstance(given, gtsam.Pose3) else len(given)
        rough, good = np.broadcast_to(rough, size), np.minimum(good, np.full(size, rough))
        found.append(CalibrationVariable(name, key, given, good, rough.copy(), estimate))

    first, *others = (gtsam.Pose3(camera.T_body_cam) for camera in rig.cameras)
    rough = np.repeat([priors.extrinsic_rotation_rad, priors.extrinsic_translation_m], 3)
    if rig.has_extrinsics:
        add("extrinsic", keys.extrinsic(0), first, _EXTRINSIC, rough, wanted.estimate_extrinsics)
    else:
        add("extrinsic", keys.extrinsic(0), first, _EXTRINSIC, _UNKNOWN_EXTRINSIC, True)
    for index, other in enumerate(others, 1):
        given, estimate = first.between(other), wanted.estimate_extrinsics
        add("stereo_extrinsic", keys.extrinsic(index), given, _STEREO, _ROUGH_STEREO, estimate)

    estimate, given = wanted.estimate_time_offset, np.array([rig.time_offset_s])
    good_s = priors.time_offset_s if estimate else min(priors.time_offset_s, _HELD_OFFSET_S)
    rough_s = max(good_s, _ROUGH_OFFSET_S)
    add("time_offset", keys.TIME_OFFSET, given, good_s, rough_s, estimate and "auto")
    estimate = is_batched and estimate and "auto"
    add("clock_drift", keys.CLOCK_DRIFT, np.zeros(1), _DRIFT, priors.clock_drift, estimate)

    estimate, given = is_batched and wanted.estimate_readout, np.array([rig.readout_s or 0.0])
    good_s = _STATED_READOUT_S if rig.readout_s else _READOUT_S
    add("readout", keys.READOUT, given, good_s, priors.readout_s, estimate)
    for index, lens in enumerate(lenses):
        estimate = is_batched and is_adjustable(lens.given) and wanted.estimate_intrinsics
        good_px = _LENS_PX * reduction_factor(lens.given.size_px)
        good, rough = good_px / lens.px_per_unit, priors.intrinsics_px / lens.px_per_unit
        add("intrinsics", keys.lens(index), np.zeros(len(good)), good, rough, estimate)

    estimate = wanted.estimate_imu_intrinsics
    rough = priors.imu_intrinsics * np.where(np.eye(3), 1.0, _MISALIGNMENT_SHARE)
    add("gyro_matrix", keys.GYRO_MATRIX, np.zeros(6), _GYRO_SCALE, rough[GYRO_ENTRIES], estimate)
    add("accel_matrix", keys.ACCEL_MATRIX, np.zeros(9), _ACCEL_SCALE, rough.ravel(), estimate)
    return found


def extrinsics(values: gtsam.Values, cameras: int) -> np.ndarray:
    """T_body_cam (cameras, 4, 4). A second camera's variable is its pose in the first's frame."""
    T = keys.matrices(values, map(keys.extrinsic, range(cameras)))
    T[1:] = T[0] @ T[1:]
    return T


def imu_intrinsics(given: ImuIntrinsics | None, values: gtsam.Values) -> ImuIntrinsics:
    """The variables are added to the given matrices."""
    given = given or ImuIntrinsics(np.eye(3), np.eye(3), np.zeros((3, 3)))
    gyro_matrix = np.array(given.gyro_matrix, float)
    gyro_matrix[GYRO_ENTRIES] += values.atVector(keys.GYRO_MATRIX)
    accel_matrix = given.accel_matrix + values.atVector(keys.ACCEL_MATRIX).reshape(3, 3)
    return ImuIntrinsics(gyro_matrix, accel_matrix, given.gyro_by_accel)


def estimated_rig(given: Rig, values: gtsam.Values, free: set[int], time_offset_s: float) -> Rig:
    """The given rig, with the parts whose keys are `free` taken from the values."""
    rig, cameras = given, []
    for index, T_body_cam in enumerate(extrinsics(values, len(given.cameras))):
        camera = given.cameras[index]
        if free & {keys.extrinsic(0), keys.extrinsic(index)}:
            camera = Camera(camera.model, T_body_cam)
        if keys.lens(index) in free:
            camera = replace(camera, model=changed(camera.model, values.atVector(keys.lens(index))))
        cameras.append(camera)
    if any(camera is not before for camera, before in zip(cameras, given.cameras, strict=True)):
        rig = replace(rig, cameras=tuple(cameras), has_extrinsics=True)
    if keys.TIME_OFFSET in free:
        rig = replace(rig, time_offset_s=time_offset_s)
    if keys.READOUT in free:
        rig = replace(rig, readout_s=float(values.atVector(keys.READOUT)[0]))
    if free & {keys.GYRO_MATRIX, keys.ACCEL_MATRIX}:
        rig = replace(rig, imu_intrinsics=imu_intrinsics(given.imu_intrinsics, values))
    return rig
