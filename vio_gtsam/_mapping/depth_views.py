"""The depth images that are kept for the dense cloud: small, and only while they add to it."""

from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass, replace

import cv2
import numpy as np

from vio_gtsam._datasets.colours import rgb_of
from vio_gtsam._geometry import moved
from vio_gtsam._mapping.keyframes import MapKeyframe
from vio_gtsam._mapping.viewpoint import Shot, Viewpoint
from vio_gtsam.sensors import CameraModel, DepthImage, ImageFrame, Rig, State, _is_depth_m

_PERIOD_NS, _LONGEST_LAG_NS, _MOST_WAITING = 150_000_000, 50_000_000, 16
_STEP_RAD = 0.01  # between the samples of a depth image
_EDGE_SIGMAS, _EDGE_SHARE = 2.0, 0.02  # of the inverse depth; a plane's does not bend at all
_CELL_M, _SURVEY_STRIDE = 0.3, 3
_WORST_SIGMA_M = 0.022  # of a point of the cloud, unless its voxels are coarse
_GOAL_SHARE, _FEWEST_VIEWS = 0.5, 4  # of that; a cell is done when its views are this good together
_LEAST_GAIN = 0.02  # of being done, in the mean over an image's cells
_AXIS_BITS = 21


@dataclass(frozen=True)
class DepthView:
    """A depth image on a coarse grid, tied to a keyframe so that it moves with it."""

    shot: Shot  # the camera's image of about the same instant
    late_s: float  # from that
    model: CameraModel | None  # both as in a `DepthImage`
    T_cam_depth: np.ndarray | None
    step_px: np.ndarray  # (2,) of the grid, in its own model's pixels or else the camera's
    inverse_depth: np.ndarray  # (h, w) float16; NaN in holes and at edges

    def viewpoint(self, rig: Rig, keyframe: MapKeyframe, state: State) -> Viewpoint:
        seen = Viewpoint.of(rig, self.shot, keyframe.frames, state)
        seen, camera = replace(seen, late_s=seen.late_s + self.late_s), seen.camera
        if self.model is None:
            return seen
        T = camera.T_body_cam @ (np.eye(4) if self.T_cam_depth is None else self.T_cam_depth)
        return replace(seen, camera=replace(camera, model=self.model, T_body_cam=T), readout_s=0.0)

    def points(self, at: Viewpoint, stride: int = 1) -> tuple[np.ndarray, np.ndarray]:
        """In the body's frame (h, w, 3), and their depths (h, w)."""
        depth_m = 1 / self.inverse_depth[::stride, ::stride].astype(float)
        grid = np.stack(np.meshgrid(*(stride * np.arange(n) for n in depth_m.shape[::-1])), -1)
        uv_px = (grid + 0.5) * self.step_px - 0.5
        u_cam = at.camera.model.unproject(uv_px.reshape(-1, 2)).reshape(*depth_m.shape, 3)
        R_body_cam, centre_m = at.pose_at(uv_px[:, 0, 1])
        p_cam_m = u_cam * (depth_m / np.where(u_cam[..., 2] > 0, u_cam[..., 2], np.nan))[..., None]
        return p_cam_m @ R_body_cam.swapaxes(1, 2) + centre_m[:, None], depth_m


class DepthViews:
    """Space is cut into cells. An image is kept if it shows cells that are not done yet.

    So memory follows the surfaces that were seen, however long and often the rig looks at them.
    """

    def __init__(self, rig: Rig, sigma_at_1_m: float, voxel_m: float) -> None:
        self.sigma_at_1_m, self.voxel_m, self._rig = sigma_at_1_m, voxel_m, rig
        self.worst_sigma_m = max(_WORST_SIGMA_M, voxel_m / 2)
        self.kept: list[tuple[MapKeyframe, DepthView, np.ndarray]] = []  # with RGBA (h, w, 4)
        self._waiting: deque[tuple[DepthView, ImageFrame]] = deque(maxlen=_MOST_WAITING)
        self._latest: dict[int, DepthImage] = {}  # by camera, like the next
        self._taken_ns: dict[int, int] = {}
        self._done: dict[int, float] = {}  # by cell, from 0 to 1

    def add(self, frame: ImageFrame, depths: Sequence[DepthImage]) -> None:
        """With those that were taken since the frame before."""
        self._latest |= {depth.camera: depth for depth in depths}
        for camera, depth in self._latest.items():
            is_due = abs(depth.t_ns - self._taken_ns.get(camera, -(2**62))) >= _PERIOD_NS
            is_near = abs(depth.t_ns - frame.t_ns) <= _LONGEST_LAG_NS
            if is_due and is_near and frame.images[camera] is not None:
                self._taken_ns[camera] = depth.t_ns
                self._waiting.append((self._coarse(depth, Shot(camera, frame.t_ns)), frame))

    def tie(self, keyframe: MapKeyframe, rig: Rig, T_map_body: np.ndarray) -> None:
        """Those since the keyframe before."""
        stamps_ns, state = {frame.t_ns for frame in keyframe.frames}, keyframe.state
        for view, frame in (each for each in self._waiting if each[1].t_ns in stamps_ns):
            viewpoint = view.viewpoint(rig, keyframe, state)
            p_body_m, depth_m = view.points(viewpoint, _SURVEY_STRIDE)
            known = np.isfinite(p_body_m[..., 0])
            if self._adds(moved(T_map_body, p_body_m[known]), depth_m[known]):
                camera = Viewpoint.of(rig, view.shot, keyframe.frames, state)
                image = rgb_of(frame.images, view.shot.camera)
                rgba = _sampled(image, camera, view.points(viewpoint)[0])
                self.kept.append((keyframe, view, rgba))
        self._waiting.clear()

    def _coarse(self, depth: DepthImage, shot: Shot) -> DepthView:
        model = depth.model or self._rig.cameras[shot.camera].model
        size_px = np.array(model.size_px)
        size = np.clip(size_px / (_STEP_RAD * model.focal_px), 1, depth.depth_m.shape[::-1])
        size = size.astype(int)
        known_m = np.where(_is_depth_m(depth.depth_m), depth.depth_m, np.nan)
        inverse = cv2.resize(1 / known_m, size.tolist(), interpolation=cv2.INTER_AREA)
        # At an edge a sensor gives depths between the two surfaces.
        bends = (cv2.Sobel(inverse, -1, *order, ksize=1) for order in ((2, 0), (0, 2)))
        is_flat = np.hypot(*bends) < _EDGE_SIGMAS * self.sigma_at_1_m + _EDGE_SHARE * inverse
        inverse = np.where(is_flat & (inverse < 100), inverse, np.nan).astype(np.float16)
        mount = (depth.t_ns - shot.t_ns) * 1e-9, depth.model, depth.T_cam_depth
        return DepthView(shot, *mount, size_px / size, inverse)

    def _adds(self, p_map_m: np.ndarray, depth_m: np.ndarray) -> bool:
        cells, rows = np.unique(cell_of(p_map_m, _CELL_M), return_index=True)
        done = np.array([self._done.get(cell, 0.0) for cell in cells.tolist()])
        worth = (_GOAL_SHARE * self.worst_sigma_m / (self.sigma_at_1_m * depth_m[rows] ** 2)) ** 2
        gain = np.minimum(np.minimum(worth, 1 / _FEWEST_VIEWS), 1 - done)
        if adds := bool(gain.sum() > _LEAST_GAIN * len(cells)):
            self._done.update(zip(cells.tolist(), (done + gain).tolist(), strict=True))
        return adds


def cell_of(p_m: np.ndarray, side_m: float) -> np.ndarray:
    """(n,) int64: a number for each point's cube. It repeats after two million cubes."""
    index = np.floor(p_m / side_m).astype(np.int64) & (2**_AXIS_BITS - 1)
    return index @ (1 << _AXIS_BITS * np.arange(3))


def _sampled(image: np.ndarray, camera: Viewpoint, p_body_m: np.ndarray) -> np.ndarray:
    """All four are zero where the depth sensor sees more than the camera."""
    side_px = max(round(_STEP_RAD * camera.camera.model.focal_px), 1) | 1
    uv_px = np.nan_to_num(camera.project(p_body_m), nan=-2.0).astype(np.float32)
    smooth = cv2.cvtColor(cv2.blur(image, (side_px, side_px)), cv2.COLOR_RGB2RGBA)
    return cv2.remap(smooth, uv_px, None, cv2.INTER_NEAREST)
