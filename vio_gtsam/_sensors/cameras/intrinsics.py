"""What all camera models share: the step between the normalised image plane and pixels."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, fields

import numpy as np

from vio_gtsam._errors import InputError
from vio_gtsam._geometry import unit


@dataclass(frozen=True)
class Intrinsics(ABC):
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

    @abstractmethod
    def _plane_from_ray(self, ray: np.ndarray) -> np.ndarray:
        """(n, 3) of any length -> (n, 2), distorted."""

    @abstractmethod
    def _ray_from_plane(self, xy: np.ndarray) -> np.ndarray:
        """(n, 2), distorted -> (n, 3) of any length."""

    def _require(self, holds: bool, parameter: str, requirement: str) -> None:
        if not holds:
            raise InputError(
                f"{type(self).__name__} camera: {parameter} is {getattr(self, parameter)}, but "
                f"must be {requirement}. Check the order of the intrinsics in the calibration."
            )
