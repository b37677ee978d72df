"""Records from different sites, steps and releases in one table, beside the user's own columns."""

import logging
from pathlib import Path

import pandas as pd
import pytest

import torchrepol as tr
from tests.cohort import runs
from torchrepol import cohort, io
from torchrepol.cohort import statistics
from torchrepol.cohort.results.column_names import OLDER, results_in, with_plain_names
from torchrepol.report import methods_text, write_report

RELEASED = Path(__file__).parents[1] / "released/0.2/results"


def test_chosen_leads_give_what_a_file_of_those_leads_gives(tmp_path):
    record, leads = runs.short_ecg(1), ["I", "II", "V2", "V5"]
    (tmp_path / "in").mkdir()
    io.write_wfdb(record, tmp_path / "in/all")
    io.write_wfdb(record.with_leads(leads), tmp_path / "in/few")
    io.write_wfdb(record.with_leads(leads[:3]), tmp_path / "in/lacking")
    out = tmp_path / "out"
    table = tr.analyze(tmp_path / "in", out=out, leads="i,ii,v2,v5", **runs.QUICK)

    table = table.set_index("record")
    values = table.select_dtypes("number")
    assert values.loc["all"].tolist() == pytest.approx(values.loc["few"], rel=0.01, nan_ok=True)
    assert "V5" in table.loc["lacking", "reason"]
    run = cohort.open_run(out)
    assert run.read_record("all").leads == tuple(leads)
    assert "Only leads I, II, V2 and V5 were used." in methods_text.methods_paragraph(run)

    with pytest.raises(tr.UsageError, match="leads is"):
        tr.analyze(tmp_path / "in", out=out, **runs.QUICK)
    (out / "corrections.csv").write_text("record,what,value\nfew,accept,\n")
    again = tr.analyze(out=out, corrections=out / "corrections.csv", device="cpu", progress=False)
    assert again["leads_used"].tolist()[:2] == table["leads_used"].tolist()[:2]


@pytest.mark.usefixtures("blank_pictures")
def test_a_new_result_gives_way_to_the_users_column(tmp_path, caplog):
    rows = ["path,steps,t_shape_spread_ms,qt_ms,arm"]
    for seed in range(4):
        runs.write_short(tmp_path / f"r{seed}", seed)
        rows.append(f"r{seed},{9000 + seed},00{seed},1,{'ab'[seed % 2]}")
    (tmp_path / "m.csv").write_text("\n".join(rows))
    out = tmp_path / "out"
    with caplog.at_level(logging.INFO, "torchrepol"):
        table = tr.analyze(manifest=tmp_path / "m.csv", out=out, device="cpu", progress=False)

    assert "result_steps" in caplog.text
    for each in (table, cohort.read_results(out), cohort.open_run(out).table):
        assert each["steps"].tolist() == ["9000", "9001", "9002", "9003"]
        assert each["t_shape_spread_ms"].tolist() == ["000", "001", "002", "003"]
        assert set(each["result_steps"]) == {"default"}
        assert each["result_t_shape_spread_ms"].dtype == each["qt_ms"].dtype == float
        assert set(each["manifest_qt_ms"]) == {"1"}
    assert set(with_plain_names(table)["steps"]) == {"default"}
    compared = statistics.compare_groups(table, by="arm")
    assert {"steps", "result_t_shape_spread_ms"} <= set(compared.tables["groups"]["column"])
    assert not any("different steps" in note for note in compared.notes)
    assert write_report(out).exists()


def test_the_users_column_in_an_older_table_is_no_result():
    header = cohort.read_results(RELEASED).columns.tolist()
    assert set(header[: header.index("warnings") + 1]) == OLDER
    assert "steps" not in results_in([*header, "steps"])
    assert "steps" in results_in(["record", "steps"])


def table_of(**columns):
    values = {"record": list("abcdef"), "arm": list("xxxyyy"), "qt_ms": [400.0, 410, 405] * 2}
    return pd.DataFrame(values | columns)


@pytest.mark.parametrize(
    ("columns", "said"),
    [
        ({"steps": ["default"] * 3 + ["custom"] * 3}, "different steps (3 default, 3 custom)"),
        ({"release": ["0.3.0"] * 4 + [None] * 2}, "(4 0.3.0, 2 not stated)"),
        ({"steps": ["default"] * 5 + [None], "status": ["ok"] * 5 + ["failed"]}, None),
    ],
)
def test_compare_warns_of_mixed_steps_and_releases(columns, said):
    notes = " ".join(statistics.compare_groups(table_of(**columns), by="arm").notes)
    assert said in notes if said else "were measured with" not in notes


def test_two_runs_of_different_releases_are_told_apart():
    notes = statistics.compare_runs(table_of(), table_of(release=["0.3.0"] * 6)).notes
    assert any("different releases" in note for note in notes)


@pytest.mark.parametrize(
    ("column", "rhythms", "warned"),
    [("v_index_m2_ms", "af", True), ("v_index_m2_ms", "sinus", False), ("v_index_ms", "af", False)],
)
def test_compare_warns_of_the_thesis_methods_across_rhythms(column, rhythms, warned):
    table = table_of(rhythm=["sinus"] * 3 + [rhythms] * 3, **{column: [20.0, 25, 30, 21, 22, 23]})
    notes = statistics.compare_groups(table, by="arm").notes
    assert any("Removing f-waves" in note for note in notes) == warned
