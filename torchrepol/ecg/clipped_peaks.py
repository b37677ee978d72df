"""Finding peaks that are clipped by the recorder's range, too briefly to count as damage."""

import math

import torch
from torch import Tensor
from torch.nn import functional

from torchrepol.ops.constants import counting
from torchrepol.ops.sequences import running_max

# A rail is the extreme of this many stretches on either side, and cuts a peak in two of them.
_STRETCH_CELLS, _REACH = 25, 4
# It lies this share of the range from the mean or from 0, unlike a noise-free signal's baseline.
_DISTANCE = 0.15
# A peak's tip is this share of its height, and at least this many steps of the converter.
_TIP, _TIP_STEPS = 0.1, 8
# A cut peak spends more of its tip than this at the very top, which a rounded one cannot.
_ON_RAIL, _FEWEST_SAMPLES = 0.5, 3


def find_clipping(cells: Tensor, low: Tensor, high: Tensor, sound: Tensor) -> Tensor:
    """`(record, lead, cell)`: which `cells` `(..., cell, time)` hold a peak cut off by a rail.

    `low` and `high` are their extremes, and only `sound` cells are looked at.
    """
    n_cells = sound.shape[-1]
    tops = torch.stack([high, -low]).masked_fill_(~sound, -math.inf)
    tops = functional.pad(tops, (0, -n_cells % _STRETCH_CELLS), value=-math.inf)
    tops = tops.unflatten(-1, (-1, _STRETCH_CELLS)).amax(-1)
    suspect = _recurs(tops) & (tops == running_max(tops, reach=_REACH)) & (tops.sum(0) > 0)
    found = torch.zeros_like(sound)
    if not suspect.any():
        return found

    side, record, lead, stretch = suspect.nonzero().T[..., None]
    cell = stretch * _STRETCH_CELLS + counting(-1, _STRETCH_CELLS + 1, device=cells.device)
    at = record, lead, cell.clamp(0, n_cells - 1)
    known = sound[at] & (at[2] == cell)
    waves = (cells[at] * (1 - 2 * side[..., None])).masked_fill_(~known[..., None], math.nan)
    place = side, record, lead, stretch
    cut = _cut_off(waves, rail=tops[place], span=tops.sum(0)[place[1:]])
    rails = torch.full_like(tops, math.nan)
    rails[place] = tops[place].where(cut.any(-1, keepdim=True), math.nan)
    cut &= _recurs(rails)[place]

    row, column = cut.nonzero().T
    found[record[row, 0], lead[row, 0], cell[row, column + 1]] = True
    return found


def _recurs(tops: Tensor) -> Tensor:
    nearby = functional.pad(tops, (_REACH, _REACH), value=math.nan).unfold(-1, tops.shape[-1], 1)
    return (nearby == tops[..., None, :]).sum(-2) > 1


def _cut_off(waves: Tensor, *, rail: Tensor, span: Tensor) -> Tensor:
    """Of all but the outer cells of `(stretch, cell, time)`, those that end flat at the rail."""
    depth = rail[..., None] - waves
    samples = depth.flatten(1)
    height = samples.nanmean(-1, keepdim=True)
    steps = samples.diff().abs()
    step = steps.masked_fill(~(steps > 0), math.inf).amin(-1, keepdim=True)
    tip = torch.maximum(_TIP * height, _TIP_STEPS * step)
    on_rail, in_tip = (depth == 0).sum(-1), (depth.abs() < tip[..., None]).sum(-1)
    touches = on_rail[:, 1:-1] > 0
    on_rail, in_tip = (count.unfold(-1, 3, 1).sum(-1) for count in (on_rail, in_tip))
    flat_topped = (on_rail >= _FEWEST_SAMPLES) & (on_rail > _ON_RAIL * in_tip)
    return touches & flat_topped & (height.maximum(rail.abs()) > _DISTANCE * span)
