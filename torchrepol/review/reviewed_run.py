"""A run under review: the reader's decisions, and each record with them applied."""

import hashlib
import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable
from contextlib import nullcontext, suppress
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
import pandas as pd
import torch

from torchrepol import leads as lead_names
from torchrepol import pipeline
from torchrepol.cohort import open_run
from torchrepol.cohort.decision import Correction, Decision, decide, stale_decisions
from torchrepol.cohort.results.column_names import with_plain_names
from torchrepol.ecg.beats import Ecg
from torchrepol.errors import TorchrepolError, UsageError
from torchrepol.io.storage import file_stamp
from torchrepol.records import Record
from torchrepol.report.findings import stated_columns
from torchrepol.report.tracings import LONGEST_WHOLE_S, view_beat
from torchrepol.review.record_list import RecordList
from torchrepol.review.shell import command_line
from torchrepol.version import VERSION

T = TypeVar("T")


class LeftBehindError(TorchrepolError):
    """The reader opened another record while a long one was still waiting to be prepared."""


@dataclass(frozen=True, eq=False)
class Results:
    """One record's results, saved or computed."""

    row: dict[Any, Any]
    curves: dict[str, np.ndarray] = field(default_factory=dict)
    leads: pd.DataFrame = field(default_factory=pd.DataFrame)
    trends: pd.DataFrame = field(default_factory=pd.DataFrame)
    notes: tuple[str, ...] = ()


class ReviewedRun:
    """A result folder with its reader's corrections, and a cache of the records last opened."""

    def __init__(self, folder: str | Path, *, recordings: str | Path | None = None) -> None:
        self._listed, self._recordings = file_stamp(Path(folder) / "records.json"), recordings
        self.run = open_run(folder, recordings=recordings)
        self.names: list[str] = self.run.table["record"].tolist()
        self.edition = hashlib.sha256(
            ascii([self.run.folder.resolve(), self.names]).encode()
        ).hexdigest()[:16]
        """Differs between any two runs in which a number could mean another record."""
        written_by = self.run.versions.get("torchrepol")
        self.other_version = "" if written_by == VERSION else str(written_by)
        """The release that wrote the folder, if this one would measure otherwise."""
        self.opened = self.ahead = -1
        """The record that the reader has in front of them, and the next in their list."""
        self._numbers = {name: number for number, name in enumerate(self.names)}
        self._signals: dict[str, str] = {}
        """By record, the fingerprint that its recording had when it was last looked at."""
        self._listings, self._decisions = _RecentCache(2), _RecentCache(1)
        self._prepared, self._prepared_long = _RecentCache(6), _RecentCache(2)
        self._measured = _RecentCache(12)
        # Preparing several day-long records at once could fill the memory.
        self._one_long_record = threading.Lock()
        self.decisions()

    def refreshed(self) -> "ReviewedRun":
        """This one, or a new one if `analyze` has written the folder since."""
        if file_stamp(self.run.folder / "records.json") != self._listed:
            with suppress(UsageError):  # It may still be writing.
                return ReviewedRun(self.run.folder, recordings=self._recordings)
        return self

    def listing(self, *, blind: bool) -> RecordList:
        table = self.run.table
        # The machine's QT would bias a reader as much as the manifest's columns.
        extras = [*self.run.extra_columns, *stated_columns(table)]
        return self._listings.get(blind, lambda: RecordList(table, extras, blind=blind))

    def look_again(self, number: int) -> None:
        """Notice a recording that was replaced while the page was open."""
        name = self.names[number]
        before, self._signals[name] = self._signals.get(name), self.run.fingerprint(name)
        if before not in (None, self._signals[name]):
            self._decisions.clear()

    def signal(self, number: int) -> str:
        """The fingerprint of what the reader is shown."""
        if self.names[number] not in self._signals:
            self.look_again(number)
        return self._signals[self.names[number]]

    def has_changed(self, number: int) -> bool:
        """Whether the recording holds another signal than the saved values come from."""
        return self.run.rows[self.names[number]].fingerprint not in ("", self.signal(number))

    def decisions(self) -> dict[int, Decision]:
        """By record number, as the file now stands; a spreadsheet may have changed it."""
        return self._standing_and_stale()[0]

    def decision(self, number: int) -> Decision:
        return self.decisions().get(number, Decision())

    def stale_decision(self, number: int) -> Decision:
        """What was decided on another signal of this record's name."""
        return self._standing_and_stale()[1].get(number, Decision())

    def _standing_and_stale(self) -> list[dict[int, Decision]]:
        def read() -> list[dict[int, Decision]]:
            rows = [row for row in self.run.corrections.read_tied() if row.record in self._numbers]
            signals = {row.record: self.signal(self._numbers[row.record]) for row in rows}
            by_name = decide(rows, signals), stale_decisions(rows, signals)
            return [{self._numbers[name]: one for name, one in each.items()} for each in by_name]

        return self._decisions.get(file_stamp(self.run.corrections.path), read)

    def count_unapplied(self) -> int:
        """The records whose decisions the table does not show yet."""
        applied = self.run.table.filter(["corrected"]).dropna(how="all").index
        numbers = {*self.decisions(), *applied}
        return sum(self.decision(n) != self.run.decision(self.names[n]) for n in numbers)

    def apply_command(self) -> str:
        """The command that applies the decisions to the table."""
        words = ["--out", self.run.folder, "--corrections", self.run.corrections.path]
        words += ["--recordings", self._recordings] if self._recordings else []
        words += ["--overwrite"] if self.other_version else []
        return command_line(["torchrepol", "analyze", *map(str, words)])

    def decide(self, number: int, what: str, value: str, *, seen: str = "") -> Correction:
        """Save a decision on the signal whose fingerprint is `seen`, by default the last shown."""
        if what == "drop_lead":
            usable = lead_names.for_analysis(self.record(number).leads)
            if lead_names.canonical(value) not in usable:
                raise UsageError(f"only these leads are measured: {', '.join(usable)}")
        signal = seen or self.signal(number)
        row = self.run.corrections.append(self.names[number], what, value, fingerprint=signal)
        self._decisions.clear()
        return row

    def decide_on_page(self, number: int, what: str, value: str, *, seen: str) -> list[Correction]:
        """`decide`. A T end that was set counts from the QRS onset, and is kept where it is."""
        qt_ms = self.decision(number).qt_ms
        if what != "qrs_on_ms" or qt_ms is None:
            return [self.decide(number, what, value, seen=seen)]
        with torch.inference_mode():
            end_ms = view_beat(self.ecg(number)).marks_ms.get("t_end")
        rows = [self.decide(number, what, value, seen=seen)]
        try:
            if end_ms is not None:
                rows += [
                    self.decide(number, "qt_ms", f"{end_ms - float(rows[0].value):.1f}", seen=seen)
                ]
        except UsageError:
            self.undo(rows[0])
            raise
        return rows

    def undo(self, row: Correction) -> int | None:
        """Take back what `decide` returned, and give its record's number, unless it has gone."""
        removed = self.run.corrections.remove(row)
        self._decisions.clear()
        return None if removed is None else self._numbers[row.record]

    def record(self, number: int) -> Record:
        """With the reader's corrections. Raises `ReadError` if its file has gone."""
        return self.decision(number).applied_to(self.run.read_current(self.names[number]))

    def is_long(self, number: int) -> bool:
        duration_s = self.run.table["duration_s"].iloc[number]
        if pd.isna(duration_s) or self.has_changed(number):
            duration_s = self.record(number).duration_s
        return bool(duration_s > LONGEST_WHOLE_S)

    def is_current(self, number: int) -> bool:
        """Whether the saved values are those that the reader's corrections give."""
        applied, wanted = self.run.decision(self.names[number]), self.decision(number)
        same = applied.changes == wanted.changes and not self.has_changed(number)
        return same and not applied.rejected and not self.other_version

    def saved(self, number: int) -> Results:
        name = self.names[number]
        row = with_plain_names(self.run.table.iloc[[number]]).iloc[0].to_dict()
        if row["status"] != "ok":
            return Results(row)
        try:
            tables = self.run.leads_of(name), self.run.trends_of(name)
            return Results(row, self.run.curves(name), *tables)
        except (TorchrepolError, OSError) as error:
            return Results(row, notes=(f"The saved curves cannot be read: {error}",))

    def ecg(self, number: int) -> Ecg:
        """The whole record, prepared. Moving its marks does not repeat beat detection."""
        record, long = self.record(number), self.is_long(number)

        @torch.inference_mode()
        def prepare() -> Ecg:
            with self._one_long_record if long else nullcontext():
                if long and number not in (self.opened, self.ahead):
                    raise LeftBehindError("another record was opened; open this one again")
                return pipeline.prepare([record], self.run.config)

        recent = self._prepared_long if long else self._prepared
        info = record.info
        ecg = recent.get((number, self.signal(number), info.dropped_leads, info.rhythm), prepare)
        had = ecg.trace.info[0]
        if (had.corrected_qt_ms, had.corrected_marks_ms) == (
            info.corrected_qt_ms,
            info.corrected_marks_ms,
        ):
            return ecg
        return replace(ecg, trace=replace(ecg.trace, info=(record.info,)))

    def measured(self, number: int, *, indices: tuple[str, ...] = ()) -> Results:
        """Computed now, with the reader's corrections; by default for the run's families."""
        config = self.run.config.model_copy(update={"indices": indices} if indices else {})

        @torch.inference_mode()
        def measure() -> Results:
            measurement = pipeline.measure(self.ecg(number), config)
            (row,) = pipeline.rows(measurement, config)
            (tables,) = pipeline.table_rows(measurement)
            curves = {name: curve[0].numpy() for name, curve in measurement.curves.items()}
            curves = {name: curve for name, curve in curves.items() if not np.isnan(curve).all()}
            leads, trends = (pd.DataFrame(tables.get(name, [])) for name in ("leads", "trends"))
            return Results(row | {"status": "ok"}, curves, leads, trends)

        key = number, self.signal(number), indices, self.decision(number).changes
        return self._measured.get(key, measure)


class _RecentCache:
    """The last few results by key. Threads that want the same one wait for the first."""

    def __init__(self, size: int) -> None:
        self._size, self._lock = size, threading.Lock()
        self._slots: OrderedDict[Hashable, tuple[threading.Lock, list[Any]]] = OrderedDict()

    def get(self, key: Hashable, make: Callable[[], T]) -> T:
        with self._lock:
            making, made = self._slots.setdefault(key, (threading.Lock(), []))
            self._slots.move_to_end(key)
            if len(self._slots) > self._size:
                self._slots.popitem(last=False)
        with making:
            if not made:
                made.append(make())
        return made[0]

    def clear(self) -> None:
        with self._lock:
            self._slots.clear()
