"""Finding the records among files and folders."""

import os
import re
from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path

from torchrepol.errors import ReadError, UsageError
from torchrepol.io import limits, packed
from torchrepol.io.formats import ishne, registry
from torchrepol.io.formats.wfdb.annotations import is_annotation_file
from torchrepol.io.formats.wfdb.header import mentioned_names
from torchrepol.io.listing.inputs import Input, members, told_apart, unique_names
from torchrepol.io.opening import split_member
from torchrepol.io.text import layout

_RUN_MARK = "run.json"
_RUN_FOLDERS = {"parts"}
_MAC_FOLDER = "__MACOSX"
# Recordings and documents that may share a WFDB record's name, as its annotations do.
_NO_SIDE_FILES = ("acq", "adicht", "pdf", "png", "jpg", "json", "wav", "xlsx", "tar")
_ECG_SUFFIXES = {*registry.BY_SUFFIX, ".xml"}
_MOST_KINDS = 8
_MAYBE_ECG_XML = re.compile("ecg|ekg|wave|<!entity", re.IGNORECASE)


@dataclass(frozen=True)
class Listing:
    """The records that a search found, and the files that it skipped."""

    inputs: list[Input]
    """The records, in a stable order."""
    others: list[Path]
    """The files that belong to no record. Hidden files and earlier results are not among them."""

    @property
    def passed_over(self) -> dict[str, int]:
        """The number of skipped files for each extension, the commonest first."""
        suffixes = (
            packed.without_gz(file).suffix + file.suffix * (file.suffix == ".gz")
            for file in self.others
        )
        return dict(
            Counter(suffix.lower() or "without extension" for suffix in suffixes).most_common()
        )

    @property
    def note(self) -> str:
        """A sentence about the skipped files, or the empty string if there are none."""
        if not self.others:
            return ""
        counts = [f"{count} {suffix}" for suffix, count in self.passed_over.items()]
        kinds = ", ".join(counts[:_MOST_KINDS]) + ", and others" * (len(counts) > _MOST_KINDS)
        files = "1 file was" if len(self.others) == 1 else f"{len(self.others)} files were"
        note = f"{files} passed over: {kinds} (such as {self.others[0].name})"
        return os.fsencode(note).decode(errors="backslashreplace")


def find_inputs(paths: Iterable[str | os.PathLike[str]]) -> list[Input]:
    """Find the ECG records in files, folders, archives and stacks.

    A damaged record is listed, and fails when it is read. Files that accompany a record, such as
    its annotations, are not listed separately.

    Parameters
    ----------
    paths : iterable of str or Path
        The files and folders to search. Folders are searched recursively.

    Returns
    -------
    list of Input
        Each record once, in a stable order.

    Raises
    ------
    UsageError
        A path does not exist.
    """
    return list_inputs(paths).inputs


def list_inputs(paths: Iterable[str | os.PathLike[str]]) -> Listing:
    """Find ECG records as `find_inputs` does, and also report the files that were skipped.

    Parameters
    ----------
    paths : iterable of str or Path
        The files and folders to search. Folders are searched recursively.

    Returns
    -------
    Listing
        The records, and the files that belong to none.
    """
    given = [Path(paths)] if isinstance(paths, str | os.PathLike) else [Path(p) for p in paths]
    files = {path: registry.main_file(path.absolute()) for path in given}
    if missing := [path for path, file in files.items() if not _exists(file)]:
        raise UsageError(f"no such file or folder: {missing[0]}")
    # A shell's `*` names a record's side files along with it.
    owners = {file.with_suffix("") for file in files.values() if _owns_side_files(file)}
    owned = {
        each
        for file in files.values()
        if file.suffix in (".mat", ".tsv", ".csv")
        for each in registry.companions(file)
    }

    found: dict[str, tuple[Path, Path]] = {}
    others: dict[Path, None] = {}
    for path, file in files.items():
        if path.is_dir() or _is_in_archive(file):
            folder = path.absolute()
            pairs = [(each, folder) for each in _walk(folder, set(), others)]
        elif file in owned or (
            file.with_suffix("") in owners and not _is_record(file, beside_header=True)
        ):
            pairs = []
        else:
            pairs = [(file, file.parent)]
        for record, base in pairs:
            found.setdefault(os.path.normpath(record), (record, base))
    records, bases = ([pair[side] for pair in found.values()] for side in (0, 1))
    entries = map(Input, unique_names(records, bases), records)
    inputs = told_apart([member for entry in entries for member in members(entry)])
    return Listing(inputs, [file for file in others if os.path.normpath(file) not in found])


def _exists(file: Path) -> bool:
    return os.path.lexists(file) or packed.is_file(split_member(file)[0]) or _is_in_archive(file)


def _is_in_archive(folder: Path) -> bool:
    """Whether the path is an archive, or a folder in one. A damaged one is a record that fails."""
    try:
        return packed.entries(folder) is not None
    except (OSError, ReadError):
        return False


def _owns_side_files(file: Path) -> bool:
    return file.suffix.lower() == ".hea" or (
        file.suffix.lower() in registry.ISHNE.suffixes and _is_record(file, beside_header=True)
    )


def _walk(folder: Path, visited: set[str], others: dict[Path, None]) -> Iterator[Path]:
    """The records below the folder. The files that belong to none go into `others`."""
    # Links are followed, but no folder is entered twice.
    if (real := os.path.realpath(folder)) in visited:
        return
    visited.add(real)
    try:
        limits.check_depth(0 if packed.in_archive(folder) else len(folder.parts))
        folders, files = packed.entries(folder) or _entries(folder)
    except (OSError, ReadError):
        yield folder  # It gets a failed row that says why.
        return
    if packed.is_zip(folder):
        others |= {folder / name.lstrip("/"): None for name in packed.unsafe_members(folder)}
    if _RUN_MARK in files:
        folders, others = folders - _RUN_FOLDERS, {}
    names = sorted(name for name in files if name[0] != ".")
    yield from _records_among(folder, names, others)
    for name in sorted(name for name in folders - {_MAC_FOLDER} if name[0] != "."):
        yield from _walk(folder / name, visited, others)


def _entries(folder: Path) -> tuple[set[str], set[str]]:
    """The folders, archives among them, and the files."""
    with os.scandir(folder) as listing:
        kinds = {each.name: _is_folder(each) for each in listing}
    folders = {name for name, is_folder in kinds.items() if is_folder}
    return folders, kinds.keys() - folders


def _is_folder(entry: os.DirEntry[str]) -> bool:
    try:
        return entry.is_dir() or (entry.name.lower().endswith(".zip") and entry.is_file())
    except OSError:
        return False


def _records_among(folder: Path, stored: list[str], others: dict[Path, None]) -> Iterator[Path]:
    # `a.csv.gz` counts as `a.csv`, and is a mere copy if that is there too.
    names: dict[str, str] = {}
    for name in stored:
        if names.setdefault(name.removesuffix(".gz"), name) != name:
            others[folder / name] = None
    headers = [name for name in names if name.lower().endswith(".hea")]
    stems = {name[:-4] for name in headers}
    parts = {
        os.path.normpath(part)
        for name in headers
        for part in mentioned_names(f"{folder}{os.sep}{name}")
        if part != name
    }
    unclaimed = {}
    for name, as_stored in names.items():
        if name in parts:
            continue
        stem, _, suffix = name.rpartition(".")
        # Annotation files are recognized by name, to avoid opening thousands of them.
        side_file = stem in stems and f".{suffix.lower()}" not in _ECG_SUFFIXES
        if side_file and suffix.lower() not in _NO_SIDE_FILES:
            continue
        if _is_record(path := folder / name, beside_header=stem in stems):
            yield path
            if stem not in stems:
                parts |= {file.name for file in registry.companions(path)}
        elif not (stem in stems and suffix == "ecg"):
            unclaimed[name] = folder / as_stored
    others |= {path: None for name, path in unclaimed.items() if name not in parts}


def _is_record(path: Path, *, beside_header: bool) -> bool:
    suffix = path.suffix.lower()
    if suffix == ".hea":
        return True
    if path.name == "DICOMDIR":
        return False
    expected = suffix in (*_ECG_SUFFIXES, ".dat") and suffix != ".txt"
    try:
        if not packed.is_file(path):
            return expected and not path.exists()  # A broken link, but not a pipe.
        head = registry.read_head(path)
    except (OSError, ReadError):
        return expected
    if registry.by_content(head):
        return True
    if suffix in registry.CSV.suffixes:
        return layout.holds_signal(path)
    if suffix == ".xml":
        return not registry.xml_root(head) or bool(_MAYBE_ECG_XML.search(registry.ascii_of(head)))
    if suffix in (".ecg", ".dat", ".mat"):
        return not (beside_header or head.startswith(ishne.THEW_MAGIC) or is_annotation_file(path))
    return expected
