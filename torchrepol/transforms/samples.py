"""Changing the samples of a batch so that gaps, lead-off and padding stay what they are."""

import torch
from torch import Tensor

from torchrepol import leads as lead_names
from torchrepol.ecg import damaged_samples
from torchrepol.ops.masked import length_mask
from torchrepol.ops.windows import at_samples, interpolate
from torchrepol.records import ECGBatch


def read_at(batch: ECGBatch, position: Tensor) -> Tensor:
    """`(record, lead, point)` at the fractional samples `(record, point)`; level beyond each end.

    Beside a gap, and in a flat stretch, the nearest sample is taken. Interpolation would spread the
    one, and its rounding would hide the other from the search for lead-off.
    """
    signal, last = batch.signal, (batch.lengths[:, None] - 1).clamp(min=0)
    held = at_samples(
        signal,
        torch.arange(-1, signal.shape[-1] + 2, device=last.device).clamp(min=0).minimum(last),
    )
    position = position.clamp(min=0).minimum(last)
    taps = held.detach().unfold(-1, 4, 1).unbind(-1)
    varies = (taps[0] != taps[1]) | (taps[1] != taps[2]) | (taps[2] != taps[3])
    smooth = at_samples(varies & sum(taps[1:], taps[0]).isfinite(), position.long())
    between = interpolate(held.nan_to_num(0, 0, 0), position[:, None] + 1)
    return torch.where(smooth, between, at_samples(signal, position.round().long()))


def with_samples(batch: ECGBatch, signal: Tensor) -> ECGBatch:
    """The batch with these samples, and its own padding."""
    inside = length_mask(batch.lengths, signal.shape[-1])[:, None]
    return batch.with_signal(torch.where(inside, signal, batch.signal))


def with_added(batch: ECGBatch, change: Tensor) -> ECGBatch:
    """Add a `(record, lead, time)` change to the batch, except at its damaged samples."""
    _, lost = damaged_samples.mend(batch.signal.detach(), batch.lengths, fs=batch.fs)
    change = change.to(batch.signal.dtype)
    return with_samples(batch, batch.signal + (change if lost is None else change.where(~lost, 0)))


def in_stored_leads(change: Tensor, batch: ECGBatch) -> Tensor:
    """From the analyzed leads to those of the batch, so that III stays II − I."""
    return lead_names.select(change, lead_names.for_analysis(batch.leads), batch.leads)


def through_knots(time: Tensor, knots: Tensor, values: Tensor) -> Tensor:
    """Straight lines through `(record, ..., knot)` values at the times `(record, knot)`.

    They are read at `(record, point)` times, and are level beyond the first and the last knot.
    The knots must not decrease. The gradient reaches them and the values.
    """
    after = torch.searchsorted(knots.detach().contiguous(), time.detach().contiguous(), right=True)
    before, after = (after - 1).clamp(min=0), after.clamp(max=knots.shape[-1] - 1)
    start, span = knots.gather(-1, before), knots.gather(-1, after) - knots.gather(-1, before)
    share = ((time - start) / span.where(span > 0, 1)).to(values.dtype)
    shape = (len(time), *[1] * (values.ndim - 2), -1)
    low, high = (
        values.gather(-1, at.view(shape).expand(*values.shape[:-1], -1)) for at in (before, after)
    )
    return low + (high - low) * share.view(shape)


def sample_numbers(batch: ECGBatch) -> Tensor:
    """`(record, time)` in float64."""
    numbers = torch.arange(batch.signal.shape[-1], dtype=torch.float64, device=batch.signal.device)
    return numbers.expand(len(batch), -1)
