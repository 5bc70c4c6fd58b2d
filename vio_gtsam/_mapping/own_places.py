"""Which of a run's views become places."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import chain

import numpy as np

from vio_gtsam._estimator.results import Landmarks
from vio_gtsam._geometry import tangent_basis, transform
from vio_gtsam._mapping.keyframes import MapKeyframe
from vio_gtsam._mapping.places import OwnPlace, Place, Places
from vio_gtsam._mapping.pose_graph import PoseGraph
from vio_gtsam._mapping.sights import Sight
from vio_gtsam._mapping.viewpoint import Viewpoint
from vio_gtsam.sensors import Rig

_SAME_VIEW_UNLIKENESS = 0.25
_SAME_TRACKS_SHARE = 0.5


class PlaceMaker:
    """A keyframe's landmarks are at their best as it leaves the window, so its sights wait.

    Views that a loaded map holds too are kept, since the run may yet turn out to lie elsewhere.
    """

    def __init__(self, graph: PoseGraph, places: Places) -> None:
        self._graph, self._places = graph, places
        self.made: list[OwnPlace] = []
        self._sights: dict[int, Sequence[Sight]] = {}  # by node, of the keyframes in the window
        # Of finished keyframes, while the window still shows them.
        self._landmarks = Landmarks(np.empty(0, np.int64), np.empty((0, 3)))

    def hold(self, keyframe: MapKeyframe, sights: Sequence[Sight]) -> None:
        self._sights[keyframe.node] = sights

    def finish(self, keyframe: MapKeyframe, rig: Rig, landmarks: Landmarks) -> None:
        """The landmarks are in the frame of the keyframe's state."""
        for own in [*self.places_of(keyframe, rig, landmarks)]:
            self._places.add(keyframe.node, own.place)
            self.made.append(own)
        if self._sights.pop(keyframe.node, None):
            known = self._with_earlier(landmarks)
            shown = [sight.track_id for sights in self._sights.values() for sight in sights]
            is_shown = np.isin(known.track_id, np.concatenate([known.track_id[:0], *shown]))
            self._landmarks = Landmarks(known.track_id[is_shown], known.p_world_m[is_shown])

    def places_of(self, keyframe: MapKeyframe, rig: Rig, seen: Landmarks) -> Iterator[OwnPlace]:
        """Those that it would make: of its sights with enough landmarks and a new view."""
        state = keyframe.state
        for sight in self._sights.get(keyframe.node, ()):
            T_map_body = self._graph.pose(keyframe.node, state.T_world_body)
            viewpoint = Viewpoint.of(rig, sight.shot, keyframe.frames, state)
            same = self._places.by_likeness(T_map_body, viewpoint.camera, _SAME_VIEW_UNLIKENESS)
            if any(self._is_tied(keyframe, sight, place) for place in same):
                continue
            if place := Place.of(sight, self._with_earlier(seen), viewpoint, state):
                place = replace(place, T_map_body=T_map_body)
                yield OwnPlace(keyframe, sight.shot, viewpoint, place)

    def is_new(self, own: OwnPlace) -> bool:
        """Whether it adds to the loaded map.

        A place's scene is where its landmarks are, so two from one pose can both lie off its axis.
        """
        if not own.has_found(self._places):
            return True
        T_map_body = self._graph.pose(own.keyframe.node, own.keyframe.state.T_world_body)
        T_body_gaze = transform(tangent_basis(own.place.gaze), own.place.centre_m)
        cameras = own.viewpoint.camera, replace(own.viewpoint.camera, T_body_cam=T_body_gaze)
        same = (self._places.by_likeness(T_map_body, c, _SAME_VIEW_UNLIKENESS) for c in cameras)
        return not any(map(self._places.is_loaded, chain(*same)))

    def _is_tied(self, keyframe: MapKeyframe, sight: Sight, place: int) -> bool:
        """To one of the run's own places: by a loop, by way of the loaded map, or by tracks."""
        if self._places.is_loaded(place):
            return False
        linked = (each.place for each in keyframe.sightings)
        if any(other == place or self._places.is_loaded(other) for other in linked):
            return True
        return self._places[place].tracked_share(sight.track_id) > _SAME_TRACKS_SHARE

    def _with_earlier(self, landmarks: Landmarks) -> Landmarks:
        """The window forgets a track with the first keyframe that saw it; later ones need it."""
        both = landmarks, self._landmarks
        ids, rows = np.unique(np.concatenate([each.track_id for each in both]), return_index=True)
        return Landmarks(ids, np.concatenate([each.p_world_m for each in both])[rows])
