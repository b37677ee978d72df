"""A row of results formatted for display: each value with its interval, or why it is missing."""

import math
from collections.abc import Container, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cache
from typing import Any

import pandas as pd

from torchrepol import pipeline
from torchrepol.cohort.results.column_names import known_columns
from torchrepol.config import Config
from torchrepol.indices.base import Column
from torchrepol.indices.summary import Summary
from torchrepol.report.labels import LABELS, TITLES

Row = Mapping[Any, Any]

NOT_REQUESTED = "not requested"
OWN_ESTIMATOR = "torchrepol's own estimator, not a published method; not clinically validated"
UNSUITED = ("record too short", "record too long")
_LONGEST_TEXT = 500


@dataclass(frozen=True)
class Finding:
    """One value of one record, as text."""

    column: str
    label: str
    value: str
    unit: str
    doubt: str
    """Its interval or expected error, if it has one."""
    definition: str
    own: bool
    """Whether the estimator is this project's own, and not a published one."""


@dataclass(frozen=True)
class Family:
    """What one family of indices says of one record."""

    name: str
    title: str
    values: list[Finding]
    quality: list[Finding]
    """The numbers that tell how far to trust the values."""
    gaps: dict[str, list[str]]
    """By reason, the labels of the values that are missing."""


@cache
def columns_by_family() -> dict[str, tuple[Column, ...]]:
    every = {"summary": Summary(), **Config().families()}
    order = [*TITLES, *every]
    return {name: every[name].columns for name in sorted(every, key=order.index)}


def stated_columns(table: pd.DataFrame) -> list[str]:
    """The columns with what the files themselves state, such as the machine's QT."""
    names = list(table.columns)
    if "corrected" not in names or "warnings" not in names:
        return []
    return names[names.index("corrected") + 1 : names.index("warnings")]


def title_of(family: str) -> str:
    return TITLES.get(family, family)


def label_of(column: str) -> str:
    return LABELS.get(column, column)


def labels_of(family: str, names: Sequence[str], *, of: int) -> list[str]:
    """Some of a family's `of` indices by their labels, or all of them by its title."""
    return [title_of(family)] if len(names) == of > 1 else [label_of(name) for name in names]


def is_own(column: Column) -> bool:
    return column.source.startswith("this project")


def is_index(column: Column) -> bool:
    return column.kind == "feature" or column.name in pipeline.HEADLINE


@cache
def interval_columns(column: str) -> list[tuple[str, str]]:
    """The columns of each 95 % interval of a column, beginning with the jackknife interval."""
    return [
        (name, name.replace("_lo", "_hi", 1))
        for end in ("_block_lo", "_lo")
        for name in known_columns()
        if end in name and name.replace(end, "", 1) == column
    ]


def interval_in(present: Container[Any], column: str) -> tuple[str, ...]:
    """The ends of the best interval that a table or row has for a column, or nothing."""
    return next((ends for ends in interval_columns(column) if ends[0] in present), ())


def reason_column(family: str, column: Column, present: Container[Any]) -> str | None:
    """Where a table says why `column` is empty. Older tables have fewer such columns."""
    others = (each.reason for each in columns_by_family()[family] if each.kind == "feature")
    candidates = (column.reason, f"{family}_reason", *others)
    return next((name for name in candidates if name and name in present), None)


def text_of(value: Any) -> str:
    """Format a cell for display: about three digits, and nothing for a missing value."""
    if value is None or value is pd.NA:
        return ""
    if isinstance(value, float):
        if not math.isfinite(value):
            return ""
        if abs(value) >= 100:
            return f"{value:.0f}"
        return f"{value:.1f}" if abs(value) >= 10 else f"{value:.3g}"
    text = str(value)
    return text if len(text) <= _LONGEST_TEXT else text[:_LONGEST_TEXT] + "…"


def headline(row: Row) -> list[Finding]:
    """The record's values among the main indices, `pipeline.HEADLINE`."""
    names = (name for name in pipeline.HEADLINE if name in known_columns())
    return [_finding(known_columns()[name], row) for name in names if text_of(row.get(name))]


def headline_gaps(row: Row) -> dict[str, list[str]]:
    """The labels of missing main indices that a record of this length could have, by reason."""
    gaps: dict[str, list[str]] = {}
    for family, columns in columns_by_family().items():
        for reason, labels in _gaps(family, columns, row, only=pipeline.HEADLINE).items():
            if family == "intervals" or not reason.startswith(UNSUITED):
                gaps.setdefault(reason, []).extend(labels)
    return gaps


def families(row: Row) -> list[Family]:
    """Every family that has a value, or a reason other than that nobody asked for it."""
    found = (_family(name, columns, row) for name, columns in columns_by_family().items())
    return [family for family in found if family.values or family.gaps]


def _family(name: str, columns: tuple[Column, ...], row: Row) -> Family:
    columns = tuple(column for column in columns if column.name in row)
    values = [_finding(c, row) for c in columns if is_index(c) and text_of(row[c.name])]
    quality = list(_quality(columns, row)) if values else []
    gaps = _gaps(name, columns, row, only=[column.name for column in columns if is_index(column)])
    return Family(name, title_of(name), values, quality, gaps)


def _gaps(
    family: str, columns: tuple[Column, ...], row: Row, *, only: Container[str]
) -> dict[str, list[str]]:
    gaps: dict[str, list[str]] = {}
    for column in columns:
        if column.name in only and column.name in row and not text_of(row[column.name]):
            reason = text_of(row.get(reason_column(family, column, row)))
            if reason not in ("", NOT_REQUESTED):
                gaps.setdefault(reason, []).append(label_of(column.name))
    return gaps


def _quality(columns: tuple[Column, ...], row: Row) -> Iterator[Finding]:
    told = {"review", *(end for c in columns for ends in interval_columns(c.name) for end in ends)}
    for column in columns:
        elsewhere = is_index(column) or column.name in told or column.name.endswith("_reason")
        if not elsewhere and text_of(row[column.name]):
            yield _finding(column, row)


def _finding(column: Column, row: Row) -> Finding:
    name = column.name
    value = text_of(round(row[name]) if column.kind == "count" else row[name])
    doubt = _doubt(name, row)
    own = is_own(column) and is_index(column)
    return Finding(name, label_of(name), value, column.unit, doubt, column.definition, own)


def _doubt(column: str, row: Row) -> str:
    if column == "qt_ms":
        automatic = text_of(row.get("qt_auto_ms"))
        if automatic and automatic != text_of(row[column]):
            return f"automatic: {automatic}"
        sd_ms = row.get("qt_sd_ms")
        return f"expected error {sd_ms:.0f} (SD)" if text_of(sd_ms) else ""
    if column == "twa_uv" and text_of(row.get("twa_p")):
        return "p < 0.001" if row["twa_p"] < 0.001 else f"p = {row['twa_p']:.2g}"
    ends = [text_of(row.get(end)) for end in interval_in(row, column)]
    return f"95 % interval {' to '.join(ends)}" if ends and all(ends) else ""
