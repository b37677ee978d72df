"""Damage that only the beats reveal: disconnected leads and clipped T waves."""

import math
from dataclasses import replace

import torch
from torch import Tensor
from torch.nn import functional

from torchrepol.ecg.beat_windows import spread
from torchrepol.ecg.envelope import FRAME, Envelope
from torchrepol.ecg.trace import Trace
from torchrepol.leads import canonical
from torchrepol.ops.chunks import may_hold
from torchrepol.ops.masked import is_number, nan_median
from torchrepol.ops.sequences import running_max, running_mean, shifted

# A QRS complex stands this many times above the floor of its envelope; noise alone does not.
_CLEAR = 10.0
# Shares of the lead's usual complex, under which a beat is lost: if it is not clear, and anyhow.
_FAINT, _GONE = 0.15, 0.02
_REACH_S = 0.4
# Nearer to the record's edge, a complex is cut, and shows in some leads before others.
_EDGE_S = 0.15
_SAMPLE = 256
# A clipped peak farther than this from every beat is no QRS complex.
QRS_REACH_S = 0.13


def without_ruled_out_leads(trace: Trace) -> tuple[Trace, Tensor]:
    """The trace without the leads that a reader dropped, and those `(record, lead)`."""
    if not any(info.dropped_leads for info in trace.info):
        return trace, trace.valid.new_zeros(trace.valid.shape[:2])
    dropped = [set(map(canonical, info.dropped_leads)) for info in trace.info]
    out = trace.valid.new_tensor([[name in names for name in trace.leads] for names in dropped])
    kept = ~out[..., None]
    return replace(trace, signal=trace.signal * kept, valid=trace.valid & kept), out


def without_silent_leads(
    trace: Trace, envelope: Envelope, time_s: Tensor
) -> tuple[Trace, Envelope]:
    """Mark disconnected leads in the trace and the envelope. `time_s` are the beats' times."""
    silent = _silent_leads(envelope, time_s, trace.duration_s)
    if not may_hold(silent):
        return trace, envelope
    valid = (~silent).repeat_interleave(FRAME, -1)[..., : trace.valid.shape[-1]]
    trace = replace(trace, valid=valid.logical_and_(trace.valid))
    return trace, replace(envelope, sound=envelope.sound & ~silent, silent=silent)


def _silent_leads(envelope: Envelope, time_s: Tensor, duration_s: Tensor) -> Tensor:
    """`(record, lead, frame)`: where a lead has lost the QRS complexes that another still shows.

    It came off and back at unknown times, so this reaches to the beats on either side.
    """
    reach = envelope.frames(_REACH_S)
    present = (time_s > _EDGE_S) & (time_s < duration_s[:, None] - _EDGE_S)
    height = envelope.at(running_max(envelope.peak.sum(0), reach=reach), time_s)
    floor = envelope.at(running_mean(envelope.trough.sum(0), envelope.sound, reach=reach), time_s)
    sound = envelope.at(envelope.sound, time_s) & present[:, None]
    clear = sound & (height > _CLEAR * floor)

    # Only clear beats set the level, as a lead may be off for most of the record.
    position, mask = spread(present, most=_SAMPLE)
    position = position[:, None].expand(-1, height.shape[1], -1)
    known = clear.gather(-1, position) & mask[:, None]
    sample = height.gather(-1, position).masked_fill(~known, math.nan)
    share = height / nan_median(sample, keepdim=True)
    lost = sound & ((share < _GONE) | (share < _FAINT) & ~clear)
    lost &= (clear & (share > _FAINT)).any(1, keepdim=True)
    return _intervals(envelope, time_s, after=lost, before=lost)


def clipped_t_waves(trace: Trace, envelope: Envelope, r_s: Tensor) -> Tensor:
    """`(record, lead, frame)`: the beats whose T wave is cut off, each up to the next."""
    after_s = shifted(r_s, -1).nan_to_num(math.inf).minimum(r_s + 1)
    cut = trace.clipped_between(r_s + QRS_REACH_S, after_s - QRS_REACH_S)
    return _intervals(envelope, r_s, after=cut, before=torch.zeros_like(cut))


def spoiled_beats(envelope: Envelope, r_s: Tensor, frames: Tensor) -> Tensor:
    """`(record, beat)`: the beats that `(record, lead, frame)` frames follow, in any lead."""
    return frames.any(1).gather(-1, envelope.frame_at(r_s + envelope.frame_s)) & is_number(r_s)


def _intervals(envelope: Envelope, time_s: Tensor, *, after: Tensor, before: Tensor) -> Tensor:
    """The frames from each `after` beat to the next, and to each `before` beat from the last."""
    marked = functional.pad(after, (1, 0)) | functional.pad(before, (0, 1))
    if not may_hold(marked):
        return torch.zeros_like(envelope.sound)
    frame = torch.arange(envelope.sound.shape[-1], dtype=time_s.dtype, device=time_s.device)
    centre_s = ((frame + 0.5) * envelope.frame_s).repeat(len(time_s), 1)
    interval = torch.searchsorted(time_s.nan_to_num(math.inf), centre_s)
    return marked.gather(-1, interval[:, None].expand_as(envelope.sound)) & envelope.sound
