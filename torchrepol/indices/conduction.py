"""Pacing and bundle branch block in the median beat, for excluding records, not for diagnosis."""

from torch import Tensor

from torchrepol.ecg.beat_windows import nearest_sample
from torchrepol.ecg.beats import Ecg
from torchrepol.indices.base import once_per_ecg
from torchrepol.indices.vectors import lead_selector
from torchrepol.ops.linalg import matmul
from torchrepol.ops.masked import masked_mean
from torchrepol.ops.safe import safe_divide
from torchrepol.ops.windows import between, cut

_PACED_SHARE = 0.25
# A paced complex is at least this wide. Its spike, once filtered, is a ripple at the onset whose
# fourth difference is this share of the complex; those of bundle branch blocks stay under it.
_WIDE_S, _SPIKE, _SPIKE_SPAN_S = 0.15, 0.075, (-0.03, 0.03)
# The usual least width of a complete block. Hypertrophy mimics a left one up to a little beyond it.
_RIGHT_S, _LEFT_S = 0.12, 0.13
# A right block ends in an R wave in V1. A left one points down in V1 and up in I throughout. The
# limits are mean levels, as shares of the lead's peak; a triangle on the baseline has 0.5.
_LATE_R, _ONE_SIDED = 0.25, 0.2
_POINTS, _LAST_PART = 30, 17


@once_per_ecg
def is_paced(ecg: Ecg) -> Tensor:
    """`(record,)`: whether the ventricles look paced.

    A wide complex without a P wave counts as paced only outside AF and flutter.
    """
    beats, beat, trace = ecg.beats, ecg.median_beat, ecg.trace
    marks, (first_s, last_s) = beat.marks, _SPIKE_SPAN_S
    start = nearest_sample(marks.qrs_on_s + first_s, trace.fs)[:, None]
    onset = cut(beat.wave, start, size=trace.samples(last_s - first_s))[:, 0]
    ripple, size = (x.square().sum(1).amax(-1) for x in (onset.diff(n=4), beat.wave))
    unled = marks.p_on_s.isnan() & ~(beats.af | beats.sinus | beats.flutter) & ~trace.single_beat
    wide = marks.qrs_end_s - marks.qrs_on_s > _WIDE_S
    often = masked_mean(beats.paced.double(), beats.mask) > _PACED_SHARE
    return often | wide & (unled | (ripple > _SPIKE**2 * size)) & (beat.count > 0)


def bundle_block(ecg: Ecg) -> dict[str, Tensor]:
    """Where the block is `left` and where `right`, by the complex's width and direction."""
    beat, fs, marks = ecg.median_beat, ecg.trace.fs, ecg.median_beat.marks
    on_s, end_s = marks.qrs_on_s.nan_to_num(0.0), marks.qrs_end_s.nan_to_num(0.0)
    waves = matmul(lead_selector(ecg, ("V1", "I")), beat.wave.detach())
    qrs = between(waves, fs * on_s.detach(), fs * end_s.detach(), points=_POINTS)
    v1, i = safe_divide(qrs, qrs.abs().amax(-1, keepdim=True)).unbind(1)
    width_s = (end_s - on_s).masked_fill(is_paced(ecg) | (beat.count == 0), 0)
    return {
        "right": (width_s >= _RIGHT_S) & (v1[:, _LAST_PART:].mean(-1) > _LATE_R),
        "left": (width_s >= _LEFT_S) & (v1.mean(-1) < -_ONE_SIDED) & (i.mean(-1) > _ONE_SIDED),
    }
