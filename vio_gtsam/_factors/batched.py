"""GTSAM factors from a reduced system of tracks.

The system is linearised at the latest estimate in world twists, where a rigid motion of the whole
window is the same vector wherever the window is. Only the step from twists to GTSAM's body-frame
tangents depends on the poses. Taking that step at the first estimates keeps the nullspace of the
marginal prior exactly, while the projection's derivatives stay current.

Scale can be treated alike. Otherwise the factors seem to see a little of it, which steadies it on
real tracks, but holds on to an early, wrong scale against a noisy accelerometer.
"""

import gtsam
import numpy as np

from vio_gtsam._factors import keys
from vio_gtsam._factors.adapters import Linearisation, custom_factor, unit_noise
from vio_gtsam._factors.vectors import axes_of, column_of, cross, plus, set_column, vector_of
from vio_gtsam._geometry import rotated, transposed
from vio_gtsam._jit import kernel

# GTSAM multiplies out a factor's zeros too; small groups waste few of them and few callbacks.
_LANDMARKS_PER_FACTOR = 12


_LEAST_EXTENT_M = 0.05


def growth_by_position(p_m: np.ndarray, piece: np.ndarray) -> np.ndarray:
    """(K, 3): the relative growth of a path (K, 3), by a step of each position.

    Each `piece` (K,) grows about its own centre, since no track ties it to the others.
    """
    same = piece[:, None] == piece
    centred_m = p_m - same @ p_m / same.sum(1, keepdims=True)
    return centred_m / ((centred_m**2).sum() + len(p_m) * _LEAST_EXTENT_M**2)


class TwistChart:
    """Builds factors on some keyframes and other variables from rows in world twists."""

    def __init__(
        self,
        variables: list[int],
        latest: gtsam.Values,
        origin_m: np.ndarray,
        piece: np.ndarray | None,
        fej: bool,
    ) -> None:
        """The keyframes' poses come first among the `variables`.

        With a `piece` for each of them, the factors keep the scale free too.
        """
        self._keys, self._latest = variables, latest.extract(variables)
        self._columns = keys.columns(variables, self._latest).values()
        self._poses = [key for key in variables if keys.is_pose(key)]
        self._origin_m, self._piece, self._fej = origin_m, piece, fej
        self._cached: tuple[bytes, np.ndarray] = (b"", np.empty(0))

    def pose_factor(self, rows: np.ndarray) -> gtsam.NonlinearFactor:
        """For the cost ‖rows·(twists, other steps, 1)‖²."""
        return custom_factor(
            self._keys, unit_noise(len(rows)), lambda first: self._in_tangents(rows, first)
        )

    def landmark_factors(
        self, landmarks: list[int], estimates: np.ndarray, R: np.ndarray, S: np.ndarray
    ) -> list[gtsam.NonlinearFactor]:
        """For the costs ‖R·(landmark − estimate) + S·(twists, other steps, 1)‖²."""
        starts = range(0, len(landmarks), _LANDMARKS_PER_FACTOR)
        groups = (slice(start, start + _LANDMARKS_PER_FACTOR) for start in starts)
        return [self._landmark_factor(landmarks[g], estimates[g], R[g], S[g]) for g in groups]

    def _landmark_factor(
        self, landmarks: list[int], estimates: np.ndarray, R: np.ndarray, S: np.ndarray
    ) -> gtsam.NonlinearFactor:
        count = len(landmarks)
        by_landmark = np.zeros((count, count, 3, 3))
        by_landmark[range(count), range(count)] = R

        def residual(first: gtsam.Values) -> Linearisation:
            error, jacobians = self._in_tangents(S.reshape(3 * count, -1), first)
            offset = np.array([first.atVector(key) for key in landmarks]) - estimates
            error = error + (R @ offset[:, :, None]).ravel()
            return error, [*jacobians, *by_landmark.reshape(count, -1, 3)]

        return custom_factor(self._keys + landmarks, unit_noise(3 * count), residual)

    def _in_tangents(self, rows: np.ndarray, first: gtsam.Values) -> Linearisation:
        step = first.extract(self._keys).localCoordinates(self._latest).vector(self._keys)
        if step.tobytes() != self._cached[0]:
            self._cached = step.tobytes(), self._twists_by_tangents(first)
        by_tangents, columns = self._cached[1], np.array(rows[:, :-1], order="F")  # as in Eigen
        size = len(by_tangents)
        np.matmul(by_tangents.T, rows[:, :size].T, out=columns.T[:size])
        return rows[:, -1] - columns @ step, [columns[:, part] for part in self._columns]

    def _twists_by_tangents(self, first: gtsam.Values) -> np.ndarray:
        """The square matrix from the poses' tangent steps at `first` to their twists."""
        T_first = keys.matrices(first, self._poses).reshape(-1, 4, 4)
        T = T_first if self._fej else keys.matrices(self._latest, self._poses).reshape(-1, 4, 4)
        matrix = _adjoints(T, T_first, self._origin_m)
        if self._fej and self._piece is not None:
            # Growing the first estimates must look like growing the latest ones.
            p_first, translations = T_first[:, :3, 3], np.arange(len(matrix)) % 6 >= 3
            moved_m = keys.matrices(self._latest, self._poses)[:, :3, 3] - p_first
            growth = rotated(
                transposed(T_first[:, :3, :3]), growth_by_position(p_first, self._piece)
            )
            matrix[np.ix_(translations, translations)] += np.outer(moved_m, growth)
        return matrix


@kernel
def _adjoints(T: np.ndarray, T_first: np.ndarray, origin_m: np.ndarray) -> np.ndarray:
    """Of K poses, on a diagonal. A position steps along its first estimate's axes in any case."""
    matrix = np.zeros((6 * len(T), 6 * len(T)))
    for k in range(len(T)):
        axes, p = axes_of(T, k), plus(column_of(T[k], 0, 3), -1.0, vector_of(origin_m, 0))
        for axis in range(3):
            set_column(matrix, 6 * k, 6 * k + axis, axes[axis])
            set_column(matrix, 6 * k + 3, 6 * k + axis, cross(p, axes[axis]))
            set_column(matrix, 6 * k + 3, 6 * k + 3 + axis, axes_of(T_first, k)[axis])
    return matrix
