"""Plots that overlay several runs. Their labels go in the page's legend, where they can wrap."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from matplotlib.figure import Figure

from vio_gtsam._report import markup
from vio_gtsam._report.markup import Html
from vio_gtsam._report.plotting import (
    TRUTH_COLOUR,
    Curve,
    as_svg,
    from_above,
    from_the_side,
    house_style,
    over_time,
    stacked_axes,
)

_THINNEST_PT, _THICKEST_PT = 1.1, 3.2


@dataclass(frozen=True)
class Variant:
    label: str
    colour: str
    ates_m: Sequence[float]  # one per seed
    t_ns: np.ndarray  # (n,); this and the rest are of one seed
    p_m: np.ndarray  # (n, 3), aligned
    true_p_m: np.ndarray | None = None  # (n, 3)


def overlays(variants: Sequence[Variant]) -> list[Html]:
    """The legend and the plots of one recording."""
    start_ns = min(variant.t_ns[0] for variant in variants)
    paths, errors, truths = [], [], []
    for variant in variants:
        t_s = (variant.t_ns - start_ns) / 1e9
        paths.append(Curve(variant.label, variant.colour, t_s, variant.p_m))
        if variant.true_p_m is not None:
            error_m = np.linalg.norm(variant.p_m - variant.true_p_m, axis=1)
            errors.append(Curve(variant.label, variant.colour, t_s, error_m))
            truths.append(Curve("ground truth", TRUTH_COLOUR, t_s, variant.true_p_m))
    count = len(paths)
    paths += sorted(truths, key=lambda truth: np.ptp(truth.t_s))[-1:]
    with house_style():
        figures = {
            "From above": _tapered(from_above(paths), count),
            "From the side": _tapered(from_the_side(paths), count),
        }
        if errors:
            error = over_time({"error (m)": errors}, from_zero=True)
            error.axes[0].set_xlabel("time from the first scored pose (s)")
            figures["Position error"] = _tapered(error, len(errors))
            scored = [variant for variant in variants if variant.ates_m]
            figures["ATE of each run, and its mean"] = _ates(scored)
        drawn = {caption: as_svg(figure) for caption, figure in figures.items()}
    return [markup.legend((path.label, path.colour) for path in paths), markup.figures(drawn)]


def _tapered(figure: Figure, count: int) -> Figure:
    """Earlier lines are thicker, so that they still show under one that coincides with them."""
    widths_pt = np.linspace(_THINNEST_PT, min(_THICKEST_PT, 0.6 + 0.7 * count), count)[::-1]
    for line, width_pt in zip(figure.axes[0].lines, widths_pt, strict=False):
        line.set_linewidth(width_pt)
    return figure


def _ates(variants: Sequence[Variant]) -> Figure:
    """A bar for each variant's mean, and a dot for each of its seeds."""
    figure, (plot,) = stacked_axes([""], "ATE (m)")
    for place, variant in enumerate(variants):
        plot.barh(place, np.mean(variant.ates_m), 0.6, color=variant.colour, alpha=0.45)
        plot.plot(variant.ates_m, [place] * len(variant.ates_m), "o", color=variant.colour, ms=4)
    plot.set(yticks=[], ylim=(len(variants) - 0.4, -0.6))
    return figure
