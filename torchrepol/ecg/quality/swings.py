"""Large, slow artefacts in one lead, which the envelope of QRS frequencies does not see."""

import math

import torch
from torch import Tensor

from torchrepol.ecg.beat_windows import around, nearest_sample
from torchrepol.ecg.trace import Trace
from torchrepol.ops.masked import masked_centred, masked_mean, masked_quantile
from torchrepol.ops.sequences import pack, shifted, unpack

# Each beat is probed from the PQ segment to the T wave, twice past the QRS complex.
_FIRST_S, _STEP_S, _PROBES = -0.12, 0.12, (0, 2, 3, 4)
# The next complex may begin this long before its time.
_NEXT_QRS_S = 0.08
# A swing is this many times the quiet leads' change.
_STANDS_OUT = 4.0


def find_swings(trace: Trace, r_s: Tensor, dominant: Tensor) -> Tensor:
    """`(record, lead, beat)`: how far a lead deviates from similar beats on both sides, in mV.

    A deviation in most leads at once comes from the heart or the whole body, and gives 0. So does
    any deviation with fewer than three leads, where the two cannot be distinguished.
    """
    if len(trace.leads) < 3:
        return trace.signal.new_zeros(len(trace), 1, 1).expand(-1, len(trace.leads), r_s.shape[-1])
    position, mask = pack(dominant)
    centre, step = nearest_sample(r_s.gather(-1, position), trace.fs), trace.samples(_STEP_S)
    first = trace.samples(_FIRST_S)
    probes = around(
        trace.signal, trace.lengths, centre, first=first, last=first + 4 * step, step=step
    )
    probes = torch.stack([probes[..., probe] for probe in _PROBES])
    # A probe that meets the next complex would show the rhythm, and no artefact.
    room_s = (shifted(r_s, -1) - r_s).gather(-1, position) - _NEXT_QRS_S
    clear = torch.stack([~(room_s < _FIRST_S + probe * _STEP_S) for probe in _PROBES])[:, :, None]
    steps, clear = probes.diff(), clear[..., 1:] & clear[..., :-1]
    change = masked_mean(masked_centred(steps, clear, dim=0).square(), clear, dim=0).sqrt()
    change = torch.nn.functional.pad(
        change.masked_fill(~mask[:, None, 1:], math.inf), (1, 0), value=math.inf
    )
    distance = change.minimum(shifted(change, -1, fill=math.inf)).nan_to_num(0, 0)
    quiet = masked_quantile(distance, distance > 0, q=0.4, dim=1, keepdim=True)
    return unpack(dominant, distance * (distance > _STANDS_OUT * quiet)) * dominant[:, None]
