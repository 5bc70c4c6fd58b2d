"""Shared landmarks move with a keyframe.

A landmark is a direction and an inverse depth from its anchor. If anchors stood still, a step that
shifts the path by metres, as fixes and long drives ask for, would be far from linear in those.
"""

from typing import NamedTuple

import gtsam
import numpy as np

from vio_gtsam._factors import keys
from vio_gtsam._factors.track_kernels import Points
from vio_gtsam._geometry import rotated, transposed

NO_HOME = 0  # of a loaded map's landmark, which is a constant


class Anchors(NamedTuple):
    landmark: np.ndarray  # (n,) keys
    home: np.ndarray  # (n,) the keys of their keyframes' poses
    T_home_anchor: np.ndarray  # (n, 4, 4)

    def of(self, rows: np.ndarray | list[int]) -> "Anchors":
        return Anchors(*(column[rows] for column in self))

    def points(self, whole: gtsam.Values) -> Points:
        T = homes(whole, self.home) @ self.T_home_anchor
        landmarks = np.reshape([*map(whole.atVector, self.landmark.tolist())], (-1, 3))
        return Points(T[:, :3, :3].copy(), T[:, :3, 3].copy(), landmarks)

    def retracted(self, whole: gtsam.Values, step: gtsam.VectorValues) -> gtsam.Values:
        """The step is for anchors that stand still, so it loses what their motion now does."""
        own = self.of(self.home != NO_HOME)
        turn, shift_m = np.hsplit(np.reshape([*map(step.at, own.home.tolist())], (-1, 6)), 2)
        landmark = own.points(whole).landmark
        R, centre_m = own.T_home_anchor[:, :3, :3], own.T_home_anchor[:, :3, 3]
        ray = rotated(R, np.column_stack([landmark[:, :2], np.ones(len(R))]))
        change = np.cross(turn, ray) + landmark[:, 2:] * (np.cross(turn, centre_m) + shift_m)
        change = rotated(transposed(R), change)
        carried = change * [1, 1, 0] - landmark * change[:, 2:]
        result = whole.retract(step)
        for key, by in zip(own.landmark.tolist(), carried, strict=True):
            if step.at(key).any():  # one that nothing measured goes along with its keyframe
                result.update(key, result.atVector(key) - by)
        return result


def homes(whole: gtsam.Values, home: np.ndarray) -> np.ndarray:
    """(n, 4, 4): T_map_home."""
    distinct, rows = np.unique(home, return_inverse=True)
    poses = np.tile(np.eye(4), (len(distinct), 1, 1))
    moves = distinct != NO_HOME
    poses[moves] = keys.matrices(whole, distinct[moves].tolist()).reshape(-1, 4, 4)
    return poses[rows]
