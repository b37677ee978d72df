"""Users' tables, such as manifests, with every cell kept as text."""

import logging
import os
import re
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

from torchrepol.errors import ReadError
from torchrepol.io import limits, packed
from torchrepol.io.read_errors import reading, refuse_lfs_pointer
from torchrepol.io.text import dialect, workbook
from torchrepol.io.text.encoding import checked, decode_table

if TYPE_CHECKING:
    import pandas as pd

log = logging.getLogger("torchrepol")

_XLSX, _XLS = b"PK\x03\x04", b"\xd0\xcf\x11\xe0"
_TITLE_ROWS = 50


@dataclass(frozen=True)
class TextTable:
    columns: list[str]
    rows: list[dialect.Row]


def read_table(path: str | os.PathLike[str], *, encoding: str | None = None) -> "pd.DataFrame":
    """Read a CSV, TSV or `.xlsx` file with every cell as text.

    The delimiter is detected, and so is the encoding where that is safe. Title rows above the
    header and empty rows are skipped.

    Parameters
    ----------
    path : str or Path
        The file.
    encoding : str, optional
        The text encoding of the table, such as `"cp1251"`, if it cannot be detected.

    Returns
    -------
    pandas.DataFrame
        The cells as strings, with `""` for an empty cell.
    """
    import pandas as pd

    table = load_table(Path(path), encoding=encoding)
    return pd.DataFrame([cells for _, cells in table.rows], columns=table.columns, dtype=str)


def load_table(
    path: Path,
    *,
    key: str | None = None,
    encoding: str | None = None,
    is_path: Callable[[str], bool] | None = None,
    mend: Callable[[bytes], bytes] = bytes,
) -> TextTable:
    """The header is the first row with a cell named `key`, or else the first well-filled one.

    `is_path` tells whether a cell names a file that exists, which can prove an encoding. `mend`
    repairs a known fault in a text file's bytes.
    """
    checked(encoding)
    with reading(path):
        data = packed.read_bytes(path, limits.MAX_TABLE_BYTES)
        refuse_lfs_pointer(path.name, data)
        if data.startswith(_XLS):
            raise ReadError("is an old or a locked workbook; save it as CSV or .xlsx")
        if data.startswith(_XLSX):
            rows, delimiter = _sheet(workbook.sheets(data), path.name, key), ","
        else:
            content = decode_table(mend(data), path.name, encoding, is_path)
            if "\0" in content:
                raise ReadError("is not text: it holds zero bytes. For UTF-16, see --encoding")
            delimiter = dialect.delimiter_of(content)
            if rows := list(dialect.rows(content, delimiter)):
                _check_quotes(content, rows[-1])
        if not rows:
            raise ReadError("is empty")
        first = _header_row(rows[:_TITLE_ROWS], key)
        return _squared(rows[first][1], rows[first + 1 :], delimiter)


def _sheet(sheets: dict[str, list[dialect.Row]], name: str, key: str | None) -> list[dialect.Row]:
    """The first sheet with the column `key`, or else the first."""
    if not sheets:
        return []
    keyed = (title for title, rows in sheets.items() if _keyed_row(rows[:_TITLE_ROWS], key) >= 0)
    title = next(keyed, next(iter(sheets)))
    if others := [repr(each) for each in sheets if each != title]:
        log.warning("%s: sheet %r is read; left out: %s", name, title, ", ".join(others))
    return sheets[title]


def _keyed_row(rows: list[dialect.Row], key: str | None) -> int:
    named = (at for at, (_, cells) in enumerate(rows) if key in [*map(dialect.column_key, cells)])
    return next(named, -1)


def _check_quotes(content: str, last: dialect.Row) -> None:
    """An open quotation mark would swallow all the rows after it."""
    if "\n" in last[1][-1] and not re.search(r'"\s*\Z', content[-200:]):
        line = last[0] - last[1][-1].count("\n")
        raise ReadError(f"a quotation mark near line {line} is not closed")


def _header_row(rows: list[dialect.Row], key: str | None) -> int:
    if (place := _keyed_row(rows, key)) >= 0:
        return place
    filled = [sum(map(bool, cells)) for _, cells in rows]
    return next(place for place, count in enumerate(filled) if 2 * count > max(filled))


def _squared(header: list[str], rows: list[dialect.Row], delimiter: str) -> TextTable:
    for line, cells in rows:
        if any(cells[len(header) :]):
            raise ReadError(
                f"line {line} has {len(cells)} cells for {len(header)} columns; "
                f"put text that contains {delimiter!r} in quotation marks"
            )
        cells += [""] * (len(header) - len(cells))
    used = [at for at, name in enumerate(header) if name or any(cells[at] for _, cells in rows)]
    columns = [header[at] or f"column {at + 1}" for at in used]
    if repeated := [name for name, count in Counter(columns).items() if count > 1]:
        raise ReadError(f"has more than one column named {repeated[0]!r}")
    return TextTable(columns, [(line, [cells[at] for at in used]) for line, cells in rows])
