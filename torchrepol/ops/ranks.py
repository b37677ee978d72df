"""Ranks and rank correlation. Ranks are steps, so nothing here carries a gradient."""

import math

import torch
from torch import Tensor

from torchrepol.ops.masked import masked_correlation
from torchrepol.ops.precision import precise


@torch.no_grad()
def ranks(x: Tensor, mask: Tensor) -> Tensor:
    """Ranks from 1 along the last axis; ties share their mean rank, and masked values get 0."""
    x = torch.where(mask, x, math.inf).contiguous()
    ordered = x.sort().values
    below = torch.searchsorted(ordered, x)
    through = torch.searchsorted(ordered, x, right=True).minimum(mask.expand_as(x).sum(-1, True))
    return (below + through + 1).to(x.dtype) / 2 * mask


@precise("x", "y", integers=True)
def spearman(x: Tensor, y: Tensor, mask: Tensor | None = None) -> Tensor:
    """Compute Spearman's rank correlation. Tied values share their mean rank.

    Parameters
    ----------
    x, y : Tensor, shape (..., n)
        The values.
    mask : boolean Tensor, shape (..., n), optional
        True for the pairs to use. By default all are used.

    Returns
    -------
    Tensor, shape (...)
        The correlation, or 0 if either side is constant. It is not differentiable.
    """
    if mask is None:
        mask = torch.ones(x.shape[-1], dtype=torch.bool, device=x.device)
    return masked_correlation(ranks(x, mask), ranks(y, mask), mask)
