"""What a reader's corrections do to a run."""

import shutil

import pandas as pd
import pytest

import torchrepol as tr
from tests.cohort import runs
from torchrepol import cohort, pipeline
from torchrepol.cohort.decision import REJECTED, Decision

OPTIONS = {"indices": "intervals", "device": "cpu", "progress": False}


@pytest.fixture(scope="module")
def analyzed(tmp_path_factory):
    root = tmp_path_factory.mktemp("analyzed")
    tr.analyze(runs.copy_records(root / "in", 3), out=root / "out", **OPTIONS)
    return root


@pytest.fixture
def run(analyzed, tmp_path):
    return cohort.open_run(shutil.copytree(analyzed / "out", tmp_path / "out"))


def apply(run):
    return tr.analyze(out=run.folder, corrections=run.corrections.path, device="cpu")


def test_a_corrected_qt_moves_what_depends_on_it_in_that_record_alone(run, monkeypatch):
    before, unchanged = run.table, runs.results(run.folder)
    run.corrections.append("r00", "qt_ms", before["qt_ms"][0] + 30)
    again = runs.computed(monkeypatch)
    after = apply(run)
    assert again == ["r00"]
    for column, shift in {"qt_ms": 30, "tpe_ms": 30, "qt_auto_ms": 0}.items():
        assert after[column][0] - before[column][0] == pytest.approx(shift, abs=0.01)
    ratios = [table["qtcf_ms"][0] / table["qt_ms"][0] for table in (before, after)]
    assert ratios[0] == pytest.approx(ratios[1], rel=1e-4)
    assert after["corrected"][0].startswith("QT set to ")
    assert runs.results(run.folder).splitlines()[2:] == unchanged.splitlines()[2:]
    corrected = cohort.open_run(run.folder).read_record("r00").info.corrected_qt_ms
    assert corrected == pytest.approx(after["qt_ms"][0])

    run.corrections.undo()
    apply(run)
    assert (again, runs.results(run.folder)) == (["r00"], unchanged)


def test_each_mark_moves_its_own_intervals_and_the_rhythm_can_be_set(run):
    before, marks = run.table, cohort.median_beat(run, "r00").marks_ms
    for mark, shift in {"qrs_on": -8, "qrs_end": 12, "t_peak": -20}.items():
        run.corrections.append("r00", f"{mark}_ms", marks[mark] + shift)
    run.corrections.append("r02", "rhythm", "AF")
    after = apply(run)
    expected = {"qt_ms": 8, "pr_ms": -8, "qrs_ms": 20, "jtp_ms": -32, "tpe_ms": 20, "qt_auto_ms": 0}
    for column, shift in expected.items():
        assert after[column][0] - before[column][0] == pytest.approx(shift, abs=0.01), column
    assert (before["rhythm"][2], after["rhythm"][2]) == ("sinus", "af")
    assert after["corrected"][2] == "rhythm set to af"
    applied = cohort.open_run(run.folder)
    assert applied.decision("r00") == applied.corrections.decisions()["r00"]

    run.corrections.append("r00", "qt_ms", 420)
    run.corrections.append("r02", "rhythm", "auto")
    after = apply(run)
    assert (after["qt_ms"][0], after["rhythm"][2]) == (420, "sinus")


def test_a_t_end_that_is_moved_far_gives_no_tpe_until_the_peak_is_set(run):
    marks = cohort.median_beat(run, "r00").marks_ms
    run.corrections.append("r00", "qt_ms", run.table["qt_ms"][0] + 150)
    row = apply(run).iloc[0]
    assert (pd.isna(row["tpe_ms"]), "a reader must set" in row["t_peak_reason"]) == (True, True)
    run.corrections.append("r00", "t_peak_ms", marks["t_end"] + 60)
    assert apply(run)["tpe_ms"][0] == pytest.approx(90, abs=0.01)


@pytest.mark.parametrize(
    ("marks", "column"),
    [
        ({"qrs_on_ms": 20, "qrs_end_ms": 0}, "qrs_ms"),
        ({"qrs_end_ms": 120, "t_peak_ms": 100}, "jtp_ms"),
        ({"qrs_end_ms": 200, "qt_ms": 150}, "qt_ms"),
    ],
)
def test_marks_in_the_wrong_order_give_no_value(marks, column, run):
    for what, ms in marks.items():
        run.corrections.append("r00", what, ms)
    row = apply(run).iloc[0]
    assert pd.isna(row[column])
    assert row.filter(like="reason").str.contains("is not after").any()


def test_the_trends_follow_the_corrected_marks(run):
    record, config = run.read_record("r00"), {"trends.min_duration_s": 30, "trends.window_s": 40}
    config = tr.load_config(overrides=config | {"indices": ["intervals"]})
    end_ms = cohort.median_beat(run, "r00").marks_ms["qrs_end"]
    widths = []
    for decision in (Decision(), Decision(marks_ms=(("qrs_end", end_ms + 15),))):
        measured = pipeline.measure(pipeline.prepare(decision.applied_to(record), config), config)
        widths.append(pipeline.table_rows(measured)[0]["trends"][0]["qrs_ms"])
    assert widths[1] - widths[0] == pytest.approx(15, abs=0.01)


def test_a_dropped_lead_is_left_out(run):
    run.corrections.append("r02", "drop_lead", "v2")
    after = apply(run)
    assert (after["leads_dropped"][2], after["corrected"][2]) == ("V2", "dropped V2")
    assert list(run.table["leads_used"] - after["leads_used"]) == [0, 0, 1]


@pytest.mark.parametrize(("lead", "cause"), [("V9", "no lead V9"), ("aVF", "from I and II")])
def test_a_lead_that_cannot_be_dropped_names_its_line(lead, cause, run):
    run.corrections.append("r02", "drop_lead", lead)
    with pytest.raises(tr.UsageError, match=f"line 2: .*{cause}"):
        apply(run)


def test_a_rejected_record_keeps_an_empty_row_even_with_the_files_gone(run, monkeypatch):
    listing = run.folder / "records.json"
    listing.write_text(listing.read_text().replace("/in/", "/moved/"))
    run.corrections.append("r01", "reject", "paced")
    again = runs.computed(monkeypatch)
    call = ["analyze", "--out", run.folder, "--corrections", run.corrections.path, "--no-report"]
    assert (runs.command(*call), again) == (0, [])
    after = cohort.open_run(run.folder)
    row = after.table.iloc[1]
    assert list(row[["record", "status", "corrected"]]) == ["r01", "ok", "rejected (paced)"]
    assert row["reason"] == row["intervals_reason"] == REJECTED
    assert after.table.select_dtypes("number").iloc[1].isna().all()
    assert list(after.leads["record"].unique()) == ["r00", "r02"]
    assert after.leads_of("r01").empty


def test_accepting_settles_the_doubt():
    row = Decision("accept").finished({"qt_ms": 400, "review": "flat T wave"})
    assert row == {"qt_ms": 400, "corrected": "accepted despite: flat T wave"}


def test_no_run_deletes_corrections_or_drops_them_without_a_word(run, analyzed, caplog):
    run.corrections.append("r01", "reject")
    written = run.corrections.path.read_bytes()
    apply(run)
    table = tr.analyze(analyzed / "in", out=run.folder, **OPTIONS)
    assert table["corrected"].isna().all()
    assert "kept but not applied" in caplog.text
    assert "1 corrected rows" in caplog.text
    tr.analyze(analyzed / "in/r00", out=run.folder, overwrite=True, **OPTIONS)
    assert run.corrections.path.read_bytes() == written


def test_shards_and_a_run_without_a_folder_apply_them_alike(analyzed, tmp_path):
    file = tmp_path / "mine.csv"
    file.write_text("record,what,value\nr00,qt_ms,450\nr01,reject,\n")
    options = OPTIONS | {"corrections": file}
    for shard in ("1/2", "2/2"):
        tr.analyze(analyzed / "in", out=tmp_path / shard[0], shard=shard, **options)
    merged = cohort.merge([tmp_path / "1", tmp_path / "2"], out=tmp_path / "all")
    pd.testing.assert_frame_equal(merged, tr.analyze(analyzed / "in", **options))
    assert (merged["qt_ms"][0], merged["reason"][1]) == (450, REJECTED)

    tr.analyze(analyzed / "in", out=tmp_path / "2", shard="2/2", **OPTIONS)
    with pytest.raises(tr.UsageError, match=r"differ in .*corrections"):
        cohort.merge([tmp_path / "1", tmp_path / "2"], out=tmp_path / "all")


def test_a_missing_file_is_an_error(run):
    with pytest.raises(tr.UsageError, match="corrections: no such file"):
        apply(run)


@pytest.mark.parametrize("by_hand", [False, True])
@pytest.mark.parametrize("into", ["out", "new"])
@pytest.mark.usefixtures("blank_pictures")
def test_a_record_that_has_left_gets_a_warning_and_no_return_under_another_name(
    by_hand, into, run, tmp_path, caplog
):
    file, inputs = run.corrections.path, runs.copy_records(tmp_path / "in", 2)
    if by_hand:
        file.write_text("record,what,value\nr02,reject,\nr00,qt_ms,450\n")
    else:
        run.corrections.append("r02", "reject")
        run.corrections.append("r00", "qt_ms", 450)
    options = OPTIONS | {"out": tmp_path / into, "corrections": file}
    table = tr.analyze(inputs, **options)
    assert (list(table["record"]), table["qt_ms"][0]) == (["r00", "r01"], 450)
    assert (
        f"left the cohort, so their corrections are kept in {file} but not applied: r02"
        in caplog.text
    )
    assert "r02" in cohort.open_run(run.folder).corrections.decisions()
    assert "may be missing" not in tr.report.write_report(run.folder).read_text()

    shutil.copy(runs.cohort() / "r02.dat", inputs)
    shutil.copy(runs.cohort() / "r02.hea", inputs / "other.hea")
    with pytest.raises(tr.UsageError, match=r"line 2: r02 is rejected .* other holds the same"):
        tr.analyze(inputs, **options)


def test_an_unknown_name_is_not_taken_for_another_patient(run):
    run.corrections.path.write_text("record,what\nr03,reject\n")
    with pytest.raises(tr.UsageError, match=r"no record 'r03' in this cohort; see the column"):
        apply(run)
