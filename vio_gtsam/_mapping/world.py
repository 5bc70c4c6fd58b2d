"""The odometry's world, which users' factors may shift and turn at any update."""

from dataclasses import replace

import numpy as np

from vio_gtsam._estimator.results import Landmarks
from vio_gtsam._estimator.sliding_window import SlidingWindow
from vio_gtsam._estimator.solution import FinishedKeyframe
from vio_gtsam._geometry import UP, exp_so3, inverse, moved, transform
from vio_gtsam._mapping.pose_graph import difference
from vio_gtsam.sensors import State

_FROM_GAUGE_ORDER = [1, 2, 0, 3]


class SteadyWorld:
    """The world without those moves, in which earlier keyframes stay valid.

    It is the world itself unless such factors tell a position or the yaw.
    """

    def __init__(self) -> None:
        self.T_steady_world = np.eye(4)
        self._T_steady_local = np.eye(4)
        self._measured = np.zeros(4, bool)  # x, y, yaw and z

    @property
    def is_measured(self) -> bool:
        return bool(self._measured.any())

    def follow(self, window: SlidingWindow, is_new_start: bool) -> None:
        self._measured |= window.gauge.measured[_FROM_GAUGE_ORDER]
        if self.is_measured and not is_new_start:
            self.T_steady_world = self._T_steady_local @ inverse(window.solution.T_world_local)
        else:
            self._T_steady_local = self.T_steady_world @ window.solution.T_world_local

    def state(self, in_world: State) -> State:
        """One of the latest solution's."""
        return in_frame(self.T_steady_world, in_world) if self.is_measured else in_world

    def landmarks(self, finished: FinishedKeyframe, T_steady_body: np.ndarray) -> Landmarks:
        """About its pose as the mapper has it, whichever solution they are from."""
        T, seen = T_steady_body @ inverse(finished.state.T_world_body), finished.landmarks
        return Landmarks(seen.track_id, moved(T, seen.p_world_m))

    def T_map_own(self, T_own_body: np.ndarray, T_steady_body: np.ndarray) -> np.ndarray:
        """Takes the newest keyframe from a frame of mapping's own to where the factors put it.

        What they do not tell stays as it is.
        """
        T_world_body = inverse(self.T_steady_world) @ T_steady_body
        x, y, yaw_rad, z = difference(T_own_body, T_world_body) * self._measured
        R, p_m = exp_so3(yaw_rad * UP), T_own_body[:3, 3]
        return transform(R, p_m + np.array([x, y, z]) - R @ p_m)


def in_frame(T_new_world: np.ndarray, state: State) -> State:
    v_new = T_new_world[:3, :3] @ state.v_world_m_s
    return replace(state, T_world_body=T_new_world @ state.T_world_body, v_world_m_s=v_new)
