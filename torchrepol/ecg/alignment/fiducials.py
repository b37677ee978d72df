"""From rough beat positions to one fiducial point, on templates that follow a long record."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torchrepol.ecg.alignment.qrs_matching import REACH, Match, main_deflection, match_dominant
from torchrepol.ecg.beat_windows import BeatGroups, around, nearest_sample
from torchrepol.ecg.trace import Trace
from torchrepol.ops.chunks import chunk_size
from torchrepol.ops.masked import is_number
from torchrepol.ops.sequences import shifted
from torchrepol.ops.windows import cut_from

# Each segment has a template of its own. A 5-minute record is one segment.
_SEGMENT_S = 300.0
# Below this correlation a template says nothing about a beat's position.
_RELATED = 0.7
# A segment less like the others than this is ruled by another rhythm, such as a ventricular run,
# unless the change is a gradual one.
_SAME_ORIGIN, _GRADUAL = 0.8, 0.05
_OWN_REACH = 20
# Samples, over all windows, that are matched at a time.
_TILE_SAMPLES = 1 << 20


@dataclass(frozen=True, eq=False)
class Alignment:
    """The result of `align`. Tensors are `(record, beat)`."""

    r_s: Tensor
    similarity: Tensor
    """The correlation with the dominant QRS shape of that time."""
    size: Tensor
    """The amplitude, as a multiple of that shape's."""


def align(trace: Trace, rough_s: Tensor, *, trust: Tensor, votes: Tensor) -> Alignment:
    """Put beats of the dominant shape on the same point of it, others on their main deflection.

    `trust` `(record, lead, beat)` and `votes` `(record, beat)` are as in `match_dominant`.
    """
    centre, mask = nearest_sample(rough_s, trace.fs), is_number(rough_s)
    most = round(trace.signal.shape[-1] / trace.fs / _SEGMENT_S)
    segments = BeatGroups.even(mask, (trace.duration_s / _SEGMENT_S).round().long(), most=most)
    local = _match_segments(
        trace,
        segments.split(centre),
        (trusts := segments.split(trust)).transpose(1, 2),
        segments.split(votes * mask),
    )

    filled = segments.mask.sum(-1).clamp(min=1)
    fiducial, related = _fiducials(
        local.template.transpose(1, 2),
        trust=trusts.sum(-1) / filled[:, None],
        votes=((local.similarity > _RELATED) & segments.mask).sum(-1) / filled.to(trust.dtype),
    )
    shift = segments.join(local.shift + fiducial[..., None])
    similarity = segments.join(local.similarity * related[..., None])

    others = mask & (similarity < _RELATED)
    shift = shift.masked_scatter(others, _own_deflections(trace, centre, trust, others))
    r_s = ((centre + shift.double()) / trace.fs).clamp(min=0).minimum(trace.duration_s[:, None])
    return Alignment(r_s.masked_fill(~mask, math.nan), similarity * mask, segments.join(local.size))


def _fiducials(templates: Tensor, *, trust: Tensor, votes: Tensor) -> tuple[Tensor, Tensor]:
    """`(record, segment)`: the fiducial point in each template, and whether it is like the rest.

    Templates are matched like beats, so the point cannot hop from R to S as the shape changes.
    """
    own = main_deflection(templates.transpose(1, 2), trust.mT)
    if votes.shape[-1] == 1:
        return own, votes > 0
    alone = (votes > 0).sum(-1, keepdim=True) < 2
    whole = match_dominant(templates, trust=trust, votes=votes)
    shared = whole.shift + main_deflection(whole.template, trust.sum(-1))[:, None]
    similarity = whole.similarity.masked_fill(votes == 0, math.nan)
    gradual = (similarity - shifted(similarity, 1)).abs() < _GRADUAL
    gradual = (gradual | shifted(gradual, -1, fill=False)) & (similarity > _SAME_ORIGIN / 2)
    related = (similarity > _SAME_ORIGIN) | gradual | alone & (votes > 0)
    return torch.where(alone, own, shared), related


def _match_segments(trace: Trace, centre: Tensor, trust: Tensor, votes: Tensor) -> Match:
    """`match_dominant` over `(record, segment)`, a tile at a time."""
    n_records, n_segments, n_beats = centre.shape
    budget = chunk_size(_TILE_SAMPLES, centre.device)
    per_tile = max(1, budget // (len(trace.leads) * n_beats * (2 * REACH + 1)))
    tile_records = max(1, per_tile // n_segments)

    def tile(rows: slice, span: slice) -> Match:
        at = centre[rows, span]
        windows = around(
            trace.signal[rows], trace.lengths[rows], at.flatten(1), first=-REACH, last=REACH
        )
        windows = windows.unflatten(2, at.shape[1:]).transpose(1, 2).contiguous()
        return match_dominant(windows, trust=trust[rows, span], votes=votes[rows, span])

    def joined(parts: list[Match], dim: int) -> Match:
        fields = zip(*(vars(part).values() for part in parts), strict=True)
        return Match(*(torch.cat(field, dim) for field in fields)) if parts[1:] else parts[0]

    spans = [slice(first, first + per_tile) for first in range(0, n_segments, per_tile)]
    bands = [slice(first, first + tile_records) for first in range(0, n_records, tile_records)]
    return joined([joined([tile(rows, span) for span in spans], 1) for rows in bands], 0)


def _own_deflections(trace: Trace, centre: Tensor, trust: Tensor, wanted: Tensor) -> Tensor:
    """One shift for each wanted beat, in the order of `nonzero`."""
    record, beat = wanted.nonzero().unbind(-1)
    start, size = centre[record, beat] - _OWN_REACH, 2 * _OWN_REACH + 1
    waves = cut_from(trace.signal, record, start, size=size, lengths=trace.lengths)
    return main_deflection(waves, trust[record, :, beat])
