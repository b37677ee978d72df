"""The ST-T wave from beat to beat, in segments of consecutive beats."""

import math
from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor

from torchrepol.ecg.beats import Ecg
from torchrepol.functional.isoelectric import ALTERNANS_S
from torchrepol.ops.masked import masked_mean, masked_median
from torchrepol.ops.windows import cut_from, interpolate

POINTS = 10
"""The ST-T wave is read as this many overlapping means, which smooths it to about 15 Hz."""
RATE_TERMS = 7
# Alternans comes and goes. So that a short record has a segment that holds an episode whole, up to
# this many start a quarter of their length apart.
_MOST_OVERLAPPING = 8
_WINDOW_S = (-0.17, 0.56)
# The middle and half the width of the stretch that gives the isoelectric level.
_LEVEL_S, _LEVEL_REACH_S = sum(ALTERNANS_S) / 2, (ALTERNANS_S[1] - ALTERNANS_S[0]) / 2
# The slope of the baseline is read over this long before that stretch.
_SLOPE_S = 0.03
# The ST segment starts this long after the QRS end.
_ST_S = 0.02


@dataclass(frozen=True, eq=False)
class Segments:
    """Equally long stretches of beats. Tensors are `(segment, beat)` unless stated."""

    record: Tensor
    """`(segment,)`."""
    number: Tensor
    """Of each beat in its record."""
    present: Tensor

    @classmethod
    def covering(cls, ecg: Ecg, size: int) -> tuple[Self, Tensor]:
        """Segments that cover each record evenly, and `(record, slot)` which of them exist."""
        n_beats = ecg.beats.mask.sum(-1)
        overlapping = (1 + (4 * (n_beats - size) + size - 1) // size).clamp(1, _MOST_OVERLAPPING)
        counts = ((n_beats + size - 1) // size).maximum(overlapping)
        exist = torch.arange(int(counts.max()), device=counts.device) < counts[:, None]
        record, slot = exist.nonzero().unbind(-1)
        first = slot * (n_beats - size).clamp(min=0)[record] // (counts - 1).clamp(min=1)[record]
        number = first[:, None] + torch.arange(size, device=counts.device)
        present = number < n_beats[record, None]
        return cls(record, number * present, present), exist

    def split(self, size: int) -> list[Self]:
        parts = (each.split(size) for each in (self.record, self.number, self.present))
        return [type(self)(*part) for part in zip(*parts, strict=True)]

    def only(self, index: Tensor) -> Self:
        return type(self)(self.record[index], self.number[index], self.present[index])

    def of(self, per_beat: Tensor) -> Tensor:
        """`(record, beat)` as `(segment, beat)`, padded with NaN or false."""
        empty = math.nan if per_beat.is_floating_point() else False
        return per_beat[self.record[:, None], self.number].masked_fill(~self.present, empty)


def st_t_series(ecg: Ecg, segments: Segments, usable: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """`(segment, beat, lead, POINTS)` from each beat's PQ level, and where there is a T wave.

    The last result is `(segment, beat, lead, 2)`: that level, and its slope in mV/s.
    The window follows the segment's usual marks and a reader's correction, without a gradient.
    """
    trace, marks, r_s = ecg.trace, ecg.beats.marks, segments.of(ecg.beats.r_s)
    delays_s = torch.stack(
        [segments.of(m) for m in (marks.qrs_on_s, marks.qrs_end_s, marks.t_end_s)]
    )
    delays_s = delays_s - r_s
    marked = usable & delays_s.isfinite().all(0)
    on_s, j_s, end_s = masked_median(delays_s, marked, keepdim=True)
    if (moved_s := ecg.t_end_shift_s) is not None:
        end_s = end_s + moved_s[segments.record, None]
    step_s = (end_s.clamp(max=_WINDOW_S[1]) - j_s - _ST_S).clamp(min=0.05) / (POINTS + 1)
    centres_s = j_s + _ST_S + step_s * torch.arange(1, POINTS + 1, device=r_s.device)
    level_s = (on_s + _LEVEL_S).clamp(min=_WINDOW_S[0] + _LEVEL_REACH_S + _SLOPE_S)

    size = min(trace.samples(_WINDOW_S[1] - _WINDOW_S[0]) + 4, trace.signal.shape[-1])
    # Row k of the weights is for windows that start k - 1 samples late, to interpolate between.
    sample = torch.arange(size, device=r_s.device) - torch.arange(4, device=r_s.device)[:, None]
    time_s = _WINDOW_S[0] + sample.double() / trace.fs
    level, earlier = (_means(time_s, level_s - s, _LEVEL_REACH_S) for s in (0, _SLOPE_S))
    baseline = [(level + earlier) / 2, (level - earlier) / _SLOPE_S]
    weights = torch.cat([_means(time_s, centres_s, step_s) - level, *baseline], 1)
    weights = weights.to(trace.signal.dtype).permute(0, 3, 2, 1).flatten(2)

    start = (r_s.nan_to_num(0.0) + _WINDOW_S[0]) * trace.fs
    first = (start.long() - 1).clamp(0, trace.signal.shape[-1] - size)
    windows = cut_from(trace.signal, segments.record[:, None], first, size=size)
    taps = (windows.flatten(1, 2) @ weights).view(*windows.shape[:3], 4, -1)
    each_tap = torch.eye(4, dtype=taps.dtype, device=taps.device)
    cubic = interpolate(each_tap, (start - first).flatten()[None]).T.view(*first.shape, 1, 4, 1)
    series, pq = (taps * cubic).sum(-2).split(POINTS, -1)
    return series, 2 * marked.sum(-1) > usable.sum(-1), pq.detach()


def whole_windows(ecg: Ecg, segments: Segments) -> Tensor:
    """`(segment, beat)`: all that `st_t_series` reads lies within the record."""
    r_s, duration_s = segments.of(ecg.beats.r_s), ecg.trace.duration_s[segments.record, None]
    return (r_s + _WINDOW_S[0] > 0.02) & (r_s + _WINDOW_S[1] < duration_s - 0.03)


def rate_terms(rr_s: Tensor, next_rr_s: Tensor, usable: Tensor) -> Tensor:
    """`(segment, beat, RATE_TERMS)`: a cubic in the intervals before and after each beat, in 50 ms.

    The T wave follows these along a curve, which turns breathing at a quarter of the heart rate
    into a line at half of it.
    """
    known = usable & rr_s.isfinite()
    mean_s = masked_mean(rr_s, known, keepdim=True)
    a, b = (((each - mean_s) / 0.05).nan_to_num(0.0) * usable for each in (rr_s, next_rr_s))
    return torch.stack([a, b, a * a, a * b, b * b, a**3, b**3], -1)


def _means(time_s: Tensor, centres_s: Tensor, reach_s: Tensor | float) -> Tensor:
    """`(segment, centre, tap, time)`: triangular weights that sum to 1."""
    reach_s = reach_s[..., None, None] if isinstance(reach_s, Tensor) else reach_s
    weights = (1 - (time_s - centres_s[..., None, None]).abs() / reach_s).clamp(min=0)
    return weights / weights.sum(-1, keepdim=True).clamp(min=1e-6)
