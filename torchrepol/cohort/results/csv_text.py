"""Cells as the text of a CSV file that spreadsheets open safely."""

import csv
import math
import re
from collections.abc import Iterable
from functools import lru_cache

from torchrepol.io import storage

# Text that already begins with an apostrophe gets another, so that reading can always remove one.
_FORMULA = re.compile(r"'*(\s*[=+\-@＝＋－＠]|[\t\r\n])")
_NUMBER = re.compile(r"[+-]?([0-9]+[.,]?[0-9]*|[.,][0-9]+)([eE][+-]?[0-9]+)?")
_NEEDS_QUOTES = re.compile('[",;\t\r\n]')


def as_text(text: str) -> str:
    """With a leading `'` where a spreadsheet would run it as a formula."""
    return "'" + text if _FORMULA.match(text) and not _NUMBER.fullmatch(text) else text


def as_typed(cell: str) -> str:
    """Remove the leading `'` that `as_text` adds."""
    return cell[1:] if cell.startswith("'") and _FORMULA.match(cell) else cell


def valid_text(cell: object) -> str:
    """The text that a file would hold: a record's name need not be valid Unicode."""
    return storage.encoded(str(cell)).decode()


@lru_cache(maxsize=4096)  # Reasons and groups repeat all through a cohort.
def csv_cell(text: str) -> str:
    """Quoted where CSV needs it, and marked as text where a spreadsheet would run it."""
    text = as_text(text)
    return '"' + text.replace('"', '""') + '"' if _NEEDS_QUOTES.search(text) else text


def csv_line(cells: Iterable[object]) -> str:
    """Without the end of the line. `None` is an empty cell, and numbers keep all their digits.

    >>> csv_line([412.346, 400.0, 3, None, "a, b", "=1"])
    '412.346,400.0,3,,"a, b",\\'=1'
    """
    return ",".join(["" if cell is None else _written(cell) for cell in cells])


def cells_of(line: str) -> list[str]:
    """The inverse of `csv_line`, except that all cells come back as text."""
    return [as_typed(cell) for cell in next(csv.reader([line]))]


def _written(cell: object) -> str:
    # Numbers need no quotes and no mark, except `-inf`, which a spreadsheet would run.
    return str(cell) if type(cell) is float and cell > -math.inf else csv_cell(str(cell))
