"""Details of the thesis's three fits: their curves, their columns in `leads.csv`, and a note."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from torchrepol import leads
from torchrepol.functional.beats import mean_beat
from torchrepol.functional.vindex import METHODS, LeadFactors
from torchrepol.indices.base import Column, Measurement, Reasons
from torchrepol.indices.vindex.thesis import TWaves
from torchrepol.ops.constants import counting
from torchrepol.ops.masked import length_mask

_LEAD_REASON = "v_index_m_reason"
LEAD_COLUMNS = (
    *(
        Column(f"v_index_m{n}_ms", "ms", f"This lead's V-index by Method {n}", reason=_LEAD_REASON)
        for n in METHODS
    ),
    Column(_LEAD_REASON, "", "Why a method has no value for this lead", kind="text"),
)
# On PTB's controls a fit either stays within 1.2 times its third round's value, or passes this.
_SLID = 1.45


def curves(t_waves: TWaves, fits: Sequence[LeadFactors], given: Tensor) -> dict[str, Tensor]:
    """The curves that docs/methods/vindex.md lists; NaN unless `(record, method)` is `given`."""
    beats, size = t_waves.beat_mask, t_waves.waves.shape[-1]
    inside, any_given = length_mask(t_waves.lengths, size), given.any(-1, keepdim=True)
    in_leads = given[..., None] & t_waves.lead_mask[:, None]
    in_beats = in_leads[:, :, None] & beats[:, None, :, None]
    sample = counting(size, device=beats.device)
    dominant = [
        fit.dominant_t
        if fit.dominant_t.shape[1] == 1
        else mean_beat(fit.dominant_t[:, :, None], beats)
        for fit in fits
    ]
    found = {
        "time_ms": (1000 * (t_waves.start_s[:, None] + sample / t_waves.fs), any_given & inside),
        "dominant_t": (torch.cat(dominant, 1), given[..., None] & inside[:, None]),
        "rounds": (torch.stack([fit.rounds for fit in fits], 1).float(), any_given),
        "w1": (torch.stack([fit.w1 for fit in fits], 1), in_beats),
        "w2": (torch.stack([fit.w2 for fit in fits], 1), in_beats),
        "by_lead_ms": (torch.stack([fit.by_lead_ms for fit in fits], 1), in_leads),
    }
    return {f"v_index_{name}": x.masked_fill(~kept, math.nan) for name, (x, kept) in found.items()}


def leads_of(curve_size: int) -> tuple[str, ...]:
    """The leads along the last axis of a curve."""
    return leads.STANDARD if curve_size == len(leads.STANDARD) else leads.INDEPENDENT


def lead_cells(whole: Measurement, names: Sequence[str]) -> Measurement:
    """The `LEAD_COLUMNS` of those leads in each record, as `(record × lead,)`."""
    if _LEAD_REASON not in whole.reasons:
        return Measurement()
    values, unfitted = {}, {}
    if (by_lead_ms := whole.curves.get("v_index_by_lead_ms")) is not None:
        fitted = leads_of(by_lead_ms.shape[-1])
        place = [fitted.index(name) if name in fitted else -1 for name in names]
        shown = torch.nn.functional.pad(by_lead_ms.detach(), (0, 1), value=math.nan)[..., place]
        values = {f"v_index_m{n}_ms": shown[:, n - 1].flatten() for n in METHODS}
        unfitted = {
            "the fits do not use this lead, or its T waves are unclear": shown.isnan().all(1)
        }
    known: Reasons = whole.reasons[_LEAD_REASON]
    per_row = torch.stack([*known.values()])[..., None].expand(-1, -1, len(names)).flatten(1)
    reasons = dict(zip(known, per_row, strict=True)) | {k: x.flatten() for k, x in unfitted.items()}
    return Measurement(values, {_LEAD_REASON: reasons})


def slide_notes(fit: LeadFactors, given: Tensor) -> list[str]:
    """For each record, a note if Method 2's value has moved far since its third round."""
    if fit.early_ms is None:
        return [""] * len(given)
    columns = (fit.early_ms, fit.v_index_ms.detach(), fit.rounds, given)
    return [
        f"V-index Method 2 drifted from {early:.0f} ms at round 3 of its fit to {last:.0f} ms at "
        f"round {rounds:.0f}"
        if has_value and max(early, last) > _SLID * min(early, last)
        else ""
        for early, last, rounds, has_value in torch.stack([x.double() for x in columns], 1).tolist()
    ]
