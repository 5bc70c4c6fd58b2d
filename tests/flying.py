"""Runs the estimator on a simulation, for tests that look inside it."""

from dataclasses import dataclass

import gtsam
import numpy as np

from vio_gtsam._config.estimator import EstimatorSettings
from vio_gtsam._config.simulation import SimulationSettings
from vio_gtsam._estimator.estimator import Estimator
from vio_gtsam._estimator.graph.graph import Graph
from vio_gtsam._estimator.graph.measurements import Frame
from vio_gtsam._estimator.sensors.imu.buffer import ImuBuffer
from vio_gtsam._estimator.sensors.vision.frames import features_of
from vio_gtsam._geometry import log_so3, nearest_rotation
from vio_gtsam._simulation.simulator import Simulation
from vio_gtsam._studies.flights import IDEAL

FROM_TRUTH = {"initialization": {"method": "groundtruth"}}
KNOWN_RIG = {"priors": IDEAL.settings.priors}
EXACT = {
    "imu_noise_scale": 0,
    "pixel_noise_px": 0,
    "gyro_bias_sigma_rad_s": 0,
    "accel_bias_sigma_m_s2": 0,
}


def simulated(**settings):
    return Simulation(SimulationSettings(**{"tracks": 60, "camera_rate_hz": 10} | settings))


@dataclass
class Flown:
    estimator: Estimator
    estimates: list
    simulation: Simulation

    def __post_init__(self):
        self.posed = [estimate for estimate in self.estimates if estimate.state]
        rows = self.simulation.groundtruth.t_ns.searchsorted([posed.t_ns for posed in self.posed])
        self.T = np.array([estimate.state.T_world_body for estimate in self.posed])
        self.T_true = self.simulation.groundtruth.T_world_body[rows]
        self.events = [event.kind for estimate in self.estimates for event in estimate.events]

    @property
    def ate_m(self):
        p, p_true = self.T[:, :3, 3], self.T_true[:, :3, 3]
        p, p_true = p - p.mean(0), p_true - p_true.mean(0)
        R = nearest_rotation(p_true.T @ p)
        return np.sqrt(((p @ R.T - p_true) ** 2).sum(1).mean())

    @property
    def nees(self):
        """Of the whole pose (ideal: 6) at each frame of a run that started from the truth."""
        turn = log_so3(self.T_true[:, :3, :3] @ self.T[:, :3, :3].swapaxes(1, 2))
        error = np.hstack([self.T_true[:, :3, 3] - self.T[:, :3, 3], turn])
        covariance = np.array([estimate.covariance for estimate in self.posed])
        return (error * np.linalg.solve(covariance, error[..., None])[..., 0]).sum(1)


def fly(simulation, samples=None, watch=None, frames=None, listener=None, **settings):
    recording = simulation.recording
    settings = EstimatorSettings(**{"imu": {"noise_scale": 1}} | settings)
    estimator = Estimator(
        recording.rig, settings, simulation.groundtruth.state_at(0), None, listener
    )
    estimator.imu.add(recording.imu if samples is None else samples)
    estimates = []
    for frame in frames or recording.frames():
        estimates.append(estimator.add_frame(frame))
        if watch:
            watch(estimator, estimates[-1])
    return Flown(estimator, estimates, simulation)


def whole_window(simulation, frames_per_keyframe, **settings):
    """All frames in one window, where the IMU puts them when it starts from the truth."""
    recording, imu, frames = simulation.recording, ImuBuffer(), []
    imu.add(recording.imu)
    for tracked in recording.frames():
        steps = imu.steps(frames[-1].t_ns if frames else tracked.t_ns - 10**5, tracked.t_ns)
        frames.append(Frame(tracked.t_ns, tracked.t_ns, steps, features_of(tracked, recording.rig)))
    starts = range(1, len(frames), frames_per_keyframe)
    segments = [frames[:1], *(frames[start : start + frames_per_keyframe] for start in starts)]
    settings = EstimatorSettings(**{"imu": {"noise_scale": 1}} | settings)
    return Graph(recording.rig, settings, segments, simulation.groundtruth.state_at(0))


def fitted(graph, noise_inflation=1.0):
    return graph.vision.fit(noise_inflation)


def visual_factors(graph, fit=None):
    graph.vision.use(fit or fitted(graph))
    return graph.vision.track_factors([])


def imu_factor(graph):
    return graph.factors([graph.imu])[0]


def add_factor(estimator, build):
    estimator.window.added_factors.add(build)


def nudged(values, steps):
    """`values` moved by a tangent vector for some of its keys."""
    delta = gtsam.VectorValues()
    for key, size in values.dims().items():
        delta.insert(key, np.asarray(steps.get(key, np.zeros(size)), float))
    return values.retract(delta)


def shaken(values, size, seed=0):
    rng = np.random.default_rng(seed)
    return nudged(values, {key: rng.normal(0, size, n) for key, n in values.dims().items()})


def numerical_jacobian(function, values, keys, step=1e-6):
    columns = [
        function(nudged(values, {key: axis})) - function(nudged(values, {key: -axis}))
        for key in keys
        for axis in step * np.eye(values.dims()[key])
    ]
    return np.column_stack(columns) / (2 * step)
