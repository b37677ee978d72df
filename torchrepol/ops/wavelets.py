"""The undecimated quadratic-spline wavelet transform, at any rate and any scale."""

import math

import torch
from torch import Tensor

from torchrepol.errors import UsageError
from torchrepol.ops.precision import precise

# Scale k is that of the dyadic filter bank at this rate, whatever the signal's own rate.
_BANK_RATE_HZ = 250


@precise("signal")
def wavelet_transform(signal: Tensor, *, fs: float, scale: float) -> Tensor:
    """Compute one scale of the undecimated quadratic-spline wavelet transform.

    The result is the signal's smoothed slope, without delay. The wavelet is the derivative of a
    cubic B-spline whose knots are 2^(scale − 1)/250 s apart. This is the continuous-time equivalent
    of level `scale` of the filter bank h = [1 3 3 1]/8, g = 2[1 −1] at 250 Hz.

    Parameters
    ----------
    signal : Tensor, shape (..., time)
        The signal. It is taken to be constant beyond its ends.
    fs : float
        The sampling rate in Hz.
    scale : float
        The level of the filter bank, which need not be a whole number. A scale covers the same
        frequencies at any `fs`.

    Returns
    -------
    Tensor, shape (..., time)
        The slope, in the signal's unit per second, differentiable with respect to `signal`.

    References
    ----------
    Martínez et al. (2004).
    """
    return smooth_steps(signal.diff(), fs=fs, scale=scale)


def smooth_steps(steps: Tensor, *, fs: float, scale: float) -> Tensor:
    """`wavelet_transform` of the signal whose first differences are `steps`, so one sample longer.

    Setting steps to zero takes a wave out of the signal without leaving an edge behind.
    """
    if not steps.is_floating_point():
        raise UsageError(f"expected floating-point samples, got {steps.dtype}")
    n_samples, knot = steps.shape[-1] + 1, fs * 2 ** (scale - 1) / _BANK_RATE_HZ
    if steps.numel() == 0:
        return steps.new_zeros(*steps.shape[:-1], n_samples)
    size = 32 * math.ceil((n_samples + 2 * knot) / 32)
    cycles = torch.arange(size // 2 + 1, dtype=steps.dtype, device=steps.device) / size
    # A step lies half a sample after its index.
    response = torch.polar(fs * (cycles * knot).sinc() ** 4, -math.pi * cycles)
    return torch.fft.irfft(torch.fft.rfft(steps, size) * response, size)[..., :n_samples]
