"""What the readers offer, as the command and `tr.analyze` hand it on."""

import json
import zipfile

import numpy as np
import pandas as pd
import pytest

import torchrepol as tr
from tests.cohort import runs
from torchrepol import cohort, io
from torchrepol.cohort.running.plan import plan_tasks, survey
from torchrepol.simulate import simulate_ecg

OPTIONS = {"indices": "intervals", "device": "cpu", "progress": False}
QUICKLY = ["--out", "out", "--indices", "intervals", "--no-report"]


@pytest.fixture(scope="module")
def records():
    return [simulate_ecg(seed=seed, duration_s=10, fs=250).record for seed in range(3)]


@pytest.fixture
def folder(records, tmp_path, monkeypatch):
    """The working directory, with the record `in/a`."""
    monkeypatch.chdir(tmp_path)
    (tmp_path / "in").mkdir()
    io.write_wfdb(records[0], tmp_path / "in/a")
    return tmp_path


def test_a_stack_has_a_row_for_each_record(records, folder, monkeypatch):
    leads = ["V5", "II", "V2"]
    signals = np.stack([each.read(leads=leads).T for each in records])
    np.savez("exams.npz", tracings=signals, exam_id=[7, 5, 9])
    call = ["analyze", "exams.npz", "--fs", 250, "--lead-order", "v5,ii,v2", *QUICKLY]
    assert runs.command(*call) == 0
    run = cohort.open_run("out")
    assert list(run.table["record"]) == ["exams/7", "exams/5", "exams/9"]
    expected = tr.analyze([each.with_leads(leads) for each in records], **OPTIONS)
    np.testing.assert_allclose(run.table["qt_ms"], expected["qt_ms"], atol=0.1)
    np.testing.assert_array_equal(run.read_record("exams/5").read(leads=leads).T, signals[1])

    again = runs.computed(monkeypatch)
    run.corrections.append("exams/5", "qt_ms", 444)
    assert runs.command("analyze", "--corrections", "out/corrections.csv", *QUICKLY) == 0
    assert runs.command(*call, "--corrections", "out/corrections.csv") == 0
    assert (again, cohort.read_results("out")["qt_ms"][1]) == (["exams/5"], 444)


def test_only_the_named_records_are_analyzed(records):
    whole = tr.analyze(records, **OPTIONS)
    names = list(whole["record"][[2, 0]])
    part = tr.analyze(records, only=names, **OPTIONS)
    assert list(part["record"]) == names[::-1]
    np.testing.assert_allclose(part["qt_ms"], whole["qt_ms"][[0, 2]], atol=0.1)
    with pytest.raises(tr.UsageError, match="no record named 'absent'"):
        tr.analyze(records, only=[*names, "absent"], **OPTIONS)


def test_records_that_share_a_file_are_planned_by_their_own_size(folder):
    np.save("stack.npy", np.zeros((40, 200, 2), np.int16))
    items = survey(io.find_inputs(["stack.npy"]), "settings")
    assert [len(task) for task in plan_tasks(items, device_type="cpu")] == [10] * 4
    assert len({item.key for item in items}) == 40


def test_records_of_one_name_in_an_archive_do_not_share_a_result(records, folder):
    io.write_wfdb(records[1], folder / "a")
    with zipfile.ZipFile("both.zip", "w") as archive:
        for file in [*folder.glob("in/a.*"), *folder.glob("a.*")]:
            archive.write(file, file.relative_to(folder))
    tables = [tr.analyze(path, out="out", **OPTIONS) for path in ("both.zip/in", "both.zip/a.hea")]
    assert [list(table["record"]) for table in tables] == [["a"], ["a"]]
    assert tables[0]["qt_ms"][0] != tables[1]["qt_ms"][0]


def test_a_manifest_of_another_encoding_with_its_own_path_column(folder, capsys):
    (folder / "list.csv").write_bytes("filename_hr,группа\nin/a,контроль\n".encode("cp1251"))
    call = ["--manifest", "list.csv", "--path-column", "filename_hr"]
    assert runs.command("analyze", *call, *QUICKLY) == 2
    assert "--encoding" in capsys.readouterr().err
    assert runs.command("analyze", *call, "--encoding", "cp1251", *QUICKLY) == 0
    assert list(cohort.read_results("out")["группа"]) == ["контроль"]
    assert runs.command("delineate", *call, "--encoding", "cp1251", "--out", "beats") == 0


def test_the_files_own_values_come_along_and_personal_ones_on_request(folder):
    with (folder / "in/a.hea").open("a") as header:
        header.write("# QT: 394 ms\n# Heart rate: 61\n# Age: 74\n# Sex: F\n# Name: Doe\n")
    table = tr.analyze("in", out="out", **OPTIONS)
    assert (table["machine_qt_ms"][0], table["machine_hr_bpm"][0]) == (394, 61)
    assert not {"age", "sex", "machine_qrs_ms"} & set(table)

    (folder / "list.csv").write_text("path,age\nin/a,075\n")
    assert runs.command("analyze", "--manifest", "list.csv", "--demographics", *QUICKLY) == 0
    row = cohort.read_results("out").iloc[0]
    assert list(row[["file_age", "sex", "age"]]) == [74, "female", "075"]
    assert not any(b"Doe" in file.read_bytes() for file in folder.glob("out/**/*.*"))
    pd.testing.assert_frame_equal(tr.analyze("in", out="out", **OPTIONS), table)


def test_files_that_were_passed_over_are_counted_and_named(folder, caplog):
    others = [folder / "in" / name for name in ("b.acq", "c.acq", "notes.pdf")]
    for file in others:
        file.write_bytes(b"\1\2")
    tr.analyze("in", out="part", shard="1/1", **OPTIONS)
    assert "3 files were passed over: 2 .acq, 1 .pdf" in caplog.text
    cohort.merge("part", out="out")
    cohort.delineate("in", out="beats", progress=False)
    names = [file.as_posix() for file in others]
    assert [list(cohort.open_run(out).passed_over) for out in ("part", "out")] == [names] * 2
    assert json.loads((folder / "beats/beats.json").read_text())["passed_over"] == names

    for file in folder.glob("in/a.*"):
        file.unlink()
    with pytest.raises(tr.UsageError, match="no ECG records in in; 3 files were passed over"):
        tr.analyze("in")


def test_a_fault_that_many_records_share_does_not_bury_another(folder, caplog):
    (folder / "empty").mkdir()
    for number in range(25):
        (folder / f"empty/{number:02d}.hea").touch()
    (folder / "empty/z.hea").write_text("z 1\n")
    assert tr.analyze("empty", **OPTIONS)["reason"].notna().all()
    assert len(caplog.messages) == 12
    assert caplog.messages[-2].startswith("failed: z: ")
    assert caplog.messages[-1].startswith("failed: 15 more records like 10: ")
