"""The list of records, and what `validate.py` does where some of them are missing."""

import re
from pathlib import Path

import pytest

import validate
import validation
from public_data import catalog
from validation import folds, holter, needs

ROOT = Path(__file__).parents[2]


def test_every_validation_states_its_needs():
    modules = Path(validation.__file__).parent.glob("*.py")
    assert {x.stem for x in modules if "\ndef main(" in x.read_text("utf-8")} == set(needs.NEEDS)
    parts = {part for each in needs.NEEDS.values() for part in (*each.required, *each.optional)}
    assert {part.split("/")[0] for part in parts} <= set(catalog.records()["folder"])


def test_a_missing_folder_is_named_with_the_way_to_get_it(tmp_path, capsys):
    (tmp_path / "qtdb").mkdir()
    assert validate.main(["losses", "--data", str(tmp_path)]) == 1
    assert (
        "lacks ptbdb, which scripts/download_data.py fetches; rdb, which PhysioNet does not have"
    ) in capsys.readouterr().out


def test_a_run_of_everything_goes_on_with_what_there_is(tmp_path, capsys, monkeypatch):
    (tmp_path / "cpsc2021").mkdir()
    monkeypatch.setattr(validate, "NEEDS", {x: needs.NEEDS[x] for x in ("denoiser", "holter")})
    monkeypatch.setattr(holter, "main", lambda data: print("the figures"))
    assert validate.main(["--data", str(tmp_path)]) == 0
    expected = r"fewer records .* formats/ishne.*the figures.*Left out: denoiser\."
    assert re.search(expected, capsys.readouterr().out, re.S)


def test_the_manual_credits_every_source():
    page = (ROOT / "docs/data.md").read_text("utf-8")
    assert [x for x in set(catalog.records()["source"]) if f"| `{x}` |" not in page] == []
    assert [x for x in catalog.SOURCES.values() if f"/content/{x.project}/" not in page] == []


@pytest.mark.needs("rdb", "chapman_machine/reference.csv")
def test_the_list_has_the_folds_of_the_fit(data):
    assert folds.as_shipped() == folds.assign(data)
