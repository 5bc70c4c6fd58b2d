"""What the cameras look at, frame by frame. Tracks and rendered images share it."""

from dataclasses import dataclass

import numpy as np

from vio_gtsam._config.simulation import Spans
from vio_gtsam.sensors import CameraModel

OBJECT_SHARE_OF_WIDTH = 1 / 3
ROW_SHARES = np.array([-0.5, 0.0, 0.5])  # top, middle and bottom, as shares of the readout time
_CLEARANCE_M = np.array([3.0, 3.0, 1.5])
_OBJECT_SWAY_M = np.array([1.0, 1.0, 0.3])
_OBJECT_RATES_RAD_S = np.array([0.7, 0.5, 1.1])


@dataclass(frozen=True)
class Reach:
    """How far from a camera the tracks' points lie."""

    first_seen_m: tuple[float, float]  # the least and the greatest distance
    farthest_m: float


@dataclass(frozen=True)
class Room:
    """A box along the world's axes."""

    low_m: np.ndarray  # (3,)
    high_m: np.ndarray  # (3,)

    @classmethod
    def around(cls, p_world: np.ndarray) -> "Room":
        return cls(p_world.min(0) - _CLEARANCE_M, p_world.max(0) + _CLEARANCE_M)

    def range_m(self, p_world: np.ndarray, directions: np.ndarray) -> np.ndarray:
        """From a point inside to the faces, along unit directions (..., 3)."""
        gaps_m = np.where(directions > 0, self.high_m - p_world, p_world - self.low_m)
        return 1 / (np.abs(directions) / gaps_m).max(-1)


@dataclass(frozen=True)
class Snapshot:
    """The truth about one frame."""

    t_ns: int
    exposed: tuple[int, ...]  # the cameras that take an image
    T_world_cam: np.ndarray  # (cameras, 4, 4)
    dark: bool
    object_shift_m: np.ndarray | None  # (3,) how far the moving object is from its place of rest
    T_by_row: np.ndarray | None = None  # (3, cameras, 4, 4) at ROW_SHARES, for a rolling shutter

    def T_at_rows(self, camera: int, v_px: np.ndarray, height_px: int) -> np.ndarray:
        """T_world_cam (n, 4, 4) when these rows are exposed. A parabola fits so short a time."""
        if self.T_by_row is None:
            return np.broadcast_to(self.T_world_cam[camera], (len(v_px), 4, 4))
        top, middle, bottom = self.T_by_row[:, camera]
        share = (np.nan_to_num(v_px) / (height_px - 1) - 0.5).clip(-0.5, 0.5)[:, None, None]
        return middle + share * (bottom - top) + 2 * share**2 * (top - 2 * middle + bottom)

    def room_shifts_m(self, width_px: int) -> np.ndarray:
        """(width, 3) for each column: in images, the object is a moving copy of the room."""
        shifts_m = np.zeros((width_px, 3))
        if self.object_shift_m is not None:
            shifts_m[: round(OBJECT_SHARE_OF_WIDTH * width_px)] = self.object_shift_m
        return shifts_m


def pixel_bearings(model: CameraModel) -> np.ndarray:
    """(height, width, 3); NaN where the model does not hold."""
    width, height = model.size_px
    uv_px = np.stack(np.meshgrid(np.arange(width), np.arange(height)), axis=-1).astype(float)
    return model.unproject(uv_px.reshape(-1, 2)).reshape(height, width, 3)


def within(spans_s: Spans, t_s: float) -> bool:
    return any(start <= t_s < end for start, end in spans_s)


def object_shift_m(t_s: float) -> np.ndarray:
    return _OBJECT_SWAY_M * np.sin(_OBJECT_RATES_RAD_S * t_s)
