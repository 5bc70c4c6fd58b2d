"""The plots of one run. Time is in seconds from its first frame."""

from collections.abc import Sequence
from itertools import groupby

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure

from vio_gtsam._estimator.graph.calibration import Parameter
from vio_gtsam._estimator.results import Status
from vio_gtsam._evaluation.consistency import POSITION, WorldErrors
from vio_gtsam._evaluation.metrics import Evaluation
from vio_gtsam._report.plotting import (
    BLUE,
    GREEN,
    GREY,
    ORANGE,
    RED,
    SIZE_IN,
    TRUTH_COLOUR,
    Curve,
    add_legend,
    over_time,
    stacked_axes,
)
from vio_gtsam._report.run_data import Doubt, RunData, SampleFrame
from vio_gtsam.sensors import Rig

_AXIS_COLOURS = (RED, GREEN, BLUE)
_ENTRY_COLOURS = (BLUE, ORANGE, GREEN, RED, GREY, TRUTH_COLOUR)
_RPE_COLOURS = {"metre": BLUE, "second": ORANGE}
_TRAIL_COLOUR, _FEATURE_COLOUR = "#ffd23f", "#3ce08a"
_STATUS_COLOURS = {
    Status.INITIALISING: GREY,
    Status.TRACKING: GREEN,
    Status.DEGRADED: ORANGE,
    Status.LOST: RED,
}
_MOST_BAND_POINTS = 1000  # matplotlib thins lines by itself, but not filled areas


def paths(data: RunData) -> list[Curve]:
    """The estimate and, if it was scored, the ground truth in whose frame it is then drawn."""
    T, t_s = data.trajectory.T_world_body, data.seconds(data.trajectory.t_ns)
    if data.evaluation is None:
        return [Curve("estimate", BLUE, t_s, T[:, :3, 3])]
    pairs = data.evaluation.pairs
    return [
        Curve("estimate", BLUE, t_s, data.evaluation.alignment.apply(T)[:, :3, 3]),
        Curve("ground truth", TRUTH_COLOUR, data.seconds(pairs.t_ns), pairs.T_truth[:, :3, 3]),
    ]


def with_doubts(figure: Figure, path: Curve, doubts: Sequence[Doubt]) -> Figure:
    """Marks the doubted stretches on a plot of this path from above."""
    is_doubted = np.zeros(len(path.t_s), bool)
    for doubt in doubts:
        is_doubted |= (path.t_s >= doubt.from_s) & (path.t_s <= doubt.to_s)
    if is_doubted.any():
        p_m = np.where(is_doubted[:, None], path.values[:, :2], np.nan)
        figure.axes[0].plot(*p_m.T, color=ORANGE, lw=5, alpha=0.5, zorder=1, label="in doubt")
    return figure


def absolute_error(data: RunData, evaluation: Evaluation) -> Figure:
    t_s, ate = data.seconds(evaluation.pairs.t_ns), evaluation.ate
    results = {"position (m)": ate.translation, "rotation (deg)": ate.rotation}
    figure = over_time(
        {y: [Curve("error", BLUE, t_s, r.np_arrays["error_array"])] for y, r in results.items()},
        from_zero=True,
    )
    for plot, result in zip(figure.axes, results.values(), strict=True):
        plot.axhline(result.stats["rmse"], color=TRUTH_COLOUR, ls=":", lw=1, label="RMSE")
    return add_legend(figure)


def relative_error(data: RunData, evaluation: Evaluation) -> Figure:
    figure, axes = stacked_axes(["position (m)", "rotation (deg)"])
    for unit, errors in evaluation.rpe_by_unit.items():
        colour, label = _RPE_COLOURS[unit], f"per {unit}"
        for plot, result in zip(axes, (errors.translation, errors.rotation), strict=True):
            t_s = data.seconds(result.np_arrays["timestamps"] * 1e9)
            plot.plot(t_s, result.np_arrays["error_array"], ".-", color=colour, lw=1, label=label)
    for plot in axes:
        plot.set_ylim(bottom=0)
    return add_legend(figure)


def errors_in_bounds(data: RunData, errors: WorldErrors, part: slice) -> Figure:
    factor, unit = _unit_of(part)
    t_s, bounds = data.seconds(errors.t_ns), _three_sigma(errors.covariance, part)
    figure = over_time(
        {
            f"{axis} ({unit})": [Curve("error", BLUE, t_s, factor * error)]
            for axis, error in zip("xyz", errors.error[:, part].T, strict=True)
        }
    )
    rows = np.unique(np.linspace(0, len(t_s) - 1, _MOST_BAND_POINTS).astype(int))
    for plot, bound in zip(figure.axes, bounds[rows].T, strict=True):
        _shade_three_sigma(plot, t_s[rows], -bound, bound)
    return add_legend(figure)


def bounds_alone(data: RunData, part: slice) -> Figure:
    bounds = _per_axis(data.seconds(data.trajectory.t_ns), _three_sigma(data.covariance, part))
    return add_legend(over_time({f"3σ ({_unit_of(part)[1]})": bounds}, from_zero=True))


def bias(data: RunData, values: np.ndarray, unit: str) -> Figure:
    return add_legend(over_time({unit: _per_axis(data.seconds(data.trajectory.t_ns), values)}))


def parameter_history(t_s: np.ndarray, history: Sequence[Parameter]) -> Figure:
    """One parameter of the calibration at these times, as its change from the given value."""
    changes = np.transpose([each.changes for each in history])
    bounds = 3 * np.transpose([each.sigmas for each in history])
    curves = [
        Curve(f"entry {i + 1}" if len(changes) > 1 else "estimate", colour, t_s, change)
        for i, (change, colour) in enumerate(zip(changes, _ENTRY_COLOURS, strict=False))
    ]
    figure = over_time({f"change ({history[0].unit})".removesuffix(" ()"): curves})
    for curve, change, bound in zip(curves, changes, bounds, strict=True):
        low, high = change - bound, change + bound
        figure.axes[0].fill_between(t_s, low, high, color=curve.colour, alpha=0.16, lw=0)
    return add_legend(figure)


def tracks_and_status(data: RunData) -> Figure:
    frames, t_s = data.frames, data.seconds(data.frames.t_ns)
    figure = Figure(SIZE_IN)
    counts, strip = figure.subplots(2, sharex=True, height_ratios=[9, 1])
    counts.plot(t_s, frames.tracks, color=GREY, label="tracks")
    counts.plot(t_s, frames.inliers, color=BLUE, label="inliers")
    counts.set(ylabel="count", ylim=(0, 1.08 * max(frames.tracks.max(), frames.inliers.max(), 1)))
    for index, doubt in enumerate(data.doubts):
        label = "_" * bool(index) + "in doubt"  # the legend leaves out what starts with _
        counts.axvspan(doubt.from_s, doubt.to_s, color=ORANGE, alpha=0.2, lw=0, label=label)
    spells = _spells(frames.status, t_s)
    for status, spans in spells.items():
        # The edge keeps a single bad frame visible in a long run, and it is drawn on top.
        on_top = 2 + list(Status).index(status)
        colour = _STATUS_COLOURS[status]
        strip.broken_barh(spans, (0, 1), color=colour, lw=0.6, zorder=on_top, label=str(status))
    strip.set(xlabel="time (s)", yticks=[], ylim=(0, 1), frame_on=False, xmargin=0)
    strip.grid(False)
    counts.set_xmargin(0)
    counts.legend(loc="lower right", bbox_to_anchor=(1, 1), ncols=3, borderaxespad=0)
    figure.legend(*strip.get_legend_handles_labels(), loc="outside lower center", ncols=len(spells))
    return figure


def sample_frame(sample: SampleFrame, rig: Rig) -> Figure:
    """A camera's features, each with its trail over the frames before."""
    trails: dict[int, list[np.ndarray]] = {}
    for frame in sample.tracks:
        seen = frame.camera == sample.camera
        points = zip(frame.track_id[seen], frame.uv_px[seen], strict=True)
        trails = {track: [*trails.get(track, []), uv_px] for track, uv_px in points}
    width, height = rig.cameras[sample.camera].model.size_px
    figure = Figure(SIZE_IN)
    plot = figure.subplots()
    if sample.image is not None:
        plot.imshow(sample.image, cmap="gray", vmin=0, vmax=255, interpolation="antialiased")
    plot.add_collection(
        LineCollection([np.array(t) for t in trails.values()], color=_TRAIL_COLOUR, lw=0.7)
    )
    heads_px = np.array([trail[-1] for trail in trails.values()]).reshape(-1, 2)
    plot.plot(*heads_px.T, "o", color=_FEATURE_COLOUR, markersize=2.5)
    plot.set(xlim=(0, width), ylim=(height, 0), xticks=[], yticks=[], aspect="equal")
    plot.set_facecolor(TRUTH_COLOUR)
    return figure


def stage_times(data: RunData) -> Figure:
    stages = sorted(data.stage_seconds.items(), key=lambda stage: stage[1])
    per_frame_ms = [1e3 * total_s / len(data.frames.t_ns) for _, total_s in stages]
    figure, (plot,) = stacked_axes([""], "milliseconds a frame")
    bars = plot.barh([name.replace("_", " ") for name, _ in stages], per_frame_ms, 0.6, color=BLUE)
    plot.bar_label(bars, fmt="%.2f", padding=3)
    plot.grid(False, axis="y")
    plot.margins(x=0.14)
    return figure


def _spells(statuses: np.ndarray, t_s: np.ndarray) -> dict[Status, list[tuple[float, float]]]:
    """The start and the length, in seconds, of each unbroken run of each status."""
    spells: dict[Status, list[tuple[float, float]]] = {}
    row = 0
    for status, members in groupby(map(Status, statuses)):
        start_s, row = t_s[row], row + len(list(members))
        spells.setdefault(status, []).append((start_s, t_s[min(row, len(t_s) - 1)] - start_s))
    return spells


def _shade_three_sigma(plot: Axes, t_s: np.ndarray, low: np.ndarray, high: np.ndarray) -> None:
    plot.fill_between(t_s, low, high, color=BLUE, alpha=0.16, lw=0, label="±3σ")


def _unit_of(part: slice) -> tuple[float, str]:
    return (1.0, "m") if part == POSITION else (np.degrees(1.0), "deg")


def _three_sigma(covariance: np.ndarray, part: slice) -> np.ndarray:
    variance = np.maximum(covariance.diagonal(axis1=1, axis2=2)[:, part], 0)
    return 3 * _unit_of(part)[0] * np.sqrt(variance)


def _per_axis(t_s: np.ndarray, values: np.ndarray) -> list[Curve]:
    return [Curve(axis, _AXIS_COLOURS[i], t_s, values[:, i]) for i, axis in enumerate("xyz")]
