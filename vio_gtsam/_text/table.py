"""Time-stamped tables, streamed in chunks.

numpy parses a clean chunk. Any other is read cell by cell, which forgives what has one meaning and
names the line of what has not.
"""

import logging
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from decimal import Decimal
from functools import cached_property
from typing import Any

import numpy as np

from vio_gtsam._errors import InputError
from vio_gtsam._text.cells import plain_number
from vio_gtsam._text.decoding import MAX_LINE_CHARACTERS, File, open_text
from vio_gtsam._text.header import Column, find_header, stamp_position
from vio_gtsam._text.layout import find_layout, is_comment
from vio_gtsam._text.stamp_column import find_stamps
from vio_gtsam._text.stamps import DATES, MAX_STAMP_NS, NS_PER_UNIT, Pace, to_ns

logger = logging.getLogger("vio_gtsam")

_CHUNK_CHARACTERS = 500_000
_ROWS_FOR_DECIMALS = 20
_STAMP_CHARACTERS = 40
_MAX_NAMES_SHOWN = 8
_KINDS = {int: "signed 64-bit whole number", float: "number", str: "text"}
_FRACTION = Column("the fraction of a second", "", int)


@dataclass(frozen=True)
class Rows:
    line: np.ndarray  # (n,) where each row stands in the file, from 1
    t_ns: np.ndarray  # (n,) int64
    columns: tuple[np.ndarray, ...]  # each (n,)

    def __len__(self) -> int:
        return len(self.t_ns)

    def __getitem__(self, rows: slice | np.ndarray) -> "Rows":
        return Rows(self.line[rows], self.t_ns[rows], tuple(c[rows] for c in self.columns))

    @staticmethod
    def joined(parts: Sequence["Rows"]) -> "Rows":
        return Rows(
            np.concatenate([part.line for part in parts]),
            np.concatenate([part.t_ns for part in parts]),
            tuple(map(np.concatenate, zip(*(part.columns for part in parts), strict=True))),
        )


class TableFile:
    """A file with a column of time stamps, and others found by their heading or their place."""

    def __init__(self, file: File, known: Sequence[Column], pace: Pace, usual_unit: str) -> None:
        """`known` are the columns by which the header is told from titles and comments."""
        self.file = file
        self._warned_of_cut = False
        lines, _ = next(self._line_chunks(), ([], True))
        self.layout = find_layout(lines, str(file))
        self.header = find_header(self.layout, known, file)
        self.names_stamp = stamp_position(self.header) is not None
        rows = lines[len(self.layout.preamble) :]
        self.stamps = find_stamps(rows, self.layout, self.header, pace, usual_unit, str(file))

    def names(self, columns: Sequence[Column]) -> bool:
        """Whether the header names every one of the columns."""
        return all(column.position_in(self.header) for column in columns)

    def require_named_stamp(self) -> None:
        """For a format whose columns cannot be told by their order."""
        if not self.names_stamp:
            raise InputError(
                f"{self.file} lacks a header that names its columns. "
                "Head the one with the stamps 'timestamp'."
            )

    def locate(self, columns: Sequence[Column], report_unused: bool = True) -> dict[int, Column]:
        """Where the columns are: by name, or without a header in this order after the stamp."""
        found = [column.position_in(self.header) for column in columns]
        expected = ", ".join(["timestamp", *(column.name for column in columns)])
        for column, positions in zip(columns, found, strict=True):
            if len(positions) > 1:
                raise InputError(f"{self.file}: several columns could be {column.name}. Keep one.")
        if self.header and all(found):
            located = {where[0]: column for where, column in zip(found, columns, strict=True)}
            self._check_rest(located, report_unused)
            return located
        has_no_order = (self.layout.width, len(columns), self.stamps.position) == (2, 1, 0)
        if self.header and not has_no_order:
            missing = [c.name for c, positions in zip(columns, found, strict=True) if not positions]
            raise InputError(
                f"{self.file}: the header has no column {', '.join(missing)}. "
                f"Name each column as one of {expected}, in the order that the file has."
            )
        if self.layout.width != len(columns) + 1:
            raise InputError(
                f"{self.file} has {self.layout.width} columns where {len(columns) + 1} are "
                f"expected: {expected}. If it has others too, give these names in a header line."
            )
        return dict(enumerate(columns, 1))

    def read(self, columns: Mapping[int, Column]) -> Rows:
        return Rows.joined(list(self.chunks(columns)))

    def chunks(self, columns: Mapping[int, Column]) -> Iterator[Rows]:
        """At least one chunk, and no empty one. `columns` come from `locate`."""
        sizes = [
            c.unit_of(self.header[i], self.file) if self.header else 1 for i, c in columns.items()
        ]
        fraction = {self.stamps.fraction[0]: _FRACTION} if self.stamps.fraction else {}
        for chunk in self._chunks({**columns, **fraction}):
            rows = self._with_fraction(chunk) if fraction else chunk
            values = (
                x if size == 1 else x * size for x, size in zip(rows.columns, sizes, strict=True)
            )
            yield Rows(rows.line, rows.t_ns, tuple(values))

    def _with_fraction(self, rows: Rows) -> Rows:
        """Moves the last column into the stamps."""
        assert self.stamps.fraction
        fraction, (position, ns_per_unit) = rows.columns[-1], self.stamps.fraction
        outside = (fraction < 0) | (fraction >= 10**9 // ns_per_unit)
        if outside.any():
            raise InputError(
                f"{self.file}, line {rows.line[outside][0]}: {self.header[position].text} "
                "is not a fraction of a second. Mend the line, or keep one column of stamps."
            )
        return Rows(rows.line, rows.t_ns + fraction * ns_per_unit, rows.columns[:-1])

    def _check_rest(self, located: Mapping[int, Column], report_unused: bool) -> None:
        """Of a header that names all the columns wanted."""
        used = {*located, *self.stamps.positions}
        unused = [h.text for i, h in enumerate(self.header) if i not in used and h.text]
        if self.stamps.position in located or unused:
            self.require_named_stamp()
        if unused and report_unused:
            shown = ", ".join(unused[:_MAX_NAMES_SHOWN]) + ", ..." * (
                len(unused) > _MAX_NAMES_SHOWN
            )
            logger.info(f"{self.file}: these columns are not used: {shown}.")

    def _chunks(self, columns: Mapping[int, Column]) -> Iterator[Rows]:
        next_line, empty = 1, True
        for lines, ended in self._line_chunks():
            skipped = len(self.layout.preamble) if next_line == 1 else 0
            first_line, next_line = next_line + skipped, next_line + len(lines)
            lines = lines[skipped:]
            if not ended and self._ends_cut(lines):
                self._warn_of_cut(next_line - 1)
                lines.pop()
            rows = self._parse_clean(lines, first_line, columns)
            rows = rows or self._parse_by_cell(lines, first_line, columns)
            if rows:
                empty = False
                yield rows
        if empty:
            raise InputError(f"{self.file} has no whole row. Check that it was written completely.")

    def _line_chunks(self) -> Iterator[tuple[list[str], bool]]:
        """Lines, and whether the last of them has its line end."""
        with open_text(self.file) as stream:
            while text := stream.read(_CHUNK_CHARACTERS):
                rest = stream.readline(MAX_LINE_CHARACTERS)
                if len(rest) == MAX_LINE_CHARACTERS:
                    raise InputError(
                        f"{self.file} has a line beyond the limit of {MAX_LINE_CHARACTERS:,} "
                        "characters. Check that it is a text table."
                    )
                text += rest
                yield text.removesuffix("\n").split("\n"), text.endswith("\n")

    def _ends_cut(self, lines: list[str]) -> bool:
        """Whether a last line without a line end lacks cells, or digits that the others have."""
        *others, last = map(self.layout.cells, lines[-_ROWS_FOR_DECIMALS:])
        if not last or is_comment(lines[-1]):
            return False
        if len(last) != self.layout.width:
            return len(last) < self.layout.width
        mark = self.layout.decimal_mark
        above = [cells[-1] for cells in others if len(cells) == self.layout.width]
        if not last[-1]:
            return all(above)
        if plain_number(last[-1], mark) is None:
            return any(plain_number(cell, mark) for cell in above)
        decimals = {len(cell.partition(mark)[2]) for cell in above}
        uniform = len(decimals) == 1 and len(above) == _ROWS_FOR_DECIMALS - 1
        return uniform and len(last[-1].partition(mark)[2]) < min(decimals)

    def _warn_of_cut(self, line: int) -> None:
        if not self._warned_of_cut:
            logger.warning(f"{self.file}, line {line}: the last line is cut short and is left out.")
        self._warned_of_cut = True

    def _parse_clean(
        self, lines: list[str], first_line: int, columns: Mapping[int, Column]
    ) -> Rows | None:
        """None unless every line is a plain row."""
        needs_care = self.layout.decimal_mark != "." or any(c.kind is str for c in columns.values())
        if needs_care or self.stamps.unit == DATES or not lines or not lines[0].strip():
            return None
        kinds: list[Any] = ["U1"] * self.layout.width
        for position, column in columns.items():
            kinds[position] = np.int64 if column.kind is int else float
        kinds[self.stamps.position] = np.int64 if self.stamps.is_whole else f"U{_STAMP_CHARACTERS}"
        dtype = np.dtype([(str(position), kind) for position, kind in enumerate(kinds)])
        try:
            table = np.loadtxt(lines, dtype, None, self.layout.delimiter, ndmin=1)
            t_ns = self._stamps_ns(table[str(self.stamps.position)])
        except (ValueError, ArithmeticError):
            return None
        if len(table) != len(lines):
            return None
        values = tuple(table[str(position)].copy() for position in columns)
        return Rows(first_line + np.arange(len(lines)), t_ns, values)

    def _stamps_ns(self, stamps: np.ndarray) -> np.ndarray:
        factor = NS_PER_UNIT[self.stamps.unit]
        if self.stamps.is_whole:
            if max(int(stamps.max()), -int(stamps.min())) * factor >= MAX_STAMP_NS:
                raise OverflowError
            return stamps * factor
        changed = np.concatenate([[True], stamps[1:] != stamps[:-1]])
        distinct_ns = np.array([to_ns(stamp, factor) for stamp in stamps[changed].tolist()])
        return distinct_ns[changed.cumsum() - 1]

    def _parse_by_cell(
        self, lines: list[str], first_line: int, columns: Mapping[int, Column]
    ) -> Rows | None:
        rows = []
        for number, line in enumerate(lines, first_line):
            cells = self.layout.cells(line)
            if cells and not is_comment(line) and line not in self._preamble_lines:
                rows.append((number, *self._parse_row(cells, number, columns)))
        if not rows:
            return None
        numbers, t_ns, *values = zip(*rows, strict=True)
        kinds = [object if column.kind is str else column.kind for column in columns.values()]
        return Rows(np.array(numbers), np.array(t_ns), tuple(map(np.array, values, kinds)))

    @cached_property
    def _preamble_lines(self) -> frozenset[str]:
        """Files that were joined end to end repeat them."""
        return frozenset(self.layout.preamble)

    def _parse_row(self, cells: list[str], line: int, columns: Mapping[int, Column]) -> list[Any]:
        if len(cells) != self.layout.width:
            raise InputError(
                f"{self.file}, line {line}: {len(cells)} values where other rows have "
                f"{self.layout.width}. Mend or remove the line."
            )
        values, mark = [], self.layout.decimal_mark
        try:
            cell, wanted = self.stamps.text(cells), self.stamps.wanted
            values.append(self.stamps.to_ns(cell, mark))
            for position, column in columns.items():
                cell, wanted = cells[position], f"a {_KINDS[column.kind]} for {column.name}"
                values.append(self._parse_cell(cell, column))
        except ValueError:
            raise InputError(
                f"{self.file}, line {line}: {cell[:_STAMP_CHARACTERS]!r} is not {wanted} "
                f"(the decimal mark here is '{mark}'). Mend or remove the line."
            ) from None
        return values

    def _parse_cell(self, cell: str, column: Column) -> Any:
        if column.kind is str:
            return cell
        number = plain_number(cell, self.layout.decimal_mark)
        if number is None:
            raise ValueError(cell)
        if column.kind is float:
            return float(number)
        exact = Decimal(number)
        if not exact.is_finite() or abs(exact) > np.iinfo(np.int64).max or exact != int(exact):
            raise ValueError(cell)
        return int(exact)
