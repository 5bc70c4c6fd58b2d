"""The arguments that several commands share."""

import os
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

if TYPE_CHECKING:
    from vio_gtsam._config.schema import Config

Source = Annotated[
    str,
    typer.Argument(
        metavar="SOURCE",
        help="A YAML config, a dataset folder or file, v101 (a real sample) or sim (a simulation).",
    ),
]
Assignments = Annotated[
    list[str] | None,
    typer.Option("--set", metavar="KEY=VALUE", help="Change a setting; VALUE is YAML. Repeatable."),
]
Presets = Annotated[
    list[str] | None,
    typer.Option(
        "--preset",
        metavar="NAME|FILE",
        help="Apply a packaged preset, such as fast or tum_vi, or a YAML file. Repeatable.",
    ),
]
WithMap = Annotated[
    bool, typer.Option("--map", help="Close loops, refine the trajectory, and save the map.")
]
WithGnss = Annotated[
    bool, typer.Option("--gnss", help="Use a satellite receiver's fixes, for a path on the Earth.")
]
WithWheels = Annotated[bool, typer.Option("--wheels", help="Use a vehicle's wheel speeds.")]
WithDepth = Annotated[bool, typer.Option("--depth", help="Use depth images.")]
Overwrite = Annotated[
    bool, typer.Option("--overwrite", help="Replace an earlier result in the --out folder.")
]


def user_path(text: str) -> Path:
    """Shells leave the ~ of `--out=~/results` as it is."""
    return Path(os.path.expanduser(text))


def switched_on(assignments: list[str] | None, **sections: bool) -> list[str]:
    """The assignments, and one more for each section that a flag enables."""
    return [*(assignments or ()), *(f"{name}.enabled=true" for name, on in sections.items() if on)]


def configured(
    source: str | None, assignments: list[str] | None, presets: list[str] | None = None
) -> "Config":
    from vio_gtsam._config.loading import load_config, parse_overrides

    return load_config(source, parse_overrides(assignments or ()), presets or ())
