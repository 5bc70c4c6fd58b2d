"""A comparison's report.html."""

from itertools import cycle

from vio_gtsam._report import markup
from vio_gtsam._report.comparison_plots import Variant, overlays
from vio_gtsam._report.markup import Html
from vio_gtsam._report.plotting import PALETTE
from vio_gtsam._sweep.plan import Job
from vio_gtsam._sweep.row import USABLE
from vio_gtsam._sweep.store import Store
from vio_gtsam._sweep.tables import Comparison

_MOST_TITLED_SEQUENCES = 3
_ABOUT_TABLES = (
    "ATE is the SE(3)-aligned RMSE; the lowest of each sequence is in bold. CPU time leaves out "
    "image tracking that was done once for several runs. Keyframe is the estimator's median wall "
    "time for one update."
)


def write_comparison_page(comparison: Comparison, store: Store) -> None:
    parts = [_verdict(comparison)]
    for index, (title, table) in enumerate(reversed(comparison.tables().items())):
        parts.append(markup.section(title, "" if index else _ABOUT_TABLES, markup.table(table)))
    for jobs in _by_recording(comparison):
        parts += _plots(jobs, comparison, store)
    title = _title(comparison.sequences())
    markup.write_page(store.path / "report.html", "vio-gtsam comparison", title, parts)


def _title(sequences: list[str]) -> str:
    few = len(sequences) <= _MOST_TITLED_SEQUENCES
    return ", ".join(sequences) if few else f"{len(sequences)} sequences"


def _verdict(comparison: Comparison) -> Html:
    problems, warnings, runs = comparison.problems(), comparison.warnings(), len(comparison.entries)
    if problems:
        headline = f"{len(problems)} of {runs} runs gave no usable trajectory."
        return markup.verdict("bad", headline, [*problems, *warnings])
    headline = f"{runs} of {runs} runs gave a trajectory, with {'' if warnings else 'no '}warnings."
    return markup.verdict("doubtful" if warnings else "good", headline, warnings)


def _by_recording(comparison: Comparison) -> list[list[Job]]:
    """The first usable seed of each variant, grouped by the motion that they estimate.

    Diverged runs are left out: beside them, the others would shrink to a dot.
    """
    groups: dict[object, dict[tuple[str, str], Job]] = {}
    for job, row in comparison.entries:
        if row.outcome in USABLE:
            dataset = job.config.dataset
            motion = dataset.path, dataset.groundtruth, job.config.simulation.path
            groups.setdefault(motion, {}).setdefault((job.sequence, job.variant), job)
    return [list(group.values()) for group in groups.values()]


def _plots(jobs: list[Job], comparison: Comparison, store: Store) -> list[Html]:
    sequences = list(dict.fromkeys(job.sequence for job in jobs))
    seeds = comparison.by_variant()

    def label_of(sequence: str, variant: str) -> str:
        return variant if len(sequences) == 1 else f"{sequence}, {variant}"

    # From every variant, so that each keeps its colour where another has failed.
    labels = [label_of(*key) for key in seeds if key[0] in sequences]
    colours = dict(zip(labels, cycle(PALETTE)))
    variants = []
    for job in jobs:
        if poses := store.poses(job):
            label, rows = label_of(job.sequence, job.variant), seeds[job.sequence, job.variant]
            ates_m = [row.figures["ate_rmse_m"] for row in rows if "ate_rmse_m" in row.figures]
            variants.append(Variant(label, colours[label], ates_m, **poses))
    if not variants:
        return []
    seeded = any(len(variant.ates_m) > 1 for variant in variants)
    text = "The curves are those of each variant's first usable seed." if seeded else ""
    return [markup.section(f"Plots of {_title(sequences)}", text, *overlays(variants))]
