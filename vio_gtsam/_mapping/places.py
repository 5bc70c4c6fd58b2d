"""Places: keyframes that are kept with their image, so that later ones can be located from them."""

from dataclasses import dataclass, replace

import cv2
import numpy as np

from vio_gtsam._estimator.graph.measurements import Frame
from vio_gtsam._estimator.results import Landmarks
from vio_gtsam._frontend.pyramid import Pyramid, build_pyramid
from vio_gtsam._frontend.reduction import Reduction
from vio_gtsam._geometry import inverse, moved, unit
from vio_gtsam._mapping.descriptors import DescriptorIndex, describe
from vio_gtsam._mapping.viewpoint import Viewpoint
from vio_gtsam.sensors import Camera, Rig, State

MIN_LANDMARKS = 15
_JPEG_QUALITY = 90
_STENCIL_PX = np.array([[0.0, 0.0], [1.0, 0.0], [0.0, 1.0]])
_FARTHEST_M = 1e4
_WIDEST_BASELINE = 0.7  # of the scene's distance


@dataclass(frozen=True)
class Sight:
    """What the first camera shows at a keyframe. The rows are those of its features."""

    image: np.ndarray
    reduction: Reduction
    pyramid: Pyramid  # of the reduced image
    viewpoint: Viewpoint
    track_id: np.ndarray  # (n,)
    uv_px: np.ndarray  # (n, 2)
    descriptors: np.ndarray  # (n, 32)

    @classmethod
    def of(cls, image: np.ndarray, rig: Rig, frame: Frame, state: State) -> "Sight":
        camera, seen, reduction = rig.cameras[0], frame.features[0], Reduction.of(image.shape)
        pyramid, model = build_pyramid(reduction.image(image)), reduction.model(camera.model)
        up_cam = (state.T_world_body @ camera.T_body_cam)[2, :3]
        descriptors = describe(pyramid, model, reduction.reduced_px(seen.uv_px), up_cam)
        viewpoint = Viewpoint.of(rig, frame, state)
        return cls(image, reduction, pyramid, viewpoint, seen.track_id, seen.uv_px, descriptors)


@dataclass(frozen=True)
class Place:
    """An image and its landmarks, in the body's frame. It needs no camera model to be used."""

    t_ns: int
    T_map_body: np.ndarray  # (4, 4) when it was made or refined; the pose graph may have moved it
    jpeg: bytes
    centre_m: np.ndarray  # (3,) of the camera
    landmark_id: np.ndarray  # (n,) a track's id; negative in a loaded map
    uv_px: np.ndarray  # (n, 2)
    patches_m: (
        np.ndarray
    )  # (n, 3, 3) each landmark, and the points one pixel to its right and below
    descriptors: np.ndarray  # (n, 32)

    @classmethod
    def of(cls, sight: Sight, landmarks: Landmarks, at: Viewpoint, state: State) -> "Place | None":
        """None if too few of the landmarks are in sight. They and the state share one frame."""
        seen = sight.track_id, sight.uv_px, np.empty((0, 3, 3)), sight.descriptors
        unplaced = cls(state.t_ns, state.T_world_body, b"", np.zeros(3), *seen)
        if not (place := unplaced.with_landmarks(landmarks, at, state)):
            return None
        jpeg = cv2.imencode(".jpg", sight.image, [cv2.IMWRITE_JPEG_QUALITY, _JPEG_QUALITY])[1]
        return replace(place, jpeg=jpeg.tobytes())

    def with_landmarks(self, landmarks: Landmarks, at: Viewpoint, state: State) -> "Place | None":
        """Each patch faces the camera, on its pixel's own ray, as far away as its landmark."""
        _, rows, known = np.intersect1d(self.landmark_id, landmarks.track_id, return_indices=True)
        p_body_m = moved(inverse(state.T_world_body), landmarks.p_world_m[known])
        origin_m, ray = at.rays(self.uv_px[rows, None] + _STENCIL_PX)
        distance_m = np.linalg.norm(p_body_m - origin_m[:, 0], axis=1)
        valid = np.isfinite(ray).all((1, 2)) & (distance_m < _FARTHEST_M)
        if len(rows := rows[valid]) < MIN_LANDMARKS:
            return None
        patches_m = (origin_m + distance_m[:, None, None] * ray)[valid]
        seen = self.landmark_id[rows], self.uv_px[rows], patches_m, self.descriptors[rows]
        return Place(self.t_ns, state.T_world_body, self.jpeg, at.camera.T_body_cam[:3, 3], *seen)

    @property
    def p_body_m(self) -> np.ndarray:
        return self.patches_m[:, 0]

    def tracked_share(self, sight: Sight) -> float:
        """Of its landmarks, those that the tracker has held ever since."""
        return np.isin(self.landmark_id, sight.track_id, assume_unique=True).mean()

    def image(self) -> np.ndarray:
        image = cv2.imdecode(np.frombuffer(self.jpeg, np.uint8), cv2.IMREAD_GRAYSCALE)
        assert image is not None, "a loaded map's images have been checked"
        return image


class Places:
    """The places of a map, each at a node of the pose graph, found by pose or by appearance."""

    def __init__(self) -> None:
        self.at_node: dict[int, Place] = {}
        self.index = DescriptorIndex()
        self._row_of: dict[int, int] = {}
        self._nodes = np.empty(0, np.int64)
        self._gaze_m = np.empty((0, 2, 3))  # in the map: the camera, and the middle of its scene

    def add(self, node: int, place: Place) -> None:
        self.at_node[node], self._row_of[node] = place, len(self._nodes)
        self.index.add(node, place.descriptors)
        self._nodes = np.append(self._nodes, node)
        self._gaze_m = np.append(self._gaze_m, np.empty((1, 2, 3)), axis=0)
        self.move(node, place.T_map_body)

    def is_loaded(self, node: int) -> bool:
        return self.at_node[node].landmark_id[0] < 0

    def move(self, node: int, T_map_body: np.ndarray) -> None:
        place = self.at_node[node]
        rays = place.p_body_m - place.centre_m
        middle_m = np.median(np.linalg.norm(rays, axis=1)) * unit(unit(rays).sum(0))
        gaze_m = place.centre_m + np.stack([np.zeros(3), middle_m])
        self._gaze_m[self._row_of[node]] = moved(T_map_body, gaze_m)

    def by_likeness(
        self, T_map_body: np.ndarray, camera: Camera, limit: float = 1.0
    ) -> dict[int, float]:
        """How unlike a camera's view each place's is, if below `limit`; the most alike first.

        At 1 the place's scene is half out of view, or seen from too far aside, too near or too far.
        """
        T_map_cam, model = T_map_body @ camera.T_body_cam, camera.model
        half_view_rad = min(sum(model.size_px) / 4 / model.focal_px, 1.0)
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
        return dict(zip(self._nodes[rows].tolist(), unlikeness[rows].tolist(), strict=True))
