"""What every record gets: rhythm, heart rate, and the quality that a study can filter on."""

import math
from itertools import compress

import torch
from torch import Tensor

from torchrepol.ecg.beats import Beats, Ecg
from torchrepol.ecg.damaged_samples import CELL_S
from torchrepol.ecg.quality.good_leads import lead_noise
from torchrepol.ecg.rhythm.episodes import af_share
from torchrepol.indices.base import Column, Index, Measurement, first_that_holds, refused
from torchrepol.indices.conduction import bundle_block, is_paced
from torchrepol.indices.refusals import whole_record, without_implausible_amplitudes
from torchrepol.ops.chunks import may_hold
from torchrepol.ops.constants import per_record
from torchrepol.ops.masked import length_mask, masked_mean, masked_median
from torchrepol.records import RecordInfo


class Summary(Index):
    """Rhythm, heart rate and signal quality. None of these has a gradient."""

    columns = (
        Column("rhythm", "", "sinus, af or unknown", kind="text"),
        Column(
            "rhythm_source",
            "",
            "Whether the rhythm was declared, annotated or detected; split if the row "
            "covers one rhythm of a recording (--split rhythm)",
            kind="text",
        ),
        Column(
            "af_share",
            "",
            "Fraction of the record's time in AF; empty if the rhythm is unknown throughout",
        ),
        Column(
            "flutter",
            "",
            "1 if most of the record looks like atrial flutter, else 0; empty with too "
            "few beats, or with Martínez's delineator. It helps to exclude records, and "
            "is not a diagnosis",
            kind="count",
        ),
        Column(
            "paced",
            "",
            "1 if the ventricles look paced, else 0; empty without a median beat. It "
            "helps to exclude records, and is not a diagnosis",
            kind="count",
        ),
        Column(
            "bundle_block",
            "",
            "left or right if the QRS complex looks like a complete bundle branch block; "
            "empty otherwise, or without lead V1. It helps to exclude records, and is not "
            "a diagnosis",
            kind="text",
        ),
        Column("n_beats", "", "Number of beats detected, including ectopic ones", kind="count"),
        Column(
            "hr_bpm",
            "bpm",
            "Heart rate, from the mean RR interval outside gaps",
            reason="beats_reason",
        ),
        Column("duration_s", "s", "Length of the record"),
        Column(
            "usable_share",
            "",
            "Fraction of the beats that are usable: normal, undamaged, and not next to an "
            "ectopic beat",
            reason="beats_reason",
        ),
        Column("beats_reason", "", "Why hr_bpm and usable_share are empty", kind="text"),
        Column(
            "leads_used",
            "",
            "Number of good leads: independent leads that are not absent, flat or noisy. "
            "A 12-lead ECG has at most 8",
            kind="count",
        ),
        Column("leads_dropped", "", "Names of the leads that were excluded", kind="text"),
        Column(
            "leads_clipped",
            "",
            "Leads whose peaks are clipped by the recorder's range; beats with clipped T "
            "waves are not used",
            kind="text",
        ),
        Column(
            "noise_uv",
            "µV",
            "RMS noise in the ST-T segment of normal beats, as the median over the leads used",
            reason="noise_reason",
        ),
        Column("noise_reason", "", "Why noise_uv is empty", kind="text"),
        Column(
            "gap_share",
            "",
            "Fraction of the record in which a good lead is missing, disconnected, "
            "saturated or has clipped T waves",
        ),
    )

    def measure(self, ecg: Ecg) -> Measurement:
        trace, beats = ecg.trace, ecg.beats
        n_beats, timed, good = beats.mask.sum(-1).double(), beats.rr_s.isfinite(), beats.good_leads
        no_beats = {"no lead has a usable signal": ~good.any(-1), "no beats found": n_beats == 0}
        no_beats = whole_record(ecg) | no_beats
        # A stored median beat has no interval, but its file may state the rate.
        stated = [float(info.stated.get("machine_hr_bpm", math.nan)) for info in trace.info]
        stated_bpm = per_record(stated, n_beats).masked_fill(~trace.single_beat, math.nan)
        reasons = {
            "beats_reason": no_beats
            | {"no two beats in a row": ~timed.any(-1) & stated_bpm.isnan()},
            "noise_reason": no_beats | {"no normal beats": ~beats.normal.any(-1)},
        }
        with torch.no_grad():
            noise_mv = masked_median(lead_noise(trace, beats.r_s, beats.normal), good)
        paced, averaged = is_paced(ecg), ecg.median_beat.marks.qrs_on_s.isfinite()
        values = {
            "af_share": af_share(beats, trace.duration_s),
            "flutter": beats.flutter.double().where(beats.flutter_told.any(-1), math.nan),
            "paced": paced.double().where(paced | averaged, math.nan),
            "n_beats": n_beats,
            "hr_bpm": torch.where(timed.any(-1), 60 / masked_mean(beats.rr_s, timed), stated_bpm),
            "duration_s": trace.duration_s,
            "usable_share": beats.usable.sum(-1) / n_beats,
            "leads_used": good.sum(-1).double(),
            "noise_uv": 1000 * noise_mv,
            "gap_share": _gap_share(ecg),
        }
        for column in self.columns:
            if column.reason:
                empty = refused(reasons[column.reason])
                values[column.name] = values[column.name].masked_fill(empty, math.nan)
        without_implausible_amplitudes(ecg, self.columns, values, reasons)
        texts = {
            "rhythm": rhythm_names(beats),
            "rhythm_source": [_rhythm_source(info, ecg) for info in trace.info],
            "bundle_block": first_that_holds(bundle_block(ecg)),
            "leads_dropped": [", ".join(lost) for lost in ecg.lost_leads],
            "leads_clipped": _named(trace.leads, trace.clipped.any(-1)),
        }
        return Measurement(values, reasons, texts)


def rhythm_names(beats: Beats) -> list[str]:
    return first_that_holds({"af": beats.af, "sinus": beats.sinus, "unknown": ~beats.af})


def _rhythm_source(info: RecordInfo, ecg: Ecg) -> str:
    if info.rhythm:
        return "split" if info.split else "declared"
    supplied = ecg.finding is not None and ecg.finding.rhythm == "supplied"
    return "annotated" if supplied and info.episodes else "detected"


def _named(leads: tuple[str, ...], chosen: Tensor) -> list[str]:
    return [", ".join(compress(leads, row)) for row in chosen.tolist()]


def _gap_share(ecg: Ecg) -> Tensor:
    trace, good = ecg.trace, ecg.beats.good_leads[..., None]
    step = trace.samples(CELL_S)
    valid = trace.valid[..., ::step]
    sound = (valid | ~good).all(1) & good.any(1)
    if may_hold(ecg.beats.spoiled):
        probe = torch.arange(sound.shape[-1], dtype=torch.float64, device=sound.device)
        time_s = (probe * step / trace.fs).repeat(len(ecg), 1)
        beat = torch.searchsorted(ecg.beats.r_s.nan_to_num(math.inf), time_s) - 1
        sound &= ~ecg.beats.spoiled.gather(-1, beat.clamp(min=0))
    inside = length_mask((trace.lengths + step - 1) // step, valid.shape[-1])
    return 1 - masked_mean(sound.double(), inside)
