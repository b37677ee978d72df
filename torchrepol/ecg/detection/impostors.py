"""Peaks as tall as a QRS complex, but too blunt or too sharp: T waves and pacing spikes."""

import math

import torch
from torch import Tensor

from torchrepol.ecg.beat_windows import around, nearest_sample
from torchrepol.ecg.detection.evidence import Peaks
from torchrepol.ecg.envelope import Envelope
from torchrepol.ecg.trace import Trace
from torchrepol.ops.constants import from_host
from torchrepol.ops.sequences import shifted, unpack

_PROBES_HZ = (10.0, 22.0, 35.0)
_REACH_S = 0.1
_TALL = 0.25
# A T wave has under this share of its 10 Hz amplitude left at 22 Hz; a QRS complex rarely has.
# A peaked one keeps up to the second share, but comes before most ectopic beats can.
_BLUNT, _PEAKED = 0.06, 0.12
_T_DELAY_S, _PEAKED_DELAY_S = 0.45, 0.36
_SHARPER = 3.0
# A spike keeps more than this share from each probe to the next.
_WHITE = 0.55
_PACING_DELAY_S = 0.32
_TILE_PEAKS = 1 << 13


def find_impostors(trace: Trace, envelope: Envelope, peaks: Peaks, factor: Tensor) -> Tensor:
    """`(record, peak)`: a blunt peak after a sharp one, or a spike before a complex.

    `factor` is that of `weigh_channels`. Only peaks with a close neighbour are examined.
    """
    close = peaks.time_s - shifted(peaks.time_s, 1) < _T_DELAY_S
    crowded = close | shifted(close, -1, fill=False)
    suspects = peaks.only(crowded)
    tiles = nearest_sample(suspects.time_s, trace.fs).split(_TILE_PEAKS, -1)
    spectra = torch.cat([_spectra(trace, centre) for centre in tiles], 2)
    weight = envelope.at(factor.sum(0), suspects.time_s)
    verdict = _judge(suspects, *(spectra * weight[..., None]).sum(1).unbind(-1))
    return crowded & unpack(crowded, verdict)


def _judge(peaks: Peaks, low: Tensor, middle: Tensor, high: Tensor) -> Tensor:
    blunt = middle < _BLUNT * low
    white = (middle > _WHITE * low) & (high > _WHITE * middle)

    tall_s = peaks.time_s.masked_fill(peaks.height < _TALL, math.nan)
    delay_s = peaks.time_s - shifted(tall_s, 1)
    t_wave = blunt & (delay_s < _T_DELAY_S) | (middle < _PEAKED * low) & (delay_s < _PEAKED_DELAY_S)
    t_wave &= shifted(middle, 1) > _SHARPER * middle
    complex_s = tall_s.masked_fill(blunt | white, math.nan)
    spike = white & (shifted(complex_s, -1) - peaks.time_s < _PACING_DELAY_S)
    return t_wave | spike


def _spectra(trace: Trace, centre: Tensor) -> Tensor:
    """`(record, lead, peak, probe)`: amplitudes under a Hann window, insensitive to offset."""
    reach = trace.samples(_REACH_S)
    taps = _taps(reach, trace.fs, trace.signal.dtype, trace.signal.device)
    parts = around(trace.signal, trace.lengths, centre, first=-reach, last=reach) @ taps
    return torch.hypot(*parts.chunk(2, -1))


@from_host
def _taps(reach: int, fs: float, dtype: torch.dtype, device: torch.device) -> Tensor:
    step = torch.arange(-reach, reach + 1, dtype=dtype, device=device)[:, None]
    window = (step * (math.pi / (2 * reach + 2))).cos().square()
    angle = torch.cat([step * (2 * math.pi * hz / fs) for hz in _PROBES_HZ], -1)
    taps = window * torch.cat([angle.cos(), angle.sin()], -1)
    return taps - window * taps.sum(0) / window.sum()
