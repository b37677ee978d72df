"""Writing a folder's tables from its parts, a record at a time, however large the cohort."""

import filecmp
import logging
import pickle
import tempfile
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path
from typing import IO, Any

import pandas as pd

from torchrepol.cohort.outcome import TABLES
from torchrepol.cohort.results import parts, ties
from torchrepol.cohort.results.csv_text import csv_cell, csv_line
from torchrepol.cohort.results.exported_copies import write_copies
from torchrepol.cohort.results.folder import Folder
from torchrepol.cohort.results.listing import Listed, write_listing
from torchrepol.cohort.results.saved_records import SavedRecords
from torchrepol.cohort.results.table import ResultColumns, read_results, side_header
from torchrepol.errors import UsageError
from torchrepol.io import staging, storage

log = logging.getLogger("torchrepol")


@dataclass(frozen=True)
class Publication:
    """All that a run leaves in its folder, besides the parts."""

    rows: Sequence[Listed]
    description: dict[str, Any]
    passed_over: Sequence[str]
    tied: ties.Ties


def publish(
    folder: Folder,
    new: Publication,
    *,
    formats: Sequence[str] = (),
    overwrite: bool = False,
    shards: int = 0,
) -> pd.DataFrame:
    """Replace the folder's tables and all that belongs to them together; return the main table.

    With `overwrite`, the earlier results are discarded afterwards. `shards` is the number of
    shards in this folder that the rows come from.
    """
    results, before = folder.path / "results.csv", SavedRecords.if_any(folder)
    listed = {row.input.name for row in new.rows}
    unlisted = before.located(without=listed) if before else []
    too_large = None
    with staging.together(folder.path, main=results.name) as stage:
        table = _write_tables(folder, new, tag="", notes={}, unlisted=unlisted)
        folder.describe(new.description)
        same = results.is_file() and filecmp.cmp(staging.latest(results), results, shallow=False)
        outdated = [] if same and not overwrite else folder.derived_files()
        if overwrite:
            others = (file for file in folder.shard_files() if f"-of-{shards}." not in file.name)
            outdated += [*others, folder.path / "report.html"]
        for file in outdated:
            stage.remove(file)
        try:
            write_copies(folder.path, table, formats)
        except UsageError as error:  # The tables are worth having without their workbook.
            too_large = error
    if overwrite:
        folder.remove_parts_except({row.part for row in new.rows})
    elif before and not same:
        _tell_of_losses(results, list(before.rows.values()), new.rows)
    for file in outdated:
        if file.suffix in (".xlsx", ".parquet") and not file.exists():
            log.info("removed %s, a copy of the earlier table; --export writes it anew", file)
    if too_large:
        raise too_large
    return table


def publish_shard(folder: Folder, new: Publication, *, tag: str, **notes: Any) -> pd.DataFrame:
    """Write a shard's tables. Its listing stores its settings, which the folder's may differ
    from.
    """
    with staging.together(folder.path, main=f"results{tag}.csv"):
        if not folder.has_table():
            folder.describe(new.description)
        return _write_tables(folder, new, tag=tag, notes={**notes, "run": new.description})


def _write_tables(
    folder: Folder,
    new: Publication,
    *,
    tag: str,
    notes: dict[str, Any],
    unlisted: Sequence[Listed] = (),
) -> pd.DataFrame:
    """Write the tables and the list of where their rows came from, and return the main table."""
    results, rows = folder.path / f"results{tag}.csv", new.rows
    with ExitStack() as stack:

        def started(path: Path, header: list[str]) -> IO[bytes]:
            file = stack.enter_context(storage.replacing(path))
            _write_lines(file, [csv_line(header)])
            return file

        outcomes = _InOrder(
            folder, rows, stack.enter_context(tempfile.TemporaryFile(dir=folder.path))
        )
        columns = ResultColumns((row.input for row in rows), outcomes.stated)
        main = started(results, columns.header)
        sides = {
            name: started(folder.path / f"{name}{tag}.csv", side_header(name)) for name in TABLES
        }
        for row, saved in zip(rows, outcomes, strict=True):
            cells = columns.row(row.input, saved.main_row(), row.decision, row.stale)
            _write_lines(main, [csv_line(cells)])
            record = csv_cell(row.input.name)
            for name, lines in {} if row.decision.rejected else saved.tables.items():
                _write_lines(sides[name], (f"{record},{line}" for line in lines))
    notes |= {"passed_over": new.passed_over, "extra_columns": columns.extra_columns}
    write_listing(folder.path / f"records{tag}.json", rows, notes, unlisted=unlisted)
    ties.add(folder.path, new.tied)
    return read_results(staging.latest(results), text_columns=columns.extra_columns)


def _write_lines(file: IO[bytes], lines: Iterable[str]) -> None:
    file.write(storage.encoded("".join(f"{line}\n" for line in lines)))


class _InOrder:
    """The outcomes in row order, buffered in a file so that each part is read only once."""

    def __init__(self, folder: Folder, rows: Sequence[Listed], spool: IO[bytes]) -> None:
        self.stated: set[str] = set()
        self._spool, self._offsets = spool, [0] * len(rows)
        by_part = defaultdict(list)
        for number, row in enumerate(rows):
            by_part[row.part].append(number)
        for part, numbers in by_part.items():
            outcomes = parts.read_outcomes(folder.part_path(part))
            for number in numbers:
                outcome = outcomes[rows[number].key]
                self.stated.update(outcome.stated)
                self._offsets[number] = spool.tell()
                spool.write(pickle.dumps(outcome))

    def __iter__(self) -> Iterator[parts.SavedOutcome]:
        for offset in self._offsets:
            self._spool.seek(offset)
            yield pickle.load(self._spool)


def _tell_of_losses(table: Path, before: Sequence[Listed], rows: Sequence[Listed]) -> None:
    """Warn of rows and corrections that the old table has and the new one lacks."""
    decisions = {row.input.name: row.decision or row.stale for row in rows}
    if leaving := [row.input.name for row in before if row.input.name not in decisions]:
        log.warning(
            "%d of the %d rows in %s leave the table, as this run does not list them "
            "(the first is %s). Their results stay saved: to get them back, run again "
            "with all the records, the earlier ones too",
            *(len(leaving), len(before), table, leaving[0]),
        )
    if undone := [
        r.input.name for r in before if r.decision and not decisions.get(r.input.name, 1)
    ]:
        log.warning(
            "%d corrected rows in %s return to their automatic values, as this run has no "
            "corrections for them (the first is %s)",
            *(len(undone), table, undone[0]),
        )
