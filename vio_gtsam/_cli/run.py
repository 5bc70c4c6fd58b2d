"""`vio-gtsam run`."""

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
    WithMap,
    WithWheels,
    configured,
    switched_on,
    user_path,
)
from vio_gtsam._cli.terminal import frame_progress, interruptible_progress
from vio_gtsam._errors import EstimationError


def run(
    source: Source,
    out: Annotated[
        Path | None,
        typer.Option(
            metavar="DIR",
            parser=user_path,
            help="The run's folder. Default: results/runs/<name>-<time>.",
        ),
    ] = None,
    gauge: Annotated[str | None, typer.Option(metavar="MODE", help="fixed, prior or free.")] = None,
    assignments: Assignments = None,
    presets: Presets = None,
    overwrite: Overwrite = False,
    export_tracks: Annotated[
        bool, typer.Option("--export-tracks", help="Save the tracks as a recording, in DIR/tracks.")
    ] = False,
    view: Annotated[
        bool, typer.Option("--view", help="Watch in Rerun; without a screen, save DIR/view.rrd.")
    ] = False,
    with_map: WithMap = False,
    gnss: WithGnss = False,
    wheels: WithWheels = False,
    depth: WithDepth = False,
) -> None:
    """Estimate a trajectory, and score it if there is ground truth."""
    assignments = switched_on(assignments, mapping=with_map, gnss=gnss, wheels=wheels, depth=depth)
    config = configured(
        source, assignments + [f"gauge.mode={gauge}"] * (gauge is not None), presets
    )

    from vio_gtsam._cli.summary import summary, why_unusable
    from vio_gtsam._pipeline import run as pipeline
    from vio_gtsam._pipeline.outputs.files import default_folder

    recording = config.dataset.path or Path(source)
    out = out or default_folder(
        recording.parent.name if recording.name == "mav0" else recording.stem
    )
    with interruptible_progress() as progress:
        result = pipeline.run(
            config,
            out,
            overwrite=overwrite,
            export_tracks=export_tracks,
            view=view,
            watchers=[frame_progress(progress)],
            progress=progress,
        )
    print(summary(result), flush=True)
    if reason := why_unusable(result.metrics):
        raise EstimationError(f"{reason} `vio-gtsam check` examines the input for a cause.")
