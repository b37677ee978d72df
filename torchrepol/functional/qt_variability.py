"""The QT variability index."""

from typing import NamedTuple

from torch import Tensor

from torchrepol.functional.arguments import as_mask, as_times, check_axes
from torchrepol.ops.constants import or_else
from torchrepol.ops.masked import masked_centred, masked_mean, masked_slope, masked_variance
from torchrepol.ops.precision import precise
from torchrepol.ops.safe import safe_divide, safe_sqrt

# The least ratio of the two coefficients of variation, which keeps its logarithm finite.
_LEAST_RATIO = 1e-6


@precise("qt_ms")
def qtvi(
    qt_ms: Tensor,
    rr_s: Tensor,
    *,
    mask: Tensor | None = None,
    time_s: Tensor | None = None,
    noise_ms: float | Tensor = 0.0,
) -> Tensor:
    """Compare the variability of QT with that of the heart rate.

    QTVI = log₁₀[(QTv / QTm²) / (HRv / HRm²)], where v is the variance over the beats and m is the
    mean.

    Parameters
    ----------
    qt_ms : Tensor, shape (..., beat)
        The QT interval of each beat.
    rr_s : Tensor, shape (..., beat)
        The interval before each beat.
    mask : boolean Tensor, shape (..., beat), optional
        True for the beats to use. By default all are used.
    time_s : Tensor, shape (..., beat), optional
        The beats' times. If given, a linear trend is taken out of both variances.
    noise_ms : float or Tensor, shape (...)
        The SD of QT's measurement error, whose square is taken off QTv.

    Returns
    -------
    Tensor, shape (...)
        It is −12 where QT or the heart rate does not vary.

    Notes
    -----
    The gradient reaches the intervals and the noise.

    References
    ----------
    Berger et al. 1997, who resample both series evenly. Here each beat counts once.

    Examples
    --------
    >>> import torch
    >>> change = torch.tensor([-1.0, 0.0, 1.0])
    >>> round(qtvi(400 + 4 * change, 60 / (60 + 6 * change)).item(), 3)
    -2.0
    """
    check_axes("qt_ms", qt_ms, beat=2)
    mask = as_mask("mask", mask, qt_ms.shape, qt_ms)
    rr_s = as_times("rr_s", rr_s, qt_ms.shape, qt_ms)
    time_s = None if time_s is None else as_times("time_s", time_s, qt_ms.shape, qt_ms)
    noise_ms = as_times("noise_ms", noise_ms, qt_ms.shape[:-1], qt_ms)
    return variability(qt_ms.double(), rr_s, mask, time_s, noise_ms).qtvi.to(qt_ms.dtype)


class Variability(NamedTuple):
    qtvi: Tensor
    qt_sd_ms: Tensor
    hr_sd_bpm: Tensor


def variability(
    qt_ms: Tensor, rr_s: Tensor, mask: Tensor, time_s: Tensor | None, noise_ms: Tensor
) -> Variability:
    """`qtvi`, with the two SDs that it compares."""
    hr_bpm = 60 / or_else(mask, rr_s, 1)
    qt_variance, hr_variance = (
        masked_variance(x if time_s is None else detrended(x, time_s, mask), mask)
        for x in (qt_ms, hr_bpm)
    )
    qt_sd_ms, hr_sd_bpm = safe_sqrt(qt_variance - noise_ms.square()), safe_sqrt(hr_variance)
    qt_share = safe_divide(qt_sd_ms, masked_mean(qt_ms, mask))
    hr_share = safe_divide(hr_sd_bpm, masked_mean(hr_bpm, mask))
    index = 2 * safe_divide(qt_share, hr_share).clamp(min=_LEAST_RATIO).log10()
    # The safe functions turn NaN into 0, and a NaN interval must not look like a steady one.
    return Variability(index + 0 * (qt_variance + hr_variance), qt_sd_ms, hr_sd_bpm)


def detrended(x: Tensor, time_s: Tensor, mask: Tensor) -> Tensor:
    """`(..., beat)` less its least-squares line in time, and 0 where it is masked."""
    slope = masked_slope(time_s, x, mask)[..., None]
    return masked_centred(x, mask) - slope * masked_centred(time_s, mask)
