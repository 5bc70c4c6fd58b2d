"""A whole stretch of keyframes as one least-squares problem, with every landmark a variable."""

from collections.abc import Iterable
from copy import copy
from dataclasses import dataclass, replace
from functools import cache
from pathlib import Path

import gtsam
import numpy as np

from vio_gtsam._config.dataset import SAMPLE_NAME, DatasetSettings
from vio_gtsam._config.estimator import (
    CalibrationSettings,
    EstimatorSettings,
    GaugeSettings,
    ImuSettings,
)
from vio_gtsam._config.simulation import SimulationSettings
from vio_gtsam._datasets.loading import open_recording
from vio_gtsam._datasets.recording import Recording
from vio_gtsam._datasets.trajectories import read_trajectory
from vio_gtsam._errors import InputError
from vio_gtsam._estimator.calibration import CalibrationPriors
from vio_gtsam._estimator.estimator import Estimator
from vio_gtsam._estimator.fitting import DEFAULT_INVERSE_DEPTH, TrackFit, fit_tracks
from vio_gtsam._estimator.frames import Frame, features_of
from vio_gtsam._estimator.gauge import gauge_factor, gauge_noise
from vio_gtsam._estimator.imu_buffer import ImuBuffer
from vio_gtsam._estimator.initialisation.bundle_adjustment import adjust
from vio_gtsam._estimator.initialisation.start import propagated_window
from vio_gtsam._estimator.kept import KeptLandmarks
from vio_gtsam._estimator.smoother import graph_of
from vio_gtsam._estimator.visual.batched import BatchedFamily
from vio_gtsam._estimator.window import Window
from vio_gtsam._evaluation.association import interpolate
from vio_gtsam._factors import keys
from vio_gtsam._factors.priors import bias_prior
from vio_gtsam._factors.track_kernels import Points
from vio_gtsam._factors.tracks import scaled_positions
from vio_gtsam._geometry import exp_so3, rotated, transform, transposed, unit
from vio_gtsam._sensors.measurements import TrackedFrame
from vio_gtsam._sensors.state import State, Trajectory
from vio_gtsam._simulation.simulator import simulate
from vio_gtsam._studies.flights import estimates, state_at, tracked_frames, trajectory_of
from vio_gtsam._studies.solver import Solution, solve

_KEYFRAME_RATE_HZ, _TRACKS = 4.0, 50
_REAL_KEYFRAMES, _REAL_START_S, _REAL_FRAMES_APART = 30, 10.0, 5
_LEAD_NS = 10**7  # the first frame needs some IMU steps before it
_OFF_BY_M, _OFF_BY_RAD, _OFF_BY_M_S, _POINTS_OFF_BY_M = 0.05, np.radians(6.0), 0.05, 0.075
_SETTINGS = EstimatorSettings(
    calibration=CalibrationSettings(estimate_extrinsics=False, estimate_time_offset=False),
)


class BatchProblem:
    """Plain least squares on the observations that pass the gates at the window's own estimate."""

    def __init__(self, window: Window, reference: Trajectory) -> None:
        """`reference` holds the states at the keyframes that a solution is scored against."""
        self.reference, self._window, self._unperturbed = reference, window, window.values
        self._landmarks, fit = KeptLandmarks(), _fitted(window, KeptLandmarks())
        sharp = fit.track_id.searchsorted(fit.sharp_points()[0])
        points = Points(*(array[sharp] for array in fit.fitted.points))
        self._points = points._replace(c_anchor=points.c_anchor + fit.views.origin_m)
        self.point_keys = self._landmarks.add(fit.track_id[sharp], self._points)
        window.observations.remove(~np.isin(fit.track, sharp) | (fit.fitted.sqrt_weight == 0))
        self._visual = BatchedFamily(window, self._landmarks)
        states = [keys.state(number) for number in window.numbers]
        motions = [key for pose, velocity, _ in states for key in (pose, velocity)]
        self.variables = motions + self.point_keys + [bias for _, _, bias in states]

    def measurements(self, values: gtsam.Values) -> gtsam.NonlinearFactorGraph:
        # With nothing marginalised, the first estimate is always the latest.
        self._window.values, self._landmarks.first = values, self.points(values)
        fit = _fitted(self._window, self._landmarks)
        unweighted = replace(fit.fitted, sqrt_weight=np.ones(len(fit.chi)))
        fit = replace(fit, fitted=unweighted, usable=np.ones_like(fit.usable))
        return graph_of(self._window.pending.factors + self._visual.change(fit, [])[0].passing)

    def perturbed(self, seed: int) -> gtsam.Values:
        """Each state and point is off by a set amount, in a random direction. Biases are zero."""
        rng, values = np.random.default_rng(seed), gtsam.Values(self._unperturbed)
        at = self.motion(values)
        shift, turn, push = unit(rng.normal(size=(3, len(at), 3)))
        R, p = at.T_world_body[:, :3, :3], at.T_world_body[:, :3, 3]
        T = transform(exp_so3(_OFF_BY_RAD * turn) @ R, p + _OFF_BY_M * shift)
        v = at.v_world_m_s + _OFF_BY_M_S * push
        for slot, (pose, velocity, bias) in enumerate(map(keys.state, self._window.numbers)):
            values.update(pose, gtsam.Pose3(T[slot]))
            values.update(velocity, v[slot])
            values.update(bias, gtsam.imuBias.ConstantBias())

        first = self._points
        p_world = positions_m(first) + _POINTS_OFF_BY_M * unit(
            rng.normal(size=first.landmark.shape)
        )
        x, y, z = rotated(transposed(first.R_anchor), p_world - first.c_anchor).T
        for key, landmark in zip(self.point_keys, np.transpose([x / z, y / z, 1 / z]), strict=True):
            values.insert(key, landmark)
        return values

    def solved(self, start: gtsam.Values, gauge: GaugeSettings) -> Solution:
        """The gauge factor, if there is one, holds the first pose where it starts."""
        pose, noise = self.variables[0], gauge_noise(gauge)
        factors = [] if noise is None else [gauge_factor(pose, start.atPose3(pose).matrix(), noise)]
        return solve(self, start, factors)

    def motion(self, values: gtsam.Values) -> Trajectory:
        numbers = self._window.numbers
        return Trajectory(
            self.reference.t_ns,
            np.array([values.atPose3(keys.pose(number)).matrix() for number in numbers]),
            np.array([values.atVector(keys.velocity(number)) for number in numbers]),
        )

    def points(self, values: gtsam.Values) -> Points:
        return self._points._replace(landmark=self._landmarks.latest(values))


def positions_m(points: Points) -> np.ndarray:
    return scaled_positions(points) / points.landmark[:, 2:]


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
        states = [state_at(truth, row) for row in range(len(truth))]
        return BatchProblem(_window(recording, settings, tracked_frames(recording), states), truth)


@dataclass(frozen=True)
class Real:
    """A stretch of the V1_01 tracks in flight. The seed changes only the start."""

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
    window = _window(recording, _SETTINGS, list(tracked_frames(recording))[chosen], states)
    adjust(window, CalibrationPriors(window.rig, _SETTINGS).lasting())
    return BatchProblem(window, trajectory_of(states))


def _window(
    recording: Recording,
    settings: EstimatorSettings,
    tracked: Iterable[TrackedFrame],
    states: list[State],
) -> Window:
    """Every frame is a keyframe, at its given state. The only prior is on the first bias."""
    imu, stretch, since_ns = ImuBuffer(), [], states[0].t_ns - _LEAD_NS
    imu.add(recording.imu)
    for frame in tracked:
        steps, since_ns = imu.steps(since_ns, frame.t_ns), frame.t_ns
        stretch.append([Frame(frame.t_ns, frame.t_ns, steps, features_of(frame, recording.rig))])
    window = propagated_window(recording.rig, settings, stretch, states[0])
    for slot, state in enumerate(states):
        window.set_motion(slot, state.T_world_body, state.v_world_m_s)
    sigmas = settings.priors.accel_bias_m_s2, settings.priors.gyro_bias_rad_s
    window.pending.factors.append(bias_prior(0, gtsam.imuBias.ConstantBias(), *sigmas))
    return window


def _fitted(window: Window, landmarks: KeptLandmarks) -> TrackFit:
    return fit_tracks(window, landmarks, DEFAULT_INVERSE_DEPTH)
