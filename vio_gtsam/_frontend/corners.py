"""New corners, spread over a grid."""

import cv2
import numpy as np

from vio_gtsam._frontend.field_of_view import STEP_PX
from vio_gtsam._frontend.patches import Pyramid
from vio_gtsam._jit import kernel

_LEVEL = 1  # half resolution: a quarter of the work, and corners that survive blur
_SCALE = 1 << _LEVEL
_WINDOW = 5
_CELLS_PER_TRACK = 1.0
_SPACING_CELLS = 0.4
# Strength is the smaller eigenvalue of the mean structure tensor, in (grey levels a pixel)².
_MIN_STRENGTH = 1.0
_MIN_STRENGTH_PER_NOISE = 0.15  # pure noise of unit variance stays below this
_NOISE_STEP_PX = 7
_MEDIAN_OF_ABSOLUTE_NORMAL = 0.6745


def detect(
    image: np.ndarray, pyramid: Pyramid, usable: np.ndarray, tracks_px: np.ndarray, max_tracks: int
) -> np.ndarray:
    """(n, 2): corners that bring the tracks up to `max_tracks`, if the image has as many."""
    cell_px = np.sqrt(max(usable.sum(), 1) * STEP_PX**2 / (max_tracks * _CELLS_PER_TRACK))
    threshold = max(_MIN_STRENGTH, _MIN_STRENGTH_PER_NOISE * noise_sigma(image) ** 2)
    strength = cv2.cornerMinEigenVal(pyramid[_LEVEL], _WINDOW) / 4
    free = usable.copy()
    radius = _SPACING_CELLS * cell_px / STEP_PX
    _occupy(free, tracks_px, radius)
    peaks_px, peak_strength = _peaks(strength, free, threshold)
    order = np.argsort(-peak_strength, kind="stable")
    return _spread(peaks_px[order], tracks_px, free, radius, cell_px, max_tracks - len(tracks_px))


def noise_sigma(image: np.ndarray) -> float:
    """The sensor's noise in grey levels, from a mixed difference that is blind to shading."""
    step = _NOISE_STEP_PX
    upper = image[:-1:step, :-1:step].astype(np.int16) - image[:-1:step, 1::step]
    lower = image[1::step, :-1:step].astype(np.int16) - image[1::step, 1::step]
    return float(np.median(np.abs(upper - lower))) / (2 * _MEDIAN_OF_ABSOLUTE_NORMAL)


@kernel
def _occupy(free: np.ndarray, uv_px: np.ndarray, radius: float) -> None:
    for i in range(len(uv_px)):
        x, y = uv_px[i, 0] / STEP_PX, uv_px[i, 1] / STEP_PX
        for row in range(max(int(y - radius) + 1, 0), min(int(y + radius) + 1, len(free))):
            half = np.sqrt(max(radius**2 - (row - y) ** 2, 0.0))
            free[row, max(int(x - half) + 1, 0) : int(x + half) + 1] = False


@kernel
def _peaks(
    strength: np.ndarray, free: np.ndarray, threshold: float
) -> tuple[np.ndarray, np.ndarray]:
    peaks_px, values, count = np.empty((free.size, 2)), np.empty(free.size), 0
    for y in range(1, strength.shape[0] - 1):
        for x in range(1, strength.shape[1] - 1):
            s = strength[y, x]
            if not (free[y * _SCALE // STEP_PX, x * _SCALE // STEP_PX] and s > threshold):
                continue
            ok = True
            for dy in range(-1, 2):
                for dx in range(-1, 2):
                    if (dx or dy) and strength[y + dy, x + dx] >= s:
                        ok = False
            if ok:
                peaks_px[count, 0], peaks_px[count, 1], values[count] = x * _SCALE, y * _SCALE, s
                count += 1
    return peaks_px[:count], values[:count]


@kernel
def _spread(
    peaks_px: np.ndarray,
    tracks_px: np.ndarray,
    free: np.ndarray,
    radius: float,
    cell_px: float,
    wanted: int,
) -> np.ndarray:
    cell_px *= 2
    load = np.zeros(
        (int(free.shape[0] * STEP_PX / cell_px) + 1, int(free.shape[1] * STEP_PX / cell_px) + 1),
        np.int64,
    )
    for i in range(len(tracks_px)):
        load[int(tracks_px[i, 1] / cell_px), int(tracks_px[i, 0] / cell_px)] += 1
    chosen, count = np.empty((wanted, 2)), 0
    for limit in (2, 4, 100):
        for i in range(len(peaks_px)):
            u, v = peaks_px[i, 0], peaks_px[i, 1]
            cell = int(v / cell_px), int(u / cell_px)
            if count < wanted and load[cell] < limit and free[int(v / STEP_PX), int(u / STEP_PX)]:
                chosen[count, 0], chosen[count, 1] = u, v
                _occupy(free, chosen[count : count + 1], radius)
                load[cell] += 1
                count += 1
    return chosen[:count]
