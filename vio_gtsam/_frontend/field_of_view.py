"""The part of an image where a patch can be tracked."""

import cv2
import numpy as np

from vio_gtsam._errors import InputError
from vio_gtsam._frontend.patches import TEMPLATE_PX
from vio_gtsam._jit import kernel
from vio_gtsam.sensors import CameraModel

STEP_PX = 4
_MARGIN_PX = TEMPLATE_PX // 2 + 1
_MIN_SIDE_PX = 64  # every pyramid level keeps pixels to interpolate between
_UNLIT_SHARE = 0.3  # of the mean brightness
_LIGHT_STRIDE = 5  # one grid point in so many tells how bright its ring is
_BLOCKED = np.iinfo(np.uint16).max


class FieldOfView:
    """Inside the image, the camera model's domain, the mask and a fisheye's image circle.

    No calibration states the image circle, yet its rim makes corners that never move. It is taken
    to end at the last ring about the optical axis that has been lit.
    """

    def __init__(self, model: CameraModel, mask: np.ndarray | None = None) -> None:
        width, height = model.size_px
        if min(width, height) < _MIN_SIDE_PX:
            raise InputError(
                f"A camera is calibrated for {width} x {height} pixels, but tracking needs at "
                f"least {_MIN_SIDE_PX} x {_MIN_SIDE_PX}. Check the calibration's resolution."
            )
        self._last_px = width - 1 - _MARGIN_PX, height - 1 - _MARGIN_PX
        v, u = np.mgrid[:height:STEP_PX, :width:STEP_PX]
        cosine = model.unproject(np.column_stack([u.ravel(), v.ravel()]))[:, 2]
        ring = np.arccos(cosine) * model.focal_px / STEP_PX
        sampled = np.flatnonzero(np.isfinite(ring))[::_LIGHT_STRIDE]
        self._pixel, self._ring = (v * width + u).ravel()[sampled], ring[sampled].astype(np.intp)
        self._ring_size = np.bincount(self._ring, minlength=1)
        self._ring_light = np.zeros(len(self._ring_size))

        ring = np.nan_to_num(ring, nan=_BLOCKED).astype(np.uint16).reshape(u.shape)
        self._masked = np.zeros(u.shape, bool) if mask is None else _masked_cells(mask)
        ring[self._masked] = _BLOCKED
        reach = 2 * (_MARGIN_PX // STEP_PX + 1) + 1
        self._outermost_ring = cv2.dilate(ring, np.ones((reach, reach), np.uint8))
        outside = (np.minimum(u, v) < _MARGIN_PX) | (u > self._last_px[0]) | (v > self._last_px[1])
        self._outermost_ring[outside] = _BLOCKED
        self.usable = self._outermost_ring < _BLOCKED  # one entry every STEP_PX pixels
        self._last_lit = -1

    def observe(self, image: np.ndarray) -> None:
        """Learn the image circle from one more image."""
        samples = image.ravel().take(self._pixel)
        last_lit = _last_lit_ring(samples, self._ring, self._ring_size, self._ring_light)
        if last_lit != self._last_lit:
            self._last_lit, self.usable = last_lit, self._outermost_ring <= last_lit

    def contains(self, uv_px: np.ndarray) -> np.ndarray:
        """(n, 2) -> (n,) bool; false for NaN."""
        return _contains(uv_px, self.usable, *self._last_px)

    def is_masked(self, uv_px: np.ndarray) -> np.ndarray:
        """(n, 2) -> (n,) bool. Beyond the image, the mask's edge is taken to go on."""
        last = np.subtract(self._masked.shape[::-1], 1)
        column, row = np.nan_to_num(uv_px / STEP_PX).round().clip(0, last).astype(np.intp).T
        return self._masked[row, column] & np.isfinite(uv_px[:, 0])


@kernel
def _last_lit_ring(
    samples: np.ndarray, ring: np.ndarray, ring_size: np.ndarray, ring_light: np.ndarray
) -> int:
    """Adds the samples to their rings' light. If the outermost is lit, nothing is cut off."""
    for i in range(len(ring)):
        ring_light[ring[i]] += samples[i]
    unlit = _UNLIT_SHARE * ring_light.sum() / max(len(ring), 1)
    last = len(ring_light) - 1
    while last and ring_light[last] <= unlit * ring_size[last]:
        last -= 1
    return _BLOCKED - 1 if last == len(ring_light) - 1 else last


@kernel
def _contains(uv_px: np.ndarray, usable: np.ndarray, last_u: int, last_v: int) -> np.ndarray:
    inside = np.zeros(len(uv_px), np.bool_)
    for i in range(len(uv_px)):
        u, v = uv_px[i, 0], uv_px[i, 1]
        if _MARGIN_PX <= u <= last_u and _MARGIN_PX <= v <= last_v:
            inside[i] = usable[int(v / STEP_PX + 0.5), int(u / STEP_PX + 0.5)]
    return inside


def _masked_cells(mask: np.ndarray) -> np.ndarray:
    cell = np.ones((STEP_PX + 1, STEP_PX + 1), np.uint8)
    return cv2.dilate((mask == 0).astype(np.uint8), cell)[::STEP_PX, ::STEP_PX] > 0
