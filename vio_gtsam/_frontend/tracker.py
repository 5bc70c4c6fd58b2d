"""The image front end: frames in, feature tracks out."""

from dataclasses import replace
from typing import Any

import cv2
import numpy as np

from vio_gtsam._config.schema import FrontendSettings
from vio_gtsam._errors import InputError
from vio_gtsam._frontend.corners import Detector
from vio_gtsam._frontend.field_of_view import FieldOfView
from vio_gtsam._frontend.follower import Follower
from vio_gtsam._frontend.prediction import patch_bearings
from vio_gtsam._frontend.pyramid import Pyramid, build_pyramid
from vio_gtsam._frontend.reduction import Reduction
from vio_gtsam._frontend.stereo import StereoMatcher
from vio_gtsam._frontend.templates import Templates
from vio_gtsam.sensors import ImageFrame, ImuSamples, Rig, TrackedFrame

_REFILL_SHARE = 0.95  # of max_tracks


class Tracker:
    """Tracks corners through the first camera's images and matches them into the others'."""

    def __init__(
        self, rig: Rig, settings: FrontendSettings, mask: np.ndarray | None = None
    ) -> None:
        """`mask` has the first camera's size, and is zero where nothing may be tracked."""
        cv2.setNumThreads(1)  # on images this small its pool costs more time than it saves
        self._sizes_px = [camera.model.size_px for camera in rig.cameras]
        self._reductions = [Reduction.of(size, settings.reduce_images) for size in self._sizes_px]
        pairs = zip(rig.cameras, self._reductions, strict=True)
        rig = replace(rig, cameras=tuple(replace(c, model=r.model(c.model)) for c, r in pairs))
        first, capacity = rig.cameras[0], settings.max_tracks
        self._model = first.model
        self._view = FieldOfView(first.model, None if mask is None else self._reduced_mask(mask))
        self._templates = Templates(capacity)
        self._follower = Follower(rig, self._templates)
        self._stereo = [StereoMatcher(first, other, capacity) for other in rig.cameras[1:]]
        self._detector, self._capacity, self._next_id = Detector(), capacity, 0
        # One entry per track, oldest first: its slot among the templates, and its id.
        self._slot, self._track_id = np.empty((2, 0), np.int64)
        self._rays = np.empty((3, 0, 3))  # their `patch_bearings`
        self._older = 0  # how many began before the last frame

    def track(self, frame: ImageFrame, imu: ImuSamples) -> TrackedFrame:
        """`imu` covers the time since the previous frame, or is empty."""
        (image, *others), slot = self._reduced_images(frame), self._slot
        pyramid, older = build_pyramid(image), self._older
        held = self._follower.follow(slot, self._rays, older, frame.t_ns, pyramid, imu)
        if held is None:
            return TrackedFrame(frame.t_ns, slot[:0], slot[:0], np.empty((0, 2)))
        older_share = np.count_nonzero(held[:older]) / max(older, 1)
        self._detector.learn(held[older:], older_share)
        held &= self._view.contains(self._templates.uv_px.take(slot, 0))
        self._slot, self._track_id = slot[held], self._track_id[held]
        self._older = len(self._slot)
        if self._older < _REFILL_SHARE * self._capacity:
            self._refill(image, pyramid)
        return self._observations(frame.t_ns, pyramid, others)

    def _reduced_mask(self, mask: np.ndarray) -> np.ndarray:
        width, height = self._sizes_px[0]
        if mask.shape != (height, width):
            raise InputError(
                f"frontend.mask is {' x '.join(map(str, mask.shape[::-1]))} pixels, but the first "
                f"camera is calibrated for {width} x {height}. Give a grey mask of that size."
            )
        return self._reductions[0].image((mask == 0).astype(np.float32)) == 0

    def _reduced_images(self, frame: ImageFrame) -> list[Any]:
        """None for a second camera's that is missing."""
        for index, (image, (width, height)) in enumerate(
            zip(frame.images, self._sizes_px, strict=False)
        ):
            if image is not None and (image.shape != (height, width) or image.dtype != np.uint8):
                raise InputError(
                    f"Camera {index}'s image at {frame.t_ns} ns has the size "
                    f"{' x '.join(map(str, image.shape[::-1]))} ({image.dtype}), but its "
                    f"calibration is for 8-bit grey images of {width} x {height} pixels. "
                    "Use the calibration made at this resolution."
                )
        if not frame.images or frame.images[0] is None:
            raise InputError(f"The frame at {frame.t_ns} ns lacks the first camera's image.")
        pairs = zip(frame.images, self._reductions, strict=False)
        return [
            image if image is None else np.ascontiguousarray(r.image(image)) for image, r in pairs
        ]

    def _refill(self, image: np.ndarray, pyramid: Pyramid) -> None:
        older = self._slot
        self._view.observe(image)
        uv_px = self._detector.detect(
            image, pyramid, self._view.usable, self._templates.uv_px.take(older, 0), self._capacity
        )
        is_free = np.ones(self._capacity, bool)
        is_free[older] = False
        slot = is_free.nonzero()[0][: len(uv_px)]
        track_id = np.arange(self._next_id, self._next_id + len(slot))
        self._next_id += len(slot)
        self._slot = np.concatenate((older, slot))
        self._track_id = np.concatenate((self._track_id, track_id))
        self._templates.cut(slot, pyramid, uv_px)
        self._follower.adopt(slot, older)
        for matcher in self._stereo:
            matcher.forget(slot)

    def _observations(self, t_ns: int, pyramid: Pyramid, others: list[Any]) -> TrackedFrame:
        templates, slot = self._templates, self._slot
        first_px = templates.uv_px.take(slot, 0)
        self._rays = patch_bearings(self._model, first_px)
        camera, track_id = [np.zeros(len(slot), np.int64)], [self._track_id]
        uv_px = [self._reductions[0].full_px(first_px)]
        for index, image in enumerate(others, 1):
            if image is not None:
                found_px = self._stereo[index - 1].match(
                    templates, slot, self._rays, pyramid, image
                )
                rows = np.isfinite(found_px[:, 0]).nonzero()[0]
                camera.append(np.full(len(rows), index))
                track_id.append(self._track_id[rows])
                uv_px.append(self._reductions[index].full_px(found_px.take(rows, 0)))
        return TrackedFrame(
            t_ns, np.concatenate(camera), np.concatenate(track_id), np.concatenate(uv_px)
        )
