"""The T wave's beat-to-beat variation: its random part, and the part that follows breathing.

A linear combination of leads is a lead, with the same theory. So the variances of w1 and w2 are
pooled over the combinations in which each part stands clearest.
"""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import softshrink

from torchrepol.indices.vindex.even_leads import whitening
from torchrepol.indices.vindex.observations import Observations
from torchrepol.ops.constants import constant
from torchrepol.ops.linalg import least_squares, matmul, symmetric_eigen, without
from torchrepol.ops.masked import masked_mean
from torchrepol.ops.safe import safe_divide, safe_sqrt

# w2 is held in this unit, so that both factors count alike in choosing beats and leads.
_TYPICAL_MS = 36.0
_BREATHING_COMPONENTS = 3
# A beat this far from the rest, in mean squared standard deviations of w1 and w2, counts half.
_OUTLIER_DISTANCE = 2.5
# A lead counts by a power of total / (total + noise). The shares describe the clearest leads.
_CLARITY_POWER, _CLARITY_POWER_OF_SHARES = 4, 12
# The relative SD by which the noise before a QRS complex may differ from that under the T wave.
_NOISE_ERROR = 0.05
# A pattern of breathing counts half where its variance is this many times that of all else. So no
# pattern counts for more than another, however deep the breaths are.
_HALF_WEIGHT = 2.0
# Where breathing explains no more than chance does, this share of it stands in for a variance.
_LEAST_BREATHING = 0.05
# The muscle that the clearest leads see may recover this much before or after the whole. A larger
# offset is that of the dominant T wave, which a late patch draws away from the mean recovery time.
_LARGEST_OFFSET_MS = 10.0
_RIDGE = 1e-8


class Variances(NamedTuple):
    net: Tensor
    """`(record, 2)`: the pooled variances of w1, and of w2 in ms², less those of the noise."""
    covariance: Tensor
    """`(record, 2, 2)`, of the errors of `net`."""


@dataclass(frozen=True, eq=False)
class Variation:
    """The first dimension is the record."""

    random: Variances
    breathing: Variances
    noise_share: Tensor
    breathing_share: Tensor
    size: Tensor
    """The SD of w1 that no cause explains, as a share of the mean w1."""


def beat_to_beat_variation(seen: Observations) -> Variation:
    """T waves and quiet stretches go through the same steps, stacked along a first dimension."""
    masks = torch.stack([seen.beat_mask, seen.noise_mask])
    mean = masked_mean(seen.factors[:, :, 0], seen.beat_mask[..., None], dim=1)
    # A shift or gain of the whole T wave acts along the mean w1.
    factors = without(torch.stack([seen.factors, seen.noise]), mean[:, None, None])
    factors = factors / _units(factors.device)[:, None]
    breaths = _breaths(seen)
    causes = torch.cat([seen.timing, breaths], -1)
    weight = _beat_weights(factors, causes, masks, seen.n_leads)
    own = _residuals(factors, causes, weight)
    with_breathing = _residuals(factors[0], seen.timing, weight[0])
    count = safe_divide(weight.sum(-1).square(), weight.square().sum(-1))

    (unexplained, noise), total = _scatter(own), _scatter(with_breathing)
    clearest = _lead_weights(total, noise, _CLARITY_POWER_OF_SHARES)
    parts = (torch.stack([total, noise, total - unexplained]) * clearest).sum((-2, -1))
    noise_share, breathing_share = safe_divide(parts[1:], parts[0]).clamp(0, 1)
    return Variation(
        random=_random(own, noise, weight, count / (count - causes.shape[-1]).clamp(min=1)),
        breathing=_breathing(with_breathing - own[0], own[0], count[0], breaths.shape[-1]),
        noise_share=noise_share,
        breathing_share=breathing_share,
        size=safe_sqrt(safe_divide(own[0, :, :, 0].square().sum((1, 2)), mean.square().sum(-1))),
    )


def _random(own: Tensor, noise: Tensor, weight: Tensor, inflation: Tensor) -> Variances:
    """Of the residuals `(2, record, beat, 2, lead)` of the T waves and of the quiet stretches."""
    w1, w2 = own.unbind(-2)
    # Leads that were chosen by w2 too would be those in which its weak variance is high by luck.
    leads = _lead_weights(2 * w1[0].mT @ w1[0], noise, _CLARITY_POWER)
    weighted = w1 @ leads
    moments = (weighted[..., None, :] * own).sum((-3, -1))
    first, mixed = (moments[0] - moments[1]).unbind(-1)
    excess = softshrink(safe_divide(mixed, first.relu()), _LARGEST_OFFSET_MS / _TYPICAL_MS)
    w2 = w2 - excess[:, None, None] * w1

    power = torch.stack([weighted * w1, w2 @ leads * w2], -2).sum(-1) * _units(own.device).square()
    totals = power.sum(-2, keepdim=True)
    influence = power - safe_divide(weight, weight.sum(-1, keepdim=True))[..., None] * totals
    covariance = (influence.mT @ influence * inflation[..., None, None]).sum(0)
    covariance = covariance + matmul(_NOISE_ERROR**2 * totals[1].mT, totals[1])
    return Variances((totals[0] - totals[1])[:, 0], covariance)


def _breathing(explained: Tensor, residuals: Tensor, count: Tensor, n_terms: int) -> Variances:
    """Of what `n_terms` regressors explain, `(record, beat, 2, lead)`, of `count` beats."""
    by_factor = torch.stack([explained, residuals]).transpose(-3, -2)
    scatters = by_factor.mT @ by_factor
    both = (scatters[0] + _HALF_WEIGHT * scatters[1]).sum(1, keepdim=True)
    breath, rest = torch.linalg.inv_ex(_ridged(both)).inverse @ scatters
    share, square = 1 / count.clamp(min=1)[:, None], _units(count.device).square()
    seen, chance = _trace(breath), n_terms * share * _trace(rest)
    net = (seen - chance).relu() + _LEAST_BREATHING * seen
    # The variance of a noncentral χ².
    error = share * ((4 * breath + 2 * n_terms * share[..., None, None] * rest) * rest.mT).sum(
        (-2, -1)
    )
    return Variances(net * square, torch.diag_embed(error * square.square()))


def _breaths(seen: Observations) -> Tensor:
    """`(record, beat, regressor)`: how the QRS complex varies beyond noise and f-waves."""
    noise, quiet = seen.noise[:, :, 0], seen.noise_mask[..., None]
    noise = (noise - masked_mean(noise, quiet, dim=1, keepdim=True)) * quiet
    sizes = seen.qrs - masked_mean(seen.qrs, seen.beat_mask[..., None, None], dim=1, keepdim=True)
    sizes = (sizes @ whitening(_ridged(noise.mT @ noise, 1e-4))[:, None]).flatten(2)
    chosen = sizes * seen.beat_mask[..., None]
    axes = symmetric_eigen(chosen.mT @ chosen)[1][..., :_BREATHING_COMPONENTS]
    components = sizes @ axes * seen.usable[..., None]
    # The breath has moved on by the time of the T wave, which the neighbouring beats tell. The
    # square stands for the lead field's curvature.
    depth = components[..., :1]
    return torch.cat([components, depth.roll(1, 1), depth.roll(-1, 1), depth.square()], -1)


def _beat_weights(factors: Tensor, causes: Tensor, mask: Tensor, n_leads: Tensor) -> Tensor:
    residuals = _residuals(factors, causes, mask.double())
    whitened = residuals.flatten(-3, -2) @ whitening(_ridged(_scatter(residuals)))
    leverage = whitened.view(residuals.shape).square().sum((-2, -1))
    distance = leverage * mask.sum(-1, keepdim=True) / (n_leads[:, None] - 1).clamp(min=1)
    return mask / (1 + (distance / _OUTLIER_DISTANCE) ** 3)


def _residuals(factors: Tensor, causes: Tensor, weight: Tensor) -> Tensor:
    """What the causes leave unexplained, scaled so that squares sum to the variance."""
    root = safe_sqrt(weight)[..., None]
    design, target = causes * root, factors.flatten(-2) * root
    freedom = (weight.sum(-1) - causes.shape[-1]).clamp(min=1)[..., None, None]
    return ((target - design @ least_squares(design, target)) * freedom.rsqrt()).view(factors.shape)


def _lead_weights(total: Tensor, noise: Tensor, power: int) -> Tensor:
    """W, for which xᵀ W x sums the generalized eigenvectors of the two, each by its clarity.

    Each has unit variance before that, so that no part of the heart dominates.
    """
    inverse = torch.linalg.inv_ex(_ridged(total + noise)).inverse
    return (inverse @ total).matrix_power(power - 1) @ inverse


def _scatter(residuals: Tensor) -> Tensor:
    """`(..., lead, lead)`, summed over beats and both factors."""
    rows = residuals.flatten(-3, -2)
    return rows.mT @ rows


def _ridged(scatter: Tensor, ridge: float = _RIDGE) -> Tensor:
    """Add a ridge, so that directions without variance do not make the matrix singular."""
    diagonal = scatter.diagonal(dim1=-2, dim2=-1)
    floor = ridge * diagonal.sum(-1, keepdim=True) + 1e-30
    return scatter + torch.diag_embed(floor.expand_as(diagonal))


def _trace(matrix: Tensor) -> Tensor:
    return matrix.diagonal(dim1=-2, dim2=-1).sum(-1)


@constant
def _units(device: torch.device) -> Tensor:
    return torch.tensor([1, _TYPICAL_MS], dtype=torch.float64, device=device)
