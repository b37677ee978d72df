"""Changing the sampling rate, so that records of mixed rates can share a batch."""

import math
from collections.abc import Callable
from dataclasses import replace
from fractions import Fraction
from functools import partial
from numbers import Real
from typing import TypeVar

import torch
from torch import Tensor

from torchrepol.ecg import damaged_samples
from torchrepol.errors import TorchrepolError, UsageError
from torchrepol.ops.filters import rescaled_lengths
from torchrepol.ops.masked import length_mask
from torchrepol.ops.precision import full_precision
from torchrepol.records import ECGBatch, Record

Records = TypeVar("Records", Record, ECGBatch)

# The kernel grows with both terms of the ratio of the rates.
_LARGEST_DENOMINATOR = 2000
_ZERO_CROSSINGS, _ROLLOFF, _KAISER_BETA = 20, 0.92, 12.0
_BLOCK_SAMPLES = 1 << 18


@full_precision()
def resample(records: Records, fs: float) -> Records:
    """Change the sampling rate of a record or a batch, by windowed sinc interpolation.

    Gaps, lead-off and saturation keep their positions and do not spread.

    Parameters
    ----------
    records : Record or ECGBatch
        What to resample.
    fs : float
        The new sampling rate in Hz.

    Returns
    -------
    Record or ECGBatch
        The same type as `records`. If the rate is unchanged, it is `records` itself.

    Raises
    ------
    TorchrepolError
        torchaudio, which does the interpolation, cannot be imported. It is not needed if the rate
        is unchanged.

    Notes
    -----
    The gradient reaches the samples.

    Examples
    --------
    >>> record = Record.from_array(torch.randn(1, 720), fs=360, leads=["II"])
    >>> resample(record, 500).n_samples
    1000
    """
    if not isinstance(records, Record | ECGBatch):
        raise UsageError(f"records: expected a Record or an ECGBatch, got {type(records).__name__}")
    if not (isinstance(fs, Real) and 1e-3 < fs / records.fs < 1e3):
        raise UsageError(
            f"fs: expected a rate in Hz within a factor of 1000 of {records.fs:g}, got {fs!r}"
        )
    if fs == records.fs:
        return records
    try:
        from torchaudio import functional
    except (ImportError, OSError, RuntimeError) as error:
        raise TorchrepolError(
            f"resampling needs torchaudio, which failed to load ({' '.join(str(error).split())}); "
            "beside a CPU-only torch, pip install torchaudio's CPU build from the same index as "
            "torch; records of one rate need no resampling"
        ) from error

    ratio = Fraction(fs / records.fs).limit_denominator(_LARGEST_DENOMINATOR)
    convert = partial(
        functional.resample,
        orig_freq=ratio.denominator,
        new_freq=ratio.numerator,
        lowpass_filter_width=_ZERO_CROSSINGS,
        rolloff=_ROLLOFF,
        resampling_method="sinc_interp_kaiser",
        beta=_KAISER_BETA,
    )
    if isinstance(records, ECGBatch):
        return _resampled(records, fs, ratio, convert)
    signal = _resampled(ECGBatch.from_records([records]), fs, ratio, convert).signal[0]
    return replace(Record.from_array(signal, fs=fs, leads=records.leads), info=records.info)


def _resampled(
    batch: ECGBatch, fs: float, ratio: Fraction, convert: Callable[[Tensor], Tensor]
) -> ECGBatch:
    if batch.signal.shape[-1] == 0:
        return replace(batch, fs=fs)
    mended, lost = damaged_samples.mend(batch.signal, batch.lengths, fs=batch.fs)
    signal = _in_blocks(mended, batch.lengths, ratio, convert)
    lengths, size = rescaled_lengths(batch.lengths, ratio), signal.shape[-1]
    if lost is not None:
        # Damage is put back as it was, and as NaN where it would no longer be recognized.
        source = torch.arange(size, device=signal.device) * ratio.denominator // ratio.numerator
        lost = lost[..., source]
        signal = torch.where(lost, batch.signal[..., source], signal)
        seen, _ = damaged_samples.find_damage(signal, lengths, fs=fs)
        seen = seen.repeat_interleave(damaged_samples.cell_size(fs), -1)[..., :size]
        signal = signal.masked_fill(lost & ~seen, math.nan)
    signal = signal.where(length_mask(lengths, size)[:, None], 0)
    return replace(batch, signal=signal, lengths=lengths, fs=fs)


def _in_blocks(
    signal: Tensor, lengths: Tensor, ratio: Fraction, convert: Callable[[Tensor], Tensor]
) -> Tensor:
    """Resample in blocks. Each record is extended by its edge values, not by zeros."""
    unit, n_samples = ratio.denominator, signal.shape[-1]
    margin = unit * math.ceil(_ZERO_CROSSINGS / _ROLLOFF / min(float(ratio), 1) / unit)
    hop = unit * math.ceil(max(_BLOCK_SAMPLES / signal[..., 0].numel(), 8 * margin) / unit)
    last, blocks = (lengths - 1).clamp(min=0)[:, None, None], []
    for start in range(0, n_samples, hop):
        size = min(hop, n_samples - start)
        index = torch.arange(start - margin, start + size + margin, device=signal.device)
        block = signal.gather(-1, index.clamp(min=0).minimum(last).expand(-1, signal.shape[1], -1))
        # In float64, CUDA's convolution cannot fall back on TF32.
        with signal.device:
            block = convert(block.double()).to(signal.dtype)
        blocks.append(block.narrow(-1, int(margin * ratio), math.ceil(size * ratio)))
    return torch.cat(blocks, -1)
