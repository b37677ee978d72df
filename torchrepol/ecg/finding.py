"""From a filtered trace to its beats."""

from dataclasses import dataclass, replace
from typing import Literal

import torch
from torch import Tensor

from torchrepol.delineation import DelineationSettings, delineate
from torchrepol.ecg import intact_beats
from torchrepol.ecg.alignment.complexes import Complexes, from_labels, from_peaks
from torchrepol.ecg.beat_table import Beats
from torchrepol.ecg.detection.evidence import peaks_at
from torchrepol.ecg.detection.martinez import find_qrs_times
from torchrepol.ecg.detection.multilead import detect
from torchrepol.ecg.detection.pan_tompkins import pan_tompkins
from torchrepol.ecg.envelope import Envelope, find_envelope
from torchrepol.ecg.quality import lost_leads
from torchrepol.ecg.quality.faults import LeadFault, RecordFault
from torchrepol.ecg.quality.good_leads import find_lead_faults
from torchrepol.ecg.quality.whole_records import find_record_fault, is_pulse_wave
from torchrepol.ecg.rhythm.classification import find_rhythms
from torchrepol.ecg.rhythm.ectopy import find_normal
from torchrepol.ecg.rhythm.episodes import as_annotated
from torchrepol.ecg.trace import Trace
from torchrepol.ops.constants import per_record
from torchrepol.settings import Settings


class BeatSettings(Settings):
    """How beats are detected, classified and delineated."""

    labels: Literal["own", "supplied", "auto"] = "own"
    """Whether beats are detected (`own`), or taken from the record's annotations (`supplied`).
    `auto` uses the annotations of a record that has them."""
    rhythm: Literal["own", "supplied"] = "own"
    """Whether the rhythm is detected (`own`), or taken from the annotations wherever a record has
    them (`supplied`)."""
    detector: Literal["multilead", "pan_tompkins", "martinez"] = "multilead"
    """The QRS detector. `multilead` combines all leads, weighted by their signal quality. The
    others are those of Pan and Tompkins, and of Martínez et al."""
    reference_lead: str = "III"
    """The lead that `pan_tompkins` uses, or `magnitude` for the vector magnitude. If a record lacks
    that lead, its first lead with a signal is used."""
    delineation: DelineationSettings = DelineationSettings()


@torch.no_grad()
def find_beats(trace: Trace, settings: BeatSettings) -> Beats:
    """Detect, align, delineate and select the beats of every record, and classify its rhythm."""
    trace = replace(trace, signal=trace.signal.detach())
    trace, ruled_out = lost_leads.without_ruled_out_leads(trace)
    trace, envelope, found, fault = find_complexes(trace, settings)
    leads = judge_leads(trace, envelope, found)
    good_leads = leads.good
    rr_s = intact_beats.rr_intervals(found, envelope, good_leads)
    marks = delineate(
        trace.signal,
        found.r_s,
        fs=trace.fs,
        lengths=trace.lengths,
        good_leads=good_leads,
        normal=found.dominant,
        settings=settings.delineation,
        valid=trace.valid,
    )
    trained = settings.delineation.method == "network"
    rhythms = find_rhythms(
        trace, found, marks=marks, rr_s=rr_s, good_leads=good_leads, trained=trained
    )
    if settings.rhythm == "supplied":
        rhythms = as_annotated(rhythms, found.r_s, trace.info)
    marks = marks.without_p(rhythms.fibrillating | rhythms.fluttering)

    # Timing says nothing of a beat in AF, and does not overrule a label.
    labelled = per_record(_labelled(trace, settings), good_leads)
    untimed = rhythms.fibrillating | labelled[:, None]
    normal, undisturbed = find_normal(found, rr_s.masked_fill(untimed, torch.nan))
    intact = intact_beats.intact(
        found, marks, rr_s, envelope=envelope, good_leads=good_leads, duration_s=trace.duration_s
    )
    undamaged = normal & intact & ~(leads.spoiled | leads.noisy | rhythms.out_of_character)
    return Beats(
        r_s=found.r_s,
        marks=marks,
        rr_s=rr_s,
        normal=normal,
        usable=undamaged & undisturbed,
        undamaged=undamaged,
        spoiled=leads.spoiled,
        paced=rhythms.paced,
        good_leads=good_leads,
        sinus=rhythms.sinus,
        af=rhythms.af,
        episode=rhythms.episode,
        lead_faults=leads.faults.masked_fill(ruled_out, LeadFault.RULED_OUT),
        fault=fault,
        labelled=labelled,
        fluttering=rhythms.fluttering,
        flutter_told=rhythms.flutter_told,
    )


def find_complexes(
    trace: Trace, settings: BeatSettings
) -> tuple[Trace, Envelope, Complexes, Tensor]:
    """The aligned complexes, and each record's `RecordFault`.

    Where the complexes show that a lead was off, the trace and the envelope say so too.
    """
    envelope = find_envelope(trace)
    fault = find_record_fault(trace, envelope)
    if settings.detector == "pan_tompkins":
        peaks = pan_tompkins(trace, envelope, lead=settings.reference_lead)
    elif settings.detector == "martinez":
        peaks = peaks_at(envelope, find_qrs_times(trace.signal, trace.valid, fs=trace.fs))
    else:
        peaks = detect(trace, envelope)
    trace, envelope = lost_leads.without_silent_leads(trace, envelope, peaks.time_s)
    labelled = _labelled(trace, settings)
    found = (from_labels if any(labelled) else from_peaks)(trace, envelope, peaks)
    if any(labelled) and not all(labelled):
        found = found.where(found.dominant.new_tensor(labelled), from_peaks(trace, envelope, peaks))
    pulse = is_pulse_wave(trace, found.r_s, found.dominant)
    fault = fault.masked_fill(pulse & (fault == 0), RecordFault.NO_QRS)
    return trace, envelope, found.unless(fault > 0), fault


def _labelled(trace: Trace, settings: BeatSettings) -> list[bool]:
    """Whether each record's beats are taken from its annotations."""
    if settings.labels == "auto":
        return [info.labels is not None for info in trace.info]
    return [settings.labels == "supplied"] * len(trace)


@dataclass(frozen=True, eq=False)
class LeadVerdict:
    """The quality of the leads `(record, lead)`, and the beats `(record, beat)` that it spoils."""

    faults: Tensor
    good: Tensor
    spoiled: Tensor
    noisy: Tensor


def judge_leads(trace: Trace, envelope: Envelope, found: Complexes) -> LeadVerdict:
    # A clipped T wave counts against its lead and its beat, but leaves the beat's timing alone.
    clipped = lost_leads.clipped_t_waves(trace, envelope, found.r_s)
    faults, artefacts = find_lead_faults(
        trace, envelope.sound & ~clipped, found.r_s, found.dominant, found.noisy
    )
    good = faults <= LeadFault.SOME_ARTEFACTS
    lost = (envelope.silent | clipped) & good[..., None]
    spoiled = lost_leads.spoiled_beats(envelope, found.r_s, lost)
    return LeadVerdict(faults, good, spoiled, (artefacts & good[..., None]).any(1))
