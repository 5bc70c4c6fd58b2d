"""Finding the places that a keyframe sees again, and deciding which of them to believe."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import islice
from typing import NamedTuple

import numpy as np

from vio_gtsam._geometry import inverse, level_transform
from vio_gtsam._mapping.keyframes import MapKeyframe, Sighting
from vio_gtsam._mapping.locating import Fix, guess_pose, locate
from vio_gtsam._mapping.places import Places
from vio_gtsam._mapping.pose_graph import FROM_ROS_ORDER, Edge, PoseGraph, difference
from vio_gtsam._mapping.sights import Sight

_MAX_TRACKED_SHARE = 0.2  # of a place's landmarks; with more, the odometry has not left it yet
_OLDER_PLACE_UNLIKENESS, _OUT_OF_SIGHT_UNLIKENESS = 0.75, 2.5
_MOST_RESEMBLING, _TRIED_RESEMBLING = 12, 2
_GATE_CHI2 = 18.5  # 99.9 % with four degrees of freedom
# Real errors are up to a few times the odometry's sigmas. Beyond that, a loop needs witnesses.
_USUAL_INFLATION, _WORST_INFLATION = 3.0, 10.0
_NEAR_M, _NEAR_RAD = 0.15, np.radians(2)
_WITNESSES = 3
_WHOLE_VIEW_SHARE = 0.5  # of the landmarks in view; a repeated poster is only a part of the view
_WHOLE_VIEW_REACH = 3.0  # times as far as near; a twin of a whole view is not found so close by
_PATIENCE_NS = 2 * 10**9


@dataclass(frozen=True)
class Link:
    """A keyframe, located from a place."""

    keyframe: MapKeyframe
    place: int  # its number
    node: int  # the place's
    T_map_place: np.ndarray
    fix: Fix
    sighting: Sighting

    @property
    def edge(self) -> Edge:
        poses, covariance = (self.T_map_place, self.fix.T_map_body), self.fix.covariance
        return Edge(self.node, self.keyframe.node, *poses, covariance[FROM_ROS_ORDER])

    @property
    def T_place_body(self) -> np.ndarray:
        return inverse(self.T_map_place) @ self.fix.T_map_body


class Found(NamedTuple):
    accepted: list[Link]
    is_far: bool  # they move the keyframe far
    rival: Link | None = None  # a whole view of the loaded map that the graph rules out


class LoopFinder:
    """A link that only confirms the corrected pose is accepted at once.

    One that would move it far is a claim. It waits until later keyframes, carried on from it by
    the odometry, are found where it says, and is dropped if they are not.
    """

    def __init__(self, graph: PoseGraph, places: Places) -> None:
        self._graph, self._places = graph, places
        self._claim: list[Link] = []
        self._T_claimed_world = np.eye(4)
        self._tracked_id = np.empty(0, np.int64)  # in any camera, at the latest keyframe

    def forget_claim(self) -> None:
        self._claim = []

    def links(self, keyframe: MapKeyframe, sights: Sequence[Sight], is_placed: bool) -> Found:
        """Until the run `is_placed` in a loaded map, its poses say nothing of that map's places."""
        ids = (sight.track_id for sight in sights)
        self._tracked_id = np.unique(np.concatenate([self._tracked_id[:0], *ids]))
        T_map_body = self._graph.pose(keyframe.node, keyframe.state.T_world_body)
        if self._claim and keyframe.state.t_ns - self._claim[-1].keyframe.state.t_ns > _PATIENCE_NS:
            self.forget_claim()
        if self._claim and (confirmed := self._confirm(keyframe, sights)):
            return Found(confirmed, True)

        accepted, claims, rivals = [], [], []
        for sight in sights:
            for link in self._candidates(keyframe, sight, T_map_body, is_placed):
                is_loaded = self._places.is_loaded(link.place)
                is_whole = link.fix.found_share >= _WHOLE_VIEW_SHARE
                reach = _WHOLE_VIEW_REACH if is_whole else 1.0
                is_related = is_placed or not is_loaded
                is_close = is_related and is_near(T_map_body, link.fix.T_map_body, reach)
                if is_close and self._graph.surprise(link.edge, _USUAL_INFLATION) < _GATE_CHI2:
                    accepted.append(link)
                elif self._may_witness(link):
                    claims.append(link)
                elif is_loaded and is_whole and not is_close:
                    rivals.append(link)
        if claims and not self._claim:
            self._add_witness(max(claims, key=_inliers))
        is_far = not all(is_near(T_map_body, link.fix.T_map_body) for link in accepted)
        return Found(accepted, is_far, max(rivals, key=_inliers, default=None))

    def link(
        self, keyframe: MapKeyframe, sight: Sight, number: int, guess: np.ndarray
    ) -> Link | None:
        """From one place, given a good guess of T_map_body."""
        place, T_map_place = self._places[number], self._pose_of(number)
        if not (fix := locate(place, T_map_place, sight, guess)):
            return None
        sighting = Sighting(number, sight.shot, place.landmark_id[fix.rows], fix.uv_px)
        return Link(keyframe, number, self._places.nodes[number], T_map_place, fix, sighting)

    def recognised(self, keyframe: MapKeyframe, sight: Sight, number: int) -> Link | None:
        """From one place, by descriptors."""
        R = keyframe.state.T_world_body[:3, :3]
        guess = guess_pose(self._places[number], self._pose_of(number), sight, R)
        return None if guess is None else self.link(keyframe, sight, number, guess)

    def _candidates(
        self, keyframe: MapKeyframe, sight: Sight, T_map_body: np.ndarray, is_placed: bool
    ) -> Iterator[Link]:
        """The loaded map's places come first. Where they are found, the run's own add nothing."""
        in_reach = self._alike(sight, T_map_body, _OUT_OF_SIGHT_UNLIKENESS)
        resembling = self._places.index.resembling(sight.descriptors)
        for is_loaded in True, False:
            related = self._of_kind(in_reach, is_loaded) if is_placed or not is_loaded else {}
            alike = {number: unlikeness for number, unlikeness in related.items() if unlikeness < 1}
            nearby = self._locate_near(keyframe, sight, T_map_body, alike)
            yield from nearby
            # By descriptors: the place that should be in view, and others that look like this one.
            hoped = [] if nearby else [*islice(filter(self._has_left, alike), 1)]
            of_kind = [n for n in resembling if self._places.is_loaded(n) == is_loaded]
            others = (n for n in of_kind[:_MOST_RESEMBLING] if not (nearby and n in related))
            tried = [*hoped, *islice(filter(self._has_left, others), _TRIED_RESEMBLING)]
            links = (self.recognised(keyframe, sight, number) for number in dict.fromkeys(tried))
            yield from islice(filter(None, links), 1)
            if nearby:
                return

    def _confirm(self, keyframe: MapKeyframe, sights: Sequence[Sight]) -> list[Link]:
        """The claim's links, once there are enough."""
        claimed = self._T_claimed_world @ keyframe.state.T_world_body
        is_loaded = self._places.is_loaded(self._claim[0].place)
        links = (
            link
            for sight in sights
            for alike in [self._of_kind(self._alike(sight, claimed), is_loaded)]
            for link in self._locate_near(keyframe, sight, claimed, alike)
        )
        for link in links:
            if is_near(claimed, link.fix.T_map_body) and self._may_witness(link):
                self._add_witness(link)
                break
        if len(self._claim) < _WITNESSES:
            return []
        confirmed, self._claim = self._claim, []
        return confirmed

    def _may_witness(self, link: Link) -> bool:
        is_whole = link.fix.found_share >= _WHOLE_VIEW_SHARE
        return is_whole and self._graph.surprise(link.edge, _WORST_INFLATION) < _GATE_CHI2

    def _add_witness(self, link: Link) -> None:
        self._claim.append(link)
        T_world_body = link.keyframe.state.T_world_body
        self._T_claimed_world = level_transform(link.fix.T_map_body, T_world_body)

    def _alike(self, sight: Sight, T_map_body: np.ndarray, limit: float = 1.0) -> dict[int, float]:
        return self._places.by_likeness(T_map_body, sight.viewpoint.camera, limit)

    def _of_kind(self, alike: dict[int, float], is_loaded: bool) -> dict[int, float]:
        return {n: x for n, x in alike.items() if self._places.is_loaded(n) == is_loaded}

    def _locate_near(
        self, keyframe: MapKeyframe, sight: Sight, guess: np.ndarray, alike: dict[int, float]
    ) -> list[Link]:
        """From the place that is most alike, and from the oldest, which has drifted least."""
        older = (n for n in sorted(alike) if alike[n] < _OLDER_PLACE_UNLIKENESS)
        chosen = (next(filter(self._has_left, each), None) for each in (alike, older))
        numbers = [number for number in dict.fromkeys(chosen) if number is not None]
        return [link for n in numbers if (link := self.link(keyframe, sight, n, guess))]

    def _pose_of(self, number: int) -> np.ndarray:
        return self._graph.pose(self._places.nodes[number], self._places[number].T_map_body)

    def _has_left(self, number: int) -> bool:
        return self._places[number].tracked_share(self._tracked_id) <= _MAX_TRACKED_SHARE


def _inliers(link: Link) -> int:
    return len(link.fix.rows)


def is_near(T_first: np.ndarray, T_second: np.ndarray, reach: float = 1.0) -> bool:
    x, y, yaw_rad, z = difference(T_first, T_second) / reach
    return np.sqrt(x * x + y * y + z * z) < _NEAR_M and abs(yaw_rad) < _NEAR_RAD
