"""What a program has done to the samples before they came: overflow, and standardization."""

import torch
from torch import Tensor

from torchrepol.ecg.damaged_samples import cell_size
from torchrepol.io.scale import STANDARDIZED_WITHIN
from torchrepol.ops.cells import extremes
from torchrepol.ops.chunks import is_cpu
from torchrepol.ops.masked import length_mask, masked_mean
from torchrepol.ops.sequences import running_max

# A wrapped sample jumps by the whole range, less what the wave moves in a sample's time.
_JUMP = 0.7
# It jumps back within this many cells of 40 ms, and does so in more than one peak.
_RETURN_CELLS, _FEWEST_JUMPS = 5, 3
# The baseline lies at least this share of the range from both ends, unlike that of a narrow R wave.
_INSIDE = 0.25


@torch.no_grad()
def find_alterations(signal: Tensor, lengths: Tensor, *, fs: float) -> tuple[Tensor, Tensor]:
    """`(record,)` each: peaks wrap round an integer range; every lead has mean 0 and SD 1."""
    offset: Tensor | float = 0
    if not (is_cpu(signal.device) and _is_whole(signal, lengths)):
        # Padding and gaps take the first sample's value, which adds nothing to the range.
        first = signal[..., :1].nan_to_num(0, 0, 0)
        inside = length_mask(lengths, signal.shape[-1])[:, None]
        signal = torch.where(inside, signal - first, 0).nan_to_num_(0, 0, 0)
        offset = first[..., 0]
    count, low, high = lengths[:, None].clamp(min=1), signal.amin(-1), signal.amax(-1)
    mean = signal.sum(-1) / count
    sd = (torch.linalg.vector_norm(signal, dim=-1).square() / count - mean.square()).sqrt()
    fits = torch.maximum((mean + offset).abs(), (sd - 1).abs()) < STANDARDIZED_WITHIN
    standardized = masked_mean(fits.to(sd.dtype), high > low) == 1
    return _wraps_round(signal, low, mean, high, fs), standardized


def _is_whole(signal: Tensor, lengths: Tensor) -> bool:
    return bool(signal.sum().isfinite() & (lengths == signal.shape[-1]).all())


def _wraps_round(signal: Tensor, low: Tensor, mean: Tensor, high: Tensor, fs: float) -> Tensor:
    size = cell_size(fs)
    if signal.shape[-1] <= size:
        return torch.zeros_like(mean[:, 0], dtype=torch.bool)
    fall, rise = extremes(signal, size=size, of_steps=True)
    least = _JUMP * (high - low)[..., None]
    up, down = rise > least, fall < -least
    paired = up & (running_max(down.to(signal.dtype), reach=_RETURN_CELLS) > 0)
    centred = torch.minimum(high - mean, mean - low) > _INSIDE * (high - low)
    return (centred & (paired.sum(-1) >= _FEWEST_JUMPS)).any(-1)
