"""One camera's part of the front end: the tracks that it sees."""

from dataclasses import replace

import numpy as np

from vio_gtsam._config.schema import FrontendSettings
from vio_gtsam._errors import InputError
from vio_gtsam._frontend.corners import Detector
from vio_gtsam._frontend.field_of_view import FieldOfView
from vio_gtsam._frontend.follower import Follower
from vio_gtsam._frontend.pyramid import Pyramid, build_pyramid
from vio_gtsam._frontend.reduction import Reduction
from vio_gtsam._frontend.stillness import Repeats, Rest
from vio_gtsam._frontend.templates import Templates
from vio_gtsam.sensors import ImuSamples, Rig


class CameraTracker:
    """Follows, starts and ends tracks in one camera. Its pixels are the reduced image's."""

    def __init__(
        self, rig: Rig, index: int, settings: FrontendSettings, mask: np.ndarray | None
    ) -> None:
        camera, capacity = rig.cameras[index], settings.max_tracks
        self.index, self._size_px = index, camera.model.size_px
        self.reduction = Reduction.of(self._size_px, settings.reduce_images)
        self.model, self.T_body_cam = self.reduction.model(camera.model), camera.T_body_cam
        self.offset_ns = round((rig.time_offset_s + camera.extra_offset_s) * 1e9)
        self.view = FieldOfView(self.model, None if mask is None else self._reduced_mask(mask))
        self.may_start = np.ones_like(self.view.usable)
        self.templates, self._detector = Templates(capacity), Detector()
        self._follower = Follower(replace(camera, model=self.model), self.offset_ns, self.templates)
        self._repeats = Repeats(rig.imu, self.offset_ns, self._follower)
        self._rest = Rest(rig.imu, self.offset_ns, self.templates)
        self.is_frozen = False  # its latest image repeats an earlier one
        self.slot = np.empty(0, np.int64)  # of the tracks that it sees, oldest first
        self.sees = np.zeros(capacity, bool)
        self.is_guest = np.zeros(capacity, bool)  # another camera has passed it on
        self._is_new = np.zeros(capacity, bool)  # it has not been followed yet
        self._strength = np.zeros(capacity)  # of its corner, over the threshold
        self._image = np.empty((0, 0), np.uint8)

    @property
    def t_ns(self) -> int:
        """Of the last image that was of use."""
        return self._follower.t_ns

    @property
    def pyramid(self) -> Pyramid:
        return self._follower.pyramid

    def reduced(self, image: np.ndarray, t_ns: int) -> np.ndarray:
        width, height = self._size_px
        if image.shape != (height, width) or image.dtype != np.uint8:
            raise InputError(
                f"Camera {self.index}'s image at {t_ns} ns has the size "
                f"{' x '.join(map(str, image.shape[::-1]))} ({image.dtype}), but its "
                f"calibration is for 8-bit grey images of {width} x {height} pixels. "
                "Use the calibration made at this resolution."
            )
        return np.ascontiguousarray(self.reduction.image(image))

    def follow(self, image: np.ndarray, t_ns: int, imu: ImuSamples) -> bool:
        """Move the tracks to a `reduced` image. False if it is of no use, and changed nothing."""
        slot, uv_px, follower = self.slot, self.templates.uv_px, self._follower
        pyramid, is_new = build_pyramid(image), self._is_new[slot]
        self.is_frozen = self._repeats.is_repeat(uv_px.take(slot, 0), pyramid, t_ns, imu)
        held = None if self.is_frozen else follower.follow(slot, ~is_new, t_ns, pyramid, imu)
        if held is None:
            return False
        older_share = np.count_nonzero(held[~is_new]) / (np.count_nonzero(~is_new) or 1)
        is_corner = is_new & ~self.is_guest[slot]
        corner = slot[is_corner]
        self._detector.learn(uv_px[corner], self._strength[corner], held[is_corner], older_share)
        self.drop(slot[~(held & self.view.contains(uv_px.take(slot, 0)))])
        self._is_new[:], self._image = False, image
        self._rest.watch(self.slot, t_ns, imu)
        return True

    def trusted(self) -> np.ndarray:
        """The slots of its tracks, but for those that are on something moving."""
        return self._rest.trusted(self.slot)

    def pixels_at(self, slot: np.ndarray, t_ns: int, imu: ImuSamples) -> np.ndarray:
        """(n, 2): where these tracks should be at a stamp near the last image's."""
        if t_ns == self.t_ns:
            return self.templates.uv_px.take(slot, 0)
        return self._follower.extrapolated(slot, t_ns, imu)

    def detect(self, wanted: int) -> np.ndarray:
        """(n, 3): up to so many new corners in the last image, as `Detector.detect` gives them."""
        self.view.observe(self._image)
        usable, tracks_px = self.view.usable & self.may_start, self.templates.uv_px[self.slot]
        return self._detector.detect(self._image, self.pyramid, usable, tracks_px, wanted)

    def start(self, slot: np.ndarray, corners: np.ndarray) -> None:
        self.templates.cut(slot, self.pyramid, corners[:, :2])
        self._strength[slot] = corners[:, 2]
        self.add(slot, is_guest=False)

    def add(self, slot: np.ndarray, is_guest: bool) -> None:
        """Tracks whose templates are in place."""
        self._follower.adopt(slot, self.slot)
        self._rest.forget(slot)
        self.slot = np.concatenate((self.slot, slot))
        self.sees[slot], self._is_new[slot], self.is_guest[slot] = True, True, is_guest

    def drop(self, slot: np.ndarray) -> None:
        self.sees[slot] = False
        self.slot = self.slot[self.sees[self.slot]]

    def is_in_view(self, uv_px: np.ndarray) -> np.ndarray:
        self.view.observe(self._image)
        return self.view.contains(uv_px)

    def _reduced_mask(self, mask: np.ndarray) -> np.ndarray:
        width, height = self._size_px
        if mask.shape != (height, width):
            raise InputError(
                f"frontend.mask is {' x '.join(map(str, mask.shape[::-1]))} pixels, but the first "
                f"camera is calibrated for {width} x {height}. Give a grey mask of that size."
            )
        return self.reduction.image((mask == 0).astype(np.float32)) == 0
