"""Classic dynamic time warping of sample values, and its soft-minimum variant."""

import math
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from torchrepol.errors import UsageError
from torchrepol.ops import kernels
from torchrepol.ops.constants import counting, or_else
from torchrepol.ops.lattices import UNREACHABLE, Classic
from torchrepol.ops.masked import length_mask
from torchrepol.ops.precision import precise
from torchrepol.ops.windows import batch_shape


class ClassicWarp(NamedTuple):
    distance: Tensor
    """`(...)`: the least sum of squared differences along a path, or its soft minimum."""
    path: Tensor
    """`(..., n + m − 1, 2)`: the path's position in the reference and in the wave.

    Row k is the point at which the two sample numbers add up to k, so a diagonal step also has a
    row for its midpoint. The rows of a padded pair repeat its last point.
    """


@precise("reference", "wave")
def classic_warp(
    reference: Tensor,
    wave: Tensor,
    *,
    reference_lengths: Tensor | None = None,
    lengths: Tensor | None = None,
    temperature: float = 0.0,
) -> ClassicWarp:
    """Align two waves by classic dynamic time warping, or by soft-DTW.

    Each step of the path advances by one sample in either wave or in both. The cost of a path is
    the sum of the squared differences between the samples that it pairs.

    Parameters
    ----------
    reference : Tensor, shape (..., n)
        The first wave.
    wave : Tensor, shape (..., m)
        The second wave. The leading dimensions of the two broadcast.
    reference_lengths, lengths : integer Tensor, shape (...), optional
        The number of samples in each reference and in each wave, if they are padded.
    temperature : float
        At 0, the result is the cheapest path and its cost. Above 0, the distance is −temperature ·
        log Σ exp(−cost / temperature) over all paths, and the path is their weighted mean.

    Returns
    -------
    distance : Tensor, shape (...)
        In the square of the waves' unit.
    path : Tensor, shape (..., n + m − 1, 2)
        Positions in the reference and in the wave, in samples. Row k is the point at which the two
        add up to k. The rows of a padded pair repeat its last point.

    Notes
    -----
    The distance is differentiable with respect to both waves. The path is differentiable only if
    `temperature` is positive. Both are NaN for a pair in which a sample is not finite, the costs
    would overflow, or exactly one wave has length 0.
    """
    if not 0 <= temperature < math.inf:
        raise UsageError(f"temperature: expected 0 or more, got {temperature}")
    batch = batch_shape(reference, wave)
    first, n = _flattened(reference, reference_lengths, batch, "reference_lengths")
    second, m = _flattened(wave, lengths, batch, "lengths")
    n_rows = first.shape[1] + second.shape[1] - 1
    if not len(first):
        return ClassicWarp(first.sum(-1).view(batch), first.new_empty(*batch, n_rows, 2))

    # NaN fails this test too.
    widest = first.detach().abs().amax(-1) + second.detach().abs().amax(-1)
    sound = widest.square() * (n_rows / (temperature or 1)) < -UNREACHABLE / 10
    sound = sound & ((n > 0) == (m > 0))
    first, second = (or_else(sound[:, None], each, 0) for each in (first, second))
    ends = torch.stack([n + m - 2, m - 1], -1).clamp(min=0) * sound[:, None]
    lattice = Classic(first, second, ends)
    distance, column = _soft(lattice, temperature) if temperature else _hard(lattice)
    void = or_else(sound, torch.zeros_like(distance), math.nan)
    column = column + void[:, None]
    path = torch.stack([_diagonals(lattice) - column, column], -1)
    return ClassicWarp((distance + void).view(batch), path.view(*batch, n_rows, 2))


def _hard(lattice: Classic) -> tuple[Tensor, Tensor]:
    """The distance, and the path's column on each anti-diagonal."""
    column, diagonal = kernels.best_path(lattice), _diagonals(lattice)
    first = lattice.first.gather(1, (diagonal - column).long())
    costs = (first - lattice.second.gather(1, column.long())).square()
    # The midpoint of a diagonal step is no node, and the last node counts once.
    is_node, advances = 1 - 2 * column.frac(), diagonal.diff()
    return costs[:, 0] + ((costs * is_node)[:, 1:] * advances).sum(-1), column


def _diagonals(lattice: Classic) -> Tensor:
    """`(item, row)`: the number of each anti-diagonal, which stops at the pair's last."""
    like = lattice.first
    number = counting(len(lattice.grid.spans), device=like.device).to(like.dtype)
    return number.minimum(lattice.ends[:, :1].to(like.dtype))


def _soft(lattice: Classic, temperature: float) -> tuple[Tensor, Tensor]:
    first, second, scale = lattice.first, lattice.second, temperature**-0.5
    taken, total = kernels.mean_path(replace(lattice, first=first * scale, second=second * scale))
    # Every path starts at the first two samples, where no step arrives.
    return (first[:, 0] - second[:, 0]).square() - temperature * total, lattice.grid.path(taken)


def _flattened(
    wave: Tensor, lengths: Tensor | None, batch: torch.Size, name: str
) -> tuple[Tensor, Tensor]:
    """`(item, time)` with zeros for padding, and each item's length."""
    if not (size := wave.shape[-1]):
        raise UsageError(f"expected waves of 1 or more samples, got shape {tuple(wave.shape)}")
    if lengths is None:
        lengths = torch.full((), size, device=wave.device)
    elif (lengths != lengths.long().clamp(0, size)).any():
        got = str(lengths.tolist())[:80]
        raise UsageError(f"{name}: expected whole numbers of samples from 0 to {size}, got {got}")
    else:
        wave = or_else(length_mask(lengths, size), wave, 0)
    return wave.expand(*batch, size).reshape(-1, size), lengths.long().expand(batch).flatten()
