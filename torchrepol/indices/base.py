"""What an index family declares and what it returns."""

import math
from abc import abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import wraps
from typing import ClassVar, Literal, TypeVar
from weakref import WeakKeyDictionary

import torch
from torch import Tensor

from torchrepol.ecg.beats import Ecg
from torchrepol.settings import Settings

_Result = TypeVar("_Result")
Reasons = dict[str, Tensor]
"""Reasons for an empty value, each with its `(record,)` mask. The first that holds is reported."""


@dataclass(frozen=True)
class Column:
    """One column of `results.csv`, `leads.csv` or `trends.csv`."""

    name: str
    """The column's name, which ends in its unit where it has one."""
    unit: str
    """The unit as the manual shows it, such as `ms`; empty if there is none."""
    definition: str
    """What the column holds, in one line."""
    source: str = ""
    """The publication that defines it, if any."""
    reason: str | None = None
    """The column that says why this one is empty."""
    kind: Literal["feature", "number", "count", "text"] = "number"
    """A `feature` is an index with a gradient, which `nn.IndexFeatures` offers. A `number` is any
    other real number, and a `count` is a whole one."""


def feature(name: str, unit: str, definition: str, why: str, source: str = "") -> Column:
    """The column of an index proper."""
    return Column(name, unit, definition, source, why, "feature")


def reason(name: str, lacking: str) -> Column:
    """The column that says why there is no `lacking`."""
    return Column(name, "", f"Why there is no {lacking}", kind="text")


@dataclass(frozen=True, eq=False)
class Table:
    """Several rows for each record of a batch, such as one for each lead."""

    record: Tensor
    """`(row,)`, the number of each row's record, in order."""
    cells: "Measurement"
    """Its first dimension is the row."""


@dataclass(frozen=True, eq=False)
class Measurement:
    """The results of a batch, by column name."""

    values: dict[str, Tensor] = field(default_factory=dict)
    """`(record,)` numbers. From `tr.measure`, a value is NaN where one of its reasons holds.
    `Index.measure` may return any finite number there."""
    reasons: dict[str, Reasons] = field(default_factory=dict)
    """For each reason column, the possible texts and a `(record,)` mask of where each holds. The
    first one that holds is reported."""
    texts: dict[str, list[str]] = field(default_factory=dict)
    """For each text column, one string for each record."""
    curves: dict[str, Tensor] = field(default_factory=dict)
    """`(record, ...)` arrays, padded with NaN, for plots and reuse."""
    tables: dict[str, Table] = field(default_factory=dict)
    """The tables `leads`, `trends` and `episodes`, each if any record has rows in it."""
    own_reasons: dict[str, Reasons] = field(default_factory=dict)
    """By column, the reasons that empty only that column, and not the others that share its reason
    column."""

    def update(self, other: "Measurement") -> None:
        """Add the columns and curves of another measurement, in place.

        Parameters
        ----------
        other : Measurement
            Results for the same records. Its entries replace those of the same name, except that an
            empty text replaces nothing and the texts of `review` are joined. Its `tables` are not
            copied.
        """
        self.values.update(other.values)
        self.reasons.update(other.reasons)
        for name, texts in other.texts.items():
            pairs = zip(texts, self.texts.get(name, [""] * len(texts)), strict=True)
            self.texts[name] = [
                "; ".join(filter(None, (new, old))) if name == "review" else new or old
                for new, old in pairs
            ]
        self.curves.update(other.curves)
        self.own_reasons.update(other.own_reasons)


@dataclass(frozen=True, eq=False)
class Windows:
    """Windows of long records, for `trends.csv`. Tensors are `(window,)`."""

    ecg: Ecg
    """Each window as a record of its own."""
    record: Tensor
    start_s: Tensor
    end_s: Tensor
    curves: dict[str, Tensor]
    """The curves of the whole records."""


class Index(Settings):
    """The base class of a family of indices.

    A subclass's fields are its settings. A field of `Config` registers it.
    """

    columns: ClassVar[tuple[Column, ...]]
    """The family's columns in `results.csv`."""
    suits_s: ClassVar[tuple[float, float]] = (0.0, math.inf)
    """The shortest and longest record for which the family is computed by default."""
    needs_scale: ClassVar[bool] = True
    """Whether the amplitudes must be in a known unit. It is false for a family of intervals."""
    trended: ClassVar[tuple[str, ...]] = ()
    """The columns that `trends.csv` gives for each window of a long record."""

    @abstractmethod
    def measure(self, ecg: Ecg) -> Measurement:
        """Compute every column for every record of a batch.

        Parameters
        ----------
        ecg : Ecg
            The filtered records and their beats, from `tr.prepare`.

        Returns
        -------
        Measurement
            The values and the reasons. A value is meaningless where one of its reasons holds;
            `tr.measure` replaces it by NaN.
        """

    def trend(self, windows: Windows) -> Measurement:
        """Compute the `trended` columns for the windows of long records.

        By default each window is measured as a record of its own.

        Parameters
        ----------
        windows : Windows
            The windows, and the curves of the records that they come from.

        Returns
        -------
        Measurement
            At least the `trended` columns, with one entry for each window.
        """
        return self.measure(windows.ecg)


def once_per_ecg(work: Callable[[Ecg], _Result]) -> Callable[[Ecg], _Result]:
    """Cache a function's result for each `Ecg`, so families share it. They must not modify it."""
    known: WeakKeyDictionary[Ecg, _Result] = WeakKeyDictionary()

    @wraps(work)
    def shared(ecg: Ecg) -> _Result:
        if ecg not in known:
            known[ecg] = work(ecg)
        return known[ecg]

    return shared


def refused(reasons: Reasons) -> Tensor:
    """`(record,)`, true where any reason holds."""
    return _stacked(reasons).any(0)


def emptied(
    columns: Sequence[Column], values: dict[str, Tensor], reasons: dict[str, Reasons]
) -> dict[str, Tensor]:
    """The values, with NaN where their column's reason holds."""
    empty = {name: refused(each) for name, each in reasons.items()}
    return values | {
        column.name: values[column.name].masked_fill(empty[column.reason], math.nan)
        for column in columns
        if column.reason
    }


def emptied_curves(curves: dict[str, Tensor], empty: Tensor) -> dict[str, Tensor]:
    """The curves, with NaN for the `(record,)` records that are `empty`."""
    return {
        name: curve.masked_fill(empty.view(-1, *[1] * (curve.ndim - 1)), math.nan)
        for name, curve in curves.items()
    }


def first_that_holds(cases: dict[str, Tensor]) -> list[str]:
    """For each record the first text whose mask is true, or the empty string."""
    texts = [*cases, ""]
    return [texts[number] for number in first_number(cases).tolist()]


def first_number(cases: dict[str, Tensor]) -> Tensor:
    """`(record,)`, the place of the first mask that is true, or else the count of the masks."""
    return (_stacked(cases).cumsum(0) == 0).sum(0)


def _stacked(masks: dict[str, Tensor]) -> Tensor:
    return torch.stack(torch.broadcast_tensors(*masks.values()))
