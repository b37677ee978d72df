"""Any table as CSV, an Excel workbook or Parquet, with its text kept as text."""

import math
import re
import zipfile
from collections.abc import Mapping
from datetime import datetime
from numbers import Real
from pathlib import Path
from types import ModuleType
from typing import IO, Any

import pandas as pd

from torchrepol.cohort.results.csv_text import csv_line, valid_text
from torchrepol.cohort.results.table import read_results
from torchrepol.errors import ReadError, UsageError, install_advice
from torchrepol.io import storage
from torchrepol.io.locks import keeping_warning_filters

# Excel's limits on a sheet and on a cell.
_MOST_ROWS, _MOST_CHARACTERS = 1_048_576, 32_767
# Any program that saves a workbook updates its date, so one with this date is unmodified.
_UNTOUCHED = datetime(2000, 1, 1)
# What XML cannot hold, and an underscore that Excel would take for the escape of such a character.
_NOT_XML = re.compile(r"[\x00-\x08\x0b-\x1f\ufffe\uffff]|_(?=x[0-9A-Fa-f]{4}_)")


@keeping_warning_filters()
def write_table(
    table: pd.DataFrame,
    path: str | Path,
    *,
    mark: str = "",
    sheets: Mapping[str, pd.DataFrame] | None = None,
) -> None:
    """Write `.xlsx`, `.parquet`, or CSV under any other name.

    Numbers stay numbers, `007` stays text, and no spreadsheet runs `=1+1`. A workbook holds
    `sheets`, if given, in place of the table. No file is replaced but an earlier table with the
    same columns, or one whose header, as a line of CSV, matches the regular expression `mark`.
    """
    path, header = Path(path), csv_line(table.columns) + "\n"
    check_writable(path, mark or rf"\A{re.escape(header[:-1])}\r?\n")
    storage.make_folder(path.parent)
    with storage.replacing(path) as file:
        if _format(path) == ".xlsx":
            _write_workbook(sheets or {"table": table}, file, header)
        elif _format(path) == ".parquet":
            _write_parquet(table, file, header)
        else:
            rows = table.astype(object).where(table.notna(), "").to_numpy()
            file.write(storage.encoded(header + "".join(csv_line(row) + "\n" for row in rows)))


def check_writable(path: Path, mark: str) -> None:
    """Raise before the work if `write_table` would fail for a missing library or a foreign file."""
    if _format(path) == ".parquet":
        _pyarrow()
    if _format(path) == ".csv":
        storage.check_replaceable(path, mark)
    elif not storage.is_vacant(path) and not re.search(mark, _signed_header(path)):
        raise UsageError(
            f"{path} exists and is not an earlier output of this kind; move it, or write elsewhere"
        )


def read_any_results(path: Path, *, encoding: str | None = None) -> pd.DataFrame:
    """Results in any of the three formats. Of a workbook, the first sheet with `record`."""
    if _format(path) == ".csv" or not path.is_file():
        return read_results(path, encoding=encoding)
    try:
        if _format(path) == ".parquet":
            return _pyarrow().parquet.read_table(path).to_pandas()
        table = pd.read_excel(path, dtype=object, keep_default_na=False, na_values=[""])
    except UsageError:
        raise
    except (ValueError, KeyError, OSError, zipfile.BadZipFile) as error:
        raise ReadError(f"{path}: not a readable {_format(path)} file ({error})") from None
    # Else someone has added titles or sheets before it.
    return (
        table.dropna(how="all") if table.columns[:1].tolist() == ["record"] else read_results(path)
    )


def _format(path: Path) -> str:
    suffix = path.suffix.lower()
    return suffix if suffix in (".xlsx", ".parquet") else ".csv"


def _signed_header(path: Path) -> str:
    """The header that torchrepol stored in a workbook or Parquet file; empty in other files."""
    try:
        if _format(path) == ".parquet":
            note = _pyarrow().parquet.read_metadata(path).metadata[b"torchrepol"].decode()
        else:
            from openpyxl import load_workbook

            book = load_workbook(path, read_only=True)
            book.close()
            note = book.properties.description if book.properties.modified == _UNTOUCHED else ""
    except Exception:
        # Whatever these libraries cannot open is not ours.
        return ""
    signature, _, header = (note or "").partition(": ")
    return header if signature == storage.SIGNATURE else ""


def _write_workbook(sheets: Mapping[str, pd.DataFrame], file: IO[bytes], header: str) -> None:
    from openpyxl import Workbook
    from openpyxl.utils import get_column_letter
    from openpyxl.writer.excel import ExcelWriter

    for table in sheets.values():
        _check_fits(table)
    book = Workbook(write_only=True)
    book.properties.creator = "torchrepol"
    book.properties.description = _escaped(f"{storage.SIGNATURE}: {header}")
    book.properties.modified = _UNTOUCHED
    for name, table in sheets.items():
        sheet = book.create_sheet(name)
        sheet.freeze_panes = "A2"
        for number, (title, cells) in enumerate(table.head(100).items(), 1):
            texts = [str(title), *(cell for cell in cells if isinstance(cell, str))]
            width = min(max(10, *map(len, texts)), 60) + 2
            sheet.column_dimensions[get_column_letter(number)].width = width
        for row in (table.columns, *table.astype(object).to_numpy()):
            sheet.append([_sheet_cell(sheet, cell) for cell in row])
    # `Workbook.save` would stamp it with the time.
    ExcelWriter(book, zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED)).save()


def _check_fits(table: pd.DataFrame) -> None:
    texts = (cell for _, cells in table.items() for cell in cells if isinstance(cell, str))
    if len(table) >= _MOST_ROWS or max(map(len, texts), default=0) > _MOST_CHARACTERS:
        raise UsageError(
            f"a workbook holds {_MOST_ROWS:,} rows and {_MOST_CHARACTERS:,} characters in a cell; "
            "write this table as .csv or .parquet"
        )


def _sheet_cell(sheet: Any, value: Any) -> Any:
    if isinstance(value, Real) and math.isfinite(value):
        return value
    if pd.isna(value) or value == "":
        return None
    from openpyxl.cell import WriteOnlyCell

    cell = WriteOnlyCell(sheet, _escaped(str(value)))
    # Else `=1+1` is a formula, `#N/A` an error, and `007` turns into 7 once it is edited.
    cell.data_type, cell.number_format = "s", "@"
    return cell


def _escaped(text: str) -> str:
    return _NOT_XML.sub(lambda found: f"_x{ord(found[0]):04X}_", valid_text(text))


def _write_parquet(table: pd.DataFrame, file: IO[bytes], header: str) -> None:
    arrow, columns = _pyarrow(), []
    for _, cells in table.items():
        if not pd.api.types.is_numeric_dtype(cells):
            filled = cells.dropna()
            if len(filled) and all(isinstance(cell, Real) for cell in filled):
                cells = pd.to_numeric(cells)
        if pd.api.types.is_numeric_dtype(cells):
            columns.append(arrow.array(cells, from_pandas=True))
        else:
            texts = [None if pd.isna(cell) else valid_text(cell) for cell in cells]
            columns.append(arrow.array(texts, arrow.string()))
    note = {"torchrepol": valid_text(f"{storage.SIGNATURE}: {header}")}
    names = [valid_text(name) for name in table.columns]
    arrow.parquet.write_table(arrow.table(columns, names=names, metadata=note), file)


def _pyarrow() -> ModuleType:
    try:
        import pyarrow.parquet
    except ImportError:
        raise UsageError(f"Parquet needs pyarrow: {install_advice('parquet')}") from None
    return pyarrow
