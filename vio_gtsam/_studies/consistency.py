"""Whether the reported covariance describes the real error, with and without FEJ."""

from collections import defaultdict
from dataclasses import dataclass, replace
from itertools import product
from typing import NamedTuple

import numpy as np
from matplotlib.figure import Figure
from scipy.stats import chi2

from vio_gtsam._config.estimator import GaugeSettings
from vio_gtsam._config.simulation import CalibrationErrorSettings, SimulationSettings
from vio_gtsam._errors import EstimationError
from vio_gtsam._evaluation.consistency import POSITION, ROTATION, SETTLING_S, YAW, world_errors
from vio_gtsam._report.plotting import GREY, TRUTH_COLOUR, add_legend
from vio_gtsam._report.table import Table
from vio_gtsam._studies.drawing import FEJ_COLOURS, panels
from vio_gtsam._studies.flights import FEJ_KEYS, FEJ_WORDS, STRESSED, Flight, Flown, Setup
from vio_gtsam._studies.plan import Findings, Plan

# The errors that a good calibration leaves, which the estimator holds and allows for.
_GOOD = CalibrationErrorSettings(
    rotation_deg=0.1, translation_cm=0.5, focal_percent=0.1, centre_px=0.4, imu_scale_percent=0.15
)
_ROUGH = CalibrationErrorSettings(
    rotation_deg=1.5,
    translation_cm=3,
    time_offset_ms=15,
    clock_drift_ms_per_s=1,
    focal_percent=2,
    centre_px=8,
    imu_scale_percent=2,
)
_SETUPS = {
    "stressed": STRESSED,
    "default": Setup(SimulationSettings(calibration_error=_GOOD)),
    "dense": Setup(SimulationSettings(calibration_error=_GOOD, tracks=600)),
    "exact": Setup(SimulationSettings()),
    "rough": Setup(SimulationSettings(readout_s=0.025, calibration_error=_ROUGH)),
}
_COMPARED = "stressed", "default"  # with and without FEJ
_DURATIONS = {"stressed": 4}  # invented information takes minutes to outweigh the real
_ROW_INTERVAL_S = 0.5
_FREEDOM, _CONFIDENCE = 3, 0.95


class _Errors(NamedTuple):
    of_poses: np.ndarray  # (5, frames): the arrays of `Runs`, unaligned
    of_calibration: dict[str, np.ndarray]


@dataclass(frozen=True)
class Runs:
    """Each array is (runs, frames), of the runs that kept track to the end."""

    lost: int
    t_s: np.ndarray
    nees_orientation: np.ndarray
    nees_position: np.ndarray
    yaw_error_deg: np.ndarray
    yaw_sigma_deg: np.ndarray

    @classmethod
    def of(cls, errors: list[np.ndarray | None]) -> "Runs":
        whole = [each for each in errors if each is not None]
        if not whole:
            raise EstimationError("Every run of one case lost track. Try a shorter --duration.")
        return cls(len(errors) - len(whole), *np.stack(whole, axis=1))

    def overall(self) -> dict[str, float]:
        return {
            "nees_orientation": float(self.nees_orientation.mean()),
            "nees_position": float(self.nees_position.mean()),
            "final_yaw_error_deg": float(_rms(self.yaw_error_deg)[-1]),
            "final_yaw_sigma_deg": float(_rms(self.yaw_sigma_deg)[-1]),
            "runs_lost": self.lost,
        }

    def over_time(self) -> list[dict[str, float]]:
        columns = {
            "t_s": self.t_s[0],
            "nees_orientation": self.nees_orientation.mean(0),
            "nees_position": self.nees_position.mean(0),
            "yaw_rmse_deg": _rms(self.yaw_error_deg),
            "yaw_sigma_deg": _rms(self.yaw_sigma_deg),
        }
        _, rows = np.unique(self.t_s[0] // _ROW_INTERVAL_S, return_index=True)
        return [{name: values[row] for name, values in columns.items()} for row in rows]


def study(plan: Plan) -> Findings:
    cases = [(setup, fej) for setup, fej in product(_SETUPS, FEJ_KEYS) if fej or setup in _COMPARED]
    fixed = GaugeSettings(mode="fixed")
    flights = [
        Flight(seed, plan.duration_s * _DURATIONS.get(setup, 1), fixed, fej, _SETUPS[setup])
        for (setup, fej), seed in product(cases, plan.seeds)
    ]
    flown = iter(plan.map(_errors, flights))
    errors = {case: [next(flown) for _ in plan.seeds] for case in cases}
    runs = {case: Runs.of([run and run.of_poses for run in errors[case]]) for case in cases}
    bounds = np.divide(chi2.interval(_CONFIDENCE, _FREEDOM * plan.trials), plan.trials).tolist()

    def keyed(setup: str) -> dict[str, float]:
        return {
            f"{name}_{suffix}": value
            for fej, suffix in FEJ_KEYS.items()
            if (setup, fej) in runs
            for name, value in runs[setup, fej].overall().items()
        }

    # The headline is the setup in which FEJ has something to do; by default it has little.
    summary = {**keyed("stressed"), **{setup: keyed(setup) for setup in [*_SETUPS][1:]}}
    summary |= {"nees_bounds": bounds, "rough_calibration": _calibration(errors["rough", True])}
    rows = [
        {"setup": setup, "fej": fej, **row}
        for setup, fej in cases
        for row in runs[setup, fej].over_time()
    ]
    header = ["Setup", "Jacobians", "Orientation NEES", "Position NEES"]
    header += ["Final yaw RMSE (deg)", "Its sigma (deg)", "Runs lost"]
    cells = [
        [setup, FEJ_WORDS[fej], *(f"{value:.3g}" for value in runs[setup, fej].overall().values())]
        for setup, fej in cases
    ]
    figures = {
        f"consistency_{setup}.png": _figure({fej: runs[setup, fej] for fej in FEJ_KEYS}, bounds)
        for setup in _COMPARED
    }
    return Findings(summary, rows, Table(header, cells, 2), figures)


def _errors(flight: Flight) -> _Errors | None:
    """None if the run loses track."""
    try:
        flown = flight.flown()
    except EstimationError:
        return None
    errors = world_errors(flown.estimate, flown.covariance, flown.truth)
    t_s = (errors.t_ns - errors.t_ns[0]) / 1e9
    rows = t_s >= SETTLING_S
    settled = errors[rows]
    yaw_deg = np.degrees([settled.error[:, YAW], np.sqrt(settled.covariance[:, YAW, YAW])])
    of_poses = np.array([t_s[rows], settled.nees(ROTATION), settled.nees(POSITION), *yaw_deg])
    return _Errors(of_poses, _calibration_errors(flown, flight.setup.simulation.calibration_error))


def _calibration_errors(flown: Flown, error: CalibrationErrorSettings) -> dict[str, np.ndarray]:
    """Of the parameters that were estimated, in their sigmas."""
    drift, estimate = error.clock_drift_ms_per_s / 1e3, flown.calibration
    drifted_s = drift * (flown.last_keyframe_ns - flown.truth.t_ns[0]) / 1e9
    truth = replace(flown.true_rig, time_offset_s=flown.true_rig.time_offset_s + drifted_s)
    found = replace(estimate, clock_drift=estimate.clock_drift - drift).parameters(truth)
    return {each.name: each.changes / each.sigmas for each in found if each.sigmas.all()}


def _calibration(runs: list[_Errors | None]) -> dict[str, dict[str, float]]:
    by_name = defaultdict(list)
    for run in filter(None, runs):
        for name, sigmas in run.of_calibration.items():
            by_name[name].append(np.abs(sigmas))
    return {
        name: {
            "runs_estimated": len(sigmas),
            "rms_sigmas": float(_rms(np.ravel(sigmas))),
            "worst_sigmas": float(np.max(sigmas)),
        }
        for name, sigmas in by_name.items()
    }


def _rms(values: np.ndarray) -> np.ndarray:
    return np.sqrt((values**2).mean(0))


def _figure(by_fej: dict[bool, Runs], bounds: list[float]) -> Figure:
    figure, (orientation, position, *yaws) = panels(2, 2, sharex=True)
    yaws[1].sharey(yaws[0])
    for yaw, (fej, runs) in zip(yaws, by_fej.items(), strict=True):
        t_s, colour, width = runs.t_s[0], FEJ_COLOURS[fej], 2.2 if fej else 1.0
        orientation.plot(t_s, runs.nees_orientation.mean(0), colour, lw=width, label=FEJ_WORDS[fej])
        position.plot(t_s, runs.nees_position.mean(0), colour, lw=width)
        yaw.plot(t_s, runs.yaw_error_deg.T, colour, linewidth=0.6, alpha=0.6)
        bound = np.outer(_rms(runs.yaw_sigma_deg), [3, -3])
        yaw.plot(t_s, bound, color=TRUTH_COLOUR, linestyle="--", linewidth=1)
        title = f"{FEJ_WORDS[fej]}: each run, and 3 sigma"
        yaw.set(title=title, xlabel="time (s)", ylabel="yaw error (deg)")
    for plot, name in ((orientation, "orientation"), (position, "position")):
        label = f"{_CONFIDENCE:.0%} chi-square bounds"
        plot.axhspan(bounds[0], bounds[1], color=GREY, alpha=0.3, linewidth=0, label=label)
        plot.set(ylabel=f"mean {name} NEES", yscale="log")
        plot.set_ylim(min(plot.get_ylim()[0], 1), max(plot.get_ylim()[1], 10))
    return add_legend(figure)
