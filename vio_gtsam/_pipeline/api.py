"""The public entry points for recordings. They leave the caller's process as it was."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from vio_gtsam._config.loading import load_config
from vio_gtsam._config.schema import Config
from vio_gtsam._datasets import calibration
from vio_gtsam._datasets.recording import Recording
from vio_gtsam._pipeline import run as pipeline
from vio_gtsam._pipeline.playback import sources
from vio_gtsam._pipeline.playback.history import RunResult
from vio_gtsam._pipeline.stream.driver import one_thread
from vio_gtsam.sensors import GnssFix, Rig


def run(
    source: Config | Path | str,
    overrides: Mapping[str, Any] | None = None,
    *,
    out: Path | str | None = None,
    overwrite: bool = False,
) -> RunResult:
    """Does what `vio-gtsam run` does, but writes files only if `out` is given.

    `source` and `overrides` are as for `load_config`.
    """
    folder = None if out is None else Path(out)
    with one_thread():
        return pipeline.run(load_config(source, overrides), folder, overwrite=overwrite)


def load_recording(
    source: Config | Path | str, overrides: Mapping[str, Any] | None = None
) -> Recording:
    """The rig, IMU samples, frames and ground truth that `run` would use."""
    return sources.load_recording(load_config(source, overrides))


def read_gnss(path: Path | str, topic: str | None = None) -> list[GnssFix]:
    """The valid fixes of an NMEA, GPX, RTKLIB or CSV file, a bag or a recording, in order of time.

    `topic` chooses among a bag's NavSatFix topics.
    """
    from vio_gtsam._datasets import aiding

    return aiding.read_gnss(Path(path), topic)


def read_rig(path: Path | str, *, may_lack_cameras: bool = False) -> Rig:
    """Reads a calibration file, or a folder of them, in any format that `run` reads.

    With `may_lack_cameras`, an IMU's file alone gives a rig without a camera.
    """
    return calibration.read_rig(Path(path), may_lack_cameras)
