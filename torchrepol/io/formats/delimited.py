"""Signals in CSV and TSV: one column for each lead, maybe one of times, and metadata above."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from itertools import islice
from pathlib import Path
from typing import TYPE_CHECKING, TextIO

import numpy as np

from torchrepol.errors import ReadError
from torchrepol.io import limits, packed
from torchrepol.io.channel_names import is_id, listed
from torchrepol.io.contents import Channel, Contents, Loaded
from torchrepol.io.read_errors import parsing
from torchrepol.io.stated import stated_in_lines
from torchrepol.io.text import bids, dialect, time_column
from torchrepol.io.text.layout import CsvLayout, is_counter, is_lead, layout_of, read_layout
from torchrepol.io.text.preamble import SignalColumn
from torchrepol.io.text.time_column import Timing

if TYPE_CHECKING:
    import pandas as pd

_MISSING = [
    "NaN",
    *(form for each in dialect.MISSING for form in (each, each.upper(), each.title())),
]
# Fewer empty rows than this in a row are a spreadsheet's spacing; more are a gap in the signal.
_SHORTEST_GAP = 3
# LabChart begins each stretch of recording with its header anew.
_BLOCK_MARK = "Interval="
_HEAD_LINES = 1000
# An id that changes more often than once in this many rows numbers samples or packets, not exams.
_FEWEST_ROWS = 250
# A count of samples or packets falls only when it starts again; a signal, in about half its rows.
_MOST_RESTARTS = 0.02


def read_delimited(path: Path, *, original: Path | None = None) -> Contents:
    """`original` is where the side files are looked for, if `path` is an unpacked copy."""
    limits.check_size(path.name, path.stat().st_size, limits.MAX_UNSLICED_BYTES)
    layout, n_rows, blocks_note = _longest_block(path, read_layout(path))
    if layout.lists_records():
        raise ReadError("is a list of records, not a signal; a manifest goes after --manifest")
    if not layout.numbers:
        raise ReadError("no rows of numbers; expected one column for each lead")
    limits.check_channels(layout.width)
    layout = layout.with_side_file(bids.described(packed.without_gz(original or path)))
    described, decimal = layout.columns(), layout.decimal_mark()
    frame, any_gap = _frame(path, layout, decimal, len(described), n_rows), False
    columns = {at: each for at, each in enumerate(described) if each}
    for at in [at for at, each in columns.items() if is_id(each.name)]:
        if _fluctuates(frame[at]):  # The name was a title's, such as `Patient,...`.
            columns[at] = replace(columns[at], name="")
        else:
            _check_one_exam(frame[at], columns.pop(at).name)
    counters = [at for at, each in columns.items() if _counts_rows(each.name, frame[at])]
    columns = {at: each for at, each in columns.items() if at not in counters}
    timed = {at: each for at, each in columns.items() if time_column.is_time(each.name)}

    if (void := frame.isna().all(axis=1).to_numpy()).any():
        all_timed = any(frame[at].count() == (~void).sum() for at in timed)
        spacing, any_gap = (void, False) if all_timed else _empty_rows(path, layout, void)
        frame = frame[~spacing]

    read = {at: _values(frame[at], c.name, decimal) for at, c in columns.items() if at not in timed}
    signals = {at: values for at, values in read.items() if values is not None}
    worded = [
        columns[at].name or f"#{at + 1}" for at in read if at not in signals and frame[at].count()
    ]
    if (
        len(signals) > 1
        and 0 in signals
        and not columns[0].name
        and time_column.only_rises(signals[0])
    ):
        del signals[0]
        timed[0] = SignalColumn()
    fs, why_not, places = _timing(frame, timed, layout.preamble.fs)
    if places is None:
        n_samples, losses = len(frame), [_skips(frame[at]) for at in counters]
    else:
        n_samples, losses = int(places.max()) + 1, [_gaps(places, frame.index)]
        signals = {at: _spread(values, places) for at, values in signals.items()}
    channels = [
        Channel(each.name, n_samples, fs, each.unit, each.step, each.zero)
        for each in map(columns.__getitem__, signals)
    ]
    unknown = len(channels) > 1 and layout.has_full_header() and not any(c.name for c in channels)
    stated = stated_in_lines(layout.heading_text)
    return Contents(
        channels,
        Loaded(list(signals.values())),
        why_no_rate=why_not,
        stated=stated,
        factors=layout.preamble.factors,
    ).warned(
        blocks_note,
        "no column is named as ECG; all are taken as leads" if unknown else "",
        *losses,
        "stretches of empty rows are taken as gaps in the signal" if any_gap else "",
        f"columns of text left out: {listed(worded)}" if worded else "",
    )


def _check_one_exam(ids: "pd.Series", name: str) -> None:
    if 1 < (count := ids.nunique()) <= len(ids) / _FEWEST_ROWS:
        raise ReadError(
            f"column {name} has {count} different values, so the file holds several recordings; "
            "save each as a file of its own, or all as one stack"
        )


def _counts_rows(name: str, column: "pd.Series") -> bool:
    """`Sample` heads the number of each sample in some files, and its value in others."""
    either = dialect.column_key(name) in ("sample", "samples")
    return is_counter(name) and not (either and _fluctuates(column))


def _fluctuates(column: "pd.Series") -> bool:
    """Whether a column goes up and down like a signal, unlike a counter or an id."""
    if column.dtype.kind not in "iuf":
        return False
    steps = column.dropna().diff()[1:]
    return bool((steps == 1).mean() < 0.5 and (steps < 0).mean() > _MOST_RESTARTS)


def _spread(values: np.ndarray, places: np.ndarray) -> np.ndarray:
    """Each value at its place, with NaN in the gaps."""
    samples = np.full(places.max() + 1, np.nan)
    samples[places[places >= 0]] = values[places >= 0]
    return samples


def _gaps(places: np.ndarray, lines: "pd.Index") -> str:
    known = places >= 0
    missing = np.diff(places[known]) - 1
    return (
        f"the times show {np.count_nonzero(missing)} gap(s), first before line "
        f"{lines[known][(missing > 0).argmax() + 1]}; their {missing.sum()} samples are left empty"
    )


def _timing(frame: "pd.DataFrame", timed: dict[int, SignalColumn], stated: float | None) -> Timing:
    """From the first column of times that gives one. A sensor's own go before a phone's clock."""
    why_not = ""
    for at in sorted(timed, key=lambda at: frame[at].dtype.kind not in "iuf"):
        name, unit = timed[at].name, timed[at].unit
        in_name = time_column.unit_in_name(name)
        unit = unit or (name if in_name is None else in_name)
        timing = time_column.timing_of_column(frame[at], unit, stated=stated)
        if timing.fs or timing.places is not None:
            return timing
        why_not = why_not or timing.why_no_rate
    return Timing(stated, why_not)


def _skips(counter: "pd.Series") -> str:
    """A warning if a sample counter, which may wrap around, skips values."""
    if counter.dtype.kind not in "iuf" or len(counter := counter.dropna()) < 2:
        return ""
    steps = counter.diff()[1:]
    skips = (steps != 1) & (steps != counter.min() - counter.max())
    if not 0 < skips.mean() < 0.5:
        return ""
    return (
        f"the count of samples skips {skips.sum()} time(s), first in line {skips.idxmax()}; "
        "the rows are joined, so intervals across a skip are too short"
    )


def _longest_block(path: Path, layout: CsvLayout) -> tuple[CsvLayout, int | None, str]:
    """Its layout, its number of rows if others follow, and a warning if there are others."""
    if not any(line.startswith(_BLOCK_MARK) for line in layout.heading_text):
        return layout, None, ""
    with path.open(encoding=layout.encoding, errors="replace") as file:
        marks = np.fromiter((line.startswith(_BLOCK_MARK) for line in file), bool)
        starts = np.flatnonzero(marks)
        if len(starts) < 2:
            return layout, None, ""
        lengths = np.diff(starts, append=len(marks))
        number = int(lengths.argmax())
        start, length = int(starts[number]), int(lengths[number])
        file.seek(0)
        head = "".join(islice(file, start, start + min(length, _HEAD_LINES)))
    block = layout_of(head, layout.encoding)
    note = f"only block {number + 1}, the longest of {len(starts)}, is used"
    return (
        replace(block, heading_lines=start + block.heading_lines),
        length - block.heading_lines,
        note,
    )


@contextmanager
def _below_headings(path: Path, layout: CsvLayout) -> Iterator[TextIO]:
    with parsing("CSV file"), path.open(encoding=layout.encoding, errors="replace") as file:
        for _ in range(layout.heading_lines):
            file.readline()
        yield file


def _frame(
    path: Path, layout: CsvLayout, decimal: str, width: int, n_rows: int | None
) -> "pd.DataFrame":
    """The rows of numbers, indexed by their line."""
    import pandas as pd

    with _below_headings(path, layout) as file:
        try:
            frame = pd.read_csv(
                file,
                sep=r"\s+" if layout.delimiter == " " else layout.delimiter,
                names=range(width),
                # Where the metadata list the channels, comments may follow them in a row.
                usecols=range(width) if layout.preamble.columns else None,
                nrows=n_rows,
                index_col=False,
                decimal="." if decimal == layout.delimiter else decimal,
                na_values=_MISSING,
                skipinitialspace=True,
                skip_blank_lines=False,
            )
        except pd.errors.ParserError as error:
            line = re.search(r"in line (\d+)", str(error))
            where = f"line {int(line[1]) + layout.heading_lines}" if line else "a row"
            raise ReadError(f"{where} does not have {width} cells") from None
    frame.index += layout.heading_lines + 1
    return frame


def _empty_rows(path: Path, layout: CsvLayout, void: np.ndarray) -> tuple[np.ndarray, bool]:
    """Of the rows without a value: those to skip, and whether empty ones are kept as a gap.

    A row that spells out NaN is a sample beyond doubt.
    """
    empty, blank = np.zeros_like(void), np.zeros_like(void)
    with _below_headings(path, layout) as file:
        for at, line in zip(range(len(void)), file, strict=False):
            if void[at] and not line.strip(f'{layout.delimiter}" \n'):
                empty[at], blank[at] = True, layout.width > 1 and layout.delimiter not in line
    run = np.cumsum(~empty)
    gap = empty & ~blank
    gap &= (np.bincount(run, gap)[run] >= _SHORTEST_GAP) & (run < run[-1])
    return empty & ~gap, bool(gap.any())


def _values(column: "pd.Series", name: str, decimal: str) -> np.ndarray | None:
    """The column's numbers; None for a column of text or of nothing."""
    import pandas as pd

    if column.dtype.kind not in "iuf":
        cells = column.astype("string").str.strip(" \t\xa0\x1a")
        cells = cells.mask(cells.isin(_MISSING))
        numbers = cells.str.replace(decimal, ".").str.replace("−", "-")
        column = pd.to_numeric(numbers, errors="coerce").astype(float)
        wrong = cells.notna() & column.isna()
        if wrong.any() and (is_lead(name) or (not name and wrong.mean() < 0.5)):
            raise ReadError(f"line {wrong.idxmax()}: the value of {name or 'a lead'} is no number")
        if wrong.any():
            return None
    if column.isna().all() and not is_lead(name):
        return None
    return column.to_numpy(np.float64)
