"""Beat and lead selection without quality screening, as in the published methods."""

from dataclasses import replace

import torch

from torchrepol.ecg.beat_windows import nearest_sample
from torchrepol.ecg.beats import Ecg
from torchrepol.ecg.quality.faults import LeadFault
from torchrepol.ops.sequences import any_between, shifted

# From the QRS onset to the end of the V-index thesis's rough T window.
_BEFORE_R_S, _AFTER_R_S = 0.05, 0.5


def unscreened(ecg: Ecg) -> Ecg:
    """Accept noisy leads, treat every beat as normal, and use every beat that has no gap."""
    trace, beats = ecg.trace, ecg.beats
    faults = beats.lead_faults
    good = beats.good_leads | (faults == LeadFault.NOISY) | (faults == LeadFault.SWAMPED)
    damaged = (~trace.valid & good[..., None]).any(1)
    first_s, last_s = beats.r_s - _BEFORE_R_S, beats.r_s + _AFTER_R_S
    whole = (first_s >= 0) & (last_s < trace.duration_s[:, None] - 2 / trace.fs) & ~beats.spoiled
    gap = any_between(damaged, *(nearest_sample(each, trace.fs) for each in (first_s, last_s)))
    return replace(
        ecg, beats=replace(beats, normal=beats.mask, usable=whole & ~gap, good_leads=good)
    )


def without_ectopy(ecg: Ecg) -> Ecg:
    """Select beats as the RR-bin paper does: all but the ectopic ones and their neighbours."""
    ectopic, every = ecg.beats.mask & ~ecg.beats.normal, unscreened(ecg).beats
    near = ectopic | shifted(ectopic, 1, fill=False) | shifted(ectopic, -1, fill=False)
    chosen = replace(every, usable=every.usable & ~near, paced=torch.zeros_like(near))
    return replace(ecg, beats=chosen)
