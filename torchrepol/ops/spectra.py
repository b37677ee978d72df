"""Power spectra and cumulative energy curves."""

from typing import Any

import torch
from torch import Tensor

from torchrepol.errors import UsageError
from torchrepol.ops.precision import precise
from torchrepol.ops.safe import safe_divide


@precise("signal", integers=True)
def power_spectrum(signal: Tensor, *, size: int | None = None) -> Tensor:
    """Compute the squared magnitude of the DFT, from 0 to half the sampling rate.

    Parameters
    ----------
    signal : Tensor, shape (..., time)
        The signal. No window is applied to it.
    size : int, optional
        The length of the DFT, to which the signal is zero-padded or truncated. By default it is the
        signal's length.

    Returns
    -------
    Tensor, shape (..., size // 2 + 1)
        The power, not normalized, and differentiable with respect to `signal`. Bin k lies at k · fs
        / size.
    """
    spectrum = torch.fft.rfft(signal, size)
    return spectrum.real.square() + spectrum.imag.square()


@precise("power")
def energy_curve(power: Tensor) -> Tensor:
    """Compute the cumulative percentage of a spectrum's energy, without the energy at 0 Hz.

    Parameters
    ----------
    power : Tensor, shape (..., bin)
        A power spectrum, as from `power_spectrum`.

    Returns
    -------
    Tensor, shape (..., bin)
        The percentage up to and including each bin, differentiable with respect to `power`. It is
        all zeros for a spectrum without energy.
    """
    # The curve is read within a tenth of a percent of its end, where float32 sums are too coarse.
    energy = torch.nn.functional.pad(power[..., 1:], (1, 0)).double().cumsum(-1)
    return (100 * safe_divide(energy, energy[..., -1:])).to(power.dtype)


@precise("curve", integers=True)
def band_area(curve: Tensor, *, low_hz: float, high_hz: float, step_hz: float) -> Tensor:
    """Compute the area under a curve in a frequency band, as a sum of bins times their width.

    Parameters
    ----------
    curve : Tensor, shape (..., bin)
        The curve, such as an `energy_curve`. Bin 0 lies at 0 Hz.
    low_hz, high_hz : float
        The edges of the band. Each is rounded to the nearest bin, and both are included.
    step_hz : float
        The width of a bin.

    Returns
    -------
    Tensor, shape (...)
        The area, in the curve's unit times Hz, differentiable with respect to `curve`.
    """
    first, last = round(low_hz / step_hz), round(high_hz / step_hz)
    if not 0 <= first <= last < curve.shape[-1]:
        raise UsageError(
            f"expected 0 <= low_hz <= high_hz <= {(curve.shape[-1] - 1) * step_hz:g}, "
            f"got {low_hz} and {high_hz}"
        )
    return curve[..., first : last + 1].sum(-1) * step_hz


@precise("curve")
def frequency_reaching(curve: Tensor, *, level: float, step_hz: float) -> Tensor:
    """Find the frequency at which a rising curve reaches a level, by linear interpolation.

    Parameters
    ----------
    curve : Tensor, shape (..., bin)
        A curve that never falls, such as an `energy_curve`. Bin 0 lies at 0 Hz.
    level : float
        The level, in the curve's unit.
    step_hz : float
        The width of a bin.

    Returns
    -------
    Tensor, shape (...)
        The frequency in Hz. It is differentiable with respect to the two bins around the crossing;
        their selection is not differentiable.
    """
    above = (curve < level).sum(-1, keepdim=True).clamp(1, curve.shape[-1] - 1)
    low, high = curve.gather(-1, above - 1), curve.gather(-1, above)
    fraction = safe_divide(level - low, high - low).clamp(0, 1)
    return ((above - 1 + fraction) * step_hz).squeeze(-1)


def low_spectrum(x: Tensor, bins: int) -> Tensor:
    """The first `bins` of the real FFT. Torch's own gradient is a complex FFT of all the bins."""
    tracked = x.requires_grad and not torch.compiler.is_compiling()
    return (_LowSpectrum.apply if tracked else _LowSpectrum.forward)(x, bins)


class _LowSpectrum(torch.autograd.Function):
    generate_vmap_rule = True

    @staticmethod
    def forward(x: Tensor, bins: int) -> Tensor:
        return torch.fft.rfft(x)[..., :bins]

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Tensor, int], output: Tensor) -> None:
        ctx.size, ctx.bins = inputs[0].shape[-1], output.shape[-1]

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor, None]:
        # The inverse transform counts each bin twice, except those at 0 and at half the rate.
        shares = torch.full((ctx.bins,), 0.5, dtype=grad.real.dtype, device=grad.device)
        shares[:: ctx.size if ctx.size % 2 else ctx.size // 2] = 1
        return torch.fft.irfft(grad * shares, ctx.size, norm="forward"), None

    @staticmethod
    def jvp(ctx: Any, tangent: Tensor, _: None) -> Tensor:
        return _LowSpectrum.forward(tangent, ctx.bins)
