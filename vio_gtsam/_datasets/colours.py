"""An image's colours, which only the dense cloud needs, and of few images. They are read late."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Self

import numpy as np

if TYPE_CHECKING:
    from vio_gtsam._datasets.images import PendingImage

Colours = Callable[[], np.ndarray | None]  # gives (height, width, 3) uint8 RGB, if it can


@dataclass(frozen=True)
class WithColours:
    """The pixels of a `PendingImage` that may have colours too."""

    grey: Callable[[], np.ndarray]
    colours: Colours

    def __call__(self) -> np.ndarray:
        return self.grey()


class ColouredImages(tuple[np.ndarray | None, ...]):
    """The grey images of an `ImageFrame`, which also know how to read their colours."""

    colours: Sequence[Colours | None]

    @classmethod
    def of(cls, greys: Iterable[np.ndarray | None], colours: Sequence[Colours | None]) -> Self:
        images = cls(greys)
        images.colours = colours
        return images


def rgb_of(images: Sequence[np.ndarray | None], camera: int) -> np.ndarray:
    """Grey, unless the recording has colours."""
    grey = images[camera]
    assert grey is not None
    read = images.colours[camera] if isinstance(images, ColouredImages) else None
    rgb = read() if read else None
    return rgb if rgb is not None and rgb.shape[:2] == grey.shape else np.dstack([grey] * 3)


def colours_of(images: Iterable["PendingImage | None"]) -> tuple[Colours | None, ...]:
    sources = (image and image[1] for image in images)
    return tuple(each.colours if isinstance(each, WithColours) else None for each in sources)


def decoded_rgb(data: bytes) -> np.ndarray | None:
    """Of a PNG or a JPEG that has been decoded as grey before. None unless it has 8-bit colours."""
    import cv2

    return as_rgb(cv2.imdecode(np.frombuffer(data, np.uint8), cv2.IMREAD_UNCHANGED))


def as_rgb(bgr: np.ndarray | None) -> np.ndarray | None:
    is_colour = bgr is not None and bgr.ndim == 3 and bgr.dtype == np.uint8
    return bgr[..., 2::-1] if bgr is not None and is_colour else None
