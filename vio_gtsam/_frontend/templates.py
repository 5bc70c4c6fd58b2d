"""What each track looked like when it began, and finding that again in another image."""

from typing import NamedTuple

import numpy as np

from vio_gtsam._frontend import patches
from vio_gtsam._frontend.pyramid import Pyramid
from vio_gtsam._geometry import median

_MAX_UNCERTAINTY_PX = 2.5
_MAX_UNCERTAINTY_OVER_MEDIAN = 1.6
_IDENTITY = np.eye(2)


class Matches(NamedTuple):
    """Templates placed in an image.

    A match's uncertainty is the shift that would change its template as much as the misfit does. It
    grows on edges, at occlusions and on reflections: where a track slides over the scene.
    """

    uv_px: np.ndarray  # (n, 2), NaN where not found
    warp: np.ndarray  # (n, 2, 2), from offsets in the template to offsets in the image
    uncertainty_px: np.ndarray  # (n,), NaN where not found

    @property
    def found(self) -> np.ndarray:
        return np.isfinite(self.uncertainty_px)

    @property
    def firm(self) -> np.ndarray:
        """Found, and not too uncertain. Blur and noise affect all, so the limit follows them."""
        known_px = self.uncertainty_px[self.found]
        usual_px = median(known_px) if len(known_px) else 0.0
        limit_px = max(_MAX_UNCERTAINTY_PX, _MAX_UNCERTAINTY_OVER_MEDIAN * usual_px)
        return self.uncertainty_px < limit_px

    def replace(self, rows: np.ndarray, other: "Matches") -> None:
        for mine, theirs in zip(self, other, strict=True):
            mine[rows] = theirs


class Templates:
    """One slot per track.

    KLT from frame to frame drifts like a random walk. Here it only finds the neighbourhood, and
    the position comes from fitting the track's template, whose error does not add up.
    """

    def __init__(self, capacity: int) -> None:
        side_px = patches.TEMPLATE_PX
        self._patches = np.zeros((capacity, 3, side_px, side_px), np.float32)
        self._solvers = np.zeros((capacity, 6, 6))
        self.uv_px = np.full((capacity, 2), np.nan)  # in the camera's latest image
        self.warp = np.zeros((capacity, 2, 2))  # from the template to that image

    def cut(self, slot: np.ndarray, pyramid: Pyramid, uv_px: np.ndarray) -> None:
        normal = patches.cut(pyramid[0], np.ascontiguousarray(uv_px), slot, self._patches)
        self._solvers[slot] = np.linalg.inv(normal)
        self.uv_px[slot], self.warp[slot] = uv_px, _IDENTITY

    def borrow(
        self, slot: np.ndarray, other: "Templates", uv_px: np.ndarray, warp: np.ndarray
    ) -> None:
        """Take another camera's templates, which were found here at these pixels."""
        self._patches[slot], self._solvers[slot] = other._patches[slot], other._solvers[slot]
        self.uv_px[slot], self.warp[slot] = uv_px, warp

    def find(
        self,
        slot: np.ndarray,
        source: Pyramid,
        target: Pyramid,
        guess_px: np.ndarray,
        warp: np.ndarray,
        top_level: int | np.ndarray,
    ) -> Matches:
        """Follow tracks from the source to the target, where `warp` (n, 2, 2) should take them.

        KLT starts on `top_level`, which may differ by track. Level 0 leaves it out.
        """
        known = self._patches, self._solvers, self.uv_px, self.warp
        guesses = np.ascontiguousarray(guess_px), np.ascontiguousarray(warp)
        levels = np.full(len(slot), top_level, np.int64)
        return Matches(*patches.find(source, target, *known, slot, *guesses, levels))
