"""How much later a beat comes than a template. Delays are in samples, and late is positive.

Beats are `(..., beat, lead, time)`, and a template is `(..., 1, lead, time)`. The estimators differ
in what they allow a beat to do without counting it as a delay.
"""

import torch
from torch import Tensor

from torchrepol.ops.constants import counting
from torchrepol.ops.linalg import without
from torchrepol.ops.masked import masked_mean
from torchrepol.ops.safe import safe_divide, safe_sqrt
from torchrepol.ops.windows import cut_fractional, sums_between

_LEADS_AND_TIME = (-2, -1)


def qrs_delay(beats: Tensor, template: Tensor, taper: Tensor) -> Tensor:
    """One Gauss-Newton step under a taper. Each lead may change its gain, as breathing makes it."""
    slope = without(torch.gradient(template, dim=-1)[0], template, weight=taper)
    return _first_order_delay(beats, slope, slope * taper)


def t_wave_delay(beats: Tensor, template: Tensor, slope: Tensor, inside: Tensor) -> Tensor:
    """One Gauss-Newton step over the samples `inside`, given the template's `slope` per sample.

    Each lead may change its offset, and the whole beat its gain.
    """
    level, slope = ((x - masked_mean(x, inside, keepdim=True)) * inside for x in (template, slope))
    slope = without(slope, level, dim=_LEADS_AND_TIME)
    return _first_order_delay(beats, slope, slope)


@torch.no_grad()
def best_correlated_delay(wide: Tensor, template: Tensor, inside: Tensor) -> Tensor:
    """The whole delay with the highest correlation, each lead about its own mean.

    The beats are `wide`: longer than the template by the largest delay at either end. `inside` is
    like the template, and marks the first samples of each lead.
    """
    size, slack = wide.shape[-1], wide.shape[-1] - template.shape[-1]
    rows = wide.double().transpose(-3, -2)
    template = (template - masked_mean(template, inside, keepdim=True)) * inside
    padded = torch.nn.functional.pad(template[..., 0, :, :].double(), (slack, slack))
    match = (rows @ padded.unfold(-1, size, 1).flip(-2).mT).sum(-3)

    count = inside.sum(-1, keepdim=True).transpose(-3, -2)
    first = counting(slack + 1, device=wide.device)
    level, squares = (sums_between(each, first, first + count) for each in (rows, rows.square()))
    energy = (squares - level.square() / count.clamp(min=1)).sum(-3)
    return safe_divide(match, safe_sqrt(energy)).argmax(-1) - slack // 2


def delays_from_mean(
    beats: Tensor, weight: Tensor, inside: Tensor, *, start: Tensor, step: float, rounds: int
) -> Tensor:
    """`t_wave_delay` in rounds, each against the weighted mean of the beats as aligned so far.

    `weight` sums to 1 over the beats at each sample. No round moves a beat by more than `step`.
    """
    delay = start
    for _ in range(rounds):
        aligned = advanced(beats, delay)
        mean = (aligned * weight).sum(-3, keepdim=True)
        late = t_wave_delay(aligned, mean, torch.gradient(mean, dim=-1)[0], inside)
        delay = delay + step * (late / step).tanh()
    return delay


def advanced(beats: Tensor, delay: Tensor) -> Tensor:
    """The beats with their `(..., beat)` delays undone. The ends are repeated."""
    return cut_fractional(beats, delay[..., None], size=beats.shape[-1])[..., 0, :, :]


def slope_inside(wave: Tensor, inside: Tensor) -> Tensor:
    """The change per sample of `(..., time)`, from the samples `inside` alone; zero outside."""
    linked = inside[..., 1:] & inside[..., :-1]
    steps, count = (
        torch.nn.functional.pad(each, (1, 1)) for each in (wave.diff() * linked, linked.long())
    )
    return (steps[..., 1:] + steps[..., :-1]) / (count[..., 1:] + count[..., :-1]).clamp(min=1)


def _first_order_delay(beats: Tensor, slope: Tensor, weighted: Tensor) -> Tensor:
    """A beat that is late by d is the template less d times its slope."""
    return -safe_divide(*((each * weighted).sum(_LEADS_AND_TIME) for each in (beats, slope)))
