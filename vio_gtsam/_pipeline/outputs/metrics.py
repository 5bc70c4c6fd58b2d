"""The content of metrics.json, and the verdict on a run."""

import logging
import math
import platform
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import asdict
from functools import cache
from importlib import metadata
from typing import TYPE_CHECKING, Any

import numpy as np

from vio_gtsam import __version__
from vio_gtsam._diagnosis import Finding
from vio_gtsam._estimator.graph.calibration import CalibrationEstimate
from vio_gtsam._estimator.results import Status
from vio_gtsam._geometry import log_so3
from vio_gtsam._pipeline.playback.playback import Playback
from vio_gtsam.sensors import Rig

if TYPE_CHECKING:
    from vio_gtsam._evaluation.metrics import Evaluation

FORMAT_VERSION = 1
_log = logging.getLogger("vio_gtsam")
_MAX_WARNINGS = 200
_TOLERATED_SHARES = {Status.DEGRADED: 0.2, Status.INITIALISING: 0.5}
_LIBRARIES = ("gtsam", "numpy", "numba", "scipy", "evo", "opencv-python-headless")


@contextmanager
def collected_warnings() -> Iterator[list[str]]:
    """The warnings logged meanwhile. A filter, unlike a handler, leaves their display as it was."""
    warnings: list[str] = []

    def collect(record: logging.LogRecord) -> bool:
        if record.levelno >= logging.WARNING:
            warnings[_MAX_WARNINGS - 1 :] = [record.getMessage()]  # the first ones and the last
        return True

    _log.addFilter(collect)
    try:
        yield warnings
    finally:
        _log.removeFilter(collect)


def progress_metrics(playback: Playback, outcome: str, warnings: list[str]) -> dict[str, Any]:
    """What can be said of a run at any moment."""
    history, frame_t_ns = playback.history, playback.recording.frame_t_ns
    frames, verdict = history.frames(), playback.verdict
    posed_ns = frames.t_ns[frames.status != Status.INITIALISING]
    elapsed_s = (frames.t_ns[-1] - frame_t_ns[0]) / 1e9 if len(frames.t_ns) else 0.0
    return {
        "format_version": FORMAT_VERSION,
        "name": playback.recording.name,
        "outcome": outcome,
        "verdict": verdict.outcome,
        "fit": playback.fit and _fit_metrics(playback.fit),
        "ate_rmse_m": None,
        "coverage": len(posed_ns) / len(frame_t_ns),
        "first_pose_s": (posed_ns[0] - frame_t_ns[0]) / 1e9 if len(posed_ns) else None,
        "frames": {
            "total": len(frame_t_ns),
            "keyframes": int(frames.is_keyframe.sum()),
            **{status.value: int((frames.status == status).sum()) for status in Status},
        },
        "doubts": [
            {
                "from_s": (each.start_ns - frame_t_ns[0]) / 1e9,
                "to_s": (each.end_ns - frame_t_ns[0]) / 1e9,
                "why": each.why,
            }
            for each in verdict.stretches
        ],
        "readings": {
            sensor: {"used": verdict.used[sensor], "rejected": verdict.rejected[sensor]}
            for sensor in playback.aids
        },
        "recoveries": sum(event.kind == "recovered" for event in history.events),
        "events": [asdict(event) for event in history.events],
        "warnings": list(warnings),
        "timings": playback.timings.as_dict(elapsed_s),
        "versions": _versions(),
    }


def _fit_metrics(fit: Finding) -> dict[str, Any]:
    return {"fits": fit.severity == "ok", "evidence": fit.evidence, "remedy": fit.remedy or None}


def judge(playback: Playback, evaluation: "Evaluation | None") -> str:
    """The outcome of a run that reached the end. Warns of all that is not good."""
    status = playback.history.frames().status
    for poor, tolerated in _TOLERATED_SHARES.items():
        if (share := (status == poor).mean()) > tolerated:
            _log.warning("%.0f%% of the frames have the status %s.", 100 * share, poor)
    verdict = playback.verdict
    if verdict.outcome == "lost":
        _log.warning("The run ended lost: its last poses only repeat the last good one.")
    elif evaluation and evaluation.diverged:
        _log.warning("The run diverged: %s.", evaluation.divergence)
        return "diverged"
    elif verdict.outcome == "unreliable":
        _log.warning(
            "The run is unreliable: where it was in doubt, it may have drifted by %.1f m, "
            "on a path of %.1f m.",
            verdict.drift_m,
            verdict.path_m,
        )
    elif verdict.losses:
        _log.warning(
            "The run was lost %d time(s); the motion while it was is missing.", verdict.losses
        )
    for sensor in playback.aids:
        if not verdict.used[sensor]:
            _log.warning("No %s reading was used.", sensor)
    return verdict.outcome


def calibration_metrics(estimate: CalibrationEstimate, given: Rig) -> dict[str, Any]:
    cameras = []
    for index, (camera, before) in enumerate(zip(estimate.rig.cameras, given.cameras, strict=True)):
        change = np.linalg.solve(before.T_body_cam, camera.T_body_cam)
        cameras.append(
            {
                "T_body_cam": camera.T_body_cam.tolist(),
                "rotation_change_deg": np.degrees(log_so3(change[:3, :3])).tolist(),
                "rotation_sigma_deg": np.degrees(estimate.rotation_sigma_rad[index]).tolist(),
                "translation_change_m": change[:3, 3].tolist(),
                "translation_sigma_m": estimate.translation_sigma_m[index].tolist(),
            }
        )
    return {
        "time_offset_s": estimate.rig.time_offset_s,
        "time_offset_sigma_s": estimate.time_offset_sigma_s,
        "cameras": cameras,
        "corrected": list(estimate.corrected),
        "parameters": {
            each.label: {"value": each.values.tolist(), "sigma": each.sigmas.tolist()}
            for each in estimate.parameters(given)
        },
        "imu_noise": estimate.imu_noise and asdict(estimate.imu_noise),
    }


def plain(value: Any) -> Any:
    """As strict JSON holds it: Python's own numbers, and None for one that is not finite."""
    if isinstance(value, dict):
        return {key: plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    if isinstance(value, np.generic):
        value = value.item()
    return None if isinstance(value, float) and not math.isfinite(value) else value


@cache
def _versions() -> dict[str, str]:
    versions = {"vio-gtsam": __version__, "python": platform.python_version()}
    for library in _LIBRARIES:
        with suppress(metadata.PackageNotFoundError):  # built from source, or under another name
            versions[library] = metadata.version(library)
    return versions
