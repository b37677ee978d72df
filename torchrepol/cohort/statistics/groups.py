"""Comparing independent groups of records."""

import math
from collections import defaultdict
from collections.abc import Mapping, Sequence
from itertools import combinations

import numpy as np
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
    within_patients,
)
from torchrepol.cohort.statistics.comparison import Comparison
from torchrepol.cohort.statistics.design import ModelDesign
from torchrepol.cohort.statistics.inference import Row
from torchrepol.errors import UsageError

Groups = Mapping[str, pd.Series]


def compare_groups(
    table: pd.DataFrame,
    *,
    by: str,
    columns: Sequence[str] | None = None,
    reference: str | None = None,
    percentile: float = 75.0,
    cuts: Sequence[float] | None = None,
    adjust: Sequence[str] = (),
    categorical: Sequence[str] = (),
    patient: str | None = None,
    correction: str = "holm",
    skip_review: bool = False,
    where: str | None = None,
    timepoint: str | None = None,
) -> Comparison:
    """Describe independent groups of records, and test the differences between them.

    Numeric columns get Mann-Whitney and Welch tests, ROC areas and thresholds, and categorical
    columns get contingency tests. `adjust` or `patient` adds linear and logistic models. Records
    that a reader rejected are always excluded.

    Parameters
    ----------
    table : pandas.DataFrame
        A results table, as `tr.analyze` or `read_results` returns it.
    by : str
        The column that names each record's group.
    columns : sequence of str, optional
        The columns to compare. By default the indices, the heart rate, and the manifest's numeric
        and binary columns.
    reference : str, optional
        The group that the others are compared with; by default the first in sorted order.
    percentile : float
        Sensitivity and specificity are given for two thresholds: this percentile of the reference
        group, and 100 minus it. It must be at least 50 and below 100.
    cuts : sequence of float, optional
        The limits that divide a numeric column `by` into groups.
    adjust : sequence of str
        The covariates to adjust for, such as `["age", "sex"]`.
    categorical : sequence of str
        The covariates whose numbers are codes of categories.
    patient : str, optional
        The column of patient identifiers. The models then use cluster-robust standard errors, and
        patients who are in two groups are also compared with themselves.
    correction : {"holm", "fdr"}
        How p-values are corrected for testing several columns: by Holm's method, or for the false
        discovery rate.
    skip_review : bool
        Whether to exclude the records that have a note in the `review` column.
    where : str, optional
        A condition that a record must meet to be included, such as `"qrs_ms < 120 and not paced"`.
    timepoint : str, optional
        With `patient`: the column of time points, at each of which patients are compared with
        themselves.

    Returns
    -------
    Comparison
        The tables by name, and notes on what they leave out.

    Examples
    --------
    >>> table = pd.DataFrame({"group": list("aaabbb"), "qt_ms": [380, 390, 400, 410, 420, 430]})
    >>> compare_groups(table, by="group").tables["pairs"][["group", "reference", "roc_area"]]
      group reference  roc_area
    0     b         a       1.0
    """
    if not 50 <= percentile < 100:
        raise UsageError(f"percentile: expected 50 or more and under 100, got {percentile:g}")
    notes: list[str] = []
    table, steps = flow.compared(table, where, skip_review, notes)
    by = cells.find_column(table, by)
    groups, said = selection.groups(table, by, reference, cuts)
    notes += said if len(groups) > 1 else [*said, f"There is only one {by}, so nothing is tested."]
    design = ModelDesign.of(table, adjust, patient, notes, categorical=categorical)
    if by in design.adjust:
        raise UsageError(f"adjust: {by} names the groups, so it cannot be adjusted for")
    timepoint, times = within_patients.time_points(table, timepoint, groups, design, notes)
    if timepoint in (by, design.patient or by):
        raise UsageError(f"timepoint: {timepoint} already names the groups or the patients")
    names = selection.chosen_columns(table, columns, {by, design.patient or "", timepoint}, notes)

    rows: dict[str, list[Row]] = defaultdict(list)
    for name in names:
        if selection.is_categorical(table[name]):
            found = _categorical(cells.levels(table[name]), groups)
            if unknown := ", ".join(cells.unknown_levels(table[name])):
                notes.append(f"{name} {unknown} counts as missing; rename it if it is a category.")
        else:
            values = cells.numbers(table[name])
            found = _continuous(values, groups, percentile)
            if not design.is_plain and len(groups) > 1 and name not in design.adjust:
                found["adjusted"] = regression.adjusted_differences(
                    values.to_numpy(), groups, design
                )
                found["odds"] = regression.odds_ratios(values.to_numpy(), groups, design)
            if design.patient and name not in design.adjust:
                found |= within_patients.tables(name, values.to_numpy(), groups, design, times)
        for title, part in found.items():
            rows[title] += [{"column": name} | row for row in part]

    notes += _correct(rows, design, correction)
    notes += pooling.mixed_origins(table) + pooling.mixed_rhythms(table, names)
    if patient is None:
        notes += selection.repeated_patients(table)
    else:
        notes.append("Only the linear and logistic models allow for a patient's repeated records.")
    if rows["within"]:
        notes.append(
            "The table within patients compares each with themselves, after averaging their "
            "replicates. All other differences also compare different patients."
        )
    shown = selection.leading(names) if columns is None else names
    sizes = {name: int(members.sum()) for name, members in groups.items()}
    caption, first = summary.of_groups(rows, shown, sizes, design, correction)
    return Comparison.from_rows(
        rows | {"flow": steps}, notes, summary=first, caption=caption, leading=shown
    )


def _correct(rows: dict[str, list[Row]], design: ModelDesign, correction: str) -> list[str]:
    """Correct each kind of test for multiple columns, and return a note on the main kind."""
    reference = rows["groups"][0]["group"] if rows["groups"] else None
    tests = [dict(pair) for pair in rows["pairs"] if pair["reference"] == reference]
    plain = summary.correct(tests, "mann_whitney", correction)
    summary.correct(tests, "welch", correction)
    for row, test in zip(rows["differences"], tests, strict=True):
        row |= {name: p for name, p in test.items() if name.endswith("_corrected_p")}
    overall = summary.correct(rows["overall"], "kruskal_wallis", correction)
    summary.correct(rows["odds"], "odds_ratio", correction)
    summary.correct(rows["within"], "within", correction)
    adjusted = summary.correct(rows["adjusted"], "difference", correction)
    return adjusted if not design.is_plain else overall if rows["overall"] else plain


def _continuous(values: pd.Series, groups: Groups, percentile: float) -> dict[str, list[Row]]:
    samples = {name: values[rows].dropna().to_numpy() for name, rows in groups.items()}
    described = [
        {"group": name, "n": len(sample), "missing": int(groups[name].sum()) - len(sample)}
        | inference.describe(sample)
        for name, sample in samples.items()
    ]
    pairs: list[Row] = [
        {"group": name, "reference": base} | inference.two_samples(samples[name], samples[base])
        for base, name in combinations(samples, 2)
    ]
    found = {"groups": described, "pairs": pairs, "thresholds": _thresholds(samples, percentile)}
    if len(samples) > 2:
        found["overall"] = [inference.many_samples(list(samples.values()))]
        for test in ("mann_whitney", "welch"):
            adjusted = inference.holm([pair[f"{test}_p"] for pair in pairs])
            for pair, p in zip(pairs, adjusted, strict=True):
                pair[f"{test}_holm_p"] = p
    for pair in pairs:
        pair |= confidence.roc_area(samples[pair["group"]], samples[pair["reference"]])
    (reference, normal), *others = samples.items()
    found["differences"] = [
        {"group": name, "reference": reference}
        | confidence.shift(sample, normal)
        | confidence.mean_difference(sample, normal)
        for name, sample in others
    ]
    return found


def _thresholds(samples: dict[str, np.ndarray], percentile: float) -> list[Row]:
    """Thresholds in both directions, since picking the better one from the data would bias it."""
    (reference, normal), *others = samples.items()
    rows = []
    for name, sample in others:
        for side, q, beyond in (
            ("above", percentile, np.greater),
            ("below", 100 - percentile, np.less),
        ):
            threshold = inference.percentile(normal, q)
            known = len(sample) and len(normal)
            found, false = (
                100 * beyond(x, threshold).mean() if known else math.nan for x in (sample, normal)
            )
            rows.append(
                {"group": name, "reference": reference, "abnormal": f"{side} P{q:g}"}
                | {"threshold": threshold, "sensitivity_pct": found, "specificity_pct": 100 - false}
                | confidence.share_pct("sensitivity", beyond(sample if known else [], threshold))
                | confidence.share_pct("specificity", ~beyond(normal if known else [], threshold))
            )
    return rows


def _categorical(labels: pd.Series, groups: Groups) -> dict[str, list[Row]]:
    levels = cells.in_order(labels)
    counts = np.array([[(labels[rows] == at).sum() for at in levels] for rows in groups.values()])
    described = [
        {"group": name, "level": level, "n": n, "missing": int(rows.sum()) - n, "count": int(count)}
        | {"count_pct": 100 * count / n if n else math.nan}
        for (name, rows), row, n in zip(groups.items(), counts, counts.sum(1).tolist(), strict=True)
        for level, count in zip(levels, row, strict=True)
    ]
    tested = [inference.contingency(counts)] if len(groups) > 1 else []
    return {"counts": described, "association": tested}
