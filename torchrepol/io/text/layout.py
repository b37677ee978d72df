"""What the first lines of a CSV or TSV file say: titles, names, units and how numbers look."""

import io
import re
import unicodedata
from collections import Counter
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Self

from torchrepol.errors import ReadError
from torchrepol.io import packed
from torchrepol.io.channel_names import (
    is_cardiac,
    is_id,
    is_numbered,
    is_other_unit,
    is_unsized_unit,
    names_ecg,
    other_signal,
    sized_unit,
    voltage_unit,
)
from torchrepol.io.text import bids, dialect, time_column
from torchrepol.io.text.preamble import Preamble, SignalColumn, is_keyed, read_preamble
from torchrepol.leads import FRANK, canonical, is_known

_NUMBER = re.compile(r"[-+−]?(\d[\d.,]*|[.,]\d+)([eE][-+]?\d+)?|[-+]?inf", re.IGNORECASE)
_SHEET_ERROR = re.compile(r"#[A-Z/0]+[!?]")
_DECIMAL_COMMA = re.compile(r"[-+−]?\d+(,\d+(e[-+]?\d+)?)?", re.IGNORECASE)
_WITH_UNIT = re.compile(r"(.*?) ?[(\[](.*)[)\]]|(.+?) ?[_/ ] ?([mµμun]?V|[mµμu]?s|sec|mmHg)", re.I)
_SPACED_NAME = re.compile(r"[(\[]\S*|\S+(?: [(\[]\S*[)\]])?")
_COUNTERS = (
    *("sample", "samples", "samplenumber", "sampleindex"),
    *("index", "idx", "n", "nseq", "unnamed0"),
)
_FILE_COLUMNS = ("path", "record", "file", "filename")
_PERSON_COLUMN = re.compile(r"(.*[ _])?id|(patient|subject).*|name|age|sex|group|diagnosis", re.I)
# A list of numbers in quotation marks or brackets, as a watch's app writes a whole recording.
_LIST_IN_A_CELL = re.compile(r'[,;\t]"?["\[] ?(?:-?\d[\d.e-]{0,24}[,; ] ?){100}')
_TITLE_ROWS = 30
_LONGEST_NAME = 80
_MANY_NUMBERS = 50
# Enough to tell a signal from another table, and quick for thousands of files.
_GLANCE_BYTES = 4096


@dataclass(frozen=True)
class CsvLayout:
    encoding: str
    delimiter: str
    headings: list[list[str]]
    """The rows above the numbers: titles, names, units."""
    heading_lines: int
    numbers: list[dialect.Row]
    """The first rows of numbers."""
    width: int
    preamble: Preamble
    heading_text: list[str]
    """The lines above the numbers, as written."""

    def lists_records(self) -> bool:
        if self.numbers and any(map(_names_leads, self.headings[-2:])):
            return False
        return any(cell.lower() in _FILE_COLUMNS for row in self.headings[:5] for cell in row)

    def has_full_header(self) -> bool:
        return any(sum(map(bool, row)) >= self.width for row in self.headings[-1:])

    def columns(self) -> list[SignalColumn | None]:
        """What each column holds. None is one for the recorder's own use, or an empty one."""
        used = self.preamble.used_rows
        above, last = [[], [], *(row for at, row in enumerate(self.headings) if at not in used)][
            -2:
        ]
        below = [cell.strip("()[]-") for cell in last]
        has_unit_row = any(map(voltage_unit, below)) or (_is_header(above) and not _is_header(last))
        header, below = (above, below) if has_unit_row else (last, [])
        if self.preamble.columns and not _names_leads(header):
            return self._from_preamble(header)
        padding = [""] * (self.width + len(header))
        names, units = map(list, zip(*map(_split_unit, header + padding), strict=True))
        width = self.width
        if any(map(is_lead, names)):
            width = self._checked_width(header)
        else:
            # The row may be a title with a patient's name, so only what is understood is kept.
            whole = width > 1 and all(header[:width]) and len(header) >= width
            names = [n if _is_understood(n) else other_signal(n) if whole else "" for n in names]
            known = [sized_unit(unit) or (whole and is_other_unit(unit)) for unit in units]
            units = [u if n or k else "" for n, u, k in zip(names, units, known, strict=True)]
        units = [unit or other for unit, other in zip(units, below + padding, strict=False)]
        return [
            SignalColumn(
                name,
                unit if time_column.is_time(name) else _unit_of(name, unit) or self.preamble.unit,
            )
            for name, unit in zip(names[:width], units, strict=False)
        ]

    def with_side_file(self, side: Preamble | None) -> Self:
        """Merge in a side file's metadata, which override those above the table."""
        if side is None:
            return self
        if side.columns and len(side.columns) != self.width:
            named = len(side.columns)
            raise ReadError(f"its JSON file names {named} columns, but rows have {self.width}")
        columns = side.columns or self.preamble.columns
        headings = [] if side.columns else self.headings
        preamble = replace(self.preamble, fs=side.fs, columns=columns)
        return replace(self, headings=headings, preamble=preamble)

    def _from_preamble(self, header: list[str]) -> list[SignalColumn | None]:
        """The channels are the last columns that hold numbers. Times or dates come before them."""
        listed = self.preamble.columns
        filled = Counter(_numbers_end(cells) for _, cells in self.numbers).most_common(1)[0][0]
        if filled < len(listed):
            raise ReadError(
                f"the header names {len(listed)} channels, but rows have {filled} cells"
            )
        leading: list[SignalColumn | None] = [None] * (filled - len(listed))
        if leading:
            name, unit = _split_unit(header[len(leading) - 1] if len(header) >= filled else "")
            leading[-1] = (
                SignalColumn(name, unit) if time_column.is_time(name) else SignalColumn("time")
            )
        return [*leading, *listed]

    def decimal_mark(self) -> str:
        """A comma only if some number proves it: `0,125` does, while `1,250` may be 1250."""
        for mark in ",." if self.delimiter == ";" else ",":
            marked = [
                (line, cell)
                for line, cells in self.numbers
                for cell in cells
                if mark in cell and _NUMBER.fullmatch(cell)
            ]
            grouped = re.compile(rf"[-+]?[1-9]\d{{0,2}}(\{mark}\d{{3}})+")
            # A signal cannot change its sign without ever coming below a thousand.
            signs = {cell[0] == "-" for _, cell in marked}
            always = self.width == 1 and len(marked) == len(self.numbers) > _MANY_NUMBERS
            proven = always and len(signs) == 2
            if marked and not proven and all(grouped.fullmatch(cell) for _, cell in marked):
                line, cell = marked[0]
                raise ReadError(
                    f"line {line}: the {mark!r} in {cell} may mark decimals or thousands; "
                    "save the numbers without a thousands separator"
                )
            if marked:
                return mark
        return "."

    def _checked_width(self, header: list[str]) -> int:
        """With a name too few or too many, every lead might get its neighbour's.

        Only columns such as `hr` or `marker` may be missing from most rows, at their end.
        """
        spare = [_split_unit(cell)[0] for cell in header[self.width :] if cell]
        for line, cells in self.numbers:
            if any(cells[len(header) :]) or not all(map(other_signal, spare)):
                raise ReadError(f"line {line} has {len(cells)} cells for {len(header)} names")
        return len(header) if spare else self.width


def read_layout(path: Path, size: int = dialect.HEAD_BYTES) -> CsvLayout:
    data = packed.read_head(path, size)
    head = dialect.decode(data)
    if ('"' in head or "[" in head) and _LIST_IN_A_CELL.search(head):
        raise ReadError("all samples are in one cell; save them in a column, one to a row")
    if len(data) == size:
        head = head[: max(head.rfind("\n"), head.rfind("\r")) + 1] or head
    return layout_of(head, dialect.encoding_of(data))


def layout_of(head: str, encoding: str) -> CsvLayout:
    if "\0" in head:
        raise ReadError("is not text")
    layout = _split(head, encoding, dialect.delimiter_of(head))
    if layout.delimiter != "," or not layout.numbers:
        return layout
    if layout.width == 1 and " " in layout.numbers[-1][1][0]:
        spaced = _split(head, encoding, " ")
        headings = [_SPACED_NAME.findall(" ".join(row)) for row in spaced.headings]
        preamble = replace(layout.preamble, used_rows=frozenset())
        return replace(spaced, headings=headings, preamble=preamble)
    if layout.width == 2 and _has_decimal_commas(layout):
        numbers = [(line, [",".join(cells).rstrip(",")]) for line, cells in layout.numbers]
        above = numbers[0][0] - 1  # Rows of a lone comma may stand above the numbers.
        return replace(layout, delimiter=";", numbers=numbers, width=1, heading_lines=above)
    return layout


def _has_decimal_commas(layout: CsvLayout) -> bool:
    """Whether `30,631` is one number, and no row of two."""
    rows = [cells for _, cells in layout.numbers]
    if not all(_DECIMAL_COMMA.fullmatch(",".join(cells).rstrip(",")) for cells in rows):
        return False
    header = layout.headings[-1] if layout.headings else []
    if len(layout.preamble.columns) == 1 or (
        len(header) == 1 and is_lead(_split_unit(header[0])[0])
    ):
        # Unless the first of the two counts the rows.
        firsts = [float(cells[0].replace("−", "-")) for cells in rows]
        return len(rows) < _MANY_NUMBERS or firsts != sorted(firsts) or firsts[0] == firsts[-1]
    padded = any(re.match(r"0\d", cell) for cells in rows for cell in cells[1:])
    return padded and not any(map(_names_leads, layout.headings))


def holds_signal(path: Path) -> bool:
    """Whether a file found in a folder is an ECG, intact or damaged, and not some other table."""
    is_table = path.suffix.lower() != ".txt"
    try:
        if (side := bids.described(path)) and side.columns:
            return any(
                each and (is_lead(each.name) or is_cardiac(each.name)) for each in side.columns
            )
        layout = read_layout(path, _GLANCE_BYTES)
        if not layout.numbers:  # The metadata may be long.
            layout = read_layout(path)
        if layout.lists_records():
            return False
        if layout.preamble.fs and layout.numbers:
            return True
        if any(map(_names_leads, layout.headings[:5])):
            return is_table or bool(layout.numbers)
        if not layout.numbers:
            return is_table and all(len(row) == 1 for row in layout.headings[:1])
        if any(column and is_lead(column.name) for column in layout.columns()):
            return True
    except (OSError, ReadError):
        return is_table
    personal = any(_PERSON_COLUMN.fullmatch(cell) for row in layout.headings for cell in row)
    worded = any(cell[:1].isalpha() and not _is_numbers([cell]) for cell in layout.numbers[0][1])
    return is_table and not (personal or worded)


def is_lead(name: str) -> bool:
    plain = len(name.split()) <= 2 and not _PERSON_COLUMN.fullmatch(name)
    return is_known(name) or (plain and (names_ecg(name) or is_numbered(name)))


def is_counter(name: str) -> bool:
    return dialect.column_key(name) in _COUNTERS


def _split(head: str, encoding: str, delimiter: str) -> CsvLayout:
    rows = list(dialect.rows(head, delimiter))

    def first_numbers(start: int) -> int:
        return next((at for at in range(start, len(rows)) if _is_numbers(rows[at][1])), len(rows))

    first = first_numbers(0)
    if not any(_names_leads(cells) for _, cells in rows[:first][-2:]):
        # Numbers above the lead names belong to a title, such as a line with the date.
        later = range(first, min(first + _TITLE_ROWS, len(rows)))
        names = (at for at in later if not _is_numbers(rows[at][1]) and _names_leads(rows[at][1]))
        first = first_numbers(next(names, first))
    headings = [list(map(_heading, cells)) for _, cells in rows[:first]]
    widths = Counter(len(cells) for _, cells in rows[first:])
    width = max(widths, key=widths.__getitem__, default=0)
    heading_lines = rows[first - 1][0] if first else int(dialect.declares_delimiter(head))
    text = io.StringIO(head, newline="").readlines()[:heading_lines]
    preamble = read_preamble([cells for _, cells in rows[:first]], text) if widths else Preamble()
    if preamble.counts_follow and all(cell.isdigit() for cell in rows[first][1] if cell):
        first, heading_lines = first + 1, rows[first][0]
    numbers = rows[first:]
    return CsvLayout(encoding, delimiter, headings, heading_lines, numbers, width, preamble, text)


def _is_numbers(cells: list[str]) -> bool:
    """Whether a row is samples. It may have a column of text, or nothing but invalid values."""
    words = [word for cell in cells for word in cell.split() if word.lower() not in dialect.MISSING]
    if not words or time_column.is_clock(cells[0]):
        return cells[0] != "-"  # Dashes alone are a row of units.
    numeric = [bool(_NUMBER.fullmatch(word) or _SHEET_ERROR.fullmatch(word)) for word in words]
    # A tie goes to `0.1, start`, but not to `2 channels`.
    tie = numeric[0] and sum(map(bool, cells)) > 1
    return 2 * sum(numeric) + tie > len(words) and not is_keyed(cells)


def _numbers_end(cells: list[str]) -> int:
    """The number of cells without the empty ones and comments at the row's end."""
    valued = (at for at, cell in enumerate(cells, 1) if cell and not cell.startswith(("#*", "# ")))
    return max(valued, default=0)


def _unit_of(name: str, unit: str) -> str:
    """`II (raw)` is a lead with a remark, while `X (g)` and `CH2 (mmHg)` are no leads."""
    remark = is_lead(name) and canonical(name) not in FRANK and not is_other_unit(unit)
    return "" if remark and not (sized_unit(unit) or is_unsized_unit(unit)) else unit


def _names_leads(cells: list[str]) -> bool:
    """Whether a row is surely a signal's header, and no title or table that mentions `II`."""
    names = [_split_unit(_heading(cell))[0] for cell in cells if cell]
    if not any(map(is_known, names)):
        return False
    return 2 * sum(is_lead(name) or _is_understood(name) for name in names) > len(names)


def _is_header(cells: list[str]) -> bool:
    """`time, ecg` is as sure as a row of leads."""
    names = [_split_unit(cell)[0] for cell in cells if cell]
    timed = any(map(time_column.is_time, names)) and any(map(is_lead, names))
    return timed or _names_leads(cells)


def _heading(cell: str) -> str:
    return unicodedata.normalize("NFKC", cell.strip("'# ")[:_LONGEST_NAME])


def _split_unit(cell: str) -> tuple[str, str]:
    if match := _WITH_UNIT.fullmatch(cell):
        return match[1] or match[3] or "", match[2] or match[4] or ""
    return cell, ""


def _is_understood(name: str) -> bool:
    other = bool(other_signal(name)) and " " not in name
    return other or time_column.is_time(name) or is_counter(name) or is_id(name)
