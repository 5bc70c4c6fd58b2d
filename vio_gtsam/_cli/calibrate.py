"""`vio-gtsam calibrate`."""

import logging
from pathlib import Path
from typing import Annotated

import typer

from vio_gtsam._cli.options import (
    Assignments,
    Overwrite,
    Presets,
    Source,
    WithDepth,
    WithGnss,
    WithWheels,
    configured,
    switched_on,
    user_path,
)
from vio_gtsam._cli.terminal import frame_progress, interruptible_progress


def calibrate(
    source: Source,
    out: Annotated[
        Path,
        typer.Option(metavar="DIR", parser=user_path, help="Where Kalibr's two files are written."),
    ],
    fisheye: Annotated[
        bool, typer.Option("--fisheye", help="The lens is wider than about 120 degrees.")
    ] = False,
    assignments: Assignments = None,
    presets: Presets = None,
    overwrite: Overwrite = False,
    gnss: WithGnss = False,
    wheels: WithWheels = False,
    depth: WithDepth = False,
) -> None:
    """Calibrate the sensors against the IMU from a recording of any scene, with no first guess."""
    assignments = switched_on(assignments, gnss=gnss, wheels=wheels, depth=depth)
    config = configured(source, assignments, presets)

    from vio_gtsam._cli.calibration_table import calibration_table, undetermined
    from vio_gtsam._pipeline.calibration import calibrate as pipeline

    with interruptible_progress() as progress:
        estimate, aids, _ = pipeline.calibrate(
            config,
            out,
            is_fisheye=fisheye,
            overwrite=overwrite,
            watchers=[frame_progress(progress)],
            progress=progress,
        )
    print(f"{calibration_table(estimate, aids)}\n\nFiles: {out}", flush=True)
    for warning in undetermined(estimate, aids):
        logging.getLogger("vio_gtsam").warning("%s", warning)
