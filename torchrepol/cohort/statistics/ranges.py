"""Reference ranges: the central 95 % of each group's values, by ranks."""

import math
from collections.abc import Sequence

import numpy as np
import pandas as pd
from scipy import stats

from torchrepol.cohort.results import cells
from torchrepol.cohort.statistics import flow, inference, pooling, selection
from torchrepol.cohort.statistics.comparison import Comparison
from torchrepol.cohort.statistics.inference import Row
from torchrepol.cohort.statistics.summary import number_text, scale_of
from torchrepol.errors import UsageError

_SHARES = {"lower": 0.025, "median": 0.5, "upper": 0.975}
_TITLES = {"median": "median", "lower": "2.5th percentile", "upper": "97.5th percentile"}
# The chance that a percentile lies beyond either end of its 90 % interval.
_TAIL = 0.05
_ALL = "(all)"


def reference_ranges(
    table: pd.DataFrame,
    *,
    by: str | Sequence[str] = (),
    columns: Sequence[str] | None = None,
    cuts: Sequence[float] | None = None,
    patient: str | None = None,
    skip_review: bool = False,
    where: str | None = None,
) -> Comparison:
    """Estimate the median and the 2.5th and 97.5th percentiles, with 90 % confidence intervals.

    The estimates are nonparametric: of n sorted values, the quantile p has the rank p (n + 1). The
    two limits need 39 values, and their confidence intervals need 119.

    Parameters
    ----------
    table : pandas.DataFrame
        A results table, as `tr.analyze` or `read_results` returns it.
    by : str or sequence of str
        One or two columns that define groups. Ranges for all records together are given too.
    columns : sequence of str, optional
        The columns to describe; by default the numeric indices and the heart rate.
    cuts : sequence of float, optional
        The limits that divide the last numeric column of `by` into groups.
    patient : str, optional
        The column of patient identifiers. Each group then uses only a patient's first value.
    skip_review : bool
        Whether to exclude the records that have a note in the `review` column.
    where : str, optional
        A condition that a record must meet to be included, such as `"qrs_ms < 120 and not paced"`.

    Returns
    -------
    Comparison
        The tables by name, and notes on what they leave out.
    """
    notes: list[str] = []
    table, steps = flow.compared(table, where, skip_review, notes)
    by = [cells.find_column(table, name) for name in ([by] if isinstance(by, str) else by)]
    patient = None if patient is None else cells.find_column(table, patient)
    groups = {_ALL: pd.Series(True, table.index)} | _crossed(table, by, cuts, notes)
    names = selection.chosen_columns(table, columns, {*by, patient or ""}, notes)
    if columns is None:
        names = [name for name in names if selection.is_result(name)] or names
        names = [name for name in names if not selection.is_categorical(table[name])]
    if not names:
        raise UsageError("there is no numeric column to give a range of")
    ids = cells.levels(table[patient]) if patient else pd.Series(table.index)
    rows = []
    for name in names:
        values = cells.numbers(table[name])
        for group, members in groups.items():
            valued = ids[members & values.notna() & (ids != "")]
            sample = np.sort(values[valued.drop_duplicates().index].to_numpy())
            rows.append(
                {"column": name, "group": group, "n": len(sample)}
                | {"missing": int(members.sum()) - len(valued)}
                | _percentiles(sample)
            )
    notes += pooling.mixed_origins(table) + pooling.mixed_rhythms(table, names)
    if patient is None:
        notes += selection.repeated_patients(table)
    else:
        notes.append(f"Each group takes the first value of each {patient}.")
    shown = selection.leading(names) if columns is None else names
    caption = "Reference ranges by ranks, with 90 % confidence intervals."
    caption += f" Groups: {' and '.join(by)}." * bool(by)
    summary = pd.DataFrame([line for name in shown for line in _lines(rows, name)])
    tables = {"flow": steps, "ranges": rows}
    return Comparison.from_rows(tables, notes, summary=summary, caption=caption, leading=shown)


def _crossed(
    table: pd.DataFrame, by: Sequence[str], cuts: Sequence[float] | None, notes: list[str]
) -> dict[str, pd.Series]:
    if len(by) > 2 or len(set(by)) < len(by):
        raise UsageError(f"by: expected one or two different columns, got {', '.join(by)}")
    numeric = [name for name in by if not selection.is_categorical(table[name])] or by
    groups = {"": pd.Series(True, table.index)}
    for name in by:
        own, said = cells.split(table, name, cuts=cuts if name == numeric[-1] else None)
        notes += said
        groups = {
            f"{outer}, {inner}" if outer else inner: rows & members
            for outer, rows in groups.items()
            for inner, members in own.items()
        }
    return groups if by else {}


def _percentiles(ordered: np.ndarray) -> Row:
    """The percentile p has the rank p (n + 1). The count of values below it is binomial."""
    n, row = len(ordered), {}

    def at(rank: float) -> float:
        return float(np.interp(rank, np.arange(1, n + 1), ordered)) if 1 <= rank <= n else math.nan

    for name, share in _SHARES.items():
        row[name] = at(round(share * (n + 1), 9))
        ranks = stats.binom.ppf(_TAIL, n, share), n + 1 - stats.binom.ppf(_TAIL, n, 1 - share)
        ends = [at(rank) for rank in ranks]
        low, high = ends if np.isfinite(ends).all() else (math.nan, math.nan)
        row |= {f"{name}_lo90": low, f"{name}_hi90": high}
    note = "the limits' intervals need 119 values" if math.isnan(row["lower_lo90"]) else ""
    return row | {
        "mean": ordered.mean() if n else math.nan,
        "sd": inference.sd(ordered),
        "note": "the limits need 39 values" if math.isnan(row["lower"]) else note,
    }


def _lines(rows: Sequence[Row], column: str) -> list[Row]:
    own = [row for row in rows if row["column"] == column]
    scale = scale_of([abs(row["median"]) for row in own], [row["sd"] for row in own])

    def cell(row: Row, name: str) -> str:
        value, low, high = (number_text(row[name + end], scale) for end in ("", "_lo90", "_hi90"))
        return value if low == "-" else f"{value} ({low} to {high})"

    return [
        {"column": column, "group": row["group"], "n": row["n"]}
        | {title: cell(row, name) for name, title in _TITLES.items()}
        | {"note": row["note"]}
        for row in own
    ]
