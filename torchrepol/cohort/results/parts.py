"""The files in `parts/`, each with the rows and curves of one task."""

import hashlib
import json
import re
import zipfile
import zlib
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, Self

import numpy as np

from torchrepol import pipeline
from torchrepol.cohort.outcome import MEASURED, TABLES, Cell, Outcome, rounded
from torchrepol.cohort.results.csv_text import cells_of, csv_line
from torchrepol.cohort.results.listing import REWRITE
from torchrepol.config import Config
from torchrepol.errors import UsageError
from torchrepol.indices.base import Column
from torchrepol.io import storage

NAME = re.compile(r"[0-9a-f]{24}\.npz")
COLUMNS = {"results": list(MEASURED), **{name: list(each) for name, each in TABLES.items()}}
_MEASURED_COLUMNS = pipeline.columns(Config())
# A changed bit can also make a member look encrypted or compressed.
_DAMAGE = (
    *(OSError, ValueError, KeyError, TypeError, EOFError),
    *(zipfile.BadZipFile, RuntimeError, zlib.error),
)


@dataclass(frozen=True)
class SavedOutcome:
    """An outcome as a part stores it, with each row as a line of CSV.

    Most cells of a cohort are in `tables`, whose lines are copied to the folder's tables unparsed.
    """

    measured: str
    reason: str
    warnings: str
    stated: dict[str, str] = field(default_factory=dict)
    tables: dict[str, list[str]] = field(default_factory=dict)
    fingerprint: str = ""

    @classmethod
    def of(cls, outcome: Outcome) -> Self:
        stated = {name: str(value) for name, value in outcome.stated.items()}
        tables = {name: list(map(csv_line, rows)) for name, rows in outcome.tables.items()}
        measured = csv_line(outcome.measured)
        return cls(measured, outcome.reason, outcome.warnings, stated, tables, outcome.fingerprint)

    def main_row(self) -> Outcome:
        """The outcome without its tables and curves."""
        measured = _parsed(self.measured, _MEASURED_COLUMNS)
        return Outcome(measured, self.reason, self.warnings, dict(self.stated))

    def rows_of(self, table: str) -> list[tuple[Cell, ...]]:
        return [_parsed(line, pipeline.TABLES[table]) for line in self.tables.get(table, [])]


def write(folder: Path, outcomes: Mapping[str, Outcome]) -> str:
    """One file, so that all or none of a task is there. Returns the part's name.

    That is a digest of its rows, so new values never replace those that a table still refers to.
    Curves of one name and shape are stacked: a member for each would cost more than the rows.
    """
    alike = defaultdict(list)
    for key, outcome in outcomes.items():
        for name, array in outcome.arrays.items():
            alike[name, array.shape, array.dtype].append(key)
    members: dict[str, Any] = {}
    owners = {}
    for number, ((name, *_), keys) in enumerate(alike.items()):
        members[f"{number}/{name}"] = np.stack([outcomes[key].arrays[name] for key in keys])
        owners[f"{number}/{name}"] = keys
    records = {key: vars(SavedOutcome.of(outcome)) for key, outcome in outcomes.items()}
    for name, content in {"columns": COLUMNS, "records": records, "curves": owners}.items():
        members[name] = np.frombuffer(json.dumps(content).encode(), np.uint8)
    part = hashlib.blake2b(members["records"].data, digest_size=12).hexdigest()
    with storage.replacing(folder / f"{part}.npz") as file:
        np.savez(file, **members)
    return part


def read_whole(path: Path) -> dict[str, SavedOutcome]:
    """Like `read_outcomes`, but empty if any of the part is damaged, including its curves."""
    with suppress(UsageError), _opened(path) as archive:
        if archive.zip.testzip() is None and all(
            name in archive.files for name in _curves(archive)
        ):
            return read_outcomes(path)
    return {}


def read_outcomes(path: Path) -> dict[str, SavedOutcome]:
    """By key, without curves, and in today's columns whichever release wrote them."""
    with _opened(path) as archive:
        if _is_version_1(archive):
            return {key: _from_version_1(cells) for key, cells in _json(archive, "rows").items()}
        outcomes = {key: SavedOutcome(**each) for key, each in _json(archive, "records").items()}
        if (columns := _json(archive, "columns")) == COLUMNS:
            return outcomes
        return {key: _rearranged(outcome, columns) for key, outcome in outcomes.items()}


def read_curves(path: Path, key: str) -> dict[str, np.ndarray]:
    with _opened(path) as archive:
        if _is_version_1(archive):
            members = [name for name in archive.files if name.startswith(f"{key}/")]
            return {name.removeprefix(f"{key}/"): archive[name] for name in members}
        return {
            member.partition("/")[2]: archive[member][keys.index(key)].copy()
            for member, keys in _json(archive, "curves").items()
            if key in keys
        }


def _parsed(line: str, columns: Sequence[Column]) -> tuple[Cell, ...]:
    pairs = zip(cells_of(line), columns, strict=True)
    return tuple(_value(text, column) if text else None for text, column in pairs)


def _value(text: str, column: Column) -> Cell:
    if column.kind == "text":
        return text
    return int(text) if text.lstrip("-").isdecimal() else float(text)


def _from_version_1(cells: Mapping[str, Any]) -> SavedOutcome:
    measured = csv_line(rounded(cells.get(name)) for name in MEASURED)
    return SavedOutcome(measured, cells.get("reason", ""), cells.get("warnings", ""))


def _rearranged(outcome: SavedOutcome, columns: Mapping[str, Sequence[str]]) -> SavedOutcome:
    def line(table: str, old: str) -> str:
        cells = dict(zip(columns[table], cells_of(old), strict=True))
        return csv_line(cells.get(name) for name in COLUMNS[table])

    tables = {name: [line(name, row) for row in rows] for name, rows in outcome.tables.items()}
    return replace(outcome, measured=line("results", outcome.measured), tables=tables)


def _curves(archive: Any) -> list[str]:
    return [] if _is_version_1(archive) else list(_json(archive, "curves"))


def _is_version_1(archive: Any) -> bool:
    return "rows" in archive.files


def _json(archive: Any, member: str) -> Any:
    return json.loads(archive[member].tobytes())


@contextmanager
def _opened(path: Path) -> Iterator[Any]:
    try:
        with path.open("rb") as file, np.lib.npyio.NpzFile(file) as archive:
            yield archive
    except _DAMAGE:
        raise UsageError(f"{path} is missing or damaged; {REWRITE}") from None
