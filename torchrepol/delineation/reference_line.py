"""The reference-line T-wave delineator of the V-index thesis."""

import math

import torch
from torch import Tensor

from torchrepol.delineation.curves import best, vertex
from torchrepol.errors import UsageError
from torchrepol.ops.constants import counting
from torchrepol.ops.kernels import trial
from torchrepol.ops.kernels.forward import fused

_SLOPE_SHARE = 0.25
# The derivative is taken over this span, so that the steepest point is not the noisiest one.
_DERIVATIVE_S = 0.02
# The rough window runs this far past a delineator's T end.
_ROUGH_MARGIN_S = 0.08


def reference_line_bounds(
    waves: Tensor, *, fs: float, mask: Tensor | None = None
) -> tuple[Tensor, Tensor]:
    """Find the onset and end of T waves by the reference-line method of the V-index thesis.

    A line is drawn through the steepest point of each limb, with a quarter of the slope there. The
    boundary is where the wave, followed outwards, lies farthest from that line.

    Parameters
    ----------
    waves : Tensor, shape (..., time)
        Windows of at least 3 samples that each contain a T wave.
    fs : float
        The sampling rate in Hz.
    mask : boolean Tensor, shape (..., time), optional
        True on one contiguous part of each window, to which the search is limited. It broadcasts.

    Returns
    -------
    onset, end : Tensor, shape (...)
        In fractional samples from the window's start, or NaN for a flat or empty window. Only the
        position within a sample is differentiable with respect to `waves`.
    """
    size = waves.shape[-1]
    if size < 3:
        raise UsageError(f"waves: expected at least 3 samples, got {size}")
    reach = max(1, round(_DERIVATIVE_S * fs / 2))
    if mask is not None:
        return _bounds(waves, reach, _SLOPE_SHARE, mask)
    onset, end = hump_bounds(waves.reshape(-1, size), reach, _SLOPE_SHARE)
    return onset.view(waves.shape[:-1]), end.view(waves.shape[:-1])


def _example(items: int, waves: Tensor | None = None, *_: object) -> tuple[Tensor, int, float]:
    """Noisy bells of either sign."""
    noise = trial.noise((items, 350), torch.float32 if waves is None else waves.dtype)
    bell = torch.linspace(-3, 3, 350, dtype=noise.dtype, device="cpu").square().neg().exp()
    return bell * noise[:, :1].sign() + noise / 50, 10, _SLOPE_SHARE


@fused("(Tensor waves, int reach, float share) -> (Tensor, Tensor)", example=_example)
def hump_bounds(waves: Tensor, reach: int, share: float) -> tuple[Tensor, Tensor]:
    """Of whole windows `(item, time)`. A slope is read over `reach` samples on either side."""
    return _bounds(waves, reach, share, None)


def _bounds(waves: Tensor, reach: int, share: float, mask: Tensor | None) -> tuple[Tensor, Tensor]:
    size = waves.shape[-1]
    time = counting(size, device=waves.device)
    # Without a mask, the ends and the derivative's samples are the same in every window.
    inside = torch.ones_like(time, dtype=torch.bool) if mask is None else mask
    inside = inside[(None,) * (waves.ndim - inside.ndim)].expand(*[-1] * (waves.ndim - 1), size)
    waves = waves if mask is None else torch.where(inside, waves, 0)
    first = inside.byte().argmax(-1, keepdim=True)
    last = first + (inside.sum(-1, keepdim=True) - 1).clamp(min=0)

    def at(curve: Tensor, index: Tensor) -> Tensor:
        return curve.gather(-1, index.expand(*curve.shape[:-1], -1))

    progress = (time - first).to(waves.dtype) / (last - first).clamp(min=1)
    start, stop = at(waves, first), at(waves, last)
    height = (waves - start.addcmul(stop - start, progress)).detach() * inside
    highest, peak = height.abs().max(-1, keepdim=True)
    upright = waves * height.gather(-1, peak).sign()

    before, after = (time - reach).maximum(first), (time + reach).minimum(last)
    slope = (at(upright, after) - at(upright, before)) / (after - before).clamp(min=1).to(
        waves.dtype
    )
    # The onset is the end of the wave in reverse.
    mirror = size - 1
    limbs = (upright, upright.flip(-1)), (slope, -slope.flip(-1))
    marks = (peak, mirror - peak), (last, mirror - first)
    end, reversed_end = _falling_bound(*map(torch.stack, (*limbs, *marks)), share=share)
    onset = mirror - reversed_end
    found = highest[..., 0] > 16 * torch.finfo(waves.dtype).eps * waves.abs().amax(-1)
    return torch.where(found, onset, math.nan), torch.where(found, end, math.nan)


def reference_line_around(waves: Tensor, marks: Tensor, *, fs: float, mask: Tensor) -> Tensor:
    """Onset, peak and end `(beat, 3)` in samples, with the bounds found again by the line.

    The rough window is `mask` up to just past the given end. All three are NaN where the new bounds
    do not enclose the peak.
    """
    _, peak, end = marks.split(1, -1)
    rough = mask & (counting(waves.shape[-1], device=waves.device) <= end + _ROUGH_MARGIN_S * fs)
    onset, end = (x[:, None] for x in reference_line_bounds(waves, fs=fs, mask=rough))
    return torch.cat([onset, peak, end], -1).where((onset < peak) & (peak < end), math.nan)


def _falling_bound(
    wave: Tensor, slope: Tensor, peak: Tensor, last: Tensor, *, share: float
) -> Tensor:
    time = counting(wave.shape[-1], device=wave.device).to(wave.dtype)
    beyond = time > last
    fall, steepest = slope.masked_fill((time < peak.to(time)) | beyond, math.inf).min(-1, True)
    since = time - steepest.to(time)
    below_line = share * fall * since - wave
    farthest = best(below_line, (since >= 0) & ~beyond)
    within = (farthest > steepest) & (farthest < last)
    return torch.where(within, vertex(below_line, farthest), farthest)[..., 0]
