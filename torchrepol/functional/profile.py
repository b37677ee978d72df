"""RR-bin profiles: a median beat for each RR interval, and the T amplitude's slope against RR."""

import math
from typing import Literal, NamedTuple

import torch
from torch import Tensor

from torchrepol.errors import UsageError
from torchrepol.functional.arguments import as_mask, as_times, check_axes, check_positive, expanded
from torchrepol.functional.beats import median_beat
from torchrepol.functional.rr_bins import RrBins
from torchrepol.ops.constants import or_else
from torchrepol.ops.masked import masked_centred, masked_correlation, masked_mean, masked_slope
from torchrepol.ops.precision import precise


class BinProfile(NamedTuple):
    beats: Tensor
    rr_ms: Tensor
    counts: Tensor


@precise("beats")
def rr_bin_profile(
    beats: Tensor,
    rr_s: Tensor,
    *,
    mask: Tensor | None = None,
    bin_ms: float = 5.0,
    range_ms: tuple[float, float] = (600.0, 1000.0),
    max_beats: int | Literal["all"] = "all",
    smooth: bool = True,
) -> BinProfile:
    """Sort beats into bins by the RR interval before them, and take each bin's median beat.

    Parameters
    ----------
    beats : Tensor, shape (..., beat, lead, time)
        Aligned on their R peaks.
    rr_s : Tensor, shape (..., beat)
        The interval before each beat. A beat with NaN is left out.
    mask : boolean Tensor, shape (..., beat), optional
        True for the beats to use. By default all are used.
    bin_ms : float
        The width of the bins. The paper's is one sample at 200 Hz.
    range_ms : (float, float)
        The intervals that count. The paper's are those of 60 to 100 bpm.
    max_beats : int or "all"
        A fuller bin is represented by this many beats, spread evenly over the record.
    smooth : bool
        As in `median_beat`. The paper takes the plain median.

    Returns
    -------
    beats : Tensor, shape (..., bin, lead, time)
        0 in an empty bin.
    rr_ms : Tensor, shape (..., bin)
        The bins' centres, which are whole multiples of their width.
    counts : integer Tensor, shape (..., bin)
        The beats in each bin. The paper uses the bins with 20 or more.

    Notes
    -----
    The gradient reaches the beats. Their assignment to bins is not differentiable.

    References
    ----------
    The RR-bin paper, section 2.

    Examples
    --------
    >>> rr_s = torch.tensor([0.7, 0.7, 0.9])
    >>> profile = rr_bin_profile(rr_s.view(3, 1, 1), rr_s, bin_ms=100)
    >>> profile.counts.tolist(), profile.beats.flatten()
    ([0, 2, 0, 1, 0], tensor([0.0000, 0.7000, 0.0000, 0.9000, 0.0000]))
    """
    check_axes("beats", beats, beat=1, lead=1, time=1)
    check_positive(bin_ms=bin_ms, max_beats=1 if max_beats == "all" else max_beats)
    if not 0 < range_ms[0] <= range_ms[1] < math.inf:
        raise UsageError(f"range_ms: expected two rising, positive numbers, got {range_ms}")
    *batch, n_beats = beats.shape[:-2]
    rr_s = as_times("rr_s", rr_s, beats.shape[:-2], beats).reshape(-1, n_beats)
    mask = as_mask("mask", mask, beats.shape[:-2], beats).reshape(-1, n_beats)
    bins = RrBins.of(rr_s.detach(), mask, width_ms=bin_ms, range_ms=range_ms)
    members, real = bins.members(bins.every(), most=max_beats)
    record = torch.arange(len(members), device=beats.device)[:, None, None]
    binned = beats.reshape(-1, *beats.shape[-3:])[record, members]
    medians = median_beat(binned, mask=real, smooth=smooth)
    rr_ms = bins.centres_ms.to(beats.dtype).expand_as(bins.counts)
    return BinProfile(*(x.reshape(*batch, *x.shape[1:]) for x in (medians, rr_ms, bins.counts)))


class AmplitudeLine(NamedTuple):
    slope: Tensor
    r2: Tensor
    fitted: Tensor


@precise("amplitude", "rr_ms")
def t_amplitude_slope(
    amplitude: Tensor, rr_ms: Tensor, *, mask: Tensor | None = None
) -> AmplitudeLine:
    """Fit a straight line to the T amplitudes of a profile against RR, by least squares.

    Parameters
    ----------
    amplitude : Tensor, shape (..., bin)
        Each median beat at its T peak, which `delineate` finds.
    rr_ms : Tensor, shape (..., bin)
        The RR interval of each bin.
    mask : boolean Tensor, shape (..., bin), optional
        True for the bins to use. By default all are used.

    Returns
    -------
    slope : Tensor, shape (...)
        In the amplitude's unit for each ms. The paper's healthy slope is 0.43 µV/ms.
    r2 : Tensor, shape (...)
        The share of the amplitudes' variance that the line explains.
    fitted : Tensor, shape (..., bin)
        The line at each bin; 0 in those that are left out.

    Notes
    -----
    The gradient reaches the amplitudes and the intervals.

    References
    ----------
    The RR-bin paper, section 2.

    Examples
    --------
    >>> rr_ms = torch.tensor([600.0, 800.0, 1000.0])
    >>> round(t_amplitude_slope(100 + 0.43 * rr_ms, rr_ms).slope.item(), 3)
    0.43
    """
    check_axes("amplitude", amplitude, bin=1)
    rr_ms = expanded("rr_ms", rr_ms, amplitude.shape)
    mask = as_mask("mask", mask, amplitude.shape, amplitude)
    slope = masked_slope(rr_ms, amplitude, mask)
    rise = slope[..., None] * masked_centred(rr_ms, mask)
    fitted = or_else(mask, masked_mean(amplitude, mask, keepdim=True) + rise, 0)
    return AmplitudeLine(slope, masked_correlation(rr_ms, amplitude, mask).square(), fitted)
