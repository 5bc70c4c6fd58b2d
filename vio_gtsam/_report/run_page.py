"""A run's report.html, and its trajectory and error plots as PNG files."""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from vio_gtsam._evaluation.alignment import ALIGNMENT_WORDS
from vio_gtsam._evaluation.consistency import POSITION, ROTATION, world_errors
from vio_gtsam._evaluation.metrics import Evaluation
from vio_gtsam._report import markup
from vio_gtsam._report import run_plots as plots
from vio_gtsam._report.map_section import map_section
from vio_gtsam._report.markup import Html
from vio_gtsam._report.plotting import add_legend, as_svg, from_above, from_the_side, house_style
from vio_gtsam._report.run_data import RunData
from vio_gtsam._report.run_verdict import verdict
from vio_gtsam._report.table import Table

_MOST_EVENTS = 200
_PNG_DPI = 200
_FREE_GAUGE = (
    "Under the free gauge the covariance is relative to the window's oldest pose, so it does not "
    "bound the drift from the start."
)


def write_run_report(folder: Path, data: RunData) -> None:
    """Writes report.html, trajectory.png and, with ground truth, error.png."""
    parts = verdict(data)
    with house_style():
        if len(data.trajectory):
            parts.append(_trajectory(data, folder / "trajectory.png"))
            if data.doubts:
                parts.append(_doubts(data))
            if data.fixes:
                from vio_gtsam._report.earth_section import earth_section  # loads the geodesy

                parts.append(earth_section(data, data.fixes))
            if data.evaluation:
                parts.append(_errors(data, data.evaluation, folder / "error.png"))
            if data.map:
                parts.append(map_section(data, data.map))
            parts += [_uncertainty(data), _biases(data), _calibration(data)]
        if len(data.frames.t_ns):
            parts += [_tracking(data), _time(data)]
    config = markup.folded_text("Every setting, as in config.yaml", data.config_yaml)
    parts.append(markup.section("Configuration", "", config))
    markup.write_page(folder / "report.html", "vio-gtsam run", data.name, parts)


def _drawn(figures: dict[str, Figure]) -> Html:
    return markup.figures({caption: as_svg(figure) for caption, figure in figures.items()})


def _trajectory(data: RunData, png: Path) -> Html:
    paths = plots.paths(data)
    above = add_legend(plots.with_doubts(from_above(paths), paths[0], data.doubts))
    side = add_legend(from_the_side(paths))
    above.savefig(png, dpi=_PNG_DPI)
    frame = "in the estimator's own world frame"
    if data.evaluation:
        frame = f"in the ground truth's frame, {ALIGNMENT_WORDS[data.evaluation.alignment_name]}"
    views = _drawn({"From above": above, "From the side": side})
    return markup.section("Trajectory", f"The causal poses of the IMU, {frame}.", views)


def _doubts(data: RunData) -> Html:
    rows = [(why, f"{from_s:.1f}", f"{to_s:.1f}") for from_s, to_s, why in data.doubts]
    table = markup.table(Table(("Why", "From (s)", "To (s)"), rows))
    text = "The poses of these stretches are not to be trusted, and later ones inherit their drift."
    return markup.section("In doubt", text, table)


def _errors(data: RunData, evaluation: Evaluation, png: Path) -> Html:
    figures = {"Absolute error (ATE)": plots.absolute_error(data, evaluation)}
    figures["Absolute error (ATE)"].savefig(png, dpi=_PNG_DPI)
    if evaluation.rpe_by_unit:
        figures["Relative error (RPE)"] = plots.relative_error(data, evaluation)
    text = (
        f"{len(evaluation.pairs.t_ns)} poses over {evaluation.path_length_m:.1f} m, "
        f"{ALIGNMENT_WORDS[evaluation.alignment_name]}. Aligned by position and yaw alone, "
        f"the ATE is {evaluation.ate_posyaw_rmse_m:.4f} m."
    )
    if evaluation.sim3_scale:
        text += f" The truth is {evaluation.sim3_scale:.4f} times the size of the estimate."
    return markup.section("Error", text, _drawn(figures))


def _uncertainty(data: RunData) -> Html:
    parts = {"Position, along the world's axes": POSITION, "Rotation, about them": ROTATION}
    errors = None
    if data.groundtruth is not None and data.evaluation and not data.free_gauge:
        # Only a run that has a NEES started in the truth's frame.
        own_gauge = data.evaluation.nees is None
        errors = world_errors(
            data.trajectory, data.covariance, data.groundtruth, share_first_pose=own_gauge
        )
    if errors is None or len(errors.t_ns) == 0:
        text = _FREE_GAUGE if data.free_gauge else "Position and yaw are relative to the start."
        bounds = {caption: plots.bounds_alone(data, part) for caption, part in parts.items()}
        return markup.section("Uncertainty", text, _drawn(bounds))
    inside = errors.error**2 <= 3**2 * errors.covariance.diagonal(axis1=1, axis2=2)
    text = (
        f"With the truth and the estimate sharing their first position and yaw, "
        f"{inside[:, POSITION].mean():.0%} of the position errors and "
        f"{inside[:, ROTATION].mean():.0%} of the rotation errors lie inside. A right covariance "
        "gives 99.7% over many runs, if the ground truth is itself exact."
    )
    figures = {name: plots.errors_in_bounds(data, errors, part) for name, part in parts.items()}
    return markup.section("Errors inside their 3σ bounds", text, _drawn(figures))


def _biases(data: RunData) -> Html:
    sensors = (
        ("Gyroscope", data.trajectory.gyro_bias_rad_s, "rad/s"),
        ("Accelerometer", data.trajectory.accel_bias_m_s2, "m/s²"),
    )
    figures = {name: plots.bias(data, x, unit) for name, x, unit in sensors if x is not None}
    return markup.section("IMU biases", "They should settle, then move slowly.", _drawn(figures))


def _calibration(data: RunData) -> Html:
    t_s = data.seconds(np.array([t_ns for t_ns, _ in data.calibrations], np.int64))
    over_time = (estimate.parameters(data.rig) for _, estimate in data.calibrations)
    rows, figures = [], {}
    for history in zip(*over_time, strict=True):
        last, label = history[-1], history[-1].label.capitalize()
        rows.append((label, str(last) if last.sigmas.any() else f"{last}, held"))
        if last.sigmas.any():
            figures[f"{label}, with its 3σ band"] = plots.parameter_history(t_s, history)
    table = markup.table(Table(("At the end of the run", "Value ± 1σ"), rows))
    text = "A part is held as it was given until the data show it to be wrong."
    return markup.section("Calibration", text, table, _drawn(figures))


def _tracking(data: RunData) -> Html:
    figures = {"Tracks and status": plots.tracks_and_status(data)}
    for sample in data.samples:
        whose = f"Camera {sample.camera}'s" if len(data.rig.cameras) > 1 else "The"
        at_s = data.seconds(sample.tracks[-1].t_ns)
        figures[f"{whose} tracks at {at_s:.1f} s"] = plots.sample_frame(sample, data.rig)
    events = [
        (f"{data.seconds(event.t_ns):.2f}", event.kind, event.message)
        for event in data.events[:_MOST_EVENTS]
    ]
    if len(data.events) > _MOST_EVENTS:
        events.append(("", "", f"and {len(data.events) - _MOST_EVENTS} more"))
    listed = [markup.table(Table(("Time (s)", "Event", "Message"), events, 3))] if events else []
    return markup.section("Tracking", "", _drawn(figures), *listed)


def _time(data: RunData) -> Html:
    text = f"{len(data.frames.t_ns)} frames took {data.wall_s:.1f} s. Stages can overlap."
    return markup.section("Time", text, _drawn({"Time per stage": plots.stage_times(data)}))
