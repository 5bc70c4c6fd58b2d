"""Whether the ground truth follows another frame on the rig than the IMU's, such as a marker's."""

import numpy as np

from vio_gtsam._evaluation.pairing import Pairs
from vio_gtsam._geometry import log_so3, nearest_rotation, transposed

_STEP_NS = 500_000_000
_FEWEST_STEPS, _MOST_STEPS = 10, 2000
_LEAST_TURN_RAD, _LEAST_LEVER_M = np.radians(5.0), 0.03
_MOST_MISFIT_SHARE = 0.4  # of that without the other frame
_LEVER_DAMPING = 0.1  # in radians; keeps a lever arm along the only axis of turning at zero


def body_frame_notes(pairs: Pairs) -> list[str]:
    """Hand-eye calibration on short steps, which need no alignment and hold little drift."""
    later = pairs.t_ns.searchsorted(pairs.t_ns + _STEP_NS)
    first = np.flatnonzero(later < len(later))[:: 1 + len(later) // _MOST_STEPS]
    if len(first) < _FEWEST_STEPS:
        return []
    (R, p), (R_true, p_true) = (
        _steps(T, first, later[first]) for T in (pairs.T_estimate, pairs.T_truth)
    )
    turns, true_turns = log_so3(R), log_so3(R_true)
    R_imu_truth = nearest_rotation(turns.T @ true_turns + p.T @ p_true / _weight_of_turns(p, turns))
    # R·lever + p = R_imu_truth·p_true + lever
    by_lever, left = (R - np.eye(3)).reshape(-1, 3), (p_true @ R_imu_truth.T - p).ravel()
    information = by_lever.T @ by_lever + _LEVER_DAMPING**2 * np.eye(3)
    lever_m = np.linalg.solve(information, by_lever.T @ left)
    misfit_m, stated_m = np.linalg.norm(by_lever @ lever_m - left), np.linalg.norm(p_true - p)
    angle_rad, length_m = np.linalg.norm(log_so3(R_imu_truth)), np.linalg.norm(lever_m)
    is_slight = angle_rad < _LEAST_TURN_RAD and length_m < _LEAST_LEVER_M
    if is_slight or not misfit_m < _MOST_MISFIT_SHARE * stated_m:
        return []
    return [
        "The ground truth seems to follow another body frame than the IMU's, such as a marker's: "
        f"turned by {np.degrees(angle_rad):.0f}°, and {100 * length_m:.0f} cm away. Errors of "
        "rotation and the RPE then mean little. Give the poses of the IMU."
    ]


def _steps(T: np.ndarray, first: np.ndarray, later: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Rotations (n, 3, 3) and translations (n, 3), in the frames of the `first` poses."""
    R_back = transposed(T[first, :3, :3])
    moves = R_back @ (T[later, :3, 3:] - T[first, :3, 3:])
    return R_back @ T[later, :3, :3], moves[..., 0]


def _weight_of_turns(moves: np.ndarray, turns: np.ndarray) -> float:
    """In m² per rad². With it the moves count a hundredth: they settle what turns leave open."""
    return 100 * ((moves**2).sum() + 1e-12) / ((turns**2).sum() + 1e-12)
