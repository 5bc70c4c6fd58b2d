"""Whatever replaces a user's files is written beside them, and swapped in once it is whole.

A folder may hold the user's own files too, so it cannot be exchanged in one rename. Instead the
rename of the draft decides: before it the earlier files count, and after it the new ones. If a kill
cuts the moves short, `newest` finds the files that are still to be moved, and the next draft in
that folder moves them.
"""

import errno
import fcntl
import logging
import os
import shutil
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from itertools import takewhile
from pathlib import Path

from vio_gtsam._errors import InputError, writing

_log = logging.getLogger("vio_gtsam")
DRAFT, _FINISHED = ".vio-gtsam-draft", ".vio-gtsam-finished"
_GONE = ".gone"  # ends the name of an empty file that stands for one to delete


class Draft:
    """Write into `path`, then call `swap_in`. Until then the folder's files stay as they are."""

    def __init__(self, folder: Path) -> None:
        self.folder, self.path = folder, folder / DRAFT

    def swap_in(self, earlier: Iterable[str] = ()) -> None:
        """Those of the `earlier` files that the draft has not written anew are deleted."""
        with writing(self.folder):
            for file in _files_in(self.path):
                with _opened(file) as descriptor:  # or a power cut could leave it empty
                    os.fsync(descriptor)
            for name in earlier:
                if os.path.lexists(self.folder / name) and not (self.path / name).exists():
                    (self.path / name).parent.mkdir(parents=True, exist_ok=True)
                    (self.path / (name + _GONE)).touch()
            try:
                self.path.rename(self.folder / _FINISHED)
                _move_in(self.folder)
            except KeyboardInterrupt:
                _move_in(self.folder)
                raise


@contextmanager
def drafting(folder: Path, *, keep: bool = False, resume: bool = False) -> Iterator[Draft]:
    """A draft that is not swapped in is deleted, unless it is to `keep`. One may `resume` that."""
    draft = Draft(folder)
    made = [*takewhile(lambda path: not os.path.lexists(path), (folder, *folder.parents))]
    with ExitStack() as stack:
        with writing(folder):
            folder.mkdir(parents=True, exist_ok=True)
            stack.callback(_remove_if_empty, made)
            _lock(stack.enter_context(_opened(folder)), folder)
            _move_in(folder)
            if not resume:
                shutil.rmtree(draft.path, ignore_errors=True)
            draft.path.mkdir(exist_ok=resume)
        try:
            yield draft
        finally:
            if not keep:
                shutil.rmtree(draft.path, ignore_errors=True)
            elif draft.path.exists():
                _log.warning(
                    "The earlier result in %s is kept. What was written now is in %s.",
                    folder,
                    draft.path,
                )


@contextmanager
def replacing(folder: Path, earlier: Iterable[str] = ()) -> Iterator[Path]:
    """The place to write the folder's new files. They arrive all together, or not at all."""
    with drafting(folder) as draft:
        with writing(folder):
            yield draft.path
        draft.swap_in(earlier)


def newest(file: Path) -> Path:
    """The file, or its replacement if a kill has left that on its way."""
    file = file.absolute()
    waiting = (folder / _FINISHED / file.relative_to(folder) for folder in file.parents)
    return next(filter(os.path.isfile, waiting), file)


def _move_in(folder: Path) -> None:
    finished = folder / _FINISHED
    for file in _files_in(finished):
        target = folder / str(file.relative_to(finished)).removesuffix(_GONE)
        if file.name.endswith(_GONE):
            target.unlink(missing_ok=True)
            _remove_if_empty(takewhile(folder.__ne__, target.parents))
            file.unlink()
            continue
        target.parent.mkdir(parents=True, exist_ok=True)
        try:
            file.replace(target)
        except OSError as error:
            if error.errno != errno.EXDEV:  # a subfolder may be a link to another disk
                raise
            shutil.move(file, target)
    shutil.rmtree(finished, ignore_errors=True)


def _files_in(folder: Path) -> list[Path]:
    return sorted(path for path in folder.rglob("*") if path.is_file())


def _remove_if_empty(folders: Iterable[Path]) -> None:
    with suppress(OSError):
        for folder in folders:
            folder.rmdir()


@contextmanager
def _opened(path: Path) -> Iterator[int]:
    descriptor = os.open(path, os.O_RDONLY)
    try:
        yield descriptor
    finally:
        os.close(descriptor)


def _lock(descriptor: int, folder: Path) -> None:
    try:
        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        raise InputError(
            f"Another run is writing to {folder}. Wait for its end, or choose another folder."
        ) from None
    except OSError:
        pass  # some network file systems have no locks
