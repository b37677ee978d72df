"""The encoding of a table whose text matters. A wrong one would garble it without any error."""

import codecs
import logging
import re
from collections.abc import Callable

from torchrepol.errors import ReadError, UsageError
from torchrepol.io.text import dialect

log = logging.getLogger("torchrepol")

# What Windows and Excel save as "CSV" around the world.
_CODE_PAGES = (
    *("cp1252", "cp1251", "gbk", "cp1250", "cp932", "cp949", "cp950"),
    *("cp1253", "cp1254", "cp1255", "cp1256", "cp1257", "cp874"),
)
_MOST_TRIED = 20


def checked(encoding: str | None) -> None:
    try:
        if encoding is not None:
            b"a".decode(encoding, errors="ignore")
    except (LookupError, ValueError):
        raise UsageError(
            f"encoding: expected a name such as cp1251 or gbk, got {encoding!r}"
        ) from None


def decode_table(
    data: bytes, name: str, encoding: str | None, is_path: Callable[[str], bool] | None
) -> str:
    """By the given encoding, or the detected one. Windows-1252 is never sure, so it is logged."""
    # A byte-order mark, as Excel writes, overrides an encoding that was given for other files.
    if not encoding or data.startswith(codecs.BOM_UTF8):
        encoding = _unstated_encoding(data, name, is_path)
    try:
        return data.decode(encoding).removeprefix("\ufeff")
    except UnicodeError as error:
        line = data.count(b"\n", 0, getattr(error, "start", 0)) + 1
        raise ReadError(f"line {line} is not {encoding} text; see --encoding") from None


def _unstated_encoding(data: bytes, name: str, is_path: Callable[[str], bool] | None) -> str:
    found = dialect.detected_encoding(data)
    if found not in (None, "cp1252"):
        return found
    if is_path and (proven := _proven_by_paths(data, is_path)):
        log.info("%s is read as %s, under which its files exist", name, proven)
        return proven
    if found is None:
        line = next((n for n, text in enumerate(data.splitlines(), 1) if not text.isascii()), 1)
        raise ReadError(
            f"line {line} is not UTF-8, and its encoding cannot be told; name it, as in "
            "--encoding cp1252 (Western), cp1251 (Cyrillic) or gbk (Chinese), or save the file "
            "as CSV UTF-8"
        )
    log.warning(
        "%s is not UTF-8 and is read as Windows-1252; if letters look wrong, give --encoding", name
    )
    return found


def _proven_by_paths(data: bytes, is_path: Callable[[str], bool]) -> str | None:
    """The one code page under which listed files exist. No library can know that."""
    lines = [line for line in data.splitlines() if not line.isascii()][:_MOST_TRIED]
    readings: dict[str, str] = {}
    for encoding in _CODE_PAGES:
        try:
            cells = re.split(r'[\n\t,;|"]', b"\n".join(lines).decode(encoding))
            if any(not cell.isascii() and is_path(cell.strip()) for cell in cells):
                readings.setdefault(data.decode(encoding), encoding)
        except UnicodeError:
            continue
    return next(iter(readings.values())) if len(readings) == 1 else None
