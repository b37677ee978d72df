"""All usable T waves of a record, summed by block of minutes and by RR in one pass."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchrepol.ecg.beats import Ecg
from torchrepol.functional.rr_bins import of_members
from torchrepol.indices import time_blocks
from torchrepol.indices.time_blocks import TimeBlocks
from torchrepol.indices.tmr.component import principal_direction
from torchrepol.ops.chunks import chunk_size
from torchrepol.ops.linalg import least_squares, matmul
from torchrepol.ops.masked import masked_mean, masked_median
from torchrepol.ops.safe import safe_divide
from torchrepol.ops.windows import cut

# Every other sample of the 40 Hz band, for 0.72 s about the middle of the T wave.
STEP, SAMPLES = 2, 72
# The bins are equally wide, so that each smooths its waves equally. They span twice the distance
# between RR's 10th and 90th percentiles; the few beats beyond would have too much leverage.
BINS = 16
# This many beats, spread evenly over RR, give the percentiles, the component and the typical wave.
_PILOT_BEATS = 500
_PERCENTILES = (10, 50, 90)
# A wave gets half the weight at this many times the median distance from the typical wave.
_HALF_WEIGHT_DISTANCE = 1.5
# The next R must come this long after the T end, or its QRS complex is in the window.
_CLEAR_S = 0.09
# The waves are held constant before the QRS end, and fade in over about this time.
_FADE_S = 0.005
_CHUNK_SAMPLES = 1 << 20


@dataclass(frozen=True, eq=False)
class WaveTable:
    """RR is given as `x`, which is −1/2 at its 10th percentile and 1/2 at its 90th."""

    weight: Tensor
    """`(record, block, bin)`: the sum of the beats' weights."""
    x: Tensor
    """`(record, block, bin)`: their weighted sum of `x`."""
    waves: Tensor
    """`(record, block, bin, sample)`: their weighted sum on the first component, less the QRS."""
    time_s: Tensor
    """`(record, sample)`, from R."""
    rr_s: Tensor
    """`(record, 3)`: the 10th, 50th and 90th percentiles."""
    on_s: Tensor
    end_s: Tensor
    """`(record,)`: the typical T end, measured from R. `on_s` is the typical T onset."""
    delineated: Tensor
    """`(record,)`: the share of the beats that have those marks."""
    n_beats: Tensor
    blocks: TimeBlocks


def tabulate(ecg: Ecg) -> WaveTable:
    """The gradient passes through the samples, the component and the weights."""
    beats, fs = ecg.beats, ecg.trace.fs
    timed = beats.usable & beats.rr_s.isfinite()
    pilot = _spread_over_rr(beats.rr_s, timed)
    rr_s = of_members(beats.rr_s, pilot)[:, [_PILOT_BEATS * p // 100 for p in _PERCENTILES]]
    rr_s = rr_s.nan_to_num(1)
    low_s, median_s, high_s = rr_s.split(1, -1)
    x = safe_divide(beats.rr_s - (low_s + high_s) / 2, high_s - low_s).nan_to_num()

    def usual_s(mark_s: Tensor) -> Tensor:
        from_r_s = of_members(mark_s - beats.r_s, pilot)
        return masked_median(from_r_s, from_r_s.isfinite(), keepdim=True)

    on_s, end_s = usual_s(beats.marks.t_on_s), usual_s(beats.marks.t_end_s)
    marked = of_members(beats.marks.t_end_s > beats.marks.t_on_s, pilot)
    # Estimate where each T wave ends by Fridericia's cube-root law.
    clear = beats.next_rr_s > end_s * (beats.rr_s / median_s) ** (1 / 3) + _CLEAR_S
    keep = timed & clear & (x.abs() < 1)
    blocks = TimeBlocks.of(beats.r_s, keep)

    sample = torch.arange(SAMPLES, device=x.device)
    time_s = (on_s + end_s) / 2 + (sample - SAMPLES // 2).double() * (STEP / fs)
    start = ((beats.r_s.nan_to_num() + time_s[:, :1]) * fs).round().long()
    inside, signal = (time_s >= on_s) & (time_s <= end_s), ecg.trace.signal

    leads = cut(signal, of_members(start, pilot), size=SAMPLES, step=STEP)
    leads, in_pilot = leads * beats.good_leads[:, None, :, None], of_members(keep, pilot)
    mean = masked_mean(leads, in_pilot[..., None, None], dim=1, keepdim=True)
    direction = principal_direction(mean, inside[:, None]) * beats.good_leads
    x = x.to(signal.dtype)
    usual = _UsualWave(_project(leads, direction), of_members(x, pilot), in_pilot, inside)

    record = torch.arange(len(x), device=x.device)[:, None]
    rr_bin = ((x + 1) * (BINS / 2)).long().clamp(0, BINS - 1)
    cell = (record * time_blocks.MOST + blocks.number) * BINS + rr_bin
    sums = signal.new_zeros(len(x) * time_blocks.MOST * BINS, 2 + SAMPLES)
    at_once = chunk_size(_CHUNK_SAMPLES, x.device) // (signal.shape[:2].numel() * SAMPLES) + 1
    for first in range(0, x.shape[-1], at_once):
        part = (slice(None), slice(first, first + at_once))
        waves = _project(cut(signal, start[part], size=SAMPLES, step=STEP), direction)
        weight = (usual.weight(waves, x[part]) * keep[part])[..., None]
        terms = torch.cat([weight, weight * x[part][..., None], weight * waves], -1)
        sums.index_add_(0, cell[part].flatten(), terms.flatten(0, 1))
    sums = sums.double().view(len(x), time_blocks.MOST, BINS, -1)
    # The QRS complex does not move with the T wave, and would ring into it under a low-pass.
    after_qrs = (time_s - usual_s(beats.marks.qrs_end_s)) / _FADE_S
    steps = sums[..., 2:].diff(prepend=sums[..., 2:3]) * after_qrs.sigmoid()[:, None, None]
    return WaveTable(
        weight=sums[..., 0],
        x=sums[..., 1],
        waves=steps.cumsum(-1),
        time_s=time_s,
        rr_s=rr_s,
        on_s=on_s[:, 0],
        end_s=end_s[:, 0],
        delineated=marked.double().mean(-1),
        n_beats=keep.sum(-1),
        blocks=blocks,
    )


def _spread_over_rr(rr_s: Tensor, keep: Tensor) -> Tensor:
    """`(record, pilot)` beat numbers, by rising RR. A short record gives beats more than once."""
    order = rr_s.float().where(keep, torch.inf).argsort(stable=True)
    middles = 2 * torch.arange(_PILOT_BEATS, device=rr_s.device) + 1
    return order.gather(1, middles * keep.sum(-1, keepdim=True) // (2 * _PILOT_BEATS))


def _project(leads: Tensor, direction: Tensor) -> Tensor:
    """`(record, beat, sample)` of `(record, beat, lead, sample)`."""
    by_lead = leads.transpose(1, 2).flatten(2)
    return matmul(direction[:, None], by_lead).view(*leads.shape[:2], -1)


class _UsualWave:
    """A quadratic fit in RR to each sample of the T wave, used to detect artefacts."""

    def __init__(self, waves: Tensor, x: Tensor, mask: Tensor, inside: Tensor) -> None:
        ramp = torch.linspace(-1, 1, SAMPLES, dtype=waves.dtype, device=waves.device)
        line = torch.stack([inside.to(ramp.dtype), inside * ramp], -1)
        window = torch.diag_embed(line[..., 0])
        # The projection onto a wave's shape within the T window, without its offset and tilt.
        self._shape = window - line @ least_squares(line, window)
        self._parabola = least_squares(self._powers(x) * mask[..., None], waves)
        self._median = masked_median(self._squared_distance(waves, x), mask, keepdim=True)

    def weight(self, waves: Tensor, x: Tensor) -> Tensor:
        scale = self._median * _HALF_WEIGHT_DISTANCE**2
        return 1 / (1 + safe_divide(self._squared_distance(waves, x), scale).square())

    def _squared_distance(self, waves: Tensor, x: Tensor) -> Tensor:
        residual = torch.baddbmm(waves, self._powers(x), self._parabola, alpha=-1)
        return (residual @ self._shape).square().sum(-1)

    @staticmethod
    def _powers(x: Tensor) -> Tensor:
        x = x.clamp(-1, 1)
        return torch.stack([torch.ones_like(x), x, x * x], -1)
