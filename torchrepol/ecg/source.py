"""The samples that a trace was made from, unfiltered and at their own rate."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import torch
from torch import Tensor

from torchrepol import leads as lead_names
from torchrepol.io.counts import Counts
from torchrepol.ops.windows import cut
from torchrepol.records import ECGBatch, Record, SampleSource


@dataclass(frozen=True, eq=False)
class Source:
    """A batch in memory, with its gradient, or records whose samples stay on disk until read."""

    records: ECGBatch | tuple[Record, ...]
    device: torch.device

    def __len__(self) -> int:
        return len(self.records)

    @property
    def fs(self) -> float:
        return self.records.fs if isinstance(self.records, ECGBatch) else self.records[0].fs

    @property
    def longest(self) -> int:
        if isinstance(self.records, ECGBatch):
            return self.records.signal.shape[-1]
        return max(record.n_samples for record in self.records)

    @property
    def lengths(self) -> Tensor:
        if isinstance(self.records, ECGBatch):
            return self.records.lengths
        return torch.tensor([record.n_samples for record in self.records], device=self.device)

    def only_records(self, index: Sequence[int]) -> Self:
        if isinstance(batch := self.records, ECGBatch):
            rows, info = list(index), tuple(batch.info[row] for row in index)
            batch = replace(
                batch, signal=batch.signal[rows], lengths=batch.lengths[rows], info=info
            )
            return replace(self, records=batch)
        return replace(self, records=tuple(batch[row] for row in index))

    def only_leads(self, names: tuple[str, ...]) -> Self:
        """The named leads, in that order. One that a record lacks and cannot derive is NaN."""
        if isinstance(batch := self.records, ECGBatch):
            signal = _with_absent(batch.signal, batch.leads, names)
            return replace(self, records=replace(batch, signal=signal, leads=names))
        records = (replace(each, leads=names, source=_leads_of(each, names)) for each in batch)
        return replace(self, records=tuple(records))

    def window(self, first: Tensor, size: int) -> Self:
        """At most `size` samples of each record, from its own `(record,)` first one."""
        if isinstance(batch := self.records, ECGBatch):
            size = min(size, self.longest)
            signal = cut(batch.signal, first[:, None], size=size)[:, 0]
            lengths = (batch.lengths - first).clamp(0, size)
            return replace(self, records=replace(batch, signal=signal, lengths=lengths))
        records = (_part(*each, size) for each in zip(batch, first.tolist(), strict=True))
        return replace(self, records=tuple(records))

    def read(self, leads: Sequence[str], start: int, stop: int) -> ECGBatch:
        if isinstance(batch := self.records, ECGBatch):
            lengths = (batch.lengths - start).clamp(0, stop - start)
            batch = replace(batch, signal=batch.signal[..., start:stop], lengths=lengths)
            return batch.with_leads(leads)
        # Integers are half as much to move.
        if self.device.type != "cpu" and (
            counts := Counts.of(batch, leads=leads, start=start, stop=stop)
        ):
            return counts.to(self.device)
        return ECGBatch.from_records(batch, leads=leads, start=start, stop=stop).to(self.device)


def _with_absent(signal: Tensor, stored: Sequence[str], wanted: Sequence[str]) -> Tensor:
    """Like `leads.select`, with NaN for a lead that is absent and cannot be derived."""
    offered = lead_names.available(stored)
    absent = [name for name in wanted if name not in offered]
    if absent:
        # Limb leads are derived before the gaps are added, which must not count as stored.
        present = [name for name in wanted if name in offered]
        signal = lead_names.select(signal, stored, present) if present else signal[..., :0, :]
        signal = torch.nn.functional.pad(signal, (0, 0, 0, len(absent)), value=math.nan)
        stored = [*present, *absent]
    return lead_names.select(signal, stored, wanted)


def _leads_of(record: Record, names: tuple[str, ...]) -> SampleSource:
    offered = lead_names.available(record.leads)

    def samples(rows: Sequence[int], start: int, stop: int) -> Tensor:
        wanted = [names[row] for row in rows]
        present = [name for name in wanted if name in offered] or record.leads[:1]
        return _with_absent(record.read(leads=present, start=start, stop=stop), present, wanted)

    return samples


def _part(record: Record, first: int, size: int) -> Record:
    first = min(first, record.n_samples)

    def samples(rows: Sequence[int], start: int, stop: int) -> Tensor:
        return record.source(rows, first + start, first + stop)

    return replace(record, n_samples=min(size, record.n_samples - first), source=samples)
