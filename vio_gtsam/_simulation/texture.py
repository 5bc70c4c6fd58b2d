"""The wallpaper of the rendered room."""

import numpy as np

SIDE_TEXELS = 2048
TEXEL_M = 0.005
LEVELS = 12  # down to a single texel
_PATCH_COUNT = 12_000
_SMALLEST_PATCH_TEXELS, _LARGEST_PATCH_TEXELS = 12, 400
_DARKEST, _BRIGHTEST = 20, 235


def wallpaper(rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """A square tile at every level of detail in one flat array, and where each level starts."""
    levels = [_overlapping_patches(rng)]
    while len(levels) < LEVELS:
        levels.append(_halved_rows(_halved_rows(levels[-1]).T).T)
    starts = np.cumsum([0] + [level.size for level in levels[:-1]])
    return np.concatenate([level.round().astype(np.uint8).ravel() for level in levels]), starts


def _overlapping_patches(rng: np.random.Generator) -> np.ndarray:
    """Rectangles whose sizes follow a power law, so that there are corners at any distance."""
    sizes = _SMALLEST_PATCH_TEXELS * (1 + rng.pareto(1.5, _PATCH_COUNT))
    sizes = np.sort(sizes.clip(max=_LARGEST_PATCH_TEXELS))[::-1]
    halves = sizes[:, None] * rng.uniform(0.3, 0.7, (_PATCH_COUNT, 2))
    centres = rng.uniform(0, SIDE_TEXELS, (_PATCH_COUNT, 2))
    boxes = np.hstack([centres - halves, centres + halves]).clip(0).astype(int)
    greys = rng.uniform(_DARKEST, _BRIGHTEST, _PATCH_COUNT)
    tile = np.full((SIDE_TEXELS, SIDE_TEXELS), greys.mean(), np.float32)
    for (top, left, bottom, right), grey in zip(boxes.tolist(), greys, strict=True):
        tile[top:bottom, left:right] = grey
    return tile


def _halved_rows(tile: np.ndarray) -> np.ndarray:
    """Binomial weights 1 3 3 1, which leave the tile's edges, and so its geometry, in place."""
    even, odd = tile[::2], tile[1::2]
    return (np.roll(odd, 1, axis=0) + 3 * (even + odd) + np.roll(even, -1, axis=0)) / 8
