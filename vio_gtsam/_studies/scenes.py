"""The simulated and the real flights that batch problems are made from."""

from collections.abc import Iterable
from copy import copy
from dataclasses import dataclass
from functools import cache
from pathlib import Path

import gtsam

from vio_gtsam._config.dataset import SAMPLE_NAME, DatasetSettings
from vio_gtsam._config.estimator import (
    CalibrationSettings,
    EstimatorSettings,
    ImuSettings,
)
from vio_gtsam._config.simulation import SimulationSettings
from vio_gtsam._datasets.loading import open_recording
from vio_gtsam._datasets.recording import Recording
from vio_gtsam._datasets.trajectories import read_trajectory
from vio_gtsam._errors import InputError
from vio_gtsam._estimator.estimator import Estimator
from vio_gtsam._estimator.graph.graph import Graph
from vio_gtsam._estimator.graph.measurements import Frame
from vio_gtsam._estimator.initialisation.bundle_adjustment import adjust
from vio_gtsam._estimator.sensors.imu.buffer import ImuBuffer
from vio_gtsam._estimator.sensors.vision.frames import features_of
from vio_gtsam._evaluation.association import interpolate
from vio_gtsam._factors.priors import bias_prior
from vio_gtsam._simulation.simulator import simulate
from vio_gtsam._studies.batch import BatchProblem
from vio_gtsam._studies.flights import estimates, tracked_frames
from vio_gtsam.sensors import State, TrackedFrame, Trajectory

_KEYFRAME_RATE_HZ, _TRACKS = 4.0, 50
_REAL_KEYFRAMES, _REAL_START_S, _REAL_FRAMES_APART = 30, 10.0, 5
_LEAD_NS = 10**7  # the first frame needs some IMU steps before it
_SETTINGS = EstimatorSettings(
    calibration=CalibrationSettings(estimate_extrinsics=False, estimate_time_offset=False),
)


@dataclass(frozen=True)
class Simulated:
    """One of the short paths. The seed changes the points, the noise and the start."""

    path: str
    points: str
    keyframes: int = 11

    @property
    def name(self) -> str:
        return f"{self.path}, {self.points}"

    def problem(self, seed: int) -> BatchProblem:
        simulation = SimulationSettings.model_validate(
            {"path": self.path, "points": self.points, "seed": seed, "tracks": _TRACKS}
            | {"camera_rate_hz": _KEYFRAME_RATE_HZ}
            | {"duration_s": (self.keyframes - 1) / _KEYFRAME_RATE_HZ}
        )
        recording = simulate(simulation)
        truth = recording.groundtruth
        assert truth is not None
        settings = _SETTINGS.model_copy(update={"imu": ImuSettings(noise_scale=1.0)})
        states = [truth.state_at(row) for row in range(len(truth))]
        return BatchProblem(_graph(recording, settings, tracked_frames(recording), states), truth)


@dataclass(frozen=True)
class Real:
    """A part of the V1_01 tracks in flight. The seed changes only the start."""

    truth: Trajectory | None = None  # at the keyframes; without it the smoother's states serve

    @property
    def name(self) -> str:
        return "V1_01" if self.truth else "V1_01, no truth"

    def problem(self, seed: int) -> BatchProblem:
        problem = copy(_real_problem())
        problem.reference = self.truth or problem.reference
        return problem


def real_scene(groundtruth: Path | None) -> Real:
    if groundtruth is None:
        return Real()
    truth, served = interpolate(read_trajectory(groundtruth), _real_problem().reference.t_ns)
    if truth.v_world_m_s is None or not served.all():
        raise InputError(
            f"{groundtruth} must hold poses and velocities for the first 20 s of EuRoC V1_01. "
            "Give that sequence's ground truth in EuRoC's state layout, or none."
        )
    return Real(truth)


@cache
def _real_problem() -> BatchProblem:
    """The smoother gives the first guess, and a robust adjustment shows which tracks slip."""
    duration_s = _REAL_START_S + _REAL_KEYFRAMES / _KEYFRAME_RATE_HZ
    recording = open_recording(DatasetSettings(path=Path(SAMPLE_NAME), duration_s=duration_s))
    results = estimates(Estimator(recording.rig, EstimatorSettings()), recording)
    chosen = slice(-1 - (_REAL_KEYFRAMES - 1) * _REAL_FRAMES_APART, None, _REAL_FRAMES_APART)
    states = [result.state for result in results if result.state][chosen]
    graph = _graph(recording, _SETTINGS, list(tracked_frames(recording))[chosen], states)
    adjust(graph)
    return BatchProblem(graph, Trajectory.from_states(states))


def _graph(
    recording: Recording,
    settings: EstimatorSettings,
    tracked: Iterable[TrackedFrame],
    states: list[State],
) -> Graph:
    """Every frame is a keyframe, at its given state. The only prior is on the first bias."""
    imu, segments, since_ns = ImuBuffer(), [], states[0].t_ns - _LEAD_NS
    imu.add(recording.imu)
    for frame in tracked:
        steps, since_ns = imu.steps(since_ns, frame.t_ns), frame.t_ns
        segments.append([Frame(frame.t_ns, frame.t_ns, steps, features_of(frame, recording.rig))])
    graph = Graph(recording.rig, settings, segments, states[0])
    for number, state in enumerate(states):
        graph.variables.set_motion(number, state.T_world_body, state.v_world_m_s)
    sigmas = settings.priors.accel_bias_m_s2, settings.priors.gyro_bias_rad_s
    graph.imu.store(bias_prior(0, gtsam.imuBias.ConstantBias(), *sigmas))
    return graph
