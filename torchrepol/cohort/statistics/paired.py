"""Comparing two values of the same records."""

from collections import defaultdict
from collections.abc import Sequence

import pandas as pd

from torchrepol.cohort.results import cells
from torchrepol.cohort.statistics import (
    confidence,
    flow,
    inference,
    pooling,
    regression,
    selection,
    summary,
)
from torchrepol.cohort.statistics.comparison import Comparison
from torchrepol.cohort.statistics.design import ModelDesign
from torchrepol.cohort.statistics.inference import Row
from torchrepol.errors import UsageError

_ALL = "(all)"
Pair = tuple[Row, pd.Series, pd.Series]
"""The labels of a comparison's rows, and its first and second values."""


def compare_columns(
    table: pd.DataFrame,
    first: str,
    second: str,
    *,
    by: str | None = None,
    cuts: Sequence[float] | None = None,
    patient: str | None = None,
    correction: str = "holm",
    skip_review: bool = False,
    where: str | None = None,
) -> Comparison:
    """Compare two columns record by record, with paired tests and limits of agreement.

    The comparison is made over all records, and within each group of `by`.

    Parameters
    ----------
    table : pandas.DataFrame
        A results table, as `tr.analyze` or `read_results` returns it.
    first, second : str
        The two columns. Differences are `second` minus `first`.
    by : str, optional
        The column that names each record's group.
    cuts : sequence of float, optional
        The limits that divide a numeric column `by` into groups.
    patient : str, optional
        The column of patient identifiers. The models then use cluster-robust standard errors.
    correction : {"holm", "fdr"}
        How p-values are corrected for testing several columns: by Holm's method, or for the false
        discovery rate.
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
    first, second = (cells.find_column(table, name) for name in (first, second))
    labels = {"first": first, "second": second}
    pair = labels, cells.numbers(table[first]), cells.numbers(table[second])
    notes += pooling.mixed_origins(table)
    rows = _tables([pair], table, by, cuts, patient, correction, notes)
    return Comparison.from_rows(rows | {"flow": steps}, notes)


def compare_runs(
    first: pd.DataFrame,
    second: pd.DataFrame,
    *,
    columns: Sequence[str] | None = None,
    by: str | None = None,
    cuts: Sequence[float] | None = None,
    patient: str | None = None,
    correction: str = "holm",
    skip_review: bool = False,
    where: str | None = None,
) -> Comparison:
    """Compare two analyses of the same records, with paired tests and limits of agreement.

    Parameters
    ----------
    first, second : pandas.DataFrame
        The two results tables, matched by their `record` column. Differences are `second` minus
        `first`. `by`, `patient` and `where` refer to the columns of `first`.
    columns : sequence of str, optional
        The columns to compare; by default the indices that both tables have.
    by : str, optional
        The column that names each record's group.
    cuts : sequence of float, optional
        The limits that divide a numeric column `by` into groups.
    patient : str, optional
        The column of patient identifiers. The models then use cluster-robust standard errors.
    correction : {"holm", "fdr"}
        How p-values are corrected for testing several columns: by Holm's method, or for the false
        discovery rate.
    skip_review : bool
        Whether to exclude the records that have a `review` note in either table.
    where : str, optional
        A condition that a record must meet to be included, such as `"qrs_ms < 120 and not paced"`.

    Returns
    -------
    Comparison
        The tables by name, and notes on what they leave out.
    """
    notes: list[str] = []
    listed, second = _by_record(first).index, _by_record(second)
    first, steps = flow.compared(first, where, False, notes)
    first = _by_record(first)
    shared = first.index.intersection(second.index)
    if shared.empty:
        raise UsageError("the two runs have no record name in common")
    if lacking := len(first) - len(shared):
        notes.append(f"{lacking} records are only in the first run, and count as missing.")
    if extra := len(second.index.difference(listed)):
        notes.append(f"{extra} records are only in the second run, and are left out.")
    notes += pooling.mixed_origins(first.loc[shared], second.loc[shared])
    second = second.reindex(first.index)
    if skip_review:
        noted = selection.doubtful(first) | selection.doubtful(second)
        notes.append(f"{noted.sum()} records have a review note in either run, and are left out.")
        first, second = first[~noted], second[~noted]

    shown = columns
    if columns is None:
        indices = [name for name in cells.index_columns(first) if name in second]
        columns = [name for name in indices if cells.numbers(first[name]).notna().any()]
        shown = selection.leading(columns)
        if empty := [name for name in indices if name not in columns]:
            notes.append(f"Missing for every record of the first run: {selection.some(empty)}.")
    if not columns or not shown:
        raise UsageError("nothing to compare: the two runs have no index with values in common")
    pairs = []
    for name in columns:
        before, after = (
            cells.numbers(run[cells.find_column(run, name)]) for run in (first, second)
        )
        pairs.append(({"column": name}, before, after))
    rows = _tables(pairs, first, by, cuts, patient, correction, notes)
    return Comparison.from_rows(rows | {"flow": steps}, notes, leading=shown)


def _tables(
    pairs: Sequence[Pair],
    table: pd.DataFrame,
    by: str | None,
    cuts: Sequence[float] | None,
    patient: str | None,
    correction: str,
    notes: list[str],
) -> dict[str, list[Row]]:
    groups, said = ({}, []) if by is None else cells.split(table, by, cuts=cuts)
    notes += said
    design = ModelDesign.of(table, (), patient, notes)
    rows: dict[str, list[Row]] = defaultdict(list)
    for labels, first, second in pairs:
        for name, member in ({_ALL: pd.Series(True, index=table.index)} | groups).items():
            both = member & first.notna() & second.notna()
            a, b, row = first[both].to_numpy(), second[both].to_numpy(), labels | {"group": name}
            rows["paired"].append(
                row
                | {"n": len(a), "missing": int(member.sum()) - len(a)}
                | {"median_1": inference.percentile(a, 50), "sd_1": inference.sd(a)}
                | {"median_2": inference.percentile(b, 50), "sd_2": inference.sd(b)}
                | inference.paired_samples(a, b)
            )
            rows["agreement"].append(row | confidence.agreement(a, b))
            if patient is not None:
                change = (second - first).to_numpy()
                rows["change"].append(row | regression.mean_change(change, both.to_numpy(), design))
    notes += summary.correct(rows["paired"], "wilcoxon", correction)
    summary.correct(rows["change"], "mean_change", correction)
    if patient is None:
        notes += selection.repeated_patients(table)
    else:
        notes.append("Only mean_change allows for a patient's repeated records.")
    return rows


def _by_record(table: pd.DataFrame) -> pd.DataFrame:
    names = cells.texts(table[cells.find_column(table, "record")])
    if names.duplicated().any():
        repeated = names[names.duplicated()].iloc[0]
        raise UsageError(f"column record: expected each name once, got {repeated!r} again")
    return table.set_axis(names.tolist())
