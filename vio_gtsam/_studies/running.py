"""Runs a study by name, and writes what it found."""

import csv
import io
import json
from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from matplotlib import rc_context
from threadpoolctl import threadpool_limits

from vio_gtsam import __version__
from vio_gtsam._config.schema import Config
from vio_gtsam._drafts import replacing
from vio_gtsam._errors import InputError, writing
from vio_gtsam._pipeline.outputs.files import check_writable, replace_text
from vio_gtsam._report.plotting import house_style
from vio_gtsam._studies import (
    bundle_adjustment,
    consistency,
    covariance,
    gauge,
    observability,
    weights,
)
from vio_gtsam._studies.plan import Findings, Plan

_FORMAT_VERSION = 1
_SUMMARY, _TABLE, _HEADLINE = "summary.json", "table.csv", "headline.md"
_DPI = 100
# Lower and upper limits. A flight must outlast the window, or nothing is marginalised.
_LIMITS = {
    "seed": (0, 2**32),
    "trials": (1, 100_000),
    "duration_s": (6, 3600),
    "workers": (1, 4096),
}


@dataclass(frozen=True)
class _Study:
    perform: Callable[[Plan], Findings]
    options: dict[str, Any]  # those that it takes besides the seed, with their defaults


_STUDIES = {
    "gauge": _Study(gauge.study, {"trials": 50, "duration_s": 30.0, "groundtruth": None}),
    "weights": _Study(weights.study, {"trials": 50}),
    "covariance": _Study(covariance.study, {}),
    "observability": _Study(observability.study, {"duration_s": 30.0}),
    "consistency": _Study(consistency.study, {"trials": 20, "duration_s": 30.0}),
    "bundle-adjustment": _Study(bundle_adjustment.study, {}),
}


def run_study(
    name: str,
    *,
    out: Path | str | None = None,
    overwrite: bool = False,
    seed: int = 0,
    trials: int | None = None,
    duration_s: float | None = None,
    groundtruth: Path | str | None = None,
    scheduler: str | None = None,
    workers: int | None = None,
) -> dict[str, Any]:
    """Does what `vio-gtsam study` does, and returns the content of summary.json.

    Files are written only if `out` is given. Local workers import the calling script, so call this
    under `if __name__ == "__main__":`, or give `workers=1`.
    """
    plan = planned(
        name,
        seed=seed,
        trials=trials,
        duration_s=duration_s,
        groundtruth=None if groundtruth is None else Path(groundtruth),
        scheduler=scheduler,
        workers=workers,
    )
    return perform(name, plan, None if out is None else Path(out), overwrite).summary


def planned(name: str, **options: Any) -> Plan:
    """Options that are None take the study's defaults."""
    if name not in _STUDIES:
        raise InputError(f"There is no study named {name!r}. Choose from: {', '.join(_STUDIES)}.")
    defaults = _STUDIES[name].options
    given = {key: value for key, value in options.items() if value is not None}
    for key, value in given.items():
        takers = [other for other, study in _STUDIES.items() if key in study.options]
        if takers and name not in takers:
            raise InputError(f"The study {name} takes no {key}; that is for {', '.join(takers)}.")
        if key in _LIMITS:
            low, high = _LIMITS[key]
            kind, words = (int | float, "number") if key == "duration_s" else (int, "whole number")
            if not (isinstance(value, kind) and low <= value <= high):
                raise InputError(f"{key} must be a {words} from {low} to {high}, not {value!r}.")
    return Plan(**defaults | given)


def perform(name: str, plan: Plan, folder: Path | None, overwrite: bool) -> Findings:
    """An earlier result in the folder stays until the new one is complete."""
    study = _STUDIES[name]
    if folder:
        check_writable(folder, _own_files(name, folder), Config(), overwrite)
        with writing(folder):  # a folder that cannot be made should fail now, not after minutes
            folder.mkdir(parents=True, exist_ok=True)
    # Log axes write their powers as mathematics, and no text here comes from the user.
    with threadpool_limits(1), house_style(), rc_context({"text.parse_math": True}):
        findings = study.perform(plan)
        sizes = {
            key: getattr(plan, key) for key in ("trials", "duration_s") if key in study.options
        }
        about = {"format_version": _FORMAT_VERSION, "version": __version__, "study": name}
        findings = replace(findings, summary=about | {"seed": plan.seed} | sizes | findings.summary)
        if folder:
            with replacing(folder) as draft:
                _write(name, findings, draft)
    return findings


def _own_files(name: str, folder: Path) -> tuple[str, ...]:
    """Each figure's name starts with its study's."""
    figures = folder.glob(f"{name.replace('-', '_')}*.png") if folder.is_dir() else ()
    return _SUMMARY, _TABLE, _HEADLINE, *(path.name for path in figures)


def _write(name: str, findings: Findings, folder: Path) -> None:
    table = io.StringIO()
    writer = csv.DictWriter(table, list(findings.rows[0]), lineterminator="\n")
    writer.writeheader()
    writer.writerows(findings.rows)
    replace_text(folder / _TABLE, table.getvalue())
    replace_text(folder / _HEADLINE, findings.headline.as_markdown(name))
    replace_text(folder / _SUMMARY, json.dumps(findings.summary, indent=2) + "\n")
    for file_name, figure in findings.figures.items():
        figure.savefig(folder / file_name, dpi=_DPI)
