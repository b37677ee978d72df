"""The vector magnitude of the stable window, and the T waves in it."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchrepol.ecg.beats import Ecg
from torchrepol.ecg.damaged_samples import CELL_S
from torchrepol.ecg.trace import Band, Trace
from torchrepol.functional.r_peaks import QrsWindows
from torchrepol.functional.spectrum import T_DELAY_S, T_LENGTH_S, WINDOW_S
from torchrepol.indices.aune.settings import AuneSettings
from torchrepol.indices.aune.window import Window
from torchrepol.ops.linalg import matmul
from torchrepol.ops.masked import length_mask, masked_median
from torchrepol.ops.safe import safe_sqrt
from torchrepol.ops.windows import cut, interpolate

# Upsample to 1 kHz: the T windows' sharp edges have energy far above the working rate's band.
_UPSAMPLING = 5
_RUN = 8
_MARGIN_S = 1.0
_PEAK_REACH_S = 0.05


@dataclass(frozen=True, eq=False)
class Signals:
    """Ten seconds of each record, in mV."""

    xyz: Tensor
    """`(record, 3, time)`, filtered."""
    magnitude: Tensor
    """`(record, time)`."""
    t_waves: Tensor
    """`(record, time)`: the magnitude, and 0 outside the T windows."""
    fs: float


@dataclass(frozen=True, eq=False)
class Vector:
    """X, Y and Z around the window, before interpolation."""

    xyz: Tensor
    """`(record, 3, time)`."""
    offset: Tensor | None
    """`(record, 1)`: the fractional sample at which the window starts, if it is interpolated."""
    fs: float
    """The sampling rate of the window."""

    def magnitude(self) -> Tensor:
        return self.in_window(safe_sqrt(self.xyz.square().sum(1, keepdim=True)))[:, 0]

    def in_window(self, signal: Tensor) -> Tensor:
        """`(record, row, time)` on the samples of `xyz`, as the window's samples."""
        size = round(WINDOW_S * self.fs)
        if self.offset is None:
            return torch.nn.functional.pad(signal, (0, size - signal.shape[-1]))
        # Every run of samples is read at the same places, so one small matrix interpolates them.
        first, device = self.offset.floor() - 1, signal.device
        places = torch.arange(_RUN * _UPSAMPLING, dtype=torch.float64, device=device) / _UPSAMPLING
        taps = torch.eye(_RUN + 4, dtype=signal.dtype, device=device)
        weights = interpolate(taps, (self.offset - first + places)[:, None])
        samples = cut(signal, first.long(), size=size // _UPSAMPLING + _RUN + 4)[:, 0]
        return (samples.unfold(-1, len(taps), _RUN) @ weights[:, None]).flatten(-2)[..., :size]


def read_vector(trace: Trace, matrix: Tensor, window: Window, steps: AuneSettings) -> Vector:
    """`matrix` is `(record, 3, lead)`."""
    if steps.rate == "source":
        part = trace.at_source_rate(steps.band, start_s=window.start_s, duration_s=WINDOW_S)
        return Vector(matmul(matrix, part.signal), None, part.fs)
    xyz, first = _narrowed(trace, matrix, window.start_s, steps.band)
    return Vector(xyz, window.start_s[:, None] * trace.fs - first, _UPSAMPLING * trace.fs)


def has_gap(trace: Trace, matrix: Tensor, window: Window) -> Tensor:
    """`(record,)`: whether a lead behind X, Y and Z is damaged in the window."""
    # Damage is marked in whole cells, so testing two samples per cell finds all of it.
    step, first = trace.samples(CELL_S / 2), (window.start_s * trace.fs).long()[:, None]
    valid = cut(trace.valid, first, size=trace.samples(WINDOW_S) // step, step=step)[:, 0]
    inside = length_mask((window.length_s[:, None] * trace.fs - 1) / step, valid.shape[-1])
    return ((~valid & inside).any(-1) & (matrix != 0).any(1)).any(-1)


def t_windows(
    ecg: Ecg, window: Window, magnitude: Tensor, *, fs: float, steps: AuneSettings
) -> tuple[Tensor, Tensor]:
    """Onset and end `(record, beat)`, in seconds from the window's start; NaN in the padding."""
    marks, beat_s = ecg.beats.marks, window.of(ecg.beats.r_s)
    r_s = beat_s - window.start_s[:, None]

    def usual(values: Tensor) -> Tensor:
        return masked_median(values, values.isfinite(), keepdim=True)

    if steps.t_window == "delineated":
        delays_s = torch.stack([window.of(marks.t_on_s), window.of(marks.t_end_s)]) - beat_s
        on_s, end_s = r_s + delays_s.where(delays_s.isfinite(), usual(delays_s))
        return on_s, end_s
    complexes = QrsWindows(magnitude.detach(), r_s, fs=fs, reach_s=_PEAK_REACH_S)
    peak_s = (complexes.maximum() if steps.r_peak == "each" else complexes.maximum_of_mean()) / fs
    rr_s = torch.nn.functional.pad(peak_s.diff(), (1, 0), value=torch.nan)
    rr_s, qrs_end_s = usual(torch.stack([rr_s, window.of(marks.qrs_end_s) - beat_s]))
    on_s = peak_s + T_DELAY_S
    if steps.after_qrs:
        on_s = on_s.maximum(r_s + qrs_end_s)
    return on_s, on_s + T_LENGTH_S * rr_s.sqrt()


def _narrowed(trace: Trace, matrix: Tensor, start_s: Tensor, band: Band) -> tuple[Tensor, Tensor]:
    """X, Y and Z with a margin about the window, and their first sample `(record, 1)`."""
    size = trace.samples(WINDOW_S + 2 * _MARGIN_S)
    first = ((start_s - _MARGIN_S) * trace.fs).long().clamp(min=0)[:, None]
    if trace.signal.shape[-1] > size:
        signal = cut(trace.signal, first, size=size)[:, 0]
    else:
        signal, first = trace.signal, torch.zeros_like(first)
    lengths = (trace.lengths - first[:, 0]).clamp(0, size)
    return trace.narrow(matmul(matrix, signal), band, lengths=lengths), first
