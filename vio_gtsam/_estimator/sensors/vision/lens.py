"""A camera model with five numbers to estimate: focal length, centre and two of distortion."""

from dataclasses import replace
from typing import Any

import numpy as np

from vio_gtsam._factors.elimination import LENS_PARAMETERS, LENS_TABLE_SIDE
from vio_gtsam.cameras import DoubleSphere, Equidistant, ExtendedUnified, RadialTangential, Unified
from vio_gtsam.sensors import CameraModel

_STEP = 1e-6
_MARGIN = 1.15  # the table reaches this far beyond the image
_LEAST_REACH = 1e-3  # for a lens so far astray that it has lost every pixel
_STALE_PX = 2.0  # a lens that has changed by more gets a new table
_IMAGE_SAMPLES = 15  # along each side
_LINEAR_PX = 0.3  # a smaller change is left to the Jacobians
_BACKWARD = np.array([0.0, 0.0, -1.0])


def changed(model: Any, change: np.ndarray) -> CameraModel:
    """By the logarithm of a factor on the focal length, cx, cy and the two distortion numbers."""
    if not change.any() or not is_adjustable(model):
        return model
    log_scale, cx, cy, first, second = change.tolist()
    shape: dict[str, Any]
    if isinstance(model, ExtendedUnified):
        shape = {"alpha": min(max(model.alpha + first, 0), 1), "beta": model.beta * np.exp(second)}
    elif isinstance(model, DoubleSphere):
        xi, alpha = min(max(model.xi + second, -0.99), 1), min(max(model.alpha + first, 0), 1)
        shape = {"xi": xi, "alpha": alpha}
        log_scale += np.log((1 + xi) / (1 + model.xi))  # so that xi leaves the centre's scale alone
    else:
        k1, k2, *others = model.distortion
        shape = {"distortion": (k1 + first, k2 + second, *others)}
    scale = float(np.exp(log_scale))
    centre = {"cx": model.cx + cx, "cy": model.cy + cy}
    return replace(model, fx=model.fx * scale, fy=model.fy * scale, **centre, **shape)


def lens_numbers(model: Any) -> np.ndarray | None:
    """fx, cx, cy and the two distortion numbers, in the form in which `changed` adds to those."""
    if not is_adjustable(model):
        return None
    if isinstance(model, ExtendedUnified):
        shape = model.alpha, np.log(model.beta)
    else:
        shape = (model.alpha, model.xi) if isinstance(model, DoubleSphere) else model.distortion[:2]
    return np.array([model.fx, model.cx, model.cy, *shape])


def is_adjustable(model: CameraModel) -> bool:
    """A model of the user's own is not."""
    return isinstance(
        model, RadialTangential | Equidistant | Unified | ExtendedUnified | DoubleSphere
    )


def bearings(model: CameraModel, uv_px: np.ndarray) -> np.ndarray:
    """(n, 3). A pixel that the lens has lost looks backward, and so becomes an outlier."""
    u_cam = model.unproject(uv_px)
    u_cam[np.isnan(u_cam[:, 2])] = _BACKWARD
    return u_cam


class Lens:
    """How the bearings of a camera's pixels follow a change of its parameters."""

    def __init__(self, model: CameraModel) -> None:
        self.given, self._size_px = model, np.array(model.size_px)
        shares = np.mgrid[:_IMAGE_SAMPLES, :_IMAGE_SAMPLES].reshape(2, -1).T / (_IMAGE_SAMPLES - 1)
        self._samples_px = shares * (self._size_px - 1)
        by_change = self._bearing_slopes(np.zeros(LENS_PARAMETERS), self._samples_px)
        rms_rad = np.sqrt((by_change**2).sum(1).mean(0))
        self.px_per_unit = np.where(rms_rad > 0, model.focal_px * rms_rad, 1.0)  # (5,)
        self._tabled = np.full(LENS_PARAMETERS, np.inf)

    def applied(self, change: np.ndarray) -> np.ndarray:
        """(5,) at which bearings are taken. It is zero for a held lens, which saves work."""
        return change * (np.abs(change * self.px_per_unit).max() > _LINEAR_PX)

    def table(self, change: np.ndarray) -> tuple[np.ndarray, float]:
        """A grid of bearings in stereographic coordinates, and how far from 0 it reaches.

        Each entry holds the bearing's Jacobian (3, 5), flattened, and the row share of its pixel.
        """
        if np.abs((change - self._tabled) * self.px_per_unit).max() > _STALE_PX:
            model, self._tabled = changed(self.given, change), change
            seen = model.unproject(self._samples_px)
            reaches = np.abs(seen[:, :2]) / (1 + seen[:, 2:])
            self._reach = _MARGIN * float(np.nanmax(reaches, initial=_LEAST_REACH))
            axis = np.linspace(-self._reach, self._reach, LENS_TABLE_SIDE)
            x, y = np.reshape(np.meshgrid(axis, axis, indexing="ij"), (2, -1))
            uv_px = model.project(np.column_stack([2 * x, 2 * y, 1 - x * x - y * y]))
            slopes = self._bearing_slopes(change, uv_px).reshape(len(x), -1)
            entries = np.column_stack([slopes, np.nan_to_num(self.row_share(uv_px)).clip(-1, 1)])
            self._table = entries.reshape(LENS_TABLE_SIDE, LENS_TABLE_SIDE, -1)
        return self._table, self._reach

    def row_share(self, uv_px: np.ndarray) -> np.ndarray:
        """(n,): when a rolling shutter exposes each pixel, from −½ to ½ of the readout time."""
        return uv_px[:, 1] / (self._size_px[1] - 1) - 0.5

    def _bearing_slopes(self, change: np.ndarray, uv_px: np.ndarray) -> np.ndarray:
        """(n, 3, 5); zero where the model does not hold."""
        steps = np.vstack([np.zeros(LENS_PARAMETERS), _STEP * np.eye(LENS_PARAMETERS)])
        at, *moved = (changed(self.given, change + step).unproject(uv_px) for step in steps)
        return np.nan_to_num((np.dstack(moved) - at[..., None]) / _STEP)
