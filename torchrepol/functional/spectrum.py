"""The T wave's frequency content: its energy curve, and the areas under that curve (AUNE)."""

import math

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchrepol.functional.arguments import (
    as_lengths,
    as_mask,
    as_times,
    check_axes,
    check_positive,
)
from torchrepol.ops import spectra
from torchrepol.ops.constants import or_else
from torchrepol.ops.masked import length_mask, masked_mean
from torchrepol.ops.precision import precise

WINDOW_S = 10.0
"""The paper's window. The areas are sums over bins, so its thresholds hold for this one only."""
STEP_HZ = 1 / WINDOW_S
# The T window that reproduces the paper's mean curve: from R, and its length at an RR of 1 s.
T_DELAY_S, T_LENGTH_S = 0.07, 0.3


@precise("magnitude")
def t_wave_signal(
    magnitude: Tensor, on_s: Tensor, end_s: Tensor, *, fs: float, mask: Tensor | None = None
) -> Tensor:
    """Set the vector magnitude to 0 outside its T waves.

    The paper's mean curve is reproduced by windows from R + 70 ms that last 0.3 √RR s.

    Parameters
    ----------
    magnitude : Tensor, shape (..., time)
        √(X² + Y² + Z²) of the filtered leads.
    on_s, end_s : Tensor, shape (..., beat)
        The T windows, from the first sample. A window with NaN is left out.
    fs : float
        The sampling rate in Hz.
    mask : boolean Tensor, shape (..., beat), optional
        True for the beats whose T waves are kept. By default all are.

    Returns
    -------
    Tensor, shape (..., time)

    Notes
    -----
    The gradient reaches the magnitude. The windows' edges are rounded to samples, and get none.

    References
    ----------
    The T-wave spectrum paper, under Methods.

    Examples
    --------
    >>> t_wave_signal(torch.ones(8), torch.tensor([0.1, 0.5]), torch.tensor([0.3, 0.6]), fs=10)
    tensor([0., 1., 1., 0., 0., 1., 0., 0.])
    """
    check_axes("magnitude", magnitude, time=1)
    check_positive(fs=fs)
    shape, size = (*magnitude.shape[:-1], *getattr(on_s, "shape", ())[-1:]), magnitude.shape[-1]
    on_s, end_s = (
        as_times("on_s", on_s, shape, magnitude),
        as_times("end_s", end_s, shape, magnitude),
    )
    check_axes("on_s", on_s, beat=0)
    kept = (as_mask("mask", mask, shape, magnitude) & (on_s < end_s)).to(magnitude.dtype)
    edges = torch.cat([on_s, end_s], -1).nan_to_num(0).mul(fs).round().clamp(0, size).long()
    changes = kept.new_zeros(*shape[:-1], size + 1)
    changes = changes.scatter_add(-1, edges, torch.cat([kept, -kept], -1))
    return or_else(changes[..., :size].cumsum(-1) > 0, magnitude, 0)


@precise("signal")
def energy_curve(
    signal: Tensor, *, fs: float, lengths: Tensor | None = None, count_dc: bool = False
) -> Tensor:
    """Give the percentage of a signal's energy that lies at or below each frequency.

    E(k) = 100 · Σ_{0 < j ≤ k} |X(j)|² / Σ_{0 < j} |X(j)|², where X is the discrete Fourier
    transform of the signal less its mean, padded with zeros to a multiple of 10 s.

    Parameters
    ----------
    signal : Tensor, shape (..., time)
        The T-wave signal, as from `t_wave_signal`. The paper's lasts 10 s.
    fs : float
        The sampling rate in Hz.
    lengths : integer Tensor, shape (...), optional
        The number of samples in each padded signal.
    count_dc : bool
        Whether the mean's energy counts too. The published thresholds hold without it.

    Returns
    -------
    Tensor, shape (..., bin)
        In percent, from 0 Hz to half of `fs` in steps of 0.1 Hz.

    Notes
    -----
    The gradient reaches the signal. `ops.energy_curve` takes a power spectrum instead.

    References
    ----------
    The T-wave spectrum paper, under Methods. It does not state that the mean is left out; its
    figures are reproduced only so.

    Examples
    --------
    >>> time_s = torch.arange(2000) / 200
    >>> signal = (2 * torch.pi * 2 * time_s).sin() + (2 * torch.pi * 6 * time_s).sin()
    >>> energy_curve(signal, fs=200)[[10, 40, 80]].round()
    tensor([  0.,  50., 100.])
    """
    check_axes("signal", signal, time=2)
    check_positive(fs=fs)
    size, window = signal.shape[-1], round(WINDOW_S * fs)
    inside = length_mask(as_lengths("lengths", lengths, signal.shape[:-1], signal), size)
    # In a padded signal the mean would leak from bin 0 into its neighbours.
    mean = 0 if count_dc else masked_mean(signal, inside, keepdim=True)
    n_windows = math.ceil(size / window)
    power = spectra.power_spectrum(or_else(inside, signal - mean, 0), size=n_windows * window)
    # The op leaves out its first bin.
    curve = (
        spectra.energy_curve(pad(power, (1, 0)))[..., 1:]
        if count_dc
        else spectra.energy_curve(power)
    )
    return curve[..., ::n_windows]


@precise("signal")
def aune(
    signal: Tensor, *, fs: float, low_hz: float, high_hz: float, lengths: Tensor | None = None
) -> Tensor:
    """Take the area under the normalized energy curve (AUNE) between two frequencies.

    AUNE is the sum of `energy_curve` from `low_hz` to `high_hz`, both included, times 0.1 Hz. The
    paper's bands are 2 to 5 Hz and 10 to 35 Hz. The ceiling of the latter is 2510.

    Parameters
    ----------
    signal, fs, lengths
        As in `energy_curve`.
    low_hz, high_hz : float
        The edges of the band.

    Returns
    -------
    Tensor, shape (...)
        In percent times Hz.

    Notes
    -----
    The gradient reaches the signal.

    References
    ----------
    The T-wave spectrum paper, under Methods.

    Examples
    --------
    >>> signal = (2 * torch.pi * 3 * torch.arange(2000) / 200).sin()
    >>> round(aune(signal, fs=200, low_hz=10, high_hz=35).item())
    2510
    """
    return area(energy_curve(signal, fs=fs, lengths=lengths), low_hz=low_hz, high_hz=high_hz)


def area(curve: Tensor, *, low_hz: float, high_hz: float) -> Tensor:
    """`aune` of an energy curve."""
    return spectra.band_area(curve, low_hz=low_hz, high_hz=high_hz, step_hz=STEP_HZ)
