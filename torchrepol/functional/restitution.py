"""T-wave morphology restitution (TMR): how much warping the T wave needs as RR changes."""

import math
from typing import Literal, NamedTuple

import torch
from torch import Tensor

from torchrepol import ops
from torchrepol.errors import UsageError, check_ranges
from torchrepol.functional.arguments import (
    as_lengths,
    as_mask,
    as_times,
    check_axes,
    check_choice,
    check_positive,
    expanded,
)
from torchrepol.ops.constants import or_else
from torchrepol.ops.precision import precise
from torchrepol.ops.safe import safe_divide
from torchrepol.ops.warp_markers import WarpMarkers, centred_time_ms
from torchrepol.ops.warping import Waves, unit_grid

Origin = Literal["centre", "onset"]

# Single beats are noisy, so a smooth warp treats them more gently than it does two means.
_BEAT_TEMPERATURE, _BEAT_MAX_STEP, _BEAT_BAND = 0.015, 3, 0.35
_MEAN_TEMPERATURE = 0.003
# The 35 coprime steps up to (7, 7), as in fdasrsf.
_MAX_STEP = 7


class WarpOptions(NamedTuple):
    """How T waves are warped and averaged. The defaults are those of the default configuration.

    The paper's own are `WarpOptions.published()`.
    """

    smooth: bool = True
    """Whether a warp is the weighted mean of all paths, which has a gradient, or the best path."""
    average: Literal["values", "slopes"] = "values"
    """Whether a mean is of the warped waves or of their square-root slope functions."""
    iterations: int = 2
    """The rounds of warping and averaging for each mean."""
    beat_points: int = 48
    """The points on which single T waves are warped."""
    mean_points: int = 96
    """The points on which two means are warped."""
    origin: Origin = "centre"
    """Whether each wave's time counts from its centre of gravity or from its onset."""

    @classmethod
    def published(cls) -> "WarpOptions":
        """Give the options that follow the published method.

        Returns
        -------
        WarpOptions
            The best warping path and the mean of the square-root slope functions, in place of this
            project's defaults.
        """
        return cls(smooth=False, average="slopes", iterations=5, beat_points=128, mean_points=128)


@precise("short_rr", "long_rr")
def tmr(
    short_rr: Tensor,
    long_rr: Tensor,
    *,
    fs: float,
    delta_rr_s: float | Tensor,
    short_mask: Tensor | None = None,
    long_mask: Tensor | None = None,
    short_lengths: Tensor | None = None,
    long_lengths: Tensor | None = None,
    options: WarpOptions = WarpOptions(),
) -> Tensor:
    """Measure how much the T wave's shape changes for each ms of RR.

    TMR = d_w / ΔRR, where d_w is that of `warp_markers` between the mean warped T wave at a short
    RR and that at a long one. A delay or a gain of the whole wave gives 0.

    Parameters
    ----------
    short_rr, long_rr : Tensor, shape (..., wave, time)
        The T waves of the two RR bins, from onset to end, in one lead and low-passed. The bins may
        differ in their numbers of waves and of samples.
    fs : float
        The sampling rate in Hz.
    delta_rr_s : float or Tensor, shape (...)
        ΔRR, the distance between the bins.
    short_mask, long_mask : boolean Tensor, shape (..., wave), optional
        True for the waves to use. By default all are used.
    short_lengths, long_lengths : integer Tensor, shape (..., wave), optional
        The samples of each wave.
    options : WarpOptions
        How the waves are warped and averaged.

    Returns
    -------
    Tensor, shape (...)
        In ms for each ms; 0 where a bin has no wave.

    Notes
    -----
    The gradient reaches the waves and ΔRR, and passes through the warps if they are smooth.

    References
    ----------
    Palmieri et al. 2018, section 2.2.2; Ramírez et al. 2017.

    Examples
    --------
    Stretching a symmetric wave by 40 ms gives a d_w of a quarter of that.

    >>> short, long = (torch.linspace(0, torch.pi, n).sin()[None] ** 2 for n in (201, 241))
    >>> round(tmr(short, long, fs=1000, delta_rr_s=0.2).item(), 3)
    0.05
    """
    check_axes("short_rr", short_rr, wave=1, time=2)
    check_axes("long_rr", long_rr, wave=1, time=2)
    _check(fs, options)
    if not isinstance(delta_rr_s, Tensor):
        check_positive(delta_rr_s=delta_rr_s)
    long_rr = expanded("long_rr", long_rr, (*short_rr.shape[:-2], *long_rr.shape[-2:]))
    delta_rr_ms = 1000 * as_times("delta_rr_s", delta_rr_s, short_rr.shape[:-2], short_rr)

    def mean(name: str, waves: Tensor, mask: Tensor | None, lengths: Tensor | None) -> Waves:
        mask = as_mask(f"{name}_mask", mask, waves.shape[:-1], waves)
        lengths = as_lengths(f"{name}_lengths", lengths, waves.shape[:-1], waves)
        waves = or_else((mask & (lengths > 0))[..., None], waves, 0)
        resampled = ops.resample_waves(waves, lengths, fs=fs, points=options.beat_points)
        return mean_t_wave(resampled, mask, options).mean

    short = mean("short", short_rr, short_mask, short_lengths)
    long = mean("long", long_rr, long_mask, long_lengths)
    means = _paired(short, long)
    dw_ms = compare_means(means, options).markers.dw_ms
    return per_rr(dw_ms, delta_rr_ms) * (means.duration_s > 0).all(-1)


@precise("reference", "wave")
def warp_markers(
    reference: Tensor,
    wave: Tensor,
    *,
    fs: float,
    reference_lengths: Tensor | None = None,
    lengths: Tensor | None = None,
    options: WarpOptions = WarpOptions(),
) -> WarpMarkers:
    """Measure how much two waves differ in time and in amplitude.

    With q = sign(f′) √|f′|, the warp γ minimizes ‖q_ref − (q ∘ γ) √γ′‖. Then d_w is the mean of
    |γ(t) − t|, and d_a = 100 · sign(Σe) · ‖e‖ / ‖f_ref‖ with e = f ∘ γ − f_ref.

    Parameters
    ----------
    reference, wave : Tensor, shape (..., time)
        Each from its onset to its end. They may differ in length.
    fs : float
        The sampling rate in Hz.
    reference_lengths, lengths : integer Tensor, shape (...), optional
        The number of samples in each padded wave.
    options : WarpOptions
        `smooth`, `mean_points` and `origin` apply.

    Returns
    -------
    dw_ms, signed_dw_ms, dw_nonlinear_ms : Tensor, shape (...)
        d_w; the same, negative for a narrower wave; and the part that is no plain stretch.
    da_percent, da_nonlinear_percent : Tensor, shape (...)
        d_a, and the part that is no plain gain.

    Notes
    -----
    The gradient reaches both waves, and passes through the warp if it is smooth.

    References
    ----------
    Ramírez et al. 2017. The definitions were not checked against that source.

    Examples
    --------
    >>> hump = torch.linspace(0, torch.pi, 101).sin() ** 2
    >>> markers = warp_markers(hump, 1.5 * hump, fs=500)
    >>> round(markers.dw_ms.item(), 1), round(markers.da_percent.item(), 1)
    (0.0, 50.0)
    """
    check_axes("reference", reference, time=2)
    check_axes("wave", wave, time=2)
    _check(fs, options)

    def resampled(name: str, signal: Tensor, lengths: Tensor | None) -> Waves:
        lengths = as_lengths(name, lengths, signal.shape[:-1], signal)
        signal = or_else(lengths[..., None] > 0, signal, 0)
        return ops.resample_waves(signal, lengths, fs=fs, points=options.mean_points)

    reference = expanded("reference", reference, (*wave.shape[:-1], reference.shape[-1]))
    first = resampled("reference_lengths", reference, reference_lengths)
    return compare_means(_paired(first, resampled("lengths", wave, lengths)), options).markers


class MeanTWave(NamedTuple):
    mean: Waves
    """`(..., point)`."""
    warped: Tensor
    """`(..., wave, point)`: each wave, warped onto the mean."""
    mask: Tensor
    """`(..., wave)`: the waves that made it."""


def mean_t_wave(waves: Waves, mask: Tensor, options: WarpOptions) -> MeanTWave:
    """The mean warped T wave of `(..., wave, point)`."""
    mean, warped = ops.mean_warped_wave(
        waves,
        mask,
        average=options.average,
        iterations=options.iterations,
        max_step=_BEAT_MAX_STEP if options.smooth else _MAX_STEP,
        band=_BEAT_BAND if options.smooth else 1,
        temperature=_BEAT_TEMPERATURE if options.smooth else 0,
    )
    return MeanTWave(mean, warped, mask)


class WarpedPair(NamedTuple):
    markers: WarpMarkers
    """Of the second wave against the first."""
    waves: Tensor
    time_ms: Tensor
    """With `waves`, `(..., 2, point)`."""
    matched_ms: Tensor
    """`(..., point)`: the time in the second wave that matches each point of the first."""


def compare_means(means: Waves, options: WarpOptions) -> WarpedPair:
    """`compare` on the options' `mean_points`."""
    finer = ops.apply_warp(means.values, unit_grid(options.mean_points, means.values.device))
    temperature = _MEAN_TEMPERATURE if options.smooth else 0
    return compare(Waves(finer, means.duration_s), temperature=temperature, origin=options.origin)


def compare(
    pair: Waves, *, temperature: float, max_step: int = _MAX_STEP, origin: Origin = "centre"
) -> WarpedPair:
    """Warp the second wave of `(..., 2, point)` onto the first."""
    first, second = (Waves(pair.values[..., end, :], pair.duration_s[..., end]) for end in (0, 1))
    warp = ops.optimal_warp(first.values, second.values, temperature=temperature, max_step=max_step)
    time_ms = centred_time_ms(pair)
    if origin == "onset":
        time_ms = time_ms - time_ms[..., :1]
    matched_ms = time_ms[..., 1, :1].lerp(time_ms[..., 1, -1:], warp)
    markers = ops.warp_markers(first, second, warp, origin=origin)
    return WarpedPair(markers, pair.values, time_ms, matched_ms)


def per_rr(dw_ms: Tensor, delta_rr_ms: Tensor) -> Tensor:
    """TMR = d_w / ΔRR."""
    return safe_divide(dw_ms, delta_rr_ms.to(dw_ms.dtype))


def less_chord(waves: Tensor) -> Tensor:
    """The high-pass leaves an offset and a tilt that depend on RR, and would pass for warping."""
    grid = unit_grid(waves.shape[-1], waves.device).to(waves.dtype)
    return waves - waves[..., :1].lerp(waves[..., -1:], grid)


def _paired(first: Waves, second: Waves) -> Waves:
    return Waves(
        torch.stack([first.values, second.values], -2),
        torch.stack([first.duration_s, second.duration_s], -1),
    )


def _check(fs: float, options: WarpOptions) -> None:
    check_positive(fs=fs)
    if not isinstance(options, WarpOptions):
        raise UsageError(f"options: expected WarpOptions, got {type(options).__name__}")
    check_choice("origin", options.origin, "centre", "onset")
    check_ranges(
        beat_points=(options.beat_points, 2, math.inf),
        mean_points=(options.mean_points, 2, math.inf),
    )
