"""Which peaks are beats. Every rule looks at neighbours only, so all peaks are judged at once."""

import torch
from torch import Tensor

from torchrepol.ecg.detection.evidence import Peaks
from torchrepol.ops.chunks import may_hold
from torchrepol.ops.masked import is_number
from torchrepol.ops.sequences import compact, nearest_marked, running_median, shifted, take, unpack

_REFRACTORY_S = 0.24
_FIRST_HEIGHT, _FIRST_CONTRAST = 0.35, 3.0
# The threshold is a height plus a multiple of the noise. Both depend on the span between the beats
# on either side, in typical intervals: a beat is unexpected at 1 and missing at 2.
_SPANS = (1.15, 1.5, 2.0)
_HEIGHTS = (0.23, 0.17, 0.13)
_CONTRASTS = (4.5, 3.0, 2.0)
# A beat also raises it, by a share of its own height, where its T and P waves lie: in full up to
# the first delay, and not at all from the second.
_T_SHADOW = (0.3, 0.27, 0.48)
_P_SHADOW = (0.35, 0.22, 0.36)
_TALLEST = 1.5
_TYPICAL_REACH = 5
_ROUNDS = 3


def pick_beats(peaks: Peaks) -> Peaks:
    """Start from the tall peaks; then, in rounds, drop the least likely and add the most likely."""
    peaks = peaks.only(_unrivalled(peaks.time_s, peaks.height, within_s=_REFRACTORY_S))
    beat = (peaks.height > _FIRST_HEIGHT) & (peaks.height > _FIRST_CONTRAST * peaks.noise)
    for _ in range(_ROUNDS):
        before, after = nearest_marked(beat)
        margin = peaks.height / _threshold(peaks, beat, before, after)
        # Neighbours excuse each other, so only one of them changes in a round.
        weakest = ~(take(margin, before) < margin) & ~(take(margin, after) <= margin)
        missed = ~beat & (margin > 1)
        revised = beat & ~(weakest & (margin < 1)) | best_in_gap(margin, missed, before)
        if not may_hold(revised != beat):
            break
        beat = revised
    return peaks.only(beat, tight=True)


def _unrivalled(time_s: Tensor, height: Tensor, *, within_s: float) -> Tensor:
    """The peaks with no taller neighbour nearby. Among equal peaks, the first is kept."""
    earlier = (time_s - shifted(time_s, 1) < within_s) & (shifted(height, 1) >= height)
    later = (shifted(time_s, -1) - time_s < within_s) & (shifted(height, -1) > height)
    return is_number(time_s) & ~earlier & ~later


def best_in_gap(merit: Tensor, eligible: Tensor, before: Tensor) -> Tensor:
    """Of the eligible peaks that follow the same beat, the one of the highest positive merit."""
    merit, gap = torch.where(eligible, merit, 0), before % merit.shape[-1]
    best = torch.zeros_like(merit).scatter_reduce_(-1, gap, merit, "amax")
    return eligible & (merit == best.gather(-1, gap))


def typical_interval(since_s: Tensor, beat: Tensor) -> Tensor:
    """At each peak, the median of the intervals of the beats nearby."""
    typical = running_median(compact(beat, since_s)[0], reach=_TYPICAL_REACH)
    return unpack(beat, typical)


def _threshold(peaks: Peaks, beat: Tensor, before: Tensor, after: Tensor) -> Tensor:
    since_s = (peaks.time_s - take(peaks.time_s, before)).to(peaks.height.dtype)
    until_s = (take(peaks.time_s, after) - peaks.time_s).to(peaks.height.dtype)
    span = ((since_s + until_s) / typical_interval(since_s, beat)).nan_to_num(_SPANS[1])
    tight, loose, wide = (h + c * peaks.noise for h, c in zip(_HEIGHTS, _CONTRASTS, strict=True))
    floor = tight.lerp(loose, _ramp(span, *_SPANS[:2])).lerp(wide, _ramp(span, *_SPANS[1:]))

    def shadow(neighbour: Tensor, delay_s: Tensor, shape: tuple[float, float, float]) -> Tensor:
        share, full_s, gone_s = shape
        height = take(peaks.height, neighbour).clamp(max=_TALLEST)
        return (share * height * _ramp(delay_s, gone_s, full_s)).nan_to_num(0)

    waves = torch.maximum(shadow(before, since_s, _T_SHADOW), shadow(after, until_s, _P_SHADOW))
    return torch.hypot(floor, waves)


def _ramp(x: Tensor, zero: float, one: float) -> Tensor:
    return ((x - zero) / (one - zero)).clamp(0, 1)
