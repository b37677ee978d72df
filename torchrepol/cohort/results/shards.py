"""One cohort in several jobs, and putting their results together."""

import logging
import re
import shutil
from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Self

import pandas as pd

from torchrepol.cohort.results import parts, ties
from torchrepol.cohort.results.exported_copies import checked_formats
from torchrepol.cohort.results.folder import FORMAT_VERSION, Folder, first_difference, settings_of
from torchrepol.cohort.results.listing import Listed, read_listing
from torchrepol.cohort.results.naming import with_saved_names
from torchrepol.cohort.results.publishing import Publication, publish, publish_shard
from torchrepol.cohort.results.saved_records import SavedRecords
from torchrepol.cohort.running import arguments
from torchrepol.cohort.running.plan import Item, Task, digest
from torchrepol.errors import UsageError, some_of
from torchrepol.io import storage

log = logging.getLogger("torchrepol")


@dataclass(frozen=True)
class Shard:
    """Every `count`-th task of the plan, from the `number`-th on."""

    number: int
    count: int

    @classmethod
    def parse(cls, text: str) -> Self:
        match = re.fullmatch(r"\s*(\d{1,6})/(\d{1,6})\s*", str(text))
        if not match or not 1 <= int(match[1]) <= int(match[2]):
            raise UsageError(f"shard: expected I/N with I from 1 to N, such as 1/3, got {text!r}")
        return cls(int(match[1]), int(match[2]))

    def select(self, tasks: Sequence[Task]) -> Sequence[Task]:
        return tasks[self.number - 1 :: self.count]

    def publish(
        self, folder: Folder, new: Publication, tasks: Sequence[Task], *, overwrite: bool
    ) -> pd.DataFrame:
        """Write this shard's table, and the whole one if the other shards are in the folder."""
        items = [item for task in self.select(tasks) for item in task]
        # Machines may hold the records under other paths, and with other dates.
        plan = [digest([_portable(item) for item in task]) for task in tasks]
        cohort = digest([settings_of(new.description), new.description["reading"], plan])
        with folder.turn():
            table = publish_shard(
                folder,
                new,
                tag=f".shard-{self.number}-of-{self.count}",
                shard=[self.number, self.count],
                cohort=cohort,
                positions=[item.position for item in items],
            )
            try:
                # Count the listings first, so that not every shard has to read all earlier ones.
                done = len(list(folder.path.glob(f"records.shard-*-of-{self.count}.json")))
                fellows = [
                    each
                    for each in (_finished_shards(folder) if done >= self.count else [])
                    if (each.cohort, each.shard.count) == (cohort, self.count)
                ]
                if len(fellows) < self.count:
                    log.info("shard %d/%d is done; see `torchrepol merge`", self.number, self.count)
                    return table
                _check_recordings(fellows)
                whole = replace(new, rows=_gathered(fellows, folder))
            except UsageError as error:  # The fault is in another shard, not this one.
                log.warning("warning: the shards are not merged: %s", error)
                return table
            publish(folder, whole, overwrite=overwrite, shards=self.count)
            log.info("all %d shards are done and merged in %s", self.count, folder.path)
        return table


@dataclass(frozen=True)
class _Finished:
    folder: Folder
    shard: Shard
    cohort: str
    description: dict[str, Any]
    positions: Sequence[int]
    records: SavedRecords
    written_ns: int


def merge(
    folders: arguments.Paths,
    *,
    out: str | Path | None = None,
    overwrite: bool = False,
    export: str | Iterable[str] | None = None,
) -> pd.DataFrame:
    """Join the shards of a cohort into the result folder that a single run would have written.

    Parameters
    ----------
    folders : path or list of paths
        The folders that the shards were written to.
    out : str or Path, optional
        The result folder. It may be left out if all shards are in one folder.
    overwrite : bool
        Whether to replace other results that `out` already holds.
    export : str or list of str, optional
        `"xlsx"`, `"parquet"` or both, to write the tables in those formats too.

    Returns
    -------
    pandas.DataFrame
        The rows of `results.csv` for the whole cohort.

    Raises
    ------
    UsageError
        A shard is missing, or the shards differ in their settings or inputs.
    """
    paths = arguments.as_paths(folders, argument="folders")
    if not paths or (out is None and len(paths) > 1):
        raise UsageError("merge: expected one folder, or several and --out")
    shards = []
    for path in paths:
        if ((folder := Folder(path)).path / "run.json").exists():
            folder.description()  # This refuses a newer format.
            shards += _latest(_finished_shards(folder))
        else:  # A job that never started has made no folder.
            log.warning("%s is not a result folder", path)
    if not shards:
        raise UsageError(f"no finished shard in {', '.join(map(str, paths))}")
    description = shards[0].description | {"format_version": FORMAT_VERSION}
    _check_whole(shards, description)
    _check_recordings(shards)
    target = Folder(paths[0] if out is None else out)
    formats = checked_formats(export, target.path)
    in_place = any(each.folder.path.resolve() == target.path.resolve() for each in shards)
    with target.claimed():
        # A shard gets into a folder of other settings only with `overwrite`.
        replaces = target.admit(description, overwrite=overwrite or in_place)
        rows = _gathered(shards, target)
        named = with_saved_names([row.input for row in rows], SavedRecords.if_any(target))
        whole = Publication(
            [replace(row, input=entry) for row, entry in zip(rows, named, strict=True)],
            description,
            shards[0].records.notes.get("passed_over", ()),
            ties.join(ties.read(each.folder.path) for each in shards),
        )
        return publish(
            target,
            whole,
            formats=formats,
            overwrite=replaces or (overwrite and not in_place),
            shards=shards[0].shard.count if in_place else 0,
        )


def _portable(item: Item) -> list[Any]:
    entry = item.input
    stated = [entry.name, entry.rhythm, entry.fs, entry.start_time, entry.extra]
    return [*stated, item.size, item.decision or None]


def _finished_shards(folder: Folder) -> list[_Finished]:
    found = []
    for file in sorted(folder.path.glob("records.shard-*-of-*.json")):
        rows, notes = read_listing(file, advice="run that shard again")
        try:
            # Before version 3, a shard had the settings of its folder.
            description = notes.get("run") or folder.description()
            records = SavedRecords(folder.path, rows, notes, description["reading"])
            positions = [position for position, _ in zip(notes["positions"], rows, strict=True)]
            shard, cohort, written_ns = (
                Shard(*notes["shard"]),
                notes["cohort"],
                file.stat().st_mtime_ns,
            )
        except UsageError:
            raise
        except (KeyError, TypeError, ValueError):
            raise UsageError(f"{file} is damaged; run that shard again") from None
        found.append(_Finished(folder, shard, cohort, description, positions, records, written_ns))
    return found


def _latest(shards: list[_Finished]) -> list[_Finished]:
    """Drop the shards left over from an earlier run with another number of shards."""
    newest = max(shards, key=lambda each: each.written_ns, default=None)
    return [each for each in shards if newest and each.shard.count == newest.shard.count]


def _check_whole(shards: Sequence[_Finished], description: dict[str, Any]) -> None:
    def named(each: _Finished) -> str:
        return f"shard {each.shard.number}/{each.shard.count} in {each.folder.path}"

    first = shards[0]
    for each in shards:
        if difference := first_difference(each.description, description):
            raise UsageError(f"{named(each)} has other settings than {named(first)}: {difference}")
        if (each.cohort, each.shard.count) != (first.cohort, first.shard.count):
            raise UsageError(
                f"{named(each)} and {named(first)} differ in their inputs, options, corrections or "
                "number of shards; run the older one again"
            )
    count, present = first.shard.count, {each.shard.number for each in shards}
    if missing := [f"{number}/{count}" for number in range(1, count + 1) if number not in present]:
        raise UsageError(f"missing or unfinished shards: {', '.join(missing)}; run them first")


def _check_recordings(shards: Sequence[_Finished]) -> None:
    """Refuse shards whose recordings have changed. Those that cannot be read here are trusted."""
    for each in shards:
        if changed := list(filter(each.records.has_changed, each.records.rows)):
            raise UsageError(
                f"the recording of {some_of(changed)} has changed since it was measured; "
                f"run shard {each.shard.number}/{each.shard.count} again"
            )


def _gathered(shards: Sequence[_Finished], target: Folder) -> list[Listed]:
    """Copy the shards' parts to the target, and return all rows in order."""
    rows: dict[int, Listed] = {}
    for each in sorted(shards, key=lambda each: each.written_ns):
        keys_of = defaultdict(set)
        for row in each.records.rows.values():
            keys_of[row.part].add(row.key)
        for part, keys in keys_of.items():
            source, copy = each.folder.part_path(part), target.part_path(part)
            if keys.difference(parts.read_whole(source)):
                again = f"run shard {each.shard.number}/{each.shard.count} again"
                raise UsageError(f"{source} is missing or damaged; {again}")
            if source.resolve() != copy.resolve():
                with source.open("rb") as old, storage.replacing(copy) as new:
                    shutil.copyfileobj(old, new)
        rows |= zip(each.positions, each.records.located(), strict=True)
    return [rows[position] for position in sorted(rows)]
