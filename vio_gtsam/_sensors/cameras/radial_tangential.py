"""The pinhole camera with radial-tangential distortion."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from vio_gtsam._sensors.cameras.distortion import Distortion
from vio_gtsam._sensors.cameras.intrinsics import Intrinsics
from vio_gtsam._sensors.cameras.projections import pinhole_plane, with_z


@dataclass(frozen=True)
class RadialTangential(Intrinsics):
    """Kalibr's pinhole-radtan and OpenCV's standard model."""

    distortion: tuple[float, ...] = (0.0, 0.0, 0.0, 0.0)  # k1, k2, p1, p2 and maybe k3

    def __post_init__(self) -> None:
        super().__post_init__()
        self._require(len(self.distortion) in (4, 5), "distortion", "k1, k2, p1, p2 and maybe k3")

    @cached_property
    def _lens(self) -> Distortion:
        return Distortion.radial_tangential(self.distortion)

    def _plane_from_ray(self, ray: np.ndarray) -> np.ndarray:
        return self._lens.apply(pinhole_plane(ray))

    def _ray_from_plane(self, xy: np.ndarray) -> np.ndarray:
        return with_z(self._lens.remove(xy), 1.0)
