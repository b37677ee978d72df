"""Sinus rhythm, fibrillation or flutter, from the atrial activity and the RR intervals."""

import math
from dataclasses import dataclass

from torch import Tensor

from torchrepol.delineation import fitted
from torchrepol.delineation.marks import Marks
from torchrepol.ecg.alignment.complexes import Complexes
from torchrepol.ecg.beat_table import episode_number
from torchrepol.ecg.rhythm.atrial_activity import atrial_evidence, qrs_offsets_s, with_p_window
from torchrepol.ecg.rhythm.network import by_network
from torchrepol.ecg.rhythm.rules import by_rules
from torchrepol.ecg.rhythm.timing import timing_evidence
from torchrepol.ecg.trace import Trace
from torchrepol.ops.constants import per_record
from torchrepol.ops.masked import is_number, nan_median

_FEWEST_BEATS = 3
# Wider than a bundle branch block.
_PACED_QRS_S = 0.19
# The share of a record's judged runs that must agree.
MAJORITY = 0.75


@dataclass(frozen=True, eq=False)
class Rhythms:
    sinus: Tensor
    """`(record,)`."""
    af: Tensor
    """`(record,)`."""
    fibrillating: Tensor
    """`(record, beat)`: in AF, be it the whole record's or an episode."""
    fluttering: Tensor
    """`(record, beat)`: in a run with flutter waves. With irregular beats it is in AF too."""
    flutter_told: Tensor
    """`(record, beat)`: in a run that could be tested for flutter."""
    paced: Tensor
    """`(record, beat)`: in a run of very wide complexes that no steady P wave leads."""
    out_of_character: Tensor
    """`(record, beat)`: in an episode of AF, flutter or pacing within a record found as sinus."""
    episode: Tensor
    """`(record, beat)`, as in `Beats`: by the beat's own run, whatever the record's rhythm."""


def find_rhythms(
    trace: Trace,
    found: Complexes,
    *,
    marks: Marks,
    rr_s: Tensor,
    good_leads: Tensor,
    trained: bool = True,
) -> Rhythms:
    """Judge each run of beats, and each record by its runs, unless its rhythm is declared.

    Without `trained`, fixed rules stand in for the network. They cannot tell flutter.
    """
    runs, dominant = found.runs, found.dominant
    evidence = rhythm_evidence(trace, found, marks=marks, rr_s=rr_s, good_leads=good_leads)
    judged = can_be_judged(found, marks)
    width_s = (marks.qrs_end_s - marks.qrs_on_s).masked_fill(~dominant, math.nan)
    wide = nan_median(runs.split(width_s, fill=math.nan)) > _PACED_QRS_S
    if trained:
        weights = fitted.tensors("rhythm_network", trace.signal.dtype, trace.signal.device)
        kinds = by_network(evidence, weights, wide=wide)
    else:
        kinds = by_rules(evidence, wide=wide, n_beats=runs.split(dominant).sum(-1))
    sinus, af, flutter = (judged & kind for kind in kinds)
    paced = judged & wide & ~sinus & ~af

    majority = MAJORITY * (sinus | af | flutter | paced).sum(-1).clamp(min=1)
    said_sinus, said_af = (
        per_record([info.rhythm == name for info in trace.info], af) for name in ("sinus", "af")
    )
    all_sinus = said_sinus | ~said_af & (sinus.sum(-1) >= majority)
    all_af = said_af | ~said_sinus & (af.sum(-1) >= majority)
    real, declared = is_number(found.r_s), (said_sinus | said_af)[:, None]
    episodes, fluttering, pacing, told = (
        runs.join(each[..., None]) & real for each in (af, flutter, paced, judged)
    )
    episodes, fluttering = (each & ~said_sinus[:, None] for each in (episodes, fluttering))
    pacing &= ~declared
    own = episode_number(sinus | said_sinus[:, None], af & ~said_sinus[:, None] | said_af[:, None])
    return Rhythms(
        sinus=all_sinus,
        af=all_af,
        fibrillating=all_af[:, None] & real | episodes,
        fluttering=fluttering,
        flutter_told=told & trained | said_sinus[:, None] & real,
        paced=pacing,
        out_of_character=all_sinus[:, None] & (episodes | fluttering | pacing),
        episode=runs.join(own[..., None]) * real,
    )


def rhythm_evidence(
    trace: Trace, found: Complexes, *, marks: Marks, rr_s: Tensor, good_leads: Tensor
) -> dict[str, Tensor]:
    """The features for classifying rhythm, `(record, run)` each; NaN where unavailable."""
    timing = timing_evidence(rr_s, found.dominant, found.runs)
    return timing | atrial_evidence(trace, found, marks=marks, good_leads=good_leads)


def can_be_judged(found: Complexes, marks: Marks) -> Tensor:
    """`(record, run)`: whether the run has enough beats for its rhythm to be classified."""
    chosen = with_p_window(found, qrs_offsets_s(found, marks)[0])
    return found.runs.split(chosen).sum(-1) >= _FEWEST_BEATS
