"""Elastic time warping of waves, by their square-root slope functions."""

import math
from dataclasses import replace
from typing import Literal, NamedTuple

import torch
from torch import Tensor

from torchrepol.errors import UsageError
from torchrepol.ops import kernels
from torchrepol.ops.constants import or_else
from torchrepol.ops.lattices import Elastic
from torchrepol.ops.masked import masked_mean
from torchrepol.ops.precision import precise
from torchrepol.ops.safe import finite_rows, safe_divide, safe_sqrt
from torchrepol.ops.windows import interpolate

# A smooth warp rounds the square root off below this share of the mean slope.
_ROUNDING = 0.2


class Waves(NamedTuple):
    """Waves of any durations, each sampled at the same number of points from its start to its end.

    The square-root slope distance does not depend on the scale of time, so waves of unequal lengths
    can be warped on one common grid. The durations convert the results back to seconds.
    """

    values: Tensor
    """`(..., point)`: the samples, evenly spaced over each wave."""
    duration_s: Tensor
    """`(...)`: the time from the first point to the last."""


@precise("signal")
def resample_waves(signal: Tensor, lengths: Tensor, *, fs: float, points: int) -> Waves:
    """Resample padded waves to a common number of points, by cubic interpolation.

    Parameters
    ----------
    signal : Tensor, shape (..., time)
        The waves. The padding may hold anything.
    lengths : integer Tensor, shape (...)
        The number of samples in each wave.
    fs : float
        The sampling rate in Hz.
    points : int
        The number of points in each resampled wave.

    Returns
    -------
    Waves
        The values, of shape `(..., points)`, and the durations in float64 seconds. The values are
        differentiable with respect to `signal`.
    """
    last = (lengths - 1).clamp(min=0).expand(signal.shape[:-1])[..., None]
    inside = signal.gather(-1, torch.arange(signal.shape[-1], device=signal.device).minimum(last))
    values = interpolate(inside, last * unit_grid(points, signal.device))
    return Waves(values, last[..., 0].double() / fs)


def unit_grid(points: int, device: torch.device) -> Tensor:
    """Evenly from 0 to 1, in float64: the warp that changes nothing."""
    return torch.linspace(0, 1, points, dtype=torch.float64, device=device)


@precise("wave")
def square_root_slope(wave: Tensor, *, rounding: float = 0.0) -> Tensor:
    """Compute the square-root slope function q = sign(f′) √|f′|, with time running from 0 to 1.

    Parameters
    ----------
    wave : Tensor, shape (..., point)
        The wave f, of at least 2 points.
    rounding : float
        The square root is infinitely steep at 0, where its gradient is taken as 0. If `rounding` is
        positive, the root is instead made linear below this fraction of the wave's mean absolute
        slope.

    Returns
    -------
    Tensor, shape (..., point)
        q, differentiable with respect to `wave`. It is NaN for a wave with a sample that is not
        finite.
    """
    if (points := wave.shape[-1]) < 2:
        raise UsageError(f"wave: expected 2 or more points, got {points}")
    wave, finite = finite_rows(wave)
    return or_else(finite, _square_root_slope(wave, rounding), math.nan)


@precise("reference", "wave")
def optimal_warp(
    reference: Tensor,
    wave: Tensor,
    *,
    max_step: int = 7,
    band: float = 1.0,
    temperature: float = 0.0,
) -> Tensor:
    """Find the elastic time warp that best aligns a wave with a reference.

    The warp is the increasing function γ from 0 to 1 that minimizes ‖q_reference − (q_wave ∘ γ)
    √γ′‖, where q is the `square_root_slope`, scaled to unit norm.

    Parameters
    ----------
    reference, wave : Tensor, shape (..., point)
        Waves with the same number of points, as from `resample_waves`. They broadcast.
    max_step : int
        A path on the grid consists of steps of (i, j) points, where i and j are coprime and at most
        `max_step`.
    band : float
        The largest allowed |γ(t) − t|, as a fraction of the wave's duration.
    temperature : float
        At 0, γ is the best path on the grid. Above 0, it is the mean of all paths, weighted by
        exp(−distance² / temperature).

    Returns
    -------
    Tensor, shape (..., point)
        γ. It is the identity if either wave is flat or not finite; `warp_markers` gives NaN in the
        latter case.

    Notes
    -----
    The best path is not differentiable. The mean of all paths lies between the grid's points, and
    is differentiable with respect to both waves.
    """
    points = wave.shape[-1]
    if reference.shape[-1] != points or points < 2:
        raise UsageError(
            f"expected waves of the same 2 or more points, got {reference.shape[-1]} and {points}; "
            "see resample_waves"
        )
    if max_step < 1 or not band >= 0 or not temperature >= 0:
        raise UsageError(
            "expected max_step >= 1, band >= 0 and temperature >= 0, "
            f"got {max_step}, {band} and {temperature}"
        )
    rounding = _ROUNDING if temperature else 0.0
    first, second = torch.broadcast_tensors(*(_unit_slope(f, rounding) for f in (reference, wave)))
    if not first.numel():
        return first

    last, rows, others = points - 1, first.reshape(-1, points), second.reshape(-1, points)
    ends = torch.full((len(rows), 2), last, device=first.device)
    # The small term keeps a band such as 0.29 of 100 steps from rounding down to 28.
    lattice = Elastic(rows, others, ends, max_step, math.floor(min(band, 1) * last + 1e-9))
    if temperature:
        # The squared distance is 2 less twice the inner product.
        taken, _ = kernels.mean_path(replace(lattice, first=lattice.first * (2 / temperature)))
        columns = lattice.grid.path(taken).view(first.shape)
    else:
        columns = kernels.best_path(lattice).view(first.shape)
    shaped = first.any(-1, keepdim=True) & second.any(-1, keepdim=True)
    identity = unit_grid(points, wave.device).to(columns.dtype)
    return torch.where(shaped, safe_divide(columns, columns[..., -1:]), identity)


@precise("wave")
def apply_warp(wave: Tensor, warp: Tensor) -> Tensor:
    """Warp a wave in time, by cubic interpolation.

    Parameters
    ----------
    wave : Tensor, shape (..., point)
        The wave f.
    warp : Tensor, shape (..., point)
        The warp γ, from 0 to 1, as from `optimal_warp`.

    Returns
    -------
    Tensor, shape (..., point)
        f ∘ γ, differentiable with respect to both. It is NaN where γ is not finite.
    """
    return or_else(warp.isfinite(), _warped(wave, warp), math.nan)


@precise("waves")
def mean_warped_wave(
    waves: Waves,
    mask: Tensor,
    *,
    average: Literal["slopes", "values"] = "slopes",
    iterations: int = 3,
    max_step: int = 7,
    band: float = 1.0,
    temperature: float = 0.0,
) -> tuple[Waves, Tensor]:
    """Average waves after warping them onto their common mean.

    Each iteration warps every wave onto the current mean, re-centres the warps so that their mean
    in real time is the identity, and averages the warped waves. The duration of the result is
    therefore the mean duration of the waves.

    Parameters
    ----------
    waves : Waves
        Values of shape `(..., wave, point)`, and durations of shape `(..., wave)`.
    mask : boolean Tensor, shape (..., wave)
        True for the waves to average.
    average : "slopes" or "values"
        `"slopes"` integrates the mean square-root slope function. Noise flattens that mean wherever
        the noise is steeper than the wave. `"values"` averages the warped waves themselves, and
        does not have this bias.
    iterations : int
        The number of iterations.
    max_step, band, temperature
        As in `optimal_warp`.

    Returns
    -------
    mean : Waves
        The mean wave, with values of shape `(..., point)`.
    warped : Tensor, shape (..., wave, point)
        Each wave warped onto the mean.

    Notes
    -----
    The results are differentiable with respect to the waves and their durations. The gradient
    passes through the warps only if `temperature` is positive. If a selected wave is not finite,
    its mean and all the warped waves of that mean are NaN.
    """
    if iterations < 1 or average not in ("slopes", "values"):
        raise UsageError(
            "expected iterations >= 1 and average 'slopes' or 'values', "
            f"got {iterations} and {average!r}"
        )
    values, finite = finite_rows(or_else(mask[..., None], waves.values, 0))
    finite = (finite & (waves.duration_s.isfinite() | ~mask)[..., None]).all(-2, keepdim=True)
    duration_s = masked_mean(waves.duration_s, mask)
    stretch = safe_divide(torch.where(mask, waves.duration_s, 0), duration_s[..., None])

    def mean(each: Tensor) -> Tensor:
        return masked_mean(each, mask[..., None], dim=-2, keepdim=True)

    def centre(warped: Tensor) -> Tensor:
        if average == "values":
            return mean(warped)
        # A warped wave's q is (q ∘ γ) √γ'. Taken between the points, it integrates exactly.
        rise = warped.diff()
        q = mean(rise.sign() * safe_sqrt(rise.abs()))
        return torch.cat([mean(warped[..., :1]), q * q.abs()], -1).cumsum(-1)

    warped = values
    for _ in range(iterations):
        warps = optimal_warp(
            centre(warped), values, max_step=max_step, band=band, temperature=temperature
        )
        mean_warp = mean(warps * stretch[..., None].to(warps.dtype))
        warped = _warped(values, _warped(warps, _inverse(mean_warp)))
    shape, warped = (or_else(finite, each, math.nan) for each in (centre(warped), warped))
    return Waves(shape[..., 0, :], duration_s), warped


def _warped(wave: Tensor, warp: Tensor) -> Tensor:
    return interpolate(wave, warp * (wave.shape[-1] - 1))


def _square_root_slope(wave: Tensor, rounding: float) -> Tensor:
    slope = torch.gradient(wave, spacing=1 / (wave.shape[-1] - 1), dim=-1)[0]
    if not rounding:
        return slope.sign() * safe_sqrt(slope.abs())
    floor = rounding * slope.abs().mean(-1, keepdim=True)
    return safe_divide(slope, safe_sqrt(safe_sqrt(slope.square() + floor.square())))


def _unit_slope(wave: Tensor, rounding: float) -> Tensor:
    q = _square_root_slope(finite_rows(wave)[0], rounding)
    return safe_divide(q, safe_sqrt(q.square().sum(-1, keepdim=True)))


def _inverse(warp: Tensor) -> Tensor:
    last = warp.shape[-1] - 1
    grid = unit_grid(last + 1, warp.device).to(warp.dtype).expand_as(warp).contiguous()
    after = torch.searchsorted(warp.detach().contiguous(), grid).clamp(1, last)
    low, high = warp.gather(-1, after - 1), warp.gather(-1, after)
    return (after - 1 + safe_divide(grid - low, high - low)) / last
