"""What is kept of every keyframe, for the pose graph and for the refinement."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from vio_gtsam._estimator.graph.measurements import NO_FEATURES, Frame
from vio_gtsam._estimator.solution import Solution
from vio_gtsam._factors import keys
from vio_gtsam._geometry import UP, skew
from vio_gtsam._mapping.pose_graph import FROM_ROS_ORDER, Edge, difference
from vio_gtsam._mapping.viewpoint import Shot
from vio_gtsam.sensors import ImuNoise, State

_FRAME_PERIOD_NS = 95_000_000  # closer frames repeat each other's errors more than they add


@dataclass(frozen=True)
class Sighting:
    """Landmarks of a place that were found again in one of a keyframe's images."""

    place: int  # its number
    shot: Shot
    landmark_id: np.ndarray  # (n,)
    uv_px: np.ndarray  # (n, 2)


@dataclass(eq=False)
class MapKeyframe:
    node: int
    start: int  # how many losses came before it
    frames: tuple[Frame, ...]  # since the keyframe before; the last is its own
    state: State  # the odometry's latest, in the steady world
    # From the keyframe before, in the last solution that held both: the step and its covariance.
    step: np.ndarray = field(default_factory=lambda: np.zeros(4))
    step_covariance: np.ndarray = field(default_factory=lambda: np.eye(4))
    rest_sigma_m_s: float | None = None  # with which the odometry held it still, if it did
    imu_noise: ImuNoise | None = None  # as the odometry has learned it there
    noise_px: float = 1.0
    sightings: list[Sighting] = field(default_factory=list)
    verdicts: dict[str, Any] = field(default_factory=dict)  # of the other sensors, by their names

    def edge_from(self, before: "MapKeyframe") -> Edge:
        """The edges add up to the odometry. So one also holds what the window has moved since."""
        T_before, T = before.state.T_world_body, self.state.T_world_body
        moved = difference(T_before, T) - self.step
        moved[2] = 0.0  # the two yaws are those of different attitudes
        covariance = self.step_covariance + np.outer(moved, moved)
        return Edge(before.node, self.node, T_before, T, covariance)

    def measure_step(self, before: "MapKeyframe", solution: Solution, number: int) -> None:
        """Both are in the solution, where this one has that `number`."""
        T_before, T = before.state.T_world_body, self.state.T_world_body
        by_before, by_this = np.zeros((2, 6, 6))
        by_before[:3, 3:] = by_before[3:, :3] = -T_before[:3, :3]
        by_this[:3, 3:] = by_this[3:, :3] = T[:3, :3]
        by_before[:3, :3] = -np.outer(skew(UP) @ (T - T_before)[:3, 3], T_before[2, :3])
        jacobian = np.hstack([by_before, by_this])
        joint = solution.covariance.of(keys.pose(number - 1), keys.pose(number))
        self.step = difference(T_before, T)
        self.step_covariance = (jacobian @ joint @ jacobian.T)[FROM_ROS_ORDER]


def thinned(frames: tuple[Frame, ...], left_out: list[int]) -> tuple[Frame, ...]:
    """The same frames without bearings. Each camera keeps its pixels in some ten a second.

    One that the odometry has `left_out` counts as idle, so that it gives no place and no loop.
    """
    kept, next_ns = [], dict[int, int]()
    for frame in reversed(frames):
        features, idle = (
            [NO_FEATURES] * len(frame.features),
            tuple(sorted({*frame.idle, *left_out})),
        )
        for camera, seen in enumerate(frame.features):
            is_apart = camera not in next_ns or next_ns[camera] - frame.t_ns >= _FRAME_PERIOD_NS
            if is_apart and camera not in idle:
                features[camera] = replace(seen, u_cam=NO_FEATURES.u_cam)
                next_ns[camera] = frame.t_ns
        kept.append(replace(frame, features=tuple(features), idle=idle))
    return tuple(reversed(kept))


def without_features(frame: Frame) -> Frame:
    return replace(frame, features=(NO_FEATURES,) * len(frame.features))


def noisier(earlier: ImuNoise | None, later: ImuNoise | None) -> ImuNoise | None:
    """A jolt shows in the stream at once, and in the residuals a little later."""
    if not (earlier and later):
        return later
    gyro = max(earlier.gyro_noise_density, later.gyro_noise_density)
    accel = max(earlier.accel_noise_density, later.accel_noise_density)
    return replace(later, gyro_noise_density=gyro, accel_noise_density=accel)
