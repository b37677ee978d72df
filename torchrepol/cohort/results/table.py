"""The result tables: their columns, and their way to and from CSV."""

import csv
import logging
import math
import re
import warnings
from collections.abc import Callable, Collection, Iterable, Sequence
from contextlib import suppress
from pathlib import Path
from typing import IO, Any

import numpy as np
import pandas as pd

from torchrepol import pipeline
from torchrepol.cohort.decision import Decision, stale_note
from torchrepol.cohort.outcome import MEASURED, TABLES, Cell, Outcome
from torchrepol.cohort.results.column_names import result_name, results_in
from torchrepol.cohort.results.csv_text import as_typed, cells_of, valid_text
from torchrepol.errors import UsageError
from torchrepol.indices.base import Column
from torchrepol.io import Input
from torchrepol.io.locks import keeping_warning_filters
from torchrepol.io.text.tables import load_table

log = logging.getLogger("torchrepol")

RUN_COLUMNS = (
    Column(
        "record",
        "",
        "The record's name: its path within the input folder, without the extension.",
        kind="text",
    ),
    Column("status", "", "`ok` (even if some indices are empty) or `failed`.", kind="text"),
    Column("reason", "", "Why the record failed, or that a reader rejected it.", kind="text"),
    Column("corrected", "", "What a reader corrected, accepted or rejected.", kind="text"),
    Column("warnings", "", "Problems with the file that did not prevent reading it.", kind="text"),
)
STATED_COLUMNS = (
    Column("machine_qt_ms", "ms", "The QT that the recording machine wrote into the file."),
    Column("machine_qrs_ms", "ms", "The QRS duration that the machine wrote."),
    Column("machine_hr_bpm", "bpm", "The heart rate that the machine wrote."),
    Column("age", "years", "The age that the file states; written only with `--demographics`."),
    Column("sex", "", "`female` or `male`; written only with `--demographics`.", kind="text"),
)
"""Each is in the table if some file states it."""
_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")
# The prefix for a file's stated column when the manifest has a column of the same name.
_OF_FILE = "file_"


def own_columns(stated: Iterable[str] = ()) -> list[str]:
    """The header of `results.csv`, up to the manifest's columns."""
    return ["record", "status", "reason", *MEASURED, "corrected", *stated, "warnings"]


class ResultColumns:
    """The columns of one cohort's `results.csv`."""

    def __init__(self, inputs: Iterable[Input], stated: Collection[str]) -> None:
        typed = dict.fromkeys(name for entry in inputs for name in entry.extra)
        known = [column.name for column in STATED_COLUMNS if column.name in stated]
        self._stated = [*known, *sorted(set(stated).difference(known))]
        own = own_columns(_OF_FILE + name if name in typed else name for name in self._stated)
        own = [result_name(name, typed) for name in own]
        for name in (name for name in MEASURED if name not in own):
            log.info("the manifest has a column %s, so that result is named result_%s", name, name)
        self._extras = _free_names(typed, taken=own)
        self.extra_columns = list(self._extras.values())
        self.header = [*own, *self.extra_columns]

    def row(self, entry: Input, outcome: Outcome, decision: Decision, stale: str) -> list[Cell]:
        """A record's cells, in the order of `header`."""
        cells = decision.finished(outcome.cells())
        return [
            entry.name,
            *map(cells.get, ("status", "reason", *MEASURED, "corrected")),
            *map(outcome.stated.get, self._stated),
            outcome.warned(stale_note(stale)).warnings if stale else outcome.warnings,
            *map(entry.extra.get, self._extras),
        ]

    def frame(self, rows: Iterable[Sequence[Cell]]) -> pd.DataFrame:
        """What `read_results` gives for a file of these rows."""
        return _frame_of(self.header, rows, _results_kinds(self.header, self.extra_columns))


def read_results(
    path: str | Path, *, text_columns: Sequence[str] = (), encoding: str | None = None
) -> pd.DataFrame:
    """Read a `results.csv`, even after a spreadsheet program has saved it.

    torchrepol's numeric columns become numbers. Record names and the manifest's columns stay text,
    as typed: `007` does not become 7, and `NA` is not a missing value.

    Parameters
    ----------
    path : str or Path
        The file, or the folder that holds it.
    text_columns : sequence of str
        Columns to keep as text even though they have the name of a numeric result.
    encoding : str, optional
        The text encoding of the table, such as `"cp1251"`, if it cannot be detected.

    Returns
    -------
    pandas.DataFrame
        One row for each record, with NaN for an empty cell.
    """
    path = Path(path) / "results.csv" if Path(path).is_dir() else Path(path)
    if not path.is_file():
        raise UsageError(f"no such file: {path}")
    return _read(path, lambda header: _results_kinds(header, text_columns), encoding)


def side_header(table: str) -> list[str]:
    return ["record", *TABLES[table]]


def side_frame(table: str, rows: Iterable[Sequence[Cell]] = ()) -> pd.DataFrame:
    """What `read_side_table` gives for a file of these rows."""
    return _frame_of(side_header(table), rows, _kinds(pipeline.TABLES[table]))


def read_side_table(table: str, path: Path) -> pd.DataFrame:
    return _read(path, lambda _: _kinds(pipeline.TABLES[table]))


def _kinds(columns: Iterable[Column]) -> dict[str, str]:
    """The kind of each column that holds numbers."""
    return {column.name: column.kind for column in columns if column.kind != "text"}


def _results_kinds(header: Sequence[str], text_columns: Sequence[str]) -> dict[str, str]:
    # The manifest's columns, which may have the name of a stated one, follow `warnings`.
    own = header[: header.index("warnings")] if "warnings" in header else []
    stated = _kinds(STATED_COLUMNS)
    results = results_in(header).items()
    kinds: dict[str, str] = {name: each.kind for name, each in results if each.kind != "text"}
    kinds |= {name: "number" for name in own if name.removeprefix(_OF_FILE) in stated}
    return {name: kind for name, kind in kinds.items() if name not in text_columns}


@keeping_warning_filters()
def _read(
    path: Path, kinds_of: Callable[[list[str]], dict[str, str]], encoding: str | None = None
) -> pd.DataFrame:
    """Read a table: quickly if it is unchanged, and otherwise with the tolerant parser."""
    with suppress(OSError, ValueError, csv.Error, pd.errors.ParserWarning), path.open("rb") as file:
        header = cells_of(file.readline(1 << 16).decode())
        if not encoding and header[:1] == ["record"] and len(set(header)) == len(header) > 1:
            file.seek(0)
            frame = _parsed(file, header, kinds_of(header))
            if frame["record"].notna().all():
                return frame
    saved = load_table(path, key="record", encoding=encoding)
    header = [as_typed(name) for name in saved.columns]
    kinds, columns = kinds_of(header), {}
    texts = {name: [as_typed(row[at]) for _, row in saved.rows] for at, name in enumerate(header)}
    _check_one_decimal_mark([cell for name in kinds.keys() & texts for cell in texts[name]])
    for name, typed in texts.items():
        text = [cell or math.nan for cell in typed]
        columns[name] = pd.Series(_numbers(name, typed) if name in kinds else text)
    return pd.DataFrame(columns)


@keeping_warning_filters()
def _frame_of(
    header: list[str], rows: Iterable[Sequence[Cell]], kinds: dict[str, str]
) -> pd.DataFrame:
    columns = {}
    by_column = list(zip(*rows, strict=True)) or [()] * len(header)
    for name, cells in zip(header, by_column, strict=True):
        if name in kinds:
            column = pd.Series([None if cell == "" else cell for cell in cells], dtype=float)
        else:
            texts = [math.nan if cell in (None, "") else valid_text(cell) for cell in cells]
            column = pd.Series(texts, dtype=str)
        columns[valid_text(name)] = _with_final_dtype(column, kinds.get(name))
    return pd.DataFrame(columns)


def _parsed(file: IO[bytes], header: list[str], kinds: dict[str, str]) -> pd.DataFrame:
    """Numbers as numbers, all else as the text it is, and NaN for an empty cell."""
    with warnings.catch_warnings(action="error", category=pd.errors.ParserWarning):
        frame = pd.read_csv(
            file,
            header=0,
            names=header,
            index_col=False,
            dtype={name: float if name in kinds else str for name in header},
            keep_default_na=False,
            na_values=[""],
        )
    columns = {}
    for name, cells in frame.items():
        if name not in kinds and any(str(cell).startswith("'") for cell in cells.array.unique()):
            cells = cells.map(as_typed, na_action="ignore")
        columns[name] = _with_final_dtype(cells, kinds.get(name))
    return pd.DataFrame(columns)


def _with_final_dtype(cells: pd.Series, kind: str | None) -> Any:
    """As pandas would infer it: an empty column is float, and counts without a gap are int."""
    if cells.array.isna().all():
        return np.full(len(cells), math.nan)
    if kind is None:
        return cells.array
    values = cells.to_numpy()
    return values.astype(int) if kind == "count" and (values % 1 == 0).all() else values


def _check_one_decimal_mark(numbers: Sequence[str]) -> None:
    """Refuse a table that mixes decimal marks, where `1,174` could mean 1.174 or 1174."""
    marked = [[cell for cell in numbers if mark in cell] for mark in ",."]
    if all(marked) and any(all(map(_THOUSANDS.fullmatch, cells)) for cells in marked):
        raise UsageError(
            f"the table has both {min(marked[0])} and {min(marked[1])}, so one mark may stand for "
            "thousands; save its numbers without a thousands separator"
        )


def _numbers(name: str, cells: list[str]) -> list[int] | list[float]:
    if cells and all(cell.isdecimal() for cell in cells):
        return [int(cell) for cell in cells]
    try:
        return [
            math.nan if cell.strip() in ("", "NA") else float(cell.replace(",", "."))
            for cell in cells
        ]
    except ValueError as error:
        raise UsageError(f"column {name} should hold numbers: {error}") from None


def _free_names(names: Iterable[str], *, taken: Sequence[str]) -> dict[str, str]:
    """Each of the manifest's columns under its own name, unless a result has that name."""
    free = {name: name for name in names}
    for name in [name for name in free if name in taken]:
        while free[name] in taken or free[name] in free:
            free[name] = f"manifest_{free[name]}"
    return free
