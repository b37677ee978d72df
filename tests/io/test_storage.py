"""No writer replaces a file that is not its own, and each can run twice."""

import logging

import pytest
import wfdb

import torchrepol as tr
from tests.cohort import runs
from torchrepol import cohort, io

MINE = "path,group\nr00,a\nr01,b\n"


@pytest.fixture
def records(tmp_path):
    folder = runs.copy_records(tmp_path / "ecgs", 2)
    (folder / "manifest.csv").write_text(MINE)
    return folder


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir() if path.is_file()}


def simulate(folder, **options):
    return tr.simulate.write_cohort(folder, n_sinus=1, n_af=0, duration_s=10, fs=200, **options)


def test_a_simulated_cohort_spares_a_manifest(records):
    before = contents(records)
    with pytest.raises(tr.UsageError, match=r"manifest\.csv exists.*overwrite=True"):
        simulate(records)
    assert contents(records) == before
    assert "true_" in simulate(records, overwrite=True).read_text()


def test_a_simulated_cohort_replaces_its_own_files_until_they_are_edited(tmp_path):
    first = simulate(tmp_path).read_text()
    manifest = simulate(tmp_path, seed=1)
    assert manifest.read_text() != first
    manifest.write_text(manifest.read_text().replace("\n", ",age\n"))
    with pytest.raises(tr.UsageError, match=r"manifest\.csv"):
        simulate(tmp_path)


@pytest.mark.parametrize("kept", ["hea", "dat"])
def test_a_recording_is_not_replaced(kept, records, tmp_path):
    record = tr.read(records / "r00")
    signal = record.signal.T.double().numpy()
    wfdb.wrsamp(
        "real", 250, ["mV"] * 12, list(record.leads), signal, fmt=["16"] * 12, write_dir=tmp_path
    )
    (tmp_path / ("real.dat" if kept == "hea" else "real.hea")).unlink()
    before = contents(tmp_path)
    with pytest.raises(tr.UsageError, match=rf"real\.{kept} exists"):
        io.write_wfdb(record, tmp_path / "real")
    assert contents(tmp_path) == before
    assert tr.read(io.write_wfdb(record, tmp_path / "real", overwrite=True)).leads == record.leads


def test_a_record_can_be_written_over_its_own_source(records):
    expected = tr.read(records / "r00").read(leads=["V2"])
    io.write_wfdb(tr.read(records / "r00").with_leads(["V2"]), records / "r00")
    assert tr.read(records / "r00").signal.equal(expected)


def test_compare_replaces_only_a_comparison(records, capsys):
    tr.analyze(manifest=records / "manifest.csv", out=records / "out", indices="intervals")
    call = "compare", records / "out", "--by", "group", "--out"
    for name in ("manifest.csv", "r00.hea", "r00.dat", "out/results.csv"):
        before = (records / name).read_bytes()
        assert runs.command(*call, records / name) == 2
        assert f"{name} " in capsys.readouterr().err
        assert (records / name).read_bytes() == before
    assert [runs.command(*call, records / "numbers.csv") for _ in range(2)] == [0, 0]


@pytest.mark.parametrize("command", ["analyze", "delineate"])
@pytest.mark.parametrize("name", ["manifest.csv", "r00.hea", "r00"])
def test_out_may_not_name_a_manifest_or_a_recording(command, name, records):
    before = sorted(records.iterdir()), contents(records)
    assert runs.command(command, records, "--out", records / name) == 2
    assert (sorted(records.iterdir()), contents(records)) == before


def test_not_even_overwrite_replaces_the_manifest(records):
    manifest = (records / "manifest.csv").rename(records / "results.csv")
    with pytest.raises(tr.UsageError, match="is an input"):
        tr.analyze(manifest=manifest, out=records, overwrite=True)
    assert manifest.read_text() == MINE


@pytest.mark.parametrize("name", ["beats.csv", "beats.json"])
def test_delineate_spares_files_of_its_names(name, records, tmp_path):
    (tmp_path / name).write_text(MINE)
    with pytest.raises(tr.UsageError, match=name):
        cohort.delineate(records, out=tmp_path)
    (tmp_path / name).unlink()
    assert [cohort.delineate(records, out=tmp_path) for _ in range(2)] == [{}, {}]


def test_someone_elses_report_outlives_runs_and_reports(records, tmp_path):
    tr.analyze(records / "r00.hea", out=tmp_path, indices="intervals")
    (tmp_path / "report.html").write_text("<title>My notes</title>")
    tr.analyze(records, out=tmp_path, indices="intervals")
    with pytest.raises(tr.UsageError, match=r"report\.html exists"):
        tr.report.write_report(tmp_path)
    assert "My notes" in (tmp_path / "report.html").read_text()


def test_the_demo_spares_an_analysis_in_its_folder(records, tmp_path):
    (tmp_path / "simulated").mkdir()
    (tmp_path / "simulated/.torchrepol-demo").touch()
    tr.analyze(records, out=tmp_path, indices="intervals")
    before = runs.results(tmp_path)
    assert (runs.command("demo", "--out", tmp_path), runs.results(tmp_path)) == (2, before)


def test_rows_that_leave_are_counted_and_come_back(records, tmp_path, caplog, monkeypatch):
    tr.analyze(records, out=tmp_path, indices="intervals")
    before, again = runs.results(tmp_path), runs.computed(monkeypatch)
    with caplog.at_level(logging.WARNING, "torchrepol"):
        tr.analyze(records / "r01.hea", out=tmp_path, indices="intervals")
    assert "1 of the 2 rows" in caplog.text
    assert "run again with all the records" in caplog.text
    tr.analyze(records, out=tmp_path, indices="intervals")
    assert (runs.results(tmp_path), again) == (before, [])
