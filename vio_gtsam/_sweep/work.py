"""What a worker does. A job that fails gives a row that says why, never an exception."""

import logging
import math
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, NamedTuple

from vio_gtsam._datasets.recording import Recording
from vio_gtsam._datasets.trajectories import read_trajectory
from vio_gtsam._errors import InputError, VioError, writing
from vio_gtsam._evaluation.association import spanned
from vio_gtsam._evaluation.metrics import evaluate
from vio_gtsam._pipeline.outputs.metrics import collected_warnings
from vio_gtsam._pipeline.playback.sources import load_recording
from vio_gtsam._pipeline.run import run
from vio_gtsam._sweep.digests import snapshot
from vio_gtsam._sweep.plan import Job
from vio_gtsam._sweep.row import FAILED, FIGURES, MAP_FIGURES, USABLE, Row, plotted_poses
from vio_gtsam._sweep.shared_tracks import with_tracks, write_tracks
from vio_gtsam._sweep.store import Store, save_poses
from vio_gtsam._text.reads import noting_reads
from vio_gtsam.sensors import Trajectory

_log = logging.getLogger("vio_gtsam")


class Task(NamedTuple):
    store: Store
    job: Job
    tracks: Path  # where its tracks are, if they are shared


def track(task: Task) -> bool:
    """Whether there were images, and they are now tracked."""
    # After a failure each run tracks for itself, and so reports the cause in its row.
    with suppress(Exception), _kept_warnings():
        recording, files = _loaded(task.job)
        if recording.has_images:
            unfinished = task.store.scratch() / "tracks"
            write_tracks(recording, task.job.config.frontend, unfinished)
            task.store.keep_tracks(unfinished, task.tracks, files)
            return True
    return False


def perform(task: Task) -> tuple[Row, Path | None]:
    """The job's row, and the folder in which its files were written."""
    folder = None
    with _kept_warnings() as warnings:
        try:
            folder = task.store.scratch() / task.job.name
            recording, files = _loaded(task.job)
            if task.job.external:
                metrics = _score(task.job, recording, folder)
            else:
                metrics = _run(task, recording, folder)
        except VioError as error:
            return Row(FAILED, str(error), warnings=warnings), folder
        except Exception as error:
            return Row(FAILED, f"{type(error).__name__}: {error}", warnings=warnings), folder
    outcome = metrics["outcome"]
    reason = "" if outcome in USABLE else "".join(warnings[-1:])  # the verdict is the last warning
    names = FIGURES + MAP_FIGURES
    figures = {name: metrics[name] for name in names if metrics.get(name) is not None}
    return Row(outcome, reason, figures, warnings, files), folder


def _loaded(job: Job) -> tuple[Recording, dict[str, Any]]:
    with noting_reads() as reads:
        recording = load_recording(job.config)
    return recording, snapshot(reads)


def _run(task: Task, recording: Recording, folder: Path) -> dict[str, Any]:
    if task.tracks.exists() and not task.job.config.mapping.is_on:  # a map needs the images
        recording = with_tracks(recording, task.tracks)
    result = run(task.job.config, folder, recording=recording)
    save_poses(folder, plotted_poses(result.trajectory, result._evaluation))
    timings = result.metrics["timings"]
    return result.metrics | {
        "cpu_s": timings["cpu_s"],
        "keyframe_median_ms": timings["keyframe"]["median_ms"],
        **(_map_figures(result.metrics["mapping"]) if result.map else {}),
    }


def _map_figures(mapping: dict[str, Any]) -> dict[str, Any]:
    return {
        "ate_corrected_rmse_m": (mapping["corrected"] or {}).get("ate_rmse_m"),
        "ate_refined_rmse_m": (mapping["refined"] or {}).get("ate_rmse_m"),
        "loops": mapping["loops"],
        "refinement_iterations": mapping["refinement"].get("iterations"),
        "refinement_cpu_s": mapping["refinement"].get("cpu_s"),
    }


def _score(job: Job, recording: Recording, folder: Path) -> dict[str, Any]:
    assert job.external is not None
    estimate = read_trajectory(job.external)
    if recording.groundtruth is None:
        raise InputError(f"{job.sequence} has no ground truth to score {job.external} by.")
    frame_t_ns = recording.frame_t_ns
    # It is scored over the same span as the runs beside it.
    inside = spanned(frame_t_ns[[0, -1]], estimate.t_ns, math.inf)
    if inside.any():
        estimate = Trajectory(estimate.t_ns[inside], estimate.T_world_body[inside])
    evaluation = evaluate(estimate, recording.groundtruth, job.config.evaluation, None, frame_t_ns)
    with writing(folder):
        evaluation.save_archives(folder, job.variant)
    save_poses(folder, plotted_poses(estimate, evaluation))
    if evaluation.diverged:
        _log.warning("It diverged: %s.", evaluation.divergence)
    return evaluation.as_dict() | {"outcome": "diverged" if evaluation.diverged else "completed"}


@contextmanager
def _kept_warnings() -> Iterator[list[str]]:
    """Collects warnings without showing them: those of parallel runs would be mixed up."""
    handlers, propagate = _log.handlers, _log.propagate
    _log.handlers, _log.propagate = [logging.NullHandler()], False
    try:
        with collected_warnings() as warnings:
            yield warnings
    finally:
        _log.handlers, _log.propagate = handlers, propagate
