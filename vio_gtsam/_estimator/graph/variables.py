"""What is estimated: the keyframes' states, the calibration and the SLAM landmarks."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import gtsam
import numpy as np

from vio_gtsam._config.estimator import EstimatorSettings
from vio_gtsam._estimator.graph.calibration import calibration_variables, extrinsics
from vio_gtsam._estimator.sensors.vision.lens import Lens, changed
from vio_gtsam._factors import keys
from vio_gtsam._factors.elimination import LensTables
from vio_gtsam._factors.track_kernels import Points
from vio_gtsam.sensors import CameraModel, Rig

_LINEAR_LENS_PX = 0.01


class SlamLandmarks:
    """The landmarks of long tracks, which stay in the smoother. The arrays are parallel."""

    def __init__(self) -> None:
        self.key, self.track_id = np.empty((2, 0), np.int64)
        self.first = Points(np.empty((0, 3, 3)), np.empty((0, 3)), np.empty((0, 3)))

    def __len__(self) -> int:
        return len(self.key)

    def add(self, new_keys: list[int], track_id: np.ndarray, points: Points) -> None:
        self.key = np.concatenate([self.key, np.array(new_keys, np.int64)])
        self.track_id = np.concatenate([self.track_id, track_id])
        self.first = Points(*map(np.concatenate, zip(self.first, points, strict=True)))

    def remove(self, unwanted_keys: list[int]) -> None:
        wanted = np.array([key not in unwanted_keys for key in self.key.tolist()], bool)
        self.key, self.track_id = self.key[wanted], self.track_id[wanted]
        self.first = Points(*(array[wanted] for array in self.first))


class Variables:
    """`values` is the latest estimate of every variable, in a local frame with z up."""

    def __init__(self, rig: Rig, settings: EstimatorSettings, first_ns: int) -> None:
        self.rig, self.first_ns = rig, first_ns
        self.lenses = [Lens(camera.model) for camera in rig.cameras]
        self.calibration = calibration_variables(rig, self.lenses, settings)
        self.calibration_keys = [variable.key for variable in self.calibration]
        self.slam = SlamLandmarks()
        self.values = gtsam.Values()
        self._landmarks_made = 0
        for variable in self.calibration:
            self.values.insert(variable.key, variable.given)

    def elapsed_s(self, t_ns: Any) -> Any:
        """From the first keyframe to a stamp, or to an array of them."""
        return (t_ns - self.first_ns) * 1e-9

    def time_offset_s(self, t_ns: Any) -> Any:
        """At a frame's stamp, or at an array of them."""
        offset_s, drift = (
            self.values.atVector(k).item() for k in (keys.TIME_OFFSET, keys.CLOCK_DRIFT)
        )
        return offset_s + drift * self.elapsed_s(t_ns)

    @property
    def T_body_cam(self) -> np.ndarray:
        """(cameras, 4, 4)."""
        return extrinsics(self.values, len(self.lenses))

    def lens_change(self, camera: int) -> np.ndarray:
        """(5,) at which bearings are taken. It is zero for a held lens, which saves work."""
        change = self.values.atVector(keys.lens(camera))
        return change * (np.abs(change * self.lenses[camera].px_per_unit).max() > _LINEAR_LENS_PX)

    def camera_model(self, camera: int) -> CameraModel:
        return changed(self.lenses[camera].given, self.lens_change(camera))

    def lens_tables(self) -> LensTables:
        each = (
            lens.table(self.values.atVector(keys.lens(c))) for c, lens in enumerate(self.lenses)
        )
        return LensTables(*map(np.array, zip(*each, strict=True)))

    def midway_errors(self, numbers: Sequence[int]) -> np.ndarray:
        """(K, 6); zero where no frames lie between a keyframe and the one before."""
        values, wanted = self.values, map(keys.midway_error, numbers)
        return np.array([values.atVector(k) if values.exists(k) else np.zeros(6) for k in wanted])

    def leaving_with(self, numbers: Sequence[int]) -> list[int]:
        """The keys of some keyframes' states, and of the midway errors on both sides of them."""
        midway = {keys.midway_error(later) for n in numbers for later in (n, n + 1)}
        states = [key for number in numbers for key in keys.state(number)]
        return states + sorted(filter(self.values.exists, midway))

    def T_world_body(self, numbers: Sequence[int]) -> np.ndarray:
        """(K, 4, 4) of some keyframes."""
        return keys.matrices(self.values, map(keys.pose, numbers))

    def motion(self, number: int) -> gtsam.NavState:
        pose, velocity, _ = keys.state(number)
        return gtsam.NavState(self.values.atPose3(pose), self.values.atVector(velocity))

    def bias(self, number: int) -> gtsam.imuBias.ConstantBias:
        return self.values.atConstantBias(keys.bias(number))

    def slam_estimates(self) -> np.ndarray:
        """(M, 3)."""
        return np.array([*map(self.values.atVector, self.slam.key.tolist())]).reshape(-1, 3)

    def add_state(
        self, number: int, motion: gtsam.NavState, bias: gtsam.imuBias.ConstantBias
    ) -> None:
        state = motion.pose(), motion.velocity(), bias
        for key, value in zip(keys.state(number), state, strict=True):
            self.values.insert(key, value)

    def set_motion(self, number: int, T_world_body: np.ndarray, v_world: np.ndarray) -> None:
        self.values.update(keys.pose(number), gtsam.Pose3(T_world_body))
        self.values.update(keys.velocity(number), v_world)

    def add_landmark(self, estimate: np.ndarray) -> int:
        """Its key. Landmarks are numbered apart from tracks, since a track may have several."""
        key, self._landmarks_made = keys.landmark(self._landmarks_made), self._landmarks_made + 1
        self.values.insert(key, estimate)
        return key

    def add_slam_landmarks(self, track_id: np.ndarray, points: Points) -> None:
        self.slam.add([*map(self.add_landmark, points.landmark)], track_id, points)


@dataclass(frozen=True)
class Covariance:
    """The joint covariance of some variables, in GTSAM's tangent coordinates."""

    matrix: np.ndarray
    columns: dict[int, slice]

    def index(self, *wanted: int) -> list[int]:
        every = range(len(self.matrix))
        return [column for key in wanted for column in every[self.columns[key]]]

    def of(self, *wanted: int) -> np.ndarray:
        """The block of the variables with these keys, in this order."""
        index = self.index(*wanted)
        return self.matrix.take(index, 0).take(index, 1)
