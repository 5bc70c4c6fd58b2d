"""Fills a run's folder: before, during and after the run, and when it fails."""

import json
import logging
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager, nullcontext, suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

from vio_gtsam._config.printing import as_yaml
from vio_gtsam._config.schema import Config
from vio_gtsam._datasets.calibration.kalibr import write_kalibr
from vio_gtsam._datasets.writing import TrackWriter
from vio_gtsam._drafts import drafting, replacing
from vio_gtsam._errors import EstimationError, InputError, writing
from vio_gtsam._mapping.results import MapResult
from vio_gtsam._pipeline.outputs.base_frame import T_body_base_of
from vio_gtsam._pipeline.outputs.files import (
    RUN_FILES,
    RUNS,
    earlier_files,
    link_latest,
    replace_text,
)
from vio_gtsam._pipeline.outputs.geographic import write_for_map_viewers
from vio_gtsam._pipeline.outputs.metrics import plain, progress_metrics
from vio_gtsam._pipeline.outputs.rows import RowWriter, as_earth_csv, as_tum
from vio_gtsam._pipeline.outputs.watchers import ReportMaterial, write_ply
from vio_gtsam._pipeline.playback.history import RunResult
from vio_gtsam._pipeline.playback.playback import Playback, Step, Watcher
from vio_gtsam._report.live import LiveView
from vio_gtsam._report.run_data import Doubt, RunData

if TYPE_CHECKING:
    from vio_gtsam._evaluation.metrics import Evaluation

_log = logging.getLogger("vio_gtsam")
_MAP_FILES = (
    "trajectory_corrected.tum",
    "trajectory_refined.tum",
    "trajectory_refined_earth.csv",
    "loops.csv",
    "cloud.ply",
    "map/map.json",
    "map/map.npz",
    "calibration_refined/camchain-imucam.yaml",
    "calibration_refined/imu.yaml",
    *(f"colmap/sparse/0/{name}.txt" for name in ("cameras", "images", "points3D")),
)
# COLMAP and the splatting tools make these from a model, and then read them in its place.
_COLMAP_DERIVATIVES = "*.bin", "rigs.txt", "frames.txt", "points3D.ply"


def run_files(folder: Path, config: Config) -> tuple[str, ...]:
    """Those that a run writes or clears. A map's are ours only if it, or the last, makes one."""
    has_map = config.mapping.is_on or (folder / _MAP_FILES[0]).exists()
    return RUN_FILES + _MAP_FILES * has_map


def check_map_folder(folder: Path, config: Config) -> None:
    """Refuses, before the run, what would keep its map from being saved or replace the loaded."""
    load, own = config.mapping.load, folder / "map"
    if load and own.exists() and any(p.exists() and p.samefile(own) for p in (load, load / "map")):
        raise InputError(f"{own} is an input and would be replaced. Choose another --out.")
    if config.mapping.is_on:
        from vio_gtsam._mapping.storage import check_replaceable

        check_replaceable(own)


def _set_colmap_derivatives_aside(model: Path) -> None:
    """They would hide the new model, but they are the user's."""
    if stale := [file for pattern in _COLMAP_DERIVATIVES for file in sorted(model.glob(pattern))]:
        with writing(model):
            for file in stale:
                file.replace(f"{file}.earlier")
        names = ", ".join(file.name for file in stale)
        _log.warning("%s in %s are of an earlier model, and now end in .earlier.", names, model)


class RunFolder:
    """metrics.json says `unfinished` until every file is written, or the run has failed."""

    def __init__(self, path: Path, playback: Playback, warnings: list[str]) -> None:
        self.watchers: list[Watcher] = []
        self._out, self._playback, self._warnings = path, playback, warnings
        self._path = path  # where the files are written
        self._figures: dict[str, Any] | None = None  # once the odometry has ended
        self._material = ReportMaterial()
        self._T_body_base = T_body_base_of(playback.config.output)
        self._loops_written = 0
        self._view: LiveView | None = None

    @contextmanager
    def opened(self, export_tracks: bool, view: bool) -> Iterator[Self]:
        with self._beside_earlier_run():
            self._write_metrics(progress_metrics(self._playback, "unfinished", self._warnings))
            try:
                replace_text(self._path / "config.yaml", as_yaml(self._playback.config))
                with ExitStack() as files:
                    self._open_writers(files, export_tracks, view)
                    yield self
                assert self._figures, "a run that has ended is finished"
                self._write_metrics(self._figures)
            except BaseException as error:
                with suppress(InputError):  # a full disk must not hide the first error
                    self._write_failure(error)
                raise

    def finish(self, result: RunResult) -> None:
        """All of the odometry's files but the report."""
        self._rows.add_smoothed(self._playback.last_keyframes)
        self._figures = result.metrics
        self._write_metrics(result.metrics | {"outcome": "unfinished"})
        write_ply(self._path / "landmarks.ply", result.landmarks)
        if result.earth:
            write_for_map_viewers(self._path, self._playback.recording.name, result.earth)
        with writing(self._path):
            write_kalibr(result.calibration.rig, self._path / "calibration")
            if result._evaluation:
                result._evaluation.save_archives(self._path, self._out.resolve().name)

    def finish_map(self, result: RunResult) -> None:
        """The refined files. Each is whole or not there."""
        from vio_gtsam._mapping.assembly import refined_places
        from vio_gtsam._mapping.cloud import as_ply
        from vio_gtsam._mapping.colmap import write_colmap
        from vio_gtsam._mapping.storage import save_map

        mapping, mapped = self._playback.mapping, result.map
        assert mapping and mapping.map and mapped
        if mapping.refinement and mapped.refined:
            rows = as_tum(mapped.refined, self._T_body_base)
            replace_text(self._path / "trajectory_refined.tum", rows)
            if mapped.earth:
                rows = as_earth_csv(mapped.refined, mapped.earth)
                replace_text(self._path / "trajectory_refined_earth.csv", rows)
            with writing(self._path):
                write_kalibr(mapping.refinement.rig, self._path / "calibration_refined")
        save_map(mapping.map, self._path / "map")
        self._figures = result.metrics
        if mapped.cloud:
            with replacing(self._path) as draft:
                (draft / "cloud.ply").write_bytes(as_ply(mapped.cloud))
        if mapping.refinement and self._playback.config.mapping.colmap:
            places = refined_places(mapping.mapper.own_places(), mapping.refinement)
            write_colmap(places, self._path / "colmap")
        if self._view:
            self._view.show_map(mapped)

    def write_report(self, result: RunResult) -> None:
        with writing(self._path):
            self._write_report(result.metrics, result._evaluation, result.map)

    @contextmanager
    def _beside_earlier_run(self) -> Iterator[None]:
        """An earlier run is replaced only by one that has ended, with all its files."""
        out, config = self._out, self._playback.config
        with writing(out):
            out.mkdir(parents=True, exist_ok=True)
        if out.parent == RUNS:
            link_latest(out)
        has_earlier = earlier_files(out, run_files(out, config))
        with drafting(out, keep=True) if has_earlier else nullcontext() as draft:
            self._path = draft.path if draft else out
            yield
            own_files = run_files(out, config)
            if _MAP_FILES[0] in own_files:
                _set_colmap_derivatives_aside(out / "colmap/sparse/0")
                images = out.glob("colmap/images/place-*.jpg")
                own_files += tuple(str(path.relative_to(out)) for path in images)
            if draft:
                draft.swap_in(own_files)

    def _add_rows(self, step: Step) -> None:
        mapping = self._playback.mapping
        loops = mapping.mapper.loops[self._loops_written :] if mapping else []
        self._rows.add(step.estimate, mapping.corrected_state if mapping else None, loops)
        self._loops_written += len(loops)

    def _open_writers(self, files: ExitStack, export_tracks: bool, view: bool) -> None:
        with_map, with_gnss = self._playback.mapping is not None, self._playback.config.gnss.enabled
        self._rows = files.enter_context(
            closing(RowWriter(self._path, self._T_body_base, with_map, with_gnss))
        )
        self.watchers.append(self._add_rows)
        if self._playback.config.report.enabled:
            self.watchers.append(self._material)
        if export_tracks:
            self.watchers.append(self._track_export(files))
        if view:
            self.watchers.append(self._live_view(files))

    def _track_export(self, files: ExitStack) -> Watcher:
        writer = files.enter_context(TrackWriter(self._path / "tracks", self._playback.recording))
        return lambda step: writer.add(step.seen.tracks)

    def _live_view(self, files: ExitStack) -> Watcher:
        view = self._view = LiveView(self._playback.recording.rig, self._path / "view.rrd")
        files.callback(view.close)

        def show(step: Step) -> None:
            landmarks = step.estimator.landmarks() if step.estimate.is_keyframe else None
            view.show(step.estimate, step.seen.tracks, step.seen.images, landmarks)
            mapping, state = self._playback.mapping, step.estimate.state
            if mapping and mapping.corrected_state and state:
                view.show_corrected(state, mapping.corrected_state, mapping.mapper.loops)

        return show

    def _write_failure(self, error: BaseException) -> None:
        is_failure = isinstance(error, Exception)
        if self._figures:  # an interrupted refinement or report leaves the odometry's result good
            failure = {"outcome": "failed", "error": str(error)} if is_failure else {}
            self._write_metrics(self._figures | failure)
            return
        outcome = "failed" if is_failure else "interrupted"
        figures = progress_metrics(self._playback, outcome, self._warnings)
        self._write_metrics(figures | {"error": str(error) or None})
        if isinstance(error, EstimationError) and self._playback.history.latest:
            with writing(self._path):  # the tracks and statuses over time help to find the cause
                self._write_report(figures | {"warnings": [str(error), *self._warnings]}, None)

    def _write_metrics(self, figures: dict[str, Any]) -> None:
        replace_text(self._path / "metrics.json", json.dumps(plain(figures), indent=2) + "\n")

    def _write_report(
        self,
        figures: dict[str, Any],
        evaluation: "Evaluation | None",
        mapped: MapResult | None = None,
    ) -> None:
        config, recording = self._playback.config, self._playback.recording
        if not config.report.enabled:
            return
        from vio_gtsam._report.run_page import write_run_report

        history, timings = self._playback.history, figures["timings"]
        data = RunData(
            name=recording.name,
            config_yaml=as_yaml(config),
            rig=recording.rig,
            frames=history.frames(),
            trajectory=history.trajectory(),
            covariance=history.covariance(),
            wall_s=timings["wall_s"],
            stage_seconds={name: stage["total_s"] for name, stage in timings["stages"].items()},
            free_gauge=config.gauge.is_free,
            fits=not figures["fit"] or figures["fit"]["fits"],
            outcome=figures["outcome"],
            doubts=[Doubt(**each) for each in figures["doubts"]],
            readings=figures["readings"],
            earth=history.earth(),
            fixes=history.fixes() if config.gnss.enabled else None,
            warnings=figures["warnings"],
            events=history.events,
            calibrations=self._material.calibrations,
            samples=[sample for _, sample in sorted(self._material.samples.items())],
            groundtruth=recording.groundtruth,
            evaluation=evaluation,
            map=mapped,
            map_evaluations=self._playback.mapping.evaluations if self._playback.mapping else {},
        )
        write_run_report(self._path, data)
