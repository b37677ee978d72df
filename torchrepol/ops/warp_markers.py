"""How much two waves differ in time and in amplitude, once one is warped onto the other."""

import math
from typing import Literal, NamedTuple

import torch
from torch import Tensor

from torchrepol.errors import UsageError
from torchrepol.ops.constants import or_else
from torchrepol.ops.precision import precise
from torchrepol.ops.safe import finite_rows, safe_divide, safe_sqrt
from torchrepol.ops.warping import Waves, apply_warp, unit_grid


class WarpMarkers(NamedTuple):
    """The differences between a wave and a reference. Each has the shape `(...)`."""

    dw_ms: Tensor
    """The mean of |γ(t) − t| over the reference."""
    signed_dw_ms: Tensor
    """`dw_ms`, negative where the wave is narrower than the reference."""
    dw_nonlinear_ms: Tensor
    """The mean distance of γ from its line of least absolute residuals."""
    da_percent: Tensor
    """‖e‖ / ‖reference‖ with the sign of Σe, where e is the warped wave less the reference."""
    da_nonlinear_percent: Tensor
    """The distance between the warped wave and the reference, each scaled to unit norm."""


@precise("reference", "wave")
def warp_markers(
    reference: Waves, wave: Waves, warp: Tensor, *, origin: Literal["centre", "onset"] = "centre"
) -> WarpMarkers:
    """Measure how much a wave differs from a reference, in time and in amplitude.

    Parameters
    ----------
    reference, wave : Waves
        Waves with the same number of points, as from `resample_waves`.
    warp : Tensor, shape (..., point)
        Their `optimal_warp`, γ.
    origin : "centre" or "onset"
        Whether d_w measures time in each wave from its centre of gravity, or from its onset.

    Returns
    -------
    dw_ms : Tensor, shape (...)
        d_w, the mean of |γ(t) − t| over the reference.
    signed_dw_ms : Tensor, shape (...)
        `dw_ms`, but negative if the wave is narrower than the reference.
    dw_nonlinear_ms : Tensor, shape (...)
        The mean distance of γ from its line of least absolute residuals.
    da_percent : Tensor, shape (...)
        100 ‖e‖ / ‖reference‖ with the sign of Σe, where e is the warped wave minus the reference.
    da_nonlinear_percent : Tensor, shape (...)
        100 times the distance between the warped wave and the reference, each scaled to unit norm.

    Notes
    -----
    The markers are differentiable with respect to the waves, their durations and the warp. They are
    NaN if either wave or the warp is not finite.
    """
    if len(points := {each.shape[-1] for each in (reference.values, wave.values, warp)}) > 1:
        raise UsageError(f"expected waves and a warp of the same points, got {sorted(points)}")
    if origin not in ("centre", "onset"):
        raise UsageError(f"origin: expected 'centre' or 'onset', got {origin!r}")
    given = torch.broadcast_tensors(reference.values, wave.values, warp.to(wave.values.dtype))
    values, finite = finite_rows(torch.stack(given))
    first, second, warp = values
    reference, wave = Waves(first, reference.duration_s), Waves(second, wave.duration_s)
    grid = unit_grid(warp.shape[-1], warp.device).to(warp.dtype)
    time_ms, warped_ms = _centred_ms(reference, grid), _centred_ms(wave, warp)
    shift_ms = warped_ms - time_ms
    dw_ms = _mean((shift_ms if origin == "centre" else shift_ms - shift_ms[..., :1]).abs())

    warped = apply_warp(wave.values, warp)
    error, norm = warped - reference.values, _norm(reference.values)
    reshaped = safe_divide(warped, _norm(warped)) - safe_divide(reference.values, norm)
    markers = WarpMarkers(
        dw_ms=dw_ms,
        signed_dw_ms=torch.where(_mean(shift_ms * time_ms.sign()) < 0, -dw_ms, dw_ms),
        dw_nonlinear_ms=_mean(_least_absolute_residuals(warped_ms, grid).abs()),
        da_percent=100 * _mean(error).sign() * safe_divide(_norm(error), norm)[..., 0],
        da_nonlinear_percent=100 * _norm(reshaped)[..., 0],
    )
    finite = finite.all(0)[..., 0]
    return WarpMarkers(*(or_else(finite, each, math.nan) for each in markers))


def centred_time_ms(waves: Waves) -> Tensor:
    """`(..., point)`: the time of each point from the wave's centre of gravity."""
    values = waves.values
    return _centred_ms(waves, unit_grid(values.shape[-1], values.device).to(values.dtype))


def _centred_ms(waves: Waves, position: Tensor) -> Tensor:
    mass = waves.values.abs()
    grid = unit_grid(mass.shape[-1], mass.device).to(mass.dtype)
    centre = safe_divide(_mean(mass * grid), _mean(mass))
    return (position - centre[..., None]) * (1000 * waves.duration_s[..., None]).to(mass.dtype)


def _mean(x: Tensor) -> Tensor:
    return torch.trapezoid(x, dx=1 / (x.shape[-1] - 1))


def _norm(x: Tensor) -> Tensor:
    return safe_sqrt(_mean(x.square()))[..., None]


def _least_absolute_residuals(y: Tensor, x: Tensor) -> Tensor:
    """What the best line leaves of `(..., point)`, exactly.

    That line passes through two of the points, and the best line through one point has the
    weighted median of the slopes to the others.
    """
    with torch.no_grad():
        weight = torch.ones_like(x)
        weight[0] = weight[-1] = 0.5
        run, rise = x - x[:, None], y[..., None, :] - y[..., None]
        slopes, order = safe_divide(rise, run).sort(stable=True)
        below = (run.abs() * weight).expand_as(order).gather(-1, order).cumsum(-1)
        median = (below < below[..., -1:] / 2).sum(-1, keepdim=True)
        first = _mean((rise - slopes.gather(-1, median) * run).abs()).argmin(-1, keepdim=True)
        second = order.gather(-1, median)[..., 0].gather(-1, first)
    y = y - y.gather(-1, first)
    return y - safe_divide(y.gather(-1, second), x[second] - x[first]) * (x - x[first])
