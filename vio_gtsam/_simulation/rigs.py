"""The built-in rigs, and wrong calibrations of any rig."""

from dataclasses import replace

import numpy as np

from vio_gtsam._config.simulation import CalibrationErrorSettings, SimulationSettings
from vio_gtsam._estimator.sensors.vision.lens import changed
from vio_gtsam._geometry import exp_so3, inverse, transform, unit
from vio_gtsam.cameras import (
    DoubleSphere,
    Equidistant,
    ExtendedUnified,
    RadialTangential,
    Unified,
)
from vio_gtsam.sensors import Camera, CameraModel, ImuIntrinsics, ImuNoise, Rig

CAMERAS: dict[str, CameraModel] = {
    "radtan": RadialTangential(
        (752, 480), 460.0, 459.0, 371.0, 243.0, distortion=(-0.28, 0.074, 2e-4, 2e-5)
    ),
    "equidistant": Equidistant(
        (640, 640), 192.5, 192.5, 319.5, 319.5, distortion=(0.004, -0.002, 3e-4, 0.0)
    ),
    "unified": Unified(
        (752, 480), 700.0, 699.0, 373.0, 241.0, xi=1.0, distortion=(-0.1, 0.02, 2e-4, -1e-4)
    ),
    "extended_unified": ExtendedUnified(
        (752, 480), 380.0, 379.0, 374.0, 238.0, alpha=0.6, beta=1.1
    ),
    "double_sphere": DoubleSphere((752, 480), 290.0, 289.0, 377.0, 242.0, xi=-0.2, alpha=0.58),
}
# A good MEMS unit.
_IMU_NOISE = ImuNoise(1.7e-4, 2e-3, 2e-5, 3e-3)
# Near a quarter turn, so that the transform and its inverse cannot be mistaken for each other.
_T_BODY_CAM = transform(exp_so3(np.array([0.02, -0.03, 1.55])), np.array([-0.02, -0.06, 0.01]))
_T_LEFT_RIGHT = transform(exp_so3(np.array([0.004, -0.006, 0.002])), np.array([0.11, 0.0, 0.0]))
_RING_RADIUS_M = 0.06
_ALIKE_DEG = 40.0


def built_in_rig(settings: SimulationSettings) -> Rig:
    mounts = [_T_BODY_CAM, _T_BODY_CAM @ _T_LEFT_RIGHT] if settings.stereo else [_T_BODY_CAM]
    outward_m = np.array([0.0, 0.0, _RING_RADIUS_M])
    for place in range(1, settings.cameras):
        R = exp_so3(np.array([0.0, 2 * np.pi * place / settings.cameras, 0.0]))
        mounts.append(_T_BODY_CAM @ transform(R, R @ outward_m - outward_m))
    return Rig(tuple(Camera(CAMERAS[settings.camera], T) for T in mounts), _IMU_NOISE)


def camera_groups(rig: Rig) -> list[tuple[int, ...]]:
    """Cameras that look the same way. They share their instants and their points."""
    axes = np.array([camera.T_body_cam[:3, 2] for camera in rig.cameras])
    first_alike = (axes @ axes.T > np.cos(np.radians(_ALIKE_DEG))).argmax(1)
    return [tuple(np.flatnonzero(first_alike == each).tolist()) for each in np.unique(first_alike)]


def true_rig(rig: Rig, settings: SimulationSettings, rng: np.random.Generator) -> Rig:
    """With what no calibration file mentions: a rolling shutter, and the IMU's scale errors."""
    rig = replace(rig, imu=replace(rig.imu, rate_hz=settings.imu_rate_hz))
    if settings.readout_s:
        rig = replace(rig, readout_s=settings.readout_s)
    if scale := settings.calibration_error.imu_scale_percent / 100:
        gyro, accel = np.eye(3) + scale * np.where(np.eye(3), 1, 1 / 3) * rng.normal(size=(2, 3, 3))
        rig = replace(rig, imu_intrinsics=ImuIntrinsics(np.tril(gyro), accel, np.zeros((3, 3))))
    return rig


def miscalibrated(rig: Rig, error: CalibrationErrorSettings, rng: np.random.Generator) -> Rig:
    """The cameras move as one, so a stereo pair's own calibration stays right."""
    if error == CalibrationErrorSettings():
        return rig
    axis, direction = unit(rng.normal(size=(2, 3)))
    T_true_wrong = transform(
        exp_so3(np.radians(error.rotation_deg) * axis), error.translation_cm / 100 * direction
    )
    T_body_first = rig.cameras[0].T_body_cam
    shift = T_body_first @ T_true_wrong @ inverse(T_body_first)
    centre_px = error.centre_px * unit(rng.normal(size=2))
    lens = np.array([np.log1p(error.focal_percent / 100), *centre_px, 0.0, 0.0])
    cameras = (
        replace(c, model=changed(c.model, lens), T_body_cam=shift @ c.T_body_cam)
        for c in rig.cameras
    )
    return replace(
        rig,
        cameras=tuple(cameras),
        time_offset_s=rig.time_offset_s + error.time_offset_ms / 1000,
    )
