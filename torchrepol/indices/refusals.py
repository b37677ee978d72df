"""Reasons that several families share, worded to name the cause."""

import math
import re
from collections.abc import Iterable, Mapping, Sequence

import torch
from torch import Tensor

from torchrepol.ecg.beat_table import EPISODE_RHYTHMS
from torchrepol.ecg.beats import Ecg
from torchrepol.ecg.quality.faults import RECORD_FAULT_TEXTS, LeadFault
from torchrepol.indices.base import Column, Reasons, once_per_ecg, refused
from torchrepol.ops.masked import masked_mean

# The mean size of a filtered ECG is 0.01 to 0.5 mV; a wrong unit is off a thousandfold.
_PLAUSIBLE_MV = (0.002, 5.0)
_PROBES = 500
# The first and the last beat are often incomplete, so allow for this many unusable ones.
_SPARE_BEATS = 2
_FREQUENT = 0.1
# If episodes cover less than this fraction of the beats, only those beats are excluded.
_BRIEF_EPISODES = 0.1


@once_per_ecg
def whole_record(ecg: Ecg) -> Reasons:
    """The reasons for which a record gets no index at all."""
    return {text: ecg.beats.fault == fault for fault, text in RECORD_FAULT_TEXTS.items()}


@once_per_ecg
def not_sinus(ecg: Ecg) -> Reasons:
    """The reasons for which an index that needs sinus rhythm is left empty."""
    beats = ecg.beats
    fibrillating = beats.episode == EPISODE_RHYTHMS.index("af")
    in_af, in_either = (
        masked_mean(each.double(), beats.mask)
        for each in (fibrillating, fibrillating | beats.fluttering)
    )
    return {
        "irregular rhythm: atrial fibrillation": beats.af,
        "atrial flutter": beats.flutter,
        "part of the record is in atrial fibrillation": in_af > _BRIEF_EPISODES,
        "part of the record is in atrial flutter or fibrillation": in_either > _BRIEF_EPISODES,
    }


@once_per_ecg
def implausible_unit(ecg: Ecg) -> Reasons:
    """The reasons for which amplitudes are left empty. Times and angles do not depend on the
    unit.
    """
    trace, (least, most) = ecg.trace, _PLAUSIBLE_MV
    step = max(1, trace.signal.shape[-1] // _PROBES) | 1
    size = masked_mean(trace.signal[..., ::step].detach().abs(), trace.valid[..., ::step])
    size, beating = masked_mean(size, ecg.beats.good_leads), ecg.beats.mask.any(-1)
    return {
        "the signal is far too large for mV; its unit may be µV (see --units)": beating
        & (size > most),
        "the signal is far too small for mV; its unit may be V (see --units)": beating
        & (size < least),
    }


@once_per_ecg
def unknown_scale(ecg: Ecg) -> Reasons:
    """The reason for giving only intervals. Leads of unknown scales would distort angles too."""
    return by_text([info.unknown_scale for info in ecg.trace.info], ecg.beats.af.device)


def without_implausible_amplitudes(
    ecg: Ecg, columns: Iterable[Column], values: dict[str, Tensor], reasons: dict[str, Reasons]
) -> None:
    """Empty the `values` that a wrong or an unknown unit spoils, and add that reason."""
    for column in columns:
        why = unknown_scale(ecg) if re.search("[µm]V|°|%", column.unit) else {}
        if re.search("[µm]V", column.unit) and column.name in values:
            why = why | implausible_unit(ecg)
        if why and column.name in values:
            values[column.name] = values[column.name].masked_fill(refused(why), math.nan)
            if column.reason:
                reasons[column.reason] = reasons.get(column.reason, {}) | why


def too_few_beats(ecg: Ecg, count: Tensor, least: int) -> Reasons:
    """The reasons for records whose `count` of usable beats is below `least`."""
    beats, few = ecg.beats, f"fewer than {least} usable beats"
    n_beats, short = beats.mask.sum(-1), count < least
    lasting = beats.rr_s.nansum(-1) > 0.5 * ecg.trace.duration_s
    ectopic = (beats.mask & ~beats.normal).sum(-1) > _FREQUENT * n_beats
    return {
        f"record too short: {few}": short & lasting & (n_beats < least + _SPARE_BEATS),
        f"frequent ectopic or abnormally shaped beats: {few}": short & ectopic,
        few: short,
    }


def lacks(needs: str, names: Iterable[str], lost: Mapping[str, LeadFault]) -> str:
    """The reason of a record without the named leads, which says what is wrong with each."""
    by_fault: dict[LeadFault, list[str]] = {}
    for name in names:
        by_fault.setdefault(lost.get(name, LeadFault.ABSENT), []).append(name)
    told = (f"{fault.text}: {', '.join(each)}" for fault, each in sorted(by_fault.items()))
    return f"needs leads {needs}; {'; '.join(told)}" if by_fault else ""


def too_few_leads(ecg: Ecg, least: int, needs: str) -> Reasons:
    """The reasons for records with fewer than `least` good leads."""
    texts = [
        lacks(needs, lost, lost) if len(ecg.trace.leads) - len(lost) < least else ""
        for lost in ecg.lost_leads
    ]
    return by_text(texts, ecg.beats.af.device)


def by_text(texts: Sequence[str], device: torch.device) -> Reasons:
    """Convert one reason for each record, empty if it has none, into masks by reason."""
    numbers = {text: number for number, text in enumerate(dict.fromkeys(texts))}
    if not any(numbers):
        return {}
    kind = torch.tensor([numbers[text] for text in texts], device=device)
    return {text: kind == number for text, number in numbers.items() if text}
