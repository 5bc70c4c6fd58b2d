"""What the cameras show at a keyframe."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import cv2
import numpy as np

from vio_gtsam._estimator.graph.measurements import Frame
from vio_gtsam._frontend.pyramid import Pyramid, build_pyramid
from vio_gtsam._frontend.reduction import Reduction
from vio_gtsam._mapping.descriptors import STENCIL_PX, describe
from vio_gtsam._mapping.viewpoint import Shot, Viewpoint
from vio_gtsam.sensors import ImageFrame, Rig, State

_OLDEST_IMAGE_NS = 250_000_000  # before its keyframe
_PAIRED_SHARE = 0.5  # of its tracks; a camera that shares more with another shows nothing new
_MOST_CORNERS, _CORNER_QUALITY, _CORNER_SPACING_PX = 800, 0.01, 4
_USUAL_PATTERN_PX = 16.0


@dataclass(frozen=True)
class Sight:
    """One camera's image. The first rows of the corners are those of its tracks."""

    shot: Shot
    image: np.ndarray
    viewpoint: Viewpoint
    track_id: np.ndarray  # (n,)
    uv_px: np.ndarray  # (m, 2) corners
    descriptors: np.ndarray  # (m, 32)
    pattern_rad: float  # the descriptors' radius
    pyramids: dict[Reduction, Pyramid] = field(default_factory=dict)  # those made so far

    def pyramid(self, reduction: Reduction) -> Pyramid:
        if reduction not in self.pyramids:
            self.pyramids[reduction] = build_pyramid(reduction.image(self.image))
        return self.pyramids[reduction]


class LatestImages:
    """Cameras need not share their instants, so each one's last image waits for a keyframe."""

    def __init__(self, pattern_rad: float, seeks_corners: bool) -> None:
        """It `seeks_corners` for a loaded map, whose camera may have picked other ones."""
        self._pattern_rad, self._seeks_corners = pattern_rad, seeks_corners
        self._images: dict[int, tuple[Shot, np.ndarray]] = {}

    def add(self, frame: ImageFrame) -> None:
        for camera, image in enumerate(frame.images):
            if image is not None:
                self._images[camera] = Shot(camera, frame.t_ns), image

    def sights(self, rig: Rig, frames: Sequence[Frame], state: State) -> list[Sight]:
        """At the keyframe that ends the `frames`. Of a stereo pair, one camera is enough."""
        sights: list[Sight] = []
        recent = {f.t_ns: f for f in frames if state.t_ns - f.t_ns <= _OLDEST_IMAGE_NS}
        for camera, (shot, image) in sorted(self._images.items()):
            if not (frame := recent.get(shot.t_ns)) or camera in frame.idle:
                continue
            track_id, uv_px = frame.features[camera].track_id, frame.features[camera].uv_px
            shared = (np.isin(track_id, other.track_id).sum() for other in sights)
            if any(count >= _PAIRED_SHARE * len(track_id) for count in shared):
                continue
            viewpoint, reduction = Viewpoint.of(rig, shot, frames, state), Reduction.of(image.shape)
            pyramid, lens = build_pyramid(reduction.image(image)), viewpoint.camera
            model = reduction.model(lens.model)
            if self._seeks_corners:
                more_px = _corners_px(pyramid, self._pattern_rad * model.focal_px)
                more_px = more_px[np.isfinite(model.unproject(more_px)[:, 0])]
                uv_px = np.vstack([uv_px, reduction.full_px(more_px)])
            at_px = reduction.reduced_px(uv_px)
            rays = model.unproject((at_px[:, None] + STENCIL_PX).reshape(-1, 2)).reshape(-1, 3, 3)
            up_cam = (state.T_world_body @ lens.T_body_cam)[2, :3]
            descriptors = describe(pyramid, at_px, rays, up_cam, self._pattern_rad, model.focal_px)
            seen = track_id, uv_px, descriptors, self._pattern_rad
            sights.append(Sight(shot, image, viewpoint, *seen, {reduction: pyramid}))
        return sights


def _corners_px(pyramid: Pyramid, pattern_px: float) -> np.ndarray:
    """(n, 2), found at the resolution of the coarsest camera, which chose the pattern's size."""
    level = min(max(round(np.log2(pattern_px / _USUAL_PATTERN_PX)), 0), len(pyramid) - 1)
    limits = _MOST_CORNERS, _CORNER_QUALITY, _CORNER_SPACING_PX
    corners = cv2.goodFeaturesToTrack(pyramid[level], *limits, blockSize=3)
    return np.empty((0, 2)) if corners is None else 2.0**level * corners[:, 0].astype(float)
