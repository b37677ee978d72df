"""The detector of Pan and Tompkins (1985), on one lead.

Its thresholds depend on all earlier decisions. Here every peak is judged at once from the decisions
of the round before, which converges on the same answer from the record's start onwards.
"""

import math

import torch
from torch import Tensor
from torch.nn import functional

from torchrepol import leads as lead_names
from torchrepol.ecg.detection.evidence import Peaks, peaks_at
from torchrepol.ecg.detection.picking import best_in_gap, typical_interval
from torchrepol.ecg.envelope import Envelope
from torchrepol.ecg.trace import Trace
from torchrepol.ops.filters import butterworth
from torchrepol.ops.masked import length_mask
from torchrepol.ops.sequences import (
    compact,
    nearest_marked,
    pack,
    running_max,
    running_mean,
    shifted,
    take,
)

MAGNITUDE = "magnitude"
"""In place of a lead: the length of X, Y and Z, or without them the length over all leads."""

_BAND_HZ = (5.0, 15.0)
_INTEGRATION_S = 0.15
_REFRACTORY_S = 0.2
_T_WAVE_S = 0.36
_MISSED = 1.66
_THRESHOLD = 0.25
_LEARNING_RATE = 0.125
_MEMORY = 32
_ROUNDS = 5
# The integrated signal is smooth, so every fourth sample of it is enough.
_STEP = 4


def pan_tompkins(trace: Trace, envelope: Envelope, *, lead: str) -> Peaks:
    """The beats of every record. A record that lacks `lead` is read on its first sound lead."""
    time_s, height, slope, eligible = _peaks(_reference(trace, lead), trace)
    shoulder = ~eligible & (_beside(time_s, eligible) < _INTEGRATION_S)
    # In place of the two seconds of learning, start from the peaks that are tall for their place.
    beat = eligible & (height > _THRESHOLD * running_max(height.nan_to_num(0), reach=6))
    for _ in range(_ROUNDS):
        signal_level = _learnt_level(height, beat)
        noise_level = _learnt_level(height, ~beat & height.isfinite() & ~shoulder)
        threshold = noise_level.lerp(signal_level, _THRESHOLD)
        before = nearest_marked(beat)[0]
        early = time_s - take(time_s, before) < _T_WAVE_S
        possible = eligible & ~(early & (slope < take(slope, before) / 2))
        beat = possible & (height > threshold)

        before, after = nearest_marked(beat)
        since_s = time_s - take(time_s, before)
        overdue = take(time_s, after) - take(time_s, before) > _MISSED * typical_interval(
            since_s, beat
        )
        beat = beat | best_in_gap(
            height, possible & ~beat & overdue & (height > threshold / 2), before
        )
    return peaks_at(envelope, *compact(beat, time_s))


def _reference(trace: Trace, lead: str) -> Tensor:
    """`(record, time)`."""
    sound = trace.valid.any(-1)
    if lead == MAGNITUDE:
        frank = sound & sound.new_tensor([name in lead_names.FRANK for name in trace.leads])
        chosen = torch.where(frank.sum(-1, keepdim=True) == len(lead_names.FRANK), frank, sound)
        return (trace.signal.square() * chosen[..., None]).sum(1).sqrt()
    first = sound.byte().argmax(-1)
    fallback = trace.signal[torch.arange(len(trace), device=first.device), first]
    name = lead_names.canonical(lead)
    if name not in lead_names.available(trace.leads):
        return fallback
    needed = [trace.leads.index(source) for source in lead_names.sources([name], trace.leads)]
    wanted = lead_names.select(trace.signal, trace.leads, [name])[:, 0]
    return torch.where(sound[:, needed].all(-1, keepdim=True), wanted, fallback)


def _peaks(signal: Tensor, trace: Trace) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """Each peak of the integrated power: time, height, slope, and whether it tops those nearby."""
    low_hz, high_hz = _BAND_HZ
    band = butterworth(
        signal, fs=trace.fs, low_hz=low_hz, high_hz=high_hz, order=1, lengths=trace.lengths
    )
    band = functional.pad(band, (2, 2 + -band.shape[-1] % _STEP))
    slope = (2 * (band[:, 4:] - band[:, :-4]) + band[:, 3:-1] - band[:, 1:-3]) / 8
    slope *= length_mask(trace.lengths - 2, slope.shape[-1])
    power = slope.square_().unflatten(-1, (-1, _STEP)).mean(-1)

    rate = trace.fs / _STEP
    inside, reach = (
        length_mask(trace.lengths // _STEP, power.shape[-1]),
        int(_INTEGRATION_S * rate / 2),
    )
    integral = running_mean(power, inside, reach=reach) * inside
    top = running_max(integral, reach=round(_REFRACTORY_S * rate))
    at, mask = pack((integral == running_max(integral, reach=1)) & (integral > 0), tight=True)
    steepest = running_max(power, reach=reach).gather(-1, at).sqrt()
    time_s, height, steepest = (
        x.masked_fill(~mask, math.nan)
        for x in ((at.double() + 0.5) / rate, integral.gather(-1, at), steepest)
    )
    return time_s, height, steepest, height == top.gather(-1, at)


def _beside(time_s: Tensor, marked: Tensor) -> Tensor:
    """Seconds from each peak to the nearest marked one."""
    before, after = nearest_marked(marked)
    return torch.fmin(time_s - take(time_s, before), take(time_s, after) - time_s)


def _learnt_level(height: Tensor, member: Tensor) -> Tensor:
    """At each peak, the exponential mean of the earlier members, starting from the first."""
    values = compact(member, height)[0].nan_to_num(0)
    level, weight, span = values, torch.ones_like(values), 1
    while span < _MEMORY:
        fade = (1 - _LEARNING_RATE) ** span
        level, weight = (x + fade * shifted(x, span, fill=0) for x in (level, weight))
        span *= 2
    return (level / weight).gather(-1, (member.cumsum(-1) - member.long() - 1).clamp(min=0))
