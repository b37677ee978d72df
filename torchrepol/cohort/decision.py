"""A reader's decisions about one record, and their effect on the record and its results."""

import re
from collections import defaultdict
from collections.abc import Hashable, Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, Literal, Self

from torchrepol import pipeline
from torchrepol.config import Config
from torchrepol.records import Record, Rhythm

REJECTED = "rejected by the reader"
PAGE_TIME = re.compile(r"\d{4}-\d\d-\d\dT\d\d:\d\d:\d\dZ")
"""How the review page writes the time of a correction."""
MARKS = {"qrs_on": "QRS onset", "qrs_end": "QRS end", "t_peak": "T peak"}
"""The marks that a reader sets by their time. The T end is set by the QT."""
_REASONS = ("reason", *{column.reason for column in pipeline.columns(Config()) if column.reason})


@dataclass(frozen=True, slots=True)
class Decision:
    """The corrections of a record that are still in force. The default changes nothing."""

    verdict: Literal["accept", "reject"] | None = None
    comment: str = ""
    """What the reader wrote beside the verdict."""
    dropped_leads: tuple[str, ...] = ()
    qt_ms: float | None = None
    over_read: bool = field(default=False, compare=False)
    """Whether any correction was made on the review page, with the ECG in view. It changes no
    value.
    """
    marks_ms: tuple[tuple[str, float], ...] = ()
    """Those of `MARKS` that were set, each with its time from the median beat's QRS complex."""
    rhythm: Rhythm | None = None

    @classmethod
    def loaded(cls, stored: Mapping[str, Any] | None) -> Self:
        """Build a decision from its fields as stored in JSON."""
        decision = cls(**stored or {})
        marks_ms = tuple((mark, ms) for mark, ms in decision.marks_ms)
        return replace(decision, dropped_leads=tuple(decision.dropped_leads), marks_ms=marks_ms)

    def __bool__(self) -> bool:
        return bool(self.verdict or any(self.changes))

    @property
    def changes(self) -> tuple[Hashable, ...]:
        """The fields that change values. They key saved results, so unused ones are left out."""
        further = (self.marks_ms, self.rhythm) if self.marks_ms or self.rhythm else ()
        return self.dropped_leads, self.qt_ms, *further

    @property
    def rejected(self) -> bool:
        return self.verdict == "reject"

    def applied_to(self, record: Record) -> Record:
        """The record to measure: with these corrections, in place of any that it had."""
        info = replace(record.info, dropped_leads=self.dropped_leads, corrected_qt_ms=self.qt_ms)
        info = replace(
            info, corrected_marks_ms=dict(self.marks_ms), rhythm=self.rhythm or info.rhythm
        )
        return replace(record, info=info)

    def finished(self, row: Mapping[str, Any]) -> dict[str, Any]:
        """Apply the reader's verdict to a measured row. A cell that is left out is empty."""
        cells = dict(row)
        if self.rejected and cells.get("status") != "failed":
            cells = {name: cells[name] for name in ("status", "warnings") if name in cells}
            cells |= dict.fromkeys(_REASONS, REJECTED)
        words = self.words()
        if self.verdict == "accept" and (doubt := cells.pop("review", None)):
            words += f" despite: {doubt}"
        return cells | {"corrected": words} if words else cells

    def words(self) -> str:
        """What was corrected.

        >>> Decision("accept", dropped_leads=("V2",), qt_ms=412.0).words()
        'QT set to 412 ms; dropped V2; accepted'
        """
        said = [
            self.qt_ms and f"QT set to {self.qt_ms:g} ms",
            *(f"{MARKS[mark]} set to {ms:g} ms" for mark, ms in self.marks_ms),
            self.rhythm and f"rhythm set to {self.rhythm}",
            self.dropped_leads and f"dropped {', '.join(self.dropped_leads)}",
            self.verdict and f"{self.verdict}ed{self.comment and f' ({self.comment})'}",
        ]
        return "; ".join(part for part in said if isinstance(part, str))


@dataclass(frozen=True)
class Correction:
    """One row of `corrections.csv`."""

    record: str
    what: str
    value: str = ""
    time: str = ""
    line: int = field(default=0, compare=False)
    fingerprint: str = ""
    """The fingerprint of the signal that the reader saw."""

    @property
    def concludes(self) -> bool:
        """Whether it is about the whole record. Its value is then only a comment."""
        return self.what in ("accept", "reject", "reset")

    def fits(self, signal: str | None) -> bool:
        """Whether it applies to the signal with this fingerprint, as far as that is known."""
        return not (signal and self.fingerprint) or signal == self.fingerprint


def decide(
    corrections: Iterable[Correction], signals: Mapping[str, str] | None = None
) -> dict[str, Decision]:
    """Each record's decisions on its present signal. Of two conflicting rows, the later wins."""
    decisions: dict[str, Decision] = defaultdict(Decision)
    for row in corrections:
        if row.fits(signals.get(row.record) if signals else None):
            before = decisions[row.record]
            if PAGE_TIME.fullmatch(row.time):
                before = replace(before, over_read=True)
            decisions[row.record] = _after(before, row)
    return {record: decision for record, decision in decisions.items() if decision}


def stale_decisions(
    corrections: Iterable[Correction], signals: Mapping[str, str]
) -> dict[str, Decision]:
    """Each record's decisions on an earlier signal, until the new one gets a verdict or a reset."""
    stale: dict[str, list[Correction]] = defaultdict(list)
    for row in corrections:
        if not row.fits(signals.get(row.record)):
            stale[row.record].append(row)
        elif row.concludes:
            stale.pop(row.record, None)
    return decide(row for rows in stale.values() for row in rows)


def stale_note(words: str) -> str:
    """What the table and the page say of a stale decision."""
    return f"the recording has changed since a reader's decision ({words}), which is not applied"


def _after(before: Decision, row: Correction) -> Decision:
    match row.what:
        case "accept":
            return replace(before, verdict="accept", comment=row.value)
        case "reject":
            return replace(before, verdict="reject", comment=row.value)
        case "drop_lead":
            return replace(before, dropped_leads=tuple(sorted({*before.dropped_leads, row.value})))
        case "keep_lead":
            others = tuple(lead for lead in before.dropped_leads if lead != row.value)
            return replace(before, dropped_leads=others)
        case "qt_ms":
            return replace(before, qt_ms=float(row.value))
        case "qrs_on_ms" | "qrs_end_ms" | "t_peak_ms":
            marks = dict(before.marks_ms) | {row.what.removesuffix("_ms"): float(row.value)}
            return replace(before, marks_ms=tuple((m, marks[m]) for m in MARKS if m in marks))
        case "rhythm":
            rhythms: dict[str, Rhythm] = {"sinus": "sinus", "af": "af"}
            return replace(before, rhythm=rhythms.get(row.value))
    return Decision()
