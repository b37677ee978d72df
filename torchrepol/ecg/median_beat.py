"""The one median beat of each record, on which the classic markers are measured."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import torch
from pydantic import Field
from torch import Tensor
from torch.nn import functional

from torchrepol.delineation import DelineationSettings, delineate_beat
from torchrepol.delineation.blocks import AFTER_S, BEFORE_S
from torchrepol.delineation.marks import Marks
from torchrepol.ecg.beat_table import Beats
from torchrepol.ecg.beat_windows import spread
from torchrepol.ecg.trace import Trace
from torchrepol.functional import median_beat
from torchrepol.functional.isoelectric import AVERAGED_BEAT_S, level_of_averaged_beat
from torchrepol.ops.chunks import chunk_size
from torchrepol.ops.masked import (
    is_number,
    masked_mean,
    masked_median,
    masked_quantile,
)
from torchrepol.ops.safe import safe_divide
from torchrepol.ops.sequences import shifted
from torchrepol.records import RecordInfo
from torchrepol.settings import Settings

LONG_S = 600.0
"""A record longer than this, and than two windows, is no resting ECG: its start is not typical."""
# A Holter's stretch is typical if its mean QT is this near the record's median, and clean if this
# share of it has no stray QT. Clean beats hardly ever stray so far, and those in noise often do.
_USUAL_QT_S, _HOLTER_COVER, _STRAY_QT_S = 0.005, 0.9, 0.04
# A window is good enough once usable beats cover this share of it.
_ENOUGH_COVER = 0.7
_QRS_REACH_S = 0.25
_MOST_CLIPPED = 1 / 3
# Samples, over all records, beats and leads, that are averaged at a time.
_CHUNK_SAMPLES = 1 << 19
# A T wave that seems to end this near the end of a stored beat may go on beyond it.
_CLEAR_END_S = 0.03
# What bends by this share of a stored beat's QRS complex is the next one. T waves bend far less.
_NEXT_QRS_BEND = 0.18
MOVABLE = ("qrs_on", "qrs_end", "t_peak", "t_end")
"""The marks that a reader can move."""


class MedianBeatSettings(Settings):
    """Which beats make the median beat, and how it is delineated."""

    window_s: float = Field(300.0, ge=5)
    """The length of the segment from which the median beat is computed. It is the first segment
    whose beats are mostly usable, or in a Holter recording the first that is clean and typical."""
    max_beats: int = Field(21, ge=3, le=1000)
    """The most beats to use for the median beat, spread evenly over that segment."""
    min_beats: int = Field(3, ge=3)
    """The minimum number of usable beats."""
    delineation: DelineationSettings = DelineationSettings()
    """How the median beat is delineated. A setting that is left at its default takes the value in
    `beats.delineation`."""


@dataclass(frozen=True, eq=False)
class MedianBeat:
    """The median beat of each record."""

    wave: Tensor
    """`(record, lead, time)` from the isoelectric level, with the QRS at `BEFORE_S`."""
    marks: Marks
    """`(record,)`, in seconds from the wave's start."""
    rr_s: Tensor
    """`(record,)`, the mean interval between normal beats around those taken, or 0.

    For a stored median beat it follows from the rate that the file states.
    """
    count: Tensor
    likeness: Tensor
    """`(record,)`, the median correlation of the beats with the wave."""
    clipped: Tensor
    """`(record, lead)`: a rail cuts off the QRS complex in enough beats to show in the wave."""
    auto_t_end_s: Tensor
    """`(record,)`, the T end as it was found; that of `marks` follows a reader's corrected QT."""
    numbers: Tensor
    taken: Tensor
    """`(record, slot)`: the beats in the median, and which slots hold one."""
    singles: Tensor
    """`(record, slot, lead, time)`, those beats as the trace has them."""
    stretch: Tensor
    """`(record, beat)`, all beats of the stretch from which they were taken."""
    among_ectopics: Tensor
    """`(record,)`: too few beats were usable, so those beside ectopic ones or pauses were taken."""
    uncorrected: Marks | None = None
    """The marks as they were found, if a reader has moved any."""

    def mostly(self, flags: Tensor) -> Tensor:
        """`(record,)`: whether a `(record, beat)` flag holds for most beats in the median."""
        return 2 * (flags.gather(-1, self.numbers) & self.taken).sum(-1) > self.count

    @property
    def level_span_s(self) -> tuple[Tensor, Tensor]:
        """Where the isoelectric level is read."""
        onset_s, (first_s, last_s) = self.marks.qrs_on_s.nan_to_num(0.0), AVERAGED_BEAT_S
        return onset_s + first_s, onset_s + last_s

    @property
    def auto_marks(self) -> Marks:
        return self.uncorrected or self.marks

    @property
    def correction_s(self) -> Tensor:
        """`(record,)`, how far a reader has moved the T end."""
        return self.shifts_s[:, -1]

    @property
    def shifts_s(self) -> Tensor:
        """`(record, mark)`, how far a reader has moved each of `MOVABLE`."""
        return (_movable(self.marks) - _movable(self.auto_marks)).detach().nan_to_num(0.0)

    def moved_by(self, shift_s: Tensor, *, fs: float) -> Self:
        """With each of `MOVABLE` later by `(record, mark)` seconds."""
        return self._marked_at(_movable(self.auto_marks) + shift_s, fs)

    def corrected(self, info: Sequence[RecordInfo], *, fs: float) -> Self:
        """With the readers' marks. A corrected QT counts from the corrected QRS onset."""
        given_ms = self.rr_s.new_tensor(
            [
                [each.corrected_marks_ms.get(mark, math.nan) for mark in MOVABLE[:-1]]
                + [each.corrected_qt_ms or math.nan]
                for each in info
            ]
        )
        given, given_s = is_number(given_ms), given_ms.nan_to_num(0.0) / 1000
        auto_s = _movable(self.auto_marks)
        times_s = (BEFORE_S + given_s).where(given, auto_s)
        end_s = (times_s[:, :1] + given_s[:, -1:]).where(given[:, -1:], auto_s[:, -1:])
        return self._marked_at(torch.cat([times_s[:, :-1], end_s], -1), fs)

    def _marked_at(self, times_s: Tensor, fs: float) -> Self:
        """The isoelectric level follows the QRS onset, and no P wave begins after it."""
        times = zip(MOVABLE, times_s.unbind(-1), strict=True)
        marks = replace(self.marks, **{f"{mark}_s": at_s for mark, at_s in times})
        moved = is_number(marks.qrs_on_s) & (marks.qrs_on_s != self.auto_marks.qrs_on_s)
        level = level_of_averaged_beat(self.wave, marks.qrs_on_s, fs=fs) * moved[:, None, None]
        marks = marks.without_p(moved & (marks.p_on_s >= marks.qrs_on_s))
        return replace(self, wave=self.wave - level, marks=marks, uncorrected=self.auto_marks)


def _movable(marks: Marks) -> Tensor:
    return torch.stack([getattr(marks, f"{mark}_s") for mark in MOVABLE], -1)


def find_median_beat(trace: Trace, beats: Beats, settings: MedianBeatSettings) -> MedianBeat:
    """The sample-by-sample median of at most `max_beats` usable beats, delineated."""
    long_s = max(LONG_S, 2 * settings.window_s)
    long = trace.duration_s > long_s if trace.signal.shape[-1] > long_s * trace.fs else None
    inside = _window(beats, settings.window_s, long=long)
    eligible, among_ectopics = _eligible(beats, inside, settings.min_beats)
    numbers, taken = spread(eligible, most=settings.max_beats)
    r_s, count = beats.r_s.gather(-1, numbers), taken.sum(-1)
    singles = trace.cut(r_s - BEFORE_S, duration_s=BEFORE_S + AFTER_S)
    wave, likeness = _averages(singles, taken, beats.good_leads, fs=trace.fs)

    rr_s, next_rr_s = _mean_rr_s(beats, inside, among_ectopics), beats.next_rr_s.gather(-1, numbers)
    room_s = masked_median(next_rr_s, taken & is_number(next_rr_s))
    room_s = torch.where(room_s > 0, room_s, rr_s.clamp(min=0.2))

    # A stored median beat has no neighbours to time it by, and ends before the window does.
    lone, start_s = trace.single_beat, r_s[:, 0].nan_to_num(0.0) - BEFORE_S
    known_s = torch.where(lone, trace.duration_s - start_s, 2 * (BEFORE_S + AFTER_S))
    if trace.any_single_beat:
        wave = _held(wave, known_s * trace.fs)
        stated_s = rr_s.new_tensor([_stated_rr_s(each) for each in trace.info])
        rr_s = torch.where(lone, stated_s.nan_to_num(0.0), rr_s)
        lone_room_s = torch.where(stated_s > 0, stated_s, _next_qrs_s(wave.detach(), trace.fs))
        room_s = torch.where(lone, lone_room_s, room_s)

    found = delineate_beat(
        wave, fs=trace.fs, r_s=BEFORE_S, rr_s=room_s, settings=settings.delineation
    )
    auto_t_end_s = found.t_end_s.masked_fill(found.t_end_s > known_s - _CLEAR_END_S, math.nan)
    marks = replace(found, t_end_s=auto_t_end_s)
    wave = wave - level_of_averaged_beat(wave, marks.qrs_on_s, fs=trace.fs)
    cut = trace.clipped_between(r_s - _QRS_REACH_S, r_s + _QRS_REACH_S) & taken[:, None]
    return MedianBeat(
        wave=wave,
        marks=marks,
        rr_s=rr_s,
        count=count,
        likeness=likeness,
        clipped=cut.sum(-1) > _MOST_CLIPPED * count[:, None],
        auto_t_end_s=auto_t_end_s,
        numbers=numbers,
        taken=taken,
        singles=singles,
        stretch=inside,
        among_ectopics=among_ectopics,
    )


def _averages(singles: Tensor, taken: Tensor, good: Tensor, *, fs: float) -> tuple[Tensor, Tensor]:
    """Apply `_average` to groups of records with similar beat counts, to limit the padding."""
    at_once = max(1, chunk_size(_CHUNK_SAMPLES, singles.device) // singles[0].numel())
    if len(singles) <= at_once:
        return _average(singles, taken, good, fs=fs)
    counts, order = taken.sum(-1).clamp(min=1).sort(descending=True, stable=True)
    parts = [
        _average(singles[rows, :most], taken[rows, :most], good[rows], fs=fs)
        for rows, most in zip(order.split(at_once), counts[::at_once].tolist(), strict=True)
    ]
    wave, likeness = (torch.cat(each)[order.argsort()] for each in zip(*parts, strict=True))
    return wave, likeness


def _average(singles: Tensor, taken: Tensor, good: Tensor, *, fs: float) -> tuple[Tensor, Tensor]:
    """The median of the beats in the good leads, and `(record,)` their likeness to it."""
    # Like beats have like means, so a difference there is wander.
    core = slice(round(fs * (BEFORE_S - 0.08)), round(fs * (BEFORE_S + 0.3)))
    singles = singles.contiguous()
    singles = singles - singles[..., core].mean(-1, keepdim=True)
    wave = median_beat(singles, mask=taken) * good[..., None]
    own = (singles[..., core].detach() * good[:, None, :, None]).flatten(2)
    usual = wave[..., core].detach().flatten(1)[..., None]
    sizes = torch.linalg.vector_norm(own, dim=-1) * torch.linalg.vector_norm(usual, dim=1)
    return wave, masked_median(safe_divide((own @ usual)[..., 0], sizes), taken)


def _stated_rr_s(info: RecordInfo) -> float:
    bpm = info.stated.get("machine_hr_bpm")
    return 60 / bpm if isinstance(bpm, int | float) and bpm > 0 else math.nan


def _next_qrs_s(wave: Tensor, fs: float) -> Tensor:
    """`(record,)`: how much later a wave shows another QRS complex, or NaN."""
    bend = wave.diff(2).square().sum(1)
    first, split = (round(fs * (BEFORE_S + s)) for s in (-0.1, _QRS_REACH_S - 0.05))
    own, rest = bend[:, first:split], bend[:, split:]
    least = _NEXT_QRS_BEND**2 * own.amax(-1, keepdim=True)
    own_at, next_at = (((each > least).cumsum(-1) == 0).sum(-1) for each in (own, rest))
    later_s = (split + next_at - first - own_at).double() / fs
    return later_s.masked_fill(next_at == rest.shape[-1], math.nan)


def _held(wave: Tensor, known: Tensor) -> Tensor:
    """Hold the wave constant after its `(record,)` known samples, whatever the padding holds."""
    # Interpolation reaches two samples ahead.
    last = (known.long() - 3).clamp(min=0)[:, None, None]
    time = torch.arange(wave.shape[-1], device=wave.device).minimum(last)
    return wave.gather(-1, time.expand_as(wave))


def _window(beats: Beats, window_s: float, *, long: Tensor | None) -> Tensor:
    """`(record, beat)`: the first stretch that usable beats mostly cover, or else the best.

    In the `(record,)` that are `long`, its beats must also have the record's usual QT. Their
    scatter is not minimized, since QT variability is measured on the same stretch.
    """
    r_s = torch.where(beats.mask, beats.r_s, math.inf)
    stop, rr_s = torch.searchsorted(r_s, r_s + window_s), beats.rr_s.nan_to_num(0.0)

    def in_each_stretch(values: Tensor) -> Tensor:
        total = functional.pad(values.cumsum(-1), (1, 0))
        return total.gather(-1, stop) - total[:, :-1]

    score = in_each_stretch(rr_s * beats.usable).clamp(max=_ENOUGH_COVER * window_s)
    if long is not None:
        qt_s = beats.marks.t_end_s - beats.marks.qrs_on_s
        off_s = qt_s - masked_median(qt_s, beats.usable & is_number(qt_s), keepdim=True)
        near = beats.usable & (off_s.abs() <= _STRAY_QT_S)
        cover = (in_each_stretch(rr_s * near) / window_s).clamp(max=_HOLTER_COVER)
        mean_off_s = in_each_stretch(off_s.where(near, 0)) / in_each_stretch(near).clamp(min=1)
        typical = cover * (1 - (mean_off_s.abs() - _USUAL_QT_S).clamp(min=0) / _STRAY_QT_S)
        score = typical.where(long[:, None] & near.any(-1, keepdim=True), score)
    start_s = r_s.gather(-1, score.argmax(-1, keepdim=True))
    return (r_s >= start_s) & (r_s < start_s + window_s)


def _eligible(beats: Beats, inside: Tensor, least: int) -> tuple[Tensor, Tensor]:
    """The beats that may be averaged, and `(record,)` where some of them are not `usable`.

    In those records, and in AF, beats whose T wave the next beat probably overlaps are left out.
    """
    usable, undamaged, next_rr_s = beats.usable & inside, beats.undamaged & inside, beats.next_rr_s
    among_ectopics = (usable.sum(-1) < least) & (undamaged.sum(-1) >= least)
    pool = torch.where(among_ectopics[:, None], undamaged, usable)
    short_s = masked_quantile(next_rr_s, pool & is_number(next_rr_s), q=1 / 3, keepdim=True)
    roomy = pool & ~((beats.af | among_ectopics)[:, None] & (next_rr_s < short_s))
    return torch.where(roomy.sum(-1, keepdim=True) >= least, roomy, pool), among_ectopics


def _mean_rr_s(beats: Beats, inside: Tensor, among_ectopics: Tensor) -> Tensor:
    """The mean RR between normal beats, or of all intervals if ectopic beats are frequent."""
    normal = beats.normal & shifted(beats.normal, 1, fill=False)
    counted = inside & is_number(beats.rr_s) & (normal | among_ectopics[:, None])
    return masked_mean(beats.rr_s, counted)
