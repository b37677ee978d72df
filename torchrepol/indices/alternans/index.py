"""The family `alternans`: every segment is measured, and the clearest one stands for the record."""

import math
from typing import NamedTuple

import torch
from pydantic import Field
from torch import Tensor

from torchrepol.ecg.beats import Ecg
from torchrepol.functional import twa
from torchrepol.functional.twa import Runs
from torchrepol.indices.alternans.breaks import disturbed, reversals
from torchrepol.indices.alternans.moving_average import largest_difference
from torchrepol.indices.alternans.series import (
    RATE_TERMS,
    Segments,
    rate_terms,
    st_t_series,
    whole_windows,
)
from torchrepol.indices.base import Column, Index, Measurement, Windows, first_that_holds, refused
from torchrepol.indices.refusals import implausible_unit, not_sinus
from torchrepol.ops.chunks import chunk_size
from torchrepol.ops.masked import masked_mean, masked_quantile
from torchrepol.ops.safe import safe_divide, safe_sqrt

_WHY, _WHY_MMA = "alternans_reason", "twa_mma_reason"
_CHUNK_LEADS = 384
# The rate alternates if it does so by this much, and that is this share of all its change.
_RATE_ALTERNANS_S, _RATE_ALTERNANS_SHARE = 0.002, 0.5
# Leads and segments are ranked by their power less this many SDs of the noise's.
_MARGIN = 5.0
# A segment is left out if its noise is this many times that of the record's quieter ones.
_NOISIER = 3.0
# The limits of noise hold for a QRS complex of this size, and follow the record's.
_USUAL_QRS_MV, _LEAST_GAIN = 1.5, 1e-6
# A sine that reads as alternans has at least 0.6 times its size. The high-pass leaks less of a true
# alternans into the baseline.
_MOTION, _SIGNIFICANT = 0.5, 0.05
# Noise reads about ten times as high in the moving average as in the spectrum. So the former needs
# less spectral noise than this, or an alternans this many times the noise.
_MMA_NOISE_MV, _MMA_SIGNAL = 0.0025, 5.0


class Found(NamedTuple):
    """What is known of each segment, in its clearest lead."""

    start_s: Tensor
    end_s: Tensor
    hr_bpm: Tensor
    n_beats: Tensor
    has_t: Tensor
    rate_alternates: Tensor
    lead: Tensor
    rank: Tensor
    amplitude_mv: Tensor
    noise_mv: Tensor
    z_score: Tensor
    mma_mv: Tensor
    baseline_mv: Tensor
    gain: Tensor


class Alternans(Index):
    """T-wave alternans: a change of the ST-T wave that repeats at every other beat."""

    beats: int = Field(128, ge=32, le=1024, multiple_of=16)
    """The number of consecutive beats in a segment. Each segment gives one spectrum."""
    min_beats: int = Field(64, ge=16)
    """A segment is used only if at least this many of its beats are usable and lie in uninterrupted
    runs."""
    max_noise_uv: float = Field(10.0, gt=0)
    """There is no value if `twa_noise_uv` is above this. The limit holds for a QRS amplitude of 1.5
    mV, and is scaled in proportion to the record's."""
    mma_update: float = Field(1 / 8, gt=0, le=1)
    """The update factor of the modified moving average: the fraction of the difference from each
    new beat that is added to the average."""

    suits_s = (100.0, math.inf)
    columns = (
        Column(
            "twa_uv",
            "µV",
            "Spectral alternans voltage: the RMS over the ST-T wave of half the difference between "
            "odd and even beats, corrected for noise, in the lead and segment where it most "
            "clearly exceeds the noise",
            reason=_WHY,
            kind="feature",
        ),
        Column(
            "twa_p",
            "",
            "p-value of twa_uv against noise alone, corrected for the number of leads and "
            "segments tested",
            reason=_WHY,
        ),
        Column(
            "twa_mma_uv",
            "µV",
            "Alternans by the modified moving average: the largest difference between the "
            "averages of odd and even beats, in any segment with little noise",
            "Nearing and Verrier",
            _WHY_MMA,
            "feature",
        ),
        Column("twa_noise_uv", "µV", "Noise level for which twa_uv was corrected", reason=_WHY),
        Column("twa_hr_bpm", "bpm", "Heart rate in the segment of twa_uv", reason=_WHY),
        Column("twa_start_s", "s", "Start of the segment of twa_uv", reason=_WHY),
        Column("twa_lead", "", "Lead in which twa_uv was measured", kind="text"),
        Column(_WHY, "", "Why there is no spectral alternans", kind="text"),
        Column(_WHY_MMA, "", "Why twa_mma_uv is empty", kind="text"),
    )
    trended = ("twa_uv", "twa_p", "twa_mma_uv")

    def measure(self, ecg: Ecg) -> Measurement:
        """Measure alternans in every segment, and report the segment in which it is clearest.

        The gradient reaches the ST-T waves. The selection of beats, windows, lead and segment is
        not differentiable. The curve `twa_segments` has a row of `Found` for each segment.
        `twa_spectrum_uv2` runs from 0 to 0.5 cycles per beat, in the lead and segment of `twa_uv`.
        """
        segments, exist = Segments.covering(ecg, self.beats)
        at_once = chunk_size(_CHUNK_LEADS, exist.device) // len(ecg.trace.leads) + 1
        rows = torch.cat([self._measure_segments(ecg, part) for part in segments.split(at_once)])
        table = rows.new_full((*exist.shape, rows.shape[-1]), math.nan).index_put((exist,), rows)
        whole, best = self._clearest(ecg, table)

        with torch.no_grad():
            row = (exist.flatten().cumsum(0) - 1).view_as(exist).gather(-1, best)[:, 0]
            series, runs, *_ = self._series(ecg, segments.only(row))
            power = twa.spectrum(_in_lead(series, Found(*rows[row].T).lead.long()), runs)
        power = (1e6 * power).masked_fill(refused(whole.reasons[_WHY])[:, None], math.nan)
        whole.curves.update(twa_segments=table.detach(), twa_spectrum_uv2=power)
        return whole

    def trend(self, windows: Windows) -> Measurement:
        """From the record's segments that are centred in the window, or that span its centre."""
        table = windows.curves["twa_segments"][windows.record]
        found, start_s, end_s = Found(*table.unbind(-1)), windows.start_s, windows.end_s
        centre_s, own_s = (start_s + end_s)[:, None] / 2, (found.start_s + found.end_s) / 2
        inside = (own_s >= start_s[:, None]) & (own_s < end_s[:, None])
        inside |= (found.start_s <= centre_s) & (centre_s < found.end_s)
        return self._clearest(windows.ecg, table.masked_fill(~inside[..., None], math.nan))[0]

    def _clearest(self, ecg: Ecg, table: Tensor) -> tuple[Measurement, Tensor]:
        """The values of the best row of `(record, segment, Found)`, and `(record, 1)` its place."""
        found = Found(*table.nan_to_num(0.0).unbind(-1))
        enough = found.n_beats >= self.min_beats
        with_t = enough & (found.has_t > 0)
        steady = with_t & (found.rate_alternates == 0)
        counts = _among_the_quiet(found.noise_mv, steady)
        best = found.rank.masked_fill(~counts, -math.inf).argmax(-1, keepdim=True)
        own = Found(*(each.gather(-1, best)[:, 0] for each in found))
        quiet = counts & (
            found.noise_mv < (found.amplitude_mv / _MMA_SIGNAL).maximum(_MMA_NOISE_MV * found.gain)
        )
        reasons = {
            **not_sinus(ecg),
            f"fewer than {self.min_beats} usable beats in unbroken runs": ~enough.any(-1),
            **implausible_unit(ecg),
            "no T wave": ~with_t.any(-1),
            "the RR interval alternates too": ~steady.any(-1),
            f"noise above {self.max_noise_uv:g} µV for each {_USUAL_QRS_MV:g} mV of QRS": (
                1000 * own.noise_mv > self.max_noise_uv * own.gain
            ),
        }
        no_mma = reasons | {"too noisy for the modified moving average": ~quiet.any(-1)}

        tests = counts.sum(-1) * ecg.beats.good_leads.sum(-1)
        alone = torch.special.erfc(own.z_score.detach() / math.sqrt(2)) / 2
        values = {
            "twa_uv": 1000 * own.amplitude_mv,
            "twa_p": -(tests * (-alone).log1p()).expm1(),
            "twa_mma_uv": 1000 * found.mma_mv.masked_fill(~quiet, 0).amax(-1),
            "twa_noise_uv": 1000 * own.noise_mv,
            "twa_hr_bpm": own.hr_bpm,
            "twa_start_s": own.start_s,
        }
        lead = own.lead.masked_fill(refused(reasons), -1)
        names = first_that_holds({name: lead == n for n, name in enumerate(ecg.trace.leads)})
        moves = (own.baseline_mv > _MOTION * own.amplitude_mv) & (values["twa_p"] < _SIGNIFICANT)
        note = "the alternans may be motion: the baseline before the QRS complex alternates too"
        texts = {"twa_lead": names, "review": first_that_holds({note: moves & (lead >= 0)})}
        return Measurement(values, {_WHY: reasons, _WHY_MMA: no_mma}, texts), best

    def _measure_segments(self, ecg: Ecg, segments: Segments) -> Tensor:
        """`(segment, Found)`."""
        series, runs, has_t, pq = self._series(ecg, segments)
        # At the usual gain, so that the least noise which `powers` assumes follows the record's.
        gain = (_qrs_mv(ecg)[segments.record] / _USUAL_QRS_MV).clamp(min=_LEAST_GAIN)
        powers = twa.powers(series / gain.view(-1, 1, 1, 1), runs, fitted_terms=RATE_TERMS)
        excess = powers.alternating - powers.noise
        spread = powers.noise * (2 / powers.alternating_dof + 2 / powers.noise_dof).sqrt()
        good = ecg.beats.good_leads[segments.record]
        rank = (excess - _MARGIN * spread).detach()
        lead = rank.masked_fill(~good, -math.inf).argmax(-1)

        r_s, rr_s = segments.of(ecg.beats.r_s), segments.of(ecg.beats.rr_s)
        per_lead = torch.stack([rank, *powers.voltages(), powers.z_score()], 1)
        rank, amplitude_mv, noise_mv, z_score = _in_lead(per_lead, lead).unbind(-1)
        mean_rr_s = masked_mean(rr_s, rr_s.isfinite()).clamp(min=0.1)
        found = Found(
            start_s=r_s[:, 0],
            end_s=r_s.nan_to_num(0.0).amax(-1),
            hr_bpm=60 / mean_rr_s,
            n_beats=runs.kept.sum(-1),
            has_t=has_t,
            rate_alternates=_rate_alternates(rr_s, runs),
            lead=lead,
            rank=rank,
            amplitude_mv=gain * amplitude_mv,
            noise_mv=gain * noise_mv,
            z_score=z_score,
            mma_mv=largest_difference(_in_lead(series, lead), runs, update=self.mma_update),
            baseline_mv=_baseline_swing(_in_lead(pq, lead), mean_rr_s, runs),
            gain=gain,
        )
        return torch.stack([each.double() for each in found], -1)

    def _series(self, ecg: Ecg, segments: Segments) -> tuple[Tensor, Runs, Tensor, Tensor]:
        """What `st_t_series` gives, with the series less the effect of the rate, and its runs."""
        beats = ecg.beats
        rr_s, next_rr_s = segments.of(beats.rr_s), segments.of(beats.next_rr_s)
        usable = segments.of(beats.usable) & whole_windows(ecg, segments)
        usable &= (rr_s + next_rr_s).isfinite()
        series, has_t, pq = st_t_series(ecg, segments, usable)
        series = torch.where(usable[..., None, None], series, 0)
        good = beats.good_leads[segments.record]
        terms, kept = rate_terms(rr_s, next_rr_s, usable), usable & ~disturbed(series, usable, good)

        def without_rate(runs: Runs) -> Tensor:
            return twa.without_rate(series.flatten(2), terms, runs).view_as(series)

        with torch.no_grad():
            runs = Runs.of(kept, series.dtype)
            runs = Runs.of(kept & ~reversals(without_rate(runs), runs, good), series.dtype)
        return without_rate(runs), runs, has_t, pq


def _among_the_quiet(noise_mv: Tensor, candidates: Tensor) -> Tensor:
    """`(record, segment)`: the quieter candidates. The limit is relative, so gain is irrelevant."""
    usual_mv = masked_quantile(noise_mv, candidates, q=0.25, keepdim=True)
    return candidates & (noise_mv <= _NOISIER * usual_mv)


def _qrs_mv(ecg: Ecg) -> Tensor:
    """`(record,)`: the median beat from peak to trough, in its largest lead."""
    wave = ecg.median_beat.wave.detach()
    return (wave.amax(-1) - wave.amin(-1)).amax(-1)


def _baseline_swing(pq: Tensor, rr_s: Tensor, runs: Runs) -> Tensor:
    """`(segment,)`: the amplitude of a sine at half the heart rate, from the PQ level and slope.

    A runner's stride at that rate moves the whole cycle, and true alternans only the ST-T wave.
    """
    level, slope = pq.nan_to_num(0.0).unbind(-1)
    parts = torch.stack([level, slope * (rr_s[:, None] / math.pi).to(slope.dtype)], -1)
    powers = twa.powers(parts[..., None], runs)
    return safe_sqrt((powers.alternating - 2 * powers.noise).clamp(min=0).sum(-1))


def _in_lead(values: Tensor, lead: Tensor) -> Tensor:
    """`(segment, n, lead, ...)` in each segment's own lead."""
    return values[torch.arange(len(lead), device=lead.device), :, lead]


def _rate_alternates(rr_s: Tensor, runs: Runs) -> Tensor:
    steps = runs.steps(rr_s.nan_to_num(0.0).to(runs.signs.dtype)[..., None])
    energy = (runs.alternation(steps)[0][..., 0].square() * runs.lengths).sum(-1)
    large = safe_divide(energy, runs.lengths.sum(-1)) > _RATE_ALTERNANS_S**2
    return large & (energy > _RATE_ALTERNANS_SHARE * steps.square().sum((1, 2)))
