"""A table with one row for each record of a cohort."""

import datetime
import math
import os
import re
import unicodedata
from collections import Counter, defaultdict
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cache
from pathlib import Path
from typing import Any

from torchrepol.errors import ReadError, UsageError
from torchrepol.io import limits, packed
from torchrepol.io.contents import clock_time
from torchrepol.io.formats.registry import BY_SUFFIX, main_file
from torchrepol.io.listing.inputs import Input, members, normalized, told_apart, unique_names
from torchrepol.io.opening import split_member, stack_in
from torchrepol.io.text.dialect import MISSING, column_key
from torchrepol.io.text.tables import load_table
from torchrepol.records import Rhythm

_RHYTHMS: dict[str, Rhythm] = {
    **dict.fromkeys(("sinus", "sinusrhythm", "sr", "nsr"), "sinus"),
    **dict.fromkeys(("af", "afib", "atrialfibrillation"), "af"),
}
_WINDOW = re.compile(r"\s*(start|end)[\W_]+s\W*", re.IGNORECASE)
_CLOCK = re.compile(
    r"(?:.*\d(?:,? +|T))?(\d\d?):(\d\d)(?::(\d\d)(?:[.,]\d+)?)?"
    r"\s*(?:([ap])\.?m\.?|Z|[-+]\d\d:?\d\d)?",
    re.IGNORECASE,
)


def read_manifest(
    path: str | os.PathLike[str], *, encoding: str | None = None, path_column: str | None = None
) -> list[Input]:
    """Read the list of a cohort's records from a CSV or `.xlsx` file.

    Paths are relative to the manifest. The columns `rhythm`, `fs`, `start_time`, `start_s`, `end_s`
    and `baseline_record` are optional. The last three, and all other columns, are kept as text in
    `Input.extra`.

    Parameters
    ----------
    path : str or Path
        The manifest.
    encoding : str, optional
        The text encoding of the table, such as `"cp1251"`, if it cannot be detected.
    path_column : str, optional
        The manifest's column of paths, if it is not named `path`.

    Returns
    -------
    list of Input
        The records in the manifest's order. A missing record is listed, and fails when it is read.

    Raises
    ------
    UsageError
        The manifest cannot be read, lacks a column of paths, or has an invalid cell.
    """
    manifest, path_column = Path(path).absolute(), path_column or "path"
    try:
        table = load_table(
            manifest,
            key=column_key(path_column),
            encoding=encoding,
            is_path=lambda cell: _exists(_locate(cell, manifest.parent)),
        )
    except ReadError as error:
        raise UsageError(f"manifest {error}") from None
    return inputs_in_table(table.columns, table.rows, manifest, path_column=path_column)


def inputs_in_table(
    columns: list[str],
    rows: Sequence[tuple[int, Sequence[str]]],
    manifest: Path,
    *,
    path_column: str = "path",
) -> list[Input]:
    """The records of numbered rows of text, as if they stood in the file `manifest`."""
    roles = _roles(columns, manifest, path_column)
    if not rows:
        raise UsageError(f"manifest {manifest.name} lists no records")
    _check_one_decimal_mark(columns, [list(cells) for _, cells in rows], manifest.name)
    fields: list[dict[str, Any]] = []
    located: dict[str, Path] = {}
    for line, cells in rows:
        extra = dict(zip(columns, cells, strict=True))
        where = f"manifest {manifest.name}, line {line}"
        if not (typed := extra.pop(roles["path"])):
            raise UsageError(f"{where}: the path is empty")
        stated = {
            role: _parsed(role, extra.pop(column), where)
            for role, column in roles.items()
            if role != "path"
        }
        if typed not in located:
            located[typed] = _locate(typed, manifest.parent)
        fields.append({"path": _with_id(located[typed], extra), "extra": extra, **stated})
        fields[-1] |= _window(extra, where)
    files = [each["path"] for each in fields]
    _check_stacks(files, manifest.name)
    names = unique_names(files, _bases(files, manifest.parent))
    entries = (Input(name, **each) for name, each in zip(names, fields, strict=True))
    records = told_apart([member for entry in entries for member in members(entry)])
    return _with_baselines(records, columns, manifest)


def _check_one_decimal_mark(columns: list[str], rows: list[list[str]], manifest: str) -> None:
    """Refuse windows that mix decimal marks, where `1.200` could mean 1.2 or 1200."""
    places = [at for at, column in enumerate(columns) if _WINDOW.fullmatch(column)]
    marked = [[row[at] for row in rows for at in places if mark in row[at]] for mark in ",."]
    if all(marked):
        raise UsageError(
            f"manifest {manifest}: the windows have both {marked[0][0]} and {marked[1][0]}, so one "
            "mark may stand for thousands; write the seconds without a thousands separator"
        )


def _window(extra: dict[str, str], where: str) -> dict[str, float | None]:
    window = {
        role: _parsed(role, cell, where)
        for column, cell in extra.items()
        if (match := _WINDOW.fullmatch(column)) and (role := f"{match[1].lower()}_s")
    }
    start_s, end_s = window.get("start_s") or 0, window.get("end_s")
    if end_s is not None and end_s <= start_s:
        raise UsageError(f"{where}: end_s: expected more than {start_s:g}, got {end_s:g}")
    return window


def _with_baselines(records: list[Input], columns: list[str], manifest: Path) -> list[Input]:
    """A baseline is given by its record's name or by its path. Any other text is kept as a name."""
    column = next((name for name in columns if column_key(name) == "baselinerecord"), None)
    if column is None:
        return records
    names, by_path = {each.name for each in records}, defaultdict(list)
    for each in records:
        by_path[normalized(each.path)].append(each.name)

    @cache
    def named(cell: str) -> str:
        if cell in names or cell.casefold() in MISSING:
            return cell if cell in names else ""
        first, *others = by_path[normalized(_locate(cell, manifest.parent))] or [cell]
        if others:
            raise UsageError(
                f"manifest {manifest.name}: the {column} {cell!r} has {len(others) + 1} rows; "
                f"give the name of one, such as {first!r} or {others[0]!r}"
            )
        return first

    return [replace(each, baseline=named(each.extra[column])) for each in records]


def _with_id(file: Path, extra: dict[str, str]) -> Path:
    """A row that names a stack means all its records, unless it has a column of the stack's ids."""
    stack = stack_in(file)
    key = stack and column_key(stack.id_column).removesuffix("s")
    ids = [
        cell for name, cell in extra.items() if key and column_key(name).removesuffix("s") == key
    ]
    return file / (ids[0] or "?") if ids else file


def _check_stacks(files: list[Path], manifest: str) -> None:
    """Refuse several rows that name one whole stack, since it is unclear which record each
    means.
    """
    for file, n_rows in Counter(map(normalized, files)).items():
        if n_rows > 1 and (stack := stack_in(file)) and stack.count > 1:
            column = f"name the column of its ids {stack.id_column}, or " if stack.id_column else ""
            raise UsageError(
                f"manifest {manifest}: {n_rows} rows name the stack {file.name}, but not which of "
                f"its {stack.count} records each means; {column}add the record to each path, as in "
                f"{file.name}/{stack.name(0)}"
            )


def _roles(columns: list[str], manifest: Path, path_column: str) -> dict[str, str]:
    """The column that plays each role."""
    roles: dict[str, str] = {}
    known = _COLUMNS | {column_key(path_column): "path"}
    for column in columns:
        if role := known.get(column_key(column)):
            if role in roles:
                both = f"{roles[role]!r} and {column!r}"
                raise UsageError(f"manifest {manifest.name}: both {both} give the {role}")
            roles[role] = column
    if "path" not in roles:
        likely = [column for column in columns if re.search("(?i)path|file|record", column)]
        hint = f"; it may be {' or '.join(likely[:4])}" if likely else ""
        raise UsageError(
            f"manifest {manifest.name} has no column named {path_column!r}; "
            f"name the column of paths with --path-column{hint}"
        )
    return roles


def _locate(typed: str, folder: Path) -> Path:
    # Windows writes backslashes, and macOS may store an accent apart from its letter.
    portable = typed.replace("\\", "/")
    spellings = [portable, typed, *(unicodedata.normalize(f, portable) for f in ("NFC", "NFD"))]
    for spelling in dict.fromkeys(spellings):
        if _exists(file := main_file(folder / spelling)):
            return file
    # Tables often leave out the extension.
    endings = (*BY_SUFFIX, ".xml") if Path(portable).name else ()
    files = [file for ending in endings if packed.is_file(file := folder / (portable + ending))]
    return files[0] if len(files) == 1 else main_file(folder / portable)


def _exists(file: Path) -> bool:
    return os.path.exists(file) or packed.is_file(split_member(file)[0])  # noqa: PTH110 (never raises)


def _bases(files: list[Path], folder: Path) -> list[Path]:
    """Names start below the manifest's folder, or below the one that records elsewhere share."""
    folder = normalized(folder)
    parents = [normalized(file).parent for file in files]
    outside = [parent for parent in parents if not parent.is_relative_to(folder)]
    shared = Path(os.path.commonpath(outside)) if outside else folder
    return [folder if parent.is_relative_to(folder) else shared for parent in parents]


def _parsed(role: str, cell: str, where: str) -> Any:
    if cell.casefold() in (*MISSING, "unknown"):
        return None
    parse, expected = _PARSERS[role]
    if (value := parse(cell)) is None:
        raise UsageError(
            f"{where}: {role}: expected {expected} or an empty cell, got {cell!r}. If the column "
            f"is your own, rename it, as to my_{role}, and it is copied to the results as it is"
        )
    return value


def _rhythm(cell: str) -> Rhythm | None:
    return _RHYTHMS.get(column_key(cell))


def _rate(cell: str) -> float | None:
    match = re.fullmatch(r"\+?(\d+(?:[.,]\d*)?(?:e\+?\d+)?) ?(?:hz)?", cell.lower())
    # `1,000` and `1.000` are 1 or 1000 Hz, depending on the country.
    if not match or re.fullmatch(r"\d\d?[.,]\d{3}", match[1]):
        return None
    rate = float(match[1].replace(",", "."))
    return rate if 0 < rate <= limits.MAX_RATE_HZ else None


def _seconds(cell: str) -> float | None:
    match = re.fullmatch(r"\+?(\d+(?:[.,]\d*)?(?:e\+?\d+)?) ?s?", cell.lower())
    # `1,200` is 1.2 or 1200 s, depending on the country.
    if not match or re.fullmatch(r"[1-9]\d{0,2},\d{3}", match[1]):
        return None
    return seconds if (seconds := float(match[1].replace(",", "."))) < math.inf else None


def _start_time(cell: str) -> datetime.time | None:
    if not (match := _CLOCK.fullmatch(cell)):
        return None
    hour = int(match[1])
    if match[4]:
        hour = hour % 12 + 12 * (match[4].lower() == "p")
    return clock_time(hour, int(match[2]), int(match[3] or 0))


_COLUMNS = {"rhythm": "rhythm", "fs": "fs", "fshz": "fs", "starttime": "start_time"}
_PARSERS: dict[str, tuple[Callable[[str], Any], str]] = {
    "rhythm": (_rhythm, "sinus, af"),
    "fs": (_rate, "a rate in Hz without a thousands separator"),
    "start_time": (_start_time, "a time of day such as 08:30"),
    **dict.fromkeys(("start_s", "end_s"), (_seconds, "seconds without a thousands separator")),
}
