"""The band-pass filter with which all four papers begin."""

import math
from fractions import Fraction

import torch
from torch import Tensor

from torchrepol.functional.arguments import as_lengths, as_mask, check_axes, check_positive
from torchrepol.ops import filters
from torchrepol.ops.precision import precise

_NOTCH_WIDTH_HZ = 3.0
# With a new rate, the gain fades out over this last share of the band that both rates can hold.
_FADE = 0.2
# A larger denominator would need blocks of many seconds to start on a whole new sample.
_LARGEST_DENOMINATOR = 500


@precise("signal")
def band_pass(
    signal: Tensor,
    *,
    fs: float,
    low_hz: float | Tensor = 0.5,
    high_hz: float | Tensor = 40.0,
    order: int = 3,
    lengths: Tensor | None = None,
    mains_hz: tuple[float, ...] = (),
    new_fs: float | None = None,
    low_pass_only: Tensor | None = None,
) -> Tensor:
    """Filter with a Butterworth band-pass, forwards and backwards.

    The spectrum is multiplied by the squared magnitude of the design, so there is no phase shift.
    Away from the edges this equals `scipy.signal.sosfiltfilt`. Each signal is mirrored at its ends.

    Parameters
    ----------
    signal : Tensor, shape (..., time)
        The signal, in any unit.
    fs : float
        The sampling rate in Hz.
    low_hz, high_hz : float or scalar Tensor
        The cut-offs.
    order : int
        The order of the design. The band-pass has twice as many poles.
    lengths : integer Tensor, optional
        The samples of each signal, for the first axes: (record,) suits (record, lead, time).
    mains_hz : tuple of float
        Frequencies to notch out, each 3 Hz wide.
    new_fs : float, optional
        The rate of the result. The nearest fraction of `fs` with a denominator up to 500 is taken.
    low_pass_only : boolean Tensor, optional
        Signals that skip the high-pass, such as single beats, for the first axes.

    Returns
    -------
    Tensor, shape (..., time)
        The filtered signal, with 0 in the padding.

    Notes
    -----
    The gradient reaches the signal, and cut-offs that are tensors.

    References
    ----------
    The V-index thesis, section 5.2.1.1, gives the defaults.

    Examples
    --------
    >>> time_s = torch.arange(5000) / 500
    >>> wave = (2 * torch.pi * 10 * time_s).sin()
    >>> filtered = band_pass(wave + 3, fs=500)
    >>> bool((filtered - wave)[1500:3500].abs().max() < 0.001)
    True
    """
    check_axes("signal", signal, time=0)
    check_positive(fs=fs, new_fs=fs if new_fs is None else new_fs)
    edges_hz = filters.cut_offs_hz(low_hz, high_hz, fs=fs, order=order)
    if lengths is not None:
        lengths = as_lengths("lengths", lengths, _first_axes(signal, lengths), signal)
    if low_pass_only is not None:
        shape = _first_axes(signal, low_pass_only)
        low_pass_only = as_mask("low_pass_only", low_pass_only, shape, signal)
        # The spectrum has the signal's leading axes, and then blocks and frequencies.
        low_pass_only = low_pass_only[(..., *[None] * (signal.ndim + 1 - len(shape)))]

    def gain(hz: Tensor) -> Tensor:
        passed = filters.butterworth_gain(hz, fs=fs, low_hz=low_hz, high_hz=high_hz, order=order)
        if low_pass_only is not None:
            low_pass = filters.butterworth_gain(hz, fs=fs, high_hz=high_hz, order=order)
            passed = torch.where(low_pass_only, low_pass, passed)
        if new_fs is not None:
            # Fading out before half the lower rate keeps the cut of the spectrum from ringing.
            headroom = 1 - hz / (min(fs, new_fs) / 2)
            passed = passed * ((headroom / _FADE).clamp(0, 1) * math.pi / 2).sin() ** 2
        for notch_hz in mains_hz:
            passed = passed * filters.notch_gain(hz, notch_hz=notch_hz, width_hz=_NOTCH_WIDTH_HZ)
        return passed

    margin_s = filters.settling_time_s(edges_hz, fs=fs, order=order)
    ratio = rate_ratio(fs, new_fs)
    return filters.apply_gain(signal, gain, fs=fs, margin_s=margin_s, lengths=lengths, ratio=ratio)


def rate_ratio(fs: float, new_fs: float | None) -> Fraction:
    """The rate of `band_pass`'s result over that of its input."""
    return Fraction((new_fs or fs) / fs).limit_denominator(_LARGEST_DENOMINATOR)


def _first_axes(signal: Tensor, given: Tensor) -> torch.Size:
    return signal.shape[:-1][: getattr(given, "ndim", 0)]
