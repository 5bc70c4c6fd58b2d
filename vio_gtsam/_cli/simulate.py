"""`vio-gtsam simulate`."""

from pathlib import Path
from typing import Annotated

import typer

from vio_gtsam._cli.options import (
    Assignments,
    Overwrite,
    Presets,
    WithDepth,
    WithGnss,
    WithWheels,
    switched_on,
    user_path,
)
from vio_gtsam._errors import InputError


def simulate(
    out: Annotated[
        Path | None,
        typer.Option(
            metavar="DIR",
            parser=user_path,
            help="The folder. Default: results/runs/simulation-<time>.",
        ),
    ] = None,
    assignments: Assignments = None,
    presets: Presets = None,
    trajectory: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Follow this path, not a built-in one.")
    ] = None,
    calibration: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Use this rig, not a built-in one.")
    ] = None,
    overwrite: Overwrite = False,
    gnss: WithGnss = False,
    wheels: WithWheels = False,
    depth: WithDepth = False,
) -> None:
    """Write a recording from the simulation.* settings."""
    from vio_gtsam._config.loading import load_config, parse_overrides
    from vio_gtsam._datasets.writing import write_recording
    from vio_gtsam._drafts import replacing
    from vio_gtsam._pipeline.outputs import files
    from vio_gtsam._pipeline.playback.sources import simulated_recording

    inputs = {"dataset.groundtruth": trajectory, "dataset.calibration": calibration}
    assignments = switched_on(assignments, gnss=gnss, wheels=wheels, depth=depth)
    overrides = parse_overrides(assignments) | {k: v for k, v in inputs.items() if v}
    config = load_config(None, overrides, presets or ())
    out = out or files.default_folder("simulation")
    if (out / "mav0").exists():
        # It may well be a real recording, which no flag of ours should delete.
        raise InputError(f"{out} already holds a recording, in mav0. Choose another --out.")
    files.check_writable(out, files.TRACK_FILES, config, overwrite)
    recording = simulated_recording(config)
    files.protect(recording.files, out, files.TRACK_FILES)
    with replacing(out, files.TRACK_FILES) as draft:
        write_recording(recording, draft)
    print(f"Wrote {len(recording.frame_t_ns)} frames and {len(recording.imu)} IMU samples to {out}")
