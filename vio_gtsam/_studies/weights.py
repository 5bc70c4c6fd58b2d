"""The weight of the gauge prior, from nothing to almost a constraint."""

from functools import partial

import numpy as np
from matplotlib.figure import Figure

from vio_gtsam._config.estimator import GaugeSettings
from vio_gtsam._report.plotting import BLUE, ORANGE, add_legend
from vio_gtsam._report.table import Table
from vio_gtsam._studies.drawing import panels
from vio_gtsam._studies.plan import Findings, Plan
from vio_gtsam._studies.scenes import Simulated
from vio_gtsam._studies.scoring import LABELS, batch_trial, largest_relative_difference, named

_WEIGHTS = [0, 0.1, 1, 3, 10, 30, 100, 300, 1e3, 1e4, 1e5, 1e6, 1e8, 1e10, 1e12]
_IN_HEADLINE = [0, 1, 10, 100, 1e3, 1e4, 1e8, 1e12]
_HEADLINE_FORMATS = {"weight": "g", "position_rmse_m": ".5f", "iterations": ".1f", "time_ms": ".0f"}
_TRACED = [1, 100, 1e8]  # small, middling and large
_SCENE = Simulated("sine", "random")


def study(plan: Plan) -> Findings:
    gauges = [GaugeSettings(mode="prior", prior_weight=weight) for weight in _WEIGHTS]
    trials = plan.map(partial(batch_trial, gauges), [(_SCENE, seed) for seed in plan.seeds])
    means = np.mean([table for table, _ in trials], axis=0)
    rows = [{"weight": w} | named(row) for w, row in zip(_WEIGHTS, means, strict=True)]
    slowest = max(rows, key=lambda row: row["iterations"])
    first_costs = trials[0][1]
    traced = {weight: first_costs[_WEIGHTS.index(weight)] for weight in _TRACED}
    summary = {
        "largest_relative_rmse_difference": largest_relative_difference(means),
        "weight_with_most_iterations": slowest["weight"],
        "most_iterations": slowest["iterations"],
        "fewest_iterations": min(row["iterations"] for row in rows),
        "chi2_per_iteration": [
            {"weight": weight, "measurements": chi2[:, 0].tolist(), "prior": chi2[:, 1].tolist()}
            for weight, chi2 in traced.items()
        ],
    }
    cells = [
        [format(row[column], form) for column, form in _HEADLINE_FORMATS.items()]
        for row in rows
        if row["weight"] in _IN_HEADLINE
    ]
    headline = Table(["Weight", "Position RMSE (m)", "Iterations", "Time (ms)"], cells, 0)
    figures = {"weights.png": _over_weights(means), "weights_costs.png": _costs(traced)}
    return Findings(summary, rows, headline, figures)


def _over_weights(means: np.ndarray) -> Figure:
    figure, axes = panels(2, 3, sharex=True)
    for plot, label, values in zip(axes, LABELS.values(), means.T, strict=True):
        plot.plot(_WEIGHTS, values, "o-", color=BLUE, markersize=3)
        plot.set_xscale("symlog", linthresh=_WEIGHTS[1])
        plot.set(ylabel=label, ylim=(0, 1.15 * values.max()), xticks=[0, 1e2, 1e5, 1e8, 1e12])
    for plot in axes[3:]:
        plot.set_xlabel("prior weight")
    return figure


def _costs(traced: dict[float, np.ndarray]) -> Figure:
    figure, axes = panels(1, len(traced), sharex=True, sharey=True)
    for plot, (weight, chi2) in zip(axes, traced.items(), strict=True):
        measured, prior = np.where(chi2 > 0, chi2, np.nan).T  # the prior starts at zero
        plot.semilogy(measured, ".-", color=BLUE, label="reprojection and IMU")
        plot.semilogy(prior, ".-", color=ORANGE, label="gauge prior")
        plot.set(title=f"weight {weight:g}", xlabel="iteration")
    axes[0].set_ylabel("cost (chi-square)")
    return add_legend(figure)
