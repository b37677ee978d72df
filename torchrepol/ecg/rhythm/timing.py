"""How irregular the RR intervals of a run of beats are, and whether they follow a pattern."""

import math

from torch import Tensor, stack

from torchrepol.ecg.beat_windows import BeatGroups
from torchrepol.ops.masked import is_number, masked_mean, masked_quantile, nan_median
from torchrepol.ops.sequences import shifted

IRREGULAR = 0.035
"""Beats whose intervals change by less than this share are regular, whatever the atria do."""
_LAGS = (1, 2, 3, 4)
# Relative changes under this are all alike: it is about the jitter of a beat's time.
_STEADY = 0.01
# Two intervals within about this share of each other count as one that recurs.
_SAME = 0.03


def change_of(log_change: Tensor) -> Tensor:
    """The relative change of RR that a piece of evidence stands for."""
    return (log_change.exp() - _STEADY).clamp(min=0)


def timing_evidence(rr_s: Tensor, dominant: Tensor, runs: BeatGroups) -> dict[str, Tensor]:
    """Features of RR irregularity, `(record, run)` each; NaN with too few intervals.

    In AF, an interval does not predict the next. Breathing changes neighbouring intervals little,
    bigeminy and heart block repeat after a few beats, and single ectopic beats leave most intervals
    alike.
    """
    steady = rr_s.log().masked_fill(~(dominant & shifted(dominant, 1, fill=False)), math.nan)
    changes = stack([(steady - shifted(steady, lag)).abs() for lag in _LAGS], 1)
    changes = runs.split(changes, fill=math.nan)
    by_lag, pooled = nan_median(changes), changes.transpose(1, 2).flatten(2)
    low, high = (masked_quantile(pooled, is_number(pooled), q=q) for q in (0.25, 0.75))
    bend = runs.split(
        (steady - (shifted(steady, 1) + shifted(steady, -1)) / 2).abs(), fill=math.nan
    )
    # Each step of a sine is in proportion to the sum of its neighbours.
    steps = steady - shifted(steady, 1)
    own, around = (
        runs.split(x, fill=math.nan) for x in (steps, shifted(steps, 1) + shifted(steps, -1))
    )
    known = is_number(own + around)
    own, around = own.where(known, 0), around.where(known, 0)
    lengths = [(x.square().sum(-1) + _STEADY**2).sqrt() for x in (own, around)]
    sizes = {
        "change": by_lag[:, :3].nanmean(1),
        "next_change": by_lag[:, 0],
        "least_change": by_lag.nan_to_num(math.inf).amin(1).nan_to_num(posinf=math.nan),
        "small_change": low,
        "large_change": high,
        "bend": nan_median(bend),
    }
    return {f"log_{name}": (size + _STEADY).log() for name, size in sizes.items()} | {
        "recurring": masked_mean((1 + (pooled / _SAME).square()).reciprocal(), is_number(pooled)),
        "smoothness": (own * around).sum(-1) / (lengths[0] * lengths[1]),
        "log_rr": nan_median(runs.split(rr_s, fill=math.nan)).log(),
        "dominant_share": masked_mean(runs.split(dominant).to(rr_s.dtype), runs.mask),
    }
