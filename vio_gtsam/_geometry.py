"""Rotations and rigid transforms on numpy arrays, batched over leading axes, and a quick median.

Twists are ordered as in GTSAM: rotation first, then translation.
"""

import numpy as np

GRAVITY_M_S2 = 9.81
UP = np.array([0.0, 0.0, 1.0])
_GENERATORS = np.array(
    [[0, 0, 0, 0, 0, -1, 0, 1, 0], [0, 0, 1, 0, 0, 0, -1, 0, 0], [0, -1, 0, 1, 0, 0, 0, 0, 0]],
    dtype=float,
)


def median(values: np.ndarray) -> float:
    """The upper one, with NaN as the largest. numpy's costs more in overhead than in work."""
    return float(np.partition(values, values.size // 2, axis=None)[values.size // 2])


def skew(vector: np.ndarray) -> np.ndarray:
    """(..., 3) -> (..., 3, 3), so that skew(a) @ b = a × b."""
    return (vector @ _GENERATORS).reshape(*vector.shape, 3)


def transposed(matrices: np.ndarray) -> np.ndarray:
    return matrices.swapaxes(-1, -2)


def rotated(R: np.ndarray, vector: np.ndarray) -> np.ndarray:
    """(..., 3, 3) applied to (..., 3)."""
    return (R @ vector[..., None])[..., 0]


def unit(vector: np.ndarray) -> np.ndarray:
    return vector / np.sqrt((vector * vector).sum(-1, keepdims=True))


def exp_so3(rotation_vector: np.ndarray) -> np.ndarray:
    """(..., 3) -> (..., 3, 3)."""
    K = skew(rotation_vector)
    angle = np.sqrt((rotation_vector * rotation_vector).sum(-1) + 1e-60)[..., None, None]
    return np.eye(3) + np.sin(angle) / angle * K + 2 * (np.sin(angle / 2) / angle) ** 2 * (K @ K)


def log_so3(R: np.ndarray) -> np.ndarray:
    """(..., 3, 3) -> (..., 3). The axis is lost within about 1e-8 rad of a half turn."""
    sine_axis = R.reshape(*R.shape[:-2], 9) @ _GENERATORS.T / 2
    sine = np.sqrt((sine_axis * sine_axis).sum(-1) + 1e-60)
    cosine = (R[..., 0, 0] + R[..., 1, 1] + R[..., 2, 2] - 1) / 2
    return sine_axis * (np.arctan2(sine, cosine) / sine)[..., None]


def is_unit_quaternion(wxyz: np.ndarray) -> np.ndarray:
    """(..., 4) -> (...) bool, to within what two printed decimals keep."""
    return np.abs(np.hypot.reduce(wxyz, axis=-1) - 1) < 0.05


def rotation_of_wxyz(wxyz: np.ndarray) -> np.ndarray:
    """Hamilton quaternions (4,) or (n, 4) -> (3, 3) or (n, 3, 3)."""
    from scipy.spatial.transform import Rotation  # slow to load, and most runs need none

    return Rotation.from_quat(np.roll(wxyz, -1, axis=-1)).as_matrix()


def transform(R: np.ndarray, p: np.ndarray) -> np.ndarray:
    """(..., 3, 3) and (..., 3) -> (..., 4, 4)."""
    T = np.zeros((*R.shape[:-2], 4, 4))
    T[..., :3, :3], T[..., :3, 3], T[..., 3, 3] = R, p, 1.0
    return T


def exp_se3(twist: np.ndarray) -> np.ndarray:
    """(..., 6) -> (..., 4, 4)."""
    turn = twist[..., :3]
    K, angle = skew(turn), np.sqrt((turn * turn).sum(-1) + 1e-60)[..., None, None]
    V = np.eye(3) + 2 * (np.sin(angle / 2) / angle) ** 2 * K
    V += (angle - np.sin(angle)) / angle**3 * (K @ K)
    return transform(exp_so3(turn), rotated(V, twist[..., 3:]))


def inverse(T: np.ndarray) -> np.ndarray:
    """Of rigid transforms (..., 4, 4)."""
    R_inverse = transposed(T[..., :3, :3])
    return transform(R_inverse, -rotated(R_inverse, T[..., :3, 3]))


def moved(T: np.ndarray, points: np.ndarray) -> np.ndarray:
    """One rigid transform (4, 4) applied to points (..., 3)."""
    return points @ T[:3, :3].T + T[:3, 3]


def adjoint(R: np.ndarray, p: np.ndarray) -> np.ndarray:
    """(..., 6, 6): turns a twist in the frame with pose (R, p) into one in its parent frame."""
    result = np.zeros((*R.shape[:-2], 6, 6))
    result[..., :3, :3] = result[..., 3:, 3:] = R
    result[..., 3:, :3] = skew(p) @ R
    return result


def tangent_basis(direction: np.ndarray) -> np.ndarray:
    """(..., 3) unit -> (..., 3, 3): a rotation whose last column is the direction."""
    least_aligned = np.eye(3)[np.abs(direction).argmin(-1)]
    across = skew(direction)
    first = unit(rotated(across, least_aligned))
    return np.stack([first, rotated(across, first), direction], axis=-1)


def nearest_rotation(M: np.ndarray) -> np.ndarray:
    """(..., 3, 3): the rotation R, never a reflection, that maximises trace(Rᵀ M)."""
    U, _, Vt = np.linalg.svd(M)
    U[..., 2] *= np.linalg.det(U @ Vt)[..., None]
    return U @ Vt


def nearest_yaw_rad(M: np.ndarray) -> float:
    """(3, 3): the angle of the rotation R about z that maximises trace(Rᵀ M)."""
    return float(np.arctan2(M[1, 0] - M[0, 1], M[0, 0] + M[1, 1]))


def level_transform(T_to_body: np.ndarray, T_from_body: np.ndarray) -> np.ndarray:
    """T_to_from between two frames with z up: the yaw and the shift that join a pose in each."""
    R = exp_so3(nearest_yaw_rad(T_to_body[:3, :3] @ T_from_body[:3, :3].T) * UP)
    return transform(R, T_to_body[:3, 3] - R @ T_from_body[:3, 3])
