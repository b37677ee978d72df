"""Aligning, averaging and delineating beats."""

import math
from typing import Literal, NamedTuple

import torch
from torch import Tensor

from torchrepol.delineation import DelineationSettings, delineate_beat
from torchrepol.delineation.marks import Marks
from torchrepol.errors import check_ranges
from torchrepol.functional import delays
from torchrepol.functional.arguments import (
    as_mask,
    as_times,
    check_axes,
    check_choice,
    check_positive,
)
from torchrepol.ops.constants import counting, or_else
from torchrepol.ops.masked import masked_mean, masked_median
from torchrepol.ops.precision import precise
from torchrepol.ops.safe import safe_divide
from torchrepol.ops.smooth_median import smooth_median_of_rows
from torchrepol.ops.windows import between, cut

# Each round takes at least two thirds off the delay that the search leaves, even at 200 Hz.
_ALIGNING_ROUNDS = 5


class Aligned(NamedTuple):
    beats: Tensor
    delay_s: Tensor


@precise("beats")
def align_beats(
    beats: Tensor, *, fs: float, mask: Tensor | None = None, max_delay_s: float = 0.05
) -> Aligned:
    """Align beats on their mean, to a fraction of a sample.

    Each beat is first moved to the whole sample at which it correlates best with the mean beat.
    Gauss-Newton steps then minimize ‖x(t + d) − g·m(t) − c‖ over the delay d, where m is the mean
    of the aligned beats, g is a gain of the beat and c is an offset of each lead.

    Parameters
    ----------
    beats : Tensor, shape (..., beat, lead, time)
        The beats, cut at about the same point of each QRS complex.
    fs : float
        The sampling rate in Hz.
    mask : boolean Tensor, shape (..., beat), optional
        True for the beats that form the mean. By default all do.
    max_delay_s : float
        How far the first search reaches to either side.

    Returns
    -------
    beats : Tensor, shape (..., beat, lead, time)
        The beats with their delays undone, by cubic interpolation. Their ends are repeated.
    delay_s : Tensor, shape (..., beat)
        Late is positive, and the mean is 0. Both results are 0 in the padding.

    Notes
    -----
    The first search is not differentiable. The gradient passes through the later steps.

    References
    ----------
    The V-index thesis, section 5.2.3, aligns the T waves without saying how.

    Examples
    --------
    >>> time_s = torch.arange(200) / 500 - torch.tensor([[0.193], [0.2], [0.207]])
    >>> beats = (-((time_s / 0.02) ** 2)).exp()[:, None]
    >>> (1000 * align_beats(beats, fs=500).delay_s).round(decimals=1) + 0
    tensor([-7.,  0.,  7.])
    """
    check_axes("beats", beats, beat=1, lead=1, time=3)
    check_positive(fs=fs)
    check_ranges(max_delay_s=(max_delay_s, 0, math.inf))
    mask = as_mask("mask", mask, beats.shape[:-2], beats)
    real, size = mask[..., None, None], beats.shape[-1]
    beats, reach = or_else(real, beats, 0), min(round(max_delay_s * fs), size // 2)

    wide = cut(
        beats.detach(),
        mask.new_full((*mask.shape, 1), -reach, dtype=torch.long),
        size=size + 2 * reach,
    )
    mean = masked_mean(beats.detach(), real, dim=-3, keepdim=True)
    whole = delays.best_correlated_delay(wide[..., 0, :, :], mean, torch.ones_like(mean).bool())
    start = _centred(whole.to(beats.dtype), mask)

    source = counting(size, device=beats.device) + start[..., None, None]
    inside = real & (source > -0.5) & (source < size - 0.5)
    weight = inside.to(beats.dtype)
    weight = safe_divide(weight, weight.sum(-3, keepdim=True))
    delay = delays.delays_from_mean(
        beats, weight, inside, start=start, step=1.0, rounds=_ALIGNING_ROUNDS
    )
    delay = _centred(delay, mask)
    return Aligned(delays.advanced(beats, delay), delay / fs)


@precise("beats")
def median_beat(beats: Tensor, *, mask: Tensor | None = None, smooth: bool = True) -> Tensor:
    """Take the median of aligned beats, sample by sample.

    The smooth median is the m that minimizes Σ √((x − m)² + δ²) over the beats, where δ is a small
    share of their spread. It resists outliers as the plain median does.

    Parameters
    ----------
    beats : Tensor, shape (..., beat, lead, time)
        The aligned beats.
    mask : boolean Tensor, shape (..., beat), optional
        True for the beats to use. By default all are used.
    smooth : bool
        With False, take the plain median.

    Returns
    -------
    Tensor, shape (..., lead, time)

    Notes
    -----
    The smooth median's gradient reaches all beats. The plain median's reaches the middle beat
    alone, which is another one at each sample.

    References
    ----------
    The RR-bin paper takes the plain median. The smooth one is this project's own.

    Examples
    --------
    >>> beats = torch.tensor([1.0, 1.0, 1.0, 1.0, 9.0]).view(5, 1, 1)
    >>> median_beat(beats).round(decimals=2)
    tensor([[1.]])
    """
    check_axes("beats", beats, beat=1, lead=1, time=1)
    mask = as_mask("mask", mask, beats.shape[:-2], beats)
    if smooth:
        *batch, n_beats, n_leads, size = beats.shape
        rows = beats.reshape(-1, n_beats, n_leads * size)
        return smooth_median_of_rows(rows, mask.reshape(-1, n_beats)).view(*batch, n_leads, size)
    samples, mask = beats.movedim(-3, -1), mask[..., None, None, :]
    # A NaN would sort last, and so pass for a high value.
    return masked_median(samples, mask) + 0 * masked_mean(samples.detach(), mask)


@precise("beats")
def delineate(
    beats: Tensor,
    *,
    fs: float,
    r_s: float,
    rr_s: float | Tensor | None = None,
    method: Literal["network", "martinez"] = "network",
) -> Marks:
    """Find the onset and end of the P wave and QRS complex, and the T wave's onset, peak and end.

    Each beat is read by itself, in all its leads together. It should be filtered and fairly clean,
    as a median beat is.

    Parameters
    ----------
    beats : Tensor, shape (..., lead, time)
        From about 0.3 s before the QRS complex to beyond the T wave. A lead with NaN is left out.
    fs : float
        The sampling rate in Hz.
    r_s : float
        The time of the QRS complex, from the first sample.
    rr_s : float or Tensor, shape (...), optional
        The interval to the next beat, which limits the search for the T wave.
    method : "network" or "martinez"
        Small convolutional neural networks that read wavelet features, or the rules of Martínez et
        al., which have no trained part and read each wave on the leads' first principal component.

    Returns
    -------
    Marks
        `p_on_s`, `p_end_s`, `qrs_on_s`, `qrs_end_s`, `t_on_s`, `t_peak_s` and `t_end_s`, each of
        shape (...), in float64 seconds from the first sample. A mark that was not found is NaN.

    Notes
    -----
    The gradient reaches the beats. The choice between two readings of a wave is not differentiable.

    References
    ----------
    `docs/model-card.md` for the networks; Martínez et al. 2004 and `docs/methods/martinez.md`.

    Examples
    --------
    >>> time_s = torch.arange(500) / 500
    >>> qrs, t_wave = (-(((time_s - at) / sd) ** 2) / 2 for at, sd in ((0.3, 0.012), (0.58, 0.04)))
    >>> marks = delineate((qrs.exp() + 0.3 * t_wave.exp())[None], fs=500, r_s=0.3, rr_s=1.0)
    >>> round(marks.t_peak_s.item(), 2)
    0.58
    """
    check_axes("beats", beats, lead=1, time=2)
    check_positive(fs=fs, r_s=r_s)
    check_choice("method", method, "network", "martinez")
    rr_s = as_times("rr_s", math.nan if rr_s is None else rr_s, beats.shape[:-2], beats)
    settings = DelineationSettings(method=method)
    return delineate_beat(beats, fs=fs, r_s=r_s, rr_s=rr_s, settings=settings)


@precise("beat")
def wave_between(
    beat: Tensor, start_s: float | Tensor, end_s: float | Tensor, *, fs: float, points: int = 64
) -> Tensor:
    """Read the part of a beat that lies between two marks, at evenly spaced points.

    The points are the middles of equal steps, so their mean times the duration is the wave's area.

    Parameters
    ----------
    beat : Tensor, shape (..., lead, time)
        The beat, such as a `median_beat`.
    start_s, end_s : float or Tensor, shape (...)
        The marks, from the first sample.
    fs : float
        The sampling rate in Hz.
    points : int
        The number of points.

    Returns
    -------
    Tensor, shape (..., lead, points)
        NaN where a mark is NaN.

    Notes
    -----
    The gradient reaches the beat and the marks, through cubic interpolation.

    References
    ----------
    This is the midpoint rule. It prepares the waves of the vector markers, such as `tcrt`.

    Examples
    --------
    >>> wave_between(torch.arange(10.0)[None], 0.2, 0.6, fs=10, points=2)
    tensor([[3., 5.]])
    """
    check_axes("beat", beat, lead=1, time=1)
    check_positive(fs=fs, points=points)
    first = fs * as_times("start_s", start_s, beat.shape[:-2], beat)
    last = fs * as_times("end_s", end_s, beat.shape[:-2], beat)
    marked = (first + last).isfinite()[..., None, None]
    wave = between(beat, first.nan_to_num(0.0), last.nan_to_num(0.0), points=points)
    return or_else(marked, wave, math.nan)


def mean_beat(beats: Tensor, mask: Tensor) -> Tensor:
    """`(..., lead, time)`, of finite beats `(..., beat, lead, time)`, by one matrix product."""
    weight = mask.to(beats.dtype) / mask.sum(-1, keepdim=True).clamp(min=1)
    return (weight[..., None, None, :] @ beats.transpose(-3, -2))[..., 0, :]


def _centred(delay: Tensor, mask: Tensor) -> Tensor:
    return (delay - masked_mean(delay, mask, keepdim=True)) * mask
