"""Choosing ten seconds of steady rhythm."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn import functional

from torchrepol.ecg.beats import Ecg
from torchrepol.ecg.damaged_samples import CELL_S
from torchrepol.functional.spectrum import WINDOW_S
from torchrepol.indices.aune.settings import AuneSettings
from torchrepol.indices.base import Reasons
from torchrepol.ops.constants import counting
from torchrepol.ops.sequences import any_between, shifted, take

_LEAD_IN_S = 0.2
# A beat this near the record's start or end is incomplete, so its shape cannot be judged.
_QRS_CUT_S, _BEAT_CUT_S = (0.15, 0.3), (0.5, 1.0)
# The number of beats in a window at 240 bpm.
_MOST_BEATS = 42
_ROUNDING_S = 1e-6


@dataclass(frozen=True, eq=False)
class Window:
    start_s: Tensor
    """`(record,)`."""
    length_s: Tensor
    numbers: Tensor
    """`(record, beat)`: the beats in it, padded with one past the record's last."""
    reasons: Reasons

    def of(self, per_beat: Tensor) -> Tensor:
        """The values of its beats, padded with NaN."""
        return take(per_beat, self.numbers)


def stable_window(ecg: Ecg, steps: AuneSettings) -> Window:
    """The first stable window. Windows start just before a beat, or end with the signal."""
    beats, step = ecg.beats, ecg.trace.samples(CELL_S)
    sound, probe_s = ecg.trace.valid[..., ::step], step / ecg.trace.fs
    begin_s, end_s = _extent_s(sound.any(1), probe_s, ecg.trace.duration_s[:, None])
    r_s, n_beats = beats.r_s.nan_to_num(math.inf), beats.r_s.shape[-1]
    start_s = (r_s - _LEAD_IN_S).minimum(end_s - WINDOW_S).maximum(begin_s)
    stop_s = (start_s + WINDOW_S).minimum(end_s)
    length_s = stop_s - start_s
    first, stop = (torch.searchsorted(r_s, edge_s) for edge_s in (start_s, stop_s))

    def totals(*per_beat: Tensor, since: Tensor) -> tuple[Tensor, ...]:
        """Sum a `(record, beat)` quantity over every candidate window."""
        running = functional.pad(torch.stack(per_beat).cumsum(-1), (1, 0))
        early, late = (running.gather(-1, at.expand(len(running), -1, -1)) for at in (since, stop))
        return (late - early).unbind()

    def inside(margins_s: tuple[float, float]) -> Tensor:
        return (r_s > begin_s + margins_s[0]) & (r_s < end_s - margins_s[1])

    rr_s, count = beats.rr_s.nan_to_num(0.0), (stop - first - 1).clamp(min=2)
    sum_s, squares, breaks = totals(
        rr_s, rr_s.square(), beats.rr_s.isnan().double(), since=(first + 1).minimum(stop)
    )
    faulty = (~beats.normal & inside(_QRS_CUT_S)) | beats.spoiled
    faults, unusable = totals(
        faulty | shifted(faulty, 1, fill=False), ~beats.usable & inside(_BEAT_CUT_S), since=first
    )
    mean_s = sum_s / count
    variance = (squares - sum_s * mean_s) / (count - 1)
    # There must also be no pause between the window's edges and its outer beats.
    clean = (breaks + faults == 0) & ((count + 2.5) * mean_s > length_s) & (count > 2)
    clean &= length_s >= steps.shortest_s - _ROUNDING_S
    stable = clean & (variance < (steps.max_rr_variation * mean_s).square())

    # Prefer undamaged windows, then those with only usable beats, then those away from the edge.
    damaged = (~sound & beats.good_leads[..., None]).any(1)
    spared = ~any_between(damaged, (start_s / probe_s).ceil().long(), (stop_s / probe_s).long() - 1)
    rank = stable * (1 + 4 * spared + 2 * (unusable == 0) + (start_s >= steps.skip_s))
    best = rank.argmax(-1, keepdim=True)
    numbers = first.gather(-1, best) + counting(min(_MOST_BEATS, n_beats), device=best.device)
    faults_text = "an ectopic beat, a pause or a gap" if steps.screen else "a pause or a gap"
    varies = f"RR varies by {100 * steps.max_rr_variation:g} % or more"
    reasons = {
        f"irregular rhythm or gaps: no 10 s without {faults_text}": ~clean.any(-1),
        f"irregular rhythm: {varies}": ~stable.any(-1),
    }
    numbers = numbers.where(numbers < stop.gather(-1, best), n_beats)
    return Window(start_s.gather(-1, best)[:, 0], length_s.gather(-1, best)[:, 0], numbers, reasons)


def _extent_s(sound: Tensor, probe_s: float, duration_s: Tensor) -> tuple[Tensor, Tensor]:
    """`(record, 1)`: where the signal begins and ends, without the blank that a file may add."""
    first, after = (x.byte().argmax(-1, keepdim=True).double() for x in (sound, sound.flip(-1)))
    last_s = (sound.shape[-1] - 1 - after) * probe_s
    return first * probe_s, torch.where(last_s + 1.01 * probe_s < duration_s, last_s, duration_s)
