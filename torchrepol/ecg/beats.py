"""Filtered records together with their beats."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

from torch import Tensor

from torchrepol.delineation import DelineationSettings
from torchrepol.delineation.marks import Marks
from torchrepol.ecg.beat_table import Beats
from torchrepol.ecg.finding import BeatSettings, find_beats
from torchrepol.ecg.median_beat import MedianBeat, MedianBeatSettings, find_median_beat
from torchrepol.ecg.quality.faults import LeadFault
from torchrepol.ecg.trace import FilterSettings, Trace
from torchrepol.ops.precision import full_precision

__all__ = ["Beats", "Ecg", "Marks"]


@dataclass(frozen=True, eq=False)
class Ecg:
    """Filtered records with their beats: the result of `tr.prepare`, and the input of an index."""

    trace: Trace
    """The filtered records. `trace.signal` is `(record, lead, time)` in mV, at `trace.fs` (about
    200 Hz), and carries the gradient of the input."""
    beats: Beats
    """The beats of each record. They carry no gradient."""
    averaging: MedianBeatSettings = MedianBeatSettings()  # noqa: RUF009 (immutable)
    """The settings of the median beat."""
    inherited_shift_s: Tensor | None = None
    """`(record, mark)`: for a part of a longer record, the `mark_shifts_s` of the whole record."""
    delineation: DelineationSettings = DelineationSettings()  # noqa: RUF009 (immutable)
    """How to delineate the averaged beats that indices form, such as an RR bin's mean beat."""
    finding: BeatSettings | None = None
    """The settings with which the beats were found; `None` if the caller supplied the beats."""
    filtering: FilterSettings = FilterSettings()  # noqa: RUF009 (immutable)
    """The filter that was applied. It is also used for a record's baseline recording."""

    def __len__(self) -> int:
        return len(self.trace)

    @cached_property
    @full_precision()
    def median_beat(self) -> MedianBeat:
        """The median beat of each record, computed on first use and then cached."""
        delineation = self.averaging.delineation.on_top_of(self.delineation)
        settings = self.averaging.model_copy(update={"delineation": delineation})
        beat = find_median_beat(self.trace, self.beats, settings)
        if self.inherited_shift_s is not None:
            return beat.moved_by(self.inherited_shift_s, fs=self.trace.fs)
        return beat.corrected(self.trace.info, fs=self.trace.fs) if self._is_corrected else beat

    @property
    def mark_shifts_s(self) -> Tensor | None:
        """`(record, mark)`: how far readers moved the marks; `None` if no record is corrected."""
        if self.inherited_shift_s is None and self._is_corrected:
            return self.median_beat.shifts_s
        return self.inherited_shift_s

    @property
    def t_end_shift_s(self) -> Tensor | None:
        """`(record,)`: how far readers moved the T end; `None` if no record is corrected."""
        return None if (shifts_s := self.mark_shifts_s) is None else shifts_s[:, -1]

    @property
    def _is_corrected(self) -> bool:
        return any(each.corrected_qt_ms or each.corrected_marks_ms for each in self.trace.info)

    @cached_property
    def lost_leads(self) -> list[dict[str, LeadFault]]:
        """For each record, the names of the excluded leads and the fault of each."""
        faults = self.beats.lead_faults.clamp(min=LeadFault.ABSENT) * ~self.beats.good_leads
        return [
            {name: LeadFault(x) for name, x in zip(self.trace.leads, row, strict=True) if x}
            for row in faults.tolist()
        ]

    @cached_property
    def good_lead_names(self) -> list[frozenset[str]]:
        """For each record, the names of the good leads."""
        every = frozenset(self.trace.leads)
        return [every.difference(lost) if lost else every for lost in self.lost_leads]

    def averaged_by(self, settings: MedianBeatSettings) -> Self:
        """Change the settings of the median beat.

        Parameters
        ----------
        settings : MedianBeatSettings
            The new settings.

        Returns
        -------
        Ecg
            A copy with these settings, or this object if it already has them.
        """
        return self if settings == self.averaging else replace(self, averaging=settings)

    def cut(self, start_s: Tensor, *, duration_s: float) -> Tensor:
        """Cut a window out of the filtered signal for each beat, by cubic interpolation.

        Parameters
        ----------
        start_s : Tensor, shape (record, beat)
            The start of each window, in seconds from the record's start. NaN counts as 0.
        duration_s : float
            The length of the windows.

        Returns
        -------
        Tensor, shape (record, beat, lead, time)
            The windows in mV, differentiable with respect to the signal and `start_s`.
        """
        return self.trace.cut(start_s, duration_s=duration_s)

    def with_signal(self, signal: Tensor) -> Self:
        """Replace the filtered signal, and keep the beats.

        Parameters
        ----------
        signal : Tensor, shape (record, lead, time)
            The new signal in mV, with the shape and rate of `trace.signal`.

        Returns
        -------
        Ecg
            A copy with that signal.
        """
        return replace(self, trace=replace(self.trace, signal=signal))

    def only_records(self, index: Tensor) -> Self:
        """Select records.

        Parameters
        ----------
        index : integer Tensor, shape (n,)
            The positions of the records in the batch.

        Returns
        -------
        Ecg
            Those records and their beats.
        """
        beats = self.beats.map(lambda each: each[index], lambda each: each[index])
        shift_s = None if self.inherited_shift_s is None else self.inherited_shift_s[index]
        trace = self.trace.only_records(index)
        return replace(self, trace=trace, beats=beats, inherited_shift_s=shift_s)

    def only_leads(self, names: tuple[str, ...]) -> Self:
        """Select leads, and keep the beats.

        Parameters
        ----------
        names : tuple of str
            The leads, in the order wanted. One that the trace lacks is all zeros, and is marked as
            absent.

        Returns
        -------
        Ecg
            The records with those leads.
        """
        trace = self.trace
        if names == trace.leads:
            return self
        rows = [trace.leads.index(name) if name in trace.leads else 0 for name in names]
        present = self.beats.af.new_tensor([name in trace.leads for name in names])
        signal, valid, clipped = (
            each[:, rows] * present[:, None] for each in (trace.signal, trace.valid, trace.clipped)
        )
        trace = replace(trace, signal=signal, valid=valid, clipped=clipped, leads=names)
        beats = replace(
            self.beats,
            good_leads=self.beats.good_leads[:, rows] & present,
            lead_faults=self.beats.lead_faults[:, rows].masked_fill(~present, LeadFault.ABSENT),
        )
        return replace(self, trace=trace, beats=beats)

    def as_recorded_in(self, names: tuple[str, ...]) -> Self:
        """Select leads, and find the beats again so that no other lead influences them.

        Parameters
        ----------
        names : tuple of str
            The leads, as in `only_leads`.

        Returns
        -------
        Ecg
            The records with those leads. Beats that the caller supplied are kept.
        """
        own = self.only_leads(names)
        if self.finding is None or set(self.trace.leads) <= set(names):
            return own
        return replace(own, beats=find_beats(own.trace, self.finding))

    def head(self, duration_s: float) -> Self:
        """Keep the first part of each record.

        Parameters
        ----------
        duration_s : float
            The length to keep. Shorter records are kept whole.

        Returns
        -------
        Ecg
            The shortened records. Beats within 1 s of the cut are dropped, as they may be
            incomplete.
        """
        trace, size = self.trace, self.trace.samples(duration_s)
        if trace.signal.shape[-1] <= size:
            return self
        inside = (self.beats.r_s < duration_s - 1) | (trace.lengths <= size)[:, None]
        count = max(1, int((inside & self.beats.mask).sum(-1).max()))

        def kept(each: Tensor) -> Tensor:
            empty = math.nan if each.is_floating_point() else False
            return each.masked_fill(~inside, empty)[:, :count]

        signal, valid = trace.signal[..., :size], trace.valid[..., :size]
        trace = replace(trace, signal=signal, valid=valid, lengths=trace.lengths.clamp(max=size))
        return replace(self, trace=trace, beats=self.beats.map(kept, lambda each: each))
