"""Places: keyframes that are kept with their image, so that later ones can be located from them."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import cv2
import numpy as np

from vio_gtsam._estimator.results import Landmarks
from vio_gtsam._frontend.pyramid import build_pyramid
from vio_gtsam._frontend.reduction import Reduction
from vio_gtsam._geometry import inverse, median, moved, unit
from vio_gtsam._mapping.descriptors import STENCIL_PX, DescriptorIndex, describe, pattern_rad
from vio_gtsam._mapping.keyframes import MapKeyframe
from vio_gtsam._mapping.sights import Sight
from vio_gtsam._mapping.viewpoint import Shot, Viewpoint
from vio_gtsam.sensors import Camera, Rig, State

MIN_LANDMARKS = 15
_JPEG_QUALITY = 90
_FARTHEST_M = 1e4
_WIDEST_BASELINE = 0.7  # of the scene's distance
_WIDEST_HALF_VIEW_RAD = 1.0
_SAME_PATTERN = 1.15  # descriptors still match if their radii differ by this factor


@dataclass(frozen=True)
class Place:
    """An image and its landmarks, in the body's frame. It needs no camera model to be used."""

    t_ns: int
    T_map_body: np.ndarray  # (4, 4) when it was made or refined; the pose graph may have moved it
    jpeg: bytes
    centre_m: np.ndarray  # (3,) of the camera
    landmark_id: np.ndarray  # (n,) a track's id; negative in a loaded map
    uv_px: np.ndarray  # (n, 2)
    patches_m: np.ndarray  # (n, 3, 3) each landmark, and the points one pixel right and below
    descriptors: np.ndarray  # (n, 32)
    pattern_rad: float  # their radius

    @classmethod
    def of(cls, sight: Sight, landmarks: Landmarks, at: Viewpoint, state: State) -> "Place | None":
        """None if too few of the landmarks are in sight. They and the state share one frame."""
        seen = sight.track_id, sight.uv_px, np.empty((0, 3, 3)), sight.descriptors
        unplaced = cls(state.t_ns, state.T_world_body, b"", np.zeros(3), *seen, sight.pattern_rad)
        if not (place := unplaced.with_landmarks(landmarks, at, state)):
            return None
        jpeg = cv2.imencode(".jpg", sight.image, [cv2.IMWRITE_JPEG_QUALITY, _JPEG_QUALITY])[1]
        return replace(place, jpeg=jpeg.tobytes())

    def with_landmarks(self, landmarks: Landmarks, at: Viewpoint, state: State) -> "Place | None":
        """Each patch faces the camera, on its pixel's own ray, as far away as its landmark."""
        _, rows, known = np.intersect1d(self.landmark_id, landmarks.track_id, return_indices=True)
        p_body_m = moved(inverse(state.T_world_body), landmarks.p_world_m[known])
        origin_m, ray = at.rays(self.uv_px[rows, None] + STENCIL_PX)
        distance_m = np.linalg.norm(p_body_m - origin_m[:, 0], axis=1)
        valid = np.isfinite(ray).all((1, 2)) & (distance_m < _FARTHEST_M)
        if len(rows := rows[valid]) < MIN_LANDMARKS:
            return None
        patches_m = (origin_m + distance_m[:, None, None] * ray)[valid]
        seen = self.landmark_id[rows], self.uv_px[rows], patches_m, self.descriptors[rows]
        centre_m = at.camera.T_body_cam[:3, 3]
        return Place(self.t_ns, state.T_world_body, self.jpeg, centre_m, *seen, self.pattern_rad)

    def described(self, radius_rad: float) -> "Place":
        """With descriptors that match those of this radius."""
        if 1 / _SAME_PATTERN < radius_rad / self.pattern_rad < _SAME_PATTERN:
            return self
        reduction, rays = Reduction.of((image := self.image()).shape), self._rays()
        rays[:, 1:] += (reduction.factor - 1) * (rays[:, 1:] - rays[:, :1])
        seen = build_pyramid(reduction.image(image)), reduction.reduced_px(self.uv_px), rays
        up, focal_px = self.T_map_body[2, :3], self.focal_px / reduction.factor
        descriptors = describe(*seen, up, radius_rad, focal_px)
        return replace(self, descriptors=descriptors, pattern_rad=radius_rad)

    @cached_property
    def focal_px(self) -> float:
        """Of its camera, about: a lens's pixels are coarsest near the image's centre."""
        rays = self._rays()
        solid_angle = np.linalg.norm(np.cross(*(rays[:, 1:] - rays[:, :1]).swapaxes(0, 1)), axis=1)
        return max(float(np.quantile(solid_angle, 0.8)), 1e-12) ** -0.5

    @property
    def p_body_m(self) -> np.ndarray:
        return self.patches_m[:, 0]

    @cached_property
    def gaze(self) -> np.ndarray:
        """(3,) from the camera toward the middle of its landmarks."""
        return unit(unit(self.p_body_m - self.centre_m).sum(0))

    def tracked_share(self, track_id: np.ndarray) -> float:
        """Of its landmarks, those that the tracker has held ever since."""
        return np.isin(self.landmark_id, track_id, assume_unique=True).mean()

    def image(self) -> np.ndarray:
        image = cv2.imdecode(np.frombuffer(self.jpeg, np.uint8), cv2.IMREAD_GRAYSCALE)
        assert image is not None, "a loaded map's images have been checked"
        return image

    def _rays(self) -> np.ndarray:
        return unit(self.patches_m - self.centre_m)


@dataclass(frozen=True)
class OwnPlace:
    """A place of this run, and how it was seen."""

    keyframe: MapKeyframe
    shot: Shot
    viewpoint: Viewpoint
    place: Place

    def sight(self) -> Sight:
        place = self.place
        seen = place.landmark_id, place.uv_px, place.descriptors, place.pattern_rad
        return Sight(self.shot, place.image(), self.viewpoint, *seen)

    def has_found(self, places: "Places") -> bool:
        """Whether a place of the loaded map was found in its image."""
        sightings = self.keyframe.sightings
        return any(each.shot == self.shot and places.is_loaded(each.place) for each in sightings)


def common_pattern_rad(rig: Rig, loaded: Sequence[Place]) -> float:
    """The descriptors' radius that suits the coarsest of the rig's cameras and of the map's."""
    models = (camera.model for camera in rig.cameras)
    own = [pattern_rad(Reduction.of(each.size_px).model(each).focal_px) for each in models]
    return max([*own, *(place.pattern_rad for place in loaded)], default=0.0)


class Places:
    """The places of a map, numbered as they are added, and found by pose or by appearance."""

    def __init__(self) -> None:
        self.nodes: list[int] = []  # of the pose graph; a keyframe has a place for each camera
        self.index = DescriptorIndex()
        self._places: list[Place] = []
        self._gaze_m = np.empty((0, 2, 3))  # in the map: the camera, and the middle of its scene
        self._spread_rad = np.empty(0)  # of the landmarks about that middle

    def __getitem__(self, number: int) -> Place:
        return self._places[number]

    def add(self, node: int, place: Place) -> None:
        self.index.add(number := len(self._places), place.descriptors)
        self._places.append(place)
        self.nodes.append(node)
        rays = unit(place.p_body_m - place.centre_m)
        spread_rad = np.arccos(min(median(rays @ place.gaze), 1.0))
        self._spread_rad = np.append(self._spread_rad, spread_rad)
        self._gaze_m = np.append(self._gaze_m, np.empty((1, 2, 3)), axis=0)
        self.move(number, place.T_map_body)

    def is_loaded(self, number: int) -> bool:
        return self._places[number].landmark_id[0] < 0

    def move(self, number: int, T_map_body: np.ndarray) -> None:
        place = self._places[number]
        rays = place.p_body_m - place.centre_m
        middle_m = np.median(np.linalg.norm(rays, axis=1)) * place.gaze
        self._gaze_m[number] = moved(T_map_body, place.centre_m + np.stack([np.zeros(3), middle_m]))

    def by_likeness(
        self, T_map_body: np.ndarray, camera: Camera, limit: float = 1.0
    ) -> dict[int, float]:
        """How unlike a camera's view each place's is, if below `limit`; the most alike first.

        At 1 the place's scene is half out of view, or seen from too far aside, too near or too far.
        """
        T_map_cam, model = T_map_body @ camera.T_body_cam, camera.model
        half_view_rad = np.maximum(sum(model.size_px) / 4 / model.focal_px, self._spread_rad)
        half_view_rad = np.minimum(half_view_rad, _WIDEST_HALF_VIEW_RAD)
        centre_m, scene_m = self._gaze_m.swapaxes(0, 1)
        then, now = scene_m - centre_m, scene_m - T_map_cam[:3, 3]
        off_axis_rad = np.arccos(np.clip(unit(now) @ T_map_cam[:3, 2], -1, 1))
        baseline_m = np.linalg.norm(now - then, axis=1)
        reach_m = np.sqrt(np.linalg.norm(then, axis=1) * np.linalg.norm(now, axis=1))
        unlikeness = np.hypot(
            off_axis_rad / half_view_rad, baseline_m / (_WIDEST_BASELINE * reach_m)
        )
        rows = np.flatnonzero(unlikeness < limit)
        rows = rows[unlikeness[rows].argsort(kind="stable")]
        return dict(zip(rows.tolist(), unlikeness[rows].tolist(), strict=True))
