"""The image front end: frames in, feature tracks out."""

import cv2
import numpy as np

from vio_gtsam._config.frontend import FrontendSettings
from vio_gtsam._errors import InputError
from vio_gtsam._frontend import corners
from vio_gtsam._frontend.field_of_view import FieldOfView
from vio_gtsam._frontend.patches import Pyramid
from vio_gtsam._frontend.prediction import (
    gyro_rotation,
    neighbours_median,
    patch_bearings,
    project_patches,
)
from vio_gtsam._frontend.pyramid import TOP_LEVEL, build_pyramid
from vio_gtsam._frontend.stereo import StereoMatcher
from vio_gtsam._frontend.templates import Templates
from vio_gtsam._sensors.measurements import ImageFrame, ImuSamples, TrackedFrame
from vio_gtsam._sensors.rig import Rig

_NEAR_LEVEL = 2
_RENEWAL_CORRELATION = 0.93
_MAX_STRETCH = 1.5
_REFILL_SHARE = 0.95
_MIN_FOUND_SHARE = 0.5


class Tracker:
    """Tracks corners through the first camera's images and matches them into the others'."""

    def __init__(
        self, rig: Rig, settings: FrontendSettings, mask: np.ndarray | None = None
    ) -> None:
        """`mask` has the first camera's size, and is zero where nothing may be tracked."""
        cv2.setNumThreads(1)  # on images this small its pool costs more time than it saves
        self._rig, self._camera, capacity = rig, rig.cameras[0], settings.max_tracks
        self._view = FieldOfView(self._camera.model, mask)
        self._templates = Templates(capacity)
        self._stereo = [StereoMatcher(self._camera, other, capacity) for other in rig.cameras[1:]]
        self._track_id = np.full(capacity, -1, dtype=np.int64)  # per slot; -1 where it is free
        self._drift_px_s = np.zeros((capacity, 2))
        self._next_id = 0
        self._previous: tuple[int, Pyramid] | None = None

    def track(self, frame: ImageFrame, imu: ImuSamples) -> TrackedFrame:
        """`imu` spans the time since the previous frame, or is empty."""
        image = self._checked(frame)
        pyramid = build_pyramid(image)
        self._view.observe(image)
        if self._previous is not None and len(self._live()):
            self._follow(*self._previous, frame.t_ns, pyramid, imu)
        self._previous = frame.t_ns, pyramid
        if len(self._live()) < _REFILL_SHARE * len(self._track_id):
            self._refill(image, pyramid)
        return self._observations(frame, pyramid)

    def _live(self) -> np.ndarray:
        return np.flatnonzero(self._track_id >= 0)

    def _checked(self, frame: ImageFrame) -> np.ndarray:
        for index, (camera, image) in enumerate(zip(self._rig.cameras, frame.images, strict=False)):
            width, height = camera.model.size_px
            if image is not None and (image.shape != (height, width) or image.dtype != np.uint8):
                raise InputError(
                    f"Camera {index}'s image at {frame.t_ns} ns has the size "
                    f"{' x '.join(map(str, image.shape[::-1]))} ({image.dtype}), but its "
                    f"calibration is for 8-bit grey images of {width} x {height} pixels. "
                    "Use the calibration made at this resolution."
                )
        if not frame.images or frame.images[0] is None:
            raise InputError(f"The frame at {frame.t_ns} ns lacks the first camera's image.")
        return frame.images[0]

    def _follow(
        self, previous_ns: int, previous: Pyramid, t_ns: int, pyramid: Pyramid, imu: ImuSamples
    ) -> None:
        slot, model, templates = self._live(), self._camera.model, self._templates
        start_px, dt_s = templates.uv_px[slot], max(t_ns - previous_ns, 1) * 1e-9
        offset_ns = round(self._rig.time_offset_s * 1e9)
        R_body_cam = self._camera.T_body_cam[:3, :3]
        R = (
            R_body_cam.T
            @ gyro_rotation(imu, previous_ns + offset_ns, t_ns + offset_ns)
            @ R_body_cam
        )
        turned_px, warp = project_patches(model, patch_bearings(model, start_px) @ R)
        guess_px = turned_px + self._drift_px_s[slot] * dt_s
        matches = templates.find(slot, previous, pyramid, guess_px, warp, _NEAR_LEVEL)
        for level in (TOP_LEVEL, _NEAR_LEVEL):
            found = matches.found
            lost = np.flatnonzero(~found)
            if (level == TOP_LEVEL and found.mean() > 0.8) or not len(lost):
                continue
            drift = neighbours_median(
                start_px[lost], start_px[found], (matches.uv_px - turned_px)[found]
            )
            matches.replace(
                lost,
                templates.find(
                    slot[lost], previous, pyramid, turned_px[lost] + drift, warp[lost], level
                ),
            )
        kept = self._view.contains(matches.uv_px)
        self._drift_px_s[slot] = (matches.uv_px - turned_px) / dt_s
        self._track_id[slot[~kept]] = -1
        templates.uv_px[slot], templates.warp[slot] = matches.uv_px, matches.warp
        stretch = np.linalg.svd(matches.warp[kept], compute_uv=False)
        worn = (
            (matches.correlation[kept] < _RENEWAL_CORRELATION)
            | (stretch[:, 0] > _MAX_STRETCH)
            | (stretch[:, 1] < 1 / _MAX_STRETCH)
        )
        worn = slot[kept][worn]
        templates.cut(worn, pyramid, templates.uv_px[worn])

    def _refill(self, image: np.ndarray, pyramid: Pyramid) -> None:
        live = self._live()
        tracks_px = self._templates.uv_px[live]
        uv_px = corners.detect(image, pyramid, self._view.usable, tracks_px, len(self._track_id))
        slot = np.flatnonzero(self._track_id < 0)[: len(uv_px)]
        self._track_id[slot] = self._next_id + np.arange(len(slot))
        self._next_id += len(slot)
        self._templates.cut(slot, pyramid, uv_px)
        self._drift_px_s[slot] = neighbours_median(uv_px, tracks_px, self._drift_px_s[live])
        for matcher in self._stereo:
            matcher.forget(slot)

    def _observations(self, frame: ImageFrame, pyramid: Pyramid) -> TrackedFrame:
        slot = self._live()
        slot = slot[np.argsort(self._track_id[slot])]
        uv_px = np.full((len(self._rig.cameras), len(slot), 2), np.nan)
        uv_px[0] = self._templates.uv_px[slot]
        for index, image in enumerate(frame.images[1 : len(uv_px)]):
            if image is not None:
                uv_px[1 + index] = self._stereo[index].match(self._templates, slot, pyramid, image)
        camera, row = np.nonzero(np.isfinite(uv_px[..., 0]))
        return TrackedFrame(frame.t_ns, camera, self._track_id[slot[row]], uv_px[camera, row])
