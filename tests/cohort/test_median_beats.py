"""Median beats from a result folder."""

import numpy as np
import pandas as pd
import pytest

import torchrepol as tr
from tests.cohort import runs
from torchrepol import cohort


def test_the_exported_beats_are_those_of_the_results(tmp_path):
    for seed, name in enumerate(("=nan", "rejected", "replaced")):
        runs.write_short(tmp_path / "in" / name, seed)
    (file := tmp_path / "mine.csv").write_text(
        "record,what,value\n=nan,qt_ms,440\n=nan,drop_lead,V2\nrejected,reject,\n"
    )
    out = tmp_path / "out"
    tr.analyze(tmp_path / "in", out=out, corrections=file, **runs.QUICK)
    runs.write_short(tmp_path / "in/replaced", 0)
    assert [runs.command("median-beats", out) for _ in range(2)] == [0, 0]

    marks, beats = (pd.read_csv(out / f"median_{name}.csv") for name in ("marks", "beats"))
    assert marks["t_end_ms"][0] - marks["qrs_on_ms"][0] == pytest.approx(440, abs=0.1)
    assert marks["reason"][1] == "rejected by the reader"
    assert "has changed" in marks["reason"][2]
    assert (set(beats["record"]), beats["V2"].count()) == ({"'=nan"}, 0)
    recorded = runs.short_ecg(0).read(leads=["V5"])[0].numpy()
    assert np.ptp(beats["V5"]) == pytest.approx(np.ptp(recorded[250:550]), rel=0.15)
    assert abs(beats["time_ms"][beats["V5"].abs().idxmax()]) < 25
    waves = cohort.median_beat(cohort.open_run(out), "=nan").waves
    np.testing.assert_allclose(waves["V5"], beats["V5"], atol=1e-4)

    (out / "median_marks.csv").write_text("mine")
    assert runs.command("median-beats", out) == 2


def test_a_beat_that_does_not_give_the_saved_qt_is_refused(tmp_path):
    tr.analyze(runs.write_short(tmp_path / "in/p0", 0), out=tmp_path / "out", **runs.QUICK)
    run = cohort.open_run(tmp_path / "out")
    run.table["qt_ms"] += 5
    with pytest.raises(tr.ReadError, match="p0 now gives another QT"):
        cohort.median_beat(run, "p0")
