"""Beat-to-beat QT, by template matching with the median beat's T wave."""

import math
from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor
from torch.nn import functional

from torchrepol.ecg.beats import Ecg
from torchrepol.ecg.median_beat import BEFORE_S
from torchrepol.functional.vectors import magnitude
from torchrepol.indices.median_waves import MedianWaves
from torchrepol.ops.linalg import matmul, solve_gram, symmetric_eigen
from torchrepol.ops.masked import masked_median
from torchrepol.ops.safe import safe_divide, safe_sqrt
from torchrepol.ops.windows import cut

_LONGEST_S = 0.42
# The template runs this far past the T end, and fades in and out over the same time.
_EDGE_S = 0.04
# The noise is estimated from cosines with these numbers of half-periods over the template, which
# are just above the T wave's own frequencies.
_PROBES = (5, 6, 7, 8)
# A beat fits if its T wave has this much of the template's height, and its noise is at most this
# many times the usual.
_LEAST_GAIN, _MOST_NOISE = 0.3, 3.0


@dataclass(frozen=True, eq=False)
class Delays:
    """How much later than the template's each beat's T wave comes, `(record, beat)` in ms."""

    middle_ms: Tensor
    """The delay of the whole wave, which is least sensitive to noise."""
    end_ms: Tensor
    """The delay of the T end, which also reflects a change of width."""
    noise_ms2: Tensor
    """An estimate of the variance that noise gives `middle_ms`."""
    fits: Tensor


@dataclass(frozen=True, eq=False)
class Template:
    """The median beat's T wave, in the combination of leads that shows most of it."""

    lead: Tensor
    """`(record, time)`: the whole record in that combination."""
    fs: float
    start_s: Tensor
    """`(record,)`, from the QRS complex."""
    room_s: Tensor
    """`(record,)`, from the QRS end to the start."""
    readers: Tensor
    """`(record, reading, time)`: linear filters that estimate a T wave's gain, its delay, the
    further delay of its end from stretching, and the noise components. Delays are in samples,
    multiplied by the gain.
    """

    @classmethod
    def of(cls, ecg: Ecg, waves: MedianWaves) -> Self:
        fs, wave = waves.fs, waves.beat.wave
        on_s = waves.t_start_s.maximum(waves.t_end_s + _EDGE_S - _LONGEST_S) - _EDGE_S / 2
        first = (on_s.detach() * fs).long()
        size = ecg.trace.samples(_LONGEST_S + _EDGE_S / 2)
        time = first[:, None] + torch.arange(size, device=first.device)
        start, end, edge = on_s[:, None] * fs, waves.t_end_s[:, None] * fs, _EDGE_S * fs
        weight = ((time - start) / edge).clamp(0, 1) * ((end - time) / edge + 1).clamp(0, 1)

        part = cut(wave, first[:, None] - 2, size=size + 4)[:, 0].double()
        slopes = (part[..., 4:] - part[..., :-4] + part[..., 3:-1] - part[..., 1:-3]) / 6
        direction = symmetric_eigen((slopes * weight[:, None]) @ slopes.mT)[1][..., :1].mT
        shape, slope = matmul(direction, part[..., 2:-2])[:, 0], matmul(direction, slopes)[:, 0]
        phase = ((time - start) / (end + edge - start).clamp(min=edge)).clamp(0, 1)
        readers = _readers(shape, slope, weight, phase, time - end).to(wave.dtype)
        lead = matmul(direction.to(wave.dtype), ecg.trace.signal)[:, 0]
        start_s = first.double() / fs
        return cls(lead, fs, start_s - BEFORE_S, start_s - waves.qrs_end_s.detach(), readers)

    def delays(self, r_s: Tensor, mask: Tensor, *, reach_s: float) -> Delays:
        """The delays of `(record, beat)`, up to `reach_s`. Their whole samples have no gradient."""
        reach, size = round(reach_s * self.fs), self.readers.shape[-1]
        start = (r_s.nan_to_num(0.0) + self.start_s[:, None]) * self.fs
        first = start.round().long()
        windows = cut(self.lead[:, None], first - reach, size=size + 2 * reach)[:, :, 0]
        bank = functional.pad(self.readers, (2 * reach, 2 * reach)).unfold(-1, size + 2 * reach, 1)
        read = (windows @ bank.flip(2).flatten(1, 2).mT).unflatten(-1, bank.shape[1:3])

        lags = torch.arange(-reach, reach + 1, device=first.device)
        in_qrs = lags < -self.fs * self.room_s[:, None, None]
        best = read[:, :, 0].masked_fill(in_qrs, -math.inf).argmax(-1, keepdim=True)
        place = best.clamp(1, 2 * reach - 1)
        here = read.gather(-1, place[:, :, None].expand(-1, -1, read.shape[2], 1))[..., 0]
        # The estimate crosses zero at the true delay, and its measured slope there sets the scale.
        fall = (read[:, :, 1].gather(-1, place - 1) - read[:, :, 1].gather(-1, place + 1)) / 2
        scaled = safe_divide(here[..., 1:], fall) * (1000 / self.fs)
        middle_ms = (place[..., 0] - reach + first - start) * (1000 / self.fs) + scaled[..., 0]
        noise_ms2 = scaled[..., 2:].square().mean(-1).double()

        fits = mask & (best == place)[..., 0] & (fall[..., 0] > _LEAST_GAIN)
        fits &= (here[..., 0] > _LEAST_GAIN) & (scaled[..., 0].abs() < 3000 / self.fs)
        usual_ms2 = masked_median(noise_ms2.detach(), fits, keepdim=True)
        fits = fits & (noise_ms2 <= _MOST_NOISE**2 * usual_ms2 + 0.25)
        found = (middle_ms, middle_ms + scaled[..., 1], noise_ms2)
        middle_ms, end_ms, noise_ms2 = (torch.where(fits, each, 0) for each in found)
        return Delays(middle_ms, end_ms, noise_ms2, fits)


def _readers(
    shape: Tensor, slope: Tensor, weight: Tensor, phase: Tensor, past_end: Tensor
) -> Tensor:
    """The estimating filters, by weighted least squares with each term orthogonalized in turn.

    A baseline's level and slope, and the wave's gain, are thus not mistaken for a delay.
    """

    def reader(term: Tensor, *earlier: Tensor) -> Tensor:
        """`(record, n, time)` filters that respond with 1 to each `term`, and 0 to `earlier`."""
        design = torch.stack(earlier, 1)
        weighted = design * weight[:, None]
        own = term - solve_gram(weighted @ design.mT, weighted @ term.mT).mT @ design
        return safe_divide(own * weight[:, None], (own.square() * weight[:, None]).sum(-1, True))

    baseline, stretch = (torch.ones_like(phase), phase), -slope * past_end
    gain = reader(shape[:, None], *baseline)
    delay = reader(-slope[:, None], *baseline, shape)
    # A stretch about the T end does not move it, so its effect on `delay` is subtracted.
    widening = reader(stretch[:, None], *baseline, shape, slope)
    at_end = -(delay * stretch[:, None]).sum(-1, True) * widening
    cosines = (math.pi * phase.new_tensor(_PROBES)[:, None] * phase[:, None]).cos()
    probes = reader(cosines, *baseline, shape, slope, stretch)
    probes = safe_divide(probes, magnitude(probes)[..., None]) * safe_sqrt(
        delay.square().sum(-1, True)
    )
    return torch.cat([gain, delay, at_end, probes], 1)
