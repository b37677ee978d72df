"""Statistics of padded tensors.

The mask broadcasts against the values. Masked values may be NaN, and get no gradient. A slice with
nothing unmasked gives 0: callers decide from the mask whether there is a value.
"""

import math

import torch
from torch import Tensor

from torchrepol.ops.chunks import is_cpu
from torchrepol.ops.constants import counting, or_else
from torchrepol.ops.iterations import MEDIAN_ROUNDING, WEISZFELD_STEPS
from torchrepol.ops.order import at_ranks
from torchrepol.ops.precision import precise
from torchrepol.ops.safe import safe_divide, safe_sqrt


def is_number(x: Tensor) -> Tensor:
    """Not NaN, in a quarter of the steps that `isfinite` takes."""
    return x == x


def length_mask(lengths: Tensor, size: int) -> Tensor:
    """`(..., size)`, true before each length."""
    return counting(size, device=lengths.device) < lengths[..., None]


@precise("x", integers=True)
def masked_mean(x: Tensor, mask: Tensor, *, dim: int = -1, keepdim: bool = False) -> Tensor:
    """Compute the mean of the selected values.

    Parameters
    ----------
    x : Tensor
        The values. Those that are not selected may be NaN.
    mask : boolean Tensor
        True for the values to use. It broadcasts against `x`.
    dim : int
        The dimension to reduce.
    keepdim : bool
        Whether to keep that dimension, with size 1.

    Returns
    -------
    Tensor
        The mean, or 0 if nothing is selected. It is differentiable with respect to the selected
        values.
    """
    total = or_else(mask, x, 0).sum(dim, keepdim=keepdim)
    return total / _count(x, mask, dim, keepdim).clamp(min=1)


def masked_centred(x: Tensor, mask: Tensor, *, dim: int = -1) -> Tensor:
    """Less its mean, and 0 where it is masked."""
    return or_else(mask, x - masked_mean(x, mask, dim=dim, keepdim=True), 0)


def masked_slope(x: Tensor, y: Tensor, mask: Tensor) -> Tensor:
    """The slope of the least-squares line of `y` against `x`, along the last axis."""
    x = masked_centred(x, mask)
    return safe_divide((x * masked_centred(y, mask)).sum(-1), x.square().sum(-1))


@precise("x", integers=True)
def masked_variance(x: Tensor, mask: Tensor, *, dim: int = -1) -> Tensor:
    """Compute the unbiased sample variance of the selected values.

    Parameters
    ----------
    x : Tensor
        The values. Those that are not selected may be NaN.
    mask : boolean Tensor
        True for the values to use. It broadcasts against `x`.
    dim : int
        The dimension to reduce.

    Returns
    -------
    Tensor
        The variance, or 0 if fewer than two values are selected. It is differentiable with respect
        to the selected values.
    """
    return masked_centred(x, mask, dim=dim).square().sum(dim) / (_count(x, mask, dim) - 1).clamp(
        min=1
    )


@precise("x", "y", integers=True)
def masked_correlation(x: Tensor, y: Tensor, mask: Tensor, *, dim: int = -1) -> Tensor:
    """Compute Pearson's correlation of the selected pairs of values.

    Parameters
    ----------
    x, y : Tensor
        The values. Those that are not selected may be NaN.
    mask : boolean Tensor
        True for the pairs to use. It broadcasts against `x` and `y`.
    dim : int
        The dimension to reduce.

    Returns
    -------
    Tensor
        The correlation, or 0 if either side is constant or nothing is selected. It is
        differentiable with respect to the selected values.
    """
    x, y = masked_centred(x, mask, dim=dim), masked_centred(y, mask, dim=dim)
    scale = safe_sqrt(x.square().sum(dim)) * safe_sqrt(y.square().sum(dim))
    return safe_divide((x * y).sum(dim), scale)


@precise("x")
def masked_quantile(
    x: Tensor, mask: Tensor, *, q: float, dim: int = -1, keepdim: bool = False
) -> Tensor:
    """Compute a quantile of the selected values, with linear interpolation as in NumPy.

    Parameters
    ----------
    x : Tensor
        The values. Those that are not selected may be NaN.
    mask : boolean Tensor
        True for the values to use. It broadcasts against `x`.
    q : float
        The quantile, from 0 to 1.
    dim : int
        The dimension to reduce.
    keepdim : bool
        Whether to keep that dimension, with size 1.

    Returns
    -------
    Tensor
        The quantile, or 0 if nothing is selected. The gradient reaches the one or two values that
        determine it. A stable sort makes it deterministic on CUDA.
    """
    values = or_else(mask, x, math.inf)
    last = mask.expand_as(values).sum(dim, keepdim=True, dtype=torch.float64).sub_(1)
    position = last.relu().mul_(q)
    places = torch.cat([position, position.ceil()], dim).long()
    ranked = at_ranks(values.movedim(dim, -1), places.movedim(dim, -1))
    below, above = ranked.movedim(-1, dim).chunk(2, dim)
    value = torch.lerp(below, above, position.frac_().to(x.dtype)).masked_fill(last < 0, 0)
    return value if keepdim else value.squeeze(dim)


@precise("x")
def masked_median(x: Tensor, mask: Tensor, *, dim: int = -1, keepdim: bool = False) -> Tensor:
    """Compute the median of the selected values.

    Parameters
    ----------
    x : Tensor
        The values. Those that are not selected may be NaN.
    mask : boolean Tensor
        True for the values to use. It broadcasts against `x`.
    dim : int
        The dimension to reduce.
    keepdim : bool
        Whether to keep that dimension, with size 1.

    Returns
    -------
    Tensor
        The middle value or the mean of the middle two, or 0 if nothing is selected. The gradient
        reaches only those values.
    """
    return masked_quantile(x, mask, q=0.5, dim=dim, keepdim=keepdim)


def nan_median(x: Tensor, *, keepdim: bool = False) -> Tensor:
    """The lower median of the numbers along the last axis; NaN of none. It serves choices.

    `Tensor.nanmedian` is refused on CUDA in deterministic mode, for the sake of its indices.
    """
    if is_cpu(x.device):
        value = at_ranks(x, (is_number(x).sum(-1, keepdim=True) - 1).clamp(min=0) // 2)
    else:
        ordered = x.sort().values
        # NaN sorts last, so every second number after the first moves the middle on by one.
        value = ordered.gather(-1, is_number(ordered[..., 2::2]).sum(-1, keepdim=True))
    return value if keepdim else value[..., 0]


@precise("x", integers=True)
def masked_smooth_median(x: Tensor, mask: Tensor) -> Tensor:
    """Compute an approximate median that is a smooth function of the selected values.

    The plain median depends on one value at a time, so its gradient jumps from beat to beat along a
    wave. This function takes 8 steps of Weiszfeld's algorithm towards the m that minimizes Σ √((x −
    m)² + δ²), where δ is a small fraction of the values' spread. The result scales and shifts with
    the values.

    Parameters
    ----------
    x : Tensor, shape (..., n)
        The values. Those that are not selected may be NaN.
    mask : boolean Tensor, shape (..., n)
        True for the values to use. It broadcasts against `x`.

    Returns
    -------
    Tensor, shape (...)
        The smooth median, or 0 if nothing is selected. It is differentiable with respect to the
        selected values.
    """
    mean, weight = masked_mean(x, mask, keepdim=True), mask.to(x.dtype)
    deviation, count = or_else(mask, x - mean, 0), _count(x, mask, -1, True).clamp(min=1)
    scale = safe_sqrt(deviation.square().sum(-1, keepdim=True) / count)
    start, total = safe_divide(deviation, scale), count.to(x.dtype)
    residual, reach = start, MEDIAN_ROUNDING * total
    for _ in range(WEISZFELD_STEPS):
        nearness = torch.addcmul((reach / total).square(), residual, residual).rsqrt_() * weight
        total = nearness.sum(-1, keepdim=True).clamp(min=1e-3)
        centre = (nearness * start).sum(-1, keepdim=True) / total
        residual = start - centre
    return mean.addcmul(scale, centre)[..., 0]


def _count(x: Tensor, mask: Tensor, dim: int, keepdim: bool = False) -> Tensor:
    rank = max(x.ndim, mask.ndim)
    mask = mask[(None,) * (rank - mask.ndim)]
    count = mask.sum(dim, keepdim=keepdim)
    return count * x.shape[dim] if mask.shape[dim] == 1 else count
