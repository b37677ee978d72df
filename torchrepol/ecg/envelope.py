"""Each lead's amplitude at QRS frequencies, which both detection and quality checks use."""

import math
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor
from torch.nn import functional

from torchrepol.ecg.trace import Trace
from torchrepol.ops.chunks import chunk_size
from torchrepol.ops.constants import from_host
from torchrepol.ops.masked import length_mask

STEP = 4
"""Samples of the trace to one of the envelope: 20 ms."""
PHASES = 10
"""Samples of the envelope to a frame: 200 ms."""
FRAME = STEP * PHASES

# Centre in Hz and Gaussian width in seconds. Wide complexes show in the slow band, which muscle
# noise spares; T waves and electrode motion hardly reach the fast one.
_BANDS = ((8.0, 0.035), (18.0, 0.028))
_REACH = 18
# The trace has next to nothing above 50 Hz, so the filters read every second sample of it.
_STRIDE = 2
# Samples, over all records and leads, that are transformed at a time.
_TILE_SAMPLES = 1 << 18


@dataclass(frozen=True, eq=False)
class Envelope:
    """Amplitudes by frame. The phase comes before the frame, which keeps reductions quick."""

    amplitude: Tensor
    """`(band, phase, record, lead, frame)`."""
    peak: Tensor
    """`(band, record, lead, frame)`: the largest amplitude of each frame; 0 if not sound."""
    trough: Tensor
    """The smallest, which lies between the complexes and so follows the noise."""
    lengths: Tensor
    """`(record,)`, frames before the padding."""
    sound: Tensor
    """`(record, lead, frame)`: neither padding nor damaged."""
    silent: Tensor
    """`(record, lead, frame)`: not sound because the lead has lost its QRS complexes."""
    frame_s: float

    @cached_property
    def _frame_range(self) -> tuple[Tensor, Tensor]:
        return self.lengths.new_zeros(()), (self.lengths[:, None] - 1).clamp(min=0)

    def frames(self, seconds: float) -> int:
        return round(seconds / self.frame_s)

    def frame_at(self, time_s: Tensor) -> Tensor:
        """The frame that holds each time; the first or last one for NaN and times outside."""
        return (time_s / self.frame_s).nan_to_num_(0).long().clamp_(*self._frame_range)

    def at(self, values: Tensor, time_s: Tensor) -> Tensor:
        """`(record, lead, frame)` values at `(record, beat)` times, as `(record, lead, beat)`."""
        return values.gather(-1, self.frame_at(time_s)[:, None].expand(-1, values.shape[1], -1))


def find_envelope(trace: Trace) -> Envelope:
    """The magnitude of two complex Gabor filters, by one matrix product for each tile of time."""
    n_records, n_leads, n_samples = trace.signal.shape
    signal, kept = trace.signal[..., ::_STRIDE], (trace.lengths + _STRIDE - 1) // _STRIDE
    n_frames = math.ceil(n_samples / FRAME)
    bank = _filter_bank(trace.fs, signal.device).to(signal.dtype)
    amplitude = signal.new_empty(len(_BANDS), PHASES, n_records, n_leads, n_frames)
    budget = chunk_size(_TILE_SAMPLES, signal.device)
    tile_frames = min(n_frames, max(1, budget // (n_leads * FRAME)))
    tile_records = max(1, budget // (n_leads * FRAME * tile_frames))
    ends = kept.tolist()  # Once, so that no tile waits for the device.
    for row in range(0, n_records, tile_records):
        rows = slice(row, row + tile_records)
        for first in range(0, n_frames, tile_frames):
            stop = min(first + tile_frames, n_frames)
            span = (
                (first * FRAME - _REACH) // _STRIDE,
                (stop * FRAME - STEP + _REACH) // _STRIDE + 1,
            )
            tile = _held(signal[rows], kept[rows], *span, shortest=min(ends[rows]))
            frames = tile.unfold(-1, bank.shape[1], FRAME // _STRIDE)
            real, imaginary = (bank @ frames.flatten(0, 2).T).view(2, -1, PHASES, *frames.shape[:3])
            power = real.square_().addcmul_(imaginary, imaginary)
            torch.sqrt(power, out=amplitude[:, :, rows, :, first:stop])

    lengths = (trace.lengths + FRAME - 1) // FRAME
    sound = _sound_frames(trace, n_frames) & length_mask(lengths, n_frames)[:, None]
    peak = amplitude.amax(1).mul_(sound)
    return Envelope(
        amplitude,
        peak,
        amplitude.amin(1),
        lengths,
        sound,
        torch.zeros_like(sound),
        FRAME / trace.fs,
    )


@from_host
def _filter_bank(fs: float, device: torch.device) -> Tensor:
    """`(part × band × phase, sample)`: filters of unit noise gain that reject a linear trend."""
    time_s = torch.arange(-_REACH, _REACH + 1, _STRIDE, dtype=torch.float64, device=device) / fs
    bell = (-0.5 * torch.stack([time_s / width_s for _, width_s in _BANDS]) ** 2).exp()
    angle = torch.stack([2 * math.pi * centre_hz * time_s for centre_hz, _ in _BANDS])
    taps = torch.stack([angle.cos(), angle.sin()])
    for trend in (torch.ones_like(time_s), time_s):
        share = (bell * taps * trend).sum(-1) / (bell * trend * trend).sum(-1)
        taps = taps - share[..., None] * trend
    taps = functional.normalize(bell * taps, dim=-1)
    slack = (FRAME - STEP) // _STRIDE
    delayed = functional.pad(taps, (slack, slack))
    return delayed.unfold(-1, len(time_s) + slack, STEP // _STRIDE).flip(-2).flatten(0, 2)


def _held(signal: Tensor, lengths: Tensor, start: int, stop: int, *, shortest: int) -> Tensor:
    """Samples `start` to `stop`. The record's ends are repeated, as a step would mimic a beat."""
    part, before, after = signal[..., max(start, 0) : stop], -start, stop - signal.shape[-1]
    if before > 0 or after > 0:
        head = part[..., :1].expand(-1, -1, max(before, 0))
        part = torch.cat([head, part, part[..., -1:].expand(-1, -1, max(after, 0))], -1)
    if shortest < min(stop, signal.shape[-1]):
        ends = lengths[:, None, None]
        last = signal.gather(-1, (ends - 1).clamp(min=0).expand(-1, signal.shape[1], 1))
        part = torch.where(torch.arange(start, stop, device=signal.device) < ends, part, last)
    return part


def _sound_frames(trace: Trace, n_frames: int) -> Tensor:
    # Damage is never shorter than half a frame, so two probes in each find all of it.
    probes = torch.arange(FRAME // 4, n_frames * FRAME, FRAME // 2, device=trace.valid.device)
    probes = torch.minimum(probes, (trace.lengths[:, None, None] - 1).clamp(min=0))
    valid = trace.valid.gather(-1, probes.expand(-1, len(trace.leads), -1))
    return valid[..., 0::2] & valid[..., 1::2]
