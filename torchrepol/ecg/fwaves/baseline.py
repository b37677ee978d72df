"""Baseline alignment on the TP segment."""

import math

import torch
from torch import Tensor
from torch.nn import functional

from torchrepol.ecg.beat_windows import nearest_sample
from torchrepol.ecg.beats import Ecg
from torchrepol.functional.t_waves import without_baseline
from torchrepol.ops.windows import at_samples

_AFTER_T_S = 0.02
# The quiet stretch ends this long before the next R: ahead of its P wave, or in AF of its QRS.
_BEFORE_R_S, _BEFORE_R_IN_AF_S = 0.24, 0.07
_SHORTEST_S, _LONGEST_S = 0.03, 0.4


def align_baseline(ecg: Ecg) -> Ecg:
    """Subtract a line from each TP segment to the next, which brings all of them to zero.

    The selection of the segments is not differentiable, but their levels are.
    """
    signal = ecg.trace.signal
    start, stop = _quiet_segments(ecg)
    total = signal.cumsum(-1)
    level = (at_samples(total, stop) - at_samples(total, start)) / (stop - start).clamp(min=1)[
        :, None
    ]
    knot, n_samples = (start + stop) // 2, signal.shape[-1]

    # A line starts at each knot, and a level one before the first. Padded beats repeat the last.
    rise = level.diff() / knot.diff().clamp(min=1)[:, None]
    level, rise = torch.cat([level[..., :1], level], -1), functional.pad(rise, (1, 1))
    line = knot.new_zeros(len(knot), n_samples).scatter_add_(-1, knot, torch.ones_like(knot))
    line = line.cumsum_(-1)
    since = torch.arange(n_samples, device=knot.device) - functional.pad(knot, (1, 0)).gather(
        -1, line
    )
    baseline = at_samples(level, line).addcmul_(
        at_samples(rise, line), since.to(signal.dtype)[:, None]
    )
    return ecg.with_signal(signal - baseline)


def regress_baseline(ecg: Ecg) -> Ecg:
    """Subtract from each lead the regression line of its TP track, as the thesis does."""
    trace = ecg.trace
    return ecg.with_signal(without_baseline(trace.signal, trace.valid, trace.lengths))


def _quiet_segments(ecg: Ecg) -> tuple[Tensor, Tensor]:
    """First and last sample, `(record, beat)`, of the stretch that follows each T wave."""
    beats, trace = ecg.beats, ecg.trace
    t_end_s = beats.marks.t_end_s
    typical_s = beats.r_s + beats.typical_s(t_end_s)[:, None]
    start_s = torch.where(t_end_s.isfinite(), t_end_s, typical_s) + _AFTER_T_S
    clearance_s = torch.where(beats.af, _BEFORE_R_IN_AF_S, _BEFORE_R_S)[:, None]
    next_r_s = beats.r_s + beats.next_rr_s.nan_to_num(math.inf)
    # A beat that lands on the T wave leaves only the moment before its own QRS.
    start_s = start_s.minimum(next_r_s - _BEFORE_R_IN_AF_S - _SHORTEST_S)
    length_s = (next_r_s - clearance_s - start_s).clamp(_SHORTEST_S, _LONGEST_S)
    last = (trace.lengths[:, None] - 1).clamp(min=0)
    edges = nearest_sample(torch.stack([start_s, start_s + length_s]), trace.fs)
    start, stop = edges.clamp(min=0).minimum(last).cummax(-1).values
    return start.minimum(stop - 1).clamp(min=0), stop
