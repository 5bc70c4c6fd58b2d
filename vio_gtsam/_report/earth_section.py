"""The part of a run's page that shows the path on the Earth, with the receiver's fixes."""

import numpy as np
import pymap3d
from matplotlib.figure import Figure

from vio_gtsam._report import markup
from vio_gtsam._report.markup import Html
from vio_gtsam._report.plotting import (
    BLUE,
    GREEN,
    GREY,
    RED,
    Curve,
    add_legend,
    as_svg,
    over_time,
    stacked_axes,
)
from vio_gtsam._report.run_data import JudgedFixes, RunData
from vio_gtsam.sensors import EarthTrajectory

_FIX_STYLES = {"not needed": (GREY, "."), "used": (GREEN, "."), "rejected": (RED, "x")}
_MARGIN_SHARE, _LEAST_MARGIN_M = 0.5, 100.0  # a wilder fix would shrink the path to a dot


def earth_section(data: RunData, fixes: JudgedFixes) -> Html:
    counts = {kind: int((fixes.fate == kind).sum()) for kind in _FIX_STYLES}
    text = (
        f"Of {len(fixes.fate)} fixes, {counts['used']} were used and {counts['rejected']} rejected."
    )
    if not len(fixes.fate):
        return markup.section("On the Earth", "No fix arrived.")
    path = data.earth if data.earth and len(data.earth) else None
    origin = path.geodetic[0] if path else np.median(np.nan_to_num(fixes.geodetic), axis=0)
    text += f" East and north are from {origin[0]:.6f}°, {origin[1]:.6f}°."
    plan, beyond = _from_above(data, path, fixes, origin)
    text += f" {beyond} fixes lie beyond the plot." * bool(beyond)
    figures = {"The fixes over the path": plan}
    if path:
        figures["The position's uncertainty"] = _sigmas(data, path)
    else:
        text += " The heading was never found, so the path has no place on the Earth."
    drawn = markup.figures({caption: as_svg(figure) for caption, figure in figures.items()})
    return markup.section("On the Earth", text, drawn)


def _from_above(
    data: RunData, path: EarthTrajectory | None, fixes: JudgedFixes, origin: np.ndarray
) -> tuple[Figure, int]:
    """Also, how many fixes are too far off to be drawn."""
    figure, (plot,) = stacked_axes(["north (m)"], "east (m)")
    fixes_m = _east_north_m(fixes.geodetic, origin)
    is_shown = np.ones(len(fixes_m), bool)
    if path:
        path_m = _east_north_m(path.geodetic, origin)
        line_m = Curve("", BLUE, data.seconds(path.t_ns), path_m).broken()[1]
        plot.plot(*line_m.T, color=BLUE, lw=1, label="estimate", zorder=3)
        margin_m = max(_MARGIN_SHARE * np.ptp(path_m, axis=0).max(), _LEAST_MARGIN_M)
        low_m, high_m = path_m.min(axis=0) - margin_m, path_m.max(axis=0) + margin_m
        is_shown = ((fixes_m > low_m) & (fixes_m < high_m)).all(axis=1)
    for kind, (colour, marker) in _FIX_STYLES.items():
        if (rows := is_shown & (fixes.fate == kind)).any():
            plot.plot(*fixes_m[rows].T, marker, color=colour, markersize=4, label=kind)
    plot.set_aspect("equal", adjustable="datalim")
    return add_legend(figure), int((~is_shown).sum())


def _sigmas(data: RunData, path: EarthTrajectory) -> Figure:
    t_s, bounds_m = data.seconds(path.t_ns), 3 * path.sigma_enu_m.T
    axes = zip(("east", "north", "up"), (RED, GREEN, BLUE), bounds_m, strict=True)
    curves = [Curve(name, colour, t_s, bound_m) for name, colour, bound_m in axes]
    return add_legend(over_time({"3σ (m)": curves}, from_zero=True))


def _east_north_m(geodetic: np.ndarray, origin: np.ndarray) -> np.ndarray:
    """(n, 2). A fix may lack its height, so all are taken at the origin's."""
    heights_m = np.full(len(geodetic), origin[2])
    return np.column_stack(pymap3d.geodetic2enu(*geodetic[:, :2].T, heights_m, *origin)[:2])
