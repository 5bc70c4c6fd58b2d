"""`vio-gtsam compare`."""

import logging
from pathlib import Path
from typing import Annotated

import typer

from vio_gtsam._cli.interruption import interruption
from vio_gtsam._cli.options import (
    Assignments,
    Overwrite,
    Presets,
    WithDepth,
    WithGnss,
    WithMap,
    WithWheels,
    configured,
    switched_on,
    user_path,
)
from vio_gtsam._errors import EstimationError

_MOST_WARNINGS = 10


def compare(
    sources: Annotated[
        list[str],
        typer.Argument(metavar="SOURCE...", help="As for run, or a folder of recordings."),
    ],
    vary: Annotated[
        list[str] | None,
        typer.Option(
            metavar="KEY=A,B,C|FILE",
            help="The values to try, or a YAML file of them. Repeatable. Default: the gauges.",
        ),
    ] = None,
    seeds: Annotated[
        int | None,
        typer.Option(metavar="N", min=1, max=100_000, help="Repeat sim with seeds 0 to N-1."),
    ] = None,
    add: Annotated[
        list[str] | None,
        typer.Option(
            metavar="NAME=FILE", help="Another system's trajectory, as a row. Repeatable."
        ),
    ] = None,
    out: Annotated[
        Path | None,
        typer.Option(
            metavar="DIR",
            parser=user_path,
            help="The comparison's folder. Give it again to resume.",
        ),
    ] = None,
    assignments: Assignments = None,
    presets: Presets = None,
    overwrite: Overwrite = False,
    workers: Annotated[
        int | None, typer.Option(metavar="N", min=1, help="Local processes. Default: one a core.")
    ] = None,
    scheduler: Annotated[
        str | None, typer.Option(metavar="ADDRESS", help="Run on this Dask cluster instead.")
    ] = None,
    with_map: WithMap = False,
    gnss: WithGnss = False,
    wheels: WithWheels = False,
    depth: WithDepth = False,
) -> None:
    """Run every combination of settings on every recording, and tabulate the results."""
    from vio_gtsam._pipeline.outputs.files import default_folder
    from vio_gtsam._sweep.plan import default_plan, plan, warn_of_replaced
    from vio_gtsam._sweep.store import Store
    from vio_gtsam._sweep.variations import read_variations

    assignments = switched_on(assignments, mapping=with_map, gnss=gnss, wheels=wheels, depth=depth)
    configs = [(source, configured(source, assignments, presets)) for source in sources]
    variations, out = read_variations(vary or (), seeds), out or default_folder("compare")
    if vary:
        jobs = plan(configs, variations, add or ())
    else:
        is_begun = Store(out).is_begun_by
        jobs = default_plan(configs, variations, add or (), lambda x: not overwrite and is_begun(x))
    warn_of_replaced(configs, jobs)

    from vio_gtsam._sweep import compare as sweep

    comparison = sweep.compare(
        jobs,
        out,
        overwrite=overwrite,
        scheduler=scheduler,
        workers=workers,
        stop_if_asked=interruption.stop_if_asked,
    )
    warnings, log = comparison.warnings(), logging.getLogger("vio_gtsam")
    for warning in warnings[:_MOST_WARNINGS]:
        log.warning("%s", warning)
    if len(warnings) > _MOST_WARNINGS:
        log.warning("There are more in each run's metrics.json.")
    print(f"{comparison.as_text()}\n\nFiles: {out}", flush=True)
    if not comparison.has_usable_run:
        raise EstimationError("No run gave a usable trajectory; each row says why.")
