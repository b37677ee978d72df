"""Beat positions that follow the signal smoothly, and so have a gradient."""

import torch
from torch import Tensor

from torchrepol.ecg.beat_windows import nearest_sample
from torchrepol.ecg.beats import Ecg
from torchrepol.functional.delays import qrs_delay
from torchrepol.ops.masked import masked_mean
from torchrepol.ops.safe import safe_divide
from torchrepol.ops.windows import cut, cut_fractional

_REACH_S = 0.07
_ROUNDS = 3
# The position from `find_beats` is rounded to this fraction of a sample, and has no gradient.
_ROUNDING = 1 / 8


def differentiable_r_s(ecg: Ecg) -> Tensor:
    """`(record, beat)`: `beats.r_s` to within about 0.5 ms, as a function of the signal.

    The selection of the sample nearest each complex is not differentiable. From there, a normal
    beat is aligned with the mean beat by least squares of the slopes, and the mean beat is placed
    by its centre of slope energy.
    """
    trace, beats = ecg.trace, ecg.beats
    reach, normal = trace.samples(_REACH_S), beats.normal
    slopes = trace.signal.diff(prepend=trace.signal[..., :1]) * beats.good_leads[..., None]
    nearest, size = nearest_sample(beats.r_s, trace.fs), 2 * reach + 1
    taper = torch.hann_window(size, periodic=False, dtype=slopes.dtype, device=slopes.device)
    offsets = torch.arange(-reach, reach + 1, dtype=slopes.dtype, device=slopes.device)

    shift = torch.zeros_like(beats.r_s)
    windows = cut(slopes, nearest - reach, size=size)
    for _ in range(_ROUNDS):
        mean = masked_mean(windows, normal[..., None, None], dim=1, keepdim=True)
        shift = shift + (qrs_delay(windows, mean, taper) * normal).clamp(-1, 1)
        windows = cut_fractional(slopes, nearest - reach + shift, size=size)
    energy = mean.square().sum(-2) * taper
    position = nearest + shift + safe_divide(energy @ offsets, energy.sum(-1))

    rest = masked_mean(beats.r_s * trace.fs - position.detach(), normal, keepdim=True)
    position = torch.where(normal, position, 0) + _rounded(
        torch.where(normal, rest, beats.r_s * trace.fs)
    )
    return position / trace.fs


def _rounded(samples: Tensor) -> Tensor:
    return (samples / _ROUNDING).round() * _ROUNDING
