"""The streaming entry point."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import gtsam
import numpy as np
from numpy.typing import ArrayLike

from vio_gtsam._config.ignored import warn_of_idle_settings
from vio_gtsam._config.schema import Config
from vio_gtsam._errors import EstimationError, InputError
from vio_gtsam._estimator.graph.calibration import CalibrationEstimate
from vio_gtsam._estimator.results import Estimate, KeyframeKeys, Landmarks
from vio_gtsam._estimator.sensors.custom import CustomSensor
from vio_gtsam._mapping.results import Loop
from vio_gtsam._pipeline.stream import arguments
from vio_gtsam._pipeline.stream.clock_gap import ClockGap
from vio_gtsam._pipeline.stream.driver import Driver, one_thread
from vio_gtsam._pipeline.stream.intake import Intake
from vio_gtsam.sensors import Rig, State

if TYPE_CHECKING:
    from vio_gtsam._mapping.mapper import Mapper

_LONGEST_DELAY_S = 60.0


class Odometry:
    """Estimates from measurements as they arrive.

    Frames and IMU samples may come in either order. A frame waits for the IMU to reach it, until
    a frame `max_delay_s` newer arrives. Each `add_*` of a measurement returns the estimates of
    the frames that it let through, oldest first.

    While one thread is in such a call, others may add measurements and propagate without waiting.
    """

    def __init__(
        self,
        rig: Rig,
        config: Config | None = None,
        *,
        max_delay_s: float = 0.5,
        initial_state: State | None = None,
        checks: bool = False,
        sensors: Sequence[type[CustomSensor]] = (),
    ) -> None:
        """`initial_state` is at the first frame, for `initialization.method: groundtruth`.

        With `checks`, faults in the units, the axes and the calibration are logged as warnings.
        `sensors` are of your own; `add` takes their measurements.
        """
        config = config or Config()
        warn_of_idle_settings(config)
        if not 0 <= max_delay_s <= _LONGEST_DELAY_S:
            raise InputError(f"max_delay_s must be from 0 to {_LONGEST_DELAY_S:g} seconds.")
        if (initial_state is not None) != (config.initialization.method == "groundtruth"):
            raise InputError(
                "initial_state and initialization.method: groundtruth go together. "
                "Give both or neither."
            )
        self._rig, self._config, self._mapper = rig, config, _mapper_for(rig, config)
        driver = Driver(
            rig, config, max_delay_s, initial_state, None, self._mapper, _checked(sensors)
        )
        gap = ClockGap(rig.time_offset_s, driver.max_delay_ns)
        self._estimator = driver.estimator
        self._intake = Intake(rig, config, driver, checks, gap=gap)

    @property
    def latest(self) -> Estimate | None:
        """The newest frame's status, state and covariance; None before the first."""
        return self._intake.latest

    @property
    def dropped(self) -> dict[str, int]:
        """How many measurements were wild, repeated or late: of `imu`, `frames` and each sensor."""
        return self._intake.dropped

    @property
    def T_map_world(self) -> np.ndarray | None:
        """(4, 4) from the odometry's world to the map, for the latest pose and those propagated.

        None without mapping, and until the rig has been placed in the map of `mapping.load`.
        """
        T = self._mapper.T_map_world if self._mapper else None
        return None if T is None else T.copy()

    @property
    def corrected(self) -> State | None:
        """The newest frame's state in the map; None while it or `T_map_world` is not known."""
        state = self.latest.state if self.latest else None
        return self._mapper.corrected(state) if self._mapper and state else None

    def add(self, measurement: Any) -> list[Estimate]:
        """One of any kind: a type of `vio_gtsam.sensors`, or that of a sensor of your own."""
        return self._intake.add(arguments.checked(self._rig, measurement))

    def add_imu(
        self, t_ns: ArrayLike, gyro_rad_s: ArrayLike, accel_m_s2: ArrayLike
    ) -> list[Estimate]:
        """One sample, or n of them as arrays of shapes (n,), (n, 3) and (n, 3)."""
        return self._intake.add(arguments.imu_samples(t_ns, gyro_rad_s, accel_m_s2))

    def add_images(self, t_ns: int, *images: np.ndarray | None) -> list[Estimate]:
        """One grey uint8 image for each camera; None for one that has none at this stamp."""
        return self._intake.add(arguments.image_frame(self._rig, t_ns, images))

    def add_tracks(
        self, t_ns: int, track_id: ArrayLike, uv_px: ArrayLike, camera: ArrayLike = 0
    ) -> list[Estimate]:
        """All observations of one frame: ids (n,), raw pixels (n, 2), and their cameras."""
        frame = arguments.tracked_frame(self._rig, t_ns, track_id, uv_px, camera)
        return self._intake.add(frame)

    def flush(self) -> list[Estimate]:
        """Processes the frames that still wait for IMU samples. Call it when the data end."""
        return self._intake.flush()

    def reset(self) -> None:
        """Starts again at the next frame, from the last good pose, as after a loss."""
        self._intake.restart()

    def add_factor(
        self, build: Callable[[KeyframeKeys], gtsam.NonlinearFactor], t_ns: int | None = None
    ) -> None:
        """Adds the factor that `build` makes from the keys of a state in the world frame.

        That is the state at `t_ns` (camera's clock), or else the newest keyframe's.
        """
        if not (window := self._estimator.window):
            raise EstimationError("There is no keyframe for a factor yet; wait for a pose.")
        shift_ns = self._intake.shift_ns
        window.added_factors.add(
            lambda keys: build(replace(keys, t_ns=keys.t_ns - shift_ns)),
            None if t_ns is None else arguments.stamp(t_ns) + shift_ns,
        )

    def propagate(self, t_ns: int) -> State | None:
        """The state at `t_ns` (camera's clock), as the IMU carries a keyframe on to it.

        None while there is no estimate, and for a stamp before the last two keyframes.
        """
        prediction = self._intake.predict(arguments.stamp(t_ns))
        return prediction.state if prediction else None

    def propagate_with_covariance(self, t_ns: int) -> tuple[State, np.ndarray] | None:
        """As `propagate`, with the pose's covariance (6, 6) in the order of an `Estimate`'s."""
        prediction = self._intake.predict(arguments.stamp(t_ns))
        return (prediction.state, prediction.pose_covariance()) if prediction else None

    def landmarks(self) -> Landmarks:
        """The well-triangulated points of the window."""
        with one_thread():
            return self._estimator.landmarks()

    def calibration(self) -> CalibrationEstimate:
        """The rig as now estimated, with its sigmas."""
        return self._estimator.calibration()

    def loops(self) -> tuple[Loop, ...]:
        """Those closed so far, oldest first."""
        return tuple(self._mapper.loops) if self._mapper else ()

    def save_map(self, folder: Path | str) -> None:
        """Refines all so far and saves the map, over an earlier one. The stream can go on."""
        if not self._mapper:
            raise InputError("There is no map to save. Set mapping.enabled in the configuration.")
        from vio_gtsam._mapping.assembly import refine_and_save

        with one_thread():
            refine_and_save(self._mapper, self._config, Path(folder))


Stream = Odometry


def _checked(sensors: Sequence[type[CustomSensor]]) -> Sequence[type[CustomSensor]]:
    for sensor in sensors:
        if not (isinstance(sensor, type) and issubclass(sensor, CustomSensor)):
            raise InputError(f"sensors takes subclasses of CustomSensor, not {sensor!r}.")
        if sensor.measurement is None or sensor.name == CustomSensor.name:
            raise InputError(f"Give {sensor.__name__} a name, and the type of its measurement.")
    return sensors


def _mapper_for(rig: Rig, config: Config) -> "Mapper | None":
    if not config.mapping.is_on:
        return None
    from vio_gtsam._mapping import mapper, storage  # they load OpenCV

    load = config.mapping.load
    return mapper.Mapper(rig, storage.load_map(load) if load else None)
