"""The true motion: a spline through poses, whose derivatives are exact."""

import numpy as np
from scipy.interpolate import BSpline
from scipy.spatial.transform import Rotation, Slerp

from vio_gtsam._geometry import GRAVITY_M_S2, UP, rotated, transform, transposed
from vio_gtsam.sensors import Trajectory

_DEGREE = 5
_KNOT_SPACING_S = 0.05
# Room for the spline's support, and for IMU samples before the first frame and after the last.
MARGIN_S = 0.5
_SAMPLE_PHASE_S = 0.013  # other sensors do not measure when the cameras do


def control_times_s(duration_s: float) -> np.ndarray:
    """When the poses that `Motion` takes are to be sampled."""
    count = int(np.ceil((duration_s + 2 * MARGIN_S) / _KNOT_SPACING_S)) + 1
    return np.arange(count) * _KNOT_SPACING_S - MARGIN_S


def sample_times_s(duration_s: float, rate_hz: float) -> np.ndarray:
    """When a sensor with a clock of its own measures."""
    return np.arange(_SAMPLE_PHASE_S, duration_s, 1 / rate_hz)


def resampled(path: Trajectory, t_s: np.ndarray) -> np.ndarray:
    """(n, 4, 4) at times that count from `MARGIN_S` after the path's first pose."""
    path_t_s = (path.t_ns - path.t_ns[0]) * 1e-9 - MARGIN_S
    t_s = np.clip(t_s, path_t_s[0], path_t_s[-1])
    R = Slerp(path_t_s, Rotation.from_matrix(path.T_world_body[:, :3, :3]))(t_s).as_matrix()
    p = np.column_stack([np.interp(t_s, path_t_s, axis) for axis in path.T_world_body[:, :3, 3].T])
    return transform(R, p)


class Motion:
    """Quintic B-splines of the body's position and of its quaternion, normalised afterwards.

    The poses are control points, so jitter in them is smoothed and a stop in them is exact.
    """

    def __init__(self, t_s: np.ndarray, T_world_body: np.ndarray) -> None:
        quaternions = Rotation.from_matrix(T_world_body[:, :3, :3]).as_quat()
        flips = np.where((quaternions[1:] * quaternions[:-1]).sum(1) < 0, -1.0, 1.0)
        quaternions[1:] *= np.cumprod(flips)[:, None]
        steps = np.arange(len(t_s) + _DEGREE + 1) - (_DEGREE + 1) / 2
        knots = t_s[0] + steps * _KNOT_SPACING_S
        self._position = BSpline(knots, T_world_body[:, :3, 3].copy(), _DEGREE)
        self._quaternion = BSpline(knots, quaternions, _DEGREE)

    def T_world_body(self, t_s: np.ndarray) -> np.ndarray:
        return transform(self._R_world_body(t_s), self._position(t_s))

    def v_world_m_s(self, t_s: np.ndarray) -> np.ndarray:
        return self._position(t_s, 1)

    def angular_rate_rad_s(self, t_s: np.ndarray) -> np.ndarray:
        """In the body frame: 2 vec(q* ⊗ q̇) / |q|², which holds for q of any length."""
        q, rate = self._quaternion(t_s), self._quaternion(t_s, 1)
        product = q[:, 3:] * rate[:, :3] - rate[:, 3:] * q[:, :3] - np.cross(q[:, :3], rate[:, :3])
        return 2 * product / (q * q).sum(1, keepdims=True)

    def specific_force_m_s2(self, t_s: np.ndarray) -> np.ndarray:
        """In the body frame."""
        in_world = self._position(t_s, 2) + GRAVITY_M_S2 * UP
        return rotated(transposed(self._R_world_body(t_s)), in_world)

    def _R_world_body(self, t_s: np.ndarray) -> np.ndarray:
        return Rotation.from_quat(self._quaternion(t_s)).as_matrix()
