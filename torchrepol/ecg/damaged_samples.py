"""Finding samples that are not ECG, and bridging them so that a filter does not spread them."""

import math

import torch
from torch import Tensor
from torch.nn import functional

from torchrepol.ecg.clipped_peaks import find_clipping
from torchrepol.ops.cells import extremes
from torchrepol.ops.constants import counting
from torchrepol.ops.masked import is_number, length_mask
from torchrepol.ops.sequences import nearest_marked

CELL_S = 0.04
# A straight line across a gap this short changes nothing that the 40 Hz low-pass leaves.
_LONE_GAP_S = 0.008
_LEAD_OFF_S = 2.0
# A shorter flat stretch is lead-off too, unless the signal is often flat, as noise-free ones are.
_DROPOUT_S = 0.5
_OFTEN_FLAT = 0.27
# A saturated cell is flat, the extreme of its surroundings, and far from their mean.
_SURROUNDINGS_S = 4.0
_RAIL_DISTANCE = 0.3
# No body surface gives this; beyond it float32 products would overflow.
_LARGEST_MV = 1e8


def cell_size(fs: float) -> int:
    return max(2, round(CELL_S * fs))


def without_lone_gaps(signal: Tensor, lengths: Tensor, *, fs: float) -> Tensor:
    """A straight line across each gap of one missing sample, or of a few within 8 ms."""
    if not signal.detach().sum().isnan():
        return signal
    most, n_samples = max(1, int(_LONE_GAP_S * fs)), signal.shape[-1]
    known = is_number(signal) & length_mask(lengths, n_samples)[:, None]
    before, after = nearest_marked(known)
    lone = ~known & (before >= 0) & (after < n_samples) & (after - before <= most + 1)
    record, lead, time = at = lone.nonzero(as_tuple=True)
    left, right = (signal[record, lead, each[at]] for each in (before, after))
    share = (time - before[at]).to(signal.dtype) / (after[at] - before[at])
    return signal.index_put(at, torch.lerp(left, right, share))


@torch.no_grad()
def find_damage(signal: Tensor, lengths: Tensor, *, fs: float) -> tuple[Tensor, Tensor]:
    """`(record, lead, cell)`: the 40 ms cells that are damaged, and those with a clipped peak.

    A damaged cell is NaN, lead-off, saturated or next to such a one.
    """
    size = cell_size(fs)
    cells = _cells(signal, size)
    low, high = extremes(cells.flatten(-2), size=size)
    whole = length_mask(lengths // size, low.shape[-1])[:, None]
    # Padding may hold anything, so a record's last, partial cell is judged on its own samples.
    last = (lengths[:, None] - size + counting(size, device=signal.device)).clamp(min=0)
    tail = signal.gather(-1, last[:, None].expand(-1, signal.shape[1], -1))
    low = torch.where(whole, low, tail.amin(-1, keepdim=True))
    high = torch.where(whole, high, tail.amax(-1, keepdim=True))
    inside = length_mask((lengths + size - 1) // size, low.shape[-1])[:, None]

    damaged = ~(torch.maximum(high, -low) < _LARGEST_MV) & inside
    clipped = find_clipping(cells, low, high, whole & ~damaged)
    flat = (low == high) & inside
    if flat.any():
        reach = round(_SURROUNDINGS_S / CELL_S)
        seldom = _count(flat, reach) < _OFTEN_FLAT * _count(inside, reach)
        lead_off = _lasting(flat, inside, _LEAD_OFF_S) | _lasting(flat & seldom, inside, _DROPOUT_S)
        damaged |= flat & (lead_off | _at_rail(low, high, inside & ~damaged))
    return _near(damaged, 1) & inside, clipped


def bridge(signal: Tensor, damaged: Tensor, lengths: Tensor, *, fs: float) -> Tensor:
    """Replace damaged cells by a straight line between the sound samples on either side."""
    size, n_cells, n_samples = cell_size(fs), damaged.shape[-1], signal.shape[-1]
    cell = counting(n_cells, device=signal.device)
    sound = ~damaged & (cell * size < lengths[:, None, None])
    before, after = nearest_marked(sound)
    start, stop = (before + 1) * size - 1, after * size
    left, right = (signal.gather(-1, at.clamp(0, n_samples - 1)) for at in (start, stop))
    right = torch.where(after < n_cells, right, torch.where(before >= 0, left, 0))
    left = torch.where(before >= 0, left, right)

    within = torch.arange(size, dtype=signal.dtype, device=signal.device)
    progress = ((cell * size - start)[..., None] + within) / (stop - start).abs()[..., None]
    line = torch.lerp(left[..., None], right[..., None], progress)
    return torch.where(damaged[..., None], line, _cells(signal, size)).flatten(-2)[..., :n_samples]


def mend(signal: Tensor, lengths: Tensor, *, fs: float) -> tuple[Tensor, Tensor | None]:
    """For a filter ahead of the analysis: the bridged signal, and which samples were damaged.

    The mask leaves out the cells next to damage, which `find_damage` will add again. It is `None`
    if nothing is damaged.
    """
    signal = without_lone_gaps(signal, lengths, fs=fs)
    if signal.shape[-1] == 0 or not (damaged := find_damage(signal, lengths, fs=fs)[0]).any():
        return signal, None
    size, n_samples = cell_size(fs), signal.shape[-1]
    inside = length_mask((lengths + size - 1) // size, damaged.shape[-1])[:, None]
    lost = (~_near(~damaged & inside, 1)).repeat_interleave(size, -1)[..., :n_samples]
    return bridge(signal, damaged, lengths, fs=fs), lost & length_mask(lengths, n_samples)[:, None]


def _cells(signal: Tensor, size: int) -> Tensor:
    if missing := -signal.shape[-1] % size:
        signal = functional.pad(signal, (0, missing))
    return signal.unflatten(-1, (-1, size))


def _near(mask: Tensor, reach: int) -> Tensor:
    return _count(mask, reach) > 0


def _lasting(mask: Tensor, inside: Tensor, duration_s: float) -> Tensor:
    """The runs of `mask` that last this long, or half as long at a record's edge."""
    reach = round(duration_s / CELL_S / 2)
    return _near(~_near(~mask & inside, reach) & inside, reach)


def _count(mask: Tensor, reach: int) -> Tensor:
    total = functional.pad(mask, (reach + 1, reach)).cumsum(-1, dtype=torch.int32)
    return total[..., 2 * reach + 1 :] - total[..., : -2 * reach - 1]


def _at_rail(low: Tensor, high: Tensor, sound: Tensor) -> Tensor:
    per_second, reach = round(1 / CELL_S), round(_SURROUNDINGS_S)

    def surroundings(values: Tensor, filler: float) -> Tensor:
        """`(..., second, cell)`: the cells within reach of each second."""
        extra = (reach * per_second, reach * per_second + -values.shape[-1] % per_second)
        padded = functional.pad(torch.where(sound, values, filler), extra, value=filler)
        return padded.unfold(-1, (2 * reach + 1) * per_second, per_second)

    floor, ceiling = surroundings(low, math.inf).amin(-1), surroundings(high, -math.inf).amax(-1)
    mean = surroundings((low + high) / 2, 0).sum(-1) / surroundings(torch.ones_like(low), 0).sum(-1)
    far = _RAIL_DISTANCE * (ceiling - floor)
    rails = torch.stack([floor, ceiling])
    rails = torch.where((rails - mean).abs() > far, rails, math.nan)
    return (rails.repeat_interleave(per_second, -1)[..., : low.shape[-1]] == low).any(0)
