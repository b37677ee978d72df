"""A record that is yet to be read: small enough to list by the thousand and to send to workers."""

import datetime
import os
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from torchrepol.io import packed
from torchrepol.io.excerpts import excerpt, window
from torchrepol.io.formats.registry import companions, main_file
from torchrepol.io.opening import read_as, split_member, stack_in
from torchrepol.records import Record, RecordInfo, Rhythm, Span


@dataclass(frozen=True)
class Input:
    """The location of a record that has not been read yet, and what its manifest says of it."""

    name: str
    """The record's name in result tables."""
    path: Path
    """Its file."""
    rhythm: Rhythm | None = None
    """The declared rhythm, or `None` to detect it."""
    fs: float | None = None
    """The sampling rate in Hz that the manifest gives."""
    start_time: datetime.time | None = None
    """The time of day of the first sample."""
    extra: dict[str, str] = field(default_factory=dict, hash=False)
    """The manifest's other columns, as typed."""

    position: int | None = None
    """Its position in a stack of records, counted from 0."""
    size: int | None = field(default=None, compare=False)
    """Its size in bytes, if it shares a stack or an archive with other records."""
    start_s: float | None = None
    """The start of the window to analyze, in seconds."""
    end_s: float | None = None
    """The end of the window to analyze, in seconds."""
    spans_s: tuple[Span, ...] = ()
    """The episodes of one rhythm to analyze, in place of a window."""
    baseline: str = ""
    """The name of the record that is its baseline."""

    @property
    def part(self) -> tuple[Any, ...]:
        """A key that distinguishes this part of the recording from others; empty for the whole."""
        if self.spans_s:
            return self.start_s, self.end_s, self.rhythm
        return () if self.start_s is None and self.end_s is None else (self.start_s, self.end_s)

    @property
    def place(self) -> str:
        """Where the record is within its archive or stack; empty if it has its own file."""
        path, member = split_member(self._path)
        inside = packed.in_archive(path)
        position = "" if self.position is None else f"#{self.position}"
        return "/".join(filter(None, [inside and inside[1], member, position]))

    def read(
        self,
        *,
        fs: float | None = None,
        units: str | None = None,
        labels: bool = False,
        lead_order: str | Iterable[str] | None = None,
        demographics: bool = False,
        header_only: bool = False,
        episodes: bool = False,
        start_s: float | None = None,
        end_s: float | None = None,
    ) -> Record:
        """Open the record. The manifest's rate, window and start time take precedence.

        Parameters
        ----------
        fs, units, labels, lead_order, demographics, episodes
            As for `tr.read`.
        header_only : bool
            Whether only the rate, leads and length are needed. The samples of an XML file are then
            not converted, so an implausible amplitude may go without a warning.
        start_s, end_s : float, optional
            The window to read, in seconds, if the manifest gives none.

        Returns
        -------
        Record
            The record, or the window of it.
        """
        whole = read_as(
            self._path,
            self._info,
            fs=self.fs or fs,
            units=units,
            labels=labels,
            lead_order=lead_order,
            demographics=demographics,
            position=self.position,
            header_only=header_only,
            episodes=episodes,
        )
        return self._part_of(whole, start_s, end_s)

    def _part_of(self, whole: Record, start_s: float | None, end_s: float | None) -> Record:
        if self.spans_s:
            return excerpt(replace(whole, info=replace(whole.info, split=True)), self.spans_s)
        return window(whole, *(self.part or (start_s, end_s)))

    @property
    def _path(self) -> Path:
        return self.path if isinstance(self.path, Path) else Path(self.path)

    def _info(self, *, start_time: datetime.time | None, **stated: Any) -> RecordInfo:
        return RecordInfo(self.name, self.rhythm, self.start_time or start_time, **stated)

    def files(self) -> list[Path]:
        """List the files that the record depends on, such as its header and its signal file.

        Returns
        -------
        list of Path
            The files. Some of them may not exist.
        """
        return list({str(file): file for file in map(packed.real_file, self._parts())}.values())

    def _parts(self) -> list[Path]:
        path, _ = split_member(main_file(self._path))
        return [path, *companions(path)]


def members(entry: Input) -> list[Input]:
    """The records that an input stands for: those of its stack, or itself."""
    file, member = split_member(entry.path)
    if (stack := stack_in(file)) is None:
        inside = packed.in_archive(entry.path)
        return [
            replace(entry, size=sum(map(packed.member_size, entry._parts()))) if inside else entry
        ]
    if member is not None:
        return [replace(entry, size=stack.record_bytes)]
    named = ((position, stack.name(position)) for position in range(stack.count))
    return [
        replace(entry, name=f"{entry.name}/{name}", position=position, size=stack.record_bytes)
        if name
        else entry
        for position, name in named
    ]


def told_apart(inputs: Sequence[Input]) -> list[Input]:
    """Make the names unique, since ids in a stack may repeat each other or a file's name."""
    names = _numbered(entry.name for entry in inputs)
    return [
        e if e.name == name else replace(e, name=name)
        for e, name in zip(inputs, names, strict=True)
    ]


def unique_names(files: Sequence[Path], bases: Sequence[Path]) -> list[str]:
    """Each file's path below its base, without extension.

    Names that clash take in the folders above, then their extension, and at last a number.
    """
    paths = list(map(normalized, files))
    stems = list(map(_stem, paths))
    depths = [
        max(1, len(path.parts) - len(normalized(base).parts))
        for path, base in zip(paths, bases, strict=True)
    ]
    while True:
        names = ["/".join(stem[-depth:]) for stem, depth in zip(stems, depths, strict=True)]
        places = Counter(name for name, _ in set(zip(names, stems, strict=True)))
        clashes = [
            at for at, name in enumerate(names) if places[name] > 1 and depths[at] < len(stems[at])
        ]
        if not clashes:
            break
        for at in clashes:
            depths[at] += 1

    formats = Counter(name for name, _ in set(zip(names, paths, strict=True)))
    full = (
        name + split_member(path)[0].suffix if formats[name] > 1 else name
        for name, path in zip(names, paths, strict=True)
    )
    # Bytes of a file's name that are no text could not be written to a table.
    return _numbered(os.fsencode(name).decode(errors="backslashreplace") for name in full)


def normalized(path: Path) -> Path:
    return Path(os.path.normpath(path)) if ".." in path.parts else path


def _numbered(names: Iterable[str]) -> list[str]:
    taken: dict[str, None] = {}
    copies = Counter[str]()
    for wanted in names:
        name = wanted
        while name in taken:
            copies[wanted] += 1
            name = f"{wanted} #{copies[wanted] + 1}"
        taken[name] = None
    return list(taken)


def _stem(path: Path) -> tuple[str, ...]:
    file, member = split_member(path)
    return (*file.parts[1:-1], _without_extension(file), *filter(None, [member]))


def _without_extension(path: Path) -> str:
    """DICOM files are often named by a dotted number, whose end is no extension."""
    return path.name if path.suffix[1:].isdigit() else path.stem
