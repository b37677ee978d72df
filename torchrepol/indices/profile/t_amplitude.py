"""The T peaks of a profile, and the straight line through their amplitudes."""

import math
from dataclasses import dataclass

import torch
from scipy import special
from torch import Tensor

from torchrepol.delineation import DelineationSettings, delineate_beat
from torchrepol.functional import t_amplitude_slope
from torchrepol.indices.time_blocks import MOST, TimeBlocks
from torchrepol.ops.masked import masked_centred, masked_slope, masked_smooth_median
from torchrepol.ops.safe import safe_divide, safe_sqrt
from torchrepol.ops.windows import interpolate

# Without one block, a bin still counts if it keeps this share of its beats.
_LEAST_LEFT = 0.25


def t_peaks(
    beats: Tensor, rr_ms: Tensor, *, fs: float, r_s: float, settings: DelineationSettings
) -> tuple[Tensor, Tensor]:
    """For beats `(..., bin, time)`, the T peak's time after R in ms, or NaN, and its amplitude.

    Both carry the gradient.
    """
    rr_s = (rr_ms / 1000).expand(beats.shape[:-1])
    peak_s = delineate_beat(
        beats[..., None, :], fs=fs, r_s=r_s, rr_s=rr_s, settings=settings
    ).t_peak_s
    return 1000 * (peak_s - r_s), interpolate(beats, peak_s[..., None] * fs)[..., 0]


@dataclass(frozen=True, eq=False)
class Line:
    """A least-squares line, each field `(...)`. The slope and R² carry the gradient."""

    slope: Tensor
    low: Tensor
    high: Tensor
    """The upper limit of the slope's 95 % confidence interval; `low` is the lower one."""
    p: Tensor
    """The two-sided p-value against a slope of 0."""
    r2: Tensor
    fitted: Tensor
    """`(..., point)`."""


def fit_line(x: Tensor, y: Tensor, mask: Tensor) -> Line:
    """Fit `(..., point)`. Fewer than three points under the mask give numbers without meaning."""
    x, y = x.double(), y.double().where(mask, 0)
    slope, r2, fitted = t_amplitude_slope(y, x, mask=mask)
    spread = masked_centred(x, mask).square().sum(-1)
    freedom = (mask.sum(-1) - 2).clamp(min=1)
    error = safe_sqrt(safe_divide((y - fitted).square().sum(-1), spread * freedom))

    # Torch has no Student's distribution function.
    degrees, t = freedom.tolist(), (slope / error.clamp(min=1e-300)).abs().neg().tolist()
    margin = error * error.new_tensor(special.stdtrit(degrees, 0.975).tolist())
    p = error.new_tensor((2 * special.stdtr(degrees, t)).tolist())
    return Line(slope, slope - margin, slope + margin, p, r2, fitted)


def slope_margin(x: Tensor, y: Tensor, mask: Tensor, block: Tensor, blocks: TimeBlocks) -> Tensor:
    """The half-width of the slope's 95 % interval, by a jackknife over blocks of time.

    `x` is `(record, bin)`; `y`, its mask and its block are `(record, bin, member)`. The result is
    infinite if leaving out some block leaves no line to fit.
    """
    number = torch.arange(MOST, device=mask.device)[:, None, None]
    left = mask[:, None] & (block[:, None] != number)
    counted = left.sum(-1) > _LEAST_LEFT * mask.sum(-1)[:, None]
    slopes = masked_slope(x[:, None], masked_smooth_median(y[:, None], left).double(), counted)
    return blocks.margin(slopes).masked_fill((counted.sum(-1) < 2).any(-1), math.inf)
