"""The unified (MEI) camera."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from vio_gtsam._sensors.cameras.distortion import Distortion
from vio_gtsam._sensors.cameras.intrinsics import Intrinsics
from vio_gtsam._sensors.cameras.projections import pinhole_plane, shifted, unshifted, with_z


@dataclass(frozen=True)
class Unified(Intrinsics):
    """A pinhole camera xi behind the centre of the unit sphere. Kalibr's omni-radtan."""

    xi: float
    distortion: tuple[float, ...] = (0.0, 0.0, 0.0, 0.0)  # k1, k2, p1, p2

    def __post_init__(self) -> None:
        super().__post_init__()
        self._require(self.xi > -1, "xi", "above -1")
        self._require(len(self.distortion) == 4, "distortion", "k1, k2, p1, p2")

    @property
    def focal_px(self) -> float:
        return super().focal_px / (1 + self.xi)

    @cached_property
    def _lens(self) -> Distortion:
        return Distortion.radial_tangential(self.distortion)

    def _plane_from_ray(self, ray: np.ndarray) -> np.ndarray:
        return self._lens.apply(pinhole_plane(shifted(ray, self.xi)))

    def _ray_from_plane(self, xy: np.ndarray) -> np.ndarray:
        return unshifted(with_z(self._lens.remove(xy), 1.0), self.xi)
