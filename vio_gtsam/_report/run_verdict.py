"""The top of a run's page: can the result be trusted, and how good is it?"""

import numpy as np

from vio_gtsam._evaluation.metrics import Evaluation
from vio_gtsam._report import markup
from vio_gtsam._report.markup import Html, Tone
from vio_gtsam._report.run_data import RunData

_FAILURES = {
    "recovered": "Tracking was lost and recovered; the motion in between is missing.",
    "unreliable": "The run is unreliable: too much of the trajectory is in doubt.",
    "lost": "Tracking was lost when the recording ended.",
}

_Tile = tuple[str, str, str]


def verdict(data: RunData) -> list[Html]:
    notes = data.evaluation.notes if data.evaluation else ()
    details = list(dict.fromkeys([*data.warnings, *notes]))
    scores = _scores(data.evaluation) if data.evaluation else _without_truth(data)
    tiles = [*scores, *_progress(data), *_readings(data)]
    return [markup.verdict(*_headline(data), details), markup.tiles(tiles)]


def _headline(data: RunData) -> tuple[Tone, str]:
    if len(data.trajectory) == 0:
        return "bad", "No trajectory: the estimator never initialised."
    if data.outcome == "diverged" and data.evaluation:
        return "bad", f"The estimate is far from the ground truth: {data.evaluation.divergence}."
    if data.outcome != "completed":
        return "bad", _FAILURES.get(data.outcome, "The run did not reach its end.")
    if not data.fits:
        return "bad", "The measurements do not fit, so the trajectory may be far off."
    if doubted_s := sum(doubt.to_s - doubt.from_s for doubt in data.doubts):
        return "doubtful", f"Tracking was never lost, but {doubted_s:.1f} s are in doubt."
    if data.warnings:
        return "doubtful", "Tracking was never lost, but there are warnings."
    return "good", "Tracking was never lost, and there are no warnings."


def _readings(data: RunData) -> list[_Tile]:
    return [
        (f"Readings used: {sensor}", str(counts["used"]), f"and {counts['rejected']} rejected")
        for sensor, counts in data.readings.items()
    ]


def _scores(evaluation: Evaluation) -> list[_Tile]:
    tiles = [("ATE", _length(evaluation.ate_rmse_m), "RMSE, SE(3)-aligned")]
    for unit, rpe in evaluation.rpe_by_unit.items():
        tiles.append((f"RPE per {unit}", _length(rpe.rmse_m), f"and {rpe.rmse_deg:.3f}°"))
    if nees := evaluation.nees:
        value = f"{nees.orientation:.1f} / {nees.position:.1f}"
        tiles.append(("NEES, ideally 3", value, "orientation / position"))
    return tiles


def _without_truth(data: RunData) -> list[_Tile]:
    tiles = [("ATE and RPE", "–", "no ground truth to score by")]
    if len(data.trajectory):
        p_m = data.trajectory.T_world_body[:, :3, 3]
        path_m = np.linalg.norm(np.diff(p_m, axis=0), axis=1).sum()
        ends = f"ends {_length(float(np.linalg.norm(p_m[-1] - p_m[0])))} from its start"
        bound_m = 3 * np.sqrt(np.trace(data.covariance[-1, :3, :3]))
        origin = "within the window" if data.free_gauge else "from the start"
        tiles.append(("Path", f"{path_m:.1f} m", ends))
        tiles.append(("Final uncertainty", _length(bound_m), f"3σ, {origin}"))
    return tiles


def _progress(data: RunData) -> list[_Tile]:
    t_ns, poses_ns = data.frames.t_ns, data.trajectory.t_ns
    if len(t_ns) == 0:
        return []
    coverage = data.evaluation.coverage if data.evaluation else len(poses_ns) / len(t_ns)
    first = f"first pose at {data.seconds(poses_ns)[0]:.1f} s" if len(poses_ns) else "no pose"
    duration_s = (t_ns[-1] - t_ns[0]) / 1e9
    took = f"{duration_s:.1f} s of data in {data.wall_s:.1f} s"
    return [
        ("Coverage", f"{coverage:.1%}", first),
        ("Real-time factor", f"{duration_s / data.wall_s:.1f}×", took),
    ]


def _length(metres: float) -> str:
    return f"{metres:.4f} m" if metres < 0.1 else f"{metres:.3f} m"
