"""The keyframes' positions and yaws in the map. Gravity gives roll and pitch.

In a level frame the height does not depend on the other three, so a node is a `Pose2` and a number,
and GTSAM's own factors serve. Vectors of four are ordered x, y, yaw, z.
"""

from array import array
from bisect import bisect_left
from collections.abc import Sequence
from copy import copy
from dataclasses import dataclass, replace

import gtsam
import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import dijkstra

from vio_gtsam._factors.adapters import graph_of
from vio_gtsam._geometry import UP, exp_so3, level_transform, nearest_yaw_rad, transform

FROM_ROS_ORDER = np.ix_([0, 1, 5, 2], [0, 1, 5, 2])
_HELD_PLANAR, _HELD_HEIGHT = (gtsam.noiseModel.Isotropic.Sigma(n, 1e-6, False) for n in (3, 1))
_LEAST_COVARIANCE = np.diag([1e-4, 1e-4, 1e-5, 1e-4]) ** 2
_PLANAR, _HEIGHT = gtsam.symbol("p", 0), gtsam.symbol("z", 0)
_RECENT_NODES, _WIDE_NODES, _WIDE_PERIOD = 20, 200, 10
_SETTLING_STEPS, _SETTLED_COST = 8, 1.0
_TO_METRES = np.array([1.0, 1.0, 3.0, 1.0])  # a yaw counts by how it moves a usual scene


@dataclass(frozen=True)
class Edge:
    """Two poses in any one level frame, and the covariance (4, 4) of the second given the first."""

    first: int
    second: int  # the later node
    T_first: np.ndarray
    T_second: np.ndarray
    covariance: np.ndarray


@dataclass(frozen=True)
class _StoredEdge:
    row: int
    factors: list[gtsam.NonlinearFactor]
    covariance: np.ndarray  # (4, 4) in the axes of the second node


class PoseGraph:
    """A node's yaw is counted from the attitude that it was added with.

    Every lap ties the old nodes closer together, until even an incremental solver meets a dense
    matrix. So an update moves only recent nodes, and the whole graph is solved only to `settle` it.
    """

    def __init__(self) -> None:
        self._values = gtsam.Values()
        self._attitudes: list[np.ndarray] = []
        self._edges: list[dict[int, _StoredEdge]] = []  # by the second node, then by the first
        self._fixed = 0  # the number of nodes, from the first on, that never move
        self._is_tied_to_fixed, self._next_wide = False, 0
        self._firsts, self._seconds, self._variances_m2 = array("i"), array("i"), array("d")

    def add_node(self, T_map_body: np.ndarray) -> int:
        node, (x, y, z) = len(self._attitudes), T_map_body[:3, 3]
        self._attitudes.append(T_map_body[:3, :3])
        self._edges.append({})
        self._values.insert(_PLANAR + node, gtsam.Pose2(x, y, 0.0))
        self._values.insert(_HEIGHT + node, np.array([z]))
        return node

    def add_fixed_node(self, T_map_body: np.ndarray) -> int:
        """These come before all others. Until an edge reaches one, the first other node is held."""
        node, self._fixed = self.add_node(T_map_body), self._fixed + 1
        if node:
            self.set_edge(Edge(0, node, self.pose(0), T_map_body, np.zeros((4, 4))))
        return node

    def set_edge(self, edge: Edge) -> None:
        """It replaces an earlier edge between the same nodes."""
        if earlier := self._edges[edge.second].get(edge.first):
            row = earlier.row
        else:
            row = len(self._firsts)
            self._firsts.append(edge.first)
            self._seconds.append(edge.second)
            self._variances_m2.append(0.0)
        self._edges[edge.second][edge.first] = stored = self._stored(edge, row)
        self._variances_m2[row] = stored.covariance.diagonal() @ _TO_METRES**2
        self._is_tied_to_fixed |= edge.first < self._fixed <= edge.second

    def detach(self, first: int, T_new_old: np.ndarray) -> None:
        """Cuts the nodes from `first` on off from the fixed ones, and moves them as one."""
        for node in range(first, len(self._attitudes)):
            self._move(node, T_new_old)
            self._edges[node] = {i: x for i, x in self._edges[node].items() if i >= self._fixed}
        variances_m2 = self._variances_m2
        self._firsts, self._seconds, self._variances_m2 = array("i"), array("i"), array("d")
        for second, edges in enumerate(self._edges):
            for node, stored in edges.items():
                edges[node] = replace(stored, row=len(self._firsts))
                self._firsts.append(node)
                self._seconds.append(second)
                self._variances_m2.append(variances_m2[stored.row])

    def held_at(self, nodes: list[int], T_map_body: np.ndarray, sigmas: np.ndarray) -> "PoseGraph":
        """A copy to read poses from, solved with priors (n, 4, 4) and (n, 4) on rising nodes."""
        held, priors = copy(self), []
        held._values, held._is_tied_to_fixed = gtsam.Values(self._values), True
        shifts = [
            level_transform(T, self.pose(n, T)) for n, T in zip(nodes, T_map_body, strict=True)
        ]
        for node in range(self._fixed, len(self._attitudes)):
            held._move(node, shifts[min(bisect_left(nodes, node), len(nodes) - 1)])
        for node, own in zip(nodes, sigmas, strict=True):
            noises = (gtsam.noiseModel.Diagonal.Sigmas(part, False) for part in (own[:3], own[3:]))
            priors += held._priors(node, *noises)
        held._solve(0, _SETTLING_STEPS, priors)
        return held

    def update(self) -> None:
        """One Gauss-Newton step for the recent nodes, and now and then for more of them."""
        count, free = len(self._attitudes), _RECENT_NODES
        if count >= self._next_wide:
            self._next_wide, free = count + _WIDE_PERIOD, _WIDE_NODES
        self._solve(count - free, 1)

    def settle(self) -> None:
        """Spreads a large correction over the whole graph."""
        self._solve(0, _SETTLING_STEPS)

    def pose(self, node: int, T_level_body: np.ndarray | None = None) -> np.ndarray:
        """T_map_body of a node, with the roll and pitch of the given pose, or else of its first."""
        R = self._attitudes[node] if T_level_body is None else T_level_body[:3, :3]
        planar, (z,) = self._values.atPose2(_PLANAR + node), self._values.atVector(_HEIGHT + node)
        turn = exp_so3((planar.theta() - self._yaw_rad(node, R)) * UP)
        return transform(turn @ R, np.array([planar.x(), planar.y(), z]))

    def surprise(self, edge: Edge, inflation: float) -> float:
        """The chi-square of a new edge, if the graph's sigmas were `inflation` times as large."""
        if (known := self._covariance_between(edge.first, edge.second)) is None:
            return 0.0
        stored = self._stored(edge)
        error = np.concatenate([factor.unwhitenedError(self._values) for factor in stored.factors])
        return error @ np.linalg.solve(stored.covariance + inflation**2 * known, error)

    def _covariance_between(self, first: int, second: int) -> np.ndarray | None:
        """In the second's axes, along the surest path: an upper bound. None without a path."""
        count, ends = len(self._attitudes), (np.array(self._firsts), np.array(self._seconds))
        lengths = csr_array((np.array(self._variances_m2), ends), (count, count))
        onward = dijkstra(lengths, False, second, return_predecessors=True)[1].tolist()
        if onward[first] < 0:
            return None
        node, covariance = first, np.zeros((4, 4))
        end, by_edge = self._values.atPose2(_PLANAR + second), np.eye(4)
        while node != second:
            (earlier, later), node = sorted((node, onward[node])), onward[node]
            by_edge[:3, :3] = end.between(self._values.atPose2(_PLANAR + later)).AdjointMap()
            covariance += by_edge @ self._edges[later][earlier].covariance @ by_edge.T
        return covariance

    def _move(self, node: int, T_new_old: np.ndarray) -> None:
        T = T_new_old @ self.pose(node)
        self._values.update(_PLANAR + node, gtsam.Pose2(*T[:2, 3], self._yaw_rad(node, T[:3, :3])))
        self._values.update(_HEIGHT + node, T[2:3, 3])

    def _priors(self, node: int, *noises: gtsam.noiseModel.Base) -> list[gtsam.NonlinearFactor]:
        """That hold it where it is, in the plane and in height."""
        planar, height = _PLANAR + node, _HEIGHT + node
        return [
            gtsam.PriorFactorPose2(planar, self._values.atPose2(planar), noises[0]),
            gtsam.PriorFactorVector(height, self._values.atVector(height), noises[1]),
        ]

    def _solve(
        self, first_free: int, max_steps: int, priors: Sequence[gtsam.NonlinearFactor] = ()
    ) -> None:
        first_free = max(first_free, self._fixed + (not self._is_tied_to_fixed))
        edges, values = self._edges[first_free:], self._values
        factors = [f for to_node in edges for edge in to_node.values() for f in edge.factors]
        if not factors:
            return
        for node in sorted({first for to_node in edges for first in to_node if first < first_free}):
            factors += self._priors(node, _HELD_PLANAR, _HELD_HEIGHT)
        graph = graph_of([*factors, *priors])
        params = gtsam.GaussNewtonParams()
        params.setLinearSolverType("MULTIFRONTAL_QR")  # sigmas range from micrometres to metres
        optimiser = gtsam.GaussNewtonOptimizer(graph, values.extract(graph.keyVector()), params)
        for _ in range(max_steps):
            before = optimiser.error()
            optimiser.iterate()
            if abs(before - optimiser.error()) < _SETTLED_COST:
                break
        values.update(optimiser.values())

    def _yaw_rad(self, node: int, R_level_body: np.ndarray) -> float:
        return nearest_yaw_rad(R_level_body @ self._attitudes[node].T)

    def _stored(self, edge: Edge, row: int = -1) -> _StoredEdge:
        i, j = edge.first, edge.second
        first, second = (
            gtsam.Pose2(T[0, 3], T[1, 3], self._yaw_rad(node, T[:3, :3]))
            for node, T in ((i, edge.T_first), (j, edge.T_second))
        )
        rise_m = edge.T_second[2:3, 3] - edge.T_first[2:3, 3]
        to_second = np.eye(4)  # a Pose2's error is in its own axes
        to_second[:2, :2] = second.rotation().matrix().T
        covariance = to_second @ edge.covariance @ to_second.T + _LEAST_COVARIANCE
        planar, height = (
            gtsam.noiseModel.Gaussian.Covariance(covariance[part, part], False)
            for part in (slice(3), slice(3, 4))
        )
        factors = [
            gtsam.BetweenFactorPose2(_PLANAR + i, _PLANAR + j, first.between(second), planar),
            gtsam.BetweenFactorVector(_HEIGHT + i, _HEIGHT + j, rise_m, height),
        ]
        return _StoredEdge(row, factors, covariance)


def difference(T_first: np.ndarray, T_second: np.ndarray) -> np.ndarray:
    """(4,): the shift and the yaw that take one pose to another."""
    x, y, z = T_second[:3, 3] - T_first[:3, 3]
    return np.array([x, y, nearest_yaw_rad(T_second[:3, :3] @ T_first[:3, :3].T), z])
