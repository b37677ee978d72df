"""Differentiable wave boundaries, aligned beats and median beats."""

import math
from dataclasses import dataclass, field, replace
from pathlib import Path

import torch
from torch import Tensor, nn

from torchrepol.config import Config
from torchrepol.delineation.blocks import BEFORE_S
from torchrepol.delineation.marks import Marks
from torchrepol.delineation.records import marks_of_beats
from torchrepol.ecg.beats import Beats
from torchrepol.ecg.differentiable_r import differentiable_r_s
from torchrepol.errors import check_ranges
from torchrepol.indices.base import Reasons, first_that_holds, refused
from torchrepol.indices.median_waves import find_waves
from torchrepol.indices.refusals import whole_record
from torchrepol.nn.eager import eager
from torchrepol.nn.stages import Prepare
from torchrepol.ops.windows import cut
from torchrepol.records import ECGBatch

_LONGEST_S = 3.0


class Delineate(nn.Module):
    """Find the wave boundaries (marks) of every beat, with their gradient.

    The marks agree with those of `beats.csv` to about 1 ms.

    Parameters
    ----------
    config : Config, str or Path, optional
        The settings of the analysis: a `Config`, the name of a shipped configuration, or a TOML
        file.

    Notes
    -----
    The gradient of each mark reaches the samples. Beat detection, the clustering of similar beats,
    and the choice between two candidates for a wave are not differentiable.

    Examples
    --------
    >>> import torchrepol as tr
    >>> batch = tr.ECGBatch.from_records([tr.simulate.simulate_ecg(seed=0, duration_s=10).record])
    >>> _ = batch.signal.requires_grad_()
    >>> Delineate()(batch).t_end_s.requires_grad
    True
    """

    def __init__(self, config: Config | str | Path | None = None) -> None:
        super().__init__()
        self.prepare = Prepare(config)

    @eager
    def forward(self, batch: ECGBatch, beats: Beats | None = None) -> Marks:
        """Delineate a batch.

        Parameters
        ----------
        batch : ECGBatch
            The records, with a signal of shape (record, lead, time) in mV.
        beats : Beats, optional
            The beats of these records, if they were found earlier. Beat detection is then skipped.

        Returns
        -------
        Marks
            Each mark has the shape (record, beat), in seconds from the record's start. It is NaN in
            the padding and where it was not found.
        """
        ecg = self.prepare(batch, beats)
        trace, beats = ecg.trace, ecg.beats
        marks = marks_of_beats(
            trace.signal,
            differentiable_r_s(ecg),
            fs=trace.fs,
            lengths=trace.lengths,
            good_leads=beats.good_leads,
            normal=beats.normal,
            settings=self.prepare.config.beats.delineation,
            valid=trace.valid,
        )
        marks = replace(marks, t_end_sd_ms=marks.t_end_sd_ms.detach())
        return marks.without_p(beats.marks.p_on_s.isnan())


@dataclass(frozen=True, eq=False)
class BeatWindows:
    """The beats of a batch, aligned on their QRS complexes. `AlignedBeats` returns this."""

    signal: Tensor
    """`(record, beat, lead, time)`: the filtered beats in mV; 0 outside `mask` and in rejected
    leads.
    """
    mask: Tensor
    """`(record, beat)`: whether the window lies within the record, undamaged in the good leads."""
    usable: Tensor
    """`(record, beat)`: whether the beat is in `mask`, is normal, and has no ectopic neighbour."""
    r_s: Tensor
    """`(record, beat)`: the time of each QRS complex, in seconds from the record's start."""
    fs: float
    """The sampling rate of `signal` in Hz."""
    leads: tuple[str, ...]
    """The names of the leads of `signal`."""


class AlignedBeats(nn.Module):
    """Cut a window around every beat at 200 Hz, aligned to a fraction of a sample.

    Parameters
    ----------
    before_s, after_s : float
        How far the window extends before and after the QRS complex, in seconds; at most 3 each.
    config : Config, str or Path, optional
        The settings of the analysis: a `Config`, the name of a shipped configuration, or a TOML
        file.

    Notes
    -----
    The gradient reaches the samples, both directly and through the alignment. Beat detection is not
    differentiable.

    Examples
    --------
    >>> import torchrepol as tr
    >>> record = tr.simulate.simulate_ecg(seed=0, duration_s=10, fs=250).record
    >>> AlignedBeats()(tr.ECGBatch.from_records([record])).signal.shape[2:]
    torch.Size([8, 150])
    """

    def __init__(
        self,
        before_s: float = 0.25,
        after_s: float = 0.5,
        *,
        config: Config | str | Path | None = None,
    ) -> None:
        super().__init__()
        check_ranges(before_s=(before_s, 0, _LONGEST_S), after_s=(after_s, 0.01, _LONGEST_S))
        self.before_s, self.after_s, self.prepare = before_s, after_s, Prepare(config)

    @eager
    def forward(self, batch: ECGBatch, beats: Beats | None = None) -> BeatWindows:
        """Cut out the beats of a batch.

        Parameters
        ----------
        batch : ECGBatch
            The records, with a signal of shape (record, lead, time) in mV.
        beats : Beats, optional
            The beats of these records, if they were found earlier. Beat detection is then skipped.

        Returns
        -------
        BeatWindows
            The windows, of shape (record, beat, lead, time) in mV, and their masks.
        """
        ecg = self.prepare(batch, beats)
        trace, good, r_s = (
            ecg.trace,
            ecg.beats.good_leads[:, None, :, None],
            differentiable_r_s(ecg),
        )
        start_s = r_s - self.before_s
        windows = ecg.cut(start_s, duration_s=self.before_s + self.after_s)
        first = (start_s.detach() * trace.fs).nan_to_num(0).round().long()
        sound = (cut(trace.valid, first, size=windows.shape[-1]) | ~good).flatten(2).all(-1)
        mask = sound & (start_s >= 0) & (r_s + self.after_s <= trace.duration_s[:, None])
        signal = torch.where(mask[..., None, None] & good, windows, 0)
        return BeatWindows(signal, mask, mask & ecg.beats.usable, r_s, trace.fs, trace.leads)

    def extra_repr(self) -> str:
        return f"before_s={self.before_s:g}, after_s={self.after_s:g}"


@dataclass(frozen=True, eq=False)
class MedianBeats:
    """The median beat of each record of a batch. `MedianBeat` returns this."""

    signal: Tensor
    """`(record, lead, time)` in mV from the isoelectric level; 0 where `valid` is false."""
    valid: Tensor
    """`(record, lead)`: whether the record has a median beat and the lead was accepted."""
    marks: Marks
    """The wave boundaries, each `(record,)` in seconds from the beat's start; NaN if not found."""
    r_s: float
    """The time of the QRS complex, in seconds from the beat's start."""
    fs: float
    """The sampling rate of `signal` in Hz."""
    leads: tuple[str, ...]
    """The names of the leads of `signal`."""
    _reasons: Reasons = field(repr=False)

    @property
    def reasons(self) -> list[str]:
        """For each record, why it has no median beat, or the empty string."""
        return first_that_holds(self._reasons)


class MedianBeat(nn.Module):
    """Compute the median beat, at 200 Hz, on which QT and the vector markers are measured.

    Parameters
    ----------
    config : Config, str or Path, optional
        The settings of the analysis: a `Config`, the name of a shipped configuration, or a TOML
        file.

    Notes
    -----
    The gradients of the beat and of its marks reach the samples. The selection of beats and leads
    is not differentiable.

    Examples
    --------
    >>> import torchrepol as tr
    >>> batch = tr.ECGBatch.from_records([tr.simulate.simulate_ecg(seed=0, duration_s=10).record])
    >>> median = MedianBeat()(batch)
    >>> median.signal.shape[:2], median.fs, median.reasons
    (torch.Size([1, 8]), 200.0, [''])
    """

    def __init__(self, config: Config | str | Path | None = None) -> None:
        super().__init__()
        self.prepare = Prepare(config)

    @eager
    def forward(self, batch: ECGBatch, beats: Beats | None = None) -> MedianBeats:
        """Compute the median beats of a batch.

        Parameters
        ----------
        batch : ECGBatch
            The records, with a signal of shape (record, lead, time) in mV.
        beats : Beats, optional
            The beats of these records, if they were found earlier. Beat detection is then skipped.

        Returns
        -------
        MedianBeats
            The beats, of shape (record, lead, time) in mV, and their marks.
        """
        ecg = self.prepare(batch, beats)
        waves = find_waves(ecg)
        reasons = whole_record(ecg) | waves.no_qrs
        empty = refused(reasons)
        valid = ecg.beats.good_leads & ~empty[:, None]
        marks = Marks(*(x.masked_fill(empty, math.nan) for x in vars(waves.beat.marks).values()))
        signal = torch.where(valid[..., None], waves.beat.wave, 0)
        return MedianBeats(signal, valid, marks, BEFORE_S, ecg.trace.fs, ecg.trace.leads, reasons)
