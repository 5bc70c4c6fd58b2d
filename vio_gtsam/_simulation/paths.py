"""The built-in paths, as poses of the first camera.

Each maps evenly spaced times (n,) to positions (n, 3) and to yaw, pitch and roll (n, 3). With all
angles zero the camera is level and looks along the world's x.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from vio_gtsam._geometry import exp_so3, transform
from vio_gtsam._simulation.driving import axle_poses
from vio_gtsam._simulation.scene import Reach

_Poses = tuple[np.ndarray, np.ndarray]
_Waves = list[tuple[float, float]]  # amplitude, and period in seconds
_R_LEVEL_CAM = np.array([[0.0, 0.0, 1.0], [-1.0, 0.0, 0.0], [0.0, -1.0, 0.0]])
_FIRST_REST_S, _GO_S, _STOP_S, _RAMP_S = 4.0, 10.0, 10.0, 1.5
_WALKING_SPEED_M_S = 1.2
_P_AXLE_CAM_M = np.array([1.6, 0.2, 1.1])  # behind the windscreen
_INDOORS, _OUTDOORS = Reach((2.0, 8.0), 25.0), Reach((5.0, 50.0), 100.0)


@dataclass(frozen=True)
class BuiltInPath:
    poses: Callable[[np.ndarray], _Poses]
    default_duration_s: float
    reach: Reach = _INDOORS
    T_wheels_cam: np.ndarray | None = None  # on a vehicle

    def T_world_cam(self, t_s: np.ndarray) -> np.ndarray:
        position, angles = self.poses(t_s)
        return transform(_R_world_level(angles) @ _R_LEVEL_CAM, position)


def _R_world_level(angles: np.ndarray) -> np.ndarray:
    x, y, z = np.eye(3)
    yaw, pitch, roll = angles.T[..., None]
    return exp_so3(yaw * z) @ exp_so3(pitch * y) @ exp_so3(roll * x)


def _waves(t_s: np.ndarray, *axes: _Waves) -> np.ndarray:
    """A sum of sines for each axis: (n, len(axes))."""
    result = np.zeros((len(t_s), len(axes)))
    for axis, waves in enumerate(axes):
        for amplitude, period_s in waves:
            result[:, axis] += amplitude * np.sin(2 * np.pi * t_s / period_s)
    return result


def _wobble(t_s: np.ndarray) -> np.ndarray:
    """Turns about every axis, which set the accelerometer's bias apart from gravity."""
    return _waves(t_s, [(0.2, 2.3)], [(0.15, 1.7)], [(0.25, 1.9)])


def _sine(t_s: np.ndarray) -> _Poses:
    sway = _waves(t_s, [(0.3, 2.5)], [], [(0.3, 1.6)])
    return sway + np.outer(t_s, [0.0, 1.7, 0.0]), _wobble(t_s)


def _arc(t_s: np.ndarray) -> _Poses:
    """Round a circle, facing its centre."""
    radius_m, speed_m_s = 3.5, 1.9
    turn = speed_m_s / radius_m * t_s
    circle = radius_m * np.column_stack([1 - np.cos(turn), -np.sin(turn), 0 * turn])
    return circle + _waves(t_s, [], [], [(0.2, 1.6)]), _wobble(t_s) + np.outer(turn, [1, 0, 0])


def _rectangle(t_s: np.ndarray) -> _Poses:
    """Upright, facing a wall. The third harmonic squares an ellipse off."""
    lap_s = 2.5
    across = _waves(t_s, [(1.0, lap_s), (0.13, lap_s / 3)])
    up = _waves(t_s + lap_s / 4, [(0.62, lap_s), (0.08, lap_s / 3)])
    return np.column_stack([_waves(t_s, [(0.1, 1.6)]), across, up]), _wobble(t_s)


def _room(t_s: np.ndarray) -> _Poses:
    position = _waves(
        t_s, [(2.0, 13.0), (0.25, 3.1)], [(1.6, 9.7), (0.25, 3.7)], [(0.5, 7.3), (0.12, 2.3)]
    )
    angles = _waves(
        t_s, [(1.6, 23.0), (0.35, 4.3)], [(0.2, 5.9), (0.1, 2.1)], [(0.3, 4.7), (0.1, 1.7)]
    )
    return position, angles


def _stop_and_go(t_s: np.ndarray) -> _Poses:
    """The room flight on a clock that halts."""
    into_cycle_s = (t_s - _FIRST_REST_S) % (_GO_S + _STOP_S)
    ramp = np.clip(np.minimum(into_cycle_s, _GO_S - into_cycle_s) / _RAMP_S, 0, 1)
    pace = np.sin(np.pi / 2 * ramp) ** 2
    return _room(np.cumsum(pace) * (t_s[1] - t_s[0]))


def _pure_rotation(t_s: np.ndarray) -> _Poses:
    return np.zeros((len(t_s), 3)), _room(t_s)[1]


def _constant_velocity(t_s: np.ndarray) -> _Poses:
    return np.outer(t_s, [0.6, 0.8, 0.0]), np.zeros((len(t_s), 3))


def _walk(t_s: np.ndarray) -> _Poses:
    """A meander that never turns back, with the bob of each step and a wandering gaze."""
    heading = _waves(t_s, [(0.9, 131.0), (0.5, 29.0)])[:, 0]
    speed_m_s = _WALKING_SPEED_M_S + _waves(t_s, [(0.25, 11.0), (0.1, 3.7)])
    velocity = speed_m_s * np.column_stack([np.cos(heading), np.sin(heading), 0 * heading])
    route = np.cumsum(velocity, axis=0) * (t_s[1] - t_s[0])
    hand = _waves(t_s, [(0.06, 2.9)], [(0.03, 1.1), (0.1, 4.1)], [(0.02, 0.55), (0.1, 5.3)])
    gaze = _waves(
        t_s, [(0.5, 8.3), (0.03, 1.1)], [(0.15, 6.1), (0.015, 0.55)], [(0.1, 4.7), (0.03, 1.1)]
    )
    return route + hand, gaze + np.outer(heading, [1, 0, 0])


def _drive(t_s: np.ndarray) -> _Poses:
    p_world_axle, angles = axle_poses(t_s)
    return p_world_axle + _R_world_level(angles) @ _P_AXLE_CAM_M, angles


PATHS = {
    "room": BuiltInPath(_room, 30.0),
    "sine": BuiltInPath(_sine, 2.5),
    "arc": BuiltInPath(_arc, 2.5),
    "rectangle": BuiltInPath(_rectangle, 2.5),
    "stop_and_go": BuiltInPath(_stop_and_go, 30.0),
    "pure_rotation": BuiltInPath(_pure_rotation, 30.0),
    "constant_velocity": BuiltInPath(_constant_velocity, 30.0),
    "walk": BuiltInPath(_walk, 30.0),
    "drive": BuiltInPath(_drive, 90.0, _OUTDOORS, transform(_R_LEVEL_CAM, _P_AXLE_CAM_M)),
}
