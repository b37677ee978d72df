"""The median beat's QRS complex and T wave, from which all of its markers are computed."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchrepol.ecg.beats import Ecg
from torchrepol.ecg.median_beat import MedianBeat
from torchrepol.indices.base import Reasons, once_per_ecg
from torchrepol.indices.refusals import too_few_beats
from torchrepol.indices.vectors import ST_DELAY_S, is_straight
from torchrepol.ops.windows import between

_LEAST_LIKENESS = 0.7


@dataclass(frozen=True, eq=False)
class MedianWaves:
    """Times are `(record,)` seconds from the beat's start, and 0 where a reason holds.

    Each set of reasons includes the one before it.
    """

    beat: MedianBeat
    fs: float
    qrs_on_s: Tensor
    qrs_end_s: Tensor
    t_peak_s: Tensor
    t_end_s: Tensor
    no_qrs: Reasons
    no_t_end: Reasons
    no_t_peak: Reasons

    @property
    def st_s(self) -> Tensor:
        """Where the ST segment is clear of the QRS complex."""
        return self.qrs_end_s + ST_DELAY_S

    @property
    def t_start_s(self) -> Tensor:
        """Where the search for the T wave's height starts: past the ST segment."""
        return (self.qrs_end_s + self.t_peak_s) / 2

    @property
    def rr_s(self) -> Tensor:
        """The RR interval for rate correction; a placeholder where `no_rate` holds."""
        return self.beat.rr_s.clamp(min=0.1)

    @property
    def no_rate(self) -> Reasons:
        return {"no RR interval: one beat, and the file states no heart rate": self.beat.rr_s == 0}

    @property
    def qtcf_ms(self) -> Tensor:
        return 1000 * (self.t_end_s - self.qrs_on_s) / self.rr_s ** (1 / 3)

    def between(self, *spans_s: tuple[Tensor, Tensor], points: int = 64) -> Tensor:
        """`(span, record, lead, points)`: the beat, read evenly within each span."""
        first, last = (self.fs * torch.stack(each) for each in zip(*spans_s, strict=True))
        return between(self.beat.wave, first, last, points=points)

    def clipped(self, matrix: Tensor) -> Reasons:
        """The reason for a QRS marker whose leads `(record, n, lead)` are clipped."""
        return {"QRS peaks are clipped": (self.beat.clipped & (matrix != 0).any(1)).any(-1)}


@once_per_ecg
def find_waves(ecg: Ecg) -> MedianWaves:
    beat, fs, least = ecg.median_beat, ecg.trace.fs, ecg.averaging.min_beats
    marks, lone = beat.marks, ecg.trace.single_beat
    no_qrs = {
        "record too short: it holds no whole, clear beat": lone & (beat.count == 0),
        **too_few_beats(ecg, beat.count.masked_fill(lone, least), least),
        "no two normal beats in a row": ~lone & (beat.rr_s == 0),
        "the beats differ too much in shape for a median beat": beat.likeness < _LEAST_LIKENESS,
        "no QRS onset or end in the median beat": (marks.qrs_on_s + marks.qrs_end_s).isnan(),
        "the corrected QRS end is not after the onset": marks.qrs_end_s <= marks.qrs_on_s,
    }
    qrs_on_s, qrs_end_s, t_peak_s, t_end_s = (
        mark.nan_to_num(0.0)
        for mark in (marks.qrs_on_s, marks.qrs_end_s, marks.t_peak_s, marks.t_end_s)
    )
    st_t = between(beat.wave.detach(), fs * (qrs_end_s + ST_DELAY_S), fs * t_end_s, points=32)
    # If a reader has marked a T end, there is a T wave.
    straight = is_straight(st_t) & (t_end_s == beat.auto_t_end_s)
    no_t_end = no_qrs | {
        "no T wave in the median beat": marks.t_end_s.isnan() | straight,
        "the corrected T end is not after the QRS end": marks.t_end_s <= marks.qrs_end_s,
    }
    no_t_peak = no_t_end | {
        "no T peak before the corrected T end": ~(marks.t_peak_s < marks.t_end_s),
        "the corrected T peak is not after the QRS end": marks.t_peak_s <= marks.qrs_end_s,
    }
    return MedianWaves(
        beat, fs, qrs_on_s, qrs_end_s, t_peak_s, t_end_s, no_qrs, no_t_end, no_t_peak
    )
