"""`torchrepol study`: each page has its paper's exhibits, and their numbers are the table's."""

import re

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import torchrepol as tr
from tests.cohort.runs import command
from torchrepol.cohort import open_run
from torchrepol.io import write_wfdb
from torchrepol.report import figure_files
from torchrepol.study.profile import common_slope


@pytest.fixture(autouse=True)
def small_figures(monkeypatch):
    monkeypatch.setattr(figure_files, "DPI", 30)


def study(paper, out, *options, status=0):
    """The page, its exhibits' labels, and its tables."""
    assert command("study", paper, "--out", out, "--workers", 1, *options) == status
    page = (out / "study.html").read_text("utf-8")
    tables = pd.read_excel(out / "tables.xlsx", sheet_name=None, dtype=str)
    return page, re.findall(r"<p><b>(.*?)\.</b>", page), tables


def first_number(cell):
    return float(cell.split()[0])


@pytest.fixture(scope="module")
def holters(tmp_path_factory):
    folder = tmp_path_factory.mktemp("holters")
    for seed, (tmr, slope) in enumerate([(0.02, 0.5), (0.06, 0.1)]):
        holter = tr.simulate.simulate_holter(
            seed=seed, duration_s=600, tmr=tmr, slope_uv_per_ms=slope
        )
        write_wfdb(holter.record, folder / f"h{seed}")
    rows = {"path": ["h0.hea", "h1.hea", "gone.hea"], "group": ["a", "b<i>", "b<i>"]}
    rows |= {"phase": ["", "acute", "stable"], "age": [7, 8, 9]}
    pd.DataFrame(rows).to_csv(folder / "manifest.csv", index=False)
    return folder / "manifest.csv"


def test_vindex(tmp_path, request):
    manifest = tr.simulate.write_cohort(tmp_path, n_sinus=1, n_af=2, duration_s=40, fs=200)
    episodes = ["Persistent", "Persistent", "Permanent"]
    pd.read_csv(manifest).assign(episode=episodes).to_csv(manifest, index=False)
    out, loose = tmp_path / "out", ["--set", "vindex.min_correlation=0"]
    page, labels, tables = study("vindex", out, manifest, "--by", "episode", *loose)

    figures = [f"Figure 6-{number}" for number in (11, 13, 14, 16, 18, 19)]
    assert {*figures, *(f"Table 6-{number}" for number in (2, 3, 4, 6, 7))} <= set(labels)
    assert "vindex-published, except vindex.min_correlation = 0.0" in page
    assert "not comparable with the paper" in page
    kept, removed = (
        open_run(out / f"f_waves_{name}").table["v_index_m2_ms"] for name in ("kept", "removed")
    )

    assert (len(removed), len(kept), len(open_run(out / "sinus_control").table)) == (3, 2, 1)

    def by_method_2(label, column="Δ median (%)"):
        table = tables[label]
        return table[column][table["Method"].astype(str).str.endswith("2")].tolist()

    lowered_pct = 100 * (kept.median() - removed[1:].median()) / kept.median()
    assert float(by_method_2("Table 6-2")[0]) == pytest.approx(lowered_pct, abs=0.06)
    assert tables["Table 6-3"].iloc[0].tolist() == ["AF", "2", "2", "1", "1"]
    # Equations 6-5 and 6-7.
    rhythms, episodes = map(by_method_2, ("Table 6-4", "Table 6-7"))
    assert float(rhythms[1]) == pytest.approx(100 * (removed[0] / removed[1] - 1), abs=0.06)
    assert float(episodes[0]) == pytest.approx(100 * (removed[1] / removed[2] - 1), abs=0.06)

    # Its three analyses keep the same records, though their values differ.
    request.getfixturevalue("blank_pictures")
    where = ["--where", f"v_index_m2_ms != {removed[1]}"]
    _, _, tables = study("vindex", out, manifest, *where, *loose)
    assert first_number(by_method_2("Table 6-2", "AF")[0]) == pytest.approx(kept[1], abs=0.06)


def test_tmr(holters, tmp_path):
    settings = ("min_beats=6", "beat_points=32", "iterations=1", "min_spearman=0.8")
    few = [f"--set=tmr.{setting}" for setting in settings]
    page, labels, tables = study("tmr", tmp_path, "--manifest", holters, *few, status=1)
    assert labels == ["Figure 1", "Figure 2", "Table 1", "Section 3", "Figure 3"]
    assert ("b&lt;i&gt;" in page, "<i>" in page, "no such file" in page) == (True, False, True)
    table = tables["Table 1"].set_index("Measure")
    assert table.loc["No TMR"].tolist() == ["0 (0.0 %)", "1 (50.0 %)", "1 (33.3 %)"]
    assert first_number(table.loc["Age"].iloc[-1]) == 8
    tmr = open_run(tmp_path).table["tmr"]
    assert [*map(first_number, table.loc["TMR"][:2])] == pytest.approx(tmr[:2].tolist(), rel=0.01)


def test_profile(holters, tmp_path):
    options = ["--phase", "phase", "--set", "profile.min_beats=4"]
    _, labels, tables = study("profile", tmp_path, holters, *options, status=1)
    assert {"Figures 1 and 2", "Table 1"} <= set(labels)
    assert tables["Table 1"]["Group"].tolist() == ["a", "b<i>, acute", "b<i>, stable"]
    pooled, own = pd.read_csv(tmp_path / "table_1.csv"), open_run(tmp_path).table
    for ours, theirs in (("slope", "t_amp_slope_uv_per_ms"), ("r2", "t_amp_r2")):
        np.testing.assert_allclose(pooled[ours], own[theirs], rtol=1e-3)
    study("profile", tmp_path, holters, *options, "--where", "age > 7", status=1)
    assert pd.read_csv(tmp_path / "population.csv")["n"].tolist() == [1]


def test_a_slope_that_comes_from_who_fills_the_bins_is_not_printed_unchallenged(tmp_path):
    # Both T waves grow with RR, but the faster heart has the taller one.
    for name, (hr_bpm, t_mv) in {"fast": (90, 0.6), "slow": (65, 0.25)}.items():
        holter = tr.simulate.simulate_holter(
            seed=0,
            duration_s=400,
            hr_bpm=hr_bpm,
            rr_sd_ms=25,
            t_amplitude_mv=t_mv,
            slope_uv_per_ms=0.4,
        )
        write_wfdb(holter.record, tmp_path / "in" / name)
    out, options = tmp_path / "out", [tmp_path / "in", "--set", "profile.min_beats=6"]

    page, _, _ = study("profile", out, *options, "--min-records", 1)
    (loose,) = pd.read_csv(out / "population.csv").itertuples()
    assert (loose.slope_per_s < 0, loose.p < 0.05, "opposite signs" in page) == (True, True, True)
    # The simulated R peak is 1.2 mV before it is filtered.
    assert loose.within_slope_per_s == pytest.approx(0.4 / 1.2, rel=0.25)

    page, _, _ = study("profile", out, *options)
    (default,) = pd.read_csv(out / "population.csv").itertuples()
    assert np.isnan(default.slope_per_s)
    assert default.within_slope_per_s == loose.within_slope_per_s
    assert "with a T peak and 2 records or more" in page


def test_figure_3_of_tmr_shows_the_record_with_f_waves_to_remove(tmp_path):
    for name, options in {"af": {"rhythm": "af", "f_wave_mv": 0.05}, "s1": {}, "s2": {}}.items():
        holter = tr.simulate.simulate_holter(seed=len(name), duration_s=900, **options)
        write_wfdb(holter.record, tmp_path / "in" / name)
    settings = ("min_beats=20", "beat_points=32", "iterations=1", "min_spearman=0.95")
    few = [f"--set=tmr.{setting}" for setting in settings]
    page, _, _ = study("tmr", tmp_path / "out", tmp_path / "in", *few)
    assert re.search("long RR bin of (in/)?af, under their mean.*is not typical", page)


def test_the_common_slope_is_that_of_a_model_with_a_level_for_each_record():
    from statsmodels.formula.api import ols

    rng, x = np.random.default_rng(0), np.arange(600.0, 1000, 20)
    records = [
        (x[n:], rng.normal(300, 90) + rng.normal(0.4, 0.1) * x[n:] + rng.normal(0, 5, len(x) - n))
        for n in range(8)
    ]
    records[0][1][3] = np.nan
    points = pd.concat(pd.DataFrame({"x": x, "y": y, "n": n}) for n, (x, y) in enumerate(records))
    fit, found = ols("y ~ x + C(n)", points).fit(), common_slope(records)
    assert found["slope"] == pytest.approx(fit.params["x"])
    assert [found["slope_lo"], found["slope_hi"]] == pytest.approx(fit.conf_int().loc["x"].tolist())
    assert found["by_record_lo"] < min(0.4, found["slope_lo"])
    assert found["by_record_hi"] > max(0.4, found["slope_hi"])


def test_spectrum(tmp_path, request):
    for number in range(6):
        record = tr.simulate.simulate_holter(
            seed=number, duration_s=14, hr_bpm=55 + 8 * number, rr_sd_ms=10, ectopic_share=0
        ).record
        write_wfdb(record, tmp_path / f"r{number}")
    rows = {"path": [f"r{number}.hea" for number in range(6)], "arm": [*"bbbaaa"]}
    pd.DataFrame(rows).to_csv(manifest := tmp_path / "m.csv", index=False)
    out = tmp_path / "out"
    page, labels, tables = study("spectrum", out, manifest, "--by", "arm", "--reference", "b")

    assert {*(f"Figure {n}" for n in range(2, 7)), "Table 1", "Table 2"} <= set(labels)
    assert len(list(out.glob("figures/*.png"))) == page.count("<img") == 5
    assert ("configuration aune-published." in page, "not comparable" in page) == (True, False)
    table = open_run(out).table
    low, high, fundamental = (table[n] for n in ("aune_2_5", "aune_10_35", "aune_fundamental_hz"))
    both = (low > low[:3].quantile(0.75)) & (high < high[:3].quantile(0.25))
    counts = tables["Criteria"].iloc[2, 2:].map(first_number).tolist()
    assert counts == [both[:3].sum(), both[3:].sum()]
    row = tables["Results"].iloc[0]
    assert first_number(row["a (n = 3)"]) == pytest.approx(fundamental[3:].mean(), abs=0.01)
    p = stats.mannwhitneyu(fundamental[:3], fundamental[3:]).pvalue
    assert float(row["p"]) == pytest.approx(p, abs=1e-3)

    (tmp_path / "clinic.csv").write_text("record,age\nr0,90\nr1,50\nr2,60\nr3,17\nr4,30\nr5,40\n")
    (tmp_path / "mine.csv").write_text("record,what\nr0,reject\n")
    chosen = ["--by", "arm", "--join", tmp_path / "clinic.csv", "--where", "age >= 18"]
    page, _, tables = study(
        "spectrum",
        out,
        manifest,
        *chosen,
        "--figures",
        "pdf",
        "--corrections",
        tmp_path / "mine.csv",
    )
    ages = tables["Table 1"].iloc[0]
    assert [first_number(ages[f"{arm} (n = 2)"]) for arm in "ab"] == [35, 55]
    assert ages[["Measure", "All records (n = 4)"]].tolist() == ["Age", "45.0 ± 12.9"]
    assert (out / "figures/figure_6.pdf").read_bytes().startswith(b"%PDF")
    assert pd.read_csv(out / "flow.csv")["records"].tolist() == [6, 0, 1, 1, 4]
    request.getfixturevalue("blank_pictures")
    assert command("report", out, *chosen) == 0
    for text in (page, (out / "report.html").read_text("utf-8")):
        assert (
            "1 was rejected by a reader and 1 was excluded for not meeting “age &gt;= 18”" in text
        )
        assert "The remaining 4 were analyzed" in text


@pytest.mark.parametrize("paper", ["vindex", "tmr", "profile", "spectrum"])
def test_a_folder_without_groups_or_values_gets_a_page_that_says_why(paper, tmp_path):
    (tmp_path / "in").mkdir()
    (tmp_path / "in/empty.hea").touch()
    page, _, _ = study(paper, tmp_path / "out", tmp_path / "in", status=1)
    assert "0 of 1 records have a value" in page
    assert "Records without a value" in page


def test_simulation(tmp_path):
    (design := tmp_path / "design.toml").write_text("dispersions_ms = [30]\nf_wave_hz = [5]\n")
    options = ["--config", design, "--set", "n_beats=40", "--set", "vindex.harmonics=5"]
    page, labels, tables = study("simulation", tmp_path, *options)
    assert labels == ["Table 6-1", "Beside the thesis", "Figures 6-1 to 6-10"]
    assert tables["Beside the thesis"]["In the thesis"].tolist() == ["9", "12", "12"]
    assert "have the 8 independent ones" in page
    assert re.search("for 40 beats.*vindex-published, except vindex.harmonics = 5", page)
    errors = tables["Table 6-1"][["without f-waves", "with f-waves"]].astype(float).mean()
    assert errors["with f-waves"] > 2 * errors["without f-waves"]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (["tmr"], "needs one manifest or folder"),
        (["tmr", "{}", "--by", "grup"], "did you mean group"),
        (["tmr", "{}", "--clinical", "age,sex"], "no column 'sex'"),
        (["tmr", "{}", "--where", "aeg > 7"], "no column 'aeg'"),
        (["tmr", "{}", "--where", "age > 7 and"], "expected a condition"),
        (["tmr", "{}", "--join", "gone.csv"], "no such file"),
        (["tmr", "{}", "--reference", "c"], "expected one of a, b<i>"),
        (["tmr", "{}", "--config", "aune"], "needs tmr among"),
        (["tmr", "{}", "--phase", "phase"], "takes no --phase"),
        (["tmr", "{}", "--min-records", "2"], "takes no --min-records"),
        (["profile", "{}", "--min-records", "0"], "expected 1 or more"),
        (["spectrum", "{}", "--location", "anterior"], "needs PTB's folder"),
        (["simulation", "{}"], "takes no INPUT"),
        (["simulation", "--set", "n_beats=3"], "setting n_beats"),
    ],
)
def test_a_wrong_call_is_told_before_any_work(options, message, holters, tmp_path, capsys):
    words = [word.format(holters) for word in options]
    assert command("study", *words, "--out", tmp_path / "out") == 2
    assert message in capsys.readouterr().err
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize("name", ["study.html", "tables.xlsx"])
def test_a_users_file_is_not_replaced(name, holters, tmp_path):
    (tmp_path / name).write_text("mine")
    assert command("study", "tmr", holters, "--out", tmp_path) == 2
    assert [path.read_text() for path in tmp_path.iterdir()] == ["mine"]
