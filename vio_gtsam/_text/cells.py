"""The cells of one line of a table, and the numbers in them."""

import csv
import re

WHITESPACE = None  # as a delimiter: any run of spaces and tabs

_NUMBER = re.compile(r"[-+]?(([0-9]+\.?[0-9]*|\.[0-9]+)(e[-+]?[0-9]{1,3})?|nan|inf(inity)?)", re.I)
# One comma or point could be a decimal mark, so only two or more are taken to group digits.
_GROUPED = re.compile(r"[0-9]{1,3}(([,.])[0-9]{3}(\2[0-9]{3})+|([ '][0-9]{3})+)")
_MAX_NUMBER_CHARACTERS = 400  # every digit of the largest float; the patterns slow down beyond
_MISSING = {"", "na", "n/a", "#n/a", "null", "none"}
_TYPOGRAPHY = str.maketrans(
    {"\u00a0": " ", "\u202f": " ", "\u2212": "-"} | dict.fromkeys("\ufeff\u200b\x1a\0")
)


def plain_text(line: str) -> str:
    """Without the spaces, signs and marks that editors bring in."""
    return line if line.isascii() and line.isprintable() else line.translate(_TYPOGRAPHY)


def split_cells(line: str, delimiter: str | None) -> list[str]:
    """Trimmed and unquoted, without the empty cells at the end."""
    line = plain_text(line)
    if delimiter is WHITESPACE:
        cells = line.split()
    elif '"' in line:
        cells = _split_quoted(line, delimiter)
    else:
        cells = line.split(delimiter)
    # Spreadsheets keep long numbers as text by writing '123 or ="123".
    cells = [cell.strip().removeprefix('="').strip("\"'") for cell in cells]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def _split_quoted(line: str, delimiter: str) -> list[str]:
    try:
        return next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
    except csv.Error:
        return [line]


def plain_number(cell: str, decimal_mark: str) -> str | None:
    """The number as Python spells it, "nan" for a missing value, and None for anything else."""
    if len(cell) > _MAX_NUMBER_CHARACTERS:
        return None
    if decimal_mark == "." or "." not in cell:
        number = cell.replace(decimal_mark, ".")
        if _NUMBER.fullmatch(number):
            return number
    if _GROUPED.fullmatch(cell):
        return re.sub("[^0-9]", "", cell)
    whole, _, fraction = cell.partition(decimal_mark)
    if _GROUPED.fullmatch(whole) and re.fullmatch("[0-9]+", fraction):
        return f"{re.sub('[^0-9]', '', whole)}.{fraction}"
    return "nan" if cell.lower() in _MISSING else None


def decimal_mark_of(cell: str) -> str | None:
    """The mark under which the cell is a number: "" if under both, None if under neither."""
    marks = [mark for mark in ".," if plain_number(cell, mark) not in (None, "nan")]
    return None if not marks else "" if len(marks) == 2 else marks[0]
