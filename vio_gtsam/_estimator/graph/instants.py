"""The body's state at any instant of the window, as a function of its keyframes.

An instant has no variable of its own. The IMU gives the shape of the path between two keyframes,
far more precisely than another sensor measures it, and the keyframes pin its ends. From the nearest
frame on that path, the body's rates carry it over the last few milliseconds.
"""

from dataclasses import dataclass

import gtsam
import numpy as np

from vio_gtsam._estimator.graph.measurements import Measurements
from vio_gtsam._factors import keys
from vio_gtsam._factors.imu import matrix_entries
from vio_gtsam._geometry import GRAVITY_M_S2, UP, exp_so3, log_so3, rotated, transposed

REACH_S = 0.3  # from the nearest frame; the body's rates carry it no farther


@dataclass(frozen=True)
class Instants:
    """The body at n instants, in the axes of the window's frame."""

    R: np.ndarray  # (n, 3, 3)
    p: np.ndarray  # (n, 3)
    v: np.ndarray  # (n, 3)
    turn_rate: np.ndarray  # (n, 3)
    turn_acceleration: np.ndarray  # (n, 3)
    slot: np.ndarray  # (n,) the place in the window of the keyframe at or before each
    share: np.ndarray  # (n,) of the way to the next keyframe
    by_entries: np.ndarray  # (n, 6, 15) of the attitude and the position, by the IMU's matrices

    def by_keyframe(self, count: int) -> np.ndarray:
        """(n, K): the share that each keyframe's world twist has in that of each instant."""
        return np.maximum(1 - np.abs((self.slot + self.share)[:, None] - np.arange(count)), 0)


def nearest_rows(measurements: Measurements, t_imu_ns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For stamps (n,), the nearest frames' rows, and how many seconds later the stamps are."""
    stamps_ns = measurements.rows["t_imu_ns"]
    nearest = (stamps_ns[:-1] + np.diff(stamps_ns) // 2).searchsorted(t_imu_ns)
    return measurements.rows[nearest], (t_imu_ns - stamps_ns[nearest]) * 1e-9


def instants_at(
    rows: np.ndarray,
    late_s: np.ndarray,
    numbers: list[int],
    values: gtsam.Values,
    error: np.ndarray | float = 0.0,
) -> Instants:
    """`late_s` (n,) after some frames, whose keyframes are among `numbers`.

    The IMU's `error` (n, 6) on the way is added to the attitudes and the positions.
    """
    slot = np.searchsorted(numbers, rows["keyframe"])
    T = keys.matrices(values, map(keys.pose, numbers))
    v = np.array([values.atVector(keys.velocity(number)) for number in numbers])
    bias = np.array([values.atConstantBias(keys.bias(n)).accelerometer() for n in numbers])
    next_slot, gravity = np.minimum(slot + 1, len(T) - 1), GRAVITY_M_S2 * UP
    before, after, R_before = T[slot], T[next_slot], T[slot, :3, :3]
    share, off_chord_s2 = rows["share"][:, None], rows["off_chord_s2"][:, None]
    by_entries = (R_before[:, None] @ rows["by_entries"].reshape(-1, 2, 3, 15)).reshape(-1, 6, 15)
    error = error + rotated(by_entries, matrix_entries(values) - rows["entries"])

    misclosure = log_so3(after[:, :3, :3] @ transposed(R_before @ rows["gamma_end"]))
    R = exp_so3(share * misclosure + error[:, :3]) @ R_before @ rows["gamma"]
    p = (1 - share) * before[:, :3, 3] + share * after[:, :3, 3] + error[:, 3:]
    p += rotated(R_before, rows["off_chord_m"] - off_chord_s2 * bias[slot]) - off_chord_s2 * gravity
    v = (1 - share) * v[slot] + share * v[next_slot] + rotated(R_before, rows["off_chord_m_s"])

    late_s = late_s[:, None]
    gained = (rotated(R, rows["accel_m_s2"]) - gravity) * late_s
    R = R @ exp_so3((rows["gyro_rad_s"] + rows["gyro_rad_s2"] * late_s / 2) * late_s)
    return Instants(
        R,
        p + (v + gained / 2) * late_s,
        v + gained,
        rotated(R, rows["gyro_rad_s"] + rows["gyro_rad_s2"] * late_s),
        rotated(R, rows["gyro_rad_s2"]),
        slot,
        rows["share"],
        by_entries,
    )
