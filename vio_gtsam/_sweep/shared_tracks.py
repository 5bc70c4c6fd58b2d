"""Tracks a recording's images once, for all the runs that differ only after the front end.

The tracks are stored in binary, so that each run gives exactly what it would from the images.
"""

import logging
from collections.abc import Callable, Iterator
from contextlib import closing
from dataclasses import fields, replace
from itertools import compress
from pathlib import Path
from typing import Any

import numpy as np

from vio_gtsam._config.schema import FrontendSettings
from vio_gtsam._datasets.recording import Recording
from vio_gtsam._errors import writing
from vio_gtsam._pipeline.outputs.metrics import collected_warnings
from vio_gtsam._pipeline.stream.tracking import seen_frames
from vio_gtsam.sensors import TrackedFrame

_log = logging.getLogger("vio_gtsam")
_FIELDS = tuple(field.name for field in fields(TrackedFrame))
_RESTORED: dict[str, Callable[[np.ndarray], Any]] = {
    "t_ns": int,
    **dict.fromkeys(("exposed", "repeated"), lambda cameras: tuple(cameras.tolist())),
}


def write_tracks(recording: Recording, settings: FrontendSettings, path: Path) -> None:
    """A row of .npy records: for each frame, which fields it has and then those; last, warnings."""
    frames = seen_frames(recording, settings)
    with collected_warnings() as warnings, closing(frames), writing(path), path.open("wb") as file:
        for tracks, *_ in frames:
            values = [getattr(tracks, name) for name in _FIELDS]
            np.save(file, np.array([value is not None for value in values]))
            for value in values:
                if value is not None:
                    np.save(file, np.array(value, int) if isinstance(value, tuple) else value)
        np.save(file, np.array(warnings, dtype=str))


def with_tracks(recording: Recording, path: Path) -> Recording:
    def frames() -> Iterator[TrackedFrame]:
        with path.open("rb") as file:
            while (record := np.load(file)).dtype.kind != "U":
                arrays = {name: np.load(file) for name in compress(_FIELDS, record)}
                yield TrackedFrame(
                    **{n: _RESTORED.get(n, np.asarray)(a) for n, a in arrays.items()}
                )
        for warning in record:
            _log.warning("%s", warning)

    return replace(recording, frames=frames, has_images=False, depth_images=None)
