"""The extended unified camera."""

from dataclasses import dataclass

import numpy as np

from vio_gtsam._sensors.cameras.intrinsics import Intrinsics
from vio_gtsam._sensors.cameras.projections import ellipsoid_plane, ellipsoid_ray


@dataclass(frozen=True)
class ExtendedUnified(Intrinsics):
    """The unified model with an ellipsoid for its sphere. Kalibr's and Basalt's eucm."""

    alpha: float
    beta: float

    def __post_init__(self) -> None:
        super().__post_init__()
        self._require(0 <= self.alpha <= 1, "alpha", "from 0 to 1")
        self._require(self.beta > 0, "beta", "positive")

    def _plane_from_ray(self, ray: np.ndarray) -> np.ndarray:
        return ellipsoid_plane(ray, self.alpha, self.beta)

    def _ray_from_plane(self, xy: np.ndarray) -> np.ndarray:
        return ellipsoid_ray(xy, self.alpha, self.beta)
