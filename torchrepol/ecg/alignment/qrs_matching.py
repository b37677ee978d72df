"""The dominant QRS shape of a group of complexes, and where and how well each one matches it.

Windows are `(..., lead, beat, time)` and reach `REACH` samples to either side of a rough position.
Sizes are in samples of the trace, 5 ms each.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn import functional

from torchrepol.ecg.beat_windows import spread
from torchrepol.ops.constants import constant, counting, from_host
from torchrepol.ops.linalg import without
from torchrepol.ops.masked import nan_median

# The complex that is compared, and how far from the rough position it is looked for.
_CORE = 18
_SEARCH = 12
# Samples on either side of the best whole shift, through which a polynomial finds the fraction.
_FINE = 2
REACH = _CORE + _SEARCH + _FINE
_TERMS = 17
_SEED_PAIRS = 8
# Correlations from which two sampled beats are of a kind, and a beat counts in the template.
_KIN = 0.8
_MEMBER = 0.85
_MAIN_DEFLECTION_WIDTH = 12.0
# Among this many leads, one that holds this share of a beat's misfit has an artefact.
_MANY_LEADS, _ODD_ONE_OUT = 5, 0.5


@dataclass(frozen=True, eq=False)
class Match:
    """The result of `match_dominant`. All tensors except the template are `(..., beat)`."""

    shift: Tensor
    """Samples from the window's centre to the point that corresponds to the template's centre."""
    similarity: Tensor
    """The correlation with the template, over all leads."""
    size: Tensor
    """The amplitude, as a multiple of the template's."""
    template: Tensor
    """`(..., lead, time)`, a window like the others."""


def match_dominant(windows: Tensor, *, trust: Tensor, votes: Tensor) -> Match:
    """Learn the shape that has the most `votes` `(..., beat)`, and match every window with it.

    `trust` `(..., lead, beat)` weighs each lead of each beat. Zero-vote beats are left out.
    """
    shape = _shape_operator(windows.dtype, windows.device)
    seed = _seed(_middle(windows, _CORE), trust, votes, shape)
    whole = _best_shift(windows, trust, seed @ shape.T)
    near = _moved(windows, whole, _CORE + _FINE)
    shapes = _middle(near, _CORE) @ shape
    energy = (shapes.square().sum(-1) * trust).sum(-2).sqrt()

    alike = _projection(shapes, seed, trust)[0] > _MEMBER * energy
    members = functional.normalize(trust * (alike & (votes > 0))[..., None, :], p=1, dim=-1)
    mean = (members[..., None, :] @ near)[..., 0, :]

    shift = whole + _fraction(near, trust, mean)

    # What the template's slope explains is a fraction of a sample, not another shape.
    core = _middle(mean, _CORE) @ shape
    slope = (_middle(mean, _CORE, 1) - _middle(mean, _CORE, -1)) @ shape
    if trust.shape[-2] >= _MANY_LEADS:
        misfit = (shapes - core[..., None, :]).square().sum(-1) * trust
        odd = misfit > _ODD_ONE_OUT * misfit.sum(-2, keepdim=True)
        trust = trust * ~(odd & ((trust > 0).sum(-2, keepdim=True) >= _MANY_LEADS))
        energy = (shapes.square().sum(-1) * trust).sum(-2).sqrt()
    along, length = _projection(shapes, core, trust)
    across = _projection(shapes, without(slope, core), trust)[0].abs().minimum(along / 3)
    similarity = _ratio(torch.hypot(along, across) * (along > 0), energy).clamp(max=1)

    held = counting(-_SEARCH, mean.shape[-1] + _SEARCH, device=mean.device)
    template = mean[..., held.clamp(0, mean.shape[-1] - 1)]
    return Match(shift, similarity, _ratio(along, length), template)


def main_deflection(waves: Tensor, trust: Tensor) -> Tensor:
    """Samples from the centre of `(..., lead, time)` to its largest deflection over all leads."""
    for _ in range(4):  # A pacing spike is tall, but too thin to survive this.
        waves = (waves[..., 1:] + waves[..., :-1]) / 2
    waves = waves - (waves[..., :1] + nan_median(waves, keepdim=True) + waves[..., -1:]) / 3
    power = (waves.square() * trust[..., None]).sum(-2)
    reach = power.shape[-1] // 2
    step = torch.arange(-reach, reach + 1, dtype=power.dtype, device=power.device)
    power = power * (-0.5 * (step / _MAIN_DEFLECTION_WIDTH) ** 2).exp()
    top = power[..., 1:-1].argmax(-1, keepdim=True)
    left, middle, right = (power.gather(-1, top + offset)[..., 0] for offset in range(3))
    fraction = _ratio(right - left, 4 * middle - 2 * (left + right)).clamp(-1, 1)
    return top[..., 0] + 1 - reach + fraction


def _middle(windows: Tensor, reach: int, offset: int = 0) -> Tensor:
    return windows.narrow(-1, windows.shape[-1] // 2 - reach + offset, 2 * reach + 1)


def _moved(windows: Tensor, shift: Tensor, reach: int) -> Tensor:
    index = shift[..., None] + counting(REACH - reach, REACH + reach + 1, device=shift.device)
    return windows.gather(-1, index[..., None, :, :].expand(*windows.shape[:-1], -1))


@constant
def _taper(size: int, dtype: torch.dtype, device: torch.device) -> Tensor:
    position = torch.linspace(-1, 1, size + 2, dtype=dtype, device=device)[1:-1]
    return (1 - position**4).square()


@from_host
def _shape_operator(dtype: torch.dtype, device: torch.device) -> Tensor:
    """`(time, term)`: tapers a complex, removes a linear baseline, and keeps 0 to 45 Hz."""
    taper = _taper(2 * _CORE + 1, dtype, device).sqrt()
    step = torch.arange(len(taper), dtype=dtype, device=device)
    trends = functional.normalize(torch.stack([taper, taper * (step - _CORE)]), dim=-1)
    cosines = (math.pi / len(step) * (step[:, None] + 0.5) * step[:_TERMS]).cos()
    cosines = functional.normalize(cosines, dim=0)
    return taper[:, None] * (cosines - trends.T @ (trends @ cosines))


def _seed(cores: Tensor, trust: Tensor, votes: Tensor, shape: Tensor) -> Tensor:
    """The mean shape around the medoid of a sample. Pairs keep the sample fair in bigeminy."""
    rows = votes.flatten(0, -2)
    first, present = (x.view(*votes.shape[:-1], -1) for x in spread(rows > 0, most=_SEED_PAIRS))
    chosen = torch.cat([first, first + 1], -1)
    votes = functional.pad(votes, (0, 1)).gather(-1, chosen) * torch.cat([present, present], -1)
    chosen = chosen.clamp(max=cores.shape[-2] - 1)[..., None, :].expand(*trust.shape[:-1], -1)
    trust = trust.gather(-1, chosen)
    shapes = cores.gather(-2, chosen[..., None].expand(*chosen.shape, len(shape))) @ shape
    unit = (shapes * trust.sqrt()[..., None]).transpose(-3, -2).flatten(-2)
    unit = functional.normalize(unit, dim=-1, eps=1e-20)
    support = ((unit @ unit.mT - _KIN) * votes[..., None, :]).clamp(min=0)
    # Rounding leaves it to order, not to floating-point noise, which of two equal beats wins.
    medoid = (support.sum(-1) * (votes > 0)).round(decimals=3).argmax(-1)[..., None, None]
    kin = support.gather(-2, medoid.expand(*medoid.shape[:-1], votes.shape[-1])) * trust
    return (functional.normalize(kin, p=1, dim=-1, eps=1e-30)[..., None, :] @ shapes)[..., 0, :]


def _sliding(windows: Tensor, trust: Tensor, kernel: Tensor) -> Tensor:
    """`(..., beat, shift)`: the product with `kernel` `(..., lead, time)` at every shift."""
    slack = windows.shape[-1] - kernel.shape[-1]
    delayed = functional.pad(kernel, (slack, slack)).unfold(-1, windows.shape[-1], 1)
    products = delayed.contiguous() @ windows.mT
    return products.mul_(trust[..., None, :]).sum(-3).flip(-2).mT


def _best_shift(windows: Tensor, trust: Tensor, kernel: Tensor) -> Tensor:
    return _sliding(_middle(windows, _CORE + _SEARCH), trust, kernel).argmax(-1) - _SEARCH


def _projection(shapes: Tensor, template: Tensor, trust: Tensor) -> tuple[Tensor, Tensor]:
    """Each beat's projection on the template, and the template's norm.

    Both use that beat's lead weights.
    """
    length = (template.square().sum(-1, keepdim=True) * trust).sum(-2).sqrt()
    product = (shapes * template[..., None, :]).sum(-1)
    return _ratio((product * trust).sum(-2), length), length


def _ratio(numerator: Tensor, denominator: Tensor) -> Tensor:
    """A cheaper `safe_divide`, as there is no gradient to protect."""
    return (numerator / denominator).nan_to_num_(0, 0, 0)


def _fraction(near: Tensor, trust: Tensor, mean: Tensor) -> Tensor:
    """The sub-sample shift that makes a beat's slope orthogonal to the template's curvature.

    Differencing suppresses baseline wander and f-waves. The kernel is orthogonal to each lead's own
    template, so a change of gain, as from breathing, does not move the result.
    """
    slope = _middle(mean, _CORE).diff()
    curvature = (_middle(mean, _CORE, 1) - _middle(mean, _CORE, -1)).diff()
    taper = _taper(2 * _CORE, mean.dtype, mean.device)
    level = torch.ones_like(taper)
    slope, curvature = (without(each, level, weight=taper) for each in (slope, curvature))
    kernel = functional.pad(taper * without(curvature, slope, weight=taper), (1, 1)).diff()

    step = torch.arange(-_FINE, _FINE + 1, dtype=near.dtype, device=near.device)
    fit = torch.linalg.inv_ex(torch.linalg.vander(step)).inverse
    terms = _sliding(near, trust, kernel) @ fit.T
    order = (step + _FINE)[1:]
    root = _ratio(-terms[..., :1], terms[..., 1:2]).clamp(-1, 1)
    for _ in range(2):  # Newton's method
        rising = terms[..., 1:] * root ** (order - 1)
        value = terms[..., :1] + root * rising.sum(-1, keepdim=True)
        root = (root - _ratio(value, (order * rising).sum(-1, keepdim=True))).clamp(-_FINE, _FINE)
    return root[..., 0]
