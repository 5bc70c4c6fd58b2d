"""The three gauge modes compared, in batch problems and in the fixed-lag smoother."""

from functools import partial
from itertools import product

import numpy as np
from matplotlib.figure import Figure

from vio_gtsam._config.estimator import GaugeSettings
from vio_gtsam._evaluation.consistency import POSITION, SETTLING_S, YAW, world_errors
from vio_gtsam._report.plotting import add_legend
from vio_gtsam._report.table import Table
from vio_gtsam._studies.drawing import MODE_COLOURS, MODE_WIDTHS, panels
from vio_gtsam._studies.flights import Flight, Flown
from vio_gtsam._studies.plan import Findings, Plan
from vio_gtsam._studies.scenes import Real, Simulated, real_scene
from vio_gtsam._studies.scoring import (
    LABELS,
    batch_trial,
    largest_relative_difference,
    named,
    scores,
)

_GAUGES = [GaugeSettings(mode="fixed"), GaugeSettings(mode="prior"), GaugeSettings(mode="free")]
_MODES: list[str] = [gauge.mode for gauge in _GAUGES]
_SIMULATED = [
    Simulated(*pair) for pair in product(("sine", "arc", "rectangle"), ("plane", "random"))
]
_TRIALS_PER_FLIGHT = 5
_SMOOTHER = "smoother, room"


def study(plan: Plan) -> Findings:
    scenes: list[Simulated | Real] = [*_SIMULATED, real_scene(plan.groundtruth)]
    trials = plan.map(partial(batch_trial, _GAUGES), list(product(scenes, plan.seeds)))
    batch = np.reshape([table for table, _ in trials], (len(scenes), plan.trials, len(_MODES), -1))

    seeds = plan.seeds[::_TRIALS_PER_FLIGHT]
    flights = [Flight(seed, plan.duration_s, gauge) for gauge in _GAUGES for seed in seeds]
    flown = plan.map(Flight.flown, flights)
    by_mode = {mode: flown[i * len(seeds) : (i + 1) * len(seeds)] for i, mode in enumerate(_MODES)}
    smoother = np.array([np.mean(list(map(_scores, runs)), axis=0) for runs in by_mode.values()])
    growth = {mode: _growth(runs) for mode, runs in by_mode.items()}

    means = dict(zip((scene.name for scene in scenes), batch.mean(1), strict=True))
    everything = means | {_SMOOTHER: smoother}
    summary = {
        "largest_relative_rmse_difference": largest_relative_difference(batch.mean(1)),
        "largest_relative_rmse_difference_in_one_trial": largest_relative_difference(batch),
        "largest_relative_rmse_difference_smoother": largest_relative_difference(smoother),
        "mean_iterations": {
            mode: named(row)["iterations"]
            for mode, row in zip(_MODES, batch.mean((0, 1)), strict=True)
        },
        "final_position_sigma_m_smoother": {mode: float(g[2, -1]) for mode, g in growth.items()},
        "real_scored_against": "ground truth" if plan.groundtruth else "the smoother",
    }
    rows = [
        {"problem": name, "mode": mode} | named(row)
        for name, table in everything.items()
        for mode, row in zip(_MODES, table, strict=True)
    ]
    figures = {"gauge_batch.png": _bars(means), "gauge_smoother.png": _curves(growth)}
    return Findings(summary, rows, _headline(everything), figures)


def _scores(run: Flown) -> np.ndarray:
    return scores(run.estimate, run.truth, run.updates, run.seconds)


def _growth(runs: list[Flown]) -> np.ndarray:
    """(5, n): time, the position's RMS error and reported sigma, then the same of yaw."""
    errors = [world_errors(r.estimate, r.covariance, r.truth, share_first_pose=True) for r in runs]
    actual = np.mean([each.error**2 for each in errors], axis=0)
    reported = np.mean([each.covariance.diagonal(0, 1, 2) for each in errors], axis=0)
    position_m = [np.sqrt(variance[:, POSITION].sum(1)) for variance in (actual, reported)]
    yaw_deg = [np.degrees(np.sqrt(variance[:, YAW].clip(0))) for variance in (actual, reported)]
    return np.array([(errors[0].t_ns - errors[0].t_ns[0]) * 1e-9, *position_m, *yaw_deg])


def _headline(means: dict[str, np.ndarray]) -> Table:
    def cells(name: str, table: np.ndarray) -> list[str]:
        *rmse, iterations, _, each_ms = table.T
        return [
            name,
            *(f"{by_mode[0]:.3g}" for by_mode in rmse),
            f"{100 * largest_relative_difference(table):.2g}%",
            " / ".join(f"{count:.1f}" for count in iterations),
            " / ".join(f"{time_ms:.1f}" for time_ms in each_ms),
        ]

    modes = " / ".join(_MODES)
    header = ["Problem", "Position (m)", "Rotation (deg)", "Velocity (m/s)", "Modes differ by"]
    header += [f"Iterations: {modes}", "ms each"]
    return Table(header, [cells(*entry) for entry in means.items()])


def _bars(means: dict[str, np.ndarray]) -> Figure:
    figure, axes = panels(2, 3, sharey=True)
    table, places = np.array(list(means.values())), np.arange(len(means))
    for score, (plot, label) in enumerate(zip(axes, LABELS.values(), strict=True)):
        for index, mode in enumerate(_MODES):
            at = places + (index - 1) / 4
            plot.barh(at, table[:, index, score], 1 / 4, color=MODE_COLOURS[mode], label=mode)
        plot.set(xlabel=label, yticks=places, yticklabels=list(means))
        plot.grid(False, axis="y")
    axes[0].invert_yaxis()
    return add_legend(figure)


def _curves(growth: dict[str, np.ndarray]) -> Figure:
    figure, axes = panels(2, 2, sharex=True)
    labels = "position (m)", "position (m)", "yaw (deg)", "yaw (deg)"
    for row, (plot, label) in enumerate(zip(axes, labels, strict=True), start=1):
        for mode, curves in growth.items():
            plot.plot(*curves[[0, row]], color=MODE_COLOURS[mode], lw=MODE_WIDTHS[mode], label=mode)
        plot.set_ylabel(label)
    for plots, rows in ((axes[:2], slice(1, 3)), (axes[2:], slice(3, 5))):
        top = max(curves[rows, curves[0] >= SETTLING_S].max() for curves in growth.values())
        for plot in plots:
            plot.set_ylim(0, 1.1 * top)
    axes[0].set_title("RMS error")
    axes[1].set_title("reported sigma")
    for plot in axes[2:]:
        plot.set_xlabel("time (s)")
    return add_legend(figure)
