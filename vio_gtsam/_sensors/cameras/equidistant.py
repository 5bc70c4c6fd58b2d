"""The equidistant (Kannala-Brandt) fisheye camera."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from vio_gtsam._sensors.cameras.distortion import Distortion
from vio_gtsam._sensors.cameras.intrinsics import Intrinsics
from vio_gtsam._sensors.cameras.projections import divided, with_z


@dataclass(frozen=True)
class Equidistant(Intrinsics):
    """The image radius is θ (1 + k1 θ² + k2 θ⁴ + k3 θ⁶ + k4 θ⁸) at an angle θ off the axis."""

    distortion: tuple[float, ...] = (0.0, 0.0, 0.0, 0.0)  # k1, k2, k3, k4

    def __post_init__(self) -> None:
        super().__post_init__()
        self._require(len(self.distortion) == 4, "distortion", "k1, k2, k3, k4")

    @cached_property
    def _lens(self) -> Distortion:
        return Distortion(self.distortion, max_radius=np.pi)

    def _plane_from_ray(self, ray: np.ndarray) -> np.ndarray:
        off_axis, z = np.hypot(ray[:, 0], ray[:, 1]), ray[:, 2]
        denominator = np.where(off_axis > 0, off_axis / np.arctan2(off_axis, z), z)
        return self._lens.apply(divided(ray, denominator, denominator > 0))

    def _ray_from_plane(self, xy: np.ndarray) -> np.ndarray:
        ideal = self._lens.remove(xy)
        theta = np.hypot(ideal[:, 0], ideal[:, 1])
        return with_z(ideal * np.sinc(theta / np.pi)[:, None], np.cos(theta))
