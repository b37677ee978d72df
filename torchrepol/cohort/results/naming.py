"""Keeping record names stable within a result folder, since corrections refer to them."""

import os
from collections import defaultdict
from collections.abc import Callable, Container, Sequence
from dataclasses import replace
from functools import lru_cache
from itertools import count
from typing import Any

from torchrepol.cohort.results import relocation
from torchrepol.cohort.results.listing import Listed
from torchrepol.cohort.results.saved_records import SavedRecords, stack_id
from torchrepol.cohort.running.in_memory import InMemoryInput
from torchrepol.io import Input
from torchrepol.io.opening import split_member


def with_saved_names(
    entries: Sequence[Input], saved: SavedRecords | None, *, reserved: Container[str] = ()
) -> list[Input]:
    """Give known records their saved names, and rename new records that would clash with them.

    A `reserved` name is kept even for a record that is not listed now, but may come back.
    """
    if saved is None or any(isinstance(entry, InMemoryInput) for entry in entries[:1]):
        return list(entries)
    rows = {row.input.name: row for row in saved.located()}
    names = _known(entries, rows, saved)
    taken = set(names.values())
    # Records whose names do not clash are named first.
    for at, entry in enumerate(entries):
        if at not in names and entry.name not in taken:
            taken.add(entry.name)
            if not (entry.name in reserved and _is_another(entry, rows.get(entry.name), saved)):
                names[at] = entry.name
    taken.update(rows)
    for at, entry in enumerate(entries):
        if at not in names:
            taken.add(names.setdefault(at, _free_name(entry, taken)))
    new = {entry.name: names[at] for at, entry in enumerate(entries) if entry.name != names[at]}
    return [
        replace(e, name=new.get(e.name, e.name), baseline=new.get(e.baseline, e.baseline))
        if e.name in new or e.baseline in new
        else e
        for e in entries
    ]


def _known(
    entries: Sequence[Input], rows: dict[str, Listed], saved: SavedRecords
) -> dict[int, str]:
    """The saved name of each entry that the folder knows, by the entry's position."""
    real_folder = lru_cache(maxsize=1024)(os.path.realpath)
    known, free = {}, dict(rows)
    for at, entry in enumerate(entries):
        row = free.get(entry.name)
        if row and (row.input.path, row.input.part) == (entry.path, entry.part):
            known[at] = free.pop(entry.name).input.name

    by_source, by_ending = defaultdict(list), defaultdict(list)
    for name, row in free.items():
        by_source[_source(row.input, real_folder)].append(name)
    for at, entry in enumerate(entries if free else ()):
        if at not in known and (alike := by_source.get(_source(entry, real_folder))):
            known[at] = free.pop(alike.pop(0)).input.name

    # A recording that has also moved is known by its signal.
    for name, row in free.items():
        if row.fingerprint and not relocation.exists(row.input.path):
            by_ending[stack_id(row.input)].append(name)
    for at, entry in enumerate(entries if by_ending else ()):
        alike = by_ending.get(stack_id(entry))
        if at not in known and alike and entry.name not in alike:
            signal = saved.fingerprint_of(entry)
            if same := [name for name in alike if rows[name].fingerprint == signal]:
                alike.remove(known.setdefault(at, same[0]))
    return known


def _is_another(entry: Input, row: Listed | None, saved: SavedRecords) -> bool:
    """Whether the row's recording is still there, and the entry is no copy of it."""
    if row is None or not row.fingerprint or not relocation.exists(row.input.path):
        return False
    return saved.fingerprint_of(entry) != row.fingerprint


def _source(entry: Input, real_folder: Callable[[str], str]) -> tuple[Any, ...]:
    """The folder, the file, the id in a stack, and the part of the recording."""
    file, member = split_member(entry.path)
    in_stack = member or ("" if entry.position is None else stack_id(entry))
    return real_folder(str(file.parent)), file.name, in_stack, entry.part


def _free_name(entry: Input, taken: set[str]) -> str:
    """Make a name unique, by prefixing its parent folders or else by adding a number."""
    folders = split_member(entry.path)[0].parent.parts[1:]
    in_stack = entry.position is not None or split_member(entry.path)[1] is not None
    depth = entry.name.count("/") - in_stack
    above = folders[: max(0, len(folders) - depth)]
    longer = ("/".join([*above[start:], entry.name]) for start in reversed(range(len(above))))
    numbered = (f"{entry.name} #{number}" for number in count(2))
    return next(name for names in (longer, numbered) for name in names if name not in taken)
