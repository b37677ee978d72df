"""The change from a baseline record, against theory on drawn T waves."""

import pytest
import torch

import torchrepol as tr
from tests.cohort import runs
from torchrepol import cohort, io
from torchrepol.cohort.results import cells
from validation.change import unchanged

LEADS = {"I": (0.6, 0.5), "II": (1.0, 0.8), "V2": (-0.8, 1.0), "V5": (1.2, 0.7)}
T_ONSET_S, T_WIDTH_S = 0.14, 0.22
OPTIONS = {"device": "cpu", "progress": False}


def drawn(*, wider=1.0, taller=1.0, fs=500, leads=tuple(LEADS), seed=0, noise_mv=0.005):
    """At 60 bpm, with a T wave that is one arch of a squared sine from a fixed onset."""
    time_s = (torch.arange(10 * fs) / fs) % 1 - 0.4

    def bump(at_s, width_s):
        return (-((time_s - at_s) / width_s).square() / 2).exp()

    rest = bump(0, 0.01) - 0.2 * bump(0.025, 0.008) + 0.1 * bump(-0.16, 0.02)
    t_wave = (torch.pi * ((time_s - T_ONSET_S) / (wider * T_WIDTH_S)).clamp(0, 1)).sin().square()
    signal = torch.stack([LEADS[x][0] * rest + 0.4 * taller * LEADS[x][1] * t_wave for x in leads])
    noise = torch.randn(signal.shape, generator=torch.Generator().manual_seed(seed))
    return tr.Record.from_array(signal + noise_mv * noise, fs=fs, leads=leads)


def changes(*records, baseline=None):
    baseline = baseline or drawn(seed=9)
    table = tr.analyze([each.against(baseline) for each in records], **OPTIONS)
    return table.to_dict("records")


def test_a_wider_or_taller_t_wave_gives_what_theory_gives():
    same, wider, taller, lower = changes(
        drawn(), drawn(wider=1.2), drawn(taller=1.2), drawn(taller=0.8)
    )
    # A stretch about the centre shifts each point by a quarter of the added width, on average.
    assert wider["dw_ms"] == pytest.approx(1000 * 0.2 * T_WIDTH_S / 4, abs=3)
    assert wider["delta_qtcf_ms"] == pytest.approx(1000 * 0.2 * T_WIDTH_S, abs=8)
    assert wider["dw_nl_ms"] < 2
    for row, gain in ((same, 0), (wider, 0), (taller, 20), (lower, -20)):
        assert row["da_pct"] == pytest.approx(gain, abs=4)
        assert row["da_nl_pct"] < 4
    for row in (same, taller, lower):
        assert row["dw_ms"] < 2
        assert row["delta_qtcf_ms"] == pytest.approx(0, abs=8)


def test_records_of_other_rates_and_leads_are_compared_in_what_they_share():
    baseline = drawn(fs=250, leads=("V5", "II", "I"), seed=9)
    (row,) = changes(drawn(taller=1.2, leads=("II", "V2", "V5")), baseline=baseline)
    assert row["change_leads"] == 2
    assert row["da_pct"] == pytest.approx(20, abs=4)
    (apart,) = changes(drawn(leads=("V2",)), baseline=baseline)
    assert apart["change_reason"] == "the two records have no good lead in common"


def test_an_inverted_t_wave_has_no_warp():
    (row,) = changes(drawn(taller=-1))
    assert "polarity has reversed" in row["change_reason"]
    assert row["delta_qtcf_ms"] == pytest.approx(0, abs=8)


def test_the_manifest_names_baselines_and_corrections_reach_their_changes(tmp_path):
    for name, record in {"a": drawn(seed=9), "b": drawn(wider=1.2), "c": drawn()}.items():
        io.write_wfdb(record, tmp_path / name)
    rows = ["path,baseline_record", "b.hea,a", "a.hea,", "c.hea,a.hea", "c.hea,nobody"]
    (tmp_path / "m.csv").write_text("\n".join(rows))
    out = tmp_path / "out"
    table = tr.analyze(manifest=tmp_path / "m.csv", out=out, **OPTIONS)

    qtcf_ms = table["qtcf_ms"]
    expected = (qtcf_ms[[0, 2]] - qtcf_ms[1]).tolist()
    assert table["delta_qtcf_ms"][[0, 2]].tolist() == pytest.approx(expected, abs=0.05)
    assert table["change_reason"][1] == "the manifest names no baseline_record"
    assert table["change_reason"][3] == "the baseline nobody is not among the records"
    assert cohort.open_run(out).read_record("b").info.baseline.name == "a"
    assert {"dw_ms", "delta_qtcf_ms"} <= set(cells.index_columns(table))

    def corrected(row):
        (out / "corrections.csv").write_text(f"record,what,value\n{row}\n")
        return tr.analyze(out=out, corrections=out / "corrections.csv", **OPTIONS)

    moved = corrected(f"a,qt_ms,{table['qt_ms'][1] + 30:.1f}")
    assert moved["delta_qtcf_ms"][0] == pytest.approx(table["delta_qtcf_ms"][0] - 30, abs=0.2)
    assert moved["dw_ms"][0] != table["dw_ms"][0]
    assert corrected("a,reject,")["change_reason"][0] == "the baseline was rejected by the reader"

    runs.write_short(tmp_path / "a", 2)
    replaced = tr.analyze(manifest=tmp_path / "m.csv", out=out, **OPTIONS)
    expected = replaced["qtcf_ms"][0] - replaced["qtcf_ms"][1]
    assert replaced["delta_qtcf_ms"][0] == pytest.approx(expected, abs=0.05)


def test_the_j_to_t_peak_interval_is_corrected_for_rate():
    (row,) = tr.analyze(runs.short_ecg(3), **runs.QUICK).to_dict("records")
    rr_s = row["intervals_rr_ms"] / 1000
    assert rr_s < 0.8
    assert row["jtpc_ms"] == pytest.approx(row["jtp_ms"] / rr_s**0.58, rel=1e-4)


def test_two_windows_of_a_real_resting_ecg_hardly_differ(data):
    sizes = unchanged(data).abs()
    assert sizes["dw_ms"].count() >= 0.9 * len(sizes)
    assert sizes["dw_ms"].median() < 1
    assert sizes["da_pct"].median() < 4


def test_a_baseline_that_cannot_be_read_gives_a_reason_and_no_change(tmp_path):
    for name in "ab":
        runs.write_short(tmp_path / name, 0)
    (tmp_path / "a.dat").write_bytes(b"cut")
    (tmp_path / "m.csv").write_text("path,baseline_record\nb.hea,a\na.hea,\n")
    row = tr.analyze(manifest=tmp_path / "m.csv", **OPTIONS).iloc[0]
    assert row["change_reason"].startswith("the baseline cannot be read: ")
    assert (row["status"], row[["dw_ms", "delta_qtcf_ms"]].count()) == ("ok", 0)
