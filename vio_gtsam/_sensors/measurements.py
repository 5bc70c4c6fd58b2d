"""What sensors deliver."""

from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class ImuSamples:
    """IMU readings in the body frame, stamped by the IMU's clock."""

    t_ns: np.ndarray  # (n,) int64
    gyro_rad_s: np.ndarray  # (n, 3)
    accel_m_s2: np.ndarray  # (n, 3) specific force: +9.81 upward at rest

    def __len__(self) -> int:
        return len(self.t_ns)

    def __getitem__(self, rows: slice | np.ndarray) -> "ImuSamples":
        return ImuSamples(self.t_ns[rows], self.gyro_rad_s[rows], self.accel_m_s2[rows])

    def first_at_or_after(self, t_ns: int) -> int:
        """The row of that sample, or the number of rows if there is none."""
        return int(self.t_ns.searchsorted(t_ns))

    def spanning(self, start_ns: int, end_ns: int) -> "ImuSamples":
        """From the last sample at or before `start_ns` to the first at or after `end_ns`."""
        first = max(self.first_at_or_after(start_ns + 1) - 1, 0)
        return self[first : self.first_at_or_after(end_ns) + 1]


@dataclass(frozen=True)
class TrackedFrame:
    """The features of all cameras at one instant. An id names one point, in every camera."""

    t_ns: int
    camera: np.ndarray  # (n,) int64, index into the rig's cameras
    track_id: np.ndarray  # (n,) int64
    uv_px: np.ndarray  # (n, 2) float64, raw (distorted) pixels


@dataclass(frozen=True)
class ImageFrame:
    """One 8-bit grey image per camera of the rig; None where a second camera's is missing."""

    t_ns: int
    images: tuple[np.ndarray | None, ...]
