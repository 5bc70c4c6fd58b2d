"""The fixed-lag smoother on simulated flights, started where its prior says it is."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace

import numpy as np

from vio_gtsam._config.estimator import (
    EstimatorSettings,
    GaugeSettings,
    ImuSettings,
    InitializationSettings,
    PriorSettings,
    StatePriors,
)
from vio_gtsam._config.simulation import SimulationSettings
from vio_gtsam._datasets.recording import Recording
from vio_gtsam._errors import EstimationError
from vio_gtsam._estimator.estimator import Estimator
from vio_gtsam._estimator.graph.calibration import CalibrationEstimate
from vio_gtsam._estimator.results import Estimate, Status
from vio_gtsam._geometry import exp_so3, transform
from vio_gtsam._simulation.rigs import built_in_rig
from vio_gtsam._simulation.simulator import Simulation
from vio_gtsam.sensors import Rig, State, TrackedFrame, Trajectory

FEJ_KEYS = {True: "fej", False: "no_fej"}
FEJ_WORDS = {True: "FEJ on", False: "FEJ off"}


@dataclass(frozen=True)
class Setup:
    simulation: SimulationSettings
    settings: EstimatorSettings = field(default_factory=EstimatorSettings)
    gyro_noise_factor: float = 1.0


# To study the gauge and FEJ alone, the estimator is told the true noise and that the rig is exact.
_TOLD_ALL = {
    "imu": ImuSettings(noise_scale=1.0, estimate_noise=False),
    "priors": PriorSettings(
        extrinsic_rotation_rad=1e-6,
        extrinsic_translation_m=1e-6,
        clock_drift=1e-9,
        readout_s=1e-7,
        intrinsics_px=1e-3,
        imu_intrinsics=1e-7,
    ),
}
IDEAL = Setup(SimulationSettings(camera_rate_hz=10.0), EstimatorSettings.model_validate(_TOLD_ALL))
# Landmarks are kept after little baseline, so their estimates move much; and yaw drifts fast.
STRESSED = Setup(
    SimulationSettings(camera_rate_hz=10.0, tracks=50),
    EstimatorSettings.model_validate(
        _TOLD_ALL | {"smoother": {"window": 4}, "keyframes": {"interval_s": 0.1}}
    ),
    gyro_noise_factor=10.0,
)


@dataclass(frozen=True)
class Flight:
    """The room flight. The seed decides the noise, the scene and the error of the first state."""

    seed: int
    duration_s: float
    gauge: GaugeSettings
    fej: bool = True
    setup: Setup = IDEAL

    def prepared(self) -> tuple[Estimator, Simulation]:
        setup, this_flight = self.setup, {"seed": self.seed, "duration_s": self.duration_s}
        rig = built_in_rig(setup.simulation)
        imu = replace(
            rig.imu, gyro_noise_density=setup.gyro_noise_factor * rig.imu.gyro_noise_density
        )
        simulation = Simulation(
            setup.simulation.model_copy(update=this_flight), replace(rig, imu=imu)
        )
        settings = setup.settings.model_copy(
            update={
                "gauge": self.gauge,
                "smoother": setup.settings.smoother.model_copy(update={"fej": self.fej}),
                "initialization": InitializationSettings(method="groundtruth"),
            }
        )
        # The first state is that of the instant at which the estimator takes the frame to be.
        late_s = np.array([setup.simulation.calibration_error.time_offset_ms / 1e3])
        truth = replace(
            simulation.groundtruth.state_at(0),
            T_world_body=simulation.motion.T_world_body(late_s)[0],
            v_world_m_s=simulation.motion.v_world_m_s(late_s)[0],
        )
        rng = np.random.default_rng(self.seed)
        first = _drawn_about(truth, settings.priors.groundtruth, rng)
        return Estimator(simulation.recording.rig, settings, first), simulation

    def flown(self) -> "Flown":
        estimator, simulation = self.prepared()
        results = list(estimates(estimator, simulation.recording))
        return Flown(
            Trajectory.from_states([result.state for result in results if result.state]),
            np.array([result.covariance for result in results]),
            simulation.groundtruth,
            sum(result.is_keyframe for result in results),
            sum(estimator.timings.laps_s.values()),
            estimator.calibration(),
            max(result.t_ns for result in results if result.is_keyframe),
            simulation.true_rig,
        )


@dataclass(frozen=True)
class Flown:
    estimate: Trajectory
    covariance: np.ndarray  # (n, 6, 6) in ROS order
    truth: Trajectory
    updates: int
    seconds: float  # in the estimator
    calibration: CalibrationEstimate  # at the last keyframe
    last_keyframe_ns: int
    true_rig: Rig


def estimates(estimator: Estimator, recording: Recording) -> Iterator[Estimate]:
    """One for each frame. A study must not quietly leave out a run that went wrong."""
    estimator.imu.add(recording.imu)
    for frame in tracked_frames(recording):
        estimate = estimator.add_frame(frame)
        if estimate.status is Status.LOST:
            raise EstimationError(f"{recording.name}: tracking was lost: {estimate.waiting_for}.")
        yield estimate


def tracked_frames(recording: Recording) -> Iterator[TrackedFrame]:
    return (frame for frame in recording.frames() if isinstance(frame, TrackedFrame))


def _drawn_about(truth: State, sigmas: StatePriors, rng: np.random.Generator) -> State:
    """Position and yaw stay true, so that estimate and truth share a gauge."""
    tilt = exp_so3(np.append(rng.normal(0, sigmas.tilt_rad, 2), 0.0))
    return State(
        truth.t_ns,
        transform(tilt @ truth.T_world_body[:3, :3], truth.T_world_body[:3, 3]),
        tilt @ rng.normal(truth.v_world_m_s, sigmas.velocity_m_s),  # its prior is in body axes
        rng.normal(truth.gyro_bias_rad_s, sigmas.gyro_bias_rad_s),
        rng.normal(truth.accel_bias_m_s2, sigmas.accel_bias_m_s2),
    )
