"""Turning the failures of the system and of other libraries into a `ReadError`."""

import importlib
import os
import struct
import sys
import traceback
import warnings
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from torchrepol.errors import ReadError, TorchrepolError, install_advice
from torchrepol.io.locks import PROCESS_STATE

# What parsers raise on purpose, besides exceptions of their own.
_DATA_ERRORS = (ValueError, EOFError, OSError, struct.error, zlib.error)


@contextmanager
def reading(path: Path) -> Iterator[None]:
    """Give each failure the file's name, and make the system's failures `ReadError`s."""
    try:
        yield
    except ReadError as error:
        if str(error).startswith(path.name):
            raise
        raise ReadError(f"{path.name}: {' '.join(str(error).split())}") from None
    except OSError as error:
        name = Path(os.fsdecode(error.filename)).name if error.filename else path.name
        raise ReadError(f"{name}: {error.strerror or 'cannot be read'}") from None


@contextmanager
def parsing(kind: str) -> Iterator[list[warnings.WarningMessage]]:
    """Around another library's parser, whose errors and warnings may quote a patient's details."""
    try:
        with PROCESS_STATE, warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            yield caught
    except TorchrepolError:
        raise
    except Exception as error:
        if isinstance(error, OSError) and error.errno:
            raise
        raise ReadError(_explain(error, kind)) from None


def _explain(error: BaseException, kind: str) -> str:
    """Word an error. Only data errors blame the file, since a `TypeError` may be a bug."""
    name, module = type(error).__name__, type(error).__module__
    if isinstance(error, MemoryError):
        return f"out of memory while reading this {kind}"
    if isinstance(error.__cause__, TypeError | AttributeError | NameError | ImportError):
        return _explain(error.__cause__, kind)
    if isinstance(error, _DATA_ERRORS) or (module != "builtins" and not isinstance(error, Warning)):
        return f"damaged or unsupported {kind} ({name})"
    frames = [frame for frame, _ in traceback.walk_tb(error.__traceback__)]
    package = frames[-1].f_globals.get("__name__", "").partition(".")[0] if frames else "a library"
    where = f"{package} {getattr(sys.modules.get(package), '__version__', '')}".strip()
    return f"{name} in {where} while reading this {kind}; the fault may be the program's"


def refuse_lfs_pointer(name: str, head: bytes) -> None:
    if head.startswith(b"version https://git-lfs"):
        raise ReadError(
            f"{name} is a Git LFS pointer, so its data were not downloaded; run `git lfs pull` "
            "in the repository"
        ) from None


def library(module: str, kind: str, *, extra: str = "") -> Any:
    """Import a format's library. A failure is reported as the installation's, not the file's."""
    try:
        with PROCESS_STATE, warnings.catch_warnings(action="ignore"):
            return importlib.import_module(module)
    except Exception as error:
        if extra and isinstance(error, ModuleNotFoundError):
            remedy = f": {install_advice(extra)}"
        else:
            remedy = f", which fails to import ({type(error).__name__}); upgrade it"
        raise ReadError(f"reading {kind} needs {module}{remedy}") from None
