import numpy as np
import pandas as pd
import pytest
from scipy import stats
from statsmodels.stats.diagnostic import lilliefors
from statsmodels.stats.multitest import multipletests

from torchrepol import UsageError
from torchrepol.cohort.statistics import compare_columns, compare_groups, compare_runs, inference


@pytest.fixture
def table():
    rng = np.random.default_rng(0)
    group = np.repeat(["a", "b", "c"], [30, 20, 12])
    shift = np.repeat([0, 4, 9], [30, 20, 12])
    table = pd.DataFrame(
        {
            "record": [f"{n:03d}" for n in range(62)],
            "v_index_ms": rng.normal(20, 5, 62) + shift,
            "v_index_m2_ms": rng.lognormal(3, 0.4, 62),
            "tmr": np.nan,
            "group": group,
            "sex": np.where(rng.uniform(size=62) < 0.3 + shift / 20, "m", "f"),
            "age": rng.integers(30, 80, 62).astype(str),
        }
    )
    table.loc[[0, 1, 35], "v_index_ms"] = np.nan
    return table


def samples(table):
    return [rows.dropna().to_numpy() for _, rows in table.groupby("group")["v_index_ms"]]


def v_index(table, **options):
    return compare_groups(table, by="group", columns=["v_index_ms"], **options).tables


def test_groups_are_described_with_their_missing_counts(table):
    found = v_index(table)["groups"]
    assert found["n"].tolist() == [28, 19, 12]
    assert found["missing"].tolist() == [2, 1, 0]
    for (_, row), x in zip(found.iterrows(), samples(table), strict=True):
        expected = [np.median(x), stats.iqr(x), x.mean(), stats.tstd(x), lilliefors(x)[1]]
        assert row[["median", "iqr", "mean", "sd", "lilliefors_p"]].tolist() == pytest.approx(
            expected
        )


def test_pairs_and_overall_tests_are_scipys(table):
    found, (a, b, c) = v_index(table), samples(table)
    assert found["overall"].loc[0, "anova_p"] == pytest.approx(stats.f_oneway(a, b, c).pvalue)
    assert found["overall"].loc[0, "kruskal_wallis_p"] == pytest.approx(
        stats.kruskal(a, b, c).pvalue
    )
    pairs = found["pairs"]
    for (_, row), (x, base) in zip(pairs.iterrows(), [(b, a), (c, a), (c, b)], strict=True):
        assert row["mann_whitney_p"] == pytest.approx(stats.mannwhitneyu(x, base).pvalue)
        assert row["welch_p"] == pytest.approx(stats.ttest_ind(x, base, equal_var=False).pvalue)
        assert row["roc_area"] == pytest.approx((x[:, None] > base).mean())
        assert row["delta_median_pct"] == pytest.approx(100 * (np.median(x) / np.median(base) - 1))
    assert pairs["welch_holm_p"].tolist() == inference.holm(pairs["welch_p"]).tolist()


def test_holm_is_statsmodels_over_the_pairs_that_were_tested():
    p_values = [0.04, 0.011, 0.6, 0.01, 0.7]
    expected = [np.nan, *multipletests(p_values, method="holm")[1]]
    np.testing.assert_allclose(inference.holm([np.nan, *p_values]), expected)


def test_thresholds_come_from_the_reference_group():
    table = pd.DataFrame(
        {"v_index_ms": [1, 2, 3, 4, 5, 0, 4, 6, 7], "group": ["well"] * 5 + ["ill"] * 4}
    )
    found = v_index(table, reference="well")["thresholds"]
    numbers = found[["threshold", "sensitivity_pct", "specificity_pct"]].to_numpy()
    assert found["abnormal"].tolist() == ["above P75", "below P25"]
    assert numbers.tolist() == [[4, 50, 80], [2, 25, 80]]


def test_manifest_columns_are_compared_and_empty_indices_named(table):
    table.loc[3, "sex"] = "n/a"
    found = compare_groups(table, by="Group")
    known = table.drop(3)
    expected = stats.chi2_contingency(pd.crosstab(known["group"], known["sex"])).pvalue
    assert found.tables["association"].loc[0, "chi_square_p"] == pytest.approx(expected)
    assert found.tables["counts"]["missing"].tolist() == [1, 1, 0, 0, 0, 0]
    assert set(found.tables["groups"]["column"]) == {"v_index_ms", "v_index_m2_ms", "age"}
    assert "Missing for every record: tmr." in str(found)


def test_runs_are_paired_by_record_not_by_row(table):
    rng = np.random.default_rng(1)
    other = table.assign(v_index_ms=table["v_index_ms"] * 0.9 + rng.normal(0, 2, len(table)))
    found = compare_runs(table, other.iloc[:1:-1].drop(10), columns=["v_index_ms"], by="group")
    first, second = (run["v_index_ms"].drop(10).dropna() for run in (table, other))
    row = found.tables["paired"].iloc[0]
    assert found.tables["paired"]["missing"].tolist() == [4, 3, 1, 0]
    assert row["wilcoxon_p"] == pytest.approx(stats.wilcoxon(first, second).pvalue)
    assert row["paired_t_p"] == pytest.approx(stats.ttest_rel(first, second).pvalue)
    assert row["delta_median_pct"] == pytest.approx(100 * (second.median() / first.median() - 1))


def test_two_columns_are_paired(table):
    row = compare_columns(table, "v_index_ms", "v_index_m2_ms").tables["paired"].iloc[0]
    both = table.dropna(subset="v_index_ms")
    assert (row["n"], row["missing"]) == (59, 3)
    assert row["median_change"] == pytest.approx(
        (both["v_index_m2_ms"] - both["v_index_ms"]).median()
    )


def test_tiny_constant_and_empty_groups_give_no_test_and_no_warning():
    table = pd.DataFrame(
        {"v_index_ms": [5, 5, 5, 5, 5, np.nan, 7], "group": ["a", "a", "a", "a", "b", "NA", ""]}
    )
    found = compare_groups(table, by="group")
    assert found.tables["groups"][["group", "n", "missing"]].to_numpy().tolist() == [
        ["a", 4, 0],
        ["b", 1, 0],
        ["NA", 0, 1],
    ]
    assert found.tables["pairs"]["welch_p"].isna().all()
    assert found.tables["overall"]["kruskal_wallis_p"].isna().all()
    assert "1 of 7 records have no group" in str(found)


def test_decimal_commas_are_read(table):
    typed = table.assign(v_index_ms=[f"{x}".replace(".", ",") for x in table["v_index_ms"]])
    pd.testing.assert_frame_equal(v_index(typed)["groups"], v_index(table)["groups"])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"by": "gruop"}, "did you mean group"),
        ({"by": "record"}, "expected 1 to 30 groups, got 62"),
        ({"by": "group", "reference": "x"}, "expected one of a, b, c"),
        ({"by": "group", "percentile": 100}, "percentile"),
        ({"by": "group", "columns": ["age"]}, "expected numbers, got '4o'"),
    ],
)
def test_a_wrong_call_names_its_cause(table, options, message):
    table.loc[5, "age"] = "4o"
    with pytest.raises(UsageError, match=message):
        compare_groups(table, **options)


def test_the_long_table_holds_every_number(table):
    long = compare_groups(table, by="group").to_long()
    row = long.query("column == 'v_index_ms' and group == 'b' and statistic == 'median'")
    assert row["value"].tolist() == [np.median(samples(table)[1])]


def test_what_becomes_of_na_is_said_either_way():
    table = pd.DataFrame(
        {"qt_ms": range(400, 412), "site": ["EU", "AS", "NA"] * 4, "arm": ["a", "b"] * 6}
    )
    assert "site NA counts as a group" in " ".join(compare_groups(table, by="site").notes)
    assert "site NA counts as missing" in " ".join(compare_groups(table, by="arm").notes)


def test_a_review_note_in_either_run_leaves_out_the_pair(table):
    other = table.assign(v_index_m2_ms=table["v_index_m2_ms"] + np.arange(62) % 7)
    first, second = (
        run.assign(review=np.where(run.index == n, "noise", None))
        for run, n in ((table, 5), (other, 6))
    )
    found = compare_runs(first, second.iloc[::-1], columns=["v_index_m2_ms"], skip_review=True)
    kept = (run["v_index_m2_ms"].drop([5, 6]) for run in (table, other))
    p = found.tables["paired"]["paired_t_p"][0]
    assert p == pytest.approx(stats.ttest_rel(*kept).pvalue, rel=1e-6, abs=0)
    assert "2 records have a review note in either run, and are left out." in found.notes


def test_runs_that_cannot_be_paired_are_refused(table):
    with pytest.raises(UsageError, match="expected each name once, got '003' again"):
        compare_runs(table, pd.concat([table, table.iloc[[3]]]))
    with pytest.raises(UsageError, match="no record name in common"):
        compare_runs(table, table.assign(record="x" + table["record"]))
