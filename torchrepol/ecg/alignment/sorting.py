"""Which peaks are beats rather than noise, and which beats are of the dominant shape."""

import math

import torch
from torch import Tensor

from torchrepol.ecg.alignment.fiducials import Alignment
from torchrepol.ecg.beat_windows import runs_of
from torchrepol.ecg.envelope import Envelope
from torchrepol.ecg.trace import SINGLE_BEAT_S
from torchrepol.ops.masked import is_number
from torchrepol.ops.sequences import any_between, running_mean, shifted

# A peak this many times the noise floor is evidence of a heart whatever its shape. The lower it is,
# the better it must match the others.
_CLEAR_CONTRAST = 16.0
# Reach in beats, and the share of them that must be evidence.
_NEARBY, _WIDELY = (3, 0.45), (15, 0.4)
# Fewer beats than this, among more peaks of noise, are chance.
_BY_CHANCE = 16
# Distance from the edge, and size beside the template.
_EDGE_S, _FAINT = 0.06, 0.4
# Where a gap may hide the complex to which a peak belongs, and what that peak stays under.
_GAP_REACH_S = (-0.4, 0.25)
_REMNANT_HEIGHT, _REMNANT_SIMILARITY = 0.6, 0.7

# 1 − correlation may be this many times the usual, within these limits.
_UNLIKE, _UNLIKE_LIMITS = 7.0, (0.05, 0.15)
_BLURRED = 0.04
_SIZE_RATIO = 1.6
_FEWEST_ALIKE = 0.2

# The room that a stored median beat needs before and after its QRS complex, and its usual place.
_LONE_ROOM_S, _LONE_PLACE = (0.1, 0.3), 0.4


def in_noise(alignment: Alignment, contrast: Tensor) -> Tensor:
    """`(record, beat)`: peaks in segments where few rise above the noise or share a shape."""
    mask, unlike = is_number(alignment.r_s), 1 - alignment.similarity.clamp(min=0)
    clear = unlike < (contrast / _CLEAR_CONTRAST) ** 3
    nearby, widely = (
        running_mean(clear.to(contrast.dtype), mask, reach=reach) > share
        for reach, share in (_NEARBY, _WIDELY)
    )
    real = mask & widely & (clear | nearby)
    count = real.sum(-1, keepdim=True)
    return mask & (~real | (count < _BY_CHANCE) & (3 * count < mask.sum(-1, keepdim=True)))


def lone_beat(alignment: Alignment, contrast: Tensor, duration_s: Tensor) -> Tensor:
    """`(record, beat)`: the one beat of a stored median beat, whose edges may show two more."""
    r_s, duration_s = alignment.r_s, duration_s[:, None]
    fits = (r_s > _LONE_ROOM_S[0]) & (r_s < duration_s - _LONE_ROOM_S[1])
    fits &= (duration_s < SINGLE_BEAT_S) & (contrast > _CLEAR_CONTRAST)
    off_s = torch.where(fits, (r_s - _LONE_PLACE * duration_s).abs(), math.inf)
    return fits & (off_s == off_s.amin(-1, keepdim=True))


def edge_transient(alignment: Alignment, duration_s: Tensor) -> Tensor:
    """`(record, beat)`: a faint peak at the very edge, where the filter rings, as with mains."""
    distance_s = alignment.r_s.minimum(duration_s[:, None] - alignment.r_s)
    return (distance_s < _EDGE_S) & (alignment.size < _FAINT)


def gap_remnant(alignment: Alignment, height: Tensor, envelope: Envelope) -> Tensor:
    """`(record, beat)`: a faint peak beside a gap: the T or P wave of a complex that it hides."""
    first, last = (envelope.frame_at(alignment.r_s + reach_s) for reach_s in _GAP_REACH_S)
    beside = any_between(~envelope.sound.any(1), first, last)
    unlike = (alignment.size < _FAINT) | (alignment.similarity < _REMNANT_SIMILARITY)
    return beside & unlike & (height < _REMNANT_HEIGHT)


def of_dominant_shape(alignment: Alignment, contrast: Tensor) -> Tensor:
    """`(record, beat)`: matches the template in shape and size, allowing for the local noise."""
    unlike, size = 1 - alignment.similarity, alignment.size
    runs = runs_of(is_number(alignment.r_s))
    related = is_number(alignment.r_s) & (unlike < _UNLIKE_LIMITS[1])
    usual = runs.usual(unlike, related)
    # A shape that is both blurred and faint, like a heartbeat leaking into noise, is of no use.
    related &= (usual < _BLURRED) | (runs.usual(contrast, related) > _CLEAR_CONTRAST)
    limit = (_UNLIKE * usual).clamp(*_UNLIKE_LIMITS)
    ratio = size / runs.usual(size, related)
    alike = related & (unlike < limit) & (ratio.log().abs() < math.log(_SIZE_RATIO))
    # A shape that few beats share dominates nothing; a lone beat only matches itself.
    count = alike.sum(-1, keepdim=True)
    return alike & (count > 1) & (count > _FEWEST_ALIKE * runs.mask.sum((1, 2))[:, None])


def votes_by_timing(time_s: Tensor) -> Tensor:
    """Each beat's weight in choosing the dominant shape.

    Early beats weigh less, because in bigeminy the normal and ectopic shapes are equally common.
    """
    rr_s = time_s - shifted(time_s, 1)
    return torch.where(rr_s < 0.85 * shifted(rr_s, 1), 0.3, 1.0)
