"""The profile of one record, and the slope of its T amplitude against RR."""

import math

import torch
from torch import Tensor

from torchrepol import leads
from torchrepol.ecg.beats import Beats, Ecg
from torchrepol.errors import UsageError
from torchrepol.functional.rr_bins import RrBins, of_members
from torchrepol.indices.base import Column, Index, Measurement, Reasons, first_that_holds, refused
from torchrepol.indices.profile.median_beats import BinBeats, Lead
from torchrepol.indices.profile.settings import ProfileSettings
from torchrepol.indices.profile.t_amplitude import fit_line, slope_margin, t_peaks
from torchrepol.indices.time_blocks import FEWEST, SHORTEST_MINUTES, TimeBlocks
from torchrepol.indices.unscreened import without_ectopy
from torchrepol.ops.sequences import shifted

# The paper's lead X, followed by the leads whose directions are closest to it.
_LIKE_X = ("X", "V5", "V6", "I", "V4", "II")
# A bin with this share of the beats would fill up in a longer record.
_FAIR_SHARE = 0.01
_PAPER, _REASON = "RR-binning paper, Computing in Cardiology 2010", "profile_reason"
_BLOCK_REASON = "t_amp_slope_block_reason"


def _column(name: str, unit: str, definition: str, *, feature: bool = False) -> Column:
    return Column(name, unit, definition, _PAPER, _REASON, "feature" if feature else "number")


class Profile(ProfileSettings, Index):
    """A median beat for each RR bin, and a line through their T amplitudes.

    docs/holters.md lists its curves.
    """

    suits_s = (360.0, math.inf)
    columns = (
        _column("t_amp_slope_uv_per_ms", "µV/ms", "Slope of T amplitude against RR", feature=True),
        _column(
            "t_amp_slope_lo_uv_per_ms",
            "µV/ms",
            "Lower limit of the slope's 95 % interval, treating the RR bins as independent",
        ),
        _column(
            "t_amp_slope_hi_uv_per_ms",
            "µV/ms",
            "Upper limit of the slope's 95 % interval, treating the RR bins as independent",
        ),
        *(
            Column(
                f"t_amp_slope_block_{end}_uv_per_ms",
                "µV/ms",
                f"{word} limit of the slope's 95 % interval by a jackknife over blocks of time, "
                "which allows for slow changes",
                reason=_BLOCK_REASON,
            )
            for end, word in (("lo", "Lower"), ("hi", "Upper"))
        ),
        _column("t_amp_p", "", "Two-sided p-value against a slope of 0"),
        _column("t_amp_r2", "", "R² of T amplitude against RR, over the bins", feature=True),
        Column(
            "profile_n_bins", "", "Number of RR bins with a median beat and a T peak", kind="count"
        ),
        Column("profile_lead", "", "Lead in which the profile was measured", kind="text"),
        Column(
            "profile_hours",
            "",
            "Hours of the day from which beats were used; all if the record has no start time",
            kind="text",
        ),
        Column(
            "profile_labels",
            "",
            "Source of the beat labels: supplied (annotations) or own (detected)",
            kind="text",
        ),
        Column(_REASON, "", "Why there is no slope", kind="text"),
        Column(_BLOCK_REASON, "", "Why the slope has no jackknife interval", kind="text"),
    )

    def measure(self, ecg: Ecg) -> Measurement:
        ecg = ecg if self.screen else without_ectopy(ecg)
        beats, (weights, names), (in_hours, hours) = ecg.beats, self._lead(ecg), self._in_hours(ecg)
        lead = Lead.of(ecg.trace, weights, names, self)
        keep = beats.usable & ~beats.paced & in_hours & weights.any(-1, keepdim=True)
        bins, timed = self._bins(beats, lead, keep)
        rr_ms, full = bins.centres_ms.expand_as(bins.counts), bins.counts >= self.min_beats

        members, mask = bins.members(bins.every(), most=self.max_beats if full.any() else 1)
        aligned = BinBeats.of(beats, lead, members, mask & full[..., None], self)
        profile = aligned.medians(self.median)
        peak_ms, peak_mv = t_peaks(
            profile, rr_ms, fs=lead.fs, r_s=lead.before_s, settings=ecg.delineation
        )
        found = full & peak_ms.isfinite()
        line = fit_line(rr_ms, 1000 * peak_mv, found)

        blocks = TimeBlocks.of(beats.r_s, timed)
        each_uv, counted = 1000 * aligned.at(peak_ms), mask & found[..., None]
        margin = slope_margin(rr_ms, each_uv, counted, of_members(blocks.number, members), blocks)

        n_bins, wanted = found.sum(-1), "any lead" if self.lead == "auto" else f"lead {self.lead}"
        reasons = {
            "no usable beats": ~beats.usable.any(-1),
            "paced or ventricular rhythm (a rhythm declared in the manifest overrules this)": (
                2 * beats.paced.sum(-1) > beats.mask.sum(-1)
            ),
            f"needs {wanted}, which is absent or among leads_dropped": ~weights.any(-1),
            f"no usable beats from {self._hours} (profile.from_hour, to_hour)": ~keep.any(-1),
            **self._too_few_bins(bins.counts, keep.sum(-1)),
            "no T peak in many median beats": n_bins < (full.sum(-1) // 2).clamp(min=self.min_bins),
        }
        minutes = FEWEST * SHORTEST_MINUTES
        unblocked = {
            "no slope": refused(reasons),
            f"its beats cover under {minutes} min": blocks.minutes < minutes,
            "the whole RR range comes from one short part of the record": margin.isinf(),
        }
        values = {
            "t_amp_slope_uv_per_ms": line.slope,
            "t_amp_slope_lo_uv_per_ms": line.low,
            "t_amp_slope_hi_uv_per_ms": line.high,
            "t_amp_slope_block_lo_uv_per_ms": line.slope.detach() - margin,
            "t_amp_slope_block_hi_uv_per_ms": line.slope.detach() + margin,
            "t_amp_p": line.p,
            "t_amp_r2": line.r2,
            "profile_n_bins": n_bins,
        }
        sample = torch.arange(profile.shape[-1], dtype=torch.float64, device=full.device)
        curves = {
            "profile_rr_ms": rr_ms,
            "profile_counts": bins.counts.double(),
            "profile_time_ms": 1000 * (sample / lead.fs - lead.before_s).expand(len(ecg), -1),
            "profile_beats_mv": profile.where(full[..., None], math.nan),
            "profile_t_peak_ms": peak_ms.where(found, math.nan),
            "profile_t_peak_mv": peak_mv.where(found, math.nan),
            "profile_line_mv": line.fitted.where(found & ~refused(reasons)[:, None], math.nan)
            / 1000,
        }
        labels = first_that_holds({"supplied": beats.labelled, "own": ~beats.labelled})
        texts = {"profile_lead": names, "profile_hours": hours, "profile_labels": labels}
        return Measurement(values, {_REASON: reasons, _BLOCK_REASON: unblocked}, texts, curves)

    def _bins(self, beats: Beats, lead: Lead, keep: Tensor) -> tuple[RrBins, Tensor]:
        """The bins, and the `(record, beat)` mask of the beats in them."""
        rr_s = beats.rr_s
        if self.rr == "peaks":
            with torch.no_grad():
                peaks = lead.r_peaks(beats.r_s, keep, self.r_peak)
            rr_s = ((peaks - shifted(peaks, 1)) / lead.fs).where(rr_s.isfinite(), math.nan)
        low_ms, high_ms = 60_000 / self.max_hr_bpm, 60_000 / self.min_hr_bpm
        width_ms = 1000 / lead.fs if self.bin_ms == "sample" else self.bin_ms
        bins = RrBins.of(rr_s, keep, width_ms=width_ms, range_ms=(low_ms, high_ms))
        return bins, keep & (1000 * rr_s >= low_ms) & (1000 * rr_s <= high_ms)

    def _too_few_bins(self, counts: Tensor, n_beats: Tensor) -> Reasons:
        few, in_range = (counts >= self.min_beats).sum(-1) < self.min_bins, counts.sum(-1)
        spread = (counts > _FAIR_SHARE * in_range[:, None]).sum(-1) >= self.min_bins
        short = spread | (n_beats < self.min_bins * self.min_beats)
        rates = f"{self.min_hr_bpm:g} to {self.max_hr_bpm:g} bpm (profile.min_hr_bpm, max_hr_bpm)"
        counted = f"fewer than {self.min_bins} RR bins of {self.min_beats} beats"
        return {
            f"heart rate mostly outside {rates}": few & (2 * in_range < n_beats),
            f"record too short: {counted} (profile.min_beats)": few & short,
            f"RR range too narrow: {counted}": few,
        }

    @property
    def _hours(self) -> str:
        minutes = (divmod(round(60 * hour), 60) for hour in (self.from_hour, self.to_hour))
        return " to ".join(f"{hour:02}:{minute:02}" for hour, minute in minutes)

    def _lead(self, ecg: Ecg) -> tuple[Tensor, list[str]]:
        """Each record's lead, as `(record, lead)` weights and by name. All zeros mean it has
        none.
        """
        stored, signal = ecg.trace.leads, ecg.trace.signal
        names = tuple(dict.fromkeys([*(name for name in _LIKE_X if name in stored), *stored]))
        if self.lead != "auto":
            try:
                names = leads.resolve([self.lead], stored)
            except UsageError:
                return signal.new_zeros(signal.shape[:2]), [""] * len(ecg)
        identity = torch.eye(len(stored), dtype=signal.dtype, device=signal.device)
        offered = leads.select(identity, stored, names)
        sound = (ecg.beats.good_leads[:, None] | (offered == 0)).all(-1)
        chosen = sound & (sound.cumsum(-1) == 1)
        weights = (chosen[..., None] * offered).sum(1)
        return weights, first_that_holds(dict(zip(names, chosen.T, strict=True)))

    def _in_hours(self, ecg: Ecg) -> tuple[Tensor, list[str]]:
        """The `(record, beat)` mask of the daytime rule, and for each record whether it applied."""
        beats, starts = ecg.beats, [info.start_time for info in ecg.trace.info]
        start_hour = beats.r_s.new_tensor(
            [math.nan if t is None else t.hour + t.minute / 60 + t.second / 3600 for t in starts]
        )
        since = (start_hour[:, None] + beats.r_s / 3600 - self.from_hour) % 24
        inside = since < ((self.to_hour - self.from_hour) % 24 or 24)
        told = ["all (no start time)" if start is None else self._hours for start in starts]
        return inside | start_hour.isnan()[:, None], told
