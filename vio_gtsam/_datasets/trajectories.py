"""Trajectory files: TUM, EuRoC, TUM-VI's mocap CSV and VINS-Mono's result CSV."""

import logging
import re
from dataclasses import replace
from itertools import product

import numpy as np

from vio_gtsam._errors import InputError
from vio_gtsam._geometry import is_unit_quaternion, rotation_of_wxyz, transform
from vio_gtsam._text.cells import WHITESPACE
from vio_gtsam._text.decoding import File
from vio_gtsam._text.header import Column
from vio_gtsam._text.layout import Heading
from vio_gtsam._text.stamps import Pace
from vio_gtsam._text.table import TableFile
from vio_gtsam.sensors import Trajectory

logger = logging.getLogger("vio_gtsam")


def _vector(name: str, pattern: str, axes: str = "xyz") -> tuple[Column, ...]:
    ros = "(field)?(pose|transform){0,2}"  # what ROS's exports put before each name
    return tuple(Column(name + axis, f"{ros}({pattern}){axis}(m|ms)?") for axis in axes)


_POSITION = _vector("p", "|p|t|prsr|[pt][wg][bi]|pos|position|trans|translation")
_WXYZ = _vector("q", "q|qrs|quat|quaternion|ori|orient|orientation|rot|rotation|att", "wxyz")
_VELOCITY = _vector("v", "v|vrsr|vel|velocity")
_BIASES = _vector("bw", "bw|bg|bwrss|gyrobias") + _vector("ba", "ba|barss|accelbias")
_ALL = _POSITION + _WXYZ + _VELOCITY + _BIASES
_TUM = (*_POSITION, *_WXYZ[1:], _WXYZ[0])
_CSV_BY_WIDTH = {8: _ALL[:7], 11: _ALL[:10], 17: _ALL}  # TUM-VI, VINS-Mono, EuRoC

# What marks a quaternion's scalar part in a heading, and what then marks the other three.
_QUATERNION_MARKS = (("w", ("xyz", "ijk", "123")), ("real|scalar|[rs04]", ("xyz", "ijk")))

_PACE = Pace(min_step_s=2e-4, max_step_s=60.0)
_MAX_VALUE = 1e100  # squares stay finite


def read_trajectory(path: File) -> Trajectory:
    """Poses in time order. Rows without a pose are left out with a warning, and so leave a gap."""
    table = TableFile(path, _ALL, _PACE, "seconds" if path.suffix != ".csv" else "nanoseconds")
    table.header = _with_plain_quaternion(table.header)
    located = table.locate(_columns_of(table))
    _check_metres(table, located)
    rows = table.read(located)
    by_column = dict(zip(located.values(), rows.columns, strict=True))
    values = np.column_stack([by_column[column] for column in _ALL if column in by_column])
    wxyz = values[:, 3:7]
    damaged = (np.abs(wxyz) < _MAX_VALUE).all(axis=1) & wxyz.any(axis=1) & ~is_unit_quaternion(wxyz)
    if damaged.any():
        raise InputError(
            f"{path}, line {rows.line[damaged][0]}: the quaternion {wxyz[damaged][0].tolist()} "
            "is not of unit length. Check the order of the columns."
        )
    return trajectory_of(rows.t_ns, values, str(path))


def trajectory_of(t_ns: np.ndarray, values: np.ndarray, source: str) -> Trajectory:
    """From rows (n, 7, 10 or 16) in EuRoC's order: position, wxyz, velocity, biases."""
    usable = (np.abs(values) < _MAX_VALUE).all(axis=1) & is_unit_quaternion(values[:, 3:7])
    if not usable.any():
        raise InputError(f"{source} has no valid pose. Check that it is the trajectory you meant.")
    kept_ns, first_rows = np.unique(t_ns[usable], return_index=True)
    if len(kept_ns) < len(t_ns):
        logger.warning(
            f"{source}: {len(t_ns) - len(kept_ns)} poses are NaN, empty or repeat a stamp, "
            "and are left out."
        )
    values = values[usable][first_rows]
    T_world_body = transform(rotation_of_wxyz(values[:, 3:7]), values[:, :3])
    extras = [values[:, start : start + 3] for start in range(7, values.shape[1], 3)]
    return Trajectory(kept_ns, T_world_body, *extras)


def _with_plain_quaternion(header: list[Heading]) -> list[Heading]:
    """Four neighbours that differ only in such marks are named qw, qx, qy and qz."""
    if all(column.position_in(header) for column in _WXYZ):
        return header
    names = [heading.name for heading in header]
    for scalar, alphabets in _QUATERNION_MARKS:
        for w, name in enumerate(names):
            for mark, axes in product(re.finditer(scalar, name), alphabets):
                vector = [name[: mark.start()] + axis + name[mark.end() :] for axis in axes]
                for x in w + 1, w - 3:
                    if x >= 0 and names[x : x + 3] == vector:
                        plain = {w: "qw", x: "qx", x + 1: "qy", x + 2: "qz"}
                        return [replace(h, name=plain.get(i, h.name)) for i, h in enumerate(header)]
    return header


def _columns_of(table: TableFile) -> tuple[Column, ...]:
    for columns in reversed(_CSV_BY_WIDTH.values()):
        if table.names(columns):
            return columns
    if table.header:
        return _TUM  # whose missing names are then reported
    # Only habit tells the quaternion's order now: TUM files have spaces and seconds, with w last;
    # the others have commas and nanoseconds, with w first.
    delimiter, width = table.layout.delimiter, table.layout.width
    if width != len(_TUM) + 1:
        return _CSV_BY_WIDTH.get(width, _TUM)
    if delimiter is WHITESPACE or (delimiter == "\t" and table.stamps.unit == "seconds"):
        return _TUM
    if delimiter != "\t" and table.stamps.unit == "nanoseconds":
        return _CSV_BY_WIDTH[width]
    raise InputError(
        f"{table.file} could hold its quaternions as x y z w (TUM) or as w x y z (EuRoC). "
        "Add a header line that says which, such as: timestamp, px, py, pz, qx, qy, qz, qw"
    )


def _check_metres(table: TableFile, located: dict[int, Column]) -> None:
    for position, column in located.items():
        unit = table.header[position].unit if table.header else ""
        if column in _POSITION and unit in ("mm", "cm", "km", "ft", "in"):
            raise InputError(f"{table.file}: positions are in {unit}. Convert them to metres.")
