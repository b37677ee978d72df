"""The heart's vector, from the Frank leads where a record has them and else by Kors's matrix."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Literal, NamedTuple

import torch
from torch import Tensor

from torchrepol import leads
from torchrepol.ecg.beats import Ecg
from torchrepol.indices.base import Reasons
from torchrepol.indices.refusals import by_text, lacks
from torchrepol.ops.constants import from_host

VectorLeads = Literal["auto", "frank", "kors"]
ST_DELAY_S = 0.04
"""The ST segment is free of the QRS complex from this long after the QRS end."""

_NEEDS = {"frank": "X, Y and Z", "kors": "I, II and V1 to V6"}
_NEEDS["auto"] = ", or ".join(_NEEDS.values())
# An ST-T wave counts as straight if a line explains this fraction of its variance.
_STRAIGHT = 0.98
# Each of I, II and V1 to V6 (rows) from the other seven, by least squares over the QRS complexes
# and ST-T waves of real median beats. `scripts/validate.py lost_lead` fits and prints it.
FROM_THE_OTHERS = (
    (0.0, -0.08, -0.54, 0.45, -0.01, -0.07, -0.04, 0.77),
    (-0.1, 0.0, -0.17, -0.07, 0.26, 0.08, -0.24, 0.93),
    (-0.34, -0.08, 0.0, 0.66, -0.13, 0.01, 0.01, -0.1),
    (0.25, -0.03, 0.6, 0.0, 0.79, -0.3, 0.05, -0.09),
    (0.0, 0.09, -0.09, 0.65, 0.0, 0.73, -0.25, 0.02),
    (-0.03, 0.03, 0.01, -0.22, 0.65, 0.0, 0.74, -0.25),
    (-0.01, -0.06, 0.01, 0.03, -0.18, 0.61, 0.0, 0.69),
    (0.24, 0.22, -0.05, -0.05, 0.01, -0.19, 0.63, 0.0),
)
# Lead I, and aVF scaled by 2/√3 to the size of a bipolar lead.
_FRONTAL = ((1.0, 0.0), (-(3**-0.5), 2 * 3**-0.5))

_Weights = tuple[tuple[float, ...], ...]


@dataclass(frozen=True, eq=False)
class VectorTransform:
    """How each record of a batch gets a set of leads, such as X, Y and Z."""

    matrix: Tensor
    """`(record, new lead, lead)` over the trace's leads; zero for a record that lacks them."""
    names: list[str]
    """`frank`, `kors` or nothing."""
    rebuilt: list[str]
    """The lost lead that comes from the other seven, or nothing."""
    reasons: Reasons


class _Recipe(NamedTuple):
    """How to derive leads from one set of good leads: `weights`, if any, combine the `sources`."""

    sources: tuple[str, ...]
    weights: _Weights | None = None
    name: str = ""
    rebuilt: str = ""
    lost: tuple[str, ...] = ()
    needs: str = ""


def vector_transform(ecg: Ecg, choice: VectorLeads, *, rebuild: bool = False) -> VectorTransform:
    """X, Y and Z. With `rebuild`, one lost lead of the eight does not stop Kors's matrix."""

    def recipe(good: frozenset[str]) -> _Recipe:
        frank = _from(leads.FRANK, good, _NEEDS[choice])._replace(name="frank")
        kors = _eight(good, _NEEDS[choice], rebuild)._replace(weights=leads.KORS, name="kors")
        # If a record has neither set, name the missing leads of the set that is closer to complete.
        nearer_frank = good.intersection(leads.FRANK) and good.isdisjoint(leads.INDEPENDENT)
        if choice == "auto":
            return frank if not frank.lost or nearer_frank else kors
        return frank if choice == "frank" else kors

    return _transform(ecg, recipe)


def independent_leads(ecg: Ecg, *, rebuild: bool) -> VectorTransform:
    """I, II and V1 to V6. With `rebuild`, one that is lost comes from the other seven."""
    return _transform(ecg, lambda good: _eight(good, _NEEDS["kors"], rebuild))


def frontal_plane(ecg: Ecg) -> VectorTransform:
    """The leftward and downward axes. No rebuilt lead is used, as it would supply half the
    plane.
    """
    return _transform(
        ecg, lambda good: _from(("I", "II"), good, "I and II")._replace(weights=_FRONTAL)
    )


def lead_selector(ecg: Ecg, names: Sequence[str]) -> Tensor:
    """`(name, lead)`, which picks the named leads of the trace; zeros for one that it lacks."""
    signal = ecg.trace.signal
    return _matrix(_Recipe(tuple(names)), ecg.trace.leads, signal.dtype, signal.device)


def is_straight(st_t: Tensor) -> Tensor:
    """`(record,)`: whether ST-T waves `(record, lead, time)` only slope, and so hold no T wave."""
    ramp = torch.linspace(-1, 1, st_t.shape[-1], dtype=st_t.dtype, device=st_t.device)
    centred = (st_t - st_t.mean(-1, keepdim=True)).detach()
    along = (centred @ ramp).square().sum(-1) / ramp.square().sum()
    return along > _STRAIGHT * centred.square().sum((-2, -1))


def _from(sources: tuple[str, ...], good: frozenset[str], needs: str) -> _Recipe:
    return _Recipe(sources, lost=tuple(name for name in sources if name not in good), needs=needs)


def _eight(good: frozenset[str], needs: str, rebuild: bool) -> _Recipe:
    lost = set(leads.INDEPENDENT) - good
    if rebuild and len(lost) == 1:
        return _Recipe(leads.INDEPENDENT, rebuilt=lost.pop())
    return _from(leads.INDEPENDENT, good, needs)


def _transform(ecg: Ecg, recipe: Callable[[frozenset[str]], _Recipe]) -> VectorTransform:
    """A batch has few different sets of good leads, so each is worked out once."""
    signal, sets = ecg.trace.signal, ecg.good_lead_names
    by_set = {good: recipe(good) for good in dict.fromkeys(sets)}
    recipes = [by_set[good] for good in sets]
    number = {each: n for n, each in enumerate(dict.fromkeys(by_set.values()))}
    matrices = [_matrix(each, ecg.trace.leads, signal.dtype, signal.device) for each in number]
    if len(matrices) == 1:
        matrix = matrices[0].expand(len(sets), -1, -1)
    else:
        matrix = torch.stack(matrices)[[number[each] for each in recipes]]
    texts = [lacks(x.needs, x.lost, lost) for x, lost in zip(recipes, ecg.lost_leads, strict=True)]
    return VectorTransform(
        matrix,
        ["" if each.lost else each.name for each in recipes],
        [each.rebuilt for each in recipes],
        by_text(texts, signal.device),
    )


@from_host
def _matrix(
    recipe: _Recipe, stored: tuple[str, ...], dtype: torch.dtype, device: torch.device
) -> Tensor:
    def tensor(values: Sequence[object]) -> Tensor:
        return torch.tensor(values, dtype=dtype, device=device)

    matrix = tensor([[name == lead for lead in stored] for name in recipe.sources])
    if recipe.rebuilt:
        lost = recipe.sources.index(recipe.rebuilt)
        matrix[lost] = tensor(FROM_THE_OTHERS[lost]) @ matrix
    return (tensor(recipe.weights) @ matrix if recipe.weights else matrix) * (not recipe.lost)
