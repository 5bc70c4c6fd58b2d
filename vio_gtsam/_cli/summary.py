"""A run in a few lines, the verdict first."""

from collections.abc import Iterator
from typing import Any

from vio_gtsam._pipeline.playback.history import RunResult

_MOST_DOUBTS = 5
_VERDICTS = {
    "completed": "completed",
    "recovered": "WAS LOST, and recovered",
    "unreliable": "UNRELIABLE",
    "lost": "ENDED LOST",
    "diverged": "DIVERGED",
}


def summary(result: RunResult) -> str:
    metrics = result.metrics
    verdict = _VERDICTS[metrics["outcome"]]
    misfit = metrics["fit"] if metrics["fit"] and not metrics["fit"]["fits"] else None
    if misfit:
        verdict += ", but DOES NOT FIT"
    if warnings := len(metrics["warnings"]):
        verdict += f", with {warnings} warning{'s' * (warnings > 1)}"
    lines = [f"{metrics['name']}: {verdict}"]
    if result._evaluation:
        lines.append(result._evaluation.summary())
    rows = [
        *(("Fit", misfit[key]) for key in ("evidence", "remedy") if misfit),
        *(("Doubt", text) for text in _doubts(metrics)),
        ("Poses", _poses(metrics)),
        *(("Aids", text) for text in _readings(metrics["readings"])),
        *(("Rig", text) for text in _calibration(result)),
        *(("Map", text) for text in _mapping(metrics.get("mapping"))),
        ("Time", _time(metrics["timings"])),
        ("Files", str(result.folder)),
    ]
    return "\n".join([*lines, *(f"{label:6}{text}" for label, text in rows)])


def why_unusable(metrics: dict[str, Any]) -> str | None:
    if metrics["outcome"] == "lost":
        return "The estimator was lost when the recording ended."
    if metrics["outcome"] == "unreliable":
        return "Too much of the trajectory is in doubt."
    if metrics["outcome"] == "diverged":
        return f"The trajectory is {metrics['ate_rmse_m']:.2f} m off the ground truth."
    return None


def _doubts(metrics: dict[str, Any]) -> Iterator[str]:
    """The longest stretches, in order of time."""
    stretches = metrics["doubts"]
    longest = sorted(stretches, key=lambda each: each["from_s"] - each["to_s"])[:_MOST_DOUBTS]
    for each in sorted(longest, key=lambda each: each["from_s"]):
        yield f"from {each['from_s']:.1f} to {each['to_s']:.1f} s: {each['why']}"
    if more := len(stretches) - len(longest):
        yield f"and {more} shorter stretch{'es' * (more > 1)}, listed in metrics.json"


def _readings(readings: dict[str, dict[str, int]]) -> Iterator[str]:
    for sensor, counts in readings.items():
        yield f"{sensor}: {counts['used']} readings used, {counts['rejected']} rejected"


def _poses(metrics: dict[str, Any]) -> str:
    frames = metrics["frames"]
    counts = [f"{frames[name]} {name}" for name in ("tracking", "degraded", "lost") if frames[name]]
    first = f"the first after {metrics['first_pose_s']:.2f} s"
    return f"{', '.join(counts)}, of {frames['total']} frames; {first}"


def _calibration(result: RunResult) -> Iterator[str]:
    """Only what was estimated."""
    for parameter in result.calibration.parameters(result._given_rig):
        if parameter.sigmas.any():
            yield f"{parameter.name} {parameter} {parameter.unit}".rstrip()
    if noise := result.calibration.imu_noise:
        gyro, accel = noise.gyro_noise_density, noise.accel_noise_density
        yield f"noise densities {gyro:.2g} (gyro) and {accel:.2g} (accelerometer)"


def _mapping(mapping: dict[str, Any] | None) -> Iterator[str]:
    if not mapping:
        return
    found = f"{mapping['loops']} loops, {mapping['places']} new places"
    if mapping["placed"]:
        found += f"; placed in the loaded map after {mapping['placed_s']:.2f} s"
    yield found + "; NOT PLACED in the loaded map" * (mapping["placed"] is False)
    for at_s in mapping["placed_anew_s"][-1:]:
        yield f"PLACED ANEW at {at_s:.1f} s; earlier corrected poses may be at another place"
    if doubt := mapping["placement_doubt"]:
        yield f"PLACEMENT IN DOUBT. {doubt}"
    refinement = mapping["refinement"]
    effort = "iterations" in refinement and " in {iterations} steps, {cpu_s:.1f} s"
    yield f"refinement {refinement['outcome']}{(effort or '').format(**refinement)}"
    if mapping["georeferenced"]:
        fit = mapping["fixes"] and "; {used} fixes lie {rms_m:.2f} m (RMS) from the refined path"
        yield f"georeferenced{(fit or ', as the loaded map is').format(**mapping['fixes'] or {})}"
    if cloud := mapping["cloud"]:
        yield f"dense cloud of {cloud['points']} points, from {cloud['images']} depth images"
    scores = ((name, mapping[name]) for name in ("corrected", "refined") if mapping[name])
    if text := ", ".join(f"{name} {each['ate_rmse_m']:.4f} m" for name, each in scores):
        yield f"ATE {text} (SE(3)-aligned)"


def _time(timings: dict[str, Any]) -> str:
    return (
        f"{timings['wall_s']:.1f} s, {timings['real_time_factor']:.1f} x real time, "
        f"{timings['keyframe']['median_ms']:.1f} ms a keyframe, {timings['peak_memory_mb']:.0f} MB"
    )
