"""Builds camera models from the values of a file, and refuses values outside their domain."""

from collections.abc import Callable, Mapping
from typing import Any

from vio_gtsam._datasets.calibration.fields import Fields
from vio_gtsam._sensors.rig import CameraModel

_DOMAINS: dict[str, tuple[Callable[[float], bool], str]] = {
    "fx": (lambda value: value > 0, "above zero"),
    "fy": (lambda value: value > 0, "above zero"),
    "xi": (lambda value: value > -1, "above -1"),
    "alpha": (lambda value: 0 <= value <= 1, "between 0 and 1"),
    "beta": (lambda value: value > 0, "above zero"),
}


def checked_model(
    model: type, size_px: tuple[int, int], values: Mapping[str, Any], where: Fields
) -> CameraModel:
    for name, (holds, domain) in _DOMAINS.items():
        if name in values and not holds(values[name]):
            raise where.error(
                name, f"is {values[name]:g} and should be {domain}. Check the intrinsics' order"
            )
    return model(size_px, **values)
