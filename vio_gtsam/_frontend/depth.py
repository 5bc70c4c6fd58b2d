"""Tracks' depths, read from depth images."""

from collections import deque

import numpy as np

from vio_gtsam._frontend.camera import CameraTracker
from vio_gtsam._geometry import median
from vio_gtsam.sensors import _DEPTH_PERIOD_NS, DepthImage, ImuSamples, _is_depth_m

_KEPT_IMAGES = 4
_LONGEST_LAG_NS = 35_000_000  # beyond it the rig's own motion changes a depth by too much
_WINDOW = np.mgrid[-2:3, -2:3].reshape(2, -1)  # 5 × 5 samples about a track
_CENTRE = _WINDOW.shape[1] // 2
_PLANE = np.column_stack([np.ones(_WINDOW.shape[1]), *_WINDOW])
_PLANE_PRODUCTS = (_PLANE[:, :, None] * _PLANE[:, None]).reshape(-1, 9)
_SPACING_PX = 3.0  # in the tracked image, so that the samples span most of a template
_FEWEST_SAMPLES = 21
_ROUGHNESS = 0.01, 0.05  # of the inverse depth: always allowed, and never exceeded
_ROUGHNESS_OVER_MEDIAN = 2.5
_RANGE_MARGIN = 2.0  # times the noise
_SURVEY_STRIDE = 8
_FIRST_GUESSES_M = np.array([0.4, 1.0, 4.0])
_RAY_STEPS, _RAY_TOLERANCE = 3, 0.07


class DepthSampler:
    """Gives one camera's tracks a depth where the surface about them is one plane.

    Corners lie at edges, where a depth image is smeared, has holes, or shows the other surface.
    """

    def __init__(self, camera: CameraTracker) -> None:
        self._camera = camera
        self._images: deque[DepthImage] = deque(maxlen=_KEPT_IMAGES)
        self._served_period: int | None = None

    def add(self, image: DepthImage) -> None:
        self._images.append(image)

    def depths_m(self, slot: np.ndarray, imu: ImuSamples) -> np.ndarray:
        """(n,) in the camera's last image, from the depth image nearest in time; NaN if unknown.

        Only the first frame of each period that has such an image gets any.
        """
        camera, period = self._camera, self._camera.t_ns // _DEPTH_PERIOD_NS
        image = min(self._images, key=lambda image: abs(image.t_ns - camera.t_ns))
        is_near = abs(image.t_ns - camera.t_ns) <= _LONGEST_LAG_NS
        if not (len(slot) and is_near) or period == self._served_period:
            return np.full(len(slot), np.nan)
        self._served_period = period
        uv_px = camera.pixels_at(slot, image.t_ns, imu)
        with np.errstate(all="ignore"):
            read = self._aligned if image.model is None else self._along_rays
            depth_m = read(image, uv_px)
        if image.t_ns != camera.t_ns:  # a turn keeps the distance, but not the depth
            now_px = camera.pixels_at(slot, camera.t_ns, imu)
            depth_m *= camera.model.unproject(now_px)[:, 2] / camera.model.unproject(uv_px)[:, 2]
        return np.where(depth_m > 0, depth_m, np.nan)

    def _aligned(self, image: DepthImage, uv_px: np.ndarray) -> np.ndarray:
        scale = np.divide(image.depth_m.shape[::-1], self._camera.model.size_px)
        return _plane_depths_m(image.depth_m, (uv_px + 0.5) * scale - 0.5, scale[0])

    def _along_rays(self, image: DepthImage, uv_px: np.ndarray) -> np.ndarray:
        """Steps along each ray to where it meets a surface. The camera sees the nearest one."""
        model, T = image.model, np.eye(4) if image.T_cam_depth is None else image.T_cam_depth
        assert model is not None
        bearings = self._camera.model.unproject(uv_px)
        origin, rays = -T[:3, 3] @ T[:3, :3], bearings @ T[:3, :3]  # in the depth sensor's frame

        def pixels(range_m: np.ndarray) -> np.ndarray:
            points = origin + range_m[..., None] * rays
            return model.project(points.reshape(-1, 3)).reshape(*range_m.shape, 2)

        range_m = before_m = np.outer(_FIRST_GUESSES_M, np.ones(len(rays)))
        for _ in range(_RAY_STEPS):
            u, v = np.moveaxis(pixels(range_m), -1, 0)
            before_m, range_m = range_m, (_read(image.depth_m, u, v) - origin[2]) / rays[:, 2]
        range_m[~(np.abs(range_m / before_m - 1) < _RAY_TOLERANCE)] = np.nan
        scale = model.focal_px / self._camera.model.focal_px
        z_m = _plane_depths_m(image.depth_m, pixels(np.fmin.reduce(range_m)), scale)
        return (z_m - origin[2]) / rays[:, 2] * bearings[:, 2]


def _plane_depths_m(depth_m: np.ndarray, uv_px: np.ndarray, scale: float) -> np.ndarray:
    """(n,): of a plane fitted about each pixel, in inverse depth, where the noise is even.

    `scale` is the depth image's resolution over the tracked image's.
    """
    centre_px, spacing_px = uv_px.round(), max(round(_SPACING_PX * scale), 1)
    u, v = (centre_px[:, axis, None] + spacing_px * _WINDOW[axis] for axis in (0, 1))
    inverse = 1 / _read(depth_m, u, v)
    known = np.isfinite(inverse)
    count, result_m = known.sum(1), np.full(len(uv_px), np.nan)
    rows = (known[:, _CENTRE] & (count >= _FEWEST_SAMPLES)).nonzero()[0]
    if not len(rows):
        return result_m
    known, inverse = known[rows], np.where(known, inverse, 0.0)[rows]
    normal = (known @ _PLANE_PRODUCTS).reshape(-1, 3, 3)
    plane = np.linalg.solve(normal, (inverse @ _PLANE)[..., None])[..., 0]
    roughness = np.sqrt((known * (inverse - plane @ _PLANE.T) ** 2).sum(1) / count[rows])
    value = plane[:, 0] + (plane[:, 1:] * (uv_px - centre_px)[rows]).sum(1) / spacing_px
    noise, (least, most) = median(roughness), np.outer(_ROUGHNESS, value)
    is_flat = roughness < np.clip(_ROUGHNESS_OVER_MEDIAN * noise, least, most)
    # At the range's end a sensor clips, or keeps only the readings that err on the near side.
    survey_m = depth_m[::_SURVEY_STRIDE, ::_SURVEY_STRIDE]
    farthest_m = float(survey_m.max(initial=0, where=_is_depth_m(survey_m)))
    is_within = (value - _RANGE_MARGIN * noise) * farthest_m > 1 + 1e-6
    result_m[rows] = np.where(is_flat & is_within, 1 / value, np.nan)
    return result_m


def _read(depth_m: np.ndarray, u: np.ndarray, v: np.ndarray) -> np.ndarray:
    """At the nearest pixels; NaN in holes and outside the image."""
    (height, width), u, v = depth_m.shape, u + 0.5, v + 0.5
    inside = (u >= 0) & (u < width) & (v >= 0) & (v < height)
    values = depth_m[v.astype(np.intp) * inside, u.astype(np.intp) * inside]
    return np.where(inside & _is_depth_m(values), values.astype(float), np.nan)
