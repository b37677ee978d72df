"""TMR: d_w between the mean warped T waves at either end of the RR range, over that range."""

import math

import torch
from torch import Tensor

from torchrepol.ecg.beats import Ecg
from torchrepol.functional.restitution import compare_means, per_rr
from torchrepol.functional.rr_bins import RrBins, widest_symmetric_pair
from torchrepol.indices.base import (
    Column,
    Index,
    Measurement,
    Reasons,
    emptied_curves,
    feature,
    first_that_holds,
    refused,
)
from torchrepol.indices.refusals import not_sinus
from torchrepol.indices.tmr import all_beats
from torchrepol.indices.tmr.means import bin_means, mean_curves
from torchrepol.indices.tmr.settings import TmrSettings, warp_options
from torchrepol.indices.tmr.t_waves import find_t_windows
from torchrepol.indices.unscreened import unscreened

_RR_RANGE_MS = (250.0, 2500.0)
# If this fraction of the beats lies beyond each end of the minimum range, a longer record would
# have enough.
_FAIR_TAIL = 0.05

_PAPER, _MARKERS = "Palmieri et al. 2018", "Ramírez et al. 2017"
_OWN = "this project; not clinically validated"
_REASON, _ALL = "tmr_reason", all_beats.REASON


def _feature(name: str, unit: str, definition: str, source: str = _MARKERS) -> Column:
    return feature(name, unit, definition, _REASON, source)


class Tmr(TmrSettings, Index):
    """T-wave morphology restitution: from the paper's two end bins, and from all beats.

    docs/holters.md lists its curves.
    """

    suits_s = (360.0, math.inf)
    columns = (
        _feature("tmr", "", "T-wave morphology restitution: d_w / ΔRR", _PAPER),
        _feature(
            "tmr_dw_ms",
            "ms",
            "d_w: the mean time warping between the mean T waves of the end bins, which "
            "are the shortest and longest RR bins compared",
        ),
        _feature(
            "tmr_signed_dw_ms",
            "ms",
            "Signed d_w: positive if the T wave widens as RR grows, and negative if it "
            "narrows; the source may use the opposite sign",
            "Palmieri et al. 2021",
        ),
        _feature(
            "tmr_dw_nl_ms", "ms", "Non-linear part of d_w: what a uniform stretch does not explain"
        ),
        _feature(
            "tmr_da_percent",
            "%",
            "d_a: the change of amplitude from the short RR to the long one, after warping",
        ),
        _feature(
            "tmr_da_nl_percent",
            "%",
            "Non-linear amplitude change: the difference that remains after both waves "
            "are scaled to the same size",
        ),
        Column(
            "tmr_delta_rr_ms",
            "ms",
            "ΔRR: the difference in RR between the two end bins",
            _PAPER,
            _REASON,
        ),
        Column(
            "tmr_n_waves",
            "",
            "Number of T waves averaged in the end bin that has fewer",
            "",
            _REASON,
            "count",
        ),
        Column(
            "tmr_form",
            "",
            "Variant of the algorithm that was used: sinus or af",
            _PAPER,
            kind="text",
        ),
        Column(_REASON, "", "Why there is no TMR", kind="text"),
        feature(
            "tmr_all",
            "",
            "T-wave morphology restitution estimated from all usable beats, on the same "
            "scale as tmr",
            _ALL,
            _OWN,
        ),
        Column(
            "tmr_all_lo",
            "",
            "Lower limit of the 95 % interval of tmr_all, by a jackknife over blocks of time",
            "",
            _ALL,
        ),
        Column("tmr_all_hi", "", "Upper limit of the 95 % interval of tmr_all", "", _ALL),
        Column(
            "tmr_all_delta_rr_ms",
            "ms",
            "Difference between the 90th and 10th percentiles of RR",
            "",
            _ALL,
        ),
        Column("tmr_all_n_beats", "", "Number of beats used for tmr_all", "", _ALL, "count"),
        Column(_ALL, "", "Why there is no tmr_all", kind="text"),
    )

    def measure(self, ecg: Ecg) -> Measurement:
        ends = self._from_end_bins(ecg if self.screen else unscreened(ecg))
        every = all_beats.measure_all_beats(ecg, self)
        return Measurement(
            ends.values | every.values,
            ends.reasons | every.reasons,
            ends.texts,
            ends.curves | every.curves,
        )

    def _from_end_bins(self, ecg: Ecg) -> Measurement:
        beats, usable = ecg.beats, ecg.beats.usable
        af = beats.af if self.form == "auto" else torch.full_like(beats.af, self.form == "af")
        delineated = usable & (beats.marks.t_end_s > beats.marks.t_on_s)
        bins = RrBins.of(beats.rr_s, delineated, width_ms=self.bin_ms, range_ms=_RR_RANGE_MS)
        full, median = bins.counts > self.min_beats, bins.median()
        ends = widest_symmetric_pair(full, median)
        ends_ms = bins.centres_ms[ends]
        delta_rr_ms = ends_ms[:, 1] - ends_ms[:, 0]

        narrow = delta_rr_ms < self.min_range_ms
        reasons = {
            "no usable beats": ~usable.any(-1),
            "no T waves found": narrow & (2 * delineated.sum(-1) < usable.sum(-1)),
            **self._why_narrow(bins, narrow),
        }
        if self.form == "auto" and self.screen:
            reasons |= {text: holds & ~af for text, holds in not_sinus(ecg).items()}
        texts = {"tmr_form": first_that_holds({"af": af, "sinus": ~af})}
        curves = {
            "tmr_rr_ms": bins.centres_ms.expand_as(full),
            "tmr_rr_counts": bins.counts.double(),
            "tmr_median_rr_ms": bins.centres_ms[median].where(bins.counts.any(-1), math.nan),
            "tmr_end_rr_ms": ends_ms.where(~narrow[:, None], math.nan),
        }

        members, offered = bins.members(ends, most=1 if narrow.all() else self.max_beats)
        windows = find_t_windows(
            ecg, members, offered & ~narrow[:, None, None], among=delineated, af=af, settings=self
        )
        found, mask, preliminary = bin_means(windows, af, self)
        n_cut, n_waves = mask.sum(-1), found.mask.sum(-1)
        uncut = 2 * n_cut <= offered.sum(-1) if self.screen else n_cut == 0
        reasons["no T waves found in most beats of an end bin"] = uncut.any(-1)
        spearman_rule = f"too few T waves correlate with their mean above {self.min_spearman:g}"
        lost = (n_waves == 0) | (n_waves < self.min_kept * n_cut)
        reasons[f"Spearman rule: {spearman_rule}"] = lost.any(-1)

        markers, means_mv, time_ms, matched_ms = compare_means(found.mean, warp_options(self))
        # Rounding can carry opposite waves past 200.
        unlike = markers.da_nonlinear_percent.clamp(max=200) > self.max_unlike_percent
        reasons["the T waves of the two end bins differ in polarity or too much in shape"] = unlike
        values = {
            "tmr": per_rr(markers.dw_ms, delta_rr_ms),
            "tmr_dw_ms": markers.dw_ms,
            "tmr_signed_dw_ms": markers.signed_dw_ms,
            "tmr_dw_nl_ms": markers.dw_nonlinear_ms,
            "tmr_da_percent": markers.da_percent,
            "tmr_da_nl_percent": markers.da_nonlinear_percent,
            "tmr_delta_rr_ms": delta_rr_ms,
            "tmr_n_waves": n_waves.amin(-1),
        }
        waves = {"tmr_mean_waves_mv": means_mv, "tmr_time_ms": time_ms, "tmr_warp_ms": matched_ms}
        waves |= mean_curves(found, "tmr_beat")
        waves |= mean_curves(preliminary, "tmr_preliminary") if preliminary else {}
        curves |= emptied_curves(waves, refused(reasons))
        return Measurement(values, {_REASON: reasons}, texts, curves)

    def _why_narrow(self, bins: RrBins, narrow: Tensor) -> Reasons:
        """Why ΔRR is too narrow: the record is too short if a longer one would fill the bins."""
        offset_ms, total = (
            bins.centres_ms - bins.centres_ms[bins.median(), None],
            bins.counts.sum(-1),
        )
        tails = [
            (bins.counts * (2 * side * offset_ms >= self.min_range_ms)).sum(-1) for side in (-1, 1)
        ]
        spread = torch.minimum(*tails) > _FAIR_TAIL * total
        short = spread | (total < self.min_beats * self.min_range_ms / self.bin_ms)
        counted = f"{self.bin_ms:g} ms RR bins with more than {self.min_beats} beats"
        span = f"span under {self.min_range_ms:g} ms"
        return {
            f"record too short: {counted} (tmr.min_beats) {span}": narrow & short,
            f"RR range too narrow: {counted} {span}": narrow,
        }
