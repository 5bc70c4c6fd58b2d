"""The motion of the IMU body: one state, and a sequence of them."""

from collections.abc import Sequence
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


def state_at(trajectory: Trajectory, row: int) -> State:
    """A velocity or bias that is not known is zero."""
    vectors = trajectory.v_world_m_s, trajectory.gyro_bias_rad_s, trajectory.accel_bias_m_s2
    return State(
        int(trajectory.t_ns[row]),
        trajectory.T_world_body[row],
        *(np.zeros(3) if vector is None else vector[row] for vector in vectors),
    )


def trajectory_of(states: Sequence[State]) -> Trajectory:
    return Trajectory(
        np.array([state.t_ns for state in states]),
        np.array([state.T_world_body for state in states]),
        np.array([state.v_world_m_s for state in states]),
        np.array([state.gyro_bias_rad_s for state in states]),
        np.array([state.accel_bias_m_s2 for state in states]),
    )
