"""The flow of records through a study: listed, unreadable, rejected, excluded, analyzed."""

from dataclasses import dataclass, replace

import pandas as pd

from torchrepol.cohort.decision import REJECTED
from torchrepol.cohort.results import cells
from torchrepol.cohort.statistics import conditions, selection
from torchrepol.cohort.statistics.inference import Row
from torchrepol.errors import UsageError

_SEARCHED = ("record", "review", "rhythm", "reason", "warnings")


@dataclass(frozen=True)
class Exclusion:
    """The records that met all earlier conditions, and not this one."""

    condition: str
    count: int
    n_unknown: int
    """How many of them were excluded because the value was missing."""


@dataclass(frozen=True, eq=False)
class Flow:
    """What became of each row of a results table. `flow_of` returns one.

    Attributes
    ----------
    unreadable, rejected, analyzed : boolean Series
        The records that could not be read, that a reader rejected, and that remain. The masks have
        the table's index, and do not overlap.
    exclusions : tuple of Exclusion
        For each condition in turn, how many records it excluded.
    notes : tuple of str
        Remarks on how the conditions were interpreted.
    """

    unreadable: pd.Series
    rejected: pd.Series
    analyzed: pd.Series
    exclusions: tuple[Exclusion, ...] = ()
    notes: tuple[str, ...] = ()

    @property
    def excluded(self) -> pd.Series:
        """A mask of the records that failed a condition."""
        return ~(self.unreadable | self.rejected | self.analyzed)

    @property
    def is_selective(self) -> bool:
        """Whether a reader rejected any record, or any condition was applied."""
        return bool(self.exclusions or self.rejected.any())

    @property
    def tabulated(self) -> pd.Series:
        """A mask of the rows that tables count: the analyzed ones, or all if none was selected."""
        return self.analyzed | (not self.is_selective)

    def rows(self) -> list[Row]:
        """List the steps of the flow diagram.

        Returns
        -------
        list of dict
            For each `step`, its number of `records`, and how many of those were excluded for lack
            of a value (`without_value`).
        """
        steps = [
            ("listed", len(self.analyzed), 0),
            ("unreadable", self.unreadable.sum(), 0),
            ("rejected by the reader", self.rejected.sum(), 0),
            *(
                (f"excluded for not meeting {e.condition}", e.count, e.n_unknown)
                for e in self.exclusions
            ),
            ("analyzed", self.analyzed.sum(), 0),
        ]
        return [
            {"step": step, "records": int(count), "without_value": unknown}
            for step, count, unknown in steps
        ]

    def words(self) -> str:
        """Describe the flow in one sentence.

        Returns
        -------
        str
            The number of records at each step.
        """
        said = (
            f"{row['records']} {row['step']}"
            + f" ({row['without_value']} for lack of a value)" * bool(row["without_value"])
            for row in self.rows()
        )
        return f"Records: {'; '.join(said)}."


def flow_of(table: pd.DataFrame, where: str | None = None) -> Flow:
    """Count the records that were unreadable, rejected, excluded and analyzed.

    A record is counted under the first condition that it fails. It also fails a condition that
    needs a value which it lacks.

    Parameters
    ----------
    table : pandas.DataFrame
        A results table, as `tr.analyze` or `read_results` returns it.
    where : str, optional
        A condition that a record must meet to be included, such as `"qrs_ms < 120 and not paced"`.

    Returns
    -------
    Flow
        A mask for each outcome, and the counts for a study's flow diagram.

    Raises
    ------
    UsageError
        The condition cannot be parsed, or no record meets it.

    Examples
    --------
    >>> flow = flow_of(pd.DataFrame({"qrs_ms": [90, 100, 140]}), "qrs_ms < 120")
    >>> flow.analyzed.tolist()
    [True, True, False]
    """
    blank = pd.Series("", table.index)
    status, reason = (cells.texts(table.get(name, blank)) for name in ("status", "reason"))
    unreadable = status == "failed"
    rejected = ~unreadable & (reason == REJECTED)
    kept = ~unreadable & ~rejected
    if where is None:
        return Flow(unreadable, rejected, kept)
    users = [str(name) for name in table if not selection.is_result(str(name))]
    matcher, exclusions = conditions.Matcher(table, [*_SEARCHED, *users]), []
    try:
        for step in conditions.parse(where).steps:
            holds = matcher.holds(step)
            lost = kept & ~holds.fillna(False).astype(bool)
            exclusions.append(Exclusion(step.text, int(lost.sum()), int(holds[lost].isna().sum())))
            kept = kept & ~lost
    except UsageError as error:
        raise UsageError(f"where: {error}") from None
    flow = Flow(unreadable, rejected, kept, (*exclusions,), (*matcher.notes,))
    return _not_empty(flow, "where: no record is left.")


def _not_empty(flow: Flow, complaint: str) -> Flow:
    if not flow.analyzed.any():
        raise UsageError(" ".join([complaint, flow.words(), *flow.notes]))
    return flow


def compared(
    table: pd.DataFrame, where: str | None, skip_review: bool, notes: list[str]
) -> tuple[pd.DataFrame, list[Row]]:
    """The rows that a comparison takes, numbered afresh, and the flow's table if any."""
    table = table.reset_index(drop=True)
    flow = flow_of(table, where)
    if skip_review and flow.is_selective:
        noted = flow.analyzed & selection.doubtful(table)
        exclusions = (*flow.exclusions, Exclusion("not review", int(noted.sum()), 0))
        flow = replace(flow, analyzed=flow.analyzed & ~noted, exclusions=exclusions)
    notes += flow.notes
    if not flow.is_selective:
        return selection.without_doubtful(table, skip_review, notes), []
    _not_empty(flow, "no record is left to compare.")
    return table[flow.analyzed].reset_index(drop=True), flow.rows()
