"""One run: recording, checks, front end, estimator, files, scores and report."""

import logging
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

from vio_gtsam._config.schema import Config
from vio_gtsam._datasets.recording import Recording
from vio_gtsam._errors import InputError
from vio_gtsam._mapping.results import Progress
from vio_gtsam._pipeline.outputs import metrics
from vio_gtsam._pipeline.outputs.files import check_writable, protect
from vio_gtsam._pipeline.outputs.run_folder import RunFolder, check_map_folder, run_files
from vio_gtsam._pipeline.outputs.watchers import LandmarkMap
from vio_gtsam._pipeline.playback.history import RunResult
from vio_gtsam._pipeline.playback.playback import Playback, Watcher
from vio_gtsam._pipeline.playback.sources import load_recording
from vio_gtsam._report.live import require_rerun
from vio_gtsam._timings import Timings

if TYPE_CHECKING:
    from vio_gtsam._evaluation.metrics import Evaluation

_log = logging.getLogger("vio_gtsam")


def run(
    config: Config,
    out: Path | None = None,
    *,
    overwrite: bool = False,
    export_tracks: bool = False,
    view: bool = False,
    watchers: Sequence[Watcher] = (),
    recording: Recording | None = None,
    progress: Progress = lambda *_: None,
) -> RunResult:
    """Without `out`, nothing is written. A given `recording` is used in place of the config's.

    The `watchers` are called for each frame, and `progress` during the refinement.
    """
    check_folder(out, config, overwrite)
    if view:
        require_rerun()
    timings = Timings()
    with metrics.collected_warnings() as warnings:
        recording = recording or load_recording(config)
        if out is not None:
            protect(recording.files, out, run_files(out, config))
        playback = Playback(recording, config, timings)
        if out is None:
            return _refined(
                _estimate(playback, watchers, warnings, None), playback, warnings, progress
            )
        return play_into(out, playback, warnings, watchers, progress, export_tracks, view)


def check_folder(out: Path | None, config: Config, overwrite: bool) -> None:
    if out is not None:
        check_map_folder(out, config)
        check_writable(out, run_files(out, config), config, overwrite)


def play_into(
    out: Path,
    playback: Playback,
    warnings: list[str],
    watchers: Sequence[Watcher] = (),
    progress: Progress = lambda *_: None,
    export_tracks: bool = False,
    view: bool = False,
) -> RunResult:
    with RunFolder(out, playback, warnings).opened(export_tracks, view) as folder:
        result = _estimate(playback, [*folder.watchers, *watchers], warnings, out)
        folder.finish(result)
        try:
            if playback.mapping:
                refined = _refined(result, playback, warnings, progress)
                folder.finish_map(refined)
                result = refined
        finally:  # an interrupted refinement costs only the refined files
            folder.write_report(result)
    return result


def _refined(
    result: RunResult, playback: Playback, warnings: list[str], progress: Progress
) -> RunResult:
    if not playback.mapping:
        return result
    return _up_to_date(playback.mapping.with_refinement(result, progress), playback, warnings)


def _up_to_date(result: RunResult, playback: Playback, warnings: list[str]) -> RunResult:
    """With the warnings and the times so far."""
    now = metrics.progress_metrics(playback, result.metrics["outcome"], warnings)
    figures = result.metrics | {key: now[key] for key in ("warnings", "timings")}
    return replace(result, metrics=metrics.plain(figures))


def _estimate(
    playback: Playback, watchers: Sequence[Watcher], warnings: list[str], out: Path | None
) -> RunResult:
    history, recording = playback.history, playback.recording
    landmarks = LandmarkMap(playback.config.smoother.window)
    playback.play([*watchers, landmarks])
    calibration = playback.estimator.calibration()
    evaluation = _evaluate(playback)
    scores = evaluation.as_dict() if evaluation else {}
    figures = metrics.progress_metrics(playback, metrics.judge(playback, evaluation), warnings)
    figures |= scores | {"calibration": metrics.calibration_metrics(calibration, recording.rig)}
    result = RunResult(
        trajectory=history.trajectory(),
        covariance=history.covariance(),
        smoothed=history.smoothed(),
        frames=history.frames(),
        landmarks=landmarks.merged_with(playback.estimator.landmarks()),
        calibration=calibration,
        groundtruth=recording.groundtruth,
        metrics=metrics.plain(figures),
        folder=out,
        _evaluation=evaluation,
        _given_rig=recording.rig,
        earth=history.earth() if playback.config.gnss.enabled else None,
    )
    if not playback.mapping:
        return result
    return _up_to_date(playback.mapping.with_corrections(result), playback, warnings)


def _evaluate(playback: Playback) -> "Evaluation | None":
    history, recording, config = playback.history, playback.recording, playback.config
    if recording.groundtruth is None:
        return None
    from vio_gtsam._evaluation.metrics import evaluate

    nees_applies = config.initialization.method == "groundtruth" and not config.gauge.is_free
    try:
        return evaluate(
            history.trajectory(),
            recording.groundtruth,
            config.evaluation,
            history.covariance() if nees_applies else None,
            recording.frame_t_ns,
        )
    except InputError as error:  # the trajectory is worth having all the same
        _log.warning("The run is not scored. %s", error)
        return None
