"""Depths as a stereo or structured-light sensor gives them, aligned to the first camera."""

import numpy as np

from vio_gtsam._config.simulation import SimulatedDepthSettings
from vio_gtsam._simulation.scene import Room, Snapshot, pixel_bearings
from vio_gtsam.sensors import CameraModel, DepthImage


class DepthSensor:
    def __init__(self, settings: SimulatedDepthSettings, seed: np.random.SeedSequence) -> None:
        self._settings, self._rng = settings, np.random.default_rng(seed)

    def sensed(self, true_m: np.ndarray) -> np.ndarray:
        """NaN out of range."""
        sigma_m = self._settings.sigma_at_1_m * true_m**2
        depth_m = true_m + sigma_m * self._rng.standard_normal(true_m.shape)
        return np.where((depth_m > 0) & (true_m < self._settings.range_m), depth_m, np.nan)


class DepthRenderer:
    def __init__(self, model: CameraModel, room: Room, sensor: DepthSensor) -> None:
        self._rays, self._room, self._sensor = pixel_bearings(model), room, sensor

    def render(self, shot: Snapshot) -> DepthImage:
        height, width, _ = self._rays.shape
        T_by_row = shot.T_at_rows(0, np.arange(height), height)
        origins = T_by_row[:, None, :3, 3] - shot.room_shifts_m(width)
        range_m = self._room.range_m(origins, self._rays @ T_by_row[:, :3, :3].swapaxes(1, 2))
        true_m = range_m * self._rays[..., 2] * (not shot.dark)
        return DepthImage(shot.t_ns, self._sensor.sensed(true_m).astype(np.float32))
