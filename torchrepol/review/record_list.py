"""The list of all records: which of them, in what order, and what each line says."""

from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from torchrepol.cohort.decision import Decision
from torchrepol.cohort.results import cells
from torchrepol.cohort.results.column_names import results_in
from torchrepol.cohort.statistics import conditions
from torchrepol.errors import UsageError
from torchrepol.report import priority
from torchrepol.report.findings import text_of

# These may quote a file's name.
_TELLTALE = ("reason", "warnings")

Decisions = Mapping[int, Decision]


class RecordList:
    """A run's table as the reader may see it. A record is known by its row's number."""

    def __init__(self, table: pd.DataFrame, extra_columns: Sequence[str], *, blind: bool) -> None:
        self.blind, self.manifest = blind, () if blind else tuple(extra_columns)
        self._place = np.arange(len(table))
        if blind:
            # Shuffle the records, since their names and order would reveal the groups to a blinded
            # reader.
            self._place = np.random.default_rng(0).permutation(len(table))
            table = table.drop(columns=[*extra_columns, *_TELLTALE])
            table = table.assign(record=[f"Record {place + 1}" for place in self._place])
        self.table = table
        self._by_place = np.argsort(self._place)
        doubts = table.filter(["review", "qt_sd_ms"]).iloc[self._by_place]
        self._by_doubt = priority.by_doubt(doubts).to_numpy()
        searched = ["record", "review", "rhythm", *_TELLTALE, *self.manifest]
        self._matcher = conditions.Matcher(table, searched, searching=True)
        self._sort_keys: dict[str, pd.Series] = {}

    @cached_property
    def sortable(self) -> list[str]:
        own = results_in(self.table.columns)
        filled = (name for name in own if self.table[name].notna().any())
        return ["record", *self.manifest, *(n for n in filled if not n.endswith("_reason"))]

    def order(
        self, decisions: Decisions, *, show: str, search: str, sort: str, descending: bool
    ) -> list[int]:
        """The numbers of the records that match; without `sort`, the doubtful first."""
        chosen = self.subsets(decisions).get(show)
        if chosen is None:
            raise UsageError(f"there is no filter {show!r}")
        if sort:
            key = self._column(cells.find_column(self.table, sort), decisions).iloc[self._by_place]
            order = key.sort_values(ascending=not descending, kind="stable").index.to_numpy()
        else:
            order = self._by_doubt[::-1] if descending else self._by_doubt
        return order[(chosen & self._matching(search, decisions))[order]].tolist()

    def subsets(self, decisions: Decisions) -> dict[str, np.ndarray]:
        """The filters, as masks."""

        def where(holds: Any) -> np.ndarray:
            mask = np.zeros(len(self.table), bool)
            mask[[number for number, decision in decisions.items() if holds(decision)]] = True
            return mask

        return {
            "all": np.ones(len(self.table), bool),
            "doubtful": priority.doubtful(self.table).to_numpy(),
            "undecided": ~where(lambda decision: decision.verdict),
            "accepted": where(lambda decision: decision.verdict == "accept"),
            "rejected": where(lambda decision: decision.rejected),
            "corrected": where(lambda decision: any(decision.changes)),
            "failed": (self.table["status"] == "failed").to_numpy(),
        }

    def lines(self, numbers: Sequence[int], decisions: Decisions, sort: str) -> list[Any]:
        """What the list says of some records, with the value by which it is sorted."""
        column = sort if sort in self.table and sort != "record" else "qt_ms"
        rows = self.table.iloc[list(numbers)].to_dict("records")
        lines = []
        for number, row in zip(numbers, rows, strict=True):
            decision = decisions.get(number, Decision())
            corrected = decision.qt_ms if column == "qt_ms" else None
            doubt = "failed" if row["status"] == "failed" else text_of(row.get("review"))
            about = (text_of(row[name]) for name in self.manifest or ["rhythm"])
            lines.append(
                {
                    "number": number,
                    "name": row["record"],
                    "value": text_of(corrected or row[column]),
                    "doubt": doubt,
                    "about": " · ".join(filter(None, about)),
                    "verdict": decision.verdict,
                    "corrected": any(decision.changes),
                }
            )
        return lines

    def _matching(self, search: str, decisions: Decisions) -> np.ndarray:
        """Every word must occur, and every term like `qtcf_ms > 470` hold."""
        if not search.strip("() \t"):
            return np.ones(len(self.table), bool)
        condition = conditions.parse(search, searching=True)
        holds = self._matcher.holds(condition, lambda name: self._column(name, decisions))
        return holds.fillna(False).to_numpy(bool)

    def _column(self, name: str, decisions: Decisions) -> pd.Series:
        """As numbers if it holds nothing else, or as text without case; with the reader's QT."""
        if name not in self._sort_keys:
            self._sort_keys[name] = conditions.comparable(self.table[name])
        column = self._sort_keys[name]
        if name == "record" and self.blind:
            return pd.Series(self._place + 1.0)
        if name == "qt_ms":
            read = {number: each.qt_ms for number, each in decisions.items() if each.qt_ms}
            return pd.Series(read, dtype=float).reindex(column.index).fillna(column)
        return column
