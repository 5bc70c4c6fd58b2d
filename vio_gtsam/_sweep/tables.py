"""A comparison's tables: every run, each variant over its seeds, and ATE by sequence."""

import csv
import io
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from statistics import fmean, stdev
from typing import Any

from vio_gtsam._report.table import Table
from vio_gtsam._sweep.plan import Job
from vio_gtsam._sweep.row import FIGURES, MAP_FIGURES, USABLE, Row
from vio_gtsam._sweep.variations import SEED, as_text

_ATE = "ate_rmse_m"
_ATE_DECIMALS = 4
_MISSING = "-"
_COLUMNS = {
    _ATE: ("ATE (m)", f".{_ATE_DECIMALS}f"),
    "ate_corrected_rmse_m": ("Corrected (m)", f".{_ATE_DECIMALS}f"),
    "ate_refined_rmse_m": ("Refined (m)", f".{_ATE_DECIMALS}f"),
    "rpe_m_per_m": ("RPE (m/m)", ".4f"),
    "rpe_deg_per_m": ("RPE (deg/m)", ".3f"),
    "nees_orientation": ("NEES ori.", ".2f"),
    "nees_position": ("NEES pos.", ".2f"),
    "coverage": ("Coverage", ".1%"),
    "cpu_s": ("CPU (s)", ".1f"),
    "keyframe_median_ms": ("Keyframe (ms)", ".1f"),
    "refinement_iterations": ("Refinement steps", ".3g"),
    "refinement_cpu_s": ("Refinement (s)", ".1f"),
}
_FORMULA_STARTS = ("=", "+", "-", "@")


@dataclass(frozen=True)
class Comparison:
    entries: Sequence[tuple[Job, Row]]  # in the plan's order

    def by_variant(self) -> dict[tuple[str, str], list[Row]]:
        """For each sequence and variant, the rows of its seeds."""
        groups: dict[tuple[str, str], list[Row]] = {}
        for job, row in self.entries:
            groups.setdefault((job.sequence, job.variant), []).append(row)
        return groups

    def sequences(self) -> list[str]:
        return list(dict.fromkeys(job.sequence for job, _ in self.entries))

    def tables(self) -> dict[str, Table]:
        """By their titles."""
        sequences = self.sequences()
        title = f"Runs on {sequences[0] if len(sequences) == 1 else 'each sequence'}"
        if any(SEED in job.varied for job, _ in self.entries):
            title += ": means over seeds, with the standard deviation of ATE"
        tables = {title: self._variants()}
        if len(sequences) > 1:
            tables["ATE (m) by sequence"] = self._by_sequence()
        return tables

    def problems(self) -> list[str]:
        """One line for each run that gave no usable trajectory."""
        return [
            f"{job.title}: {row.outcome}. {' '.join(row.reason.split())}"
            for job, row in self.entries
            if row.outcome not in USABLE
        ]

    def warnings(self) -> list[str]:
        """Each distinct warning once, with the runs that gave it."""
        titles: dict[str, list[str]] = {}
        for job, row in self.entries:
            for warning in dict.fromkeys(row.warnings):
                if warning != row.reason:
                    titles.setdefault(warning, []).append(job.title)
        return [
            f"{first}{f' and {len(others)} more' if others else ''}: {warning}"
            for warning, (first, *others) in titles.items()
        ]

    def as_text(self) -> str:
        tables = [table.as_text(title) for title, table in self.tables().items()]
        return "\n\n".join(filter(None, [*tables, "\n".join(self.problems())]))

    def as_markdown(self) -> str:
        tables = self.tables()
        if problems := self.problems():
            tables["Failures"] = Table(["Run and reason"], [[line] for line in problems])
        return "\n".join(table.as_markdown(title) for title, table in tables.items())

    def as_latex(self) -> str:
        return "\n".join(table.as_latex(title) for title, table in self.tables().items())

    @property
    def has_usable_run(self) -> bool:
        return any(row.outcome in USABLE for job, row in self.entries if not job.external)

    def as_csv(self) -> str:
        keys = list(dict.fromkeys(key for job, _ in self.entries for key in job.varied))
        has_maps = any(job.config.mapping.is_on for job, _ in self.entries)
        text, names = io.StringIO(), FIGURES + MAP_FIGURES * has_maps
        writer = csv.writer(text)
        writer.writerow(["sequence", "variant", *keys, "outcome", *names, "reason", "folder"])
        for job, row in self.entries:
            values = [job.varied.get(key, "") for key in keys]
            figures = [row.figures.get(name, "") for name in names]
            cells = [job.sequence, job.variant, *values, row.outcome, *figures, row.reason]
            writer.writerow(map(_csv_cell, [*cells, f"runs/{job.name}"]))
        return text.getvalue()

    def _variants(self) -> Table:
        groups = self.by_variant()
        shown = [name for name in _COLUMNS if any(name in row.figures for _, row in self.entries)]
        skipped = int(len(self.sequences()) == 1)  # a lone sequence is named in the title
        words = ["Sequence", "Variant", "Outcome"][skipped:]
        cells = [
            [sequence, variant, _outcomes(rows), *(_cell(rows, name) for name in shown)][skipped:]
            for (sequence, variant), rows in groups.items()
        ]
        best: set[tuple[int, int]] = set()
        for sequence in self.sequences():
            rivals = enumerate(groups.items())
            ates = {i: _whole_ate(rows) for i, (key, rows) in rivals if key[0] == sequence}
            best |= {(index, len(words)) for index in _lowest(ates)}
        header = [*words, *(_COLUMNS[name][0] for name in shown)]
        return Table(header, cells, len(words), frozenset(best))

    def _by_sequence(self) -> Table:
        """A variant has a mean only if it succeeded everywhere: failing must not look better."""
        groups, sequences = self.by_variant(), self.sequences()
        variants = list(dict.fromkeys(variant for _, variant in groups))
        ates = [[_whole_ate(groups[name, variant]) for variant in variants] for name in sequences]
        scored = [line for line in ates if any(ate is not None for ate in line)]
        ates.append([_whole_mean([line[i] for line in scored]) for i in range(len(variants))])
        cells = [
            [name, *(_ate_or_outcome(groups[name, v]) for v in variants)] for name in sequences
        ]
        label = "Mean" if len(scored) == len(sequences) else f"Mean of {len(scored)}"
        means = (_MISSING if ate is None else f"{ate:.{_ATE_DECIMALS}f}" for ate in ates[-1])
        cells.append([label, *means])
        best = {
            (row, column)
            for row, line in enumerate(ates)
            for column in _lowest(dict(enumerate(line, 1)))
        }
        return Table(["Sequence", *variants], cells, 1, frozenset(best))


def _outcomes(rows: list[Row]) -> str:
    counts = Counter(row.outcome for row in rows)
    return rows[0].outcome if len(rows) == 1 else ", ".join(f"{n} {o}" for o, n in counts.items())


def _cell(rows: list[Row], name: str) -> str:
    """The mean over every run that has the figure, diverged ones too."""
    values, style = [row.figures[name] for row in rows if name in row.figures], _COLUMNS[name][1]
    if not values:
        return _MISSING
    spread = f" ± {stdev(values):{style}}" if name == _ATE and len(values) > 1 else ""
    return f"{fmean(values):{style}}{spread}"


def _ate_or_outcome(rows: list[Row]) -> str:
    return _cell(rows, _ATE) if all(row.outcome in USABLE for row in rows) else _outcomes(rows)


def _whole_ate(rows: list[Row]) -> float | None:
    """None unless every seed was usable and scored."""
    return _whole_mean([row.figures.get(_ATE) if row.outcome in USABLE else None for row in rows])


def _whole_mean(values: list[float | None]) -> float | None:
    known = [value for value in values if value is not None]
    return fmean(known) if known and len(known) == len(values) else None


def _lowest(ates: dict[int, float | None]) -> list[int]:
    """Where the ATE is lowest, to the digits shown."""
    shown = {place: round(ate, _ATE_DECIMALS) for place, ate in ates.items() if ate is not None}
    lowest = min(shown.values(), default=None)
    return [place for place, ate in shown.items() if ate == lowest and len(ates) > 1]


def _csv_cell(value: Any) -> str:
    """A spreadsheet takes text that starts with an apostrophe as text, and runs no formula."""
    text = as_text(value)
    is_formula = isinstance(value, str) and text.lstrip().startswith(_FORMULA_STARTS)
    return f"'{text}" if is_formula else text
