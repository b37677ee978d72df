"""The QRS complexes of a batch: detected or supplied, aligned, and sorted by shape."""

import math
from dataclasses import dataclass, fields, replace
from functools import cached_property

import torch
from torch import Tensor
from torch.nn import functional

from torchrepol.ecg.alignment import sorting
from torchrepol.ecg.alignment.fiducials import Alignment, align
from torchrepol.ecg.beat_windows import BeatGroups, runs_of
from torchrepol.ecg.detection import supplied
from torchrepol.ecg.detection.evidence import Peaks
from torchrepol.ecg.envelope import Envelope
from torchrepol.ecg.quality.good_leads import clarity
from torchrepol.ecg.trace import Trace
from torchrepol.ops.masked import is_number
from torchrepol.ops.sequences import compact, shifted

# Two marks closer than this after alignment are one complex.
_DISTINCT_S = 0.12


@dataclass(frozen=True, eq=False)
class Complexes:
    """The QRS complexes of a batch. Tensors are `(record, beat)`, in order and padded."""

    r_s: Tensor
    dominant: Tensor
    """Of the dominant shape; with supplied labels, labelled normal."""
    after_break: Tensor
    """Beats may have been lost since the one before."""
    noisy: Tensor
    """`(record, lead, beat)`: in a burst of noise."""

    @cached_property
    def runs(self) -> BeatGroups:
        return runs_of(is_number(self.r_s))

    def unless(self, refused: Tensor) -> "Complexes":
        """Remove all beats from the records that a `(record,)` mask selects."""
        r_s = self.r_s.masked_fill(refused[:, None], math.nan)
        return replace(self, r_s=r_s, dominant=self.dominant & ~refused[:, None])

    def where(self, chosen: Tensor, other: "Complexes") -> "Complexes":
        """Take these complexes where a `(record,)` mask is true, and the other's elsewhere."""
        size = max(self.r_s.shape[-1], other.r_s.shape[-1])

        def either(*both: Tensor) -> Tensor:
            fill = math.nan if both[0].is_floating_point() else 0
            first, second = (functional.pad(x, (0, size - x.shape[-1]), value=fill) for x in both)
            return first.where(chosen.view(-1, *[1] * (first.ndim - 1)), second)

        names = [field.name for field in fields(self)]
        return Complexes(*(either(getattr(self, name), getattr(other, name)) for name in names))


def from_peaks(trace: Trace, envelope: Envelope, peaks: Peaks) -> Complexes:
    """Align a detector's peaks, and drop those that lie in noise."""
    leads = clarity(envelope, peaks.time_s)
    votes = sorting.votes_by_timing(peaks.time_s).to(leads.trust.dtype)
    found = align(trace, peaks.time_s, trust=leads.trust, votes=votes)
    contrast = peaks.height / peaks.noise
    noise = sorting.in_noise(found, contrast)
    keep = _distinct(found.r_s) & ~noise & ~sorting.edge_transient(found, trace.duration_s)
    keep &= ~sorting.gap_remnant(found, peaks.height, envelope)
    lone = sorting.lone_beat(found, contrast, trace.duration_s)
    is_lone = lone.any(-1, keepdim=True)
    keep = torch.where(is_lone, lone, keep)
    columns = [shifted(noise, 1, fill=False), leads.burst, contrast, *vars(found).values()]
    after_break, burst, contrast, *columns = compact(keep, *columns, tight=True)
    found = Alignment(*columns)
    dominant = sorting.of_dominant_shape(found, contrast)
    dominant |= is_lone & is_number(found.r_s)
    return Complexes(found.r_s, dominant, after_break, burst)


def from_labels(trace: Trace, envelope: Envelope, peaks: Peaks) -> Complexes:
    """Align the supplied beats. Detected peaks only re-centre them and reveal missing ones."""
    time_s, normal = supplied.supplied_beats(trace)
    time_s = supplied.recentred(time_s, peaks.time_s)
    time_s, normal = compact(_distinct(time_s), time_s, normal)
    leads = clarity(envelope, time_s)
    r_s = align(trace, time_s, trust=leads.trust, votes=normal.to(leads.trust.dtype)).r_s
    after_break = supplied.skips_a_beat(time_s, peaks.time_s)
    return Complexes(*compact(_distinct(r_s), r_s, normal, after_break, leads.burst))


def _distinct(time_s: Tensor) -> Tensor:
    latest_s = torch.cummax(time_s.nan_to_num(-math.inf), -1).values
    return time_s > shifted(latest_s, 1, fill=-math.inf) + _DISTINCT_S
