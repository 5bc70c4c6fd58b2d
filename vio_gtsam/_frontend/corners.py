"""New corners, spread over a grid."""

import math
from collections import deque

import numpy as np

from vio_gtsam._frontend.field_of_view import STEP_PX
from vio_gtsam._frontend.pyramid import Pyramid
from vio_gtsam._frontend.squares import load, total
from vio_gtsam._jit import kernel, subkernel

_LEVEL = 1  # half resolution: a quarter of the work, and corners that survive blur
_SCALE = 1 << _LEVEL
_TRACKS_PER_CELL = 4
_CELL_LIMITS = (2, 3, 4, 8, 32)  # all cells are filled to one limit before any goes to the next
_SPACING_CELLS = 0.15
# Strength is the smaller eigenvalue of the mean structure tensor, in (grey levels a pixel)².
_MIN_STRENGTH = 0.25
_MIN_STRENGTH_PER_NOISE = 0.22  # pure noise of unit variance stays below this
_STRENGTH_SCALE = 1 / (2 * 4 * 9)  # from twice that, for central differences summed over 9 pixels
_FAINT = 1.5  # times the threshold
_WANTED_SURVIVAL = 0.5  # of faint corners, relative to that of older tracks
_LEARNING_RATE, _FORGETTING, _MAX_FACTOR = 0.02, 0.005, 16.0  # per corner, and per frame
_MIN_ROUNDNESS = 0.06  # the smaller eigenvalue over the larger; below it lies an edge's aliasing
_FAILURE_MEMORY = 8  # frames for which a corner that did not hold counts as a track
_FAIR_SHARE = 0.5  # where fewer older tracks hold, a new corner's loss is not its own fault
_CONTRAST_PX = 8
_CONTRAST_FLOOR = 100.0  # grey levels²; fainter patches are not equalised in full
_RIM = _CONTRAST_PX // 2  # pixels about a corner that are read
_NOISE_STEP_PX = 11
_MEDIAN_OF_ABSOLUTE_NORMAL = 0.6745


class Detector:
    """Finds corners, and learns from their fate how strong one must be to be found again.

    Compression and denoising leave blotches on blank walls that look like no noise to one image.
    A place where a corner has just failed is avoided, or it would yield the same one every frame.
    """

    def __init__(self) -> None:
        self._factor = 1.0  # on the threshold that the image's noise sets
        self._failed_px: deque[np.ndarray] = deque(maxlen=_FAILURE_MEMORY)  # per frame

    def detect(
        self,
        image: np.ndarray,
        pyramid: Pyramid,
        usable: np.ndarray,
        tracks_px: np.ndarray,
        wanted: int,
    ) -> np.ndarray:
        """Up to `wanted` corners (n, 3): u, v, and strength over the threshold."""
        by_noise = max(_MIN_STRENGTH, _MIN_STRENGTH_PER_NOISE * _noise_sigma(image) ** 2)
        taken_px = np.concatenate((tracks_px, *self._failed_px))
        max_tracks, threshold = len(tracks_px) + wanted, self._factor * by_noise
        return _corners(pyramid[_LEVEL], usable, taken_px, wanted, max_tracks, threshold)

    def learn(
        self, uv_px: np.ndarray, strength: np.ndarray, held: np.ndarray, older_share: float
    ) -> None:
        """From which of the last frame's corners held, and the share of older tracks that did."""
        self._failed_px.append(uv_px[~held] if older_share > _FAIR_SHARE else uv_px[:0])
        faint_held = held[strength < _FAINT]
        excess = _WANTED_SURVIVAL * older_share * len(faint_held) - np.count_nonzero(faint_held)
        factor = self._factor * math.exp(_LEARNING_RATE * excess - _FORGETTING)
        self._factor = min(max(factor, 1.0), _MAX_FACTOR)


@kernel
def _corners(
    level: np.ndarray,
    usable: np.ndarray,
    taken_px: np.ndarray,
    wanted: int,
    max_tracks: int,
    threshold: float,
) -> np.ndarray:
    """(n, 3): u, v, and strength over the threshold.

    `usable` has one entry every STEP_PX pixels. Only cells that are short of tracks are scanned.
    """
    area_px2 = usable.sum() * STEP_PX**2
    cell_px = STEP_PX * (int(np.sqrt(area_px2 * _TRACKS_PER_CELL / max_tracks) / STEP_PX) + 1)
    rows, columns = level.shape[0] * _SCALE // cell_px + 1, level.shape[1] * _SCALE // cell_px + 1
    free, crowd = usable.copy(), np.zeros((rows, columns), np.int64)
    for i in range(len(taken_px)):
        _occupy(taken_px[i, 0], taken_px[i, 1], cell_px, free, crowd)
    strength, scanned = _peak_strength(level, threshold), np.zeros((rows, columns), np.bool_)
    peaks, peak_count = np.empty((level.size // 4 + 1, 4), np.float32), 0
    chosen, count = np.empty((wanted, 3)), 0
    for limit in _CELL_LIMITS:
        for cell in np.ndindex(rows, columns):
            if crowd[cell] < limit and not scanned[cell]:
                scanned[cell] = True
                peak_count += _scan(level, strength, cell, cell_px, free, peaks[peak_count:])
        for i in np.argsort(peaks[:peak_count, 3])[::-1]:
            u, v = int(peaks[i, 0]), int(peaks[i, 1])
            if count == wanted:
                break
            if _is_free(free, u, v) and crowd[v // cell_px, u // cell_px] < limit:
                chosen[count, 0], chosen[count, 1], chosen[count, 2] = u, v, peaks[i, 2] / threshold
                _occupy(u, v, cell_px, free, crowd)
                count += 1
        if count == wanted:
            break
    return chosen[:count]


@kernel
def _noise_sigma(image: np.ndarray) -> float:
    """The sensor's noise in grey levels, from a mixed difference that is blind to shading."""
    counts = np.zeros(2 * 256, np.int64)
    for y in range(0, image.shape[0] - 1, _NOISE_STEP_PX):
        for x in range(0, image.shape[1] - 1, _NOISE_STEP_PX):
            if 0 < image[y, x] < 255:  # clipped pixels, as outside a fisheye's circle, show none
                upper = np.int64(image[y, x]) - np.int64(image[y, x + 1])
                counts[abs(upper - np.int64(image[y + 1, x]) + np.int64(image[y + 1, x + 1]))] += 1
    remaining = counts.sum() // 2
    for median, count in enumerate(counts):
        remaining -= count
        if remaining < 0:
            return (median + 0.5) / (2 * _MEDIAN_OF_ABSOLUTE_NORMAL)  # whole numbers: err high
    return 0.0


@subkernel
def _occupy(u: float, v: float, cell_px: int, free: np.ndarray, crowd: np.ndarray) -> None:
    """Count a point into its cell's crowd, and take a disc about it out of `free`."""
    crowd[int(v) // cell_px, int(u) // cell_px] += 1
    x, y, radius = u / STEP_PX, v / STEP_PX, max(_SPACING_CELLS * cell_px / STEP_PX, 1.0)
    for row in range(max(int(y - radius) + 1, 0), min(int(y + radius) + 1, len(free))):
        half = np.sqrt(max(radius**2 - (row - y) ** 2, 0.0))
        for column in range(max(int(x - half) + 1, 0), min(int(x + half) + 1, free.shape[1])):
            free[row, column] = False


@subkernel
def _is_free(free: np.ndarray, u: int, v: int) -> bool:
    return free[(v + STEP_PX // 2) // STEP_PX, (u + STEP_PX // 2) // STEP_PX]


@subkernel
def _scan(
    level: np.ndarray,
    strength: np.ndarray,
    cell: tuple[int, int],
    cell_px: int,
    free: np.ndarray,
    peaks: np.ndarray,
) -> int:
    """List a cell's free peaks in `peaks` (n, 4) as u, v, strength and score. Returns how many.

    The score is the strength after equalising the contrast. It prefers texture, which stays on
    its surface, to the meeting of two bright edges, which is often an occlusion.
    """
    (row, column), size, count = cell, cell_px // _SCALE, 0
    for y in range(max(row * size, _RIM), min((row + 1) * size, level.shape[0] - _RIM)):
        for x in range(max(column * size, _RIM), min((column + 1) * size, level.shape[1] - _RIM)):
            if strength[y, x] and _is_free(free, x * _SCALE, y * _SCALE):
                patch = load(level, (y - _RIM, x - _RIM), _CONTRAST_PX)
                patch = patch - total(patch) / _CONTRAST_PX**2
                variance = total(patch * patch) / _CONTRAST_PX**2
                peaks[count, 0], peaks[count, 1] = x * _SCALE, y * _SCALE
                peaks[count, 2] = strength[y, x]
                peaks[count, 3] = strength[y, x] / (variance + _CONTRAST_FLOOR)
                count += 1
    return count


@subkernel
def _peak_strength(level: np.ndarray, threshold: float) -> np.ndarray:
    """Shi and Tomasi's measure over 3 × 3 pixels at its peaks above the threshold, else zero.

    Only the last three rows of each step are kept, so that all stays in the processor's cache.
    """
    height, width = level.shape
    peaks, real = np.zeros((height, width), np.float32), np.float32
    tensor, strength = np.zeros((3, 3, width), real), np.zeros((3, width), real)
    sums = np.empty((3, width), real)
    for y in range(height - 2):
        newest, middle, oldest = y % 3, (y + 2) % 3, (y + 1) % 3
        for x in range(width - 2):  # about the pixel (x + 1, y + 1)
            across = real(level[y + 1, x + 2]) - real(level[y + 1, x])
            down = real(level[y + 2, x + 1]) - real(level[y, x + 1])
            tensor[newest, 0, x] = across * across
            tensor[newest, 1, x] = across * down
            tensor[newest, 2, x] = down * down
        for entry in range(3):
            for x in range(width):
                sums[entry, x] = tensor[0, entry, x] + tensor[1, entry, x] + tensor[2, entry, x]
        for x in range(width - 4):  # about (x + 2, y)
            xx, xy, yy = _three(sums, 0, x), _three(sums, 1, x), _three(sums, 2, x)
            spread = np.sqrt((xx - yy) * (xx - yy) + real(4) * xy * xy)
            smaller, larger = xx + yy - spread, xx + yy + spread
            is_corner = smaller > real(_MIN_ROUNDNESS) * larger
            strength[newest, x] = smaller * real(_STRENGTH_SCALE) if is_corner else real(0)
        for x in range(width - 6 if y >= _RIM else 0):  # about (x + 3, y - 1)
            # Of equal neighbours, only the first counts.
            value = strength[middle, x + 1]
            is_peak = (value > real(threshold)) & (value > strength[middle, x])
            is_peak &= value >= strength[middle, x + 2]
            for step in range(3):
                is_peak &= (value > strength[oldest, x + step]) & (
                    value >= strength[newest, x + step]
                )
            peaks[y - 1, x + 3] = value if is_peak else real(0)
    return peaks


@subkernel
def _three(values: np.ndarray, row: int, x: int) -> float:
    return values[row, x] + values[row, x + 1] + values[row, x + 2]
