"""Zero-phase filters, applied in the frequency domain."""

import math
from collections.abc import Callable
from fractions import Fraction

import torch
from torch import Tensor

from torchrepol.errors import UsageError
from torchrepol.ops.masked import length_mask
from torchrepol.ops.precision import precise
from torchrepol.ops.spectra import low_spectrum

Gain = Callable[[Tensor], Tensor]
"""Frequencies in Hz, float64, to the real gain at each."""

_BLOCK_SAMPLES = 100_000
# Transforms are quick at these sizes times a power of two.
_ODD_FACTORS = (1, 3, 5, 9, 15, 25, 45, 75, 125, 225, 625)
# A filter that rings for this many samples does not notice two more at the far end of its margin.
_LONG_MARGIN = 1000
# An impulse response counts as over when it has decayed by e to this power.
_DECAY = 12.0


@precise("signal")
def butterworth(
    signal: Tensor,
    *,
    fs: float,
    low_hz: float | Tensor | None = None,
    high_hz: float | Tensor | None = None,
    order: int = 3,
    lengths: Tensor | None = None,
) -> Tensor:
    """Apply a zero-phase Butterworth filter.

    Away from the signal's ends, the result equals `scipy.signal.sosfiltfilt` of `butter(order,
    [low_hz, high_hz])`. The signal is mirrored at its ends.

    Parameters
    ----------
    signal : Tensor, shape (..., time)
        The signal.
    fs : float
        The sampling rate in Hz.
    low_hz, high_hz : float or Tensor, optional
        The cut-off frequencies. The filter is a low-pass without `low_hz`, and a high-pass without
        `high_hz`.
    order : int
        The order of the design. A band-pass has twice as many poles.
    lengths : integer Tensor, optional
        The number of samples in each padded signal, for the leading dimensions. For example, the
        shape `(record,)` suits a signal of shape `(record, lead, time)`.

    Returns
    -------
    Tensor, shape (..., time)
        The filtered signal, with 0 in the padding. It is differentiable with respect to `signal`,
        and to cut-offs that are tensors.
    """
    edges = cut_offs_hz(low_hz, high_hz, fs=fs, order=order)

    def gain(frequency_hz: Tensor) -> Tensor:
        return butterworth_gain(frequency_hz, fs=fs, low_hz=low_hz, high_hz=high_hz, order=order)

    margin_s = settling_time_s(edges, fs=fs, order=order)
    return apply_gain(signal, gain, fs=fs, margin_s=margin_s, lengths=lengths)


def cut_offs_hz(
    low_hz: float | Tensor | None, high_hz: float | Tensor | None, *, fs: float, order: int
) -> list[float]:
    """Those that are given, as numbers. A design that cannot be built raises."""
    edges = [_number(edge) for edge in (low_hz, high_hz) if edge is not None]
    if not edges or not all(a < b for a, b in zip([0, *edges], [*edges, fs / 2], strict=True)):
        raise UsageError(
            f"expected 0 < low_hz < high_hz < {fs / 2:g} (half of fs), got {low_hz} and {high_hz}"
        )
    if order < 1:
        raise UsageError(f"order: expected 1 or more, got {order}")
    return edges


def butterworth_gain(
    frequency_hz: Tensor,
    *,
    fs: float,
    low_hz: float | Tensor | None = None,
    high_hz: float | Tensor | None = None,
    order: int = 3,
) -> Tensor:
    """The squared magnitude of the digital (bilinear) Butterworth design."""

    def warped(hz: float | Tensor) -> float | Tensor:
        if isinstance(hz, Tensor):
            return (hz.to(frequency_hz) * (math.pi / fs)).tan()
        return math.tan(hz * (math.pi / fs))

    w = (frequency_hz.clamp(1e-9 * fs, (0.5 - 1e-9) * fs) * (math.pi / fs)).tan()
    low = 0.0 if low_hz is None else warped(low_hz)
    if high_hz is None:
        detuning = low / w
    else:
        high = warped(high_hz)
        detuning = (w * w - low * high) / (w * (high - low))
    return torch.sigmoid(-order * (detuning.square() + 1e-30).log())


def notch_gain(frequency_hz: Tensor, *, notch_hz: float, width_hz: float) -> Tensor:
    """The gain of a notch with a flat bottom, which is 1/2 at `notch_hz` ± `width_hz`/2."""
    detuning = ((frequency_hz - notch_hz) * (2 / width_hz)) ** 4
    return detuning / (1 + detuning)


def settling_time_s(edges_hz: list[float], *, fs: float, order: int) -> float:
    """How long a Butterworth filter with these cut-offs rings: its slowest pole decides."""
    slowest_hz = min(edges_hz[0], fs / 2 - edges_hz[-1])
    if len(edges_hz) == 2:
        low, high = edges_hz
        slowest_hz *= (high - low) / (high + low)
    return _DECAY / (2 * math.pi * slowest_hz * math.sin(math.pi / (2 * order)))


def apply_gain(
    signal: Tensor,
    gain: Gain,
    *,
    fs: float,
    margin_s: float,
    lengths: Tensor | None = None,
    ratio: Fraction = Fraction(1),
) -> Tensor:
    """Multiply the spectrum of `(..., time)` by a real gain, in overlapping blocks.

    Each signal is mirrored for `margin_s` at its start and at its own end, which `lengths` gives
    for the leading dimensions: `(record,)` suits `(record, lead, time)`. Padding comes back as 0.
    The result's rate is `fs * ratio`; the gain must vanish before half of either rate.
    """
    if not signal.is_floating_point():
        raise UsageError(f"signal: expected floating-point samples, got {signal.dtype}")
    n_samples = signal.shape[-1]
    if n_samples == 0:
        return signal.clone()
    if lengths is not None:
        lengths = lengths[(..., *(None,) * (signal.ndim - 1 - lengths.ndim))]

    least_margin, unit = math.ceil(margin_s * fs), ratio.denominator
    if lengths is None and _closes_a_circle(n_samples, least_margin, unit):
        margin, hop, n_blocks = n_samples // 2, n_samples, 1
    else:
        margin, hop, n_blocks = _plan_blocks(n_samples, least_margin, unit)
    size, new_size, new_margin = hop + 2 * margin, (hop + 2 * margin) * ratio, margin * ratio
    extended = _mirrored(signal, lengths, margin, n_blocks * hop)
    # The gradient of `unfold` is slow, even where it makes one block.
    blocks = extended.unfold(-1, size, hop) if n_blocks > 1 else extended[..., None, :]
    spectrum = low_spectrum(blocks, int(new_size) // 2 + 1)
    bins = torch.arange(spectrum.shape[-1], dtype=torch.float64, device=signal.device)
    response = (gain(bins * (fs / size)) * float(ratio)).to(signal.dtype)
    filtered = torch.fft.irfft(spectrum * response, int(new_size))

    n_new = math.ceil(n_samples * ratio)
    joined = filtered[..., int(new_margin) : int(new_size - new_margin)].flatten(-2)[..., :n_new]
    if lengths is None:
        return joined.contiguous()
    return joined * length_mask(rescaled_lengths(lengths, ratio), n_new).to(joined.dtype)


def rescaled_lengths(lengths: Tensor, ratio: Fraction) -> Tensor:
    if ratio == 1:
        return lengths
    return (lengths * ratio.numerator + ratio.denominator - 1) // ratio.denominator


def _closes_a_circle(n_samples: int, least_margin: int, unit: int) -> bool:
    """Whether margins of half the signal will do, as they do for a ten-second ECG.

    The two mirror images then meet, and the transform repeats them for ever.
    """
    whole = n_samples % (2 * unit) == 0 and _quick_size(2 * n_samples, unit) == 2 * n_samples
    return whole and _LONG_MARGIN <= least_margin <= n_samples < 2 * least_margin


def _plan_blocks(n_samples: int, least_margin: int, unit: int) -> tuple[int, int, int]:
    """Margin, hop and count of blocks that are quick to transform and start on output samples."""
    margin = math.ceil(least_margin / unit) * unit
    n_blocks = math.ceil(n_samples / (max(_BLOCK_SAMPLES, 8 * margin) - 2 * margin))
    hop = _quick_size(n_samples / n_blocks + 2 * margin, unit) - 2 * margin
    return margin, hop, math.ceil(n_samples / hop)


def _quick_size(least: float, unit: int) -> int:
    """The next even multiple of `unit` with small factors."""
    doublings = (max(1, math.ceil(math.log2(least / (unit * odd)))) for odd in _ODD_FACTORS)
    return unit * min(odd << count for odd, count in zip(_ODD_FACTORS, doublings, strict=True))


def _mirrored(signal: Tensor, lengths: Tensor | None, margin: int, span: int) -> Tensor:
    """`margin + span + margin` samples: a mirror image, the signal, its mirror image, zeros."""
    n_samples, rows = signal.shape[-1], signal.shape[:-1]
    if lengths is None and margin < n_samples:
        head, tail = signal[..., 1 : margin + 1].flip(-1), signal[..., -margin - 1 : -1].flip(-1)
        return torch.cat([head, signal, tail, signal.new_zeros(*rows, span - n_samples)], -1)

    if lengths is None:
        lengths = torch.full([1] * len(rows), n_samples, device=signal.device)
    steps, ends = torch.arange(margin, device=signal.device), lengths[..., None]
    outside = torch.cat(torch.broadcast_tensors(steps - margin, steps + ends), -1)
    period = (2 * ends - 2).clamp(min=1)
    image = torch.minimum(outside % period, -outside % period)
    mirror = torch.where(ends > 0, signal.gather(-1, image.expand(*rows, -1)), 0)
    extended = torch.nn.functional.pad(signal, (margin, span - n_samples + margin))
    extended.masked_fill_(~length_mask(lengths + margin, extended.shape[-1]), 0)
    return extended.scatter_(-1, (outside + margin).expand(*rows, -1), mirror)


def _number(value: float | Tensor) -> float:
    return value.item() if isinstance(value, Tensor) else value
