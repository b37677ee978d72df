"""How late each T wave is against the mean of them all, and how much of that RR explains."""

import math

import torch
from torch import Tensor

from torchrepol.ecg.beats import Beats, Ecg
from torchrepol.functional import delays
from torchrepol.functional.beats import mean_beat
from torchrepol.ops.linalg import least_squares
from torchrepol.ops.masked import masked_centred, masked_mean
from torchrepol.ops.safe import safe_divide, safe_sqrt

_LARGEST_DELAY_S = 0.05
# Time constants of the fading means of RR that QT may follow: 2, 10 and 50 beats.
_SHORTEST_MEMORY, _MEMORY_FACTOR, _MEMORIES = 2.0, 5.0, 3


def delay_s(waves: Tensor, beat_mask: Tensor, inside: Tensor, *, fs: float) -> Tensor:
    """`(record, beat)`: one Gauss-Newton step, over the `(record, lead, time)` samples `inside`.

    An offset in any lead and a gain of the whole beat do not count as a delay.
    """
    mean, inside = mean_beat(waves, beat_mask)[:, None], inside[:, None]
    delay = delays.t_wave_delay(waves, mean, delays.slope_inside(mean, inside), inside)
    return (delay.double() / fs).clamp(-_LARGEST_DELAY_S, _LARGEST_DELAY_S)


@torch.no_grad()
def best_lag_s(ecg: Ecg, start_s: Tensor, beat_mask: Tensor, inside: Tensor) -> Tensor:
    """`(record, beat)`: the delay, in whole ms, at which a T wave correlates best with the mean.

    The windows start at `start_s`, and hold the `(record, lead, time)` samples `inside`. Each lead
    counts about its own mean level.
    """
    fs, size, reach = ecg.trace.fs, inside.shape[-1], ecg.trace.samples(_LARGEST_DELAY_S)
    wide = ecg.cut(start_s - reach / fs, duration_s=(size + 2 * reach) / fs).double()
    mean, inside = mean_beat(wide[..., reach : reach + size], beat_mask)[:, None], inside[:, None]
    sample_ms = (delays.best_correlated_delay(wide, mean, inside).double() * (1000 / fs)).round()
    # The whole milliseconds between the best sample and its neighbours.
    within, most_ms = math.ceil(1000 / fs) - 1, 1000 * _LARGEST_DELAY_S
    if within == 0:
        return sample_ms.clamp(-most_ms, most_ms) / 1000
    template = masked_centred(mean, inside)

    def fit(lag_ms: Tensor) -> Tensor:
        waves = ecg.cut(start_s + lag_ms / 1000, duration_s=size / fs).double()
        waves = masked_centred(waves, inside)
        return safe_divide(_dot(waves, template), safe_sqrt(_dot(waves, waves)))[..., 0]

    steps_ms = torch.arange(-within, within + 1, device=wide.device)
    lags_ms = (sample_ms[..., None] + steps_ms).clamp(-most_ms, most_ms)
    best = torch.cat([fit(each) for each in lags_ms.unbind(-1)], -1).argmax(-1, keepdim=True)
    return lags_ms.gather(-1, best)[..., 0] / 1000


def rr_history(beats: Beats, beat_mask: Tensor) -> Tensor:
    """`(record, beat, regressor)`: 1, the relative change of RR, and its fading means."""
    mean_s = masked_mean(beats.rr_s, beat_mask & beats.rr_s.isfinite(), keepdim=True)
    change = safe_divide((beats.rr_s - mean_s).nan_to_num(0), mean_s)
    size = 2 * change.shape[-1]
    lag = torch.arange(change.shape[-1], dtype=change.dtype, device=change.device)
    order = torch.arange(_MEMORIES, dtype=change.dtype, device=change.device)
    fading = (lag / (-_SHORTEST_MEMORY * _MEMORY_FACTOR ** order[:, None])).exp()
    spectrum = torch.fft.rfft(change, size)[:, None] * torch.fft.rfft(fading, size)
    memory = torch.fft.irfft(spectrum, size)[..., : size // 2].unbind(1)
    return torch.stack([torch.ones_like(change), change, *memory], -1)


def explained(values: Tensor, history: Tensor, beat_mask: Tensor) -> Tensor:
    """The least-squares fit of `(record, beat)` values by `rr_history`."""
    return (history @ least_squares(history * beat_mask[..., None], values[..., None]))[..., 0]


def _dot(first: Tensor, second: Tensor) -> Tensor:
    return (first * second).sum((-2, -1), keepdim=True)
