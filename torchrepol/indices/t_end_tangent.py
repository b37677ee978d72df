"""The last limb of a T wave, and where it ends by geometric rules.

Waves are `(..., point)`, read evenly from the isoelectric level. Positions count those points.
"""

import torch
from torch import Tensor

from torchrepol.ops.safe import safe_divide


def steepest_return(wave: Tensor, allowed: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Position, height and slope, `(..., 1)`, of the steepest descent of `wave` where `allowed`.

    The position has no gradient. The slope spans four points, which reduces noise.
    """
    fall = (wave[..., :-4] - wave[..., 4:]) / 4
    at = torch.where(allowed[..., 2:-2], fall, -torch.inf).argmax(-1, keepdim=True)
    return at + 2, wave.gather(-1, at + 2), fall.gather(-1, at)


def tangent_end(wave: Tensor, allowed: Tensor) -> tuple[Tensor, Tensor]:
    """`(...)`: where the steepest tangent meets the baseline, and whether it falls towards it."""
    at, height, fall = steepest_return(wave, allowed)
    return (at + safe_divide(height, fall))[..., 0], (fall > 0)[..., 0]
