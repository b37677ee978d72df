"""The records that a result folder lists: where their recordings are now, and what they hold."""

import re
from collections.abc import Container, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import Any, Self

from torchrepol.cohort.fingerprint import fingerprint
from torchrepol.cohort.results import relocation
from torchrepol.cohort.results.folder import Folder
from torchrepol.cohort.results.listing import Listed, read_listing
from torchrepol.cohort.running.in_memory import InMemoryInput
from torchrepol.cohort.running.plan import survey
from torchrepol.errors import ReadError, TorchrepolError, UsageError
from torchrepol.io import Input
from torchrepol.io.listing.inputs import normalized
from torchrepol.io.opening import stack_in
from torchrepol.io.storage import file_stamp

# What a name gets for a repeated id, and for the part in one rhythm.
_ADDED = re.compile(r"( #\d+)?( \((af|sinus)\))?\Z")


class SavedRecords:
    """The rows of a `records.json`, or of a shard's. `recordings` is where they have moved to."""

    def __init__(
        self,
        folder: Path,
        rows: Sequence[Listed],
        notes: dict[str, Any],
        reading: dict[str, Any],
        *,
        recordings: Path | None = None,
    ) -> None:
        self.rows = {row.input.name: row for row in rows}
        self.unlisted = {row.input.name: row for row in notes["unlisted"]}
        """Earlier rows that have left the table."""
        self.notes, self._reading = notes, reading
        self._all = self.unlisted | self.rows
        self._folder = normalized(folder.absolute())
        self._written = file_stamp(folder / "records.json")
        if recordings is not None:
            self._moved.update(self._found_in(recordings))

    @classmethod
    def of(cls, folder: Folder, *, recordings: Path | None = None) -> Self:
        reading = folder.description()["reading"]
        if not (folder.path / "records.json").exists():
            raise folder.unfinished()
        rows, notes = read_listing(folder.path / "records.json")
        return cls(folder.path, rows, notes, reading, recordings=recordings)

    @classmethod
    def if_any(cls, folder: Folder) -> Self | None:
        """The folder's saved records, as far as they can be read if it is new or damaged."""
        reading = {}
        with suppress(UsageError):
            reading = folder.description()["reading"]
        with suppress(UsageError):
            return cls(folder.path, *read_listing(folder.path / "records.json"), reading)
        return None

    def check_is_latest(self) -> None:
        """Raise if another run finished between reading the listing and locking the folder."""
        if file_stamp(self._folder / "records.json") != self._written:
            raise UsageError(
                f"another run has just written to {self._folder}; start this one again"
            )

    def located(self, *, without: Container[str] = ()) -> list[Listed]:
        """All rows, those of the table first, with the paths that they have now."""
        rows = (row for name, row in (self.rows | self.unlisted).items() if name not in without)
        return [replace(row, input=self._where_now(row.input)) for row in rows]

    def input_of(self, name: str) -> Input:
        """A record's file where it is now, and in a stack the place that its id has now."""
        return _by_id(self._where_now(self._all[name].input))

    def fingerprint_now(self, name: str) -> str:
        """The fingerprint of the signal that a record's file holds now; empty if it cannot be
        read.
        """
        row, entry = self._all[name], self.input_of(name)
        untouched = row.fingerprint and survey([entry])[0].stamp == row.stamp
        return row.fingerprint if untouched else self.fingerprint_of(entry)

    def has_changed(self, name: str) -> bool:
        """Whether a record's file is known to hold another signal than its values come from."""
        saved = self._all[name].fingerprint
        return bool(saved) and self.fingerprint_now(name) not in ("", saved)

    def fingerprint_of(self, entry: Input) -> str:
        """The fingerprint of any input, read with this folder's options; empty if unreadable."""
        with suppress(TorchrepolError, OSError):
            return fingerprint(entry.read(**self._reading))
        return ""

    def _where_now(self, entry: Input) -> Input:
        return replace(entry, path=self._moved[entry.name]) if entry.name in self._moved else entry

    @cached_property
    def _paths(self) -> dict[str, Path]:
        on_disk = (row.input for row in self._all.values())
        return {e.name: normalized(e.path) for e in on_disk if not isinstance(e, InMemoryInput)}

    @cached_property
    def _moved(self) -> dict[str, Path]:
        before = self.notes.get("folder") and normalized(Path(self.notes["folder"]))
        if before == self._folder:
            return {}
        outside = {n: path for n, path in self._paths.items() if self._folder not in path.parents}
        if before:
            return relocation.moved_along(outside, before, self._folder, self._matches)
        return relocation.found_nearby(self._folder, outside)

    def _found_in(self, place: Path) -> dict[str, Path]:
        if not place.exists():
            raise UsageError(f"recordings: no such folder: {place}")
        paths = {name: self._moved.get(name, path) for name, path in self._paths.items()}
        missing = {name: path for name, path in paths.items() if not relocation.exists(path)}
        # Some may have stayed in place, or all, if the user names a copy.
        for wanted in (paths, missing):
            found = relocation.found_below(normalized(place.absolute()), wanted, self._matches)
            if found:
                return found
        example = next(iter(missing.values() or paths.values()), "a file")
        raise UsageError(
            f"recordings: {place} holds none of the signals that {self._folder} was made from, "
            f"such as that of {example}"
        )

    def _matches(self, name: str, path: Path) -> bool:
        row = self._all[name]
        if not row.stamp:  # A folder before version 3 knows its recordings only by name.
            return True
        entry = _by_id(replace(row.input, path=path))
        return bool(row.fingerprint) and self.fingerprint_of(entry) == row.fingerprint


def stack_id(entry: Input) -> str:
    """The id in the name of a stack's record, such as `7` in `exams/7` and in `exams/7 #2`."""
    return _ADDED.sub("", entry.name).rpartition("/")[2]


def _by_id(entry: Input) -> Input:
    """Find a stack's record by its id, since the stack may have been saved in another order."""
    if entry.position is None or (stack := stack_in(entry.path)) is None:
        return entry
    names = (entry.name, _ADDED.sub("", entry.name))
    if entry.position < stack.count:
        there = stack.name(entry.position)
        if any(name.endswith(f"/{there}") for name in names):
            return entry
    # An id may itself hold a slash.
    for name in names:
        for slash in re.finditer("/", name):
            with suppress(ReadError):
                return replace(entry, position=stack.position(name[slash.end() :]))
    # Reading this says that the stack has no such record.
    return replace(entry, path=entry.path / stack_id(entry), position=None)
