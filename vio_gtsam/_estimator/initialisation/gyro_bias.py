"""The gyro's bias from the epipolar constraint, which needs neither depth nor velocity."""

import numpy as np

from vio_gtsam._estimator.graph.graph import Graph
from vio_gtsam._estimator.initialisation.start import NotYetError
from vio_gtsam._estimator.sensors.vision.frames import MIN_SHARED_TRACKS
from vio_gtsam._estimator.sensors.vision.parallax import shared_bearings
from vio_gtsam._geometry import exp_so3, median, rotated, skew, transposed

_ITERATIONS = 12
_CONVERGED_RAD_S = 3e-4
_CAUCHY_MEDIANS = 4.0


def gyro_bias_rad_s(graph: Graph) -> np.ndarray:
    """For a window that the IMU alone has placed.

    With the right rotation between two frames, the normals u × R u′ of all their tracks' epipolar
    planes are perpendicular to one direction, the translation. That direction is the smallest
    eigenvector of their scatter, and Gauss-Newton moves the bias to make its eigenvalue small.
    """
    earlier, later, valid, by_bias = _pairs(graph)
    change, weight = np.zeros(3), valid.astype(float)
    prior_information = graph.settings.priors.gyro_bias_rad_s**-2
    for _ in range(_ITERATIONS):
        turned = later @ transposed(exp_so3(by_bias @ change))
        normal = rotated(skew(earlier), turned)
        axes = np.linalg.eigh(transposed(normal * weight[..., None]) @ normal)[1]
        along = normal @ axes  # the error, and its slopes as the translation turns
        error, translation = along[..., 0], axes[:, None, :, 0]
        by_turn = np.cross(turned, np.cross(translation, earlier))
        sigma = _CAUCHY_MEDIANS * median(np.abs(error[valid])) + 1e-9
        weight = valid / (sigma**2 + error**2)
        rows = np.concatenate([along[..., 1:], by_turn @ by_bias, error[..., None]], axis=2)
        system = transposed(rows * weight[..., None]) @ rows + 1e-9 * np.eye(6)
        direction = np.linalg.solve(system[:, :2, :2], system[:, :2, 2:])
        reduced = (system[:, 2:, 2:] - system[:, 2:, :2] @ direction).sum(0)
        step = -np.linalg.solve(reduced[:3, :3] + prior_information * np.eye(3), reduced[:3, 3])
        change += step
        if np.linalg.norm(step) < _CONVERGED_RAD_S:
            break
    return graph.variables.bias(0).gyroscope() + change


def _pairs(graph: Graph) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """For P pairs of keyframes, padded to n tracks: both bearings in world axes (P, n, 3), a mask
    (P, n), and the turn of the later bearing per unit of bias (P, 3, 3)."""
    frames = [keyframe.frame for keyframe in graph.measurements.keyframes]
    R = graph.attitudes()
    R_world_cam = R @ graph.vision.cameras.T_body_cam[graph.newest.frame.lead, :3, :3]
    dt_s = np.diff([frame.t_imu_ns for frame in frames]) * 1e-9
    by_step = -(R[:-1] + R[1:]) / 2 * dt_s[:, None, None]
    pairs = [(i, j) for i in range(len(frames)) for j in range(i + 1, min(i + 3, len(frames)))]
    bearings = np.zeros((2, len(pairs), max(frame.tracks for frame in frames), 3))
    valid = np.zeros(bearings.shape[1:3], bool)
    for index, (i, j) in enumerate(pairs):
        before, after = shared_bearings(frames[i], frames[j])
        bearings[:, index, : len(before)] = before @ R_world_cam[i].T, after @ R_world_cam[j].T
        valid[index, : len(before)] = len(before) >= MIN_SHARED_TRACKS
    if not valid.any():
        raise NotYetError(f"{MIN_SHARED_TRACKS} tracks that last from one keyframe to the next")
    return bearings[0], bearings[1], valid, np.array([by_step[i:j].sum(0) for i, j in pairs])
