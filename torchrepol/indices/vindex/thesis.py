"""The T waves that the thesis fits: windowed, aligned again, and on clear leads only."""

from dataclasses import dataclass

from torch import Tensor

from torchrepol.ecg.beats import Ecg
from torchrepol.ecg.fwaves.t_window import find_t_window
from torchrepol.functional.beats import mean_beat
from torchrepol.functional.t_waves import mean_correlation
from torchrepol.indices.vindex.alignment import (
    best_lag_s,
    delay_s,
    explained,
    rr_history,
)
from torchrepol.indices.vindex.preprocessing import preprocess, steady
from torchrepol.indices.vindex.settings import VIndexSettings
from torchrepol.leads import INDEPENDENT
from torchrepol.ops.masked import length_mask, masked_median

_QRS_CLEARANCE_S = 0.05
# In median distances from the mean T wave.
_OUTLIER_DISTANCE = 5.0


@dataclass(frozen=True, eq=False)
class TWaves:
    waves: Tensor
    """`(record, beat, lead, time)` in mV from the TP level."""
    lengths: Tensor
    """`(record,)` samples."""
    start_s: Tensor
    """`(record,)`, from R to the first sample."""
    beat_mask: Tensor
    lead_mask: Tensor
    """`(record, lead)`: good leads whose T waves resemble their mean."""
    fs: float = 200.0
    leads: tuple[str, ...] = INDEPENDENT


def select_t_waves(ecg: Ecg, steps: VIndexSettings) -> TWaves:
    """Cut, align and screen the T waves of the usable beats, in the leads `INDEPENDENT`."""
    ecg = steady(preprocess(ecg, steps), steps)
    beats, fs = ecg.beats, ecg.trace.fs
    onset, end = find_t_window(ecg.trace.signal, beats, fs=fs, rule=steps.t_window)
    lengths = end - onset + 1
    size = max(4, int(lengths.max()))
    inside = length_mask(lengths, size)[:, None]
    seen = inside & beats.good_leads[..., None]
    beat_mask = beats.usable
    if steps.screen:
        clear = beats.next_rr_s > end[:, None] / fs + _QRS_CLEARANCE_S
        beat_mask = beat_mask & clear & beats.rr_s.isfinite() & beats.marks.t_peak_s.isfinite()

    start_s = beats.r_s + onset.double()[:, None] / fs
    if steps.realign == "rr":
        # The rest of a T wave's delay is partly the variation that the index measures.
        measured_s = delay_s(ecg.cut(start_s, duration_s=size / fs), beat_mask, seen, fs=fs)
        start_s = start_s + explained(measured_s, rr_history(beats, beat_mask), beat_mask)
    elif steps.realign == "t_wave":
        start_s = start_s + best_lag_s(ecg, start_s, beat_mask, seen)
    waves = ecg.cut(start_s, duration_s=size / fs)
    if steps.screen:
        beat_mask = beat_mask & ~_outliers(waves.detach(), beat_mask, seen)
    resemblance = mean_correlation(waves.detach(), beat_mask, inside[:, 0])
    lead_mask = beats.good_leads & (resemblance > steps.min_correlation)
    return TWaves(waves, lengths, onset / fs, beat_mask, lead_mask, fs, ecg.trace.leads)


def _outliers(waves: Tensor, beat_mask: Tensor, seen: Tensor) -> Tensor:
    """Beats so unlike the rest that one of them, an artefact say, would decide the variances."""
    unlike = (waves - mean_beat(waves, beat_mask)[:, None]).mul_(seen[:, None].to(waves.dtype))
    distance = unlike.square_().sum((-2, -1))
    return distance > _OUTLIER_DISTANCE**2 * masked_median(distance, beat_mask, keepdim=True)
