"""EDF, EDF+ and their 24-bit variant BDF. A discontinuity becomes NaN of its true length.

edfio is not used: it silently repairs a wrong count, and cannot read BDF in slices, which a Holter
recording needs.
"""

import datetime
import math
import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from torchrepol.errors import ReadError
from torchrepol.io import limits
from torchrepol.io.contents import Channel, Contents, clock_time
from torchrepol.io.formats.frames import three_byte_words
from torchrepol.io.stated import Stated, stated_in

MAGIC = b"0       "
BDF_MAGIC = b"\xffBIOSEMI"
_BLOCK = 256
# Where each field of the signals begins, in bytes for each signal, and its width.
_LABEL, _UNIT, _SAMPLES = (0, 16), (96, 8), (216, 8)
_RANGES = ((104, 8), (112, 8), (120, 8), (128, 8))
_ANNOTATIONS = ("EDF Annotations", "BDF Annotations")
_READ_BYTES = 4 << 20
_ONSET = re.compile(rb"[-+]\d{1,12}(?:\.\d*)?(?=[\x14\x15])")
# Time stamps are rounded decimals; a smaller step than this is no discontinuity.
_JITTER_S = 1e-3


@dataclass(frozen=True)
class _EdfLayout:
    header_bytes: int
    sample_bytes: int
    per_record: tuple[int, ...]
    """The samples of each signal in a data record."""
    n_records: int
    record_s: float

    def offset(self, row: int) -> int:
        """Where in a data record a signal begins."""
        return self.sample_bytes * sum(self.per_record[:row])

    @property
    def record_bytes(self) -> int:
        return self.offset(len(self.per_record))


@dataclass(frozen=True)
class _ContinuousRecords:
    """Data records that follow each other without a gap."""

    first_record: int
    n_records: int
    onset_s: float


def read_edf(path: Path) -> Contents:
    fixed, signals = _header(path)
    layout, miscount = _layout(path, fixed, signals)
    labels = _texts(signals, _LABEL)
    stamps = next((row for row, label in enumerate(labels) if label in _ANNOTATIONS), None)
    runs = _runs(path, layout, stamps, discontinuous=fixed[193:197] == b"DF+D")
    rows = [row for row, label in enumerate(labels) if label not in _ANNOTATIONS]
    channels = _channels(signals, layout, runs[-1])
    lost_s = runs[-1].onset_s - runs[-1].first_record * layout.record_s
    gaps = f"discontinuous: {len(runs) - 1} gap(s), {lost_s:g} s in all, left empty"
    return Contents(
        [channels[row] for row in rows],
        _Samples(path, layout, runs, rows),
        _start_time(fixed),
        stated=_sex(fixed),
    ).warned(miscount, gaps if len(runs) > 1 else "")


def _header(path: Path) -> tuple[bytes, bytes]:
    """The fixed part, and that which describes the signals."""
    limits.check_holds(path, _BLOCK)
    with path.open("rb") as file:
        fixed = file.read(_BLOCK)
        if not fixed.startswith((b"0", BDF_MAGIC)):
            raise ReadError("does not begin as an EDF or BDF file does")
        count = _whole(fixed[252:256].decode("latin-1"), "number of signals")
        limits.check_channels(count)
        limits.check_holds(path, _BLOCK * (count + 1))
        return fixed, file.read(_BLOCK * count)


def _texts(signals: bytes, field: tuple[int, int]) -> list[str]:
    count, (start, width) = len(signals) // _BLOCK, field
    cells = (signals[start * count + width * row :][:width] for row in range(count))
    return [cell.decode("latin-1").strip(" \0") for cell in cells]


def _number(text: str) -> float:
    try:
        return float(text.strip(" \0").replace(",", "."))
    except ValueError:
        return math.nan


def _whole(text: str, what: str) -> int:
    if not (number := _number(text)).is_integer() or abs(number) >= 1e8:
        raise ReadError(f"damaged header: the {what} is not a whole number")
    return int(number)


def _layout(path: Path, fixed: bytes, signals: bytes) -> tuple[_EdfLayout, str]:
    """The data records that exist, and a warning if the header counts others."""
    text, header_bytes = fixed.decode("latin-1"), _BLOCK + len(signals)
    per_record = tuple(_whole(each, "number of samples") for each in _texts(signals, _SAMPLES))
    claimed, record_s = _whole(text[236:244], "number of data records"), _number(text[244:252])
    if not any(per_record) or record_s == 0:
        raise ReadError("no signals")
    if _number(text[184:192]) != header_bytes or min(per_record) < 0 or not 1e-9 < record_s < 1e9:
        raise ReadError("the header contradicts itself")
    sample_bytes = 3 if fixed.startswith(BDF_MAGIC) else 2
    record_bytes = sample_bytes * sum(per_record)
    held, rest = divmod(path.stat().st_size - header_bytes, record_bytes)
    if not held:
        limits.check_holds(path, header_bytes + max(1, claimed) * record_bytes)
    limits.check_duration(held * record_s)
    warning = ""
    if claimed not in (held, -1):  # -1: the recorder did not get to write the count.
        warning = (
            f"the header counts {claimed} data records, but the file holds {held} whole ones; "
            f"those {held * record_s:g} s are used"
        )
    elif rest:
        warning = f"the last {rest} bytes are no whole data record, and are left out"
    return _EdfLayout(header_bytes, sample_bytes, per_record, held, record_s), warning


def _runs(
    path: Path, layout: _EdfLayout, stamps: int | None, *, discontinuous: bool
) -> list[_ContinuousRecords]:
    whole = [_ContinuousRecords(0, layout.n_records, 0.0)]
    if layout.n_records < 2 or (stamps is None and not discontinuous):
        return whole
    if stamps is None:
        raise ReadError("discontinuous, but without time stamps")
    first, last = _onsets(path, layout, stamps, [0, layout.n_records - 1])
    excess_s = last - first - (layout.n_records - 1) * layout.record_s
    if excess_s < _JITTER_S and not discontinuous:
        return whole
    onsets = _onsets(path, layout, stamps, range(layout.n_records)) - first
    gaps = np.diff(onsets) - layout.record_s
    if gaps.min() <= -_JITTER_S:
        raise ReadError("discontinuous, with data records that overlap in time")
    starts = [0, *(np.flatnonzero(gaps >= _JITTER_S) + 1).tolist()]
    stops = [*starts[1:], layout.n_records]
    return [
        _ContinuousRecords(a, b - a, float(onsets[a])) for a, b in zip(starts, stops, strict=True)
    ]


def _onsets(path: Path, layout: _EdfLayout, stamps: int, records: Sequence[int]) -> np.ndarray:
    onsets, first, hop = [], layout.header_bytes + layout.offset(stamps), layout.record_bytes
    with path.open("rb", buffering=0) as file:
        for record in records:
            file.seek(first + record * hop)
            if not (stamp := _ONSET.match(file.read(48))):
                raise ReadError(f"data record {record + 1} has no time stamp: maybe discontinuous")
            onsets.append(float(stamp[0]))
    return np.array(onsets)


def _channels(signals: bytes, layout: _EdfLayout, last: _ContinuousRecords) -> list[Channel]:
    ranges = zip(*(map(_number, _texts(signals, field)) for field in _RANGES), strict=True)
    described = (_texts(signals, _LABEL), _texts(signals, _UNIT), layout.per_record, ranges)
    channels = []
    for label, unit, count, (low, high, lowest, highest) in zip(*described, strict=True):
        fs = round(count / layout.record_s, 9)
        # An unused channel has no range, or no samples.
        step = (high - low) / (highest - lowest) if highest != lowest and count else 0.0
        zero = highest - high / step if step else 0.0
        n_samples = round(last.onset_s * fs) + last.n_records * count
        channels.append(Channel(label, n_samples, fs, unit, step, zero))
    return channels


def _sex(fixed: bytes) -> Stated:
    """In EDF+, the second word of the patient's field."""
    words = fixed[8:88].decode("latin-1").split() if fixed[193:196] == b"DF+" else []
    return stated_in(("sex", word) for word in words[1:2])


def _start_time(fixed: bytes) -> datetime.time | None:
    match = re.fullmatch(rb"(\d\d)\D(\d\d)\D(\d\d)", fixed[176:184])
    anonymized = fixed[168:184] == b"01.01.8500.00.00"
    return clock_time(*map(int, match.groups())) if match and not anonymized else None


@dataclass(frozen=True)
class _Samples:
    path: Path
    layout: _EdfLayout
    runs: Sequence[_ContinuousRecords]
    rows: Sequence[int]
    """Each channel's place among the file's signals."""

    def __call__(self, rows: Sequence[int], start: int, stop: int) -> Tensor:
        samples = np.full((len(rows), stop - start), np.nan, np.float32)
        signals = [self.rows[row] for row in rows]
        count = self.layout.per_record[signals[0]]
        hop = count * max(1, _READ_BYTES // self.layout.record_bytes)
        for run in self.runs:
            origin = round(run.onset_s * count / self.layout.record_s)
            end = min(stop, origin + run.n_records * count)
            for low in range(max(start, origin), end, hop):
                high = min(low + hop, end)
                first, skip = divmod(low - origin, count)
                records = self._records(run.first_record + first, -((low - skip - high) // count))
                for target, row in zip(samples, signals, strict=True):
                    values = self._decoded(records, row)
                    target[low - start : high - start] = values[skip : skip + high - low]
        return torch.from_numpy(samples)

    def _records(self, first: int, count: int) -> np.ndarray:
        size = self.layout.record_bytes
        offset = self.layout.header_bytes + first * size
        data = np.fromfile(self.path, np.uint8, count * size, offset=offset)
        if len(data) < count * size:
            raise ReadError(f"{self.path.name} has become shorter since it was opened")
        return data.reshape(count, size)

    def _decoded(self, records: np.ndarray, row: int) -> np.ndarray:
        data = records[:, self.layout.offset(row) : self.layout.offset(row + 1)].ravel()
        wide = self.layout.sample_bytes == 3
        return three_byte_words(data.reshape(-1, 3)) if wide else data.view("<i2")
