"""Within-patient comparisons, as in a crossover study, and counts above the usual QTc limits."""

import math
import re
from collections.abc import Mapping

import numpy as np
import pandas as pd
from scipy import stats

from torchrepol.cohort.results import cells
from torchrepol.cohort.statistics import design as shared
from torchrepol.cohort.statistics import selection
from torchrepol.cohort.statistics.design import ModelDesign
from torchrepol.cohort.statistics.inference import Row
from torchrepol.errors import UsageError

Groups = Mapping[str, pd.Series]
Times = Mapping[str, np.ndarray]
"""The rows of each time point. Without a column of them there is one, named by the empty string."""

# ICH E14's categories, in ms.
_QTC_LIMITS, _CHANGE_LIMITS = (450, 480, 500), (30, 60)
_QTC = re.compile(r"(result_)?(?P<change>delta_)?qtc[a-z]?_ms", re.IGNORECASE)
_TIME_POINT = re.compile(r"time[\W_]?point(_\w+)?|a?tpt|nominal_time(_\w+)?|time(_h|_min)?|hours?")
_MOST_TIMES = 100
_NO_PAIRS = "no patient has both"


def time_points(
    table: pd.DataFrame, name: str | None, groups: Groups, design: ModelDesign, notes: list[str]
) -> tuple[str, Times]:
    """The column `name`, or else one whose name and values are those of time points; its rows."""
    everything = "", {"": np.ones(len(table), bool)}
    if name is not None and design.patient is None:
        raise UsageError("timepoint: needs --patient, the column of the patients' ids")
    if design.patient is None or name == "none":
        return everything
    if name is not None:
        name = cells.find_column(table, name)
        if not 1 <= len(times := _times(table[name])) <= _MOST_TIMES:
            got = "more" if times else "none"
            raise UsageError(f"column {name}: expected 1 to {_MOST_TIMES} time points, got {got}")
    else:
        labels = selection.labels_of(groups).to_numpy()
        for name in (str(each) for each in table if _TIME_POINT.fullmatch(str(each).casefold())):
            times = _times(table[name])
            # Scheduled time points recur in every group, whereas clock times do not.
            recur = [len(set(labels[rows]) - {""}) > 1 for rows in times.values()]
            if 1 < len(times) <= _MOST_TIMES and 2 * sum(recur) > len(times):
                notes.append(f"{name} is taken for the time point; see --timepoint.")
                break
        else:
            return everything
    if without := len(table) - sum(rows.sum() for rows in times.values()):
        notes.append(f"{without} records have no {name}, and are at no time point.")
    return name, times


def tables(
    column: str, values: np.ndarray, groups: Groups, design: ModelDesign, times: Times
) -> dict[str, list[Row]]:
    """The differences within patients, and for a QTc or its change the counts above its limits."""
    found = {"within": _differences(values, groups, design, times)}
    if match := _QTC.fullmatch(column):
        title, limits = (
            ("change_limits", _CHANGE_LIMITS) if match["change"] else ("limits", _QTC_LIMITS)
        )
        found[title] = _over(limits, values, groups, design, times)
    return found


def _differences(
    values: np.ndarray, groups: Groups, design: ModelDesign, times: Times
) -> list[Row]:
    """Each group minus the first, at each time point; no row unless some patient is in both.

    Replicates are averaged. Least squares with a fixed effect for each patient, fitted to two
    groups at a time, is then a regression of the patients' differences on those of the covariates.
    """
    (reference, base), *others = ((name, rows.to_numpy()) for name, rows in groups.items())
    known, found = design.complete & np.isfinite(values), []
    data = pd.DataFrame(np.column_stack([values, design.covariates]))
    for name, member in others:
        if not np.intersect1d(*(design.patients[r & design.complete] for r in (base, member))).size:
            continue
        for time, at in times.items():
            sides = [rows & at & known for rows in (base, member)]
            before, after = (data[rows].groupby(design.patients[rows]).mean() for rows in sides)
            change = (after - before).dropna()
            n_records = ((sides[0] | sides[1]) & np.isin(design.patients, change.index)).sum()
            found.append(
                {"group": name, "reference": reference}
                | ({"timepoint": time} if time else {})
                | {"patients": len(change), "records": int(n_records)}
                | _mean_at_no_difference(change.to_numpy(), data[known].abs().max().to_numpy())
            )
    return found


def _over(
    limits: tuple[int, ...], values: np.ndarray, groups: Groups, design: ModelDesign, times: Times
) -> list[Row]:
    """Each group's patients and records above each limit.

    A patient counts by their highest mean of a time point, or without those, their highest record.
    """
    # A record at no time point is no replicate of another.
    occasion = len(times) + np.arange(len(values))
    for number, (time, rows) in enumerate(times.items()):
        occasion[rows & bool(time)] = number
    found: list[Row] = []
    for name, member in groups.items():
        rows = member.to_numpy() & np.isfinite(values) & (design.patients >= 0)
        means = pd.Series(values[rows]).groupby([design.patients[rows], occasion[rows]]).mean()
        highest = means.groupby(level=0).max()
        found.append(
            {"group": name, "patients": len(highest)}
            | {f"patients_over_{ms}": int((highest > ms).sum()) for ms in limits}
            | {"records": int(rows.sum())}
            | {f"records_over_{ms}": int((values[rows] > ms).sum()) for ms in limits}
        )
    return found


def _times(column: pd.Series) -> dict[str, np.ndarray]:
    try:
        numbers = cells.numbers(column)
    except UsageError:
        labels = cells.levels(column)
        return {name: (labels == name).to_numpy() for name in cells.in_order(labels)}
    distinct = np.unique(numbers.dropna())[: _MOST_TIMES + 1]
    return {f"{at:.10g}": (numbers == at).to_numpy() for at in distinct}


def _mean_at_no_difference(change: np.ndarray, sizes: np.ndarray) -> Row:
    """The intercept of `(patient, 1 + covariate)` differences, of values of these `sizes`."""
    if not len(change):
        return _row(note=_NO_PAIRS)
    # Means of equal values can differ in their last digit.
    change = np.where(np.abs(change) > 1e-11 * sizes, change, 0)
    y, covariates = change[:, 0], (change / np.where(sizes > 0, sizes, 1))[:, 1:]
    covariates = covariates[:, covariates.any(0)]
    terms = np.column_stack([np.ones(len(y)), covariates])
    rank = np.linalg.matrix_rank(terms, tol=1e-9)
    if covariates.size and rank == np.linalg.matrix_rank(covariates, tol=1e-9):
        return _row(note="the covariates determine the group")
    weights = np.linalg.pinv(terms, rcond=1e-9)
    value, residuals, df = weights[0] @ y, y - terms @ (weights @ y), len(y) - rank
    if df < 1:
        return _row(value, note="too few patients for an interval")
    if np.abs(residuals).max() <= 1e-9 * sizes[0]:
        return _row(value, note="the same in every patient")
    error = math.sqrt(residuals @ residuals / df * weights[0] @ weights[0])
    few = len(y) < shared.FEWEST_PATIENTS
    return _row(value, error, df, note=f"unreliable: {shared.FEW_PATIENTS}" * few)


def _row(value: float = math.nan, error: float = math.nan, df: float = 1, *, note: str) -> Row:
    reach = stats.t.ppf(0.95, df) * error
    ninety = {"within": value, "within_lo90": value - reach, "within_hi90": value + reach}
    return ninety | shared.estimate("within", value, error, df) | {"note": note}
