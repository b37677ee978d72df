"""Replacing several files of a folder atomically: all of them, or none.

The new files wait in a hidden staging folder, the stage. Once they are complete, the old ones move
into the stage, the main file is replaced, and the other new ones move out. So a file never lies
beside the main file of another run. If the process is killed meanwhile, `recover` completes the
change or rolls it back.
"""

import errno
import os
import secrets
import shutil
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from contextvars import ContextVar
from pathlib import Path

from torchrepol.errors import TorchrepolError
from torchrepol.io.locks import is_held, locked

SUFFIX = ".torchrepol-stage"
# What a stage holds. `_OLD` exists only while files are being moved.
_MAIN, _NEW, _OLD, _LOCK = "main", "new", "old", "lock"


class NotReplaceableError(TorchrepolError, PermissionError):
    """A file that must be replaced is open in another program, as Excel holds it on Windows."""


class Stage:
    """The files that wait to replace those of a folder."""

    def __init__(self, folder: Path, main: str, stack: ExitStack) -> None:
        self._folder, self._main, self._stack = folder.absolute(), Path(main), stack
        self._root = self._folder / f".{secrets.token_hex(8)}{SUFFIX}"
        self._written: set[Path] = set()
        self._removed: set[Path] = set()

    def holds(self, path: Path) -> bool:
        return path.absolute().is_relative_to(self._folder)

    def draft_of(self, path: Path) -> Path:
        """Where the new content of a file waits."""
        name = self._name(path)
        return self._root / (_MAIN if name == self._main else _NEW) / name

    @contextmanager
    def adding(self, path: Path) -> Iterator[Path]:
        """The place at which to write a file's new content."""
        if not self._root.exists():
            self._root.mkdir()
            self._stack.enter_context(locked(self._root / _LOCK, wait=True))
        (draft := self.draft_of(path)).parent.mkdir(parents=True, exist_ok=True)
        yield draft
        self._written.add(self._name(path))

    def remove(self, path: Path) -> None:
        """Schedule a file for removal together with the old ones."""
        self._removed.add(self._name(path))

    def _name(self, path: Path) -> Path:
        return path.absolute().relative_to(self._folder)

    def _commit(self) -> None:
        recover(self._folder, tidy=True)
        names = sorted(self._written | self._removed, key=lambda name: (name != self._main, name))
        present = [name for name in names if os.path.lexists(self._folder / name)]
        for path in (self._folder / name for name in present):
            if path.is_dir():
                raise IsADirectoryError(errno.EISDIR, os.strerror(errno.EISDIR), str(path))
            move(path, path)  # This changes nothing, but fails for a file that is held open.
        (self._root / _OLD).mkdir()
        for name in present:
            if name != self._main:
                (self._root / _OLD / name).parent.mkdir(parents=True, exist_ok=True)
                move(self._folder / name, self._root / _OLD / name)
        move(self._root / _MAIN / self._main, self._folder / self._main)
        _finish_moving(self._root)


_current: ContextVar[Stage | None] = ContextVar("stage", default=None)


@contextmanager
def together(folder: Path, *, main: str) -> Iterator[Stage]:
    """Hold back all that `storage` writes into the folder, until the block ends without an error.

    `main` names the file that the others belong to. The block must write it.
    """
    stack = ExitStack()
    stage = Stage(folder, main, stack)
    try:
        with _using(stage):
            yield stage
        stage._commit()
    finally:
        with stack:
            _finish_moving(stage._root)
        shutil.rmtree(stage._root, ignore_errors=True)


@contextmanager
def at_once() -> Iterator[None]:
    """Suspend `together`, for files that are saved as the work goes. Also a decorator."""
    with _using(None):
        yield


@contextmanager
def destination(path: Path) -> Iterator[Path]:
    """Where to write a file: in its own place, or in the stage of a `together` block."""
    stage = _current.get()
    if stage and stage.holds(path):
        with stage.adding(path) as draft:
            yield draft
    else:
        yield path


def latest(path: Path) -> Path:
    """Where to read a file that was just written."""
    stage = _current.get()
    return stage.draft_of(path) if stage and stage.holds(path) else path


def move(source: Path, target: Path) -> None:
    """Replace `target` in one step."""
    try:
        source.replace(target)
    except PermissionError:
        path = target if os.path.lexists(target) else source
        raise NotReplaceableError(
            f"cannot replace {path}: it is open in another program, such as Excel, or protected; "
            "close it and try again"
        ) from None


def recover(folder: Path, *, tidy: bool = False) -> None:
    """Bring a folder to all its old files or all its new ones, if a writer was killed between.

    With `tidy`, also remove the drafts of writers that were killed earlier than that.
    """
    for root in folder.glob(f".*{SUFFIX}"):
        # A link in a folder from elsewhere must not have us move the files that it points to.
        if any(path.is_symlink() for path in (root, root / _NEW, root / _OLD)):
            continue
        if (root / _OLD).exists():
            try:
                with locked(root / _LOCK, wait=True):
                    _finish_moving(root)
            except OSError as error:
                raise TorchrepolError(
                    f"a run was stopped while it replaced the files in {folder}, and they cannot "
                    f"be put in order ({error}); open a copy of the folder that you may write to"
                ) from None
            shutil.rmtree(root, ignore_errors=True)
        elif tidy:
            with suppress(OSError):
                if is_held(root / _LOCK) is False:
                    shutil.rmtree(root)


def _finish_moving(root: Path) -> None:
    """Bring in the new files if the main one has been replaced, and else bring back the old."""
    if not (root / _OLD).exists():
        return
    source = root / (_OLD if os.listdir(root / _MAIN) else _NEW)  # noqa: PTH208 (a list)
    for file in sorted(path for path in source.rglob("*") if not path.is_dir()):
        (target := root.parent / file.relative_to(source)).parent.mkdir(parents=True, exist_ok=True)
        move(file, target)
    shutil.rmtree(root / _OLD)


@contextmanager
def _using(stage: Stage | None) -> Iterator[None]:
    token = _current.set(stage)
    try:
        yield
    finally:
        _current.reset(token)
