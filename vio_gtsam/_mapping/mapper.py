"""Follows the odometry keyframe by keyframe, and corrects its drift at the places that it knows."""

from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from vio_gtsam._estimator.graph.graph import Graph
from vio_gtsam._estimator.results import Estimate, Event
from vio_gtsam._estimator.sliding_window import SlidingWindow
from vio_gtsam._estimator.solution import FinishedKeyframe, Solution
from vio_gtsam._factors import keys
from vio_gtsam._geometry import level_transform
from vio_gtsam._mapping.depth_views import DepthViews
from vio_gtsam._mapping.keyframes import MapKeyframe, noisier, thinned
from vio_gtsam._mapping.loops import Link, LoopFinder, is_near
from vio_gtsam._mapping.own_places import PlaceMaker
from vio_gtsam._mapping.placement import Contest, Placement
from vio_gtsam._mapping.places import OwnPlace, Places, common_pattern_rad
from vio_gtsam._mapping.pose_graph import FROM_ROS_ORDER, PoseGraph, difference
from vio_gtsam._mapping.results import Loop
from vio_gtsam._mapping.sights import LatestImages
from vio_gtsam._mapping.storage import Map
from vio_gtsam._mapping.world import SteadyWorld, in_frame
from vio_gtsam.sensors import DepthImage, ImageFrame, Rig, State

if TYPE_CHECKING:
    from vio_gtsam._mapping.fixes import Fixes, FixLog


class Mapper:
    """Give it every estimate, and make `listen` the estimator's listener.

    `T_map_world` corrects the odometry's latest pose. It is the identity until the first loop, and
    with a `loaded` map it is None until the run has been placed in that.
    """

    def __init__(
        self, rig: Rig, loaded: Map | None = None, depths: DepthViews | None = None
    ) -> None:
        self.loaded, self.T_map_world = loaded, None if loaded else np.eye(4)
        self.depths = depths
        self.keyframes: list[MapKeyframe] = []
        self.loops: list[Loop] = []
        self.graphs: list[Graph] = []  # the estimator's, one for each start
        self.placed_anew_ns: list[int] = []  # when the run was moved to another place of the map
        self._places, self._graph, self._world = Places(), PoseGraph(), SteadyWorld()
        self._finder = LoopFinder(self._graph, self._places)
        self._maker = PlaceMaker(self._graph, self._places)
        self._placement = Placement(self._graph, self._places, self._finder)
        self._first_of_start, self._has_doubted = 0, False
        self._solution: Solution | None = None
        self._fixes: FixLog | None = None
        self._T_graph_steady = np.eye(4)
        pattern_rad = common_pattern_rad(rig, loaded.places if loaded else ())
        self._images = LatestImages(pattern_rad, seeks_corners=loaded is not None)
        for place in loaded.places if loaded else ():
            node = self._graph.add_fixed_node(place.T_map_body)
            self._places.add(node, place.described(pattern_rad))

    @property
    def is_in_loaded_map(self) -> bool:
        return self.loaded is not None and self.T_map_world is not None

    def add(
        self,
        estimate: Estimate,
        window: SlidingWindow | None,
        frame: ImageFrame | None,
        depths: Sequence[DepthImage],
    ) -> Estimate:
        """With its images, if it has any. Returns the estimate with the mapper's events added."""
        if frame:
            self._images.add(frame)
            if self.depths:
                self.depths.add(frame, depths)
        if not (window and estimate.is_keyframe):
            return estimate
        self._follow(window, estimate)
        newest, rig = self.keyframes[-1], window.solution.calibration.rig
        sights = self._images.sights(rig, newest.frames, newest.state)
        self._maker.hold(newest, sights)
        links, is_far, rival = self._finder.links(newest, sights, self.T_map_world is not None)
        events = self._close(links, is_far) if links else []
        if rival and self._placement.add_rival(rival):
            events += self._decide(rival, self._maker.made)
        self._update_correction()
        if self.depths:
            self.depths.tie(newest, rig, self.pose_of(newest))
        return replace(estimate, events=(*estimate.events, *events))

    def listen(self, finished: FinishedKeyframe) -> None:
        keyframe = self.keyframes[self._first_of_start + finished.keyframe.number]
        landmarks = self._world.landmarks(finished, keyframe.state.T_world_body)
        self._maker.finish(keyframe, finished.solution.calibration.rig, landmarks)

    def review_placement(self) -> tuple[list[Event], str]:
        """By all views so far: what has changed, and why the placement is in doubt, if it is."""
        if not self.is_in_loaded_map:
            return [], ""
        own, events = self.own_places(), []
        for rival in self._placement.rivals:
            events += [e for e in self._decide(rival, own) if e.kind == "placed_anew"]
        self._update_correction()
        own = self._moving_with(self.keyframes[-1], own)[1]
        for rival in self._placement.rivals:
            if (contest := self._placement.contest(rival, own)).is_open:
                return events, self._rivalry(contest)
        return events, self._placement.present(own).doubt()

    def corrected(self, state: State) -> State | None:
        """One of the odometry's latest states, in the map."""
        return None if self.T_map_world is None else in_frame(self.T_map_world, state)

    def pose_of(self, keyframe: MapKeyframe) -> np.ndarray:
        """As the pose graph now has it."""
        return self._graph.pose(keyframe.node, keyframe.state.T_world_body)

    def T_map_own(self, keyframe: MapKeyframe, T_own_body: np.ndarray) -> np.ndarray:
        """To the map from the pose graph's frame or the refinement's, given a late keyframe's pose.

        They differ only where users' factors choose the frame, and no loaded map does.
        """
        if self.is_in_loaded_map or not self._world.is_measured:
            return np.eye(4)
        return self._world.T_map_own(T_own_body, keyframe.state.T_world_body)

    def fixes(self) -> "Fixes | None":
        """For the refinement."""
        tied = [
            index
            for index, keyframe in enumerate(self.keyframes)
            if any(self._places.is_loaded(each.place) for each in keyframe.sightings)
        ]
        return self._fixes.chosen(self.keyframes, self._graph, tied) if self._fixes else None

    def own_places(self) -> list[OwnPlace]:
        """In order of time, with those that the keyframes still in the window would make."""
        places = [*self._maker.made]
        if solution := self._solution:
            for number in solution.keyframes:
                keyframe = self.keyframes[self._first_of_start + number]
                seen = self._world.landmarks(solution.finished(number), keyframe.state.T_world_body)
                places += self._maker.places_of(keyframe, solution.calibration.rig, seen)
        return sorted(places, key=lambda own: own.keyframe.node)

    def new_places(self) -> list[OwnPlace]:
        """Those of its own that the loaded map lacks."""
        return [*filter(self._maker.is_new, self.own_places())]

    def _follow(self, window: SlidingWindow, estimate: Estimate) -> None:
        """Brings the nodes of the window's keyframes, and the edges that touch them, up to date."""
        solution, is_new_start = window.solution, window.graph not in self.graphs[-1:]
        if is_new_start:
            self.graphs.append(window.graph)
            self._first_of_start = len(self.keyframes)
            self._finder.forget_claim()
        self._world.follow(window, is_new_start)
        self._solution, keyframes, first = solution, self.keyframes, self._first_of_start
        for number, keyframe in solution.keyframes.items():
            state = self._world.state(solution.state(number))
            if first + number == len(keyframes):
                node = self._graph.add_node(self._T_graph_steady @ state.T_world_body)
                frames = thinned(keyframe.frames, window.graph.vision.left_out)
                keyframes.append(MapKeyframe(node, len(self.graphs) - 1, frames, state))
            keyframes[first + number].state = state
            if number - 1 in solution.keyframes:
                before = keyframes[first + number - 1]
                keyframes[first + number].measure_step(before, solution, number)
        if is_new_start and first and estimate.covariance is not None:  # it holds the unseen motion
            keyframes[first].step_covariance = estimate.covariance[FROM_ROS_ORDER]

        self._note_noises(window.graph)
        if window.graph.settings.gnss.enabled:
            from vio_gtsam._mapping.fixes import FixLog  # loads the geodesy

            self._fixes = self._fixes or FixLog()
            self._fixes.note(window.graph, estimate, keyframes)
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
            keyframe.verdicts |= {a.name: x for a in graph.aids if (x := a.verdict(number))}

    def _update_correction(self) -> None:
        if not (self.loops or self.loaded):
            return
        newest = self.keyframes[-1]
        T_graph_body = self.pose_of(newest)
        self._T_graph_steady = level_transform(T_graph_body, newest.state.T_world_body)
        if self.T_map_world is not None:
            T_map_steady = self.T_map_own(newest, T_graph_body) @ self._T_graph_steady
            self.T_map_world = T_map_steady @ self._world.T_steady_world

    def _close(self, links: list[Link], is_far: bool) -> list[Event]:
        newest = self.keyframes[-1]
        before, t_ns = self.pose_of(newest), newest.state.t_ns
        if self.T_map_world is None and self._places.is_loaded(links[0].place):
            self._graph.detach(self.keyframes[0].node, self._placement.shift_of(links[0]))
            self._add_links(links, is_far=True)
            self.T_map_world = np.eye(4)
            return [Event(t_ns, "placed", "Placed in the loaded map.")]
        self._add_links(links, is_far)
        if not is_far or is_near(before, self.pose_of(newest)):
            return []
        size = _size(before, self.pose_of(newest))
        return [Event(t_ns, "loop", f"A known place moved the corrected pose by {size}.")]

    def _add_links(self, links: list[Link], is_far: bool) -> None:
        for link in links:
            self._graph.set_edge(link.edge)
            link.keyframe.sightings.append(link.sighting)
            if not self._places.is_loaded(link.place):
                stamps_ns = link.keyframe.state.t_ns, self._places[link.place].t_ns
                self.loops.append(Loop(*stamps_ns, len(link.fix.rows), link.T_place_body))
        if not is_far:
            self._graph.update()
            return
        self._graph.settle()
        for index, node in enumerate(self._places.nodes):
            self._places.move(index, self._graph.pose(node, self._places[index].T_map_body))

    def _decide(self, rival: Link, own: list[OwnPlace]) -> list[Event]:
        """Moves the run to the rival's place, if its views fit better there."""
        moving, own = self._moving_with(rival.keyframe, own)
        contest, t_ns = self._placement.contest(rival, own), self.keyframes[-1].state.t_ns
        if contest.is_open and not self._has_doubted:
            self._has_doubted = True
            return [Event(t_ns, "look_alike", self._rivalry(contest))]
        if not contest.is_won:
            return []
        size, claimed = _size(self.pose_of(rival.keyframe), rival.fix.T_map_body), contest.claimed
        for keyframe in moving:
            sightings = keyframe.sightings
            keyframe.sightings = [x for x in sightings if not self._places.is_loaded(x.place)]
        self._graph.detach(moving[0].node, self._placement.shift_of(rival))
        self._finder.forget_claim()
        self._add_links([rival, *(x for x in claimed.links if x.keyframe != rival.keyframe)], True)
        self.placed_anew_ns.append(t_ns)
        self._has_doubted = False
        message = (
            f"Placed anew in the loaded map, {size} from the earlier place: {claimed} fit here, "
            f"and {contest.present} there. The corrected poses so far may be off by as much."
        )
        return [Event(t_ns, "placed_anew", message)]

    def _moving_with(
        self, keyframe: MapKeyframe, own: list[OwnPlace]
    ) -> tuple[list[MapKeyframe], list[OwnPlace]]:
        """From the earliest start that the odometry or loops tie to it. A loss cuts others off."""
        start, start_of = keyframe.start, {each.node: each.start for each in self.keyframes}
        for later in reversed(self.keyframes):
            if later.start >= start:
                nodes = (self._places.nodes[sighting.place] for sighting in later.sightings)
                start = min([start, *(start_of[node] for node in nodes if node in start_of)])
        moving = [each for each in self.keyframes if each.start >= start]
        return moving, [each for each in own if each.keyframe.start >= start]

    def _rivalry(self, contest: Contest) -> str:
        size = _size(self.pose_of(contest.rival.keyframe), contest.rival.fix.T_map_body)
        return (
            f"The views also fit a place of the loaded map that is {size} away: "
            f"{contest.present} here, and {contest.claimed} there. Either may be the right one."
        )


def _size(T_first: np.ndarray, T_second: np.ndarray) -> str:
    x, y, yaw_rad, z = difference(T_first, T_second)
    return f"{np.linalg.norm([x, y, z]):.2f} m and {abs(np.degrees(yaw_rad)):.1f} deg"
