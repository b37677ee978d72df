"""Naming the leads of a file that names none: as the user says, or from the limb leads."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from itertools import permutations

import numpy as np

from torchrepol import leads as lead_names
from torchrepol.errors import ReadError, UsageError
from torchrepol.io.contents import Contents

MOST_LEADS = 32
"""More nameless channels than this are more likely records than leads."""
# III, aVR, aVL and aVF from I and II (Einthoven, Goldberger).
_DERIVED = {"III": (-1, 1), "aVR": (-0.5, -0.5), "aVL": (1, -0.5), "aVF": (-0.5, 1)}
# The share of those leads' energy that I and II may leave unexplained. Rounding leaves far less,
# and Cabrera's order or swapped columns far more.
_MISFIT = 0.1
_PLACES = np.array(list(permutations(range(len(_DERIVED)))))
"""Every order of those four."""


def checked_order(lead_order: str | Iterable[str]) -> tuple[str, ...]:
    """Lead names from a list, or from one string with commas."""
    typed = lead_order.split(",") if isinstance(lead_order, str) else list(lead_order)
    names = tuple(lead_names.canonical(str(name)) for name in typed)
    if not names or not all(names) or len(set(names)) < len(names):
        got = ",".join(map(str, typed))
        raise UsageError(f"lead_order: expected each name once, as in I,II,V1; got {got!r}")
    return names


def fitting_order(signal: np.ndarray) -> tuple[str, ...]:
    """The names of twelve leads `(lead, time)`, if the third to sixth follow from the first two."""
    if len(signal) != len(lead_names.STANDARD):
        return ()
    misfits = _misfits(signal[:6])
    totals = misfits[_PLACES, range(len(_DERIVED))].sum(-1)
    best = ("I", "II", *np.array(list(_DERIVED))[_PLACES[totals.argmin()]].tolist())
    return (*best, *lead_names.CHEST) if totals.min() < _MISFIT else ()


def named(contents: Contents, given: Sequence[str] | None) -> Contents:
    """Nameless channels get names, and a warning says what was assumed."""
    channels = contents.channels
    if not channels or any(each.name for each in channels):
        own = [lead_names.canonical(each.name) for each in channels]
        if {"I", "2"} <= set(own) and not {"1", "4", "II", "III"} & set(own):
            numerals = {"2": "II", "3": "III"}  # As in UK Biobank's exercise tests.
            renamed = [each._replace(name=numerals.get(each.name, each.name)) for each in channels]
            contents = replace(contents, channels=renamed)
        unused = given and own != list(given)
        return contents.warned("the file's own lead names are used" if unused else "")
    if given:
        if len(given) != len(channels):
            raise ReadError(f"{len(channels)} leads, but --lead-order names {len(given)}")
        order, note = tuple(given), _doubt(contents, given)
    elif len(channels) == len(lead_names.STANDARD):
        order, whose = fitting_order(_glimpse(contents)), "they"
        if not order:
            order, whose = contents.usual_order, "other records of the stack"
        note = (
            f"the leads have no names; {whose} fit the order {', '.join(order[:6])}, "
            "and V1 to V6 are assumed to follow"
            if order
            else "the twelve leads have no names, and do not fit a usual order; see --lead-order"
        )
    elif len(channels) > MOST_LEADS:
        order, note = (), f"{len(channels)} nameless leads; a stack of records needs three axes"
    else:
        order, note = (), ""
    if order:
        channels = [each._replace(name=name) for each, name in zip(channels, order, strict=True)]
    return replace(contents, channels=channels).warned(note)


def _doubt(contents: Contents, given: Sequence[str]) -> str:
    derived = [name for name in given if name in _DERIVED]
    if derived and {"I", "II"} <= set(given) and len(signal := _glimpse(contents)):
        misfits = _misfits(signal[[given.index(name) for name in ("I", "II", *derived)]])
        total = sum(misfits[list(_DERIVED).index(name), at] for at, name in enumerate(derived))
        if _MISFIT <= total < np.inf:
            return "the limb leads do not fit the given lead order"
    return ""


def _glimpse(contents: Contents) -> np.ndarray:
    channels = contents.channels
    if len({(each.fs, each.n_samples) for each in channels}) > 1 or channels[0].n_samples < 2:
        return np.empty((0, 0))
    stored = contents.glimpse(range(len(channels)))
    with np.errstate(all="ignore"):
        return stored * np.array([[each.step] for each in channels], np.float32)


def _misfits(signal: np.ndarray) -> np.ndarray:
    """`(derived lead, row)`: the residual if a row after I and II is assumed to be that lead.

    It is a fraction of all those rows' energy. The signals are differenced to remove baselines.
    """
    with np.errstate(all="ignore"):
        slopes = np.diff(signal.astype(np.float32, copy=False)).astype(float)
    slopes[~np.isfinite(slopes)] = 0
    products, weights = slopes @ slopes.T, np.array(list(_DERIVED.values()))
    found, expected = products.diagonal()[2:], (weights @ products[:2, :2] * weights).sum(-1)
    errors = found - 2 * weights @ products[:2, 2:] + expected[:, None]
    return errors / found.sum() if found.sum() else np.full_like(errors, np.inf)
