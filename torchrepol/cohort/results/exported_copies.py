"""Copies of a result folder's tables, as an Excel workbook or in Parquet."""

from collections.abc import Iterable, Sequence
from contextlib import suppress
from pathlib import Path

import pandas as pd

from torchrepol.cohort.outcome import TABLES
from torchrepol.cohort.results import export
from torchrepol.cohort.results.table import read_side_table
from torchrepol.cohort.running.arguments import as_names
from torchrepol.errors import UsageError
from torchrepol.io import staging

_FILES = {"xlsx": ["results"], "parquet": ["results", *TABLES]}
_MARK = r"\Arecord,"


def checked_formats(formats: str | Iterable[str] | None, folder: Path | None) -> list[str]:
    """Raises before the work what `write_copies` would raise after it."""
    names = [name.lower().lstrip(".") for name in as_names(formats or ())]
    if unknown := [name for name in names if name not in _FILES]:
        raise UsageError(f"export: expected some of {', '.join(_FILES)}, got {unknown[0]!r}")
    if folder:
        for path in _paths(folder, names):
            export.check_writable(path, _MARK)
    elif names:
        raise UsageError("export: needs `out` and the whole cohort; give it to `merge` for shards")
    return names


def write_copies(folder: Path, results: pd.DataFrame, formats: Sequence[str]) -> None:
    if not formats:
        return
    sides = {name: read_side_table(name, staging.latest(folder / f"{name}.csv")) for name in TABLES}
    tables = {"results": results, **sides}
    sheets = {name: table for name, table in tables.items() if len(table)}
    # The workbook comes last, because only it has a size limit that can fail.
    for path in _paths(folder, sorted(formats)):
        export.write_table(tables[path.stem], path, mark=_MARK, sheets=sheets)


def own_copies(folder: Path) -> list[Path]:
    """The exported copies that are unmodified since torchrepol wrote them."""
    found = []
    for path in filter(Path.exists, _paths(folder, _FILES)):
        with suppress(UsageError):
            export.check_writable(path, _MARK)
            found.append(path)
    return found


def _paths(folder: Path, formats: Iterable[str]) -> list[Path]:
    return [folder / f"{name}.{suffix}" for suffix in formats for name in _FILES[suffix]]
