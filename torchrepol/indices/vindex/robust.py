"""`v_index_ms`: SD(w2) / SD(w1), from the variation that is neither noise nor a change of rate.

Each V-index between 6 and 90 ms is weighed by how well it fits the record's variances. The value
and its interval are the mean and spread of that. `docs/methods/vindex-robust.md` derives the steps.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torchrepol.indices.vindex.observations import Observations
from torchrepol.indices.vindex.variation import Variances, beat_to_beat_variation
from torchrepol.ops.constants import constant
from torchrepol.ops.safe import safe_divide, safe_sqrt

# The candidates, evenly spaced on a logarithmic axis. Published values lie well within them.
_LOWEST_MS, _HIGHEST_MS, _CANDIDATES = 6.0, 90.0, 56
# For recovery times that are spread evenly, this share of their variance widens the T wave.
_WIDENING = 0.6
# These three were set on simulated hearts with random patterns of recovery and two anatomies: the
# mean excess of the ratio over the truth, and the relative SD by which the random variation and
# the breathing each miss it when there is no noise.
_EXCESS, _RANDOM_ERROR, _BREATHING_ERROR = 1.04, 0.14, 0.22
# Breathing's error has the tails of Student's t. The low one is heavier, since breathing hardly
# sees a dispersion that lies across the wall.
_FREEDOM_ABOVE, _FREEDOM_BELOW = 4.0, 1.0
# On those hearts the errors are a tenth larger than the fit expects, so the interval is too.
_SDS_95 = 1.1 * 1.96


@dataclass(frozen=True, eq=False)
class RobustVIndex:
    """All `(record,)`."""

    value_ms: Tensor
    low_ms: Tensor
    high_ms: Tensor
    breathing_weight: Tensor
    """The share of the value's precision that comes from the variation that follows breathing."""
    noise_share: Tensor
    breathing_share: Tensor
    variation: Tensor
    """The SD of w1 that no cause explains, as a share of the mean w1."""


def robust_v_index(seen: Observations) -> RobustVIndex:
    """The gradient passes through the variances, and the weights of beats and leads."""
    variation, log_ms = beat_to_beat_variation(seen), _candidates(seen.width_ms.device)
    ratio = _expected_ratio(log_ms.exp(), seen.width_ms)
    random = _fieller_misfit(variation.random, ratio)
    both = random + _student_misfit(variation.breathing, ratio)
    likelihood = (torch.stack([both, random]) / -2).softmax(-1)
    mean = likelihood @ log_ms
    variance = (likelihood * (log_ms - mean[..., None]).square()).sum(-1)
    value_ms, spread = mean[0].exp(), (_SDS_95 * safe_sqrt(variance[0])).exp()
    return RobustVIndex(
        value_ms=value_ms,
        low_ms=value_ms / spread,
        high_ms=value_ms * spread,
        breathing_weight=(1 - safe_divide(*variance)).clamp(0, 1),
        noise_share=variation.noise_share,
        breathing_share=variation.breathing_share,
        variation=variation.size,
    )


def _expected_ratio(v_index_ms: Tensor, width_ms: Tensor) -> Tensor:
    """var w2 / var w1. A fit of two terms sees less of the earliest and the latest muscle."""
    square = v_index_ms.square()
    # Recovery cannot be spread much wider than the T wave that it makes.
    spread = safe_divide(square, width_ms.square()[:, None]).clamp(max=0.8)
    return _EXCESS**2 * square / ((1 - _WIDENING * spread) * (1 + (2 - _WIDENING) * spread))


def _fieller_misfit(variances: Variances, ratio: Tensor) -> Tensor:
    """χ² of var w2 = ratio · var w1. As in Fieller's method, it avoids dividing by var w1."""
    contrast = torch.stack([-ratio, torch.ones_like(ratio)], -1)
    terms = contrast * variances.net[:, None]
    sampling = (contrast @ variances.covariance * contrast).sum(-1)
    model = 2 * _RANDOM_ERROR**2 * terms.square().sum(-1)
    return safe_divide(terms.sum(-1).square(), sampling + model)


def _student_misfit(variances: Variances, ratio: Tensor) -> Tensor:
    """−2 log likelihood of the same, for positive variances, on the logarithm of their ratio."""
    net = variances.net + 1e-30
    relative = variances.covariance.diagonal(dim1=-2, dim2=-1) / net.square()
    # The last term silences a variance of w1 that is within two standard errors of zero.
    error = _BREATHING_ERROR**2 + relative.sum(-1) / 4 + (4 * relative[:, 0]).square()
    off = ((net[:, 1:] / net[:, :1]).log() - ratio.log()) / 2
    freedom = torch.where(off > 0, _FREEDOM_ABOVE, _FREEDOM_BELOW)
    # Both sides have the curvature of a normal error at 0.
    return (freedom + 1) * (off.square() / ((freedom + 1) * error[:, None])).log1p()


@constant
def _candidates(device: torch.device) -> Tensor:
    bounds = math.log(_LOWEST_MS), math.log(_HIGHEST_MS)
    return torch.linspace(*bounds, _CANDIDATES, dtype=torch.float64, device=device)
