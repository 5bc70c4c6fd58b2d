"""Finds out from a table's first lines how it is written."""

import re
from dataclasses import dataclass
from statistics import median

from vio_gtsam._errors import InputError
from vio_gtsam._text.cells import WHITESPACE, decimal_mark_of, split_cells

_SAMPLE_ROWS = 40
_DELIMITERS = (";", "\t", ",", "|", WHITESPACE)  # the first wins a tie
# A spreadsheet's error value starts like a comment, but marks a damaged row.
_COMMENT = re.compile(r"[ \t\"]*(#(?!N/A|DIV/0!|VALUE!|REF!|NUM!|NAME\?)|%|//)")
_LONG_NUMBER = re.compile(r"-?[0-9][0-9.,]{4}")  # longer than a year in a title
_UNIT = re.compile(r"[\[(]([^][()]*)[])]")


@dataclass(frozen=True)
class Heading:
    text: str  # as it stands, for messages
    name: str  # lower case letters and digits only
    unit: str  # what stood in brackets, or else after the last underscore


@dataclass(frozen=True)
class Layout:
    delimiter: str | None
    decimal_mark: str
    width: int
    preamble: tuple[str, ...]  # the lines above the first row: titles, comments, the header

    def cells(self, line: str) -> list[str]:
        """The line read as a row. A missing value in the last column is no missing cell."""
        cells = split_cells(line, self.delimiter)
        if cells and self.delimiter:
            cells += [""] * (min(line.count(self.delimiter) + 1, self.width) - len(cells))
        return cells

    def headings(self, line: str) -> list[Heading]:
        """The line read as a header."""
        line = line.lstrip("#%/ ")
        cells = split_cells(line, self.delimiter)
        if self.width == 1:
            cells = [" ".join(cells)]
        elif self.delimiter is WHITESPACE or len(cells) == 1:
            cells = re.findall(r"[^\s,;\[(]+(?:\s*[\[(][^][()]*[])])?", line)
        return [_heading(cell) for cell in cells]


def is_comment(line: str) -> bool:
    return _COMMENT.match(line) is not None


def find_layout(lines: list[str], source: str) -> Layout:
    sample = []
    for line in lines:
        if _is_row(line):
            sample.append(line)
            if len(sample) == _SAMPLE_ROWS:
                break
    delimiter = max(_DELIMITERS, key=lambda delimiter: _share_of_numbers(sample, delimiter))
    rows = [split_cells(line, delimiter) for line in sample]
    counts = [_count_numbers(cells) for cells in rows]
    if not any(counts):
        raise InputError(f"{source} has no rows of numbers. Check that it is the file you meant.")
    # A title may hold a number or two, and a damaged row may lack some.
    usual_count = median(count for count in counts if count)
    kept = [index for index, count in enumerate(counts) if count > usual_count / 2]
    marks = [decimal_mark_of(cell) for index in kept for cell in rows[index]]
    widths = [len(rows[index]) for index in kept]
    width = max(widths, key=widths.count)
    first = lines.index(sample[kept[0]])
    while first and _is_damaged_row(lines[first - 1], delimiter, width):
        first -= 1
    # The last columns may be empty in the first rows, as they are before a receiver's first fix.
    named = len(split_cells(lines[first - 1], delimiter)) if first and delimiter else 0
    if named > width:
        filled = {len(split_cells(line, delimiter)) for line in lines[first:] if _is_row(line)}
        width = max(count for count in (width, *filled) if count <= named)
    return Layout(
        delimiter,
        decimal_mark="," if marks.count(",") > marks.count(".") else ".",
        width=width,
        preamble=tuple(lines[:first]),
    )


def _is_row(line: str) -> bool:
    return not is_comment(line) and re.search("[0-9]", line) is not None


def _is_damaged_row(line: str, delimiter: str | None, width: int) -> bool:
    """Taken for a title, it would be dropped without a word."""
    cells = split_cells(line, delimiter)
    full = len(line.split(delimiter)) == width
    return full and not is_comment(line) and any(_LONG_NUMBER.match(cell) for cell in cells)


def _count_numbers(cells: list[str]) -> int:
    return sum(decimal_mark_of(cell) is not None for cell in cells)


def _share_of_numbers(lines: list[str], delimiter: str | None) -> float:
    if delimiter is not WHITESPACE and 2 * sum(delimiter in line for line in lines) < len(lines):
        return -1.0
    rows = [split_cells(line, delimiter) for line in lines]
    return sum(map(_count_numbers, rows)) / max(1, sum(map(len, rows)))


def _heading(text: str) -> Heading:
    cell = text.lower()
    brackets = _UNIT.search(cell)
    unit = brackets[1].strip() if brackets else re.split("[_ ]", " " + cell)[-1]
    return Heading(text, re.sub("[^a-z0-9]", "", _UNIT.sub("", cell)), unit)
