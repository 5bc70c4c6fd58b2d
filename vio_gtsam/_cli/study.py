"""`vio-gtsam study`."""

from pathlib import Path
from typing import Annotated

import typer

from vio_gtsam._cli.options import Overwrite, user_path


def study(
    name: Annotated[
        str,
        typer.Argument(
            metavar="NAME",
            help="gauge, weights, covariance, observability, consistency or bundle-adjustment.",
        ),
    ],
    out: Annotated[
        Path | None, typer.Option(metavar="DIR", parser=user_path, help="The study's folder.")
    ] = None,
    seed: Annotated[int, typer.Option(metavar="N", help="The first trial's seed.")] = 0,
    trials: Annotated[
        int | None, typer.Option(metavar="N", help="Monte Carlo trials. Default: the study's own.")
    ] = None,
    duration: Annotated[
        float | None,
        typer.Option(metavar="SECONDS", help="Of each flight. Default: the study's own."),
    ] = None,
    groundtruth: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="Of EuRoC V1_01, for gauge to score the real tracks."),
    ] = None,
    overwrite: Overwrite = False,
    workers: Annotated[
        int | None, typer.Option(metavar="N", help="Local processes. Default: one a core.")
    ] = None,
    scheduler: Annotated[
        str | None, typer.Option(metavar="ADDRESS", help="Use this Dask cluster.")
    ] = None,
) -> None:
    """Run a seeded study of gauge or consistency; write its summary, table and plots."""
    from vio_gtsam._pipeline.outputs.files import default_folder, link_latest
    from vio_gtsam._studies.running import perform, planned

    plan = planned(
        name,
        seed=seed,
        trials=trials,
        duration_s=duration,
        groundtruth=groundtruth,
        scheduler=scheduler,
        workers=workers,
    )
    folder = out or default_folder(f"study-{name}")
    findings = perform(name, plan, folder, overwrite)
    if out is None:
        link_latest(folder)
    numbers = (f"{key}: {x:.4g}" for key, x in findings.summary.items() if isinstance(x, float))
    print(
        findings.headline.as_text(name), "", *numbers, "", f"Files: {folder}", sep="\n", flush=True
    )
