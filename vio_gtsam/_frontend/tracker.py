"""The image front end: frames in, feature tracks out."""

from itertools import combinations

import cv2
import numpy as np

from vio_gtsam._config.schema import FrontendSettings
from vio_gtsam._errors import InputError
from vio_gtsam._frontend.camera import CameraTracker
from vio_gtsam._frontend.depth import DepthSampler
from vio_gtsam._frontend.stereo import Pair, overlap
from vio_gtsam.sensors import DepthImage, ImageFrame, ImuSamples, Rig, TrackedFrame

_REFILL_SHARE = 0.05  # of max_tracks: a camera that lacks no more than this seeks no corners
_LONGEST_PAUSE_NS = 1_000_000_000  # then a camera has stopped, and gives up its tracks


class Tracker:
    """Tracks corners in any number of cameras, which share one budget of tracks.

    A track has one slot and one id in all cameras. Each camera follows the tracks that it sees by
    itself, and passes them on to the cameras that overlap it. A track ends when none sees it.
    """

    def __init__(
        self, rig: Rig, settings: FrontendSettings, mask: np.ndarray | None = None
    ) -> None:
        """`mask` has the first camera's size, and is zero where nothing may be tracked."""
        cv2.setNumThreads(1)  # on images this small its pool costs more time than it saves
        self._cameras = [
            CameraTracker(rig, index, settings, None if index else mask)
            for index in range(len(rig.cameras))
        ]
        self._pairs = [Pair(a, b) for a, b in combinations(self._cameras, 2) if overlap(a, b)]
        for pair in self._pairs:
            if mask is not None and pair.cameras[0].index == 0:
                pair.share_mask()
        self._depths: dict[int, DepthSampler] = {}
        self._track_id, self._next_id = np.zeros(settings.max_tracks, np.int64), 0  # per slot

    def add_depth(self, image: DepthImage) -> None:
        """Keep a depth image for the frames that follow. Only the last few are kept."""
        if not 0 <= image.camera < len(self._cameras):
            raise InputError(
                f"The depth image at {image.t_ns} ns is for camera {image.camera}, but the rig's "
                f"cameras are 0 to {len(self._cameras) - 1}. Name one of those."
            )
        if image.camera not in self._depths:
            self._depths[image.camera] = DepthSampler(self._cameras[image.camera])
        self._depths[image.camera].add(image)

    def track(self, frame: ImageFrame, imu: ImuSamples) -> TrackedFrame:
        """`imu` covers the time since each camera's previous image, or is empty."""
        given = zip(self._cameras, frame.images, strict=False)
        images = {c: c.reduced(image, frame.t_ns) for c, image in given if image is not None}
        seeing = [c for c, image in images.items() if c.follow(image, frame.t_ns, imu)]
        for camera in self._cameras:
            if frame.t_ns - camera.t_ns > _LONGEST_PAUSE_NS and seeing:
                camera.drop(camera.slot)
        # Known tracks cross first, so that no camera starts a second track on one of their corners.
        self._match(seeing, imu)
        for camera in sorted(seeing, key=self._lack, reverse=True) if seeing[1:] else seeing:
            if self._refill(camera):
                self._match(seeing, imu, camera)
        for pair in self._pairs:
            pair.check(seeing, imu)
        exposed = tuple(camera.index for camera in images if not camera.is_frozen)
        return TrackedFrame(
            frame.t_ns,
            *self._observations(seeing, imu),
            exposed=exposed if len(exposed) < len(self._cameras) else None,
            repeated=tuple(camera.index for camera in images if camera.is_frozen),
        )

    def _match(
        self, seeing: list[CameraTracker], imu: ImuSamples, only_from: CameraTracker | None = None
    ) -> None:
        for pair in self._pairs:
            for source, target in (pair.cameras, pair.cameras[::-1]):
                if target in seeing and only_from in (None, source):
                    pair.match(source, target, imu)

    def _lack(self, camera: CameraTracker) -> int:
        """How many more tracks it may have: those that are free, and what others have beyond it."""
        counted, others = camera.sees.copy(), []
        for other in self._cameras:
            if other is not camera:
                others.append(int(np.count_nonzero(other.sees & ~counted)))
                counted |= other.sees
        return _fair_share(len(self._track_id), others) - len(camera.slot)

    def _refill(self, camera: CameraTracker) -> bool:
        """Whether it started any tracks."""
        lack = self._lack(camera)
        if lack <= _REFILL_SHARE * len(self._track_id) or not len(corners := camera.detect(lack)):
            return False
        slot = self._free_slots(len(corners), camera)
        self._track_id[slot] = np.arange(self._next_id, self._next_id + len(slot))
        self._next_id += len(slot)
        camera.start(slot, corners)
        for pair in self._pairs:
            pair.forget(slot)
        return True

    def _free_slots(self, count: int, taker: CameraTracker) -> np.ndarray:
        """If too few are free, the cameras with the most tracks give up their youngest."""
        is_free = ~np.logical_or.reduce([camera.sees for camera in self._cameras])
        if (missing := count - np.count_nonzero(is_free)) > 0:
            rank = np.full(len(is_free), -1)  # by age, among a camera's tracks
            for camera in self._cameras:
                own = camera.slot[~taker.sees[camera.slot]]
                rank[own] = np.maximum(rank[own], np.arange(len(own)))
            youngest = np.argsort(-rank, kind="stable")[:missing]
            is_free[youngest] = True
            for camera in self._cameras:
                camera.drop(youngest)
        return is_free.nonzero()[0][:count]

    def _observations(
        self, seeing: list[CameraTracker], imu: ImuSamples
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray | None]:
        """The arrays of a `TrackedFrame`, by camera and then by id."""
        parts = [(np.empty(0, np.int64), np.empty(0, np.int64), np.empty((0, 2)), np.empty(0))]
        for camera in seeing:
            slot = camera.trusted()
            slot = slot[self._track_id[slot].argsort()]
            uv_px = camera.reduction.full_px(camera.templates.uv_px.take(slot, 0))
            sampler = self._depths.get(camera.index)
            depth_m = sampler.depths_m(slot, imu) if sampler else np.full(len(slot), np.nan)
            parts.append((np.full(len(slot), camera.index), self._track_id[slot], uv_px, depth_m))
        index, track_id, uv_px, depth_m = map(np.concatenate, zip(*parts, strict=True))
        return index, track_id, uv_px, depth_m if self._depths else None


def _fair_share(budget: int, others: list[int]) -> int:
    """The largest share that fits the budget if no other keeps more than that share."""
    sharers = len(others) + 1
    for count in sorted(others):
        if count * sharers < budget:
            budget, sharers = budget - count, sharers - 1
    return budget // sharers
