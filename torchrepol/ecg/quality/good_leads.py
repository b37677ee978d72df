"""How far each lead can be trusted: at each beat, and over the record."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torchrepol.ecg.beat_windows import around, nearest_sample, spread
from torchrepol.ecg.envelope import Envelope
from torchrepol.ecg.quality.faults import LeadFault
from torchrepol.ecg.quality.swings import find_swings
from torchrepol.ecg.trace import Band, Trace
from torchrepol.ops.constants import from_host
from torchrepol.ops.masked import nan_median
from torchrepol.ops.safe import safe_divide
from torchrepol.ops.sequences import running_mean

# Noise under this share of the QRS envelope costs a lead no trust.
_HARMLESS = 0.03
# A burst is this many times a lead's usual noise, and this share of the QRS envelope.
_BURST = (4.0, 0.08)
# Lead statistics come from an even sample of beats.
_SAMPLE = 64
_QRS_S = (-0.1, 0.08)
_ST_S = (0.11, 0.24)
_NOISE_ORDER = 4
# A lead is flat below this share of the typical QRS amplitude,
_FLAT = 0.04
# and noisy past any of these pairs: a multiple of the median lead's noise, and a share of the QRS.
_NOISY = ((4.0, 0.04), (10.0, 0.015))
_UNSTEADY = (5.0, 0.12)
# The share of a lead's QRS energy that must repeat from beat to beat.
_REPEATED = 0.3
_MOST_LOST = 1 / 3
# With artefacts in this share of the beats, a lead costs too many.
_SWAMPED = 1 / 3
# Swings by these shares of the leads' typical QRS amplitude are artefacts, and large ones.
_SWING, _LARGE_SWING = 0.15, 0.3
# With large ones in this share of the beats, and in two at least, a lead is worth a look.
_OFTEN = 0.05


@dataclass(frozen=True, eq=False)
class Clarity:
    """The signal quality of each lead at each beat. Tensors are `(record, lead, beat)`."""

    trust: Tensor
    """From 0 to 1: the weight of the lead in this beat's QRS complex."""
    burst: Tensor
    """The lead is far noisier around this beat than is usual for it."""


def clarity(envelope: Envelope, time_s: Tensor) -> Clarity:
    """Judge each lead at each beat by the floor of its envelope."""
    absent = time_s.isnan()[:, None]
    sound = envelope.at(envelope.sound, time_s - 0.08) & envelope.at(envelope.sound, time_s + 0.08)
    # A lead that will be dropped as absent must not change the shape of the beats that it shows.
    sound &= _present(envelope.sound)[..., None]
    floor = running_mean(envelope.trough.sum(0), envelope.sound, reach=2)
    noise, height = envelope.at(floor, time_s + 0.1), envelope.at(envelope.peak.sum(0), time_s)

    position, mask = spread(~absent[:, 0], most=_SAMPLE)
    position = position[:, None].expand(-1, noise.shape[1], -1)
    known = mask[:, None] & sound.gather(-1, position)
    usual, level = (_median(x.gather(-1, position), known)[..., None] for x in (noise, height))
    # A loud lead of noise must not set the scale, so leads count by their contrast.
    contrast = safe_divide(level, usual + _HARMLESS * level) ** 4
    scale = safe_divide((contrast * level).sum(1, keepdim=True), contrast.sum(1, keepdim=True))
    trust = (sound & ~absent) / (1 + safe_divide(noise, _HARMLESS * scale).square())
    return Clarity(trust, (noise > _BURST[0] * usual) & (noise > _BURST[1] * scale))


def find_lead_faults(
    trace: Trace, sound: Tensor, r_s: Tensor, dominant: Tensor, bursts: Tensor
) -> tuple[Tensor, Tensor]:
    """Each `(record, lead)`'s `LeadFault`, and `(record, lead, beat)` where it has an artefact.

    Every test is relative, so the gain does not matter. Without beats only damage counts, which is
    where `sound` `(record, lead, frame)` is false. `bursts` are those of `clarity`.
    """
    present = _present(sound)
    waves, known = _sampled(trace, r_s, dominant, _QRS_S, step=2)
    start = (waves[..., 0] + waves[..., 1]) / 2
    unsteadiness = _median(start.diff().abs(), known[..., 1:] & known[..., :-1])
    waves = (waves - waves.mean(-1, keepdim=True)) * known[..., None]
    mean = waves.sum(-2) / known.sum(-1, keepdim=True).clamp(min=1)
    amplitude = mean.amax(-1) - mean.amin(-1)
    repeats = mean.square().sum(-1) > _REPEATED * _median(waves.square().sum(-1), known)

    typical = -_median(-amplitude, present & repeats)[:, None]
    flat = ~(amplitude > _FLAT * typical)
    alive = present & repeats & ~flat

    def stands_out(noise: Tensor, *limits: tuple[float, float]) -> list[Tensor]:
        usual = _median(noise, alive)[:, None]
        return [noise > (times * usual).maximum(share * typical) for times, share in limits]

    noisy, loud = stands_out(lead_noise(trace, r_s, dominant), *_NOISY)
    noisy = noisy | loud | ~repeats
    swings_mv = find_swings(trace, r_s, dominant)
    artefacts = bursts | (swings_mv > _SWING * typical[..., None])
    count, n_beats = (artefacts & dominant[:, None]).sum(-1), dominant.sum(-1, keepdim=True)
    swamped = (count > _SWAMPED * n_beats) | stands_out(unsteadiness, _UNSTEADY)[0]
    # What swamps most leads is no fault of any one of them, and costs only its beats.
    swamped &= 2 * (swamped & alive).sum(-1, keepdim=True) <= alive.sum(-1, keepdim=True)

    large = (swings_mv > _LARGE_SWING * typical[..., None]).sum(-1)
    large = (large > 1) & (large > _OFTEN * n_beats)
    fault = LeadFault.SOME_ARTEFACTS * large
    for kind, holds in (
        (LeadFault.NOISY, noisy | flat),
        (LeadFault.FLAT, flat & ~loud),
        (LeadFault.NOISY, swamped),
        (LeadFault.SWAMPED, large & (swamped | noisy)),
    ):
        fault = fault.masked_fill(holds, kind)
    return (fault * (n_beats > 0)).masked_fill(~present, LeadFault.ABSENT), artefacts


def _present(sound: Tensor) -> Tensor:
    kept = sound.sum(-1)
    return (kept > 0) & (kept >= (1 - _MOST_LOST) * kept.amax(-1, keepdim=True))


def lead_noise(trace: Trace, r_s: Tensor, beats: Tensor) -> Tensor:
    """`(record, lead)`: the typical noise in the ST-T segments of the chosen beats, RMS in mV.

    It is measured above 25 Hz, where T waves and f-waves have little, and scaled to the trace's
    whole band as if it were white. It is 0 without beats.
    """
    waves, known = _sampled(trace, r_s, beats, _ST_S)
    rough = _roughness(waves.shape[-1], trace.band, trace.fs, trace.source_fs, waves.device)
    return _median((waves @ rough.to(waves.dtype)).square().mean(-1), known).sqrt()


@from_host
def _roughness(size: int, band: Band, fs: float, source_fs: float, device: torch.device) -> Tensor:
    """The matrix of a high difference, scaled to keep the power of filtered white noise."""
    frequency_hz = torch.linspace(0, fs / 2, 200, dtype=torch.float64, device=device)
    passed = band.gain(frequency_hz, source_fs).square()
    emphasis = (2 * (math.pi / fs * frequency_hz).sin()) ** (2 * _NOISE_ORDER)
    identity = torch.eye(size, dtype=torch.float64, device=device)
    return identity.diff(n=_NOISE_ORDER) * (passed.sum() / (passed * emphasis).sum()).sqrt()


def _sampled(
    trace: Trace, r_s: Tensor, beats: Tensor, span_s: tuple[float, float], *, step: int = 1
) -> tuple[Tensor, Tensor]:
    """Windows `(record, lead, beat, time)` of a sample of the beats, and which are undamaged."""
    position, mask = spread(beats, most=_SAMPLE)
    centre = nearest_sample(r_s.gather(-1, position), trace.fs)
    first, last = (trace.samples(seconds) for seconds in span_s)
    waves = around(trace.signal.detach(), trace.lengths, centre, first=first, last=last, step=step)
    probes = around(
        trace.valid, trace.lengths, centre, first=first, last=last, step=(last - first) // 2
    )
    return waves, mask[:, None] & probes[..., 0] & probes[..., 1] & probes[..., 2]


def _median(x: Tensor, mask: Tensor) -> Tensor:
    """The lower median, which for two leads is the quieter one; 0 if nothing is selected."""
    if x.shape[-1] == 0:
        return x.sum(-1)
    return nan_median(x.where(mask, math.nan)).nan_to_num_(0)
