"""`vio-gtsam eval`."""

import json
from pathlib import Path
from typing import Annotated

import typer

from vio_gtsam._cli.options import Assignments, Overwrite, configured, user_path
from vio_gtsam._errors import InputError

_SCORES = "evaluation.json"


def evaluate(
    estimate: Annotated[
        Path, typer.Argument(metavar="ESTIMATE", help="A trajectory file, or a run's folder.")
    ],
    groundtruth: Annotated[
        Path,
        typer.Argument(metavar="GROUNDTRUTH", help="A TUM, EuRoC, TUM-VI or VINS-Mono file."),
    ],
    align: Annotated[
        str | None,
        typer.Option(metavar="MODE", help="se3 (default), sim3, posyaw, origin or none."),
    ] = None,
    assignments: Assignments = None,
    out: Annotated[
        Path | None,
        typer.Option(
            metavar="DIR", parser=user_path, help=f"Save {_SCORES} and evo's archives here."
        ),
    ] = None,
    overwrite: Overwrite = False,
) -> None:
    """Score a trajectory against ground truth: ATE and RPE, through evo."""
    align_assignment = [] if align is None else [f"evaluation.align={align}"]
    config = configured(None, [*(assignments or ()), *align_assignment])
    if given := config.model_dump(exclude_defaults=True, exclude={"evaluation"}):
        raise InputError(f"{next(iter(given))}.* does not apply to eval; only evaluation.* does.")

    from vio_gtsam._datasets.trajectories import read_trajectory
    from vio_gtsam._drafts import replacing
    from vio_gtsam._evaluation import metrics
    from vio_gtsam._pipeline.outputs.files import RUN_FILES, check_writable, protect

    own_files = (_SCORES, *(name for name in RUN_FILES if name.startswith("evo/")))
    estimate_file = estimate / "trajectory.tum" if estimate.is_dir() else estimate
    if out is not None:
        protect([estimate_file, groundtruth], out, own_files)
        check_writable(out, own_files, config, overwrite)
    trajectories = read_trajectory(estimate_file), read_trajectory(groundtruth)
    try:
        evaluation = metrics.evaluate(*trajectories, config.evaluation)
    except InputError as error:
        raise InputError(f"{estimate_file} against {groundtruth}: {error}") from None
    print(evaluation.summary(covered=" of the ground truth"), flush=True)
    if out is not None:
        with replacing(out, own_files) as draft:
            (draft / _SCORES).write_text(json.dumps(evaluation.as_dict(), indent=2) + "\n")
            evaluation.save_archives(draft, out.resolve().name)
