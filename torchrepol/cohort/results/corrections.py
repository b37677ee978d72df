"""`corrections.csv`: a reader's decisions, a row for each. `docs/cohorts.md` has the format.

People edit the file in spreadsheets, so it is read in any dialect and changed in its own.
"""

import csv
import datetime
import io
import logging
import re
import unicodedata
from collections import defaultdict
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

from torchrepol import leads as lead_names
from torchrepol.cohort import fingerprint as fingerprints
from torchrepol.cohort.decision import PAGE_TIME, Correction, Decision, decide
from torchrepol.cohort.results import ties
from torchrepol.cohort.results.csv_text import as_text, as_typed
from torchrepol.errors import ReadError, UsageError
from torchrepol.io import storage
from torchrepol.io.locks import locked
from torchrepol.io.text import dialect
from torchrepol.io.text.encoding import decode_table
from torchrepol.io.text.tables import load_table

log = logging.getLogger("torchrepol")

FILE_NAME = "corrections.csv"
FORMAT_VERSION = 2
COLUMNS = ("record", "what", "value", "time", "version", "fingerprint")
# The limits are those of the median beat. They also catch a QT in seconds, or a change of QT typed
# in place of its value.
QT_RANGE_MS = (150, 800)
MARK_RANGES_MS = {"qrs_on_ms": (-200, 50), "qrs_end_ms": (-50, 250), "t_peak_ms": (50, 750)}
"""The allowed time of each mark, in ms from the QRS complex of the median beat."""
WORDS = ("accept", "reject", "drop_lead", "keep_lead", "qt_ms", "reset", *MARK_RANGES_MS, "rhythm")
_RHYTHMS = ("sinus", "af", "auto")

_WORD_BY_KEY = {dialect.column_key(word): word for word in WORDS}
_MILLISECONDS = re.compile(r"([+-]?\d+(?:[.,]\d*)?(?:e\+?\d+)?)\s*(?:ms)?", re.IGNORECASE)
_OWN_ROW = re.compile(rb"(?m)^.*" + PAGE_TIME.pattern.encode() + rb".*$")
# An edited file keeps one of these. Any other becomes UTF-8, which needs no `--encoding`.
_KEPT_ENCODINGS = ("ascii", "utf-8", "utf-8-sig", "utf-16", "cp1252")
_WORKBOOK = b"PK\x03\x04"
# Control characters and halves of a surrogate pair, which text files cannot be trusted to hold.
_NOT_TEXT = re.compile("[\x00-\x1f\x7f-\x9f\ud800-\udfff]")


class CorrectionsFile:
    """The corrections of a cohort. Each call looks at the disk, where others may have edited.

    Given the cohort's `records`, a row for any other is an error, unless that record has left the
    cohort: it is among the `former` ones, or a row of it has a fingerprint. `signals` has the
    fingerprint of each record's signal, to which new rows are tied and for which decisions stand.
    """

    def __init__(
        self,
        path: str | Path,
        *,
        records: Collection[str] | None = None,
        encoding: str | None = None,
        signals: Mapping[str, str] | None = None,
        former: Collection[str] = (),
    ) -> None:
        self.path, self._encoding, self._signals = Path(path), encoding, signals or {}
        self._known = frozenset([*(records or ()), *former]).__contains__
        self._former = frozenset(former)
        self._names = None if records is None else _Names(records)

    def read(self) -> list[Correction]:
        """The rows, checked; none if there is no file yet. An error names the line."""
        if storage.is_vacant(self.path):
            return []
        try:
            table = load_table(
                self.path, key="what", encoding=self._encoding, is_path=self._known, mend=_mended
            )
        except ReadError as error:
            raise UsageError(f"corrections {error}") from None
        keys = [dialect.column_key(column) for column in table.columns]
        for needed in COLUMNS[:2]:
            if keys.count(needed) != 1:
                raise UsageError(
                    f"corrections {self.path.name}: expected the columns record, what and value, "
                    f"got {', '.join(table.columns)}"
                )
        found = []
        rows = {
            line: dict(zip(keys, map(as_typed, cells), strict=True)) for line, cells in table.rows
        }
        seen = {row["record"] for row in rows.values() if row.get("fingerprint")}
        for line, row in rows.items():
            record, what, value, time, version, signal = (row.get(name, "") for name in COLUMNS)
            with self.blaming(line):
                _check_version(version)
                typed = Correction(record, what, value, time, line, signal)
                found.append(self._checked(typed, was_listed=record in seen))
        return found

    def read_tied(self) -> list[Correction]:
        """`read`, with the fingerprints to which the folder has tied rows that state none."""
        return ties.tied(self.read(), ties.read(self.path.parent), {})[0]

    def decisions(self) -> dict[str, Decision]:
        """Each record's decisions, after applying all rows that refer to its signal."""
        return decide(self.read_tied(), self._signals)

    def append(
        self, record: str, what: str, value: str | float = "", *, fingerprint: str = ""
    ) -> Correction:
        """Add a row with the time. It is on the disk when this returns."""
        now = datetime.datetime.now(datetime.UTC).strftime("%Y-%m-%dT%H:%M:%SZ")
        new = self._checked(Correction(record, what, str(value), now, fingerprint=fingerprint))
        new = replace(new, fingerprint=new.fingerprint or self._signals.get(new.record, ""))
        with self._editing() as (edited, _):
            # Raise the row's version only where release 0.2 would wrongly ignore its fingerprint.
            tail = [str(FORMAT_VERSION), new.fingerprint] if new.fingerprint else ["1"]
            edited.add(new.record, new.what, new.value, new.time, *tail)
        return new

    def undo(self, record: str | None = None) -> Correction | None:
        """Remove the last row, or the last of one record, and return it."""
        return self._remove_last(lambda row: record in (None, row.record))

    def remove(self, appended: Correction) -> Correction | None:
        """Remove a row that `append` returned, wherever it is now, unless it has gone."""
        return self._remove_last(lambda row: row == appended)

    @contextmanager
    def blaming(self, line: int) -> Iterator[None]:
        """Add this file's name and a line number to any error raised in the block."""
        try:
            yield
        except UsageError as error:
            raise UsageError(f"corrections {self.path.name}, line {line}: {error}") from None

    def _remove_last(self, chosen: Callable[[Correction], bool]) -> Correction | None:
        if storage.is_vacant(self.path):
            return None
        with self._editing() as (edited, rows):
            if last := next(filter(chosen, reversed(rows)), None):
                edited.remove(last.line)
        return last

    def _checked(self, row: Correction, *, was_listed: bool = False) -> Correction:
        if not row.record:
            raise UsageError("the record is empty")
        if not (what := _WORD_BY_KEY.get(dialect.column_key(row.what))):
            raise UsageError(f"what: expected one of {', '.join(WORDS)}, got {row.what!r}")
        if row.fingerprint and not fingerprints.PATTERN.fullmatch(row.fingerprint):
            raise UsageError(
                f"fingerprint: expected one that torchrepol wrote, or an empty cell, "
                f"got {row.fingerprint!r}"
            )
        record = row.record
        if self._names and record not in self._former:
            record = self._names.find(record, may_have_left=was_listed)
        return replace(row, record=record, what=what, value=_checked_value(what, row.value))

    @contextmanager
    def _editing(self) -> Iterator[tuple["_EditedFile", list[Correction]]]:
        """The file is replaced in one step, so a kill leaves no half of a row."""
        path = self.path.resolve()
        with locked(path.with_name(".torchrepol-corrections-lock"), wait=True):
            rows = self.read()  # This refuses a file of another kind.
            blank = storage.is_vacant(self.path)
            data = ",".join(COLUMNS).encode() if blank else _mended(path.read_bytes())
            if data.startswith(_WORKBOOK):
                raise UsageError(f"corrections {path.name} is a workbook; save it as CSV")
            edited = _EditedFile(data, decode_table(data, path.name, self._encoding, self._known))
            yield edited, rows
            with storage.replacing(path) as file:
                file.write(edited.encoded())


def warn_if_sorted(corrections: Collection[Correction]) -> None:
    """Sorting the rows in a spreadsheet can put an older decision below a newer one."""
    timed = [row for row in corrections if PAGE_TIME.fullmatch(row.time)]
    by_line, by_time = decide(timed), decide(sorted(timed, key=lambda row: row.time))
    if odd := [name for name in by_line | by_time if by_line.get(name) != by_time.get(name)]:
        log.warning(
            "warning: an older correction stands below a newer one, and so replaces it, for %s. "
            "If the rows were sorted, sort them by time again",
            ", ".join(odd),
        )


def bare_name(record: str) -> str:
    """A record's name without folders, extension, letter case and leading zeros."""
    name = re.sub(r"\.[a-z]\w{1,4}$", "", re.split(r"[/\\]", record.casefold())[-1])
    return name.lstrip("0")


def _mended(data: bytes) -> bytes:
    """Remove the NUL characters that release 0.2 could save in a comment, which break parsing."""
    return _OWN_ROW.sub(lambda row: row[0].replace(b"\0", b" "), data) if b"\0" in data else data


def _checked_value(what: str, value: str) -> str:
    value = " ".join(_NOT_TEXT.sub(" ", value).split())
    if what == "qt_ms" or what in MARK_RANGES_MS:
        match = _MILLISECONDS.fullmatch(value.replace("−", "-"))
        low, high = MARK_RANGES_MS.get(what, QT_RANGE_MS)
        if not match or not low <= (ms := float(match[1].replace(",", "."))) <= high:
            meaning = "the new QT" if what == "qt_ms" else "the time from the QRS complex"
            raise UsageError(f"{what}: expected {meaning}, {low} to {high} ms, got {value!r}")
        return f"{ms:zg}"
    if what == "rhythm":
        if value.casefold() not in _RHYTHMS:
            raise UsageError(f"rhythm: expected {', '.join(_RHYTHMS)}, got {value!r}")
        return value.casefold()
    if what in ("drop_lead", "keep_lead"):
        if not value:
            raise UsageError(f"{what}: expected the name of one lead as the value, got none")
        return lead_names.canonical(value)
    return value


def _check_version(cell: str) -> None:
    if not (match := re.fullmatch(r"(\d{1,6})([.,]0*)?", cell or "1")):
        raise UsageError(f"version: expected 1 to {FORMAT_VERSION} or an empty cell, got {cell!r}")
    if int(match[1]) > FORMAT_VERSION:
        raise UsageError(
            f"it has format version {match[1]}, and this torchrepol knows {FORMAT_VERSION}; "
            "upgrade torchrepol, or correct the cell if a spreadsheet has counted it up"
        )


class _Names:
    """A cohort's record names, including the forms into which a spreadsheet changes them."""

    def __init__(self, names: Iterable[str]) -> None:
        self._alike = defaultdict(list)
        for name in names:
            self._alike[self._key(name)].append(name)

    def find(self, typed: str, *, may_have_left: bool) -> str:
        alike = self._alike.get(self._key(typed), [])
        if typed in alike:
            return typed
        # A spreadsheet takes zeros away and never adds them.
        if len(alike) == 1 and not (typed.startswith("0") and len(typed) > len(alike[0])):
            return alike[0]
        if may_have_left and len(alike) < 2:
            return typed
        # A name that differs in a letter or digit is another patient's, and is never offered.
        every = (name for names in self._alike.values() for name in names)
        near = alike or [name for name in every if bare_name(name) == bare_name(typed)]
        hint = "see the column `record`, or delete the row if the record has left the cohort"
        hint = f"did you mean {' or '.join(near[:5])}?" if near else hint
        raise UsageError(f"no record {typed!r} in this cohort; {hint}")

    @staticmethod
    def _key(name: str) -> str:
        name = unicodedata.normalize("NFC", name).strip()
        return name.lstrip("0") if name.isdecimal() else name


class _EditedFile:
    """A file's cells with all that its editor chose: titles, columns, delimiter and encoding."""

    def __init__(self, data: bytes, text: str) -> None:
        kept = (name for name in _KEPT_ENCODINGS if text.encode(name, "replace") == data)
        self._encoding = next(kept, "utf-8-sig")
        self._delimiter = dialect.delimiter_of(text)
        self._newline = "\r\n" if "\r\n" in text else "\n"
        lines = io.StringIO(text, newline="")
        reader = csv.reader(lines, delimiter=self._delimiter, skipinitialspace=True)
        self._rows = {reader.line_num: cells for cells in reader}  # noqa: B035 (it counts)

    def add(self, *cells: str) -> None:
        header = next(row for row in self._rows.values() if "what" in map(dialect.column_key, row))
        new = dict(zip(COLUMNS, map(as_text, cells), strict=False))
        if lacking := [name for name in new if name not in map(dialect.column_key, header)]:
            header += [""] * (max(map(len, self._rows.values())) - len(header)) + lacking
        self._rows[max(self._rows) + 1] = [new.get(dialect.column_key(name), "") for name in header]

    def remove(self, line: int) -> None:
        del self._rows[line]

    def encoded(self) -> bytes:
        text = io.StringIO(newline="")
        writer = csv.writer(text, delimiter=self._delimiter, lineterminator=self._newline)
        writer.writerows(self._rows.values())
        try:
            return text.getvalue().encode(self._encoding)
        except UnicodeEncodeError:
            return text.getvalue().encode("utf-8-sig")  # Excel knows UTF-8 only by its mark.
