"""A table of text, and its forms for the terminal, Markdown and LaTeX."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

_LATEX_ESCAPES = str.maketrans(
    {character: "\\" + character for character in "&%$#_{}"}
    | {
        "\\": r"\textbackslash{}",
        "~": r"\textasciitilde{}",
        "^": r"\textasciicircum{}",
        "<": r"\textless{}",
        ">": r"\textgreater{}",
        "|": r"\textbar{}",
        "[": "{[}",  # after a row's \\, a bracket would open a length
        "*": "{*}",
        "±": r"$\pm$",
    }
)


@dataclass(frozen=True)
class Table:
    """The first `text_columns` columns hold words, the rest numbers."""

    header: Sequence[str]
    rows: Sequence[Sequence[str]]
    text_columns: int = 1
    best: frozenset[tuple[int, int]] = frozenset()  # (row, column) of the cells to stress

    def as_text(self, title: str) -> str:
        lines = [[_one_line(cell) for cell in row] for row in (self.header, *self.rows)]
        widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
        lines.insert(1, ["-" * width for width in widths])
        sides = self._by_column("<", ">")
        layout = "  ".join(f"{{:{side}{width}}}" for side, width in zip(sides, widths, strict=True))
        return "\n".join([_one_line(title), *(layout.format(*line).rstrip() for line in lines)])

    def as_markdown(self, title: str) -> str:
        def cell(text: str, best: bool) -> str:
            text = re.sub(r"([\\`*_\[\]<>|&~$])", r"\\\1", _one_line(text))
            return f"**{text}**" if best else text

        header, *rows = ([cell(*entry) for entry in row] for row in self.marked())
        lines = (header, self._by_column(":--", "--:"), *rows)
        body = "".join(f"| {' | '.join(line)} |\n" for line in lines)
        return f"## {cell(title, False)}\n\n{body}"

    def as_latex(self, title: str) -> str:
        def cell(text: str, best: bool) -> str:
            text = _one_line(text).translate(_LATEX_ESCAPES)
            return rf"\textbf{{{text}}}" if best else text

        header, *rows = (
            " & ".join(cell(*entry) for entry in row) + r" \\" for row in self.marked()
        )
        begin = rf"\begin{{tabular}}{{{''.join(self._by_column('l', 'r'))}}}"
        lines = (begin, r"\hline", header, r"\hline", *rows, r"\hline", r"\end{tabular}")
        return "\n".join([f"% {_one_line(title)}", *lines, ""])

    def marked(self) -> list[list[tuple[str, bool]]]:
        """The header, then the rows; each cell with whether it is stressed."""
        return [
            [(text, (row, column) in self.best) for column, text in enumerate(cells)]
            for row, cells in enumerate((self.header, *self.rows), start=-1)
        ]

    def _by_column(self, for_text: str, for_numbers: str) -> list[str]:
        numbers = len(self.header) - self.text_columns
        return [for_text] * self.text_columns + [for_numbers] * numbers


def _one_line(text: str) -> str:
    return "".join(character if character.isprintable() else " " for character in text)
