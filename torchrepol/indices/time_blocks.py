"""Confidence intervals from blocks of minutes.

Posture and ischaemia move the T wave for minutes on end, so neighbouring beats are not independent
evidence. An index is computed again without each block in turn: the jackknife.
"""

from dataclasses import dataclass
from typing import Self

import torch
from scipy import special
from torch import Tensor

from torchrepol.ops.constants import constant
from torchrepol.ops.masked import length_mask, masked_mean
from torchrepol.ops.safe import safe_sqrt

SHORTEST_MINUTES = 2
# More blocks would be shorter than the slow changes; fewer would make the error itself imprecise.
FEWEST, MOST = 3, 10


@dataclass(frozen=True, eq=False)
class TimeBlocks:
    """Consecutive blocks with equal numbers of beats. The division is not differentiable."""

    number: Tensor
    """`(record, beat)`: each beat's block."""
    count: Tensor
    """`(record,)`."""
    minutes: Tensor
    """`(record,)`: how many of the record's minutes hold a beat."""

    @classmethod
    def of(cls, time_s: Tensor, keep: Tensor) -> Self:
        """Divide the `(record, beat)` beats under `keep`."""
        minute = (time_s / 60).floor().where(keep, -1).cummax(-1).values
        minutes = keep[:, 0] + (minute.diff() > 0).sum(-1)
        count, rank = (minutes // SHORTEST_MINUTES).clamp(FEWEST, MOST), keep.cumsum(-1)
        number = (rank - 1).clamp(min=0) * count[:, None] // rank[:, -1:].clamp(min=1)
        return cls(number, count, minutes)

    def margin(self, without: Tensor) -> Tensor:
        """Half the 95 % interval, from the `(record, MOST)` values without each block."""
        real = length_mask(self.count, MOST)
        spread = (without - masked_mean(without, real, keepdim=True)).square()
        error = safe_sqrt((self.count - 1) * masked_mean(spread, real))
        return error * _student_95(error.device)[self.count - 2]


@constant
def _student_95(device: torch.device) -> Tensor:
    return torch.tensor(special.stdtrit(range(1, MOST), 0.975).tolist(), device=device)
