"""The steps of the delineator, for beats that are cut out around their QRS complexes."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchrepol.delineation.curves import TINY
from torchrepol.delineation.martinez import qrs
from torchrepol.delineation.martinez.slopes import samples
from torchrepol.delineation.martinez.t_and_p import P_WAVE, T_WAVE, Shape, find_wave
from torchrepol.delineation.reference_line import reference_line_around
from torchrepol.ops.linalg import symmetric_eigen
from torchrepol.ops.masked import masked_mean
from torchrepol.ops.wavelets import wavelet_transform

# The T window of Martínez et al. (2004). It begins this long after the QRS and after the S peak.
_T_AFTER_QRS_S, _T_AFTER_S_S = 0.1, 0.05
# It ends at this time or share of RR, whichever is later,
_T_UNTIL_S, _T_UNTIL_RR = 0.6, 0.6
# but before the next QRS by this time or share of RR, whichever is less.
_T_CLEAR_S, _T_CLEAR_RR = 0.24, 0.4
# The P window is this project's: these times before the QRS onset, in the later half of RR. It
# leaves room for first-degree block.
_P_WINDOW_S, _P_WITHIN_RR = (0.3, 0.02), 0.5
# Not in the paper, whose threshold takes any f-wave for a P wave: the P windows of a run of beats
# must have this mean correlation with one another.
_P_LIKENESS = 0.3


class Found(NamedTuple):
    marks: Tensor
    """`(run, beat, 7)` in samples, in the order of `Marks`; NaN where a wave was not found."""
    t_shape: Tensor
    """`(run, beat)` of `Shape`."""


def find_marks(
    beats: Tensor,
    *,
    fs: float,
    r: float,
    rr_s: Tensor,
    next_rr_s: Tensor,
    usual_rr_s: Tensor,
    typical: Tensor,
    reference_line: bool = False,
) -> Found:
    """Delineate each of `(run, beat, lead, time)`, whose QRS complexes lie near sample `r`.

    The intervals before and after each beat, and its run's usual one, broadcast to `(run, beat)`.
    Each wave is read on its own first principal component, which is fitted to the `typical`
    `(run, beat)` of each run. The gradient reaches the beats. The selection of slopes is
    not differentiable.
    """
    rr, next_rr, usual_rr = (
        (fs * each).expand_as(typical).reshape(-1, 1) for each in (rr_s, next_rr_s, usual_rr_s)
    )
    start = torch.full_like(rr, r - qrs.REACH_S * fs)
    cycle = torch.cat([start, start + next_rr], -1)

    qrs_window = torch.cat([start, start + 2 * qrs.REACH_S * fs], -1)
    onset, end, s_peak = qrs.find_qrs(_component(beats, qrs_window, typical), fs=fs, r=r)

    t_first = torch.fmax(end, s_peak + _T_AFTER_S_S * fs).clamp(min=r + _T_AFTER_QRS_S * fs)
    t_last = r + torch.minimum(
        (_T_UNTIL_RR * usual_rr).clamp(min=_T_UNTIL_S * fs),
        next_rr - (_T_CLEAR_RR * usual_rr).clamp(max=_T_CLEAR_S * fs),
    )
    t_window = torch.cat([t_first, t_last], -1).detach()
    t_lead = _component(beats, t_window, typical)
    t, t_shape = find_wave(t_lead, T_WAVE, fs=fs, window=t_window, cycle=cycle)
    if reference_line:
        t = reference_line_around(t_lead, t, fs=fs, mask=samples(t_lead) > end)

    p_first, p_last = (onset.detach() - before_s * fs for before_s in _P_WINDOW_S)
    p_window = torch.cat([p_first.maximum(r - _P_WITHIN_RR * rr), p_last], -1)
    p_lead = _component(beats, p_window, typical)
    p, p_shape = find_wave(p_lead, P_WAVE, fs=fs, window=p_window, cycle=cycle)
    # A single slope is a P wave that the window cuts, or the end of the wave before it.
    whole = p_shape.abs() >= Shape.POSITIVE
    p = p.where(whole & _recurs(p_lead.detach(), p_window, typical, fs=fs), math.nan)

    marks = torch.cat([onset, end, t, p[:, ::2]], -1)
    return Found(marks.unflatten(0, typical.shape), t_shape.view(typical.shape))


def _inside(signal: Tensor, window: Tensor) -> Tensor:
    return (samples(signal) >= window[:, :1]) & (samples(signal) <= window[:, 1:])


def _component(beats: Tensor, window: Tensor, typical: Tensor) -> Tensor:
    """`(run × beat, time)`: the combination of leads that varies most within the windows."""
    inside = (_inside(beats, window).unflatten(0, typical.shape) & typical[..., None])[:, :, None]
    centred = (beats - masked_mean(beats, inside, keepdim=True)) * inside
    centred = centred.transpose(1, 2).flatten(2).double()
    direction = symmetric_eigen(centred @ centred.mT)[1][..., 0].to(beats.dtype)
    return (beats * direction[:, None, :, None]).sum(2).flatten(0, 1)


def _recurs(lead: Tensor, window: Tensor, typical: Tensor, *, fs: float) -> Tensor:
    """`(run × beat, 1)`: whether the run's typical beats have like slopes in their windows."""
    w = wavelet_transform(lead, fs=fs, scale=P_WAVE.scales[0]) * _inside(lead, window)
    unit = w / (torch.linalg.vector_norm(w, dim=-1, keepdim=True) + TINY)
    unit, count = unit.unflatten(0, typical.shape) * typical[..., None], typical.sum(-1)
    over_pairs = unit.sum(1).square().sum(-1) - unit.square().sum((1, 2))
    alike = (count < 2) | (over_pairs >= _P_LIKENESS * count * (count - 1))
    return alike[:, None].expand_as(typical).reshape(-1, 1)
