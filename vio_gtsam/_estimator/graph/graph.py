"""The factor graph of a window: its measurements, its variables and the rig's sensors."""

from collections.abc import Callable, Sequence
from typing import TypeVar

import gtsam
import numpy as np

from vio_gtsam._config.estimator import EstimatorSettings
from vio_gtsam._estimator.graph.measurements import Frame, Keyframe, Measurements
from vio_gtsam._estimator.graph.priors import CalibrationPriors
from vio_gtsam._estimator.graph.sensor import Sensor
from vio_gtsam._estimator.graph.variables import Covariance, Variables
from vio_gtsam._estimator.sensors import aids_of
from vio_gtsam._estimator.sensors.imu.preintegration import Preintegration
from vio_gtsam._estimator.sensors.imu.sensor import Imu
from vio_gtsam._estimator.sensors.vision.sensor import Vision
from vio_gtsam._estimator.sensors.vision.standstill import Standstill
from vio_gtsam.sensors import Rig, State

Segment = Sequence[Frame]  # the frames after one keyframe, up to and including the next
_Sensor = TypeVar("_Sensor", bound=Sensor)


class Graph:
    """The start, the smoother, the refinement and the studies all solve one of these."""

    def __init__(
        self, rig: Rig, settings: EstimatorSettings, segments: Sequence[Segment], first: State
    ) -> None:
        """One keyframe at the end of each segment, where the IMU takes it from the first state."""
        self.rig, self.settings, frame = rig, settings, segments[0][-1]
        self.measurements, self.variables = Measurements(), Variables(rig, frame.t_ns)
        self.calibration = CalibrationPriors(self.variables)
        self.sensors: list[Sensor] = []
        self.vision = self.attach(Vision)
        self.imu = self.attach(Imu)
        self.standstill = self.attach(lambda *graph: Standstill(*graph, vision=self.vision))
        self.aids = [*map(self.attach, aids_of(settings))]

        bias = gtsam.imuBias.ConstantBias(first.accel_bias_m_s2, first.gyro_bias_rad_s)
        motion = gtsam.NavState(gtsam.Pose3(first.T_world_body), first.v_world_m_s)
        self.variables.add_state(0, motion, bias)
        self.add_keyframe([frame], self.imu.preintegrate(0, [frame.steps]))
        for before, segment in enumerate(segments[1:]):
            self.add_keyframe(segment, self.imu.preintegrate(before, [f.steps for f in segment]))

    @property
    def numbers(self) -> list[int]:
        return self.measurements.numbers

    @property
    def newest(self) -> Keyframe:
        return self.measurements.keyframes[-1]

    def attach(self, make: Callable[..., _Sensor]) -> _Sensor:
        sensor = make(self.settings, self.measurements, self.variables)
        self.sensors.append(sensor)
        self.calibration.add(variables := sensor.calibration())
        sensor.calibration_keys = tuple(variable.key for variable in variables)
        return sensor

    def add_keyframe(self, segment: Segment, preintegration: Preintegration) -> None:
        keyframe = self.imu.predict(segment, preintegration)
        readings = [reading for frame in segment for reading in frame.readings]
        for sensor in self.sensors:
            sensor.take(keyframe, [r for r in readings if isinstance(r, sensor.measurement or ())])

    def factors(
        self, sensors: Sequence[Sensor], leaving: Sequence[int] = ()
    ) -> list[gtsam.NonlinearFactor]:
        """At the latest estimate."""
        return [factor for sensor in sensors for factor in sensor.factors([*leaving])]

    def factors_but_tracks(self) -> list[gtsam.NonlinearFactor]:
        """For a batch solver, which has to fit the tracks anew for each cost."""
        others = [sensor for sensor in self.sensors if sensor is not self.vision]
        return self.factors(others) + self.vision.midway_priors()

    def review_calibration(self, covariance: Covariance) -> bool:
        """Returns whether its priors have changed."""
        self.calibration.weigh(self.vision.tracks.total, self.vision.has_white_errors)
        return self.calibration.review(covariance)

    def attitudes(self) -> np.ndarray:
        """(K, 3, 3): R_world_body of each keyframe."""
        return self.variables.T_world_body(self.numbers)[:, :3, :3]
