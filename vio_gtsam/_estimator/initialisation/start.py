"""What an initialisation hands to the smoother, and the two simple ways to get one."""

from dataclasses import dataclass

import gtsam
import numpy as np

from vio_gtsam._config.estimator import EstimatorSettings
from vio_gtsam._estimator.graph.graph import Graph, Segment
from vio_gtsam._estimator.graph.measurements import Frame
from vio_gtsam._estimator.graph.variables import Covariance
from vio_gtsam._estimator.sensors.vision.frames import MIN_SHARED_TRACKS
from vio_gtsam._estimator.sensors.vision.parallax import largest_flow_px
from vio_gtsam._factors import keys
from vio_gtsam._geometry import GRAVITY_M_S2, tangent_basis, transform, unit
from vio_gtsam.sensors import Rig, State

MAX_BIAS_SIGMAS = 5.0  # of its prior; a start that needs a larger bias is wrong
_STILL_S = 0.8
_GRAVITY_TOLERANCE_M_S2 = 1.5
_SHORT_PATH_M = 0.25  # a shorter path may be judged as if it were this long


class NotYetError(Exception):
    """The frames so far give no start. The message says what is missing."""


@dataclass(frozen=True)
class Start:
    graph: Graph  # with nothing marginalised
    how: str
    is_settled: bool = True  # linearisation points may be frozen at once


def known_start(rig: Rig, settings: EstimatorSettings, frame: Frame, state: State) -> Start:
    graph = Graph(rig, settings, [[frame]], state)
    graph.imu.add_first_priors(settings.priors.groundtruth, graph.variables.bias(0))
    return Start(graph, "from ground truth")


def static_start(rig: Rig, settings: EstimatorSettings, segments: list[Segment]) -> Start:
    """The camera tells that the rig stands still, so the IMU may be shaking."""
    ages_s = [(segments[-1][-1].t_ns - segment[-1].t_ns) * 1e-9 for segment in segments]
    if ages_s[0] < _STILL_S:
        raise NotYetError(f"{_STILL_S:g} s of frames (there are {ages_s[0]:.1f} s)")
    segments = segments[sum(age_s >= _STILL_S for age_s in ages_s) - 1 :]
    flow_px = largest_flow_px(rig, [segment[-1] for segment in segments])
    if np.isinf(flow_px):
        raise NotYetError(f"{MIN_SHARED_TRACKS} tracks that last for {_STILL_S:g} s")
    if flow_px >= (limit_px := settings.zero_velocity.max_flow_px):
        raise NotYetError(f"a standstill (the image moves {flow_px:.1f} px, limit {limit_px:g})")
    gyro_rad_s, accel_m_s2 = mean_readings(segments)
    if abs((felt := np.linalg.norm(accel_m_s2)) - GRAVITY_M_S2) > _GRAVITY_TOLERANCE_M_S2:
        raise NotYetError(f"gravity at rest (the IMU feels {felt:.2f} m/s², not {GRAVITY_M_S2})")

    limit_rad_s = MAX_BIAS_SIGMAS * settings.priors.gyro_bias_rad_s
    if (rate_rad_s := np.abs(gyro_rad_s).max()) > limit_rad_s:
        raise NotYetError(
            f"a gyro at rest (it reads {rate_rad_s:.2f} rad/s, limit {limit_rad_s:g})"
        )

    first = level_state(accel_m_s2, gyro_rad_s)
    graph = Graph(rig, settings, segments, first)
    for number in graph.numbers:
        graph.variables.set_motion(number, first.T_world_body, first.v_world_m_s)
    for number in graph.numbers[:-1]:  # the newest may be the first instant of a motion
        graph.standstill.hold(number, flow_px / _STILL_S)
    graph.imu.add_first_priors(settings.priors, gtsam.imuBias.ConstantBias())
    return Start(graph, "at rest")


def level_state(up_body: np.ndarray, gyro_bias_rad_s: np.ndarray) -> State:
    """At rest at the origin, with an arbitrary yaw."""
    T_world_body = transform(tangent_basis(unit(up_body)).T, np.zeros(3))
    return State(0, T_world_body, np.zeros(3), gyro_bias_rad_s, np.zeros(3))


def set_levelled(graph: Graph, p: np.ndarray, v: np.ndarray, up: np.ndarray) -> None:
    """Give the keyframes positions and velocities (K, 3), and turn them so that z is `up`."""
    levelling = tangent_basis(up).T
    for number, R in enumerate(graph.attitudes()):
        T_world_body = transform(levelling @ R, levelling @ p[number])
        graph.variables.set_motion(number, T_world_body, levelling @ v[number])


def mean_readings(segments: list[Segment]) -> tuple[np.ndarray, np.ndarray]:
    """Of the gyro and the accelerometer."""
    steps = [frame.steps for segment in segments[1:] for frame in segment]
    dt_s = np.concatenate([step.dt_s for step in steps])
    return (
        dt_s @ np.concatenate([step.gyro_rad_s for step in steps]) / dt_s.sum(),
        dt_s @ np.concatenate([step.accel_m_s2 for step in steps]) / dt_s.sum(),
    )


def largest_sigma(covariance: np.ndarray) -> float:
    return float(np.sqrt(np.linalg.eigvalsh(covariance)[-1]))


def scale_sigma(graph: Graph, covariance: Covariance, forgive_short: bool = True) -> float:
    """The newest position's sigma, given the oldest, over the extent of the window's path."""
    extent_m = np.linalg.norm(np.ptp(graph.variables.T_world_body(graph.numbers)[:, :3, 3], axis=0))
    sigma_m = largest_sigma(covariance.of(keys.pose(graph.newest.number))[3:, 3:])
    return sigma_m / max(float(extent_m), _SHORT_PATH_M * forgive_short, 1e-9)
