"""The columns that say when each record was at risk, and whether that ended in the event."""

from dataclasses import dataclass
from typing import Self

import numpy as np
import pandas as pd

from torchrepol.cohort.results import cells
from torchrepol.cohort.statistics import selection
from torchrepol.errors import UsageError

_HAPPENED = {"1", "yes", "y", "true"}
_CENSORED = {"0", "no", "n", "false"}
_BEFORE_TIME_ZERO = -1.0
_REMEDY = (
    "Keep one ECG of each patient, such as the first, by deleting the other rows from a copy of "
    "the table. Or let each row end at the patient's next ECG, with the event in the last row "
    "only, and name the column of the rows' start times with --entry"
)


@dataclass(frozen=True, eq=False)
class FollowUp:
    """A record is at risk after its `entry`, up to and including its `time`."""

    entry: np.ndarray
    time: np.ndarray
    event: np.ndarray
    stratum: np.ndarray
    """Numbered from 0."""
    known: np.ndarray
    columns: dict[str, str]
    """The column that gives the `time` and the `event`, and the `entry` and `strata` if any."""

    @classmethod
    def of(
        cls,
        table: pd.DataFrame,
        notes: list[str],
        *,
        time: str,
        event: str,
        entry: str | None,
        strata: str | None,
    ) -> Self:
        name, _, level = (event, "", "") if event in table else event.partition("=")
        named = {"time": time, "event": name, "entry": entry, "strata": strata}
        columns = {role: cells.find_column(table, each) for role, each in named.items() if each}
        times, labels = _times(table[columns["time"]]), cells.levels(table[columns["event"]])
        happened = _happened(labels, level, notes)
        entries = (
            _times(table[columns["entry"]]) if entry else np.full(len(table), _BEFORE_TIME_ZERO)
        )
        stratum = np.zeros(len(table), int)
        if strata:
            names = selection.codes(table[columns["strata"]])
            stratum = pd.factorize(names.where(names != ""))[0]
        if (entries > times).any():
            raise UsageError(
                f"column {entry}: {(entries > times).sum()} records enter after their {time}; "
                "both must count from the same start, and in the same unit"
            )
        known = np.isfinite(times + entries) & (labels != "").to_numpy() & (stratum >= 0)
        if lacking := (~known).sum():
            lacked = " or no ".join(columns.values())
            notes.append(f"{lacking} records have no {lacked}, and are left out.")
        if instant := (known & (entries == times)).sum():
            notes.append(f"{instant} records end at their {entry}, and are left out.")
        known &= entries < times
        if not happened[known].any():
            raise UsageError(f"no record has both a {columns['time']} and the event")
        blank = (np.isfinite(times) & (labels == "").to_numpy()).sum()
        advice = (
            f"If an empty {labels.name} means that there was no event, write a word such as none "
            f"into those {blank} cells."
        )
        if happened[known].all():
            warning = "Warning: nobody is censored, so every record counts as ending in the event."
            notes.append(f"{warning} {advice}" if blank else warning)
        elif blank and level:
            notes.append(advice)
        return cls(entries, times, happened, stratum, known, columns)

    def __getitem__(self, rows: np.ndarray) -> Self:
        arrays = (self.entry, self.time, self.event, self.stratum, self.known)
        entry, time, event, stratum, known = (each[rows] for each in arrays)
        return type(self)(entry, time, event, stratum, known, self.columns)

    def on_one_axis(self) -> tuple[np.ndarray, np.ndarray]:
        """Entry and time as whole numbers, with the strata one after the other.

        Strata then share no risk set, so a method that knows entry times is stratified too.
        """
        values, ranks = np.unique([self.entry, self.time], return_inverse=True)
        entry, time = ranks.reshape(2, -1) + len(values) * self.stratum
        return entry, time

    def check_patients(self, ids: pd.Series, notes: list[str], *, declared: bool) -> None:
        """Refuse a patient with two events. A column that only looks like ids gets a warning."""
        rows = pd.DataFrame(
            {"id": ids.to_numpy(), "entry": self.entry, "time": self.time, "event": self.event}
        )[self.known & (ids != "").to_numpy()].sort_values("entry")
        patients = rows.groupby("id")
        if twice := (patients["event"].sum() > 1).sum():
            problem = (
                f"{twice} patients in column {ids.name} have the event in more than one record, "
                f"so it would count once for each ECG. {_REMEDY}"
            )
            if declared:
                raise UsageError(problem)
            notes.append(f"Warning: {problem.replace('would count', 'counts')}.")
        elif overlapping := rows["id"][rows["entry"] < patients["time"].shift()].nunique():
            notes.append(
                f"Warning: the records of {overlapping} patients in column {ids.name} overlap in "
                f"time, so they are at risk more than once. {_REMEDY}."
            )


def _times(column: pd.Series) -> np.ndarray:
    times = cells.numbers(column).to_numpy()
    if (times < 0).any():
        raise UsageError(
            f"column {column.name}: expected times from 0 on, got {np.nanmin(times):g}"
        )
    return times


def _happened(labels: pd.Series, level: str, notes: list[str]) -> np.ndarray:
    """Whether each record had the event. `Dead` matches `dead`, and `1.0` matches `1`."""
    keys, levels = selection.codes(labels).map(str.casefold), cells.in_order(labels)
    if not level:
        if not set(keys) <= {"", *_HAPPENED, *_CENSORED}:
            raise UsageError(
                f"column {labels.name}: expected 0 and 1, or yes and no, got "
                f"{', '.join(levels[:8])}; name the event, as in {labels.name}={levels[-1]}"
            )
        return keys.isin(_HAPPENED).to_numpy()
    happened = (keys == selection.codes(pd.Series([level]))[0].casefold()) & (keys != "")
    if not happened.any():
        cells.find_group(levels, level, argument="event")  # Raises, and suggests the nearest.
    events, others = (cells.in_order(labels[rows]) for rows in (happened, ~happened))
    censored = f"; {', '.join(others)} counts as censored" if others else ""
    notes.append(f"The event is {labels.name} {' or '.join(events)}{censored}.")
    return happened.to_numpy()
