"""Size limits, set above any real use. Headers are checked before memory is allocated."""

import stat
from pathlib import Path

from torchrepol.errors import ReadError

MAX_DAYS = 14
MAX_CHANNELS = 256
MAX_RATE_HZ = 50_000
MAX_HEADER_BYTES = 4 << 20
MAX_DOCUMENT_BYTES = 64 << 20
"""XML, SCP, DICOM and annotations."""
MAX_TABLE_BYTES = 256 << 20
"""Manifests. MIMIC-IV-ECG's has 800,000 rows."""
MAX_UNSLICED_BYTES = 1 << 30
"""Signals that can only be loaded whole: CSV, and one record in `.npz`, MATLAB or HDF5."""
MAX_UNPACKED_BYTES = 32 << 30
"""One file in an archive, or one compressed stack. It is unpacked to the disk."""
MAX_PACKING_RATIO = 200
"""For what unpacks to more than a document may have. Signals shrink to a tenth at best."""
MAX_STACK_RECORDS = 2_000_000
MAX_FOLDER_DEPTH = 100


def check_size(name: str, size: int, limit: int) -> None:
    if size > limit:
        raise ReadError(f"{name} takes {size} bytes, over the limit of {limit >> 20} MiB")


def check_unpacked(size: int, packed_size: int) -> None:
    check_size("unpacked, it", size, MAX_UNPACKED_BYTES)
    if size > max(MAX_DOCUMENT_BYTES, MAX_PACKING_RATIO * packed_size):
        raise ReadError(f"unpacks to over {MAX_PACKING_RATIO} times its size, which is the limit")


def check_depth(n_folders: int) -> None:
    if n_folders > MAX_FOLDER_DEPTH:
        raise ReadError(f"folders are nested {n_folders} deep; the limit is {MAX_FOLDER_DEPTH}")


def check_channels(count: int) -> None:
    if not 0 <= count <= MAX_CHANNELS:
        raise ReadError(f"{count} channels; the limit is {MAX_CHANNELS}")


def check_timing(fs: float, n_samples: int) -> None:
    if not 0 < fs <= MAX_RATE_HZ:
        raise ReadError(f"a sampling rate of {fs:g} Hz; the limits are 0 and {MAX_RATE_HZ} Hz")
    check_duration(n_samples / fs)


def check_duration(seconds: float) -> None:
    if (days := seconds / 86_400) > MAX_DAYS:
        raise ReadError(f"a duration of {days:.4g} days; the limit is {MAX_DAYS} days")


def check_holds(path: Path, needed: int) -> None:
    """Refuse a file that is shorter than its header says."""
    try:
        status = path.stat()
    except (FileNotFoundError, NotADirectoryError, ValueError):
        status = None
    if status is None or not stat.S_ISREG(status.st_mode):
        raise ReadError(f"{path.name} is missing: expected {needed} bytes, found 0")
    if (size := status.st_size) < needed:
        raise ReadError(f"{path.name} is too short: expected {needed} bytes, found {size}")
