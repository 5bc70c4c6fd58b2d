"""`vio-gtsam ros`."""

import sys
from importlib import import_module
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
from vio_gtsam._errors import InputError, gist

_ROS_FLAG = "--ros-args"
_MODULES = "rclpy.node", "sensor_msgs.msg", "nav_msgs.msg", "diagnostic_msgs.msg", "std_srvs.srv"


class RosCommand(typer.core.TyperCommand):
    """Leaves everything from --ros-args on to ROS."""

    def parse_args(self, context, arguments):  # type: ignore[no-untyped-def]
        own = arguments.index(_ROS_FLAG) if _ROS_FLAG in arguments else len(arguments)
        context.meta[_ROS_FLAG] = arguments[own:]
        return super().parse_args(context, arguments[:own])


def ros(
    context: typer.Context,
    source: Annotated[
        str | None, typer.Argument(metavar="[CONFIG]", help="A YAML file of settings.")
    ] = None,
    out: Annotated[
        Path | None,
        typer.Option(metavar="DIR", parser=user_path, help="Also write a run's folder there."),
    ] = None,
    assignments: Assignments = None,
    presets: Presets = None,
    overwrite: Overwrite = False,
    with_map: WithMap = False,
    gnss: WithGnss = False,
    wheels: WithWheels = False,
    depth: WithDepth = False,
) -> None:
    """Run the ROS 2 node, until Ctrl-C. Put any --ros-args last."""
    assignments = switched_on(assignments, mapping=with_map, gnss=gnss, wheels=wheels, depth=depth)
    config = configured(source, assignments, presets)
    _require_ros()

    from vio_gtsam._ros.node import run_node

    with interruption.as_request() as is_asked:
        result = run_node(config, out, overwrite, context.meta[_ROS_FLAG], is_asked)
    if result:
        from vio_gtsam._cli.summary import summary

        print(summary(result), flush=True)
    elif out:
        print(f"No sensors were found, so nothing was written to {out}.", file=sys.stderr)


def _require_ros() -> None:
    try:
        for module in _MODULES:
            import_module(module)
    except ImportError as error:
        raise InputError(
            f"ROS 2 cannot be loaded ({gist(error)}). Run `source /opt/ros/<release>/setup.bash` "
            "first, for Jazzy or later. vio-gtsam must be installed for the same Python as ROS; "
            f"this is Python {sys.version.split()[0]}. "
            "To process a bag without ROS, use `vio-gtsam run BAG`."
        ) from error
