"""A batch as its files store it: 16-bit integers, which reach a GPU in half the time of floats."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import torch
from torch import Tensor

from torchrepol import leads as lead_names
from torchrepol.io.channels import Calibrated
from torchrepol.io.formats.frames import INVALID_COUNT, Frames
from torchrepol.io.read_errors import reading
from torchrepol.records import ECGBatch, Record, RecordInfo, common_rate


@dataclass(frozen=True, eq=False)
class Counts:
    """A batch of records of one rate, as the 16-bit integers that their files store.

    A count `x` means `(x - zero) * step` mV, and -32768 marks an invalid sample. Integers reach a
    GPU in half the time of floats.
    """

    values: Tensor
    """`(record, lead, time)`, int16: the counts."""
    zero: Tensor
    """`(record, lead, 1)`, float32: the count that means 0 mV."""
    step: Tensor
    """`(record, lead, 1)`, float32: the mV per count."""
    lengths: Tensor
    """`(record,)`: the number of samples in each record."""
    fs: float
    """The sampling rate in Hz."""
    leads: tuple[str, ...]
    """The names of the leads."""
    info: tuple[RecordInfo, ...]
    """What is known about each record."""
    any_invalid: bool
    """Whether any sample is invalid."""
    padded: bool
    """Whether the records differ in length."""

    @classmethod
    def of(
        cls,
        records: Sequence[Record],
        *,
        leads: Sequence[str],
        start: int = 0,
        stop: int | None = None,
    ) -> Self | None:
        """Read records without converting their samples, like `ECGBatch.from_records`.

        Parameters
        ----------
        records : sequence of Record
            Records of one sampling rate.
        leads : sequence of str
            The leads to read.
        start, stop : int, optional
            The range of samples to read, without `stop` itself. By default all are read.

        Returns
        -------
        Counts or None
            The batch, on the CPU. It is `None` unless every record stores every one of the leads in
            16 bits.
        """
        fs, names = common_rate(records), tuple(map(lead_names.canonical, leads))
        found = [each for record in records if (each := _stored(record, names))]
        if len(found) < len(records):
            return None
        last = math.inf if stop is None else stop
        lengths = [max(0, int(min(record.n_samples, last)) - start) for record in records]
        values = np.empty((len(records), len(names), max(lengths)), np.int16)
        zero, step = np.empty((2, len(records), len(names), 1), np.float32)
        for at, ((source, frames, rows), length) in enumerate(zip(found, lengths, strict=True)):
            with reading(source.path):
                frames.fill(values[at, :, :length], [source.rows[row] for row in rows], start)
            values[at, :, length:] = 0
            zero[at], step[at] = source.zeros.take(rows, 0), source.steps.take(rows, 0)
        return cls(
            torch.from_numpy(values),
            torch.from_numpy(zero),
            torch.from_numpy(step),
            torch.tensor(lengths, device="cpu"),
            fs,
            names,
            tuple(record.info for record in records),
            any_invalid=bool(values.min(initial=0) == INVALID_COUNT),
            padded=min(lengths) < max(lengths),
        )

    def pin_memory(self) -> Self:
        """Copy the batch to page-locked memory, for a `non_blocking` move to a GPU.

        Returns
        -------
        Counts
            The copy, or this object if there is no GPU.
        """
        if not torch.cuda.is_available():
            return self
        names = ("values", "zero", "step", "lengths")
        return replace(self, **{name: getattr(self, name).pin_memory() for name in names})

    def to(self, device: torch.device | str, *, non_blocking: bool = False) -> ECGBatch:
        """Move the integers to a device, and convert them to mV there.

        Parameters
        ----------
        device : torch.device or str
            The device.
        non_blocking : bool
            As in `Tensor.to`.

        Returns
        -------
        ECGBatch
            The batch in float32, with NaN for invalid samples and 0 in the padding.
        """
        values, zero, step, lengths = (
            each.to(device, non_blocking=non_blocking)
            for each in (self.values, self.zero, self.step, self.lengths)
        )
        signal = values.float().sub_(zero).mul_(step)
        if self.any_invalid:
            signal.masked_fill_(values == INVALID_COUNT, math.nan)
        if self.padded:
            time = torch.arange(signal.shape[-1], device=signal.device)
            signal.masked_fill_(time >= lengths[:, None, None], 0)
        return ECGBatch(signal, lengths, self.fs, self.leads, self.info)


def _stored(record: Record, names: Sequence[str]) -> tuple[Calibrated, Frames, list[int]] | None:
    """The record's source, its file, and its own numbers for the leads."""
    source = record.source
    if not (isinstance(source, Calibrated) and isinstance(source.stored, Frames)):
        return None
    if not (source.stored.fits_16_bits and set(names) <= set(record.leads)):
        return None
    return source, source.stored, list(map(record.leads.index, names))
