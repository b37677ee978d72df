"""What a release stored opens whole. That release wrote the files, and they stay as they are."""

import csv
import json
import shutil
import tomllib
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch

import torchrepol as tr
from tests.cohort import runs
from tests.released import surface
from torchrepol import cohort
from torchrepol.cohort.decision import Decision
from training.model import Model

HERE = Path(__file__).parent
RELEASES = sorted(path.parent.name for path in HERE.glob("*/results"))
# The first release had neither corrections nor side tables.
with_corrections = pytest.mark.parametrize("release", RELEASES[1:])


@pytest.fixture(params=RELEASES)
def release(request):
    return request.param


@pytest.fixture
def folder(release, tmp_path):
    return Path(shutil.copytree(HERE / release / "results", tmp_path / "results"))


def test_every_cell_of_a_result_folder_is_read(folder):
    run = cohort.open_run(folder)
    with (folder / "results.csv").open(newline="", encoding="utf-8") as file:
        rows = list(csv.DictReader(file))
    assert list(run.table["status"]) == ["ok"] * 5 + ["failed"]
    for written, (_, read) in zip(rows, run.table.iterrows(), strict=True):
        for column, cell in written.items():
            if not cell:
                assert pd.isna(read[column])
            elif isinstance(read[column], str):
                assert read[column] == cell.removeprefix("'")
            else:
                assert read[column] == float(cell)
    assert run.extra_columns == ("group", "id")
    assert list(run.table["id"][:2]) == ["007", "=1+1"]


def test_its_settings_records_and_curves_are_read(release, folder):
    run = cohort.open_run(folder)
    assert (run.config.tmr.min_beats, run.versions["torchrepol"]) == (5, f"{release}.0")
    assert run.read_record("ecgs/sinus_1").duration_s == 40
    for entry in json.loads((folder / "records.json").read_text())["records"]:
        with np.load(folder / "parts" / f"{entry['part']}.npz") as part:
            # Format 1 names a member after its record, and format 2 lists each member's records.
            owners = json.loads(part["curves"].tobytes()) if "curves" in part else {}
            saved = {name for name in part.files if entry["key"] in owners.get(name, name)}
        assert run.curves(entry["name"]).keys() == {name.split("/")[1] for name in saved}
    assert {"tmr_mean_waves_mv", "profile_beats_mv"} <= run.curves("holter").keys()


def test_report_and_compare_work_on_it(folder, capsys):
    before = runs.results(folder)
    assert runs.command("report", folder, "--record", "holter") == 0
    assert "ecgs/sinus_1" in (folder / "report.html").read_text("utf-8")
    assert runs.command("compare", folder, "--by", "group") == 0
    assert "qtcf_ms" in capsys.readouterr().out
    assert runs.results(folder) == before


def test_resuming_does_not_mix_two_releases(release, folder):
    before = runs.results(folder)
    with pytest.raises(tr.UsageError, match=f'torchrepol is "{release}.0" there'):
        tr.analyze(folder / "ecgs", out=folder, config=cohort.open_run(folder).config)
    assert runs.results(folder) == before


@with_corrections
@pytest.mark.parametrize("table", ["leads", "trends"])
def test_its_side_tables_are_read(table, folder):
    run, written = cohort.open_run(folder), pd.read_csv(folder / f"{table}.csv")
    numbers = written.select_dtypes("number").dropna(axis=1, how="all")
    assert list(getattr(run, table)["record"]) == list(written["record"])
    np.testing.assert_allclose(getattr(run, table)[numbers.columns].astype(float), numbers)
    assert len(getattr(run, f"{table}_of")("holter")) == (written["record"] == "holter").sum() > 0


@with_corrections
def test_its_corrections_are_read_and_apply_to_a_new_run(folder, tmp_path):
    run = cohort.open_run(folder)
    decisions = {
        "ecgs/sinus_1": Decision(dropped_leads=("V2",), qt_ms=431),
        "ecgs/af_1": Decision("accept", "=seen, twice"),
        "ecgs/af_2": Decision("reject", "paced"),
    }
    assert run.corrections.decisions() == decisions
    assert {name: run.decision(name) for name in decisions} == decisions
    again = tr.analyze(
        manifest=folder / "cohort.csv", out=tmp_path / "new", corrections=folder / "corrections.csv"
    )
    assert again["qt_ms"][0] == 431
    assert list(again["corrected"][[0, 3]]) == list(run.table["corrected"][[0, 3]])


@with_corrections
@pytest.mark.usefixtures("blank_pictures")
def test_the_records_asked_for_in_its_report_are_kept(folder):
    assert runs.command("report", folder, "--record", "ecgs/af_1") == 0
    assert json.loads((folder / "report.json").read_text())["records"] == ["holter", "ecgs/af_1"]


@pytest.mark.parametrize(
    "path", sorted(HERE.glob("*/configs/*.toml")), ids=lambda p: f"{p.parts[-3]}-{p.stem}"
)
def test_configurations_load_with_every_value(path):
    def holds(stated, loaded):
        if isinstance(stated, dict):
            return all(holds(value, loaded[key]) for key, value in stated.items())
        return stated == loaded or (stated, loaded) == ("file", "source")

    loaded = tr.load_config(path)
    assert holds(tomllib.loads(path.read_text("utf-8")), loaded.model_dump(mode="json"))
    assert loaded == tr.load_config(path.stem, overrides=surface.CORRECTED.get(path.stem))


def test_a_checkpoint_has_its_weights_and_predicts_as_it_did(release):
    stored = HERE / release
    saved = torch.load(stored / "training/checkpoint.pt", weights_only=True)
    model = Model.load(stored / "training/checkpoint.pt")
    torch.testing.assert_close(dict(model.state_dict()), saved["state"])
    table = pd.read_csv(stored / "training/predictions.csv")
    values = torch.tensor(table[saved["training"]["features"]].to_numpy(), dtype=torch.float32)
    scores = model.classify(values).softmax(-1).detach()
    np.testing.assert_allclose(scores, table[[f"p_{c}" for c in model.classes]], atol=1e-4)
    batch = tr.ECGBatch.from_records([tr.read(stored / "results/ecgs/sinus_1")])
    assert model(batch).isfinite().all()
