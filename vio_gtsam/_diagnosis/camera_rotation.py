"""The rotation between two views, from the epipolar constraint, for many pairs of views at once.

A point seen along a in the first view and along b in the second obeys t · (a × R b) = 0, where t
is the direction of travel. Gauss-Newton solves for R and t from several starts.
"""

import numpy as np

from vio_gtsam._geometry import exp_so3, log_so3, nearest_rotation, rotated, transposed, unit

_ITERATIONS = 12
_TRIMMING_ROUNDS = 3
_DAMPING = 1e-4
# In mean log-squared error: another start must fit about 15% more tightly than the expected one.
_EXPECTED_ADVANTAGE = 0.3
_TINY = 1e-12


def camera_rotations(
    first: np.ndarray, second: np.ndarray, expected: np.ndarray, noise_rad: float
) -> np.ndarray:
    """Rotation vectors (pairs, 3) of the second view in the first, from bearings (pairs, n, 3).

    A flat scene allows two answers. `expected` (pairs, 3) only chooses between answers that fit
    equally well, so that this ambiguity is never blamed on the calibration.
    """
    R_expected, R_still = exp_so3(expected), _rotation_without_travel(first, second, noise_rad)
    R = np.stack([R_expected, R_still, R_still, R_still])
    t = np.empty(R.shape[:-1])
    t[0] = _travel(first, second @ transposed(R_expected), noise_rad)
    t[1:] = np.eye(3)[:, None]
    for _ in range(_ITERATIONS):
        errors, jacobian = _linearised(first, second @ transposed(R), t)
        weighted = transposed(jacobian * _weights(np.abs(errors), noise_rad)[..., None])
        step = np.linalg.solve(
            weighted @ jacobian + _DAMPING * np.eye(6), weighted @ -errors[..., None]
        )
        R, t = exp_so3(step[..., :3, 0]) @ R, unit(t + step[..., 3:, 0])

    errors, _ = _linearised(first, second @ transposed(R), t)
    costs = np.log(errors**2 + (noise_rad / 2) ** 2).mean(-1)
    costs[0] -= _EXPECTED_ADVANTAGE
    return log_so3(R[costs.argmin(0), np.arange(len(first))])


def _weights(sizes: np.ndarray, noise_rad: float) -> np.ndarray:
    """Cauchy's, on a scale that tightens as the fit improves."""
    scale = np.maximum(np.median(sizes, axis=-1, keepdims=True), noise_rad)
    return 1 / (1 + (sizes / scale) ** 2)


def _rotation_without_travel(first: np.ndarray, second: np.ndarray, noise_rad: float) -> np.ndarray:
    turned = second
    for _ in range(_TRIMMING_ROUNDS):
        weights = _weights(np.linalg.norm(first - turned, axis=-1), noise_rad)
        R = nearest_rotation(transposed(first * weights[..., None]) @ second)
        turned = second @ transposed(R)
    return R


def _travel(first: np.ndarray, turned: np.ndarray, noise_rad: float) -> np.ndarray:
    """The direction (pairs, 3) that lies in most of the epipolar planes."""
    normals = np.cross(first, turned)
    weights = _weights(np.linalg.norm(normals, axis=-1), noise_rad)
    return np.linalg.eigh(transposed(normals * weights[..., None]) @ normals)[1][..., 0]


def _linearised(a: np.ndarray, c: np.ndarray, t: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Sampson errors (..., n) with c = R b, and their Jacobian (..., n, 6) by R, then by t."""
    normals = np.cross(a, c)
    along_a, along_c = rotated(a, t)[..., None], rotated(c, t)[..., None]
    spread = np.sqrt(np.maximum(2 - along_a**2 - along_c**2, _TINY))
    errors = rotated(normals, t)[..., None] / spread
    t = t[..., None, :]
    by_rotation = np.einsum("...i,...i", a, c)[..., None] * t - along_c * a
    by_travel = normals + errors / spread * (along_a * a + along_c * c - 2 * t)
    return errors[..., 0], np.concatenate([by_rotation, by_travel], axis=-1) / spread
