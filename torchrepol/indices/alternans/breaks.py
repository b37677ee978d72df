"""Where a run of alternating beats ends although the beats are usable.

Both take series `(segment, beat, lead, point)`, and give the `(segment, beat)` to leave out.
"""

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchrepol.functional.twa import Runs
from torchrepol.ops.masked import masked_median
from torchrepol.ops.sequences import running_max

# A beat is disturbed if it lies this many times further from its neighbours than is usual.
_DISTURBED = 4.0
# A reversal is believed if the alternation over this many beats on either side is opposite, and has
# this many times the power of all else. Noise hardly ever does that, so the p-value still holds.
_SIDE_BEATS, _CLEAR_REVERSAL = 12, 4.0


@torch.no_grad()
def disturbed(series: Tensor, usable: Tensor, good_leads: Tensor) -> Tensor:
    """The beats that differ greatly from the second beat before and after, of the same phase."""
    apart = ((series[:, 2:] - series[:, :-2]).square().mean(-1) * good_leads[:, None]).sum(-1)
    both = usable[:, 2:] & usable[:, :-2]
    far = both & (apart > _DISTURBED**2 * masked_median(apart, both, keepdim=True) + 1e-6)
    near = both & ~far
    return (pad(far, (2, 0)) | pad(far, (0, 2))) & ~(pad(near, (2, 0)) | pad(near, (0, 2)))


@torch.no_grad()
def reversals(series: Tensor, runs: Runs, good_leads: Tensor) -> Tensor:
    """Where ABAB turns into BABA by itself. Taken as one run, the two would cancel."""
    turned = series.diff(dim=1, prepend=series[:, :1]) * runs.signs.sum(1)[..., None, None]
    beat = torch.arange(series.shape[1], device=series.device)
    past = beat - beat[: 1 - _SIDE_BEATS, None]
    means = ((past >= 0) & (past < _SIDE_BEATS)).to(series.dtype) / _SIDE_BEATS
    mean = (means @ turned.flatten(2)).unflatten(-1, series.shape[2:])
    rest = means @ turned.square().sum(-1) - mean.square().sum(-1)

    apart = _SIDE_BEATS + 1
    opposed = -(mean[:, apart:] * mean[:, :-apart]).sum(-1)
    clarity = 2 * opposed / (rest[:, apart:] + rest[:, :-apart]).clamp(min=1e-8)
    clarity = pad((clarity * good_leads[:, None]).amax(-1), (_SIDE_BEATS, _SIDE_BEATS))
    return (clarity > _CLEAR_REVERSAL) & (clarity == running_max(clarity, reach=_SIDE_BEATS // 2))
