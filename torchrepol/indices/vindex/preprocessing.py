"""The signal of the thesis's methods: its beats and leads, without f-waves and baseline."""

from dataclasses import replace

import torch
from torch import Tensor

from torchrepol import leads
from torchrepol.ecg.beats import Ecg
from torchrepol.ecg.finding import BeatSettings, find_complexes
from torchrepol.ecg.fwaves.baseline import align_baseline, regress_baseline
from torchrepol.ecg.fwaves.cancellation import cancel_f_waves, fibrillating
from torchrepol.ecg.quality.faults import LeadFault
from torchrepol.ecg.quality.lost_leads import without_ruled_out_leads
from torchrepol.ecg.trace import FilterSettings, filter_batch
from torchrepol.functional import band_pass
from torchrepol.functional.r_peaks import QrsWindows
from torchrepol.indices.vindex.settings import VIndexSettings
from torchrepol.ops.masked import masked_median
from torchrepol.ops.sequences import shifted, take
from torchrepol.records import ECGBatch

_THESIS_DETECTOR = BeatSettings(detector="pan_tompkins", reference_lead="III")
# A second detection this near the first is the same beat.
_SAME_BEAT_S = 0.1
# Under half the least distance of two beats, which therefore stay in order.
_PEAK_REACH_S = 0.055


def steady(ecg: Ecg, steps: VIndexSettings) -> Ecg:
    """With `stationary_beats`, only the beats after two typical RR intervals stay usable."""
    if not steps.stationary_beats:
        return ecg
    beats = ecg.beats
    median_s = masked_median(beats.rr_s, beats.rr_s.isfinite(), keepdim=True)
    typical = (beats.rr_s - median_s).abs() <= steps.stationary_rr_share * median_s
    usable = beats.usable & typical & shifted(typical, 1, fill=False)
    return replace(ecg, beats=replace(beats, usable=usable))


def preprocess(ecg: Ecg, steps: VIndexSettings) -> Ecg:
    """Sections 5.2.1 and 5.2.2 of the thesis, from the leads `INDEPENDENT`."""
    if steps.rate == "source":
        ecg = replace(ecg, trace=ecg.trace.at_source_rate(ecg.trace.band))
    ecg = _with_r_placed(ecg, steps)
    if steps.leads == "standard":
        ecg = _with_limb_leads(ecg)
    level = align_baseline if steps.baseline == "lines" else regress_baseline
    if not (steps.remove_f_waves or steps.sinus_control):
        return level(ecg)
    af = ecg.beats.af
    treated = (af & steps.remove_f_waves) | (~af & steps.sinus_control)
    ecg = cancel_f_waves(
        _with_af(ecg if steps.repeat_preprocessing else level(ecg), treated),
        t_window=steps.t_window,
        rough_end_s=steps.qrst_search_end_s,
        shift=steps.shift,
    )
    if not steps.repeat_preprocessing:
        return _with_af(ecg, af)
    return level(_with_af(_filtered_and_detected_again(ecg, steps), af))


def _with_af(ecg: Ecg, af: Tensor) -> Ecg:
    return replace(ecg, beats=replace(ecg.beats, af=af))


def _with_r_placed(ecg: Ecg, steps: VIndexSettings) -> Ecg:
    """R on lead III's peak if that is asked for, and at the file's rate on a whole sample."""
    trace, beats, r_s = ecg.trace, ecg.beats, ecg.beats.r_s
    if steps.rate == "source":
        r_s = (r_s * trace.fs).round() / trace.fs
    if steps.r_peak == "lead_iii":
        third = leads.select(trace.signal.detach(), trace.leads, ["III"])[:, 0]
        complexes = QrsWindows(third, r_s, fs=trace.fs, reach_s=_PEAK_REACH_S)
        peak_s = complexes.largest_wave(beats.usable) / trace.fs
        r_s = peak_s.where(beats.good_leads[:, :2].all(-1, keepdim=True), r_s)
    return replace(ecg, beats=replace(beats, r_s=r_s))


def _with_limb_leads(ecg: Ecg) -> Ecg:
    """All 12 leads. III, aVR, aVL and aVF come from I and II, and are as sound as both."""

    def widened(flags: Tensor) -> Tensor:
        derived = flags[:, :2].all(1, keepdim=True)
        return torch.cat([flags[:, :2], *[derived] * 4, flags[:, 2:]], 1)

    trace = replace(
        ecg.trace,
        signal=leads.select(ecg.trace.signal, leads.INDEPENDENT, leads.STANDARD),
        valid=widened(ecg.trace.valid),
        clipped=~widened(~ecg.trace.clipped),
        leads=leads.STANDARD,
    )
    good = widened(ecg.beats.good_leads)
    beats = replace(ecg.beats, good_leads=good, lead_faults=LeadFault.ABSENT * ~good)
    return replace(ecg, trace=trace, beats=beats)


def _filtered_and_detected_again(ecg: Ecg, steps: VIndexSettings) -> Ecg:
    """The records whose f-waves were cancelled. A beat that is not found again is not usable."""
    if len(rows := fibrillating(ecg)) == 0:
        return ecg
    part, beats = ecg.only_records(rows), ecg.beats
    trace, band = part.trace, part.trace.band.model_dump(exclude={"mains_hz"})
    signal = band_pass(trace.signal, fs=trace.fs, lengths=trace.lengths, **band)
    batch = ECGBatch(signal.detach(), trace.lengths, trace.fs, trace.leads, trace.info)
    working, _ = without_ruled_out_leads(filter_batch(batch, FilterSettings(**band, mains_hz=())))
    _, _, found, _ = find_complexes(working, _THESIS_DETECTOR)

    first_s = part.beats.r_s
    earliest_s = (first_s - _SAME_BEAT_S).nan_to_num(0)
    again_s = take(found.r_s, torch.searchsorted(found.r_s.nan_to_num(torch.inf), earliest_s))
    same = again_s <= first_s + _SAME_BEAT_S
    again = replace(part.beats, r_s=again_s.where(same, first_s), usable=part.beats.usable & same)
    again = _with_r_placed(replace(part.with_signal(signal), beats=again), steps).beats
    beats = replace(
        beats,
        r_s=beats.r_s.index_copy(0, rows, again.r_s),
        usable=beats.usable.index_copy(0, rows, again.usable),
    )
    return replace(ecg.with_signal(ecg.trace.signal.index_copy(0, rows, signal)), beats=beats)
