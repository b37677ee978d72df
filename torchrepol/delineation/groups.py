"""Clusters of similar beats within a block, and their mean beats."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn import functional

from torchrepol.delineation.blocks import BEFORE_S, Blocks
from torchrepol.delineation.curves import weighted_rows
from torchrepol.ops.chunks import room_for
from torchrepol.ops.linalg import matmul
from torchrepol.ops.masked import masked_median

# Squared distances, as shares of the two beats' summed energies.
_LIKE_QRS, _LIKE_T = 0.15, 0.4
# T waves are also alike within this multiple of the usual distance between neighbours.
_T_NOISE = 2.0
_QRS_SPAN_S, _T_SPAN_S = (-0.1, 0.12), (0.1, 0.5)
# Where fewer members than this share have room before their next QRS, the template fades out.
_LEAST_COVER = 0.3


@dataclass(frozen=True, eq=False)
class Templates:
    """The mean beats of all clusters, and the one that each `(block, beat)` is assigned to."""

    steps: Tensor
    """`(template, lead, time)`: first differences."""
    rr_s: Tensor
    next_rr_s: Tensor
    """Both `(template, 1)`."""
    index: Tensor
    found: Tensor
    """False for a beat that is damaged and like no whole one."""
    delay: Tensor
    """Samples by which each beat's QRS is later in its window than its template's."""
    peers: Tensor
    """`(block, group, beat)`: 1 for the whole beats that follow each template of a block."""
    group: Tensor

    def group_sum(self, values: Tensor) -> Tensor:
        """`(block, beat, value)` summed over the complete beats with the same template."""
        return (self.peers @ values).gather(1, self.group[..., None].expand_as(values))

    def group_mean(self, values: Tensor) -> Tensor:
        return self.group_sum(values) / self.group_sum(torch.ones_like(values)).clamp(min=1)


def build_templates(blocks: Blocks, *, fs: float) -> Templates:
    """Assign each beat to the medoid of its cluster. A beat unlike all others is its own.

    Averaging first differences, rather than samples, leaves no edge in the template where a
    member's next QRS begins.
    """
    alike = _alike(blocks, fs)
    n_beats = alike.shape[-1]
    popularity = alike.sum(-1) * n_beats + torch.arange(n_beats - 1, -1, -1, device=alike.device)
    choice = (alike * popularity[:, None]).amax(-1).long()
    found, leader = choice > 0, n_beats - 1 - choice % n_beats
    leading = torch.zeros_like(leader).scatter_add_(1, leader, found.long()) > 0

    n_groups = room_for(leading.sum(-1), at_most=n_beats)
    rows = leading.byte().argsort(descending=True, stable=True)[:, :n_groups]
    block, row = leading.nonzero(as_tuple=True)
    template, beat = alike[block, row].nonzero(as_tuple=True)
    members, counts = block[template] * n_beats + beat, torch.bincount(template, minlength=len(row))
    share = 1 / counts[template].to(alike.dtype)

    def mean(values: Tensor) -> Tensor:
        sums = weighted_rows(values.flatten(2).flatten(0, 1), members, share, counts=counts)
        return sums.unflatten(1, values.shape[2:])

    # Harmonic means, which a pause hardly moves.
    rates = 2 / (blocks.rr_s + blocks.typical_rr_s), 1 / blocks.next_rr_s
    fraction, rate, next_rate = mean(torch.stack([blocks.fraction, *rates], -1)).split(1, -1)
    # A member that has ended is constant, and so adds nothing to the differences.
    ended = share.new_zeros(len(row), blocks.waves.shape[-1])
    ended.index_put_((template, blocks.last.flatten()[members]), share, accumulate=True)
    cover = (1 - ended.cumsum(-1))[:, None, :-1]
    mean_steps = mean(blocks.waves).diff() / cover.clamp(min=_LEAST_COVER)
    index, group = (
        (count.gather(1, leader) - 1).clamp(min=0)
        for count in (leading.flatten().cumsum(0).view_as(leader), leading.cumsum(1))
    )
    delay = blocks.fraction - fraction[index, 0]
    peers = ((rows[..., None] == leader[:, None]) & blocks.whole[:, None]).to(alike.dtype)
    return Templates(mean_steps, 1 / rate, 1 / next_rate, index, found, delay, peers, group)


@torch.no_grad()
def _alike(blocks: Blocks, fs: float) -> Tensor:
    """`(block, beat, beat)`: 1 if the second is complete and similar in QRS, T wave and leads."""
    waves, whole = blocks.waves, blocks.whole

    def samples(span_s: tuple[float, float], *, every_s: float) -> slice:
        first, last = (round((BEFORE_S + time_s) * fs) for time_s in span_s)
        return slice(first, last + 1, round(every_s * fs))

    # Each margin is negative where its test fails; arithmetic on masks is faster than logic.
    distance, energy = _distances(waves[..., samples(_QRS_SPAN_S, every_s=0.02)].diff())
    doubt = (~blocks.normal).to(waves.dtype)
    margin = energy.mul_(_LIKE_QRS).sub_(distance).maximum(-doubt[..., None] - doubt[:, None])

    span = samples(_T_SPAN_S, every_s=0.04)
    time = torch.arange(waves.shape[-1], device=waves.device)[span][:-1]
    before_p = (((BEFORE_S + 0.6 * blocks.typical_rr_s) * fs - time) / span.step).clamp(0, 1)
    distance, energy = _distances(waves[..., span].diff().mul_(before_p[:, None, None]))
    neighbours = functional.pad(whole[:, 1:] & whole[:, :-1], (0, 1))
    noise = masked_median(functional.pad(distance.diagonal(1, 1, 2), (0, 1)), neighbours)
    limit = torch.where(whole, _T_NOISE * noise[:, None], math.inf)[..., None]
    margin.clamp_(max=energy.mul_(_LIKE_T).clamp_(min=limit).sub_(distance))
    margin.clamp_(max=_distances(blocks.leads.to(waves.dtype))[0].neg_())

    alike = margin.sign_().add_(1).clamp_(max=1)
    return alike.mul_(whole[:, None].to(waves.dtype)).mul_(blocks.real[..., None].to(waves.dtype))


def _distances(features: Tensor) -> tuple[Tensor, Tensor]:
    """Squared distances between the beats of each block, and the sums of their energies."""
    gram = matmul(features.flatten(2), features.flatten(2).mT)
    energy = gram.diagonal(dim1=1, dim2=2).contiguous()
    energies = energy[..., None] + energy[:, None]
    return gram.mul_(-2).add_(energies), energies
