"""How the V-index thesis levels the baseline, finds the T window, and chooses its leads."""

import torch
from torch import Tensor
from torch.nn.functional import normalize

from torchrepol.delineation import reference_line_bounds
from torchrepol.ops.chunks import in_slices
from torchrepol.ops.linalg import solve_gram
from torchrepol.ops.masked import masked_mean, masked_median
from torchrepol.ops.safe import safe_divide, safe_norm

ROUGH_START_S, ROUGH_END_S = 0.15, 0.5
"""Section 5.2.3: the rough T window, from R."""
# A lead's histogram has this many bins for each SD, some 10 µV wide, out to this many SDs.
_BINS_PER_SD, _HISTOGRAM_SDS = 20, 4
# The SD of the bell of weights about the most frequent level, in bins.
_TRACK_BINS = 2.0


def without_baseline(signal: Tensor, valid: Tensor, lengths: Tensor) -> Tensor:
    """Section 5.2.2: `(..., lead, time)` less the regression line of each lead's TP track.

    The track is the `valid` samples near the lead's most frequent level. That bin of the histogram
    is not differentiable; samples count less the farther they lie from it, so the line is.
    """
    time = torch.arange(signal.shape[-1], dtype=signal.dtype, device=signal.device)
    time = time / lengths.clamp(min=1)[..., None] - 0.5
    powers = torch.stack([torch.ones_like(time), time, time.square()], -2)

    def levelled(signal: Tensor, valid: Tensor) -> Tensor:
        centred = signal - masked_mean(signal, valid, keepdim=True)
        weight = _track_weight(centred, valid.to(signal.dtype))
        gram = (weight @ powers.mT).unfold(-1, 2, 1)
        line = solve_gram(gram, ((weight * centred) @ powers[..., :2, :].mT)[..., None])[..., 0]
        return centred - line @ powers[..., :2, :]

    return in_slices(levelled, signal, valid.expand_as(signal), dim=-2)


def _track_weight(centred: Tensor, valid: Tensor) -> Tensor:
    """How far each sample belongs to the TP track. `valid` holds 0 or 1."""
    count = valid.sum(-1, keepdim=True)
    sd = safe_norm(centred * valid, dim=-1, keepdim=True) / (count - 1).clamp(min=1).sqrt()
    level = centred * safe_divide(torch.full_like(sd, _BINS_PER_SD), sd)
    # The outermost bins take all that lies beyond the histogram.
    edge = _BINS_PER_SD * _HISTOGRAM_SDS + 1
    bins = level.detach().round().clamp(-edge, edge).add(edge).long()
    counts = valid.new_zeros(*bins.shape[:-1], 2 * edge + 1).scatter_add_(-1, bins, valid)
    mode = counts[..., 1:-1].argmax(-1, keepdim=True) + 1 - edge
    return ((level - mode).square() * (-0.5 / _TRACK_BINS**2)).clamp(min=-50).exp() * valid


def latest_end(rough: Tensor, used: Tensor, *, fs: float) -> Tensor:
    """Section 5.2.1.3: the latest end of the T waves `(..., beat, lead, time)`, in samples.

    `used` is `(..., beat, lead)`. Without any wave the result is 0.
    """
    end = _bounds(rough, fs)[..., 1]
    return end.where(used & end.isfinite(), 0).amax((-2, -1))


def usual_bounds(rough: Tensor, used: Tensor, *, fs: float) -> Tensor:
    """Section 5.2.3: `(2, ...)`, the onset and end that the same T waves share.

    The thesis delineates them and draws one window, without saying how. Here it is their median.
    """
    bounds = _bounds(rough, fs).movedim(-1, 0)
    return masked_median(bounds.flatten(-2), (used & bounds.isfinite()).flatten(-2))


def _bounds(rough: Tensor, fs: float) -> Tensor:
    """`(..., beat, lead, 2)`."""
    return torch.stack(reference_line_bounds(rough, fs=fs), -1)


def mean_correlation(t_waves: Tensor, mask: Tensor, inside: Tensor) -> Tensor:
    """Section 5.2.3: `(..., lead)`, each beat's correlation with the mean beat, averaged.

    The T waves are `(..., beat, lead, time)`, and `inside` `(..., time)` is their window.
    """
    window, tiny = inside[..., None, None, :].to(t_waves.dtype), torch.finfo(t_waves.dtype).tiny
    rows = t_waves.transpose(-3, -2)
    centred = (rows - rows @ (window / window.sum(-1, keepdim=True).clamp(min=1)).mT).mul_(window)
    weight = (mask / mask.sum(-1, keepdim=True).clamp(min=1)).to(t_waves.dtype)[..., None, :]
    template = normalize(weight[..., None, :] @ centred, dim=-1, eps=tiny)
    size = torch.linalg.vector_norm(centred, dim=-1).clamp(min=tiny)
    return ((centred @ template.mT)[..., 0] / size * weight).sum(-1)
