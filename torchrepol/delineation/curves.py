"""Curves `(..., time)` and vectors `(..., lead, time)`. Positions keep a last axis."""

import math

import torch
from torch import Tensor
from torch.nn import functional

from torchrepol.ops.constants import counting
from torchrepol.ops.windows import cut_flat

TINY = 1e-12
"""Keeps quotients and roots of flat curves finite. Curves are in units of the QRS amplitude."""


def dot(a: Tensor, b: Tensor) -> Tensor:
    """The dot product over the leads, which is invariant to their rotation, sign and order."""
    return (a * b).sum(-2)


def modulus(vectors: Tensor) -> Tensor:
    """The Euclidean norm over the leads."""
    return (dot(vectors, vectors) + TINY**2).sqrt()


def straightness(vectors: Tensor, length: Tensor, *, reach: int, floor: Tensor | float) -> Tensor:
    """The cosine between the vectors `reach` before and after; near 0 under the `floor`."""
    span = 2 * reach
    lengths = length[..., span:] * length[..., :-span] + floor**2
    return functional.pad(dot(vectors[..., span:], vectors[..., :-span]) / lengths, (reach, reach))


def main_direction(vectors: Tensor, length: Tensor, window: Tensor) -> Tensor:
    """`(..., lead, 1)`: where the largest vectors point; shorter than 1 if they disagree."""
    weight = window * length.square()
    return (vectors * weight[..., None, :]).sum(-1, keepdim=True) / (
        (weight * length).sum(-1)[..., None, None] + TINY
    )


def soft_window(time: Tensor, start: Tensor, stop: Tensor, *, edge: float = 1.0) -> Tensor:
    """1 between two positions, with sloping edges that move continuously."""
    return ((time - start).minimum(stop + edge - time) / edge).clamp(0, 1)


def weighted_rows(rows: Tensor, index: Tensor, weights: Tensor, *, counts: Tensor) -> Tensor:
    """Weighted sums of `rows[index]`, in runs of `counts`; faster than small matrix products."""
    starts = counts.cumsum(0) - counts
    return functional.embedding_bag(index, rows, starts, mode="sum", per_sample_weights=weights)


def windows_at(curves: Tensor, start: Tensor, *, size: int) -> Tensor:
    """`(..., size)` from each of the curves `(..., time)`, at its own `start` `(...)`."""
    row = torch.arange(start.numel(), device=start.device).view_as(start)
    return cut_flat(curves.flatten(), row * curves.shape[-1] + start, size=size)


def project(directions: Tensor, waves: Tensor) -> Tensor:
    """`directions @ waves`, with the leading axes flattened."""
    n_leads, rows = waves.shape[-2], waves.flatten(0, -2)
    index = torch.arange(len(rows), device=rows.device).view(-1, 1, n_leads)
    index = index.expand(-1, directions.shape[-2], -1).flatten()
    counts = index.new_full((len(index) // n_leads,), n_leads)
    return weighted_rows(rows, index, directions.flatten(), counts=counts)


def per_beat(values: Tensor, index: Tensor) -> Tensor:
    """The rows of each beat's template."""
    return values.index_select(0, index.flatten()).unflatten(0, index.shape)


def is_crest(curve: Tensor) -> Tensor:
    """Where the curve has a local maximum."""
    rises = curve.diff() > 0
    return functional.pad(rises[..., :-1] & ~rises[..., 1:], (1, 1))


def best(score: Tensor, allowed: Tensor) -> Tensor:
    """The index of the highest allowed score."""
    return torch.where(allowed, score.detach(), -math.inf).argmax(-1, keepdim=True)


def vertex(curve: Tensor, index: Tensor) -> Tensor:
    """The top of the parabola through the crest `(..., 1)` and its neighbours."""
    near = (index + counting(-1, 2, device=index.device)).clamp_(0, curve.shape[-1] - 1)
    rise, fall = curve.gather(-1, near).diff().split(1, -1)
    return index.add(((rise + fall) / (rise - fall).clamp(min=TINY)).clamp(-1, 1), alpha=0.5)


def read(curve: Tensor, position: Tensor) -> Tensor:
    """A smooth curve at fractional positions, whose leading axes broadcast to the curve's."""
    position = position.clamp(0, curve.shape[-1] - 1.001)
    left = position.long().expand(*curve.shape[:-1], -1)
    return curve.gather(-1, left).lerp(curve[..., 1:].gather(-1, left), position.frac())
