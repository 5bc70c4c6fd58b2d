"""Tracks a recording's images once, for all the runs that differ only after the front end.

The tracks are stored in binary, so that each run gives exactly what it would from the images.
"""

import logging
from collections.abc import Iterator
from contextlib import closing
from dataclasses import replace
from pathlib import Path

import numpy as np

from vio_gtsam._config.schema import FrontendSettings
from vio_gtsam._datasets.recording import Recording
from vio_gtsam._errors import writing
from vio_gtsam._pipeline.outputs.metrics import collected_warnings
from vio_gtsam._pipeline.stream.tracking import seen_frames
from vio_gtsam.sensors import TrackedFrame

_log = logging.getLogger("vio_gtsam")


def write_tracks(recording: Recording, settings: FrontendSettings, path: Path) -> None:
    """A row of .npy records: each frame's stamp, cameras, ids and pixels; last, the warnings."""
    frames = seen_frames(recording, settings)
    with collected_warnings() as warnings, closing(frames), writing(path), path.open("wb") as file:
        for tracks, *_ in frames:
            for array in (np.array(tracks.t_ns), tracks.camera, tracks.track_id, tracks.uv_px):
                np.save(file, array)
        np.save(file, np.array(warnings, dtype=str))


def with_tracks(recording: Recording, path: Path) -> Recording:
    def frames() -> Iterator[TrackedFrame]:
        with path.open("rb") as file:
            while (record := np.load(file)).dtype.kind != "U":
                yield TrackedFrame(int(record), np.load(file), np.load(file), np.load(file))
        for warning in record:
            _log.warning("%s", warning)

    return replace(recording, frames=frames, has_images=False)
