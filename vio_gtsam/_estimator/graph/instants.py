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
from vio_gtsam._factors.vectors import (
    axes_of,
    column_of,
    columns_of,
    composed,
    exp_turn,
    plus,
    row_of,
    scaled,
    set_column,
    set_row,
    turn_between,
    turned,
    vector_of,
)
from vio_gtsam._geometry import GRAVITY_M_S2
from vio_gtsam._jit import kernel

REACH_S = 0.3  # from the nearest frame; the body's rates carry it no farther
_GRAVITY = 0.0, 0.0, -GRAVITY_M_S2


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
    nearest = (stamps_ns[:-1] + (stamps_ns[1:] - stamps_ns[:-1]) // 2).searchsorted(t_imu_ns)
    return measurements.rows.take(nearest), (t_imu_ns - stamps_ns[nearest]) * 1e-9


def instants_at(
    rows: np.ndarray,
    late_s: np.ndarray,
    numbers: list[int],
    values: gtsam.Values,
    error: np.ndarray | None = None,
) -> Instants:
    """`late_s` (n,) after some frames, whose keyframes are among `numbers`.

    The IMU's `error` (n, 6) on the way is added to the attitudes and the positions.
    """
    slot = np.array(numbers).searchsorted(rows["keyframe"])
    T = keys.matrices(values, map(keys.pose, numbers))
    v = np.array([values.atVector(keys.velocity(number)) for number in numbers])
    bias = np.array([values.atConstantBias(keys.bias(n)).accelerometer() for n in numbers])
    error = np.zeros((len(rows), 6)) if error is None else error
    R, (p, v, turn_rate, turn_acceleration), by_entries = _carried(
        rows, late_s, slot, T, v, bias, matrix_entries(values), error
    )
    return Instants(R, p, v, turn_rate, turn_acceleration, slot, rows["share"], by_entries)


@kernel
def _carried(
    rows: np.ndarray,
    late_s: np.ndarray,
    slot: np.ndarray,
    T: np.ndarray,
    v: np.ndarray,
    accel_bias: np.ndarray,
    entries: np.ndarray,
    error: np.ndarray,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """From the K keyframes' states: R (n, 3, 3), the four vectors (4, n, 3), and `by_entries`."""
    count = len(rows)
    R, vectors, by_entries = (
        np.empty((count, 3, 3)),
        np.empty((4, count, 3)),
        np.empty((count, 6, 15)),
    )
    for n in range(count):
        row, i, j = rows[n], slot[n], min(slot[n] + 1, len(T) - 1)
        share, t_s, R_i = row["share"], late_s[n], axes_of(T, i)
        turn, shift = vector_of(error[n], 0), vector_of(error[n], 3)
        for k in range(15):
            by_turn = turned(R_i, column_of(row["by_entries"], 0, k))
            by_shift = turned(R_i, column_of(row["by_entries"], 3, k))
            set_column(by_entries[n], 0, k, by_turn)
            set_column(by_entries[n], 3, k, by_shift)
            change = entries[k] - row["entries"][k]
            turn, shift = plus(turn, change, by_turn), plus(shift, change, by_shift)

        misclosure = turn_between(composed(R_i, columns_of(row["gamma_end"])), axes_of(T, j))
        by_gyro = composed(R_i, columns_of(row["gamma"]))
        axes = composed(exp_turn(plus(turn, share, misclosure)), by_gyro)
        off_chord_m = plus(
            vector_of(row["off_chord_m"], 0), -row["off_chord_s2"], row_of(accel_bias, i)
        )
        p = plus(plus(shift, 1 - share, column_of(T[i], 0, 3)), share, column_of(T[j], 0, 3))
        p = plus(plus(p, 1.0, turned(R_i, off_chord_m)), row["off_chord_s2"], _GRAVITY)
        velocity = turned(R_i, vector_of(row["off_chord_m_s"], 0))
        velocity = plus(plus(velocity, 1 - share, row_of(v, i)), share, row_of(v, j))

        gained = scaled(t_s, plus(_GRAVITY, 1.0, turned(axes, vector_of(row["accel_m_s2"], 0))))
        rate, acceleration = vector_of(row["gyro_rad_s"], 0), vector_of(row["gyro_rad_s2"], 0)
        axes = composed(axes, exp_turn(scaled(t_s, plus(rate, t_s / 2, acceleration))))
        for axis in range(3):
            set_column(R[n], 0, axis, axes[axis])
        set_row(vectors[0], n, plus(p, t_s, plus(velocity, 0.5, gained)), 0)
        set_row(vectors[1], n, plus(velocity, 1.0, gained), 0)
        set_row(vectors[2], n, turned(axes, plus(rate, t_s, acceleration)), 0)
        set_row(vectors[3], n, turned(axes, acceleration), 0)
    return R, vectors, by_entries
