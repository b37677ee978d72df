"""From a path to a `Record`, through whatever archive or stack holds it."""

import math
import os
import threading
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

from torch import Tensor

from torchrepol.errors import ReadError, UsageError
from torchrepol.io import limits, packed
from torchrepol.io.beat_labels import within
from torchrepol.io.channel_names import checked_unit
from torchrepol.io.channels import to_record
from torchrepol.io.contents import Contents, Loaded
from torchrepol.io.formats import registry
from torchrepol.io.formats.arrays.single_record import from_variables
from torchrepol.io.formats.arrays.stack import Stack
from torchrepol.io.formats.arrays.variables import Variables
from torchrepol.io.formats.delimited import read_delimited
from torchrepol.io.lead_order import checked_order
from torchrepol.io.read_errors import reading, refuse_lfs_pointer
from torchrepol.records import Record, RecordInfo, SampleSource

# A packed record of up to this many samples is kept in memory, and its temporary copy removed.
_HELD_SAMPLES = 1 << 22
# Limits on open stacks. A data set may have dozens of files, but few large ones may stay open.
_OPEN_STACKS, _BULKY_STACKS = 64, 2


def read(
    path: str | os.PathLike[str],
    *,
    fs: float | None = None,
    units: str | None = None,
    labels: bool = False,
    lead_order: str | Iterable[str] | None = None,
    demographics: bool = False,
    position: int | None = None,
    episodes: bool = False,
) -> Record:
    """Open one ECG file. Where the format allows, samples stay on disk until they are needed.

    Parameters
    ----------
    path : str or Path
        The file. A WFDB record is named by its `.hea` file, or without an extension. Archives and
        stacks (files with many records) are addressed like folders: `ptb.zip/s0010_re`,
        `exams.hdf5/1169160`.
    fs : float, optional
        The sampling rate in Hz, if the file does not state one.
    units : str, optional
        `"V"`, `"mV"`, `"uV"` or `"nV"`, if the file does not state a unit. The default is mV.
        `"unknown"` applies to any file: the samples are scaled to a typical ECG's size, and only
        intervals are measured.
    labels : bool
        Whether to load the WFDB or THEW beat annotations beside the file into `info.labels`.
    lead_order : str or list of str, optional
        The names of the leads, if the file does not name them; or differences of its channels, such
        as `"ECG1-ECG2"`.
    demographics : bool
        Whether to add the age and sex that the file states to `info.stated`.
    position : int, optional
        Which record of a stack to open, counted from 0.
    episodes : bool
        Whether to load the WFDB rhythm annotations into `info.episodes`.

    Returns
    -------
    Record
        The record. Its `signal` has the shape (lead, time) and is in mV.

    Raises
    ------
    ReadError
        The file is missing, damaged, too large or not an ECG.
    """
    return read_as(
        Path(path),
        None,
        fs=fs,
        units=units,
        labels=labels,
        lead_order=lead_order,
        demographics=demographics,
        position=position,
        episodes=episodes,
    )


def read_as(
    path: Path,
    info: Callable[..., RecordInfo] | None,
    *,
    fs: float | None,
    units: str | None,
    labels: bool,
    lead_order: str | Iterable[str] | None,
    demographics: bool,
    position: int | None,
    header_only: bool = False,
    episodes: bool = False,
) -> Record:
    """`read`, where `info` makes the record's info. By default it is named after its file."""
    if fs is not None and not (math.isfinite(fs) and fs > 0):
        raise UsageError(f"fs: expected a positive rate in Hz, got {fs!r}")
    unit = None if units is None else checked_unit(units)
    order = None if lead_order is None else checked_order(lead_order)
    file, member = split_member(registry.main_file(path.absolute()))
    with reading(file), _blaming_lfs_pointers(file):
        opened = _open(file)
        contents = opened.contents(member, position)
        info = info or partial(RecordInfo, _name(file, contents))
        record = to_record(
            contents,
            file,
            fs=fs,
            unit=unit,
            order=order,
            personal=demographics,
            header_only=header_only,
            info=info,
        )
    if labels:
        record = _with_labels(record, opened)
    if episodes:
        record = _with_episodes(record, opened)
    if opened.copies is None or isinstance(contents.stored, Loaded):
        return record
    if record.n_samples * len(record.leads) <= _HELD_SAMPLES:
        return replace(record, source=Loaded(record.signal.numpy()))
    reopen = partial(read, file, fs=fs, units=units, lead_order=order)
    return replace(record, source=_FromCopies(record.source, opened.copies, reopen))


@contextmanager
def _blaming_lfs_pointers(file: Path) -> Iterator[None]:
    """After any read error, check whether the file is a Git LFS pointer, and say so if it is."""
    try:
        yield
    except ReadError:
        for each in (file, *registry.companions(file)):
            head = b""
            with suppress(OSError, ReadError):
                head = registry.read_head(each) if packed.is_file(each) else b""
            refuse_lfs_pointer(each.name, head)
        raise


def _name(file: Path, contents: Contents) -> str:
    return "/".join(filter(None, [packed.without_gz(file).stem, contents.name]))


def split_member(path: Path) -> tuple[Path, str | None]:
    """`exams.hdf5/17` is the record named 17 of that stack."""
    if registry.may_be_stack(folder := str(path).rpartition(os.sep)[0]) and packed.is_file(folder):
        return path.parent, path.name
    return path, None


def stack_in(file: Path) -> Stack | None:
    """The file's stack of records; None for a single record or a damaged file."""
    if not registry.may_be_stack(file):
        return None
    try:
        with reading(file):
            held = _open(file).held
    except ReadError:
        return None
    return held if isinstance(held, Stack) else None


@dataclass(frozen=True)
class _OpenedFile:
    path: Path
    """Of the unpacked copy, if the file is packed."""
    format: registry.Format
    held: Contents | Variables | Stack
    copies: packed.Unpacked | None

    def contents(self, member: str | None, position: int | None) -> Contents:
        if isinstance(self.held, Stack):
            return self.held.contents(position if member is None else self.held.position(member))
        if member is not None or position is not None:
            raise ReadError("holds one record, not a stack of them")
        return from_variables(self.held) if isinstance(self.held, Variables) else self.held

    @property
    def bulky(self) -> bool:
        return bool(self.copies) or (isinstance(self.held, Stack) and self.held.takes_room)


_stacks: dict[tuple[Path, tuple[int, ...]], _OpenedFile] = {}
_stacks_lock = threading.Lock()


def _open(file: Path) -> _OpenedFile:
    if (place := packed.locate(file)) is None:
        raise ReadError(_why_missing(file))
    if file.name.endswith(".hea") and not place.is_packed:
        # Try the commonest case without searching for compressed signal files.
        with suppress(ReadError, OSError):
            return _OpenedFile(file, registry.WFDB, registry.WFDB.read(file), None)
    key = (file, packed.version_of(place.file))
    if opened := _stacks.get(key):
        return opened
    # A table's side files may lie in folders above it, so they are read where they are.
    companions = [each for each in registry.companions(file) if each.suffix != ".json"]
    copies = None
    if place.is_packed or any(each and each.is_packed for each in map(packed.locate, companions)):
        copies = packed.Unpacked(file, companions, registry.format_of(file).size_limit)
    path = copies.path if copies else file
    found = registry.format_of(path)
    held = read_delimited(path, original=file) if found is registry.CSV else found.read(path)
    stack = Stack.among(held) if isinstance(held, Variables) else None
    opened = _OpenedFile(path, found, stack or held, copies)
    if stack:
        with _stacks_lock:
            _stacks[key] = opened
            bulky = [each for each in _stacks if _stacks[each].bulky]
            for old in {*bulky[:-_BULKY_STACKS], *list(_stacks)[:-_OPEN_STACKS]}:
                del _stacks[old]
    return opened


def _why_missing(file: Path) -> str:
    if packed.entries(file):  # Raises for an archive that is damaged.
        return "is not a file"
    if file.is_dir():
        limits.check_depth(len(file.parts))
        os.listdir(file)  # noqa: PTH208 (raises for a folder that is closed to us)
    return "is not a file" if file.exists() else f"no such file in {file.parent}"


@dataclass(frozen=True)
class _FromCopies:
    """A sample source that keeps a record's unpacked copies alive, and unpacks anew if pickled."""

    source: SampleSource
    copies: packed.Unpacked
    reopen: Callable[[], Record]

    def __call__(self, rows: Sequence[int], start: int, stop: int) -> Tensor:
        return self.source(rows, start, stop)

    def __reduce__(self) -> tuple[Any, ...]:
        return _source_of, (self.reopen,)


def _source_of(reopen: Callable[[], Record]) -> SampleSource:
    return reopen().source


def _with_labels(record: Record, opened: _OpenedFile) -> Record:
    if (labels := registry.read_labels(opened.path, opened.format, record.fs)) is None:
        warnings = (*record.info.warnings, "no beat labels were found beside the record")
        return replace(record, info=replace(record.info, warnings=warnings))
    return replace(record, info=replace(record.info, labels=within(labels, record.duration_s)))


def _with_episodes(record: Record, opened: _OpenedFile) -> Record:
    if episodes := registry.read_episodes(opened.path, opened.format, record.fs):
        return replace(record, info=replace(record.info, episodes=episodes))
    warning = "no rhythm annotations were found beside the record, so its rhythm is detected"
    return replace(record, info=replace(record.info, warnings=(*record.info.warnings, warning)))
