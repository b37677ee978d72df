"""Differences within patients, against the paired t test, a linear model and a known effect."""

from itertools import product

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import torchrepol as tr
from tests.cohort.runs import command
from torchrepol.cohort.statistics import compare_groups, within_patients
from torchrepol.cohort.statistics.design import ModelDesign

EFFECT_MS = {-0.5: 0.0, 2.0: 12.0, 10.0: 4.0}
OPTIONS = {"by": "arm", "reference": "placebo", "patient": "subject", "columns": ["qtcf_ms"]}


def crossover(rng, n=12):
    """Subjects differ in level and response, visits differ, and the second period is 8 ms up."""
    rows, level, response = [], rng.normal(420, 25, n), rng.normal(1, 0.4, n)
    for subject, arm, (time, effect) in product(range(n), ("placebo", "drug"), EFFECT_MS.items()):
        period = 1 + ((arm == "drug") == (subject % 3 > 0))
        visit = level[subject] + 8 * period + (arm == "drug") * effect * response[subject]
        visit += rng.normal(0, 4)
        replicates = np.searchsorted([0.05, 0.2, 0.4], rng.random(), "right")
        rows += [(subject, arm, time, period, visit + e) for e in rng.normal(0, 6, replicates)]
    table = pd.DataFrame(rows, columns=["subject", "arm", "time_h", "period", "qtcf_ms"])
    return table.assign(age=40.1 + table["subject"])


def test_it_is_the_paired_t_test_of_the_replicates_means_at_each_time_point():
    table = crossover(np.random.default_rng(0))
    found = compare_groups(table, **OPTIONS).tables["within"]
    assert found["timepoint"].tolist() == ["-0.5", "2", "10"]
    for row, (_, own) in zip(found.itertuples(), table.groupby("time_h"), strict=True):
        means = own.pivot_table("qtcf_ms", "subject", "arm").dropna()
        test = stats.ttest_rel(means["drug"], means["placebo"])
        assert (row.within_lo90, row.within_hi90) == pytest.approx(test.confidence_interval(0.9))
        assert (row.within_lo, row.within_hi) == pytest.approx(test.confidence_interval())
        assert (row.patients, row.within_p) == pytest.approx((len(means), test.pvalue))
    assert "timepoint" not in compare_groups(table, timepoint="none", **OPTIONS).tables["within"]


def test_with_covariates_it_is_the_model_with_a_level_for_each_subject():
    from statsmodels.formula.api import ols

    table = crossover(np.random.default_rng(1)).query("time_h == 2")
    (row,) = (
        compare_groups(table, adjust=["period", "age"], **OPTIONS).tables["within"].itertuples()
    )
    means = table.groupby(["subject", "arm"], as_index=False).mean()
    fit = ols("qtcf_ms ~ I(1 * (arm == 'drug')) + period + C(subject)", means).fit()
    expected = fit.conf_int(0.1).filter(like="arm", axis=0).iloc[0].tolist()
    assert [row.within_lo90, row.within_hi90] == pytest.approx(expected)


def test_the_90_percent_interval_covers_a_known_effect():
    rng, covered = np.random.default_rng(2), []
    for _ in range(1000):
        table = crossover(rng)
        groups = {arm: table["arm"] == arm for arm in ("placebo", "drug")}
        design = ModelDesign.of(table, ["period"], "subject", [])
        peak = {"2": (table["time_h"] == 2).to_numpy()}
        (row,) = within_patients.tables("x", table["qtcf_ms"].to_numpy(), groups, design, peak)[
            "within"
        ]
        covered.append(row["within_lo90"] < EFFECT_MS[2] < row["within_hi90"])
    print(f"covered in {np.mean(covered):.1%}")
    assert 0.85 <= np.mean(covered) <= 0.95


def test_what_cannot_be_told_is_empty_with_a_note():
    table = crossover(np.random.default_rng(3)).query("time_h == 2")
    one_order = table.assign(period=1 + (table["arm"] == "drug"))
    (row,) = compare_groups(one_order, adjust=["period"], **OPTIONS).tables["within"].itertuples()
    assert (np.isnan(row.within), row.note) == (True, "the covariates determine the group")
    lone = table[(table["arm"] == "placebo") | (table["subject"] == 0)]
    (row,) = compare_groups(lone, **OPTIONS).tables["within"].itertuples()
    assert (row.patients, np.isnan(row.within_lo90), "too few" in row.note) == (1, True, True)
    parallel = table[(table["arm"] == "drug") == (table["subject"] < 6)]
    assert "within" not in compare_groups(parallel, **OPTIONS).tables
    with pytest.raises(tr.UsageError, match="needs --patient"):
        compare_groups(table, by="arm", timepoint="time_h")


def test_limits_count_each_patient_once_by_the_mean_of_their_replicates(tmp_path, capsys):
    (file := tmp_path / "results.csv").write_text(
        "record,subject,arm,visit,qtcf_ms,delta_qtcf_ms\n"
        "a,1,drug,x,440,20\nb,1,drug,x,456,36\nc,1,drug,y,450,30\n"
        "d,2,drug,x,485,61\ne,2,drug,y,505,65\nf,3,drug,x,,\n"
        "g,1,placebo,x,451,0\nh,2,placebo,x,400,0\n"
    )
    table, options = (
        tr.cohort.read_results(file),
        OPTIONS | {"columns": ["qtcf_ms", "delta_qtcf_ms"]},
    )
    found = compare_groups(table, timepoint="visit", **options).tables
    assert found["limits"].iloc[:, 2:].to_numpy().tolist() == [
        [2, 1, 0, 0, 2, 1, 0, 0],
        [2, 1, 1, 1, 5, 3, 2, 1],
    ]
    assert found["change_limits"].iloc[1, 2:].tolist() == [2, 1, 1, 5, 3, 2]
    assert compare_groups(table, **options).tables["limits"]["patients_over_450"][1] == 2

    call = ["--by", "arm", "--patient", "subject", "--timepoint", "visit"]
    assert command("compare", file, *call, "--out", tmp_path / "all.csv") == 0
    assert "no patient has both" in capsys.readouterr().out
    assert "within_hi90" in set(pd.read_csv(tmp_path / "all.csv")["statistic"])


def test_records_without_a_time_point_are_counted_and_in_no_difference():
    table = crossover(np.random.default_rng(0))
    untimed = table.query("arm == 'drug'")[:5].assign(time_h=np.nan, qtcf_ms=600.0)
    plain, more = (
        compare_groups(x, timepoint="time_h", **OPTIONS)
        for x in (table, pd.concat([table, untimed]))
    )
    assert "5 records have no time_h, and are at no time point." in more.notes
    pd.testing.assert_frame_equal(more.tables["within"], plain.tables["within"])
