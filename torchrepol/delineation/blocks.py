"""Runs of consecutive beats, cut out of their records. Nothing depends on another run."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn import functional

from torchrepol.ops.chunks import chunk_size
from torchrepol.ops.constants import counting
from torchrepol.ops.masked import is_number, masked_median
from torchrepol.ops.windows import cut_flat

BEFORE_S, AFTER_S = 0.45, 0.85
UNKNOWN_RR_S = 1.0
RR_RANGE_S = (0.2, 2.5)
_BLOCK_BEATS = 64
# Samples, over all beats and leads, that are cut out at a time.
_CHUNK_SAMPLES = 2 << 20
# A whole beat has sound samples from this long before its QRS to this many √RR after it.
_LEAD_IN_S, _SPAN_S = 0.08, 0.5
# The next QRS may begin this long before its time, and an ectopic one earlier still.
_NEXT_QRS_S, _NEXT_ECTOPIC_S = 0.05, 0.05


@dataclass(frozen=True, eq=False)
class Blocks:
    """Tensors are `(block, beat)` unless stated. Positions are samples from a window's start."""

    record: Tensor
    beat: Tensor
    real: Tensor
    """False in the padding, which repeats the block's last beat."""
    normal: Tensor
    start: Tensor
    """Of each window, in its record."""
    fraction: Tensor
    """How far the QRS lies after the sample at `BEFORE_S`."""
    waves: Tensor
    """`(block, beat, lead, time)`: 0 outside `leads`, and constant from `last` on."""
    leads: Tensor
    """`(block, beat, lead)`: good, and undamaged in this beat."""
    last: Tensor
    """The beat's last sample before damage and the next QRS."""
    sound_until: Tensor
    """Where damage or the record's end comes."""
    whole: Tensor
    """Undamaged for as long as any T wave lasts at this rate."""
    sound_from: Tensor
    """Where the record begins, or the last damage before the QRS ends."""
    rr_s: Tensor
    next_rr_s: Tensor
    typical_rr_s: Tensor
    """`(block, 1)`. It also stands in for unknown intervals."""


def cut_blocks(
    signal: Tensor,
    r_s: Tensor,
    *,
    fs: float,
    lengths: Tensor,
    good_leads: Tensor,
    normal: Tensor,
    valid: Tensor | None,
) -> Iterator[Blocks]:
    """Each record's beats in blocks of equal size, a bounded number of blocks at a time."""
    before, size = round(BEFORE_S * fs), round((BEFORE_S + AFTER_S) * fs)
    signal = _at_least(signal, size)
    valid = None if valid is None else _at_least(valid, size)
    if valid is not None and valid.numel() and valid.view(torch.uint8).amin():
        valid = None
    intervals = functional.pad(r_s.diff(), (1, 1), value=math.nan).to(signal.dtype)
    before_ectopic = normal & ~normal.roll(-1, -1)
    budget = chunk_size(_CHUNK_SAMPLES, signal.device)
    for record, beat, real in _layout(r_s, budget // (signal.shape[1] * size)):
        rr_s, next_rr_s = intervals[record, beat], intervals[record, beat + 1]
        known = real & (rr_s < RR_RANGE_S[1])
        typical = masked_median(rr_s, known, keepdim=True)
        typical = torch.where(typical > 0, typical, UNKNOWN_RR_S).clamp(*RR_RANGE_S)
        rr_s = torch.where(known, rr_s, typical)
        next_rr_s = next_rr_s - _NEXT_ECTOPIC_S * before_ectopic[record, beat]
        next_rr_s = torch.where(next_rr_s > 0, next_rr_s, typical).clamp(*RR_RANGE_S)

        position = r_s[record, beat] * fs
        start = position.detach().round().long() - before
        next_qrs = before + ((next_rr_s - _NEXT_QRS_S) * fs).round()
        span = (before + _SPAN_S * fs * typical.sqrt()).minimum(next_qrs)
        sound_from, sound = _sound_span(valid, record, start, size=size, fs=fs)
        sound = sound.minimum((lengths[record] - start)[..., None]).int() * good_leads[record]
        sound = sound * (position >= _LEAD_IN_S * fs)[..., None]
        leads = (sound > before) & (sound >= sound.amax(-1).minimum(span)[..., None])
        sound_until = torch.where(leads, sound, size).amin(-1) * leads.any(-1)

        last = next_qrs.long().minimum(sound_until - 1).clamp(min=0)
        waves = _held(_windows(signal, record, start, size=size).mul_(leads[..., None]), last)
        fraction = (position - position.round()).to(signal.dtype)
        whole = real & (sound_until >= span)
        yield Blocks(
            record=record,
            beat=beat,
            real=real,
            normal=normal[record, beat],
            start=start,
            fraction=fraction,
            waves=waves,
            leads=leads,
            last=last,
            sound_until=sound_until,
            whole=whole,
            sound_from=(sound_from * leads).amax(-1).maximum(-start),
            rr_s=rr_s,
            next_rr_s=next_rr_s,
            typical_rr_s=typical,
        )


def _layout(r_s: Tensor, chunk_beats: int) -> Iterator[tuple[Tensor, Tensor, Tensor]]:
    """Record, beat and mask `(block, beat)` of each chunk; blocks of like size share a chunk."""
    n_beats = is_number(r_s).sum(-1)
    n_blocks = (n_beats + _BLOCK_BEATS - 1) // _BLOCK_BEATS
    record = torch.repeat_interleave(n_blocks)
    place = torch.arange(len(record), device=r_s.device) - (n_blocks.cumsum(0) - n_blocks)[record]
    first, stop = ((place + step) * n_beats[record] // n_blocks[record] for step in (0, 1))
    sizes, order = (stop - first).sort(descending=True, stable=True)
    done = 0
    while done < len(order):
        size = int(sizes[done])
        chunk = order[done : done + max(1, chunk_beats // size), None]
        beat = first[chunk] + counting(size, device=r_s.device)
        yield record[chunk].expand_as(beat), beat.minimum(stop[chunk] - 1), beat < stop[chunk]
        done += len(chunk)


def _sound_span(
    valid: Tensor | None, record: Tensor, start: Tensor, *, size: int, fs: float
) -> tuple[Tensor, Tensor]:
    """`(block, beat, lead)`: where the undamaged stretch around the lead-in begins and ends."""
    lead_in = round((BEFORE_S - _LEAD_IN_S) * fs)
    if valid is None:
        return torch.zeros_like(start)[..., None], torch.full_like(start, size)[..., None]
    sound = _windows(valid, record, start, size=size).view(torch.uint8)
    since = torch.zeros(sound.shape[:-1], dtype=torch.long, device=start.device)
    until, at = since + size, (sound.amin(-1) == 0).nonzero(as_tuple=True)
    damaged, time = sound[at] == 0, counting(size, device=start.device)
    since[at] = (damaged * (time + 1))[:, :lead_in].amax(-1)
    until[at] = torch.where(damaged, time, size)[:, lead_in:].amin(-1)
    return since, until


def _windows(signal: Tensor, record: Tensor, start: Tensor, *, size: int) -> Tensor:
    """Like `ops.windows.cut`, where each window may come from any record.

    Past its lead's end a window may run into the next lead, which spares a slow gather.
    """
    _, n_leads, n_samples = signal.shape
    room = signal.numel() - ((record + 1) * n_leads - 1) * n_samples
    inside = start.clamp(min=0).minimum(room - size)
    row = record[..., None] * n_leads + counting(n_leads, device=signal.device)
    first = row * n_samples + inside[..., None]

    def samples(early: Tensor) -> Tensor:
        return (early[..., None, None] + counting(size, device=signal.device)).clamp_(0, size - 1)

    # With a gradient, one gather costs less than mending the windows at the edges afterwards.
    if signal.requires_grad:
        index = first[..., None] + samples(start - inside)
        return signal.view(-1).gather(0, index.flatten()).view(index.shape)
    windows = cut_flat(signal.view(-1), first, size=size)
    edge = (inside != start).nonzero(as_tuple=True)
    index = samples((start - inside)[edge]).expand(-1, n_leads, -1)
    windows[edge] = windows[edge].gather(-1, index)
    return windows


def _held(waves: Tensor, last: Tensor) -> Tensor:
    """Each beat's samples after `last` replaced by that one; in place without a gradient."""
    size = waves.shape[-1]
    ramp = (torch.arange(2 * size, device=waves.device) > size).to(waves.dtype)
    held = waves.gather(-1, last[..., None, None].expand(*waves.shape[:-1], 1))
    after = cut_flat(ramp, size - last, size=size)[..., None, :]
    return waves.lerp(held, after) if waves.requires_grad else waves.lerp_(held, after)


def _at_least(signal: Tensor, size: int) -> Tensor:
    missing = size - signal.shape[-1]
    return (functional.pad(signal, (0, missing)) if missing > 0 else signal).contiguous()
