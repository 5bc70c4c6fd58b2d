"""What a calibration file holds, which may be less than a whole rig."""

import logging
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from vio_gtsam._config.dataset import MAX_NOISE, MAX_READOUT_S, MIN_NOISE
from vio_gtsam._errors import InputError
from vio_gtsam._geometry import inverse
from vio_gtsam.sensors import Camera, CameraModel, ImuIntrinsics, ImuNoise, Rig

logger = logging.getLogger("vio_gtsam")

# Kalibr's names, in the order of ImuNoise's fields.
NOISE_KEYS = (
    "gyroscope_noise_density",
    "accelerometer_noise_density",
    "gyroscope_random_walk",
    "accelerometer_random_walk",
)
# Of a consumer MEMS IMU, with room in the random walks for changes of temperature.
_TYPICAL_NOISE = dict(zip(NOISE_KEYS, (2e-4, 2e-3, 2e-5, 3e-3), strict=True))


@dataclass(frozen=True)
class CameraEntry:
    model: CameraModel
    T_body_cam: np.ndarray | None
    time_offset_s: float = 0.0  # of the middle row
    topic: str | None = None
    readout_s: float | None = None
    # If the file describes the rectified images too: their lens, and T_cam_rectified.
    rectified: tuple[CameraModel, np.ndarray] | None = None


@dataclass(frozen=True)
class ImuEntry:
    noise: Mapping[str, float] = field(default_factory=dict)  # by NOISE_KEYS; some may be missing
    rate_hz: float | None = None
    topic: str | None = None
    intrinsics: ImuIntrinsics | None = None
    # VINS gives sigmas of one sample, which become densities once the IMU's rate is known.
    per_sample_noise: Mapping[str, float] = field(default_factory=dict)

    @property
    def lacks_noise(self) -> bool:
        return len({*self.noise, *self.per_sample_noise}) < len(NOISE_KEYS)

    def completed_by(self, other: "ImuEntry") -> "ImuEntry":
        added = {k: value for k, value in other.noise.items() if k not in self.per_sample_noise}
        return ImuEntry(
            {**added, **self.noise},
            self.rate_hz or other.rate_hz,
            self.topic or other.topic,
            self.intrinsics or other.intrinsics,
            self.per_sample_noise,
        )


@dataclass(frozen=True)
class Calibration:
    source: str
    cameras: tuple[CameraEntry, ...]
    imu: ImuEntry = field(default_factory=ImuEntry)
    has_extrinsics: bool = True  # if not, the cameras' poses hold only among themselves
    is_on_disk: bool = True

    def sizes_px(self, cameras: Sequence[int]) -> list[tuple[int, int]]:
        return [self.cameras[camera].model.size_px for camera in cameras]

    def offsets_s(self, cameras: Sequence[int]) -> list[float]:
        return [self.cameras[camera].time_offset_s for camera in cameras]

    def places(self, camera: int) -> bool:
        """Whether it gives the camera's pose relative to the IMU."""
        return self.has_extrinsics and self.cameras[camera].T_body_cam is not None

    def rig(self, cameras: Sequence[int], given_noise: Mapping[str, float], rate_hz: float) -> Rig:
        """The rig of these cameras, or an error that says what the file lacks.

        `rate_hz` is the rate at which the IMU was recorded.
        """
        if not cameras:
            return Rig((), self._noise(given_noise, rate_hz), imu_intrinsics=self.imu.intrinsics)
        first = self.cameras[cameras[0]]
        has_extrinsics = self.places(cameras[0])
        chosen = self._placed(cameras)
        if not has_extrinsics:
            logger.warning(
                f"{self.source} gives no transform between the camera and the IMU. "
                "It has to be found from the motion, which needs turns about at least two axes."
            )
            T_first_body = inverse(chosen[0].T_body_cam)
            others = (replace(c, T_body_cam=T_first_body @ c.T_body_cam) for c in chosen[1:])
            chosen = (Camera(first.model, np.eye(4)), *others)
        noise = self._noise(given_noise, rate_hz)
        return Rig(
            chosen, noise, first.time_offset_s, first.readout_s, self.imu.intrinsics, has_extrinsics
        )

    def _placed(self, cameras: Sequence[int]) -> tuple[Camera, ...]:
        placed, first = [], self.cameras[cameras[0]]
        for camera in cameras:
            entry = self.cameras[camera]
            if entry.T_body_cam is None and len(cameras) > 1:
                raise InputError(
                    f"{self.source} lacks the transform between camera {camera} and the IMU or the "
                    "other cameras. Add it, or use fewer, as with --set 'dataset.cameras=[0]'."
                )
            if abs(entry.readout_s or 0.0) > MAX_READOUT_S:
                raise InputError(
                    f"{self.source} gives a rolling shutter's readout of {entry.readout_s:g} s, "
                    f"beyond the limit of {MAX_READOUT_S:g} s. Check its unit."
                )
            T_body_cam = np.eye(4) if entry.T_body_cam is None else entry.T_body_cam
            extra_offset_s = entry.time_offset_s - first.time_offset_s
            readout_s = None if entry.readout_s == first.readout_s else entry.readout_s
            placed.append(Camera(entry.model, T_body_cam, extra_offset_s, readout_s))
        return tuple(placed)

    def _noise(self, given: Mapping[str, float], rate_hz: float) -> ImuNoise:
        densities = {key: sigma / rate_hz**0.5 for key, sigma in self.imu.per_sample_noise.items()}
        noise = {**densities, **self.imu.noise, **given}
        if missing := [key for key in NOISE_KEYS if key not in noise]:
            by_file = "put Kalibr's imu.yaml beside it, or " * self.is_on_disk
            logger.warning(
                f"{self.source} lacks the IMU's {', '.join(missing)}, so typical values are used. "
                f"To give your own, {by_file}set each as in "
                f"--set dataset.imu_noise.{missing[0]}={_TYPICAL_NOISE[missing[0]]:g}"
            )
            noise = _TYPICAL_NOISE | noise
        if absurd := [key for key in NOISE_KEYS if not MIN_NOISE <= noise[key] <= MAX_NOISE]:
            raise InputError(
                f"The IMU of {self.source} has the {absurd[0]} {noise[absurd[0]]:g}. "
                f"Give a value from {MIN_NOISE:g} to {MAX_NOISE:g}."
            )
        gyro, accel, gyro_walk, accel_walk = (noise[key] for key in NOISE_KEYS)
        return ImuNoise(gyro, accel, gyro_walk, accel_walk, self.imu.rate_hz)


def imu_intrinsics(
    gyro_matrix: np.ndarray, accel_matrix: np.ndarray, gyro_by_accel: np.ndarray
) -> ImuIntrinsics | None:
    """None for an ideal IMU, which is what files hold when nobody calibrated it."""
    errors = gyro_matrix - np.eye(3), accel_matrix - np.eye(3), gyro_by_accel
    return ImuIntrinsics(gyro_matrix, accel_matrix, gyro_by_accel) if np.any(errors) else None
