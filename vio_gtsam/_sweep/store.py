"""A comparison's folder. What has finished there is not run again."""

import json
import os
import shutil
import tempfile
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import numpy as np

from vio_gtsam import __version__
from vio_gtsam._config.schema import Config
from vio_gtsam._drafts import DRAFT
from vio_gtsam._errors import InputError, writing
from vio_gtsam._pipeline.outputs.files import protect, replace_text
from vio_gtsam._sweep import migration
from vio_gtsam._sweep.digests import digest, files_digest, input_paths, is_unchanged
from vio_gtsam._sweep.plan import Job
from vio_gtsam._sweep.row import FAILED, Row

_RESULT_FILES = ("comparison.csv", "comparison.md", "comparison.tex", "report.html")

_FORMAT_VERSION = 2
_PLAN, _ROW, _POSES = "comparison.json", "row.json", "plotted.npz"
_RUNS, _TRACKS, _UNFINISHED = "runs", "tracked", "unfinished"


@dataclass(frozen=True)
class Store:
    """Workers write below unfinished/. Only the comparison's own process moves results out."""

    path: Path  # absolute

    def open(self, jobs: Sequence[Job]) -> None:
        """A comparison that only adds jobs goes on from the earlier one."""
        earlier, version = self._earlier_plan()
        renamed = {}
        if earlier and version == 1:
            renamed = migration.jobs_by_old_name(self.path / _RUNS, earlier, jobs)
            earlier = [name for name in earlier if name not in renamed]
        self.refuse_loss(jobs, overwrite=False)
        if not set(earlier or ()) <= {job.name for job in jobs}:
            raise InputError(
                f"{self._home} holds a comparison of other runs or settings. Repeat its command to "
                "resume it, choose another --out, or replace it with --overwrite."
            )
        plan = {"format_version": _FORMAT_VERSION, "runs": [job.name for job in jobs]}
        with writing(self.path):
            self.path.mkdir(parents=True, exist_ok=True)
            for name, job in renamed.items():
                self._adopt(self.path / _RUNS / name, job)
            replace_text(self.path / _PLAN, json.dumps(plan, indent=2) + "\n")
            for name in (_RUNS, _UNFINISHED):
                (self.path / name).mkdir(exist_ok=True)
            self._drop_stale_tracks()
        files_digest.cache_clear()

    def is_begun_by(self, jobs: Sequence[Job]) -> bool:
        """Whether it holds a comparison of these jobs, or of some of them."""
        earlier = self._earlier_plan()[0]
        return earlier is not None and set(earlier) <= {job.name for job in jobs}

    def own_files(self) -> list[str]:
        """Those of the comparison that it holds, if any."""
        if (earlier := self._earlier_plan()[0]) is None:
            return []
        folders = _TRACKS, _UNFINISHED, *(f"{_RUNS}/{name}" for name in earlier)
        files = (file for name in folders for file in (self.path / name).rglob("*"))
        inner = (str(file.relative_to(self.path)) for file in files if not file.is_dir())
        return [_PLAN, *_RESULT_FILES, *inner]

    def close(self) -> None:
        shutil.rmtree(self.path / _UNFINISHED, ignore_errors=True)

    def scratch(self) -> Path:
        """A new folder for one attempt: a worker given up for lost may still write in its own."""
        if not (self.path / _UNFINISHED).is_dir():
            raise InputError(
                f"A worker cannot see {self.path}. Put --out on a file system that all workers "
                "share, at the same path."
            )
        with writing(self.path):
            return Path(tempfile.mkdtemp(dir=self.path / _UNFINISHED))

    def folder_of(self, job: Job) -> Path:
        return self.path / _RUNS / job.name

    def tracks_of(self, config: Config) -> Path:
        """The same file for all configs that would track the same images in the same way."""
        settings = config.dataset, config.frontend, config.simulation, config.depth
        return self.path / _TRACKS / digest(settings, self._inputs(config))

    def keep_tracks(self, written: Path, tracks: Path, files: dict[str, Any]) -> None:
        """`files` is a snapshot of what they were made from."""
        tracks.parent.mkdir(exist_ok=True)
        replace_text(tracks.with_suffix(".json"), json.dumps(files))
        written.replace(tracks)

    def keep(self, job: Job, row: Row, written: Path | None) -> None:
        """`written` is the folder that the worker filled, if it got that far."""
        folder = self.folder_of(job)
        with writing(folder):
            shutil.rmtree(folder, ignore_errors=True)
            if written and written.is_dir():
                written.rename(folder)
            folder.mkdir(exist_ok=True)
        replace_text(
            folder / _ROW,
            json.dumps({"inputs": self._inputs(job.config, job.external), **asdict(row)}),
        )

    def finished(self, job: Job) -> Row | None:
        """None if it is still to run: it has not, or it failed, or its input has changed since."""
        try:
            saved = json.loads((self.folder_of(job) / _ROW).read_text(encoding="utf-8"))
            inputs, row = saved.pop("inputs"), Row(**saved)
            if row.files and not is_unchanged(row.files):
                return None
        except (OSError, ValueError, LookupError, TypeError, AttributeError):
            return None
        unchanged = inputs == self._inputs(job.config, job.external)
        return row if unchanged and row.outcome != FAILED else None

    def poses(self, job: Job) -> dict[str, np.ndarray] | None:
        path = self.folder_of(job) / _POSES
        if not path.is_file():
            return None
        with np.load(path) as arrays:
            return dict(arrays)

    def _drop_stale_tracks(self) -> None:
        for tracks in self.path.glob(f"{_TRACKS}/{'[0-9a-f]' * 10}"):
            with suppress(OSError, ValueError, LookupError, TypeError):
                if is_unchanged(json.loads(tracks.with_suffix(".json").read_text("utf-8"))):
                    continue
            tracks.unlink()

    def refuse_loss(self, jobs: Sequence[Job], overwrite: bool) -> None:
        """Of the user's own files, or of an input."""
        if os.path.lexists(self.path) and not self.path.is_dir():
            raise InputError(f"{self.path} is not a folder. Choose another --out.")
        if self._earlier_plan()[0] is None:
            for name in (*_RESULT_FILES, _PLAN, _RUNS, _TRACKS, _UNFINISHED):
                if os.path.lexists(self.path / name):
                    raise InputError(
                        f"{self.path} holds {name}, which is not from a comparison. "
                        "Choose another --out."
                    )
        runs = self.path.resolve() / _RUNS
        named = {path for job in jobs for path in input_paths(job.config, job.external)}
        protect(named, self.path, _RESULT_FILES)
        for path in named.union(*(job.config._origin.files for job in jobs)):
            if overwrite and path.resolve().is_relative_to(runs):
                raise InputError(f"{path} is an input and would be deleted. Choose another --out.")

    def _earlier_plan(self) -> tuple[list[str] | None, int]:
        """The names of its runs, and its format's version."""
        try:
            plan = json.loads((self.path / _PLAN).read_text(encoding="utf-8"))
            return [Path(name).name for name in plan["runs"]], plan.get("format_version", 1)
        except (OSError, ValueError, LookupError, TypeError):
            return None, _FORMAT_VERSION

    def _adopt(self, folder: Path, job: Job) -> None:
        if folder.is_dir():
            if not migration.holds_result_of(folder, job):
                (folder / _ROW).unlink(missing_ok=True)
            folder.rename(self.folder_of(job))

    @property
    def _home(self) -> Path:
        """Where it is, or where it will be once it has replaced an earlier comparison."""
        return self.path.parent if self.path.name == DRAFT else self.path

    def _inputs(self, config: Config, external: Path | None = None) -> str:
        paths = input_paths(config, external)
        return digest(__version__, [files_digest(path, self._home) for path in paths])


def save_poses(folder: Path, poses: dict[str, np.ndarray]) -> None:
    with writing(folder):
        np.savez(folder / _POSES, allow_pickle=False, **poses)
