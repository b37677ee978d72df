"""The V-index as columns: the robust estimate, the shape marker, and the thesis's methods."""

from dataclasses import replace
from typing import Literal

import torch
from pydantic import Field
from torch import Tensor

from torchrepol.ecg.beats import Ecg
from torchrepol.ecg.quality.lost_leads import QRS_REACH_S
from torchrepol.functional.vindex import METHODS, Fits, LeadFactors
from torchrepol.indices.base import Column, Index, Measurement, Reasons, feature, reason, refused
from torchrepol.indices.refusals import too_few_beats, too_few_leads
from torchrepol.indices.unscreened import unscreened
from torchrepol.indices.vindex import inside
from torchrepol.indices.vindex.observations import Observations, observe
from torchrepol.indices.vindex.preprocessing import steady
from torchrepol.indices.vindex.robust import RobustVIndex, robust_v_index
from torchrepol.indices.vindex.settings import VIndexSettings
from torchrepol.indices.vindex.shape import shape_spread
from torchrepol.indices.vindex.thesis import TWaves, select_t_waves
from torchrepol.leads import INDEPENDENT
from torchrepol.ops.masked import masked_mean, masked_variance

_LONGEST_S = 1800.0
# f-waves take three dimensions and the whole T wave one; two must remain.
_LEAST_LEADS_IN_AF = 6
_SHORTEST_WINDOW_S = 0.08
# A clipped complex misleads both the alignment and the reading of breathing.
_MOST_CLIPPED = 0.1
# Upper over lower limit. A wider interval spans nearly all published values.
_WIDEST_INTERVAL = 6.0
# The shape marker's noise is read from the scatter of the beats. Up to this share of noise, ten
# seconds of simulated AF stay within about a quarter of the whole record's value.
_SHAPE_BEATS, _MOST_SHAPE_NOISE = 3, 0.3
# A tenth of what σ = 1 ms gives. Among fewer beats, the regressors would explain any variation.
_LEAST_VARIATION, _BEATS_TO_TELL = 3e-4, 20
_STILL = "the T waves do not vary from beat to beat"
_OWN = "this project; not clinically validated"
_THESIS = "V-index thesis, section 5.1.2"


def _robust(name: str, unit: str, definition: str) -> Column:
    kind: Literal["feature", "number"] = "feature" if name == "v_index_ms" else "number"
    return Column(name, unit, definition, _OWN, "v_index_reason", kind)


def _method(number: int, definition: str) -> Column:
    return Column(f"v_index_m{number}_ms", "ms", definition, _THESIS, "v_index_m_reason", "feature")


class VIndex(VIndexSettings, Index):
    """The spatial dispersion of repolarization times, from the T wave's beat-to-beat variation."""

    min_beats: int = Field(30, ge=3)
    """The minimum number of usable beats."""
    min_leads: int = Field(4, ge=2, le=8)
    """The minimum number of good leads among I, II and V1 to V6."""
    max_noise_share: float = Field(0.5, gt=0, le=0.9)
    """There is no `v_index_ms` if noise makes up more than this fraction of the T wave's
    beat-to-beat variance."""

    suits_s = (0.0, _LONGEST_S)
    columns = (
        _robust(
            "v_index_ms",
            "ms",
            "Robust V-index: the SD of repolarization times, from beat-to-beat variation",
        ),
        _robust("v_index_lo_ms", "ms", "Lower limit of the 95 % interval of v_index_ms"),
        _robust("v_index_hi_ms", "ms", "Upper limit of the 95 % interval of v_index_ms"),
        Column(
            "v_index_noise_share",
            "",
            "Fraction of the T wave's beat-to-beat variance that is noise, weighted towards the "
            "least noisy leads",
            _OWN,
            "v_index_noise_reason",
        ),
        _robust(
            "v_index_breathing_share",
            "",
            "Fraction of the T wave's beat-to-beat variance that is explained by breathing, as "
            "estimated from the QRS amplitude",
        ),
        _robust(
            "v_index_shape_share",
            "",
            "Always 0, because the mean T wave's shape does not contribute to v_index_ms",
        ),
        _robust(
            "v_index_breathing_weight",
            "",
            "Fraction of the precision of v_index_ms that comes from the variation with breathing",
        ),
        Column("v_index_beats", "", "Number of beats used for v_index_ms", kind="count"),
        Column("v_index_reason", "", "Why v_index_ms is empty", kind="text"),
        Column("v_index_noise_reason", "", "Why v_index_noise_share is empty", kind="text"),
        feature(
            "t_shape_spread_ms",
            "ms",
            "How much the leads' mean T waves differ in timing and width. It is a shape marker, "
            "and not an estimate of the V-index",
            "t_shape_reason",
            _OWN,
        ),
        reason("t_shape_reason", "t_shape_spread_ms"),
        _method(1, "V-index by Method 1: a dominant T wave for each beat"),
        _method(2, "V-index by Method 2: one dominant T wave for all beats"),
        _method(3, "V-index by Method 3: sinusoidal basis and more Taylor terms"),
        Column(
            "v_index_m_leads", "", "Number of leads used by Methods 1 to 3", _THESIS, kind="count"
        ),
        Column("v_index_m_reason", "", "Why any of Methods 1 to 3 has no value", kind="text"),
    )

    def measure(self, ecg: Ecg) -> Measurement:
        """Windows, beats and leads are not differentiable. All that is fitted to them is."""
        ecg = self._own_part(ecg)
        own, theirs = steady(ecg, self), ecg if self.screen else unscreened(ecg)
        reasons, no_shape = self._unfit(ecg), self._lacking(ecg, _SHAPE_BEATS)
        their_reasons = reasons if self.screen else self._unfit(theirs)
        robust_reasons = dict.fromkeys(("v_index_reason", "v_index_noise_reason"), reasons)
        other_reasons = {"v_index_m_reason": their_reasons, "t_shape_reason": no_shape}
        whole = Measurement(reasons=robust_reasons | other_reasons)
        hopeless = [refused(no_shape), refused(reasons) & refused(their_reasons)]
        all_shapeless, all_unfit = torch.stack(hopeless).all(-1).tolist()
        if all_shapeless and all_unfit:
            return whole
        seen = observe(own)
        whole.update(self._shape(seen, no_shape))
        if not all_unfit:
            result, n_beats = robust_v_index(seen), seen.beat_mask.sum(-1)
            reasons[_STILL] = (result.variation < _LEAST_VARIATION) & (n_beats >= _BEATS_TO_TELL)
            whole.update(self._robust(own, result, n_beats, reasons))
            whole.update(self._thesis(theirs, their_reasons))
        return whole

    def t_waves(self, ecg: Ecg) -> TWaves:
        """The T waves that the thesis's methods fit."""
        ecg = self._own_part(ecg)
        return select_t_waves(ecg if self.screen else unscreened(ecg), self)

    def fitting(self, t_waves: TWaves) -> Fits:
        masks = t_waves.beat_mask, t_waves.lead_mask
        return Fits(t_waves.waves, t_waves.fs, *masks, t_waves.lengths, self._fit_options())

    def fit(self, t_waves: TWaves, *, fs: float, method: Literal[1, 2, 3]) -> LeadFactors:
        return self.fitting(replace(t_waves, fs=fs)).by_method(method)

    def _own_part(self, ecg: Ecg) -> Ecg:
        """The first half hour of I, II and V1 to V6, with the beats that those leads show."""
        measurable = len(set(INDEPENDENT) & set(ecg.trace.leads)) >= self.min_leads
        own = ecg.as_recorded_in(INDEPENDENT) if measurable else ecg
        return own.head(_LONGEST_S).only_leads(INDEPENDENT)

    def _lacking(self, ecg: Ecg, least_beats: int) -> Reasons:
        needs = f"I, II and V1 to V6, at least {self.min_leads} of them"
        reasons = too_few_leads(ecg, self.min_leads, needs)
        return reasons | too_few_beats(ecg, ecg.beats.usable.sum(-1), least_beats)

    def _unfit(self, ecg: Ecg) -> Reasons:
        reasons = self._lacking(ecg, self.min_beats)
        if self.stationary_beats:
            stationary = steady(ecg, self).beats.usable.sum(-1)
            reasons[f"fewer than {self.min_beats} stationary beats"] = stationary < self.min_beats
        if ecg.trace.any_clipped:
            reasons["the QRS complexes are clipped"] = _clipped_share(ecg) > _MOST_CLIPPED
        return reasons

    def _shape(self, seen: Observations, shared_reasons: Reasons) -> Measurement:
        value_ms, noise_share = shape_spread(seen)
        reasons = shared_reasons | _few_t_waves(seen.beat_mask.sum(-1), _SHAPE_BEATS)
        reasons["noise dominates the T waves' differences between leads"] = (
            noise_share > _MOST_SHAPE_NOISE
        )
        return Measurement({"t_shape_spread_ms": value_ms}, {"t_shape_reason": reasons})

    def _robust(
        self, ecg: Ecg, result: RobustVIndex, n_beats: Tensor, shared_reasons: Reasons
    ) -> Measurement:
        needs = f"I, II and V1 to V6, in AF at least {_LEAST_LEADS_IN_AF} of them"
        few = too_few_leads(ecg, _LEAST_LEADS_IN_AF, needs)
        unmeasured = shared_reasons | {text: ecg.beats.af & where for text, where in few.items()}
        unmeasured |= _few_t_waves(n_beats, self.min_beats)
        unbounded = ~(result.high_ms < _WIDEST_INTERVAL * result.low_ms)
        reasons = unmeasured | {
            "noise dominates the beat-to-beat variation": result.noise_share > self.max_noise_share,
            "the 95 % interval is too wide": unbounded,
        }
        values = {
            "v_index_ms": result.value_ms,
            "v_index_lo_ms": result.low_ms,
            "v_index_hi_ms": result.high_ms,
            "v_index_noise_share": result.noise_share,
            "v_index_breathing_share": result.breathing_share,
            "v_index_shape_share": torch.zeros_like(result.value_ms),
            "v_index_breathing_weight": result.breathing_weight,
            "v_index_beats": n_beats,
        }
        return Measurement(values, {"v_index_reason": reasons, "v_index_noise_reason": unmeasured})

    def _thesis(self, ecg: Ecg, shared_reasons: Reasons) -> Measurement:
        t_waves = select_t_waves(ecg, self)
        n_leads = t_waves.lead_mask.sum(-1)
        unclear = (
            f"fewer than {self.min_leads} leads have T waves with a mean correlation above "
            f"{self.min_correlation:g}"
        )
        reasons = shared_reasons | _few_t_waves(t_waves.beat_mask.sum(-1), self.min_beats)
        reasons["the T window is too short to fit"] = t_waves.lengths < max(
            round(_SHORTEST_WINDOW_S * t_waves.fs), 2 * self.harmonics + 1
        )
        reasons[unclear] = n_leads < self.min_leads
        fits = [*map(self.fitting(t_waves).by_method, METHODS)]
        if not self.screen:
            reasons[_STILL] = _is_still(fits[1].w1, t_waves.beat_mask)
        values = {f"v_index_m{n}_ms": fit.v_index_ms for n, fit in zip(METHODS, fits, strict=True)}
        unsettled = {
            name: {f"Method {n} did not settle in {self.rounds} rounds": ~fit.settled}
            for n, name, fit in zip(METHODS, values, fits, strict=True)
            if fit.settled is not None
        }
        fitted = ~refused(reasons)
        given = torch.stack([fitted if x.settled is None else fitted & x.settled for x in fits], 1)
        return Measurement(
            values | {"v_index_m_leads": n_leads},
            {"v_index_m_reason": reasons},
            {"review": inside.slide_notes(fits[1], given[:, 1])},
            inside.curves(t_waves, fits, given),
            own_reasons=unsettled,
        )


def t_waves_and_dominant(ecg: Ecg, settings: VIndex) -> tuple[TWaves, LeadFactors]:
    """The thesis's T waves and their fit by Method 2, for plots."""
    t_waves = settings.t_waves(ecg)
    return t_waves, settings.fitting(t_waves).by_method(2)


def _few_t_waves(count: Tensor, least: int) -> Reasons:
    return {f"fewer than {least} usable beats have a T wave clear of the next beat": count < least}


def _is_still(w1: Tensor, beat_mask: Tensor) -> Tensor:
    """Whether w1 varies so little that V would be a ratio of rounding errors."""
    variance = masked_variance(w1, beat_mask[..., None], dim=1).sum(-1)
    return variance < _LEAST_VARIATION**2 * masked_mean(w1.square().sum(-1), beat_mask)


def _clipped_share(ecg: Ecg) -> Tensor:
    beats = ecg.beats
    clipped = ecg.trace.clipped_between(beats.r_s - QRS_REACH_S, beats.r_s + QRS_REACH_S)
    return masked_mean((clipped & beats.good_leads[..., None]).any(1).double(), beats.usable)
