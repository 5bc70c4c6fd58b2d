"""Follows the odometry keyframe by keyframe, and corrects its drift at the places that it knows."""

from dataclasses import replace

import numpy as np

from vio_gtsam._estimator.graph.graph import Graph
from vio_gtsam._estimator.results import Estimate, Event, Landmarks
from vio_gtsam._estimator.sliding_window import SlidingWindow
from vio_gtsam._estimator.solution import FinishedKeyframe, Solution
from vio_gtsam._factors import keys
from vio_gtsam._geometry import level_transform
from vio_gtsam._mapping.keyframes import MapKeyframe, noisier, thinned
from vio_gtsam._mapping.loops import Link, LoopFinder, is_near
from vio_gtsam._mapping.places import Place, Places, Sight
from vio_gtsam._mapping.pose_graph import FROM_ROS_ORDER, PoseGraph, difference
from vio_gtsam._mapping.results import Loop
from vio_gtsam._mapping.storage import Map
from vio_gtsam._mapping.viewpoint import Viewpoint
from vio_gtsam.sensors import State

_SAME_VIEW_UNLIKENESS = 0.25
_SAME_TRACKS_SHARE = 0.5
_NO_LANDMARKS = Landmarks(np.empty(0, np.int64), np.empty((0, 3)))


class Mapper:
    """Give it every estimate, and make `listen` the estimator's listener.

    `T_map_world` corrects the odometry's latest pose. It is the identity until the first loop, and
    with a `loaded` map it is None until the run has been placed in that.
    """

    def __init__(self, loaded: Map | None = None) -> None:
        self.loaded, self.T_map_world = loaded, None if loaded else np.eye(4)
        self.keyframes: list[MapKeyframe] = []
        self.loops: list[Loop] = []
        self.graphs: list[Graph] = []  # the estimator's, one for each start
        self.places, self._graph = Places(), PoseGraph()
        self._finder = LoopFinder(self._graph, self.places)
        self._first_of_start = 0
        self._sights: dict[int, Sight] = {}  # by node, of the keyframes in the window
        self._solution: Solution | None = None
        self._landmarks = _NO_LANDMARKS  # of finished keyframes, while the window still shows them
        self._T_graph_world = np.eye(4)
        for place in loaded.places if loaded else ():
            self.places.add(self._graph.add_fixed_node(place.T_map_body), place)

    def add(
        self, estimate: Estimate, window: SlidingWindow | None, image: np.ndarray | None
    ) -> Estimate:
        """`image` is the first camera's. Returns the estimate with the mapper's events added."""
        if not (window and estimate.is_keyframe):
            return estimate
        self._follow(window, estimate)
        newest = self.keyframes[-1]
        events: tuple[Event, ...] = ()
        if image is not None:
            rig = window.solution.calibration.rig
            sight = Sight.of(image, rig, newest.frames[-1], newest.state)
            self._sights[newest.node] = sight
            links, is_far = self._finder.links(newest, sight, self.T_map_world is not None)
            if links:
                events = self._close(links, is_far)
        if self.loops or self.loaded:
            self._T_graph_world = level_transform(self.pose_of(newest), newest.state.T_world_body)
        if self.T_map_world is not None:
            self.T_map_world = self._T_graph_world
        return replace(estimate, events=(*estimate.events, *events))

    def listen(self, finished: FinishedKeyframe) -> None:
        """A keyframe's landmarks are at their best as it leaves, so it becomes a place only now."""
        keyframe = self.keyframes[self._first_of_start + finished.keyframe.number]
        if place := self._place_of(keyframe, finished):
            self.places.add(keyframe.node, place)
        if self._sights.pop(keyframe.node, None):
            known = self._known_landmarks(finished)
            shown = np.concatenate(
                [known.track_id[:0], *(s.track_id for s in self._sights.values())]
            )
            is_shown = np.isin(known.track_id, shown)
            self._landmarks = Landmarks(known.track_id[is_shown], known.p_world_m[is_shown])

    def corrected(self, state: State) -> State | None:
        """One of the odometry's latest states, in the map."""
        return None if self.T_map_world is None else in_frame(self.T_map_world, state)

    def pose_of(self, keyframe: MapKeyframe) -> np.ndarray:
        """T_map_body, as the pose graph now has it."""
        return self._graph.pose(keyframe.node, keyframe.state.T_world_body)

    def own_places(self) -> dict[int, Place]:
        """By node, with those that the keyframes still in the window would make."""
        places = {n: p for n, p in self.places.at_node.items() if not self.places.is_loaded(n)}
        if solution := self._solution:
            for number in solution.keyframes:
                keyframe = self.keyframes[self._first_of_start + number]
                if place := self._place_of(keyframe, solution.finished(number)):
                    places[keyframe.node] = place
        return places

    def _follow(self, window: SlidingWindow, estimate: Estimate) -> None:
        """Brings the nodes of the window's keyframes, and the edges that touch them, up to date."""
        solution, is_new_start = window.solution, window.graph not in self.graphs[-1:]
        if is_new_start:
            self.graphs.append(window.graph)
            self._first_of_start = len(self.keyframes)
            self._finder.forget_claim()
        self._solution, keyframes, first = solution, self.keyframes, self._first_of_start
        for number, keyframe in solution.keyframes.items():
            state = solution.state(number)
            if first + number == len(keyframes):
                node = self._graph.add_node(self._T_graph_world @ state.T_world_body)
                frames = thinned(keyframe.frames)
                keyframes.append(MapKeyframe(node, len(self.graphs) - 1, frames, state))
            keyframes[first + number].state = state
            if number - 1 in solution.keyframes:
                before = keyframes[first + number - 1]
                keyframes[first + number].measure_step(before, solution, number)
        if is_new_start and first and estimate.covariance is not None:  # it holds the unseen motion
            keyframes[first].step_covariance = estimate.covariance[FROM_ROS_ORDER]

        self._note_noises(window.graph)
        touching = {first + number + later for number in solution.keyframes for later in (0, 1)}
        for index in sorted(touching - {0, len(keyframes)}):
            self._graph.set_edge(keyframes[index].edge_from(keyframes[index - 1]))
        self._graph.update()

    def _note_noises(self, graph: Graph) -> None:
        """The refinement weights each keyframe's measurements as the odometry has learned to."""
        rests, imu_noise = graph.factors([graph.standstill]), graph.imu.noise.as_estimated()
        sigmas_m_s = {rest.keys()[-1]: rest.noiseModel().sigmas()[0] for rest in rests}
        for number in graph.numbers:
            keyframe = self.keyframes[self._first_of_start + number]
            keyframe.rest_sigma_m_s = sigmas_m_s.get(keys.velocity(number))
            keyframe.noise_px = graph.vision.noise_px
            keyframe.imu_noise = noisier(keyframe.imu_noise, imu_noise)

    def _close(self, links: list[Link], is_far: bool) -> tuple[Event, ...]:
        newest = self.keyframes[-1]
        before, t_ns = self.pose_of(newest), newest.state.t_ns
        for link in links:
            self._graph.set_edge(link.edge)
            link.keyframe.sightings.append(link.sighting)
            if not self.places.is_loaded(link.place):
                stamps_ns = link.keyframe.state.t_ns, self.places.at_node[link.place].t_ns
                self.loops.append(Loop(*stamps_ns, len(link.fix.rows), link.T_place_body))
        if not is_far:
            self._graph.update()
            return ()
        self._graph.settle()
        for node, place in self.places.at_node.items():
            self.places.move(node, self._graph.pose(node, place.T_map_body))
        if self.T_map_world is None and self.places.is_loaded(links[0].place):
            self.T_map_world = np.eye(4)
            return (Event(t_ns, "placed", "Placed in the loaded map."),)
        if is_near(before, self.pose_of(newest)):
            return ()
        x, y, yaw_rad, z = difference(before, self.pose_of(newest))
        size = f"{np.linalg.norm([x, y, z]):.2f} m and {abs(np.degrees(yaw_rad)):.1f} deg"
        return (Event(t_ns, "loop", f"A known place moved the corrected pose by {size}."),)

    def _known_landmarks(self, finished: FinishedKeyframe) -> Landmarks:
        """The window forgets a track with the first keyframe that saw it; later ones need it."""
        both = finished.landmarks, self._landmarks
        ids, rows = np.unique(np.concatenate([each.track_id for each in both]), return_index=True)
        return Landmarks(ids, np.concatenate([each.p_world_m for each in both])[rows])

    def _place_of(self, keyframe: MapKeyframe, finished: FinishedKeyframe) -> Place | None:
        """None if it has too few landmarks, or if a place that it is tied to has the same view."""
        if not (sight := self._sights.get(keyframe.node)):
            return None
        T_map_body, rig = self.pose_of(keyframe), finished.solution.calibration.rig
        linked = {sighting.place for sighting in keyframe.sightings}
        for node, unlikeness in self.places.by_likeness(T_map_body, rig.cameras[0]).items():
            if unlikeness > _SAME_VIEW_UNLIKENESS:
                break
            if (
                node in linked
                or self.places.at_node[node].tracked_share(sight) > _SAME_TRACKS_SHARE
            ):
                return None
        viewpoint = Viewpoint.of(rig, keyframe.frames[-1], finished.state)
        place = Place.of(sight, self._known_landmarks(finished), viewpoint, finished.state)
        return place and replace(place, T_map_body=T_map_body)


def in_frame(T_new_world: np.ndarray, state: State) -> State:
    v_new = T_new_world[:3, :3] @ state.v_world_m_s
    return replace(state, T_world_body=T_new_world @ state.T_world_body, v_world_m_s=v_new)
