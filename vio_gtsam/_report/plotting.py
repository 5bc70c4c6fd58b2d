"""The look of every plot, and the plots that runs and comparisons share.

Figures are made without pyplot, so the user's back end is neither needed nor changed.
"""

import io
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass

import matplotlib.style
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

BLUE, ORANGE, GREEN, RED = "#2a6fdb", "#e8860c", "#1b9e77", "#d6453d"
PALETTE = (BLUE, ORANGE, GREEN, RED, "#8e5bd0", "#17b0c4", "#d65fa8", "#8c6d31", "#9aa81c")
TRUTH_COLOUR, GREY = "#1c2430", "#aab2bf"

SIZE_IN = (5.4, 3.5)
_LONGEST_SMOOTH_INTERVAL_S = 1.0
_MOST_VECTOR_POINTS = 5000  # a longer line is smaller as a picture
_STYLE = {
    "font.size": 10.0,
    "figure.constrained_layout.use": True,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.edgecolor": GREY,
    "axes.labelcolor": "#3c4656",
    "axes.grid": True,
    "axes.axisbelow": True,
    "axes.formatter.useoffset": False,
    "grid.color": "#e9ecf1",
    "xtick.color": "#5d6878",
    "ytick.color": "#5d6878",
    "lines.linewidth": 1.4,
    "legend.frameon": False,
    "legend.columnspacing": 1.2,
    "legend.handlelength": 1.4,
    "text.parse_math": False,
    "svg.hashsalt": "vio-gtsam",
}


@dataclass(frozen=True)
class Curve:
    """Values over time, drawn with a break wherever the stamps have a gap."""

    label: str
    colour: str
    t_s: np.ndarray  # (n,)
    values: np.ndarray  # (n,), or (n, 3) positions

    def broken(self) -> tuple[np.ndarray, np.ndarray]:
        gaps = gap_rows(self.t_s)
        return np.insert(self.t_s, gaps, np.nan), np.insert(1.0 * self.values, gaps, np.nan, axis=0)


def gap_rows(t_s: np.ndarray) -> np.ndarray:
    """The rows that follow a gap: an interval that is long both in seconds and for its series."""
    intervals_s = np.diff(t_s)
    usual_s = np.median(intervals_s) if len(intervals_s) else 0.0
    return np.flatnonzero(intervals_s > max(_LONGEST_SMOOTH_INTERVAL_S, 10 * usual_s)) + 1


@contextmanager
def house_style() -> Iterator[None]:
    """Our settings in place of the user's, which come back afterwards."""
    with matplotlib.style.context(["default", _STYLE]):
        yield


def stacked_axes(y_labels: Sequence[str], x_label: str = "time (s)") -> tuple[Figure, list[Axes]]:
    """One plot per label, over a shared x axis."""
    figure = Figure(SIZE_IN)
    axes = list(figure.subplots(len(y_labels), sharex=True, squeeze=False)[:, 0])
    for plot, label in zip(axes, y_labels, strict=True):
        plot.set_ylabel(label)
    axes[-1].set_xlabel(x_label)
    figure.align_ylabels()
    return figure, axes


def add_legend(figure: Figure) -> Figure:
    """Above the plots, from the labels in the first."""
    handles, labels = figure.axes[0].get_legend_handles_labels()
    figure.legend(handles, labels, loc="outside upper right", ncols=len(labels))
    return figure


def over_time(curves_by_label: dict[str, Sequence[Curve]], from_zero: bool = False) -> Figure:
    """One plot per key, which labels its y axis."""
    figure, axes = stacked_axes(list(curves_by_label))
    for plot, curves in zip(axes, curves_by_label.values(), strict=True):
        for curve in curves:
            plot.plot(*curve.broken(), color=curve.colour, label=curve.label)
        plot.margins(x=0)
        if from_zero:
            plot.set_ylim(bottom=0)
    return figure


def from_above(paths: Sequence[Curve]) -> Figure:
    figure = _projected(paths, 0, 1)
    figure.axes[0].set_aspect("equal", adjustable="datalim")
    return figure


def from_the_side(paths: Sequence[Curve]) -> Figure:
    """Along the horizontal axis on which the first path is longer. Height has its own scale."""
    return _projected(paths, int(np.ptp(paths[0].values[:, :2], axis=0).argmax()), 2)


def as_svg(figure: Figure) -> bytes:
    for line in (line for plot in figure.axes for line in plot.lines):
        line.set_rasterized(np.size(line.get_xdata()) > _MOST_VECTOR_POINTS)
    buffer = io.BytesIO()
    figure.savefig(buffer, format="svg", dpi=150, metadata={"Date": None})
    return buffer.getvalue()


def _projected(paths: Sequence[Curve], across: int, up: int) -> Figure:
    figure, (plot,) = stacked_axes([f"{'xyz'[up]} (m)"], f"{'xyz'[across]} (m)")
    for path in paths:
        _, p_m = path.broken()
        style: dict = {"linestyle": "--", "linewidth": 1, "zorder": 3} if _is_truth(path) else {}
        plot.plot(p_m[:, across], p_m[:, up], color=path.colour, label=path.label, **style)
    start_m = paths[0].values[0]
    plot.plot(start_m[across], start_m[up], "o", color=TRUTH_COLOUR, mfc="white", label="start")
    return figure


def _is_truth(path: Curve) -> bool:
    return path.colour == TRUTH_COLOUR
