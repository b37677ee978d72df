"""Writing files atomically, and never over a file that torchrepol did not write."""

import errno
import json
import os
import re
import secrets
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any

from torchrepol.errors import UsageError
from torchrepol.io import staging

UNFINISHED = ".torchrepol-unfinished"
SIGNATURE = "Written by torchrepol"
"""Written into each output whose format has room for a comment. Tables are known by their
header.
"""
_HEAD_BYTES = 1 << 16


def is_own(path: Path, mark: str = SIGNATURE) -> bool:
    """Whether the start of the file matches the regular expression that marks it as ours."""
    if not path.is_file():
        return False
    with path.open("rb") as file:
        return re.search(mark.encode(), file.read(_HEAD_BYTES)) is not None


def is_vacant(path: Path) -> bool:
    """Whether nothing is lost by writing here. A power cut or a full disk leaves empty files."""
    return not os.path.lexists(path) or (path.is_file() and not path.stat().st_size)


def check_replaceable(path: Path, mark: str = SIGNATURE, *, advice: str = "") -> None:
    """Refuse a path that holds anything but an earlier output of the same kind."""
    if not is_vacant(path) and not is_own(path, mark):
        advice = advice or "move it, or write elsewhere"
        raise UsageError(f"{path} exists and is not an earlier output of this kind; {advice}")


def header_mark(columns: Iterable[str]) -> str:
    """The mark of a table with exactly these columns."""
    return rf"\A{re.escape(','.join(columns))}\r?\n"


@contextmanager
def replacing(path: Path) -> Iterator[IO[bytes]]:
    """A file that takes the place of `path` once it is whole and on the disk.

    Within `staging.together`, it does so with the others, when that block ends.
    """
    with staging.destination(path) as target:
        draft = target.with_name(f".{secrets.token_hex(8)}{UNFINISHED}")
        try:
            with draft.open("xb") as file:
                yield file
                file.flush()
                os.fsync(file.fileno())
            staging.move(draft, target)
        except OSError as error:
            if error.errno and error.filename in (None, str(draft)):
                error.filename, error.filename2 = str(path), None
            raise
        finally:
            draft.unlink(missing_ok=True)


def encoded(text: str) -> bytes:
    # A file's name need not be valid Unicode.
    return text.encode(errors="backslashreplace")


def write_text(path: Path, text: str) -> None:
    with replacing(path) as file:
        file.write(encoded(text))


def write_json(path: Path, content: Any, *, indent: int | None = None) -> None:
    write_text(path, json.dumps(content, indent=indent) + "\n")


def read_json(path: Path) -> dict[str, Any]:
    try:
        content = json.loads(path.read_bytes())
    except (OSError, ValueError) as error:
        cause = error.strerror if isinstance(error, OSError) else "it is not JSON"
        raise UsageError(f"cannot read {path}: {cause}") from None
    if not isinstance(content, dict):
        raise UsageError(f"cannot read {path}: torchrepol did not write it")
    return content


def file_stamp(path: Path) -> tuple[int, ...] | None:
    """Changes whenever the file is replaced or edited."""
    try:
        status = path.stat()
    except OSError:
        return None
    return status.st_ino, status.st_mtime_ns, status.st_size


def make_folder(path: Path) -> None:
    if not path.exists() and Path(f"{path}.hea").is_file():
        raise UsageError(f"out: {path} is the name of a recording; choose a folder")
    try:
        path.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        if error.errno in (errno.ENOSPC, errno.EDQUOT):
            raise
        cause = "a file has that name" if error.errno == errno.EEXIST else error.strerror
        raise UsageError(f"out: cannot make the folder {path}: {cause}") from None
    if not os.access(path, os.W_OK | os.X_OK):
        raise UsageError(f"out: no permission to write to {path}")
