"""The tables of a comparison, as text for a terminal and as files."""

import math
import textwrap
import unicodedata
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Self

import pandas as pd

from torchrepol.cohort.results.export import write_table

TITLES = {
    "flow": "Records (without_value: excluded because a value that the condition needs is missing)",
    "within": "Within patients, group minus reference (_lo90 to _hi90: 90 % CI; _lo to _hi: 95 %)",
    "limits": "QTc above the usual limits, in ms",
    "change_limits": "Change of QTc above the usual limits, in ms",
    "adjusted": "Difference of means from the reference, in the column's unit (linear model)",
    "odds": "Odds of being in the group and not the reference, per SD of the column (logistic)",
    "cox": "Cox regression (hazard_ratio: per SD of a number, or against the reference)",
    "survival": "Kaplan-Meier groups (ended: by the event; hazard ratios against the first)",
    "groups": "Groups (a small lilliefors_p is evidence against a normal distribution)",
    "overall": "All groups at once",
    "pairs": "Each group against a reference (roc_area above 0.5: the group is higher)",
    "differences": "Differences from the reference (shift: Hodges-Lehmann; _lo to _hi: 95 % CI)",
    "thresholds": "Thresholds at percentiles of the reference group",
    "counts": "Categories",
    "association": "Categories against groups (chi-square is unreliable where least_expected < 5)",
    "change": "Mean change, second minus first, with errors clustered by patient",
    "paired": "Paired values (missing: records that lack either; changes are second minus first)",
    "agreement": "Bland-Altman limits of agreement (_lo to _hi: 95 % CI)",
    "ranges": "Reference ranges (lower, upper: 2.5th, 97.5th percentile; _lo90 to _hi90: 90 % CI)",
    "kaplan_meier": "Kaplan-Meier curves",
    "at_risk": "Numbers at risk",
}
_UNPRINTED = ("kaplan_meier", "at_risk")
# The cells that say what a row is about. All others are numbers.
_LABELS = (
    *("column", "first", "second", "group", "reference", "abnormal", "level", "time"),
    *("timepoint", "step", "note"),
)
# Tables that the user asked for and that no summary repeats. They are printed at any length.
_ASKED = ("flow", "within", "limits", "change_limits", "survival", "change", "paired", "agreement")
# These tables are printed before the summary, so that they are not overlooked.
_BEFORE_SUMMARY = ("flow", "within")
# Further tables are printed while they have no more rows than this together.
_MOST_ROWS = 60
_WIDEST = 150
MARK = r"\Atable,[\w,]*statistic,value\r?\n"
"""How a saved comparison begins."""


@dataclass(frozen=True, eq=False)
class Comparison:
    """The result of a statistical comparison. `print` it, or `save` it."""

    tables: dict[str, pd.DataFrame]
    """The tables by name, such as `groups`, `pairs` or `cox`."""
    notes: tuple[str, ...] = ()
    """Warnings, and remarks on what the tables leave out."""
    summary: pd.DataFrame | None = None
    """A short table of the main results, formatted as text."""
    caption: str = ""
    """The caption of the summary."""
    leading: tuple[str, ...] = ()
    """The columns that the summary shows."""

    @classmethod
    def from_rows(
        cls,
        rows: Mapping[str, list[dict[str, Any]]],
        notes: Sequence[str],
        *,
        summary: pd.DataFrame | None = None,
        caption: str = "",
        leading: Sequence[str] = (),
    ) -> Self:
        """Build a comparison from the rows of its tables.

        Parameters
        ----------
        rows : mapping of str to list of dict
            The rows of each table. Empty tables are left out.
        notes : sequence of str
            The notes. Repeated ones are dropped.
        summary, caption, leading
            The attributes of the same names.

        Returns
        -------
        Comparison
            The comparison.
        """
        tables = {name: pd.DataFrame(rows[name]) for name in TITLES if rows.get(name)}
        for table in tables.values():
            if "note" in table:
                table["note"] = table.pop("note")
        return cls(tables, (*dict.fromkeys(notes),), summary, caption, (*leading,))

    def to_long(self) -> pd.DataFrame:
        """Stack all tables into one.

        Returns
        -------
        pandas.DataFrame
            One row for each number, with its `table`, its labels, `statistic` and `value`.
        """
        parts = []
        for name, table in self.tables.items():
            labels = [label for label in _LABELS if label in table]
            long = table.astype(object).melt(labels, var_name="statistic", ignore_index=False)
            parts.append(long.sort_index(kind="stable").assign(table=name))
        whole = pd.concat(parts, ignore_index=True)
        return whole[
            ["table", *(label for label in _LABELS if label in whole), "statistic", "value"]
        ]

    def save(self, path: str | Path, *, further: Mapping[str, pd.DataFrame] | None = None) -> None:
        """Save the comparison. No file is replaced except an earlier comparison.

        Parameters
        ----------
        path : str or Path
            A `.csv` or `.parquet` file gets `to_long()`. An `.xlsx` file gets a sheet for each
            table.
        further : mapping of str to DataFrame, optional
            Additional sheets for an `.xlsx` file.
        """
        first = {} if self.summary is None else {"summary": self.summary}
        notes = pd.DataFrame({"notes": [*filter(None, [self.caption]), *self.notes]})
        sheets = first | self.tables | {"notes": notes} | dict(further or {})
        write_table(self.to_long(), path, mark=MARK, sheets=sheets)

    def brief(self) -> str:
        """Format the main results for a terminal.

        Returns
        -------
        str
            The summary, followed by the other tables for its columns unless they are long.
        """
        tables = {
            name: table[table["column"].isin(self.leading)]
            if self.leading and "column" in table
            else table
            for name, table in self.tables.items()
            if name not in _UNPRINTED
        }
        tables.pop("ranges", None)  # The summary says the same.
        if sum(map(len, tables.values())) > _MOST_ROWS:
            tables = {name: table for name, table in tables.items() if name in _ASKED}
        tables = {name: table for name, table in tables.items() if len(table)}
        whole = sum(len(table) for name, table in self.tables.items() if name not in _UNPRINTED)
        cut = sum(map(len, tables.values())) < whole
        more = ["--full prints every column and table, and --out saves them."] if cut else []
        return str(replace(self, tables=tables, notes=(*self.notes, *more)))

    def __str__(self) -> str:
        blocks = [
            f"{TITLES[name]}\n{_aligned(table)}"
            for name, table in self.tables.items()
            if name not in _UNPRINTED
        ]
        if self.summary is not None:
            after = len(self.tables.keys() & _BEFORE_SUMMARY)
            blocks.insert(after, f"{_wrapped(self.caption)}\n\n{_aligned(self.summary, text=True)}")
        notes = ["\n".join(map(_wrapped, self.notes))] if self.notes else []
        return "\n\n".join([*blocks, *notes])


def _wrapped(text: str) -> str:
    return textwrap.fill(_printable(text), 100, break_on_hyphens=False)


def _aligned(table: pd.DataFrame, *, text: bool = False) -> str:
    columns = []
    for name, values in table.items():
        if name == "note" and not any(values):
            continue
        cells = [_printable(str(name)), *(shown(str(name), cell) for cell in values)]
        width, left = max(map(_width, cells)), text or name in _LABELS
        gaps = [" " * (width - _width(cell)) for cell in cells]
        columns.append([c + gap if left else gap + c for c, gap in zip(cells, gaps, strict=True)])
    # A summary that is too wide goes on below, with the columns that name its rows again.
    n_naming = 1 + (list(table.columns[:2]) == ["column", "group"])
    blocks = [columns[:n_naming]]
    for column in columns[n_naming:]:
        width = sum(len(each[0]) + 2 for each in (*blocks[-1], column))
        if text and width > _WIDEST and column[0].strip() != "note":
            blocks.append(columns[:n_naming])
        blocks[-1].append(column)
    return "\n\n".join(
        "\n".join("  ".join(row).rstrip() for row in zip(*block, strict=True)) for block in blocks
    )


def _width(text: str) -> int:
    return len(text) + sum(unicodedata.east_asian_width(c) in "WF" for c in text)


def shown(name: str, cell: Any) -> str:
    """A cell of the named column, rounded for reading."""
    if not isinstance(cell, float):
        return _printable(str(cell))
    if math.isnan(cell):
        return "-"
    if name.endswith("_p"):
        return f"{cell:.4f}" if cell >= 1e-3 else f"{cell:.1e}"
    if name.endswith("_pct") or abs(cell) >= 100:
        return f"{cell:.1f}"
    return f"{cell:.3f}" if name.startswith(("roc_area", "c_index")) else f"{cell:#.4g}"


def _printable(text: str) -> str:
    return "".join(c if c.isprintable() else repr(c)[1:-1] for c in text)
