import sys

import numpy as np
import openpyxl
import pandas as pd
import pytest

from torchrepol import ReadError, UsageError
from torchrepol.cohort.results.export import read_any_results, write_table

TEXTS = ["007", "=1+1", "#N/A", "NA", "心房, é", "1e5", "2024-01-02"]
TABLE = pd.DataFrame({"record": TEXTS, "status": "ok", "qt_ms": [400.25, np.nan, *range(5)]})
FORMATS = pytest.mark.parametrize("name", ["t.csv", "t.xlsx", "t.parquet"])


@FORMATS
def test_text_stays_text_and_numbers_numbers(tmp_path, name):
    write_table(TABLE, tmp_path / name)
    read = read_any_results(tmp_path / name)
    assert read["record"].tolist() == TEXTS
    np.testing.assert_array_equal(read["qt_ms"].astype(float), TABLE["qt_ms"])


def test_a_workbook_has_no_formula_and_takes_any_character(tmp_path):
    write_table(TABLE.assign(status=pd.Series(["a\x07\udcff"], dtype=object)), tmp_path / "t.xlsx")
    sheet = openpyxl.load_workbook(tmp_path / "t.xlsx").active
    assert {cell.data_type for cell in sheet["A"]} == {"s"}
    assert (sheet["B2"].value, sheet["C2"].value) == ("a_x0007_\\udcff", 400.25)
    with pytest.raises(UsageError, match="characters in a cell"):
        write_table(TABLE.assign(status="x" * 40_000), tmp_path / "t.xlsx")


@FORMATS
def test_only_an_earlier_table_of_the_kind_is_replaced(tmp_path, name):
    write_table(TABLE, path := tmp_path / name)
    write_table(TABLE[:2], path)
    write_table(TABLE[:3].assign(more=1), path, mark=r"\Arecord,status,")
    with pytest.raises(UsageError, match="not an earlier output"):
        write_table(TABLE[["qt_ms"]], path)
    assert len(read_any_results(path)) == 3
    path.write_text("mine")
    with pytest.raises(UsageError, match="not an earlier output"):
        write_table(TABLE, path)


def test_a_workbook_that_someone_saved_again_is_theirs(tmp_path):
    write_table(TABLE, path := tmp_path / "t.xlsx")
    openpyxl.load_workbook(path).save(path)
    with pytest.raises(UsageError, match="not an earlier output"):
        write_table(TABLE, path)


@pytest.mark.parametrize("name", ["t.xlsx", "t.parquet"])
def test_a_damaged_file_is_named(tmp_path, name):
    (tmp_path / name).write_text("not one")
    with pytest.raises(ReadError, match="not a readable"):
        read_any_results(tmp_path / name)


def test_parquet_without_its_library_says_what_to_install(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "pyarrow.parquet", None)
    with pytest.raises(UsageError, match=r'pip install "\.\[parquet\]"'):
        write_table(TABLE, tmp_path / "t.parquet")
