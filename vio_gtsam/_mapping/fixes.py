"""A run's fixes: which of them the refinement takes, and a first path that follows them."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from vio_gtsam._estimator.graph.graph import Graph
from vio_gtsam._estimator.results import EarthPose, Estimate
from vio_gtsam._estimator.sensors.gnss.errors import stated_sigmas_m
from vio_gtsam._estimator.sensors.gnss.sensor import Gnss
from vio_gtsam._geometry import UP, exp_so3, inverse, level_transform, nearest_yaw_rad, transform
from vio_gtsam._mapping.georeference import Georeference, R_plane_local, flattened
from vio_gtsam._mapping.keyframes import MapKeyframe
from vio_gtsam._mapping.pose_graph import PoseGraph
from vio_gtsam.sensors import GnssFix

_LONGEST_BURST_NS = 30 * 10**9
_POSE_INFLATION = 3.0  # the errors of successive poses on the Earth are nearly the same
_YAW_SIGMA_RAD = 0.1


@dataclass
class _Noted:
    fix: GnssFix
    white_m: np.ndarray  # (3,) the sigmas that the odometry has learned by then
    lasting_m: np.ndarray
    era: int
    is_used: bool | None = None  # the odometry judges none before it knows its heading


class Fixes(NamedTuple):
    """Those that enter the refinement, in order of time."""

    t_ns: np.ndarray  # (n,)
    p_enu_m: np.ndarray  # (n, 3) about the origin of `place`
    white_m: np.ndarray  # (n, 3)
    lasting_m: np.ndarray  # (n, 3)
    is_judged: np.ndarray  # (n,)
    place: Georeference  # a first guess
    T_map_body: np.ndarray  # (K, 4, 4) likewise, of every keyframe


class FixLog:
    """An era ends when fixes overrule the odometry's place on the Earth."""

    def __init__(self) -> None:
        self._noted: dict[int, _Noted] = {}  # by stamp
        self._poses: dict[int, tuple[int, EarthPose]] = {}  # by keyframe index, with their eras
        self._era = self._keyframes = 0
        self._inflation = np.zeros(3)  # the most that the receiver's sigmas have needed
        self._is_doubted = False  # it has never been as good as it says

    def note(self, graph: Graph, estimate: Estimate, keyframes: Sequence[MapKeyframe]) -> None:
        """After each update."""
        errors = next(sensor.errors for sensor in graph.aids if isinstance(sensor, Gnss))
        self._inflation = np.maximum(self._inflation, errors.inflation)
        self._era += any(event.kind == "fixes" for event in estimate.events)
        for keyframe in keyframes[self._keyframes :]:
            readings = (reading for frame in keyframe.frames for reading in frame.readings)
            if fixes := [reading for reading in readings if isinstance(reading, GnssFix)]:
                self._is_doubted = errors.is_doubted(stated_sigmas_m(fixes[-1]))
                speed_m_s = float(np.linalg.norm(keyframe.state.v_world_m_s))
                for fix, white_m in zip(
                    fixes, errors.factor_sigmas_m(fixes, speed_m_s), strict=True
                ):
                    lasting_m = errors.lasting_m(stated_sigmas_m(fix))
                    self._noted[fix.t_ns] = _Noted(fix, white_m, lasting_m, self._era)
        self._keyframes = len(keyframes)
        for sensor, t_ns, is_used in estimate.judged:
            if sensor == Gnss.name and (noted := self._noted.get(t_ns)):
                noted.is_used, noted.era = is_used or bool(noted.is_used), self._era
        if estimate.earth:
            self._poses[len(keyframes) - 1] = self._era, estimate.earth

    def chosen(
        self, keyframes: Sequence[MapKeyframe], graph: PoseGraph, tied: Sequence[int]
    ) -> Fixes | None:
        """None if the odometry never found its place. `tied` indexes those in a loaded map."""
        eras = self._good_eras()
        poses = {index: pose for index, (era, pose) in self._poses.items() if era in eras}
        noted = [
            x for _, x in sorted(self._noted.items()) if x.era in eras and x.is_used is not False
        ]
        if not (poses and noted):
            return None
        first = next(iter(poses.values()))
        origin = first.latitude_deg, first.longitude_deg, first.altitude_m
        T_map_body, T_enu_map = _following(poses, origin, keyframes, graph, tied)
        lasting_m = np.array([each.lasting_m for each in noted])
        if self._is_doubted:  # then it was probably as bad before that showed
            lasting_m = self._inflation * [stated_sigmas_m(each.fix) for each in noted]
        return Fixes(
            np.array([each.fix.t_ns for each in noted]),
            flattened(_geodetic([each.fix for each in noted]), origin),
            np.array([each.white_m for each in noted]),
            lasting_m,
            np.array([bool(each.is_used) for each in noted]),
            Georeference(origin, T_enu_map),
            T_map_body,
        )

    def _good_eras(self) -> set[int]:
        """In hindsight, a short one beside a longer one was a bad first fix or a burst."""
        used_ns: dict[int, list[int]] = {}
        for t_ns, noted in self._noted.items():
            if noted.is_used:
                used_ns.setdefault(noted.era, []).append(t_ns)
        spans_ns = {era: max(stamps) - min(stamps) for era, stamps in used_ns.items()}
        enough_ns = min(_LONGEST_BURST_NS, max(spans_ns.values(), default=0))
        return {era for era, span_ns in spans_ns.items() if span_ns >= enough_ns}


def _following(
    poses: dict[int, EarthPose],
    origin: tuple[float, float, float],
    keyframes: Sequence[MapKeyframe],
    graph: PoseGraph,
    tied: Sequence[int],
) -> tuple[np.ndarray, np.ndarray]:
    """Each keyframe's T_map_body, and T_enu_map. The adjustment alone could not undo the drift."""
    geodetic, indices = _geodetic([*poses.values()]), np.array([*poses])
    R = R_plane_local(geodetic, origin) @ np.array([pose.R_enu_body for pose in poses.values()])
    T_enu_body = transform(R, flattened(geodetic, origin))
    sigmas_m = np.sqrt([pose.covariance_enu.diagonal() for pose in poses.values()])
    T_graph_body = np.array([graph.pose(x.node, x.state.T_world_body) for x in keyframes])
    rows = np.isin(indices, tied) | ~np.isin(indices, tied).any()
    T_enu_map = _joining(T_enu_body[rows], T_graph_body[indices[rows]], sigmas_m[rows, 0])

    sigmas = np.insert(_POSE_INFLATION * sigmas_m, 2, _YAW_SIGMA_RAD, axis=1)
    nodes = [keyframes[index].node for index in poses]
    held = graph.held_at(nodes, inverse(T_enu_map) @ T_enu_body, sigmas)
    T_map_body = np.array([held.pose(x.node, x.state.T_world_body) for x in keyframes])
    T_back = np.eye(4) if tied else level_transform(T_graph_body[0], T_map_body[0])
    return T_back @ T_map_body, T_enu_map @ inverse(T_back)


def _joining(T_to_body: np.ndarray, T_from_body: np.ndarray, sigmas_m: np.ndarray) -> np.ndarray:
    """The yaw and the shift that best join poses (n, 4, 4), by their positions and attitudes."""
    weight = sigmas_m**-2.0
    to_m, from_m = (weight @ T[:, :3, 3] / weight.sum() for T in (T_to_body, T_from_body))
    M = (weight[:, None] * (T_to_body[:, :3, 3] - to_m)).T @ (T_from_body[:, :3, 3] - from_m)
    M += (T_to_body[:, :3, :3] @ T_from_body[:, :3, :3].swapaxes(1, 2)).sum(0) / _YAW_SIGMA_RAD**2
    R = exp_so3(nearest_yaw_rad(M) * UP)
    return transform(R, to_m - R @ from_m)


def _geodetic(places: Sequence[GnssFix | EarthPose]) -> np.ndarray:
    return np.array([(each.latitude_deg, each.longitude_deg, each.altitude_m) for each in places])
