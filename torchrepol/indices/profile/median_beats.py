"""One lead, filtered as the paper does, and the median beat of each RR bin."""

from dataclasses import dataclass
from typing import Literal, Self

import torch
from torch import Tensor

from torchrepol.ecg.beats import Beats
from torchrepol.ecg.trace import Band, Trace
from torchrepol.functional import median_beat
from torchrepol.functional.isoelectric import level_of_single_beats
from torchrepol.functional.r_peaks import QrsWindows
from torchrepol.functional.rr_bins import of_members
from torchrepol.indices.profile.settings import ProfileSettings
from torchrepol.ops.chunks import may_hold
from torchrepol.ops.linalg import matmul
from torchrepol.ops.masked import masked_median
from torchrepol.ops.windows import cut_fractional

BEFORE_S, AFTER_S = 0.25, 0.7
_R_REACH_S = 0.075
# Samples that are filtered, or reduced, at a time.
_BLOCK_SAMPLES = 1 << 20


def filtered_lead(trace: Trace, weights: Tensor, band: Band) -> Tensor:
    """`(record, 1, time)`: the `(record, lead)` combination of leads, in the narrower band."""
    margin, blocks = trace.samples(band.settling_time_s(trace.source_fs)), []
    for start in range(0, trace.signal.shape[-1], _BLOCK_SAMPLES):
        first = max(0, start - margin)
        leads = trace.signal[..., first : start + _BLOCK_SAMPLES + margin]
        lengths = (trace.lengths - first).clamp(0, leads.shape[-1])
        ends = lengths if may_hold(lengths < leads.shape[-1]) else None
        block = trace.narrow(matmul(weights[:, None], leads), band, lengths=ends)
        blocks.append(block[..., start - first :][..., :_BLOCK_SAMPLES])
    return torch.cat(blocks, -1)


@dataclass(frozen=True, eq=False)
class Lead:
    """The lead of each record's profile."""

    signal: Tensor
    """`(record, 1, time)`."""
    fs: float

    @classmethod
    def of(cls, trace: Trace, weights: Tensor, names: list[str], settings: ProfileSettings) -> Self:
        """From each record's lead, given both as weights and by name."""
        if settings.rate == "working":
            return cls(filtered_lead(trace, weights, settings.band), trace.fs)
        read = sorted(set(names) - {""}) or list(trace.leads[:1])
        trace = trace.at_source_rate(settings.band, leads=read)
        weights = weights.new_tensor([[name == each for each in read] for name in names])
        return cls(matmul(weights[:, None], trace.signal), trace.fs)

    @property
    def before_s(self) -> float:
        """`BEFORE_S` in whole samples, so that an R peak on a sample needs no interpolation."""
        return round(BEFORE_S * self.fs) / self.fs

    def r_peaks(
        self,
        r_s: Tensor,
        real: Tensor,
        rule: Literal["deflection", "maximum"],
        level: Tensor | None = None,
    ) -> Tensor:
        """The R peaks near `(record, beat)`, in samples. A deflection counts from the `level`."""
        complexes = QrsWindows(self.signal[:, 0], r_s.nan_to_num(), fs=self.fs, reach_s=_R_REACH_S)
        return complexes.maximum() if rule == "maximum" else complexes.deflection(real, level)


@dataclass(frozen=True, eq=False)
class BinBeats:
    """The beats `(record, bin, member)`, in windows that have the R peak at `lead.before_s`.

    The gradient reaches the lead, also through R peaks that lie between samples.
    """

    lead: Lead
    start: Tensor
    """The window's first sample."""
    offset: Tensor
    drift: Tensor
    """The baseline's change per sample. `offset` is its level at the window's first sample."""
    mask: Tensor

    @classmethod
    def of(
        cls, beats: Beats, lead: Lead, members: Tensor, mask: Tensor, settings: ProfileSettings
    ) -> Self:
        r_s, onset_s, next_rr_s = (
            of_members(times, members).flatten(1)
            for times in (beats.r_s, beats.marks.qrs_on_s, beats.next_rr_s)
        )
        real, fs = mask.flatten(1), lead.fs
        # One offset for the record, since an onset that moved with RR would tilt the profile.
        to_onset_s = masked_median(onset_s - r_s, real & onset_s.isfinite(), keepdim=True)
        onset_s = r_s + to_onset_s.clamp(max=-0.02)
        here, level_sample = level_of_single_beats(lead.signal, onset_s, fs=fs)
        following = level_of_single_beats(lead.signal, onset_s + next_rr_s, fs=fs)[0]
        drift = (following - here) / (next_rr_s.nan_to_num(1) * fs)
        drift = drift.where(next_rr_s.isfinite(), 0).to(here.dtype)
        start = lead.r_peaks(r_s, real, settings.r_peak, here) - round(BEFORE_S * fs)
        offset = here + drift * (start - level_sample).to(here.dtype)
        if not settings.subtract_pq:
            offset = drift = torch.zeros_like(here)
        start, offset, drift = (each.view(mask.shape) for each in (start, offset, drift))
        return cls(lead, start, offset, drift, mask)

    def medians(self, kind: Literal["smooth", "plain"]) -> Tensor:
        """`(record, bin, time)`."""
        size = round((BEFORE_S + AFTER_S) * self.lead.fs)
        sample = torch.arange(size, device=self.mask.device)

        def median(start: Tensor, offset: Tensor, drift: Tensor, mask: Tensor) -> Tensor:
            waves = cut_fractional(self.lead.signal, start.flatten(1), size=size)
            baseline = offset[..., None, None] + drift[..., None, None] * sample
            beats = waves.unflatten(1, mask.shape[1:]) - baseline
            return median_beat(beats, mask=mask, smooth=kind == "smooth")[..., 0, :]

        n_bins = max(1, _BLOCK_SAMPLES // (self.mask[:, 0].numel() * size))
        chunks = (x.split(n_bins, 1) for x in (self.start, self.offset, self.drift, self.mask))
        return torch.cat([median(*chunk) for chunk in zip(*chunks, strict=True)], 1)

    @torch.no_grad()
    def at(self, time_ms: Tensor) -> Tensor:
        """Each beat's amplitude at its bin's `(record, bin)` time from R, without gradient."""
        sample = (time_ms.nan_to_num()[..., None] / 1000 + self.lead.before_s) * self.lead.fs
        values = cut_fractional(self.lead.signal, (self.start + sample).flatten(1), size=1)
        return values.view(self.mask.shape) - self.offset - self.drift * sample.to(values.dtype)
