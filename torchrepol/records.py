"""Single ECG records, whose samples are read on demand, and padded batches of records."""

import datetime
import math
from collections import Counter
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import InitVar, dataclass, field, replace
from typing import TYPE_CHECKING, Annotated, Any, Literal, NamedTuple, Self, TypeVar

import torch
from torch import Tensor

from torchrepol import leads as lead_names
from torchrepol.errors import UsageError
from torchrepol.ops.precision import check_device
from torchrepol.tensors import DECLARED_UNKNOWN, UNKNOWN_UNIT, checked_lengths, in_millivolts

Rhythm = Literal["sinus", "af"]

SampleSource = Callable[[Sequence[int], int, int], Tensor]
"""`(lead numbers, start, stop)` to `(lead, time)` in mV, with NaN for invalid samples."""
Span = tuple[float, float]
"""A start and an end, in seconds from the start of a recording."""
JOINT_S = 2.0
"""The gap between joined spans. It is long enough that no beat or interval reaches across it."""


class Episode(NamedTuple):
    """A period of one rhythm. The rhythm is `None` if it is neither sinus rhythm nor AF."""

    start_s: float
    end_s: float
    rhythm: Rhythm | None


# Lightning casts a batch by assigning to each field of a dataclass, down to the last tensor, which
# would round times in seconds. It skips an `InitVar`, which `dataclasses.replace` still keeps.
_Kept = TypeVar("_Kept")
if TYPE_CHECKING:
    NeverCast = Annotated[_Kept, "an attribute"]
else:
    NeverCast = InitVar


@dataclass(frozen=True, eq=False)
class BeatLabels:
    """The beat annotations that came with a record."""

    time_s: Tensor
    """`(beat,)`, float64, increasing."""
    normal: Tensor
    """`(beat,)`, bool: whether the beat is a sinus beat, or a conducted beat in AF."""


@dataclass(frozen=True, eq=False)
class RecordInfo:
    """What is known of a record besides its samples. Nothing here identifies a patient."""

    name: str = ""
    rhythm: Rhythm | None = None
    """The declared rhythm, which replaces detection."""
    start_time: datetime.time | None = None
    labels: BeatLabels | None = None
    warnings: tuple[str, ...] = ()
    stated: Mapping[str, float | str] = field(default_factory=dict)
    """What the file itself says, by column name, such as `machine_qt_ms`."""
    dropped_leads: tuple[str, ...] = ()
    """Leads that a reader has ruled out."""
    corrected_qt_ms: float | None = None
    """A reader's corrected QT, which moves the T end of the median beat."""
    unknown_scale: str = ""
    """Why the samples are not in true mV, or empty if they are. Without a scale, only intervals are
    measured.
    """
    episodes: tuple[Episode, ...] = ()
    """The rhythm annotations that came with the record, in order."""
    spans_s: tuple[Span, ...] = ()
    """The parts of the recording that this record holds, if it is an excerpt."""
    split: bool = False
    """Whether those spans are the episodes of its `rhythm`."""
    baseline: "Record | str" = ""
    """The record that the `change` family compares with, or the reason why there is none."""

    def time_of_day(self, time_s: float) -> datetime.time | None:
        """Return the clock time `time_s` after the record's start, or `None` if it is unknown."""
        if self.start_time is None:
            return None
        any_day = datetime.datetime.combine(datetime.date(2000, 1, 1), self.start_time)
        return (any_day + datetime.timedelta(seconds=time_s)).time()

    corrected_marks_ms: Mapping[str, float] = field(default_factory=dict)
    """A reader's `qrs_on`, `qrs_end` and `t_peak` of the median beat, from its QRS complex."""


@dataclass(frozen=True, eq=False)
class Record:
    """One ECG recording, whose samples are read only when they are asked for.

    Get one from `tr.read` or `Record.from_array`.

    Attributes
    ----------
    fs : float
        The sampling rate in Hz.
    leads : tuple of str
        The names of the leads, in their standard spelling.
    n_samples : int
        The number of samples in each lead.
    source : callable
        A function of `(lead numbers, start, stop)` that reads the samples. Use `read` instead.
    info : RecordInfo
        What else is known of the record: its name, declared rhythm, start time, annotations and the
        reader's warnings.
    """

    fs: float
    leads: tuple[str, ...]
    n_samples: int
    source: SampleSource = field(repr=False)
    info: RecordInfo = field(default_factory=RecordInfo)

    def __post_init__(self) -> None:
        object.__setattr__(self, "leads", _checked_leads(self.leads, self.fs))

    @classmethod
    def from_array(
        cls,
        signal: Any,
        *,
        fs: float,
        leads: Sequence[str],
        name: str = "",
        rhythm: Rhythm | None = None,
        start_time: datetime.time | None = None,
        units: str | float | None = None,
    ) -> Self:
        """Make a record from samples in memory.

        Parameters
        ----------
        signal : Tensor or ndarray, shape (lead, time)
            The samples. NaN marks invalid ones. A tensor keeps its gradient.
        fs : float
            The sampling rate in Hz.
        leads : sequence of str
            The name of each lead, such as `["I", "II", "V1"]`.
        name : str
            The record's name in result tables.
        rhythm : {"sinus", "af"}, optional
            The rhythm, if it is known. By default it is detected.
        start_time : datetime.time, optional
            The time of day of the first sample.
        units : str or float, optional
            `"mV"`, `"uV"`, `"V"`, or the size of one count in mV. Integers need it, and floats are
            taken as mV without it. With `"unknown"`, only intervals are measured.

        Returns
        -------
        Record
            The record, with its samples in mV.

        Examples
        --------
        >>> record = Record.from_array(torch.zeros(2, 5000), fs=500, leads=["i", "v1"])
        >>> record.leads, record.duration_s
        (('I', 'V1'), 10.0)
        """
        samples = in_millivolts(signal, units)
        if samples.ndim != 2 or len(samples) != len(leads):
            raise UsageError(
                f"signal: expected shape ({len(leads)} leads, time), got {tuple(samples.shape)}"
            )
        info = RecordInfo(name, start_time=start_time, unknown_scale=_why_unscaled(units))
        record = cls(fs, tuple(leads), samples.shape[1], _InMemory(samples), info)
        return record.declared(rhythm) if rhythm else record

    @property
    def name(self) -> str:
        """The record's name in result tables."""
        return self.info.name

    @property
    def duration_s(self) -> float:
        """The length of the record in seconds."""
        return self.n_samples / self.fs

    @property
    def signal(self) -> Tensor:
        """All samples, `(lead, time)` in mV."""
        return self.read()

    def declared(self, rhythm: Rhythm) -> Self:
        """Declare the record's rhythm, so that it is not detected.

        Parameters
        ----------
        rhythm : {"sinus", "af"}
            Sinus rhythm or atrial fibrillation.

        Returns
        -------
        Record
            A copy with that rhythm.
        """
        if rhythm not in ("sinus", "af"):
            raise UsageError(f"rhythm: expected 'sinus' or 'af', got {rhythm!r}")
        return replace(self, info=replace(self.info, rhythm=rhythm))

    def against(self, baseline: "Record | str") -> Self:
        """Attach the baseline record that the `change` family compares this record with.

        Parameters
        ----------
        baseline : Record or str
            The baseline record, or the reason why there is none.

        Returns
        -------
        Record
            A copy with that baseline.
        """
        return replace(self, info=replace(self.info, baseline=baseline))

    def read(
        self, *, leads: Sequence[str] | None = None, start: int = 0, stop: int | None = None
    ) -> Tensor:
        """Read a range of samples.

        Parameters
        ----------
        leads : sequence of str, optional
            The leads to read; by default all. Missing limb leads are derived from the others.
        start : int
            The first sample, counted from 0.
        stop : int, optional
            The sample after the last one; by default the end of the record.

        Returns
        -------
        Tensor, shape (lead, time)
            The samples in mV, with NaN for invalid ones.
        """
        if start < 0 or (stop is not None and stop < start):
            raise UsageError(f"expected 0 <= start <= stop, got start={start} and stop={stop}")
        stop = self.n_samples if stop is None else min(stop, self.n_samples)
        wanted = self.leads if leads is None else lead_names.resolve(leads, self.leads)
        needed = lead_names.sources(wanted, self.leads)
        samples = self.source([self.leads.index(name) for name in needed], min(start, stop), stop)
        return lead_names.select(samples, needed, wanted)

    def with_leads(self, leads: Sequence[str]) -> Self:
        """Select leads, without reading any samples.

        Parameters
        ----------
        leads : sequence of str
            The leads to keep. Missing limb leads are derived from the others.

        Returns
        -------
        Record
            A record with those leads, in that order.
        """
        wanted = lead_names.resolve(leads, self.leads)
        return replace(self, leads=wanted, source=_LeadsOf(self, wanted))


@dataclass(eq=False)
class ECGBatch:
    """Records of one sampling rate in one tensor, padded at their ends to the same length.

    Make one with `from_tensor` or `from_records`. `len(batch)` is the number of records, and
    `batch[index]` is a batch of the selected ones.

    Attributes
    ----------
    signal : Tensor, shape (record, lead, time)
        The samples in mV. NaN marks invalid samples, and leads that a record lacks.
    lengths : integer Tensor, shape (record,)
        The number of samples in each record, without the padding.
    fs : float
        The sampling rate in Hz.
    leads : tuple of str
        The names of the leads, in their standard spelling.
    info : tuple of RecordInfo
        Each record's name, declared rhythm and annotations.
    """

    signal: Tensor
    lengths: Tensor
    fs: float
    leads: tuple[str, ...]
    info: NeverCast[tuple[RecordInfo, ...]] = ()

    def __post_init__(self, info: tuple[RecordInfo, ...]) -> None:  # type: ignore[override]
        self.leads = _checked_leads(self.leads, self.fs)
        for name in ("signal", "lengths"):
            if not isinstance(value := getattr(self, name), Tensor):
                raise UsageError(
                    f"{name}: expected a tensor, got {type(value).__name__}; "
                    "ECGBatch.from_tensor takes arrays and lists"
                )
        check_device(self.signal.device.type, "signal")
        expected = (len(self.lengths), len(self.leads))
        if self.signal.shape[:-1] != expected or not self.signal.is_floating_point():
            raise UsageError(
                f"signal: expected floats of shape ({expected[0]} records, {expected[1]} leads, "
                f"time), got {self.signal.dtype} of shape {tuple(self.signal.shape)}"
            )
        self.info = info or (RecordInfo(),) * len(self)

    @classmethod
    def from_tensor(
        cls,
        signal: Any,
        *,
        fs: float,
        leads: Sequence[str],
        lengths: Any = None,
        units: str | float | None = None,
    ) -> Self:
        """Make a batch from samples in memory.

        Parameters
        ----------
        signal : Tensor or ndarray, shape (record, lead, time)
            The samples. NaN marks invalid ones. A tensor keeps its gradient and its device.
        fs : float
            The sampling rate in Hz.
        leads : sequence of str
            The name of each lead.
        lengths : integer Tensor or list, shape (record,), optional
            The number of samples in each record, without the padding. By default nothing is
            padding.
        units : str or float, optional
            `"mV"`, `"uV"`, `"V"`, or the size of one count in mV. Integers need it, and floats are
            taken as mV without it. With `"unknown"`, only intervals are measured.

        Returns
        -------
        ECGBatch
            The batch in mV. It is float64 if `signal` was, and float32 otherwise.

        Examples
        --------
        >>> ECGBatch.from_tensor(torch.zeros(4, 2, 5000), fs=500, leads=["i", "ii"]).leads
        ('I', 'II')
        """
        samples, leads = in_millivolts(signal, units), _checked_leads(leads, fs)
        if samples.ndim != 3 or samples.shape[1] != len(leads):
            turned = samples.ndim == 3 and samples.shape[2] == len(leads)
            raise UsageError(
                f"signal: expected shape (record, {len(leads)} leads, time), got "
                f"{tuple(samples.shape)}{'; pass signal.swapaxes(1, 2)' if turned else ''}"
            )
        info = (RecordInfo(unknown_scale=_why_unscaled(units)),) * len(samples)
        return cls(samples, checked_lengths(lengths, samples), fs, leads, info)

    @classmethod
    def from_records(
        cls,
        records: Sequence[Record],
        *,
        leads: Sequence[str] | None = None,
        start: int = 0,
        stop: int | None = None,
    ) -> Self:
        """Read records of one sampling rate into a batch.

        Parameters
        ----------
        records : sequence of Record
            The records. Use `tr.resample` first if their rates differ.
        leads : sequence of str, optional
            The leads to read, matched by name. By default every lead that any record has. A lead
            that a record lacks is filled with NaN.
        start : int
            The first sample to read, counted from 0.
        stop : int, optional
            The sample after the last one; by default the end of each record.

        Returns
        -------
        ECGBatch
            The batch, padded to the longest record. Records from files are read to the CPU.
        """
        fs, names = common_rate(records), all_leads(records)
        if leads is not None:
            names = lead_names.resolve(leads, names)
        signals = [_read_or_nan(record, names, start, stop) for record in records]
        lengths = [signal.shape[-1] for signal in signals]
        longest = max(lengths)
        padded = [
            signal if n == longest else torch.nn.functional.pad(signal, (0, longest - n))
            for signal, n in zip(signals, lengths, strict=True)
        ]
        signal = torch.stack(padded)
        info = tuple(record.info for record in records)
        return cls(signal, torch.tensor(lengths, device=signal.device), fs, names, info)

    def __len__(self) -> int:
        return len(self.lengths)

    def __getitem__(self, index: int | slice | Sequence[int] | Tensor) -> Self:
        """The chosen records, as a batch even if there is one."""
        chosen = index.cpu() if isinstance(index, Tensor) else index
        rows = torch.arange(len(self), device="cpu")[chosen].reshape(-1)
        info = tuple(self.info[row] for row in rows.tolist())
        return replace(self, signal=self.signal[rows], lengths=self.lengths[rows], info=info)

    def to(self, target: torch.device | str | torch.dtype, *, non_blocking: bool = False) -> Self:
        """Move the batch to another device, or convert it to another floating-point type.

        Parameters
        ----------
        target : torch.device, str or torch.dtype
            The device, or the type of the signal.
        non_blocking : bool
            Whether the copy may be asynchronous, as in `torch.Tensor.to`.

        Returns
        -------
        ECGBatch
            The moved or converted batch. The gradient passes through.
        """
        check_device(target, "target")
        signal = self.signal.to(target, non_blocking=non_blocking)
        lengths = self.lengths.to(signal.device, non_blocking=non_blocking)
        return replace(self, signal=signal, lengths=lengths)

    def pin_memory(self) -> Self:
        """Copy the batch to page-locked memory, for asynchronous transfer to a GPU.

        Returns
        -------
        ECGBatch
            The pinned batch, or this batch if there is no GPU.
        """
        if not torch.cuda.is_available():
            return self
        return replace(self, signal=self.signal.pin_memory(), lengths=self.lengths.pin_memory())

    def at_least_float32(self) -> Self:
        """Convert a half-precision signal, which is too coarse to analyze, to float32.

        Returns
        -------
        ECGBatch
            A float64 batch unchanged, and any other as float32.
        """
        return self if self.signal.dtype == torch.float64 else self.to(torch.float32)

    def with_signal(self, signal: Tensor) -> Self:
        """Replace the samples, for example by the output of a denoiser.

        Parameters
        ----------
        signal : Tensor, shape (record, lead, time)
            The new samples in mV. They keep their gradient.

        Returns
        -------
        ECGBatch
            A batch with the same lengths, rate, leads and `info`.
        """
        return replace(self, signal=signal)

    def with_leads(self, leads: Sequence[str]) -> Self:
        """Select leads.

        Parameters
        ----------
        leads : sequence of str
            The leads to keep. Missing limb leads are derived from the others.

        Returns
        -------
        ECGBatch
            A batch with those leads, in that order. The gradient passes through.
        """
        wanted = lead_names.resolve(leads, self.leads)
        signal = lead_names.select(self.signal, self.leads, wanted)
        return replace(self, signal=signal, leads=wanted)


def common_rate(records: Sequence[Record]) -> float:
    listed = isinstance(records, Sequence) and not isinstance(records, str)
    for each in records if listed else [records]:
        if not (listed and isinstance(each, Record)):
            got = f"{'a list with ' if listed else ''}{type(each).__name__}"
            raise UsageError(
                f"records: expected an ECGBatch or a list of Records, got {got}; see tr.read "
                "for files and ECGBatch.from_tensor for tensors"
            )
    rates = sorted({record.fs for record in records})
    if not rates:
        raise UsageError("records: expected at least one record, got none")
    if len(rates) > 1:
        got = ", ".join(f"{rate:g}" for rate in rates)
        raise UsageError(f"records: expected one sampling rate, got {got} Hz; see tr.resample")
    return rates[0]


def all_leads(records: Sequence[Record]) -> tuple[str, ...]:
    return tuple(dict.fromkeys(name for record in records for name in record.leads))


def _why_unscaled(units: str | float | None) -> str:
    return DECLARED_UNKNOWN if units == UNKNOWN_UNIT else ""


def _read_or_nan(record: Record, names: Sequence[str], start: int, stop: int | None) -> Tensor:
    offered = lead_names.available(record.leads)
    present = [name for name in names if name in offered]
    if not present:
        raise UsageError(f"record {record.name!r} has none of the leads {', '.join(names)}")
    samples = record.read(leads=present, start=start, stop=stop)
    if len(present) == len(names):
        return samples
    rows = dict(zip(present, samples, strict=True))
    absent = torch.full_like(samples[0], math.nan)
    return torch.stack([rows.get(name, absent) for name in names])


def _checked_leads(leads: Sequence[str], fs: float) -> tuple[str, ...]:
    if not (hasattr(fs, "__float__") and math.isfinite(fs) and fs > 0):
        raise UsageError(f"fs: expected a positive rate in Hz, got {fs!r}")
    if not isinstance(leads, Iterable) or not all(isinstance(name, str) for name in leads):
        raise UsageError(f"leads: expected a list of names, such as ['I', 'II'], got {leads!r}")
    names = tuple(lead_names.canonical(name) for name in leads)
    if not names:
        raise UsageError("leads: expected at least one name, got none")
    if repeated := [name for name, count in Counter(names).items() if count > 1]:
        raise UsageError(f"leads: expected each name once, got {', '.join(repeated)} again")
    return names


@dataclass(frozen=True)
class _InMemory:
    samples: Tensor

    def __call__(self, rows: Sequence[int], start: int, stop: int) -> Tensor:
        return torch.stack([self.samples[row, start:stop] for row in rows])


@dataclass(frozen=True)
class _LeadsOf:
    record: Record
    leads: tuple[str, ...]

    def __call__(self, rows: Sequence[int], start: int, stop: int) -> Tensor:
        return self.record.read(leads=[self.leads[row] for row in rows], start=start, stop=stop)
