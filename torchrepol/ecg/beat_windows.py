"""Whole-sample windows around beats, laid out for matrix products."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import torch
from torch import Tensor

from torchrepol.ops.chunks import room_for
from torchrepol.ops.constants import counting
from torchrepol.ops.masked import nan_median
from torchrepol.ops.sequences import running_count
from torchrepol.ops.windows import cut

_RUN_BEATS = 40


def around(
    signal: Tensor, lengths: Tensor, centre: Tensor, *, first: int, last: int, step: int = 1
) -> Tensor:
    """`(record, lead, beat, time)`: samples `first` to `last` from each `(record, beat)` centre.

    Beyond either end a record repeats its own end, so padding never shows.
    """
    size = (last - first) // step + 1
    return cut(signal, centre + first, size=size, step=step, lengths=lengths).transpose(1, 2)


def nearest_sample(time_s: Tensor, fs: float) -> Tensor:
    """Round times to sample numbers. NaN counts as 0."""
    return (time_s * fs).nan_to_num(0).round().long()


def spread(keep: Tensor, *, most: int) -> tuple[Tensor, Tensor]:
    """Like `pack`, thinned evenly to at most `most` positions in each row."""
    total = running_count(keep)
    count = total[:, -1:]
    slot = counting(room_for(count, at_most=min(most, keep.shape[-1])), device=keep.device)
    chosen, mask = (slot * count.clamp(min=most) // most).to(total.dtype), slot < count
    return torch.searchsorted(total, chosen, right=True).mul_(mask), mask


@dataclass(frozen=True, eq=False)
class BeatGroups:
    """Each record's beats in runs of equal count, which depend on that record alone."""

    position: Tensor
    """`(record, segment, slot)`: the number of the beat in each slot."""
    mask: Tensor
    """`(record, segment, slot)`."""
    slot: Tensor
    """`(record, beat)`: each beat's place among all the slots of its record."""

    @classmethod
    def even(cls, mask: Tensor, count: Tensor, *, most: int, longest: int | None = None) -> Self:
        """Divide the packed `(record, beat)` mask into `(record,)` segments, at least one.

        The caller knows that there are no more than `most`, and none over the `longest`.
        """
        n_beats = mask.sum(-1, keepdim=True)
        count = count[:, None].minimum(n_beats).clamp(min=1)
        bounds = counting(room_for(count, at_most=most) + 1, device=mask.device).minimum(count)
        bounds = (bounds * n_beats + count - 1) // count
        n_slots = room_for(bounds.diff(), at_most=longest if most > 1 else mask.shape[-1])
        position = bounds[:, :-1, None] + counting(n_slots, device=mask.device)
        filled = position < bounds[:, 1:, None]
        beat = counting(mask.shape[-1], device=mask.device) * mask
        segment = beat * count // n_beats.clamp(min=1)
        slot = segment * n_slots + beat - bounds.gather(-1, segment)
        return cls(position * filled, filled, slot)

    @cached_property
    def _empty(self) -> Tensor:
        return ~self.mask

    def split(self, values: Tensor, *, fill: float = 0) -> Tensor:
        """`(record, ..., beat)` as `(record, ..., segment, slot)`."""
        shape = (len(values), *[1] * (values.ndim - 2), -1)
        taken = values.gather(-1, self.position.view(shape).expand(*values.shape[:-1], -1))
        return taken.masked_fill(self._empty.view(shape), fill).unflatten(-1, self.mask.shape[1:])

    def join(self, values: Tensor) -> Tensor:
        """`(record, segment, slot)`, or one value for each segment, as `(record, beat)`."""
        return values.expand_as(self.mask).flatten(1).gather(-1, self.slot)

    def usual(self, values: Tensor, mask: Tensor) -> Tensor:
        """For each beat, the median of the selected `(record, beat)` values in its segment."""
        values = self.split(values.masked_fill(~mask, math.nan), fill=math.nan)
        return self.join(nan_median(values, keepdim=True))


def runs_of(mask: Tensor) -> BeatGroups:
    """The beats in runs of about half a minute, over which rhythm and noise count as steady."""
    half = _RUN_BEATS // 2
    count, most = (mask.sum(-1) + half) // _RUN_BEATS, (mask.shape[-1] + half) // _RUN_BEATS
    return BeatGroups.even(mask, count, most=most, longest=_RUN_BEATS + half)
