"""The motion of the IMU body: one state, and a sequence of them."""

from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class State:
    """The IMU body in the world (z up)."""

    t_ns: int
    T_world_body: np.ndarray  # (4, 4)
    v_world_m_s: np.ndarray  # (3,)
    gyro_bias_rad_s: np.ndarray  # (3,)
    accel_bias_m_s2: np.ndarray  # (3,)


@dataclass(frozen=True)
class Trajectory:
    """Poses in time order, with velocities and biases where they are known."""

    t_ns: np.ndarray  # (n,) int64
    T_world_body: np.ndarray  # (n, 4, 4)
    v_world_m_s: np.ndarray | None = None  # (n, 3)
    gyro_bias_rad_s: np.ndarray | None = None  # (n, 3)
    accel_bias_m_s2: np.ndarray | None = None  # (n, 3)

    def __len__(self) -> int:
        return len(self.t_ns)
