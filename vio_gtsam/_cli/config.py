"""`vio-gtsam config`."""

import sys
from typing import Annotated

import typer

from vio_gtsam._cli.options import Assignments, Presets, configured


def config(
    source: Annotated[
        str | None, typer.Argument(metavar="[SOURCE]", help="Show this config, not the defaults.")
    ] = None,
    assignments: Assignments = None,
    presets: Presets = None,
) -> None:
    """Print every setting, explained, as a usable YAML file."""
    from vio_gtsam._config.printing import as_explained_yaml

    # YAML files are UTF-8, whatever the terminal's encoding.
    sys.stdout.buffer.write(as_explained_yaml(configured(source, assignments, presets)).encode())
