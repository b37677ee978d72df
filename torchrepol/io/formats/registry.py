"""Detecting a file's format from its content, and finding the other files that belong to it."""

import os
import re
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

from torchrepol.errors import ReadError
from torchrepol.io import limits, packed
from torchrepol.io.contents import Contents
from torchrepol.io.formats import delimited, edf, ishne
from torchrepol.io.formats.arrays import hdf5, matlab, numpy_files, physionet_info
from torchrepol.io.formats.arrays.variables import Variables
from torchrepol.io.formats.devices import cardiosoft, dicom, hl7, muse, philips, schiller, scp
from torchrepol.io.formats.wfdb import annotations
from torchrepol.io.formats.wfdb.header import mentioned_files, read_header
from torchrepol.io.formats.wfdb.signals import read_wfdb
from torchrepol.io.read_errors import reading
from torchrepol.io.text import bids
from torchrepol.records import BeatLabels, Episode

_HEAD_BYTES = 4096


@dataclass(frozen=True)
class Format:
    """How to recognize a format, and its reader."""

    name: str
    read: Callable[[Path], Contents | Variables]
    suffixes: tuple[str, ...] = ()
    """They decide only when no format knows the content."""
    magic: bytes = b""
    magic_offset: int = 0
    xml_root: str = ""
    size_limit: int = limits.MAX_UNPACKED_BYTES
    """Unpacking stops here, since the reader would refuse the file."""


def _xml(name: str, read: Callable[[Path], Contents], root: str) -> Format:
    return Format(name, read, xml_root=root, size_limit=limits.MAX_DOCUMENT_BYTES)


WFDB = Format("WFDB", read_wfdb, (".hea",), size_limit=limits.MAX_HEADER_BYTES)
ISHNE = Format("ISHNE", ishne.read_ishne, (".ecg", ".ishne"), ishne.MAGIC)
CSV = Format(
    "CSV", delimited.read_delimited, (".csv", ".tsv", ".txt"), size_limit=limits.MAX_UNSLICED_BYTES
)
_ARRAYS = (
    Format("NumPy", numpy_files.read_npy, (".npy",), numpy_files.NPY_MAGIC),
    Format("NumPy archive", numpy_files.read_npz, (".npz",)),
    Format("MATLAB", matlab.read_matlab, (".mat",), matlab.MAGIC),
    Format("HDF5", hdf5.read_hdf5, (".h5", ".hdf5", ".hdf"), hdf5.MAGIC),
)
FORMATS = (
    WFDB,
    ISHNE,
    CSV,
    Format("EDF", edf.read_edf, (".edf",), edf.MAGIC),
    Format("BDF", edf.read_edf, (".bdf",), edf.BDF_MAGIC),
    *_ARRAYS,
    _xml("Schiller XML", schiller.read_schiller, "SchillerEDI"),
    _xml("MUSE XML", muse.read_muse, "RestingECG"),
    _xml("CardioSoft XML", cardiosoft.read_cardiosoft, "CardiologyXML"),
    _xml("Philips XML", philips.read_philips, "restingecgdata"),
    _xml("HL7 aECG", hl7.read_hl7, "AnnotatedECG"),
    Format("SCP-ECG", scp.read_scp, (".scp",), b"SCPECG", 16, size_limit=limits.MAX_DOCUMENT_BYTES),
    Format(
        "DICOM", dicom.read_dicom, (".dcm",), b"DICM", 128, size_limit=limits.MAX_DOCUMENT_BYTES
    ),
)
BY_SUFFIX = {suffix: each for each in FORMATS for suffix in each.suffixes}
_ARRAY_ENDINGS = tuple(s + gz for each in _ARRAYS for s in each.suffixes for gz in ("", ".gz"))
_XML_ROOT = re.compile(r"<(?:[\w.-]+[:.])?([A-Za-z_][\w-]*)[\s>/]")


def may_be_stack(path: str | Path) -> bool:
    return os.fspath(path).lower().endswith(_ARRAY_ENDINGS)


def main_file(path: Path) -> Path:
    """The header, if `path` is a WFDB record's name or its signal file; else `path`."""
    if str(path).endswith(".hea"):
        return path
    if path.suffix == ".gz" and packed.real_file(plain := packed.without_gz(path)) == path:
        path = plain
    suffix = path.suffix.lower()
    if suffix == ".hea" or not path.name:
        return path
    if packed.is_file(f"{path}.hea"):
        return Path(f"{path}.hea")
    if suffix in (".dat", ".mat") and path in mentioned_files(header := path.with_suffix(".hea")):
        return header
    return path


def companions(path: Path) -> list[Path]:
    """The other files that belong to a record: signals, segments, and labels if there are any."""
    path = packed.without_gz(path)
    if (suffix := path.suffix.lower()) == ".mat":
        return list(filter(packed.is_file, [physionet_info.info_file(path)]))
    if suffix != ".hea":
        labels = filter(packed.is_file, ishne.thew_files(path)) if path.name else ()
        return [*labels, *bids.side_files(path)]
    named = mentioned_files(path)
    inner = [file for each in named if each.name.endswith(".hea") for file in mentioned_files(each)]
    return [*named, *inner, *annotations.annotation_files(path)]


def read_head(path: Path) -> bytes:
    return packed.read_head(path, _HEAD_BYTES)


def by_content(head: bytes) -> Format | None:
    for each in FORMATS:
        if each.magic and head.startswith(each.magic, each.magic_offset):
            # EDF's mark is only a zero and spaces, as in a padded table of numbers.
            return None if each.magic == edf.MAGIC and b"\n" in head[:256] else each
    root = xml_root(head)
    return next((each for each in FORMATS if root and each.xml_root == root), None)


def ascii_of(head: bytes) -> str:
    """The ASCII letters of a file's first bytes. They spell XML's markup in any encoding."""
    return head.replace(b"\0", b"").decode("ascii", errors="ignore")


def xml_root(head: bytes) -> str:
    """The name of the first element, without its prefix; empty if this is not XML."""
    content = ascii_of(head).lstrip()
    if not content.startswith("<"):
        return ""
    match = _XML_ROOT.search(re.sub(r"<!--.*?-->", "", content, flags=re.DOTALL))
    return match[1] if match else ""


def format_of(path: Path) -> Format:
    suffix = packed.without_gz(path).suffix.lower()
    if suffix == ".hea":
        return WFDB
    if not (head := read_head(path)):
        raise ReadError("is empty")
    if "<!ENTITY" in ascii_of(head):
        raise ReadError("declares XML entities, which are never expanded")
    if found := by_content(head):
        return found
    if head.startswith(ishne.THEW_MAGIC) or annotations.is_annotation_file(path):
        raise ReadError("holds beat annotations, not a signal")
    if suffix in BY_SUFFIX:
        return BY_SUFFIX[suffix]
    if packed.is_zip(path):
        packed.entries(path)  # Raises if it is damaged.
        raise ReadError(f"is an archive; name one record in it, as in {path.name}/record.hea")
    if suffix == ".dat":
        raise ReadError("is named by no WFDB header (.hea) beside it")
    raise ReadError(f"unknown format; expected {', '.join(each.name for each in FORMATS)}")


def read_episodes(path: Path, found: Format, fs: float) -> tuple[Episode, ...]:
    """The rhythms of the first WFDB annotation file that has any."""
    for file in annotations.annotation_files(path) if found is WFDB else ():
        with reading(file):
            if not read_head(file).startswith((ishne.MAGIC, ishne.THEW_MAGIC)) and (
                episodes := annotations.read_episodes(file, read_header(path).fs or fs)
            ):
                return episodes
    return ()


def read_labels(path: Path, found: Format, fs: float) -> BeatLabels | None:
    files = annotations.annotation_files(path) if found is WFDB else ishne.thew_files(path)
    for file in filter(packed.is_file, files):
        with reading(file):
            head = read_head(file)
            if found is ISHNE:
                labels = ishne.read_thew(file, fs)
            elif found is WFDB and not head.startswith((ishne.MAGIC, ishne.THEW_MAGIC)):
                labels = annotations.read_annotations(file, read_header(path).fs or fs)
            else:
                continue
        # An `.atr` file may hold only rhythm marks, with the beats in a `.qrs` file.
        if len(labels.time_s):
            return labels
    return None
