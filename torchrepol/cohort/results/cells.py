"""Reading the cells of a results table as numbers, levels and groups."""

import difflib
import math
import re
import unicodedata
from collections.abc import Sequence
from itertools import pairwise

import numpy as np
import pandas as pd

from torchrepol.cohort.results.column_names import results_in
from torchrepol.errors import UsageError
from torchrepol.indices.change import Change

MOST_GROUPS = 30
# A column of group codes, such as doses or stages, has few values. With more it is continuous.
_MOST_CODES = 10
# How people and their programs write "not known". A group of such a name is still a group.
_UNKNOWN = frozenset({"", "na", "n/a", "#n/a", "nan", "null", ".", "-", "?"})
_NUMBER = r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?"
_THOUSANDS = r"[+-]?[1-9]\d{0,2},\d{3}"


def find_column(table: pd.DataFrame, name: str) -> str:
    """The table's own spelling of a column; an error suggests the nearest."""
    names = [str(column) for column in table.columns]
    if name in names:
        return name
    alike = [column for column in names if column.strip().casefold() == name.strip().casefold()]
    if len(alike) == 1:
        return alike[0]
    raise UsageError(f"no column {name!r} in the results; {suggestion(name, alike or names)}")


def find_group(names: Sequence[str], name: str, *, argument: str = "reference") -> str:
    """The group of that name; an error lists them all, and suggests the nearest."""
    if (wanted := _text(name)) in names:
        return wanted
    near = f"; {suggestion(name, names)}" if _nearest(name, names) else ""
    raise UsageError(f"{argument}: expected one of {', '.join(names)}, got {name!r}{near}")


def suggestion(typed: str, names: Sequence[str]) -> str:
    near = _nearest(typed, names)
    return f"did you mean {', '.join(near)}?" if near else f"there are {', '.join(names)}"


def _nearest(typed: str, names: Sequence[str]) -> list[str]:
    typed, folded = typed.casefold(), [name.casefold() for name in names]
    near = difflib.get_close_matches(typed, folded)
    near += [name for name in folded if typed and name.startswith(typed)]
    return list(dict.fromkeys(n for key in near for n in names if n.casefold() == key))[:3]


def index_columns(table: pd.DataFrame) -> list[str]:
    """The table's columns that hold indices, as opposed to counts, limits and quality measures."""
    results = results_in(table.columns)
    # The changes from a baseline have no gradient, and most tables have no values of them.
    changes = {c for c in Change.columns if c.kind == "number"}
    return [
        name
        for name, column in results.items()
        if column.kind == "feature" or (column in changes and table[name].notna().any())
    ]


def texts(cells: pd.Series) -> pd.Series:
    """Cells as trimmed text, with the empty string for an empty one."""
    return cells.astype(object).where(cells.notna(), "").map(_text).astype(object)


def levels(cells: pd.Series) -> pd.Series:
    """Like `texts`, but `NA` and other words for a missing value become empty too."""
    text = texts(cells)
    return text.where(~text.map(str.casefold).isin(_UNKNOWN), "")


def unknown_levels(cells: pd.Series) -> list[str]:
    """The texts that `levels` empties."""
    return in_order(texts(cells)[levels(cells) == ""])


def numbers(cells: pd.Series) -> pd.Series:
    """Cells as floats, NaN where empty. Text is an error, never a missing value."""
    if pd.api.types.is_numeric_dtype(cells):
        values = cells.astype(float)
        return values.where(np.isfinite(values))
    text = levels(cells)
    filled = text[text != ""].astype(str)
    with_comma = filled[filled.str.contains(",")]
    if len(with_comma) and not filled.str.contains(".", regex=False).any():
        if with_comma.str.fullmatch(_THOUSANDS).all():
            raise UsageError(
                f"column {cells.name}: the comma in {with_comma.iloc[0]!r} may mark decimals or "
                "thousands; write the numbers with a decimal point and no separator"
            )
        filled = filled.str.replace(",", ".")
    wrong = filled.index[~filled.str.fullmatch(_NUMBER)]
    if len(wrong):
        raise UsageError(f"column {cells.name}: expected numbers, got {text[wrong[0]]!r}")
    values = filled.astype(float).reindex(cells.index)
    return values.where(np.isfinite(values))


def in_order(labels: pd.Series) -> list[str]:
    """The labels that occur, sorted with `g2` before `g10`."""

    def key(label: str) -> tuple[list[str], str]:
        parts = re.split(r"([0-9]+)", label.casefold())
        return [part.zfill(20) if odd % 2 else part for odd, part in enumerate(parts)], label

    return sorted(set(labels) - {""}, key=key)


def split(
    table: pd.DataFrame, by: str, *, cuts: Sequence[float] | None = None
) -> tuple[dict[str, pd.Series], list[str]]:
    """Each group's rows as a mask, and notes on what the user might overlook.

    A continuous column such as age is split at `cuts`, by default at its median. With `cuts=()`
    each of its values is a group.
    """
    by, notes = find_column(table, by), []
    if cuts is None and _is_quantity(table[by]):
        cuts = [_middle(numbers(table[by]).dropna())]
        notes.append(f"{by} is continuous, so it is split at its median; --cut sets the limits.")
    if cuts:
        labels, names = _ranges(numbers(table[by]), sorted(set(cuts)))
    else:
        labels = texts(table[by])
        names = in_order(labels)
    if not 1 <= len(names) <= MOST_GROUPS:
        raise UsageError(f"column {by}: expected 1 to {MOST_GROUPS} groups, got {len(names)}")
    if without := int((labels == "").sum()):
        notes.append(f"{without} of {len(table)} records have no {by} and are in no group.")
    if unknown := [name for name in names if name.casefold() in _UNKNOWN]:
        notes.append(f"{by} {', '.join(unknown)} counts as a group; only an empty cell is in none.")
    if twins := differing_in_case(names):
        notes.append(f"These differ only in case, and count as different groups: {twins}.")
    return {name: labels == name for name in names}, notes


def _is_quantity(cells: pd.Series) -> bool:
    """Whether these are measured numbers, not codes of groups nor names such as `007`."""
    try:
        values = numbers(cells).dropna()
    except UsageError:
        return False
    named = re.search(r"(\b|_)id$|^record$", str(cells.name).casefold())
    if named or any(re.match(r"0\d", label) for label in set(texts(cells))):
        return False
    return values.nunique() > min(_MOST_CODES, max(3, len(values) / 2))


def _middle(values: pd.Series) -> float:
    """The roundest limit that divides the values at their median, and leaves some below it."""
    high = values[(values >= values.median()) & (values > values.min())].min()
    low = values[values < high].max()
    rounded = (round(math.floor(high * 10**digits) / 10**digits, digits) for digits in range(10))
    return next((limit for limit in rounded if low < limit <= high), high)


def _ranges(values: pd.Series, cuts: Sequence[float]) -> tuple[pd.Series, list[str]]:
    limits = [f"{cut:.10g}" for cut in cuts]
    middle = [f"{low} to under {high}" for low, high in pairwise(limits)]
    names = [f"under {limits[0]}", *middle, f"{limits[-1]} or more"]
    labels = np.array(names, dtype=object)[np.searchsorted(cuts, values, side="right")]
    return pd.Series(labels, values.index, dtype=object).where(values.notna(), ""), names


def differing_in_case(names: Sequence[str]) -> str:
    folded = [name.casefold() for name in names]
    return ", ".join(name for name in names if folded.count(name.casefold()) > 1)


def _text(cell: object) -> str:
    # pandas turns a column of whole numbers into floats as soon as one cell is empty.
    whole = isinstance(cell, float) and cell.is_integer()
    return f"{cell:.0f}" if whole else unicodedata.normalize("NFC", str(cell).strip())
