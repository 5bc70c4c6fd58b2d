"""A large time offset, or a missing extrinsic, from the gyro and the turn of the image."""

from dataclasses import replace

import numpy as np

from vio_gtsam._config.estimator import EstimatorSettings
from vio_gtsam._estimator.graph.measurements import Frame
from vio_gtsam._estimator.initialisation.start import NotYetError
from vio_gtsam._estimator.turns.camera import CameraTurns
from vio_gtsam._estimator.turns.gyro import RunningIntegral, align, best_delay
from vio_gtsam._geometry import transform
from vio_gtsam.sensors import ImuSamples, Rig

_SPAN_S, _REACH_S = 0.1, 0.22
_MEMORY_S = 6.0  # the IMU buffer holds no more
_FEWEST_SPANS, _FEWEST_FOR_ROTATION = 5, 12
_LEAST_DELAY_S, _LEAST_EVIDENCE = 0.015, 10.0
_MAX_ROTATION_SIGMA_RAD = np.radians(3.0)
_MOST_UNEXPLAINED_SHARE = 0.3


class RoughCalibration:
    def __init__(self, rig: Rig, settings: EstimatorSettings, camera: int) -> None:
        self.camera, self._turns = camera, CameraTurns(rig.cameras[camera].model, _SPAN_S)
        self._finds_offset = bool(settings.calibration.estimate_time_offset)
        self._lacks_rotation, self._given_offset_s = not rig.has_extrinsics, rig.time_offset_s

    def add(self, frame: Frame) -> None:
        if self.camera not in frame.idle:
            seen = frame.features[self.camera]
            self._turns.add(frame.t_ns, seen.track_id, seen.uv_px)

    def corrected(self, rig: Rig, imu: ImuSamples, newest: Frame) -> Rig:
        """Raises NotYetError while the extrinsic is missing. Uses no sample after the frame."""
        self._turns.forget_before(newest.t_ns - round(_MEMORY_S * 1e9))
        imu = imu.spanning(newest.t_imu_ns - round((_MEMORY_S + _REACH_S) * 1e9), newest.t_imu_ns)
        t_s = (imu.t_ns - self._turns.first_ns) * 1e-9 - self._given_offset_s
        gyro, R_body_cam = (
            RunningIntegral(t_s, imu.gyro_rad_s),
            rig.cameras[self.camera].T_body_cam[:3, :3],
        )
        spans_s, camera_rad_s = self._turns.rates(gyro, R_body_cam)
        covered = (spans_s[:, 0] > t_s[0] + _REACH_S) & (spans_s[:, 1] < t_s[-1] - _REACH_S)
        spans_s, camera_rad_s = spans_s[covered], camera_rad_s[covered]
        if self._lacks_rotation:
            rig = _turned(rig, self.camera, _rotation(gyro, spans_s, camera_rad_s))
            self._lacks_rotation, R_body_cam = False, rig.cameras[self.camera].T_body_cam[:3, :3]
        if not self._finds_offset or len(spans_s) < _FEWEST_SPANS:
            return rig
        present_s = rig.time_offset_s - self._given_offset_s
        rates = camera_rad_s @ R_body_cam.T
        delay_s, evidence = best_delay(gyro, spans_s, rates, _REACH_S, present_s)
        if abs(delay_s - present_s) < _LEAST_DELAY_S or evidence < _LEAST_EVIDENCE:
            return rig
        return replace(rig, time_offset_s=self._given_offset_s + delay_s)


def _rotation(gyro: RunningIntegral, spans_s: np.ndarray, camera_rad_s: np.ndarray) -> np.ndarray:
    """R_body_cam."""
    wanted = "turns about two axes, which show the missing camera-to-IMU rotation"
    if len(spans_s) < _FEWEST_FOR_ROTATION:
        raise NotYetError(wanted)
    fit = align(gyro, spans_s, camera_rad_s, _REACH_S)
    sigma_rad, unexplained = fit.sigmas()[0], fit.misfits_rad_s(fit.rotation) / fit.turning_rad_s
    if sigma_rad > _MAX_ROTATION_SIGMA_RAD or unexplained > _MOST_UNEXPLAINED_SHARE:
        limit = f"limit {np.degrees(_MAX_ROTATION_SIGMA_RAD):g}°"
        raise NotYetError(f"{wanted} (its sigma is {np.degrees(sigma_rad):.0f}°, {limit})")
    return fit.rotation.T


def _turned(rig: Rig, camera: int, R_body_cam: np.ndarray) -> Rig:
    """With that camera at the IMU, and any other where it is relative to that one."""
    T = transform(R_body_cam, np.zeros(3)) @ np.linalg.inv(rig.cameras[camera].T_body_cam)
    return replace(rig, cameras=tuple(replace(c, T_body_cam=T @ c.T_body_cam) for c in rig.cameras))
