"""The camera models. Each is a frozen dataclass that follows `sensors.CameraModel`."""

from dataclasses import dataclass, fields
from functools import cached_property

import numpy as np

from vio_gtsam._errors import InputError
from vio_gtsam._geometry import unit
from vio_gtsam.cameras._distortion import Distortion, Pinhole
from vio_gtsam.cameras._projections import (
    divided,
    ellipsoid_plane,
    ellipsoid_ray,
    pinhole_plane,
    shifted,
    unshifted,
    with_z,
)


@dataclass(frozen=True)
class Intrinsics:
    """Pixel centres have whole coordinates, as in OpenCV and Kalibr."""

    size_px: tuple[int, int]  # width, height
    fx: float
    fy: float
    cx: float
    cy: float

    def __post_init__(self) -> None:
        for field in fields(self):
            finite = bool(np.isfinite(getattr(self, field.name)).all())
            self._require(finite, field.name, "finite")
        self._require(min(self.size_px) > 0, "size_px", "positive")
        self._require(self.fx > 0, "fx", "positive")
        self._require(self.fy > 0, "fy", "positive")

    @property
    def focal_px(self) -> float:
        """Pixels per radian at the image centre."""
        return (self.fx + self.fy) / 2

    def project(self, p_cam: np.ndarray) -> np.ndarray:
        """(n, 3) -> (n, 2) pixels, maybe outside the image; NaN where the model does not hold."""
        with np.errstate(all="ignore"):
            xy = self._plane_from_ray(np.asarray(p_cam, dtype=float))
            return xy * (self.fx, self.fy) + (self.cx, self.cy)

    def unproject(self, uv_px: np.ndarray) -> np.ndarray:
        """(n, 2) -> (n, 3) unit bearings; NaN where the model does not hold."""
        xy = (np.asarray(uv_px, dtype=float) - (self.cx, self.cy)) / (self.fx, self.fy)
        with np.errstate(all="ignore"):
            return unit(self._ray_from_plane(xy))

    def _plane_from_ray(self, ray: np.ndarray) -> np.ndarray:
        """(n, 3) of any length -> (n, 2), distorted."""
        raise NotImplementedError

    def _ray_from_plane(self, xy: np.ndarray) -> np.ndarray:
        """(n, 2), distorted -> (n, 3) of any length."""
        raise NotImplementedError

    def _require(self, holds: bool, parameter: str, requirement: str) -> None:
        if not holds:
            raise InputError(
                f"{type(self).__name__} camera: {parameter} is {getattr(self, parameter)}, but "
                f"must be {requirement}. Check the order of the intrinsics in the calibration."
            )


@dataclass(frozen=True)
class RadialTangential(Intrinsics):
    """Kalibr's pinhole-radtan and OpenCV's standard model; with 8 terms, its rational one."""

    distortion: tuple[float, ...] = (0.0, 0.0, 0.0, 0.0)  # k1, k2, p1, p2[, k3[, k4, k5, k6]]

    def __post_init__(self) -> None:
        super().__post_init__()
        self._require(len(self.distortion) in (4, 5, 8), "distortion", "4, 5 or 8 numbers")

    @cached_property
    def _lens(self) -> Distortion:
        return Distortion.radial_tangential(self.distortion)

    @cached_property
    def _pinhole(self) -> Pinhole:
        return float(self.fx), float(self.fy), float(self.cx), float(self.cy)

    def project(self, p_cam: np.ndarray) -> np.ndarray:
        return self._lens.pinhole_pixels(p_cam, self._pinhole)

    def unproject(self, uv_px: np.ndarray) -> np.ndarray:
        return self._lens.pinhole_bearings(uv_px, self._pinhole)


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
