"""The double sphere camera."""

from dataclasses import dataclass

import numpy as np

from vio_gtsam._sensors.cameras.intrinsics import Intrinsics
from vio_gtsam._sensors.cameras.projections import (
    ellipsoid_plane,
    ellipsoid_ray,
    shifted,
    unshifted,
)


@dataclass(frozen=True)
class DoubleSphere(Intrinsics):
    """A unified camera xi behind the centre of a first unit sphere. Kalibr's and Basalt's ds."""

    xi: float
    alpha: float

    def __post_init__(self) -> None:
        super().__post_init__()
        self._require(-1 < self.xi <= 1, "xi", "above -1 and at most 1")
        self._require(0 <= self.alpha <= 1, "alpha", "from 0 to 1")

    @property
    def focal_px(self) -> float:
        return super().focal_px / (1 + self.xi)

    def _plane_from_ray(self, ray: np.ndarray) -> np.ndarray:
        return ellipsoid_plane(shifted(ray, self.xi), self.alpha, beta=1.0)

    def _ray_from_plane(self, xy: np.ndarray) -> np.ndarray:
        return unshifted(ellipsoid_ray(xy, self.alpha, beta=1.0), self.xi)
