"""The factor graph of a window: its measurements, its variables and the sources of its factors."""

from collections.abc import Sequence

import gtsam
import numpy as np

from vio_gtsam._config.estimator import EstimatorSettings, StatePriors
from vio_gtsam._estimator.graph.calibration import imu_intrinsics
from vio_gtsam._estimator.graph.calibration_priors import CalibrationPriors
from vio_gtsam._estimator.graph.measurements import Frame, Keyframe, Measurements
from vio_gtsam._estimator.graph.sensor import FactorSource, StoredFactors
from vio_gtsam._estimator.graph.variables import Variables
from vio_gtsam._estimator.sensors.imu.buffer import ImuSteps
from vio_gtsam._estimator.sensors.imu.noise import SHAKEN_ACCEL_DENSITY, ImuNoiseModel
from vio_gtsam._estimator.sensors.imu.preintegration import Preintegration
from vio_gtsam._estimator.sensors.imu.sensor import ImuFactors
from vio_gtsam._estimator.sensors.standstill import Standstill
from vio_gtsam._estimator.sensors.vision.sensor import BatchedVision, Vision
from vio_gtsam._factors.imu import matrix_entries
from vio_gtsam._factors.priors import bias_prior, tilt_prior, velocity_prior
from vio_gtsam.sensors import Rig, State

Segment = Sequence[Frame]  # the frames after one keyframe, up to and including the next
_NOISE_SURPRISE = 1.5  # a segment that is this much noisier than expected is integrated again


class Graph:
    """The start, the smoother and the studies all solve one of these."""

    def __init__(
        self, rig: Rig, settings: EstimatorSettings, segments: Sequence[Segment], first: State
    ) -> None:
        """One keyframe at the end of each segment, where the IMU takes it from the first state."""
        self.rig, self.settings = rig, settings
        frame = segments[0][-1]
        self.measurements = Measurements(rig)
        self.variables = Variables(rig, settings, frame.t_ns)
        self.imu, self.state_priors = ImuFactors(settings), StoredFactors(settings)
        self.vision: Vision = BatchedVision(settings)
        self.standstill = Standstill(settings, lambda: self.vision.depth_m)
        self.calibration = CalibrationPriors(self.variables)
        self.imu_noise = ImuNoiseModel(rig.imu, settings.imu)

        bias = gtsam.imuBias.ConstantBias(first.accel_bias_m_s2, first.gyro_bias_rad_s)
        motion = gtsam.NavState(gtsam.Pose3(first.T_world_body), first.v_world_m_s)
        self.variables.add_state(0, motion, bias)
        self.measurements.append(Keyframe(0, (frame,)), self.preintegrate(0, [frame.steps]), False)
        for before, segment in enumerate(segments[1:]):
            self.add_keyframe(segment, self.preintegrate(before, [f.steps for f in segment]))

    @property
    def sources(self) -> list[FactorSource]:
        return [self.imu, self.vision, self.standstill, self.state_priors, self.calibration]

    @property
    def numbers(self) -> list[int]:
        return self.measurements.numbers

    @property
    def newest(self) -> Keyframe:
        return self.measurements.keyframes[-1]

    def factors(
        self, sources: Sequence[FactorSource], leaving: Sequence[int] = ()
    ) -> list[gtsam.NonlinearFactor]:
        """At the latest estimate."""
        gathered = (s.factors(self.measurements, self.variables, [*leaving]) for s in sources)
        return [factor for factors in gathered for factor in factors]

    def preintegrate(self, number: int, steps: Sequence[ImuSteps]) -> Preintegration:
        """From a keyframe on, with its bias and the IMU's intrinsics as they are now estimated."""
        bias, values = self.variables.bias(number), self.variables.values
        intrinsics = imu_intrinsics(self.rig.imu_intrinsics, values)
        preintegration = Preintegration(self.imu_noise, bias, intrinsics, matrix_entries(values))
        for each in steps:
            preintegration.add(each)
        return preintegration

    def add_keyframe(self, segment: Segment, preintegration: Preintegration) -> None:
        """At the state that the IMU predicts."""
        before = self.newest.number
        self.imu_noise.listen(preintegration.steps)
        if (self.imu_noise.densities > _NOISE_SURPRISE * preintegration.densities).any():
            preintegration = self.preintegrate(before, preintegration.steps)
        number, bias = before + 1, self.variables.bias(before)
        predicted = preintegration.pim.predict(self.variables.motion(before), bias)
        self.variables.add_state(number, predicted, bias)
        self.imu.join(number, preintegration)
        # Only the batched factor can place a frame between keyframes. Noise on the path between
        # them, which no camera sees, would inflate the scale.
        is_shaken = self.vision.keeps_scale_free = bool(
            preintegration.densities[1] > SHAKEN_ACCEL_DENSITY
        )
        is_batched = self.settings.factors.visual == "vins_batched"
        between = is_batched and preintegration.is_unbroken and not is_shaken
        self.measurements.tracks_slide = self.vision.tracks_slide
        self.measurements.append(Keyframe(number, tuple(segment)), preintegration, between)
        if between and len(segment) > 1:
            self.imu.add_midway_error(number, preintegration, self.variables)

    def add_first_priors(self, sigmas: StatePriors, bias: gtsam.imuBias.ConstantBias) -> None:
        """On the first keyframe: its present tilt and velocity, and this bias."""
        first = self.variables.motion(0)
        self.state_priors.add(tilt_prior(0, first.attitude().matrix(), sigmas.tilt_rad))
        self.state_priors.add(velocity_prior(0, first.bodyVelocity(), sigmas.velocity_m_s))
        self.state_priors.add(bias_prior(0, bias, sigmas.accel_bias_m_s2, sigmas.gyro_bias_rad_s))

    def attitudes(self) -> np.ndarray:
        """(K, 3, 3): R_world_body of each keyframe."""
        return self.variables.T_world_body(self.numbers)[:, :3, :3]
