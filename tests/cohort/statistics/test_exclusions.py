"""Conditions, the flow of records, and joined tables."""

import numpy as np
import pandas as pd
import pytest

import torchrepol as tr
from torchrepol.cohort import statistics
from torchrepol.cohort.decision import REJECTED
from torchrepol.cohort.statistics import flow_of, join_table

_ = np.nan
TABLE = pd.DataFrame(
    {
        "record": list("abcdefgh"),
        "status": ["ok"] * 6 + ["failed", "ok"],
        "reason": [_] * 6 + ["no such file", REJECTED],
        "review": [_, "swapped arms", _, _, _, _, _, _],
        "qrs_ms": [90, 130, _, 100, 119.5, 120, _, _],
        "paced": ["0", "no", "0", "Yes", _, "0.0", "0", "0"],
        "study arm": ["Drug (A)", "placebo", "placebo", "drug (a)", "NA", "placebo"] + ["x"] * 2,
        "id": ["007", "007", "8", "9", _, "10", "11", "12"],
        "seen": ["2020-01-31"] * 3 + ["2021-02-01"] * 5,
        "weight": ["70", "heavy"] + ["80"] * 6,
    }
)


@pytest.mark.parametrize(
    ("where", "expected"),
    [
        (None, "abcdef"),
        ("qrs_ms < 120", "ade"),
        ("not qrs_ms >= 120", "ade"),
        ("qrs_ms<120 AND NOT paced", "a"),
        ("qrs_ms < 120 or qrs_ms =", "acde"),
        ("qrs_ms = or paced", "cd"),
        ("paced or qrs_ms > 100 and not review", "def"),
        ("(paced or qrs_ms > 100) and review", "b"),
        ("not (qrs_ms>=119,5)", "ad"),
        ("'study arm' == 'drug (a)' qrs_ms < 95", "a"),
        ('"study arm" != placebo', "ad"),
        ("review != none and not swapped", "acdef"),
        ("seen < 2021-01-01", "abc"),
    ],
)
def test_conditions(where, expected):
    assert "".join(TABLE["record"][flow_of(TABLE, where).analyzed]) == expected


@pytest.mark.parametrize(
    ("where", "cause"),
    [
        ("", "expected a condition"),
        ("qrs < 120", "did you mean qrs_ms"),
        ("not pacd", "did you mean paced"),
        ("qrs_ms < 120 ms", "expected `and` or `or`"),
        ("qrs_ms <", "and a value"),
        ("qrs_ms => 120", "and a value"),
        ("qrs_ms < wide", "holds numbers"),
        ("qrs_ms < nan", "holds numbers"),
        ("qrs_ms < 1,200", "holds numbers"),
        ("weight < 75", "expected numbers, got 'heavy'"),
        ("qrs_ms", "not a yes/no column"),
        ("(paced", r"expected `\)`"),
        ("paced and", "got nothing"),
        ("not " * 500 + "paced", "nested"),
        ("__import__('os').getcwd()", "expected `and` or `or`"),
        ("qrs_ms > 500", "no record is left.*6 excluded for not meeting qrs_ms > 500"),
    ],
    ids=lambda text: text[:25],
)
def test_a_faulty_condition_is_explained(where, cause):
    with pytest.raises(tr.UsageError, match=f"^where: .*{cause}"):
        flow_of(TABLE, where)


def test_a_value_that_no_record_has_gets_a_warning():
    assert "no record has study arm = plcebo" in flow_of(TABLE, '"study arm" != plcebo').notes[0]


def test_each_record_counts_under_the_first_step_that_it_fails():
    assert [tuple(row.values()) for row in flow_of(TABLE, "qrs_ms < 120 and not paced").rows()] == [
        ("listed", 8, 0),
        ("unreadable", 1, 0),
        ("rejected by the reader", 1, 0),
        ("excluded for not meeting qrs_ms < 120", 3, 1),
        ("excluded for not meeting not paced", 2, 1),
        ("analyzed", 1, 0),
    ]


def test_every_comparison_equals_that_of_the_chosen_rows():
    rng, n = np.random.default_rng(0), 80
    table = pd.DataFrame({"record": map(str, range(n)), "group": rng.choice(["a", "b"], n)})
    table = table.assign(qt_ms=rng.normal(400, 20, n), qrs_ms=rng.normal(110, 15, n))
    table = table.assign(months=rng.exponential(20, n), died=rng.integers(0, 2, n))
    other = table.assign(qt_ms=rng.normal(400, 20, n))
    for compare in (
        lambda rows, **where: statistics.compare_groups(rows, by="group", **where),
        lambda rows, **where: statistics.compare_columns(rows, "qrs_ms", "qt_ms", **where),
        lambda rows, **where: statistics.compare_runs(rows, other, **where),
        lambda rows, **where: statistics.compare_survival(
            rows, time="months", event="died", **where
        ),
    ):
        found, expected = compare(table, where="qrs_ms < 120"), compare(table.query("qrs_ms < 120"))
        assert f"analyzed {(table['qrs_ms'] < 120).sum()} " in " ".join(found.brief().split())
        assert found.tables.keys() - expected.tables.keys() == {"flow"}
        for name, part in expected.tables.items():
            pd.testing.assert_frame_equal(found.tables[name], part)


def test_a_rejected_record_is_in_no_group_and_skipped_doubts_are_a_step():
    options = {"by": "seen", "columns": ["qrs_ms"]}
    assert "2021-02-01 (n = 3)" in statistics.compare_groups(TABLE, **options).summary
    found = statistics.compare_groups(
        TABLE, where="paced or not paced", skip_review=True, **options
    )
    assert found.tables["flow"]["records"].tolist() == [8, 1, 1, 1, 1, 4]


def test_a_table_is_joined_by_its_key(tmp_path):
    file = tmp_path / "clinic.csv"
    file.write_text("Visits\n\nMRN;lvef;paced\n9;55,5;no\n7;35;yes\n99;60;no\n;1;no\n")
    table, notes = join_table(TABLE, file, key="id=mrn")
    assert table["lvef"].fillna("").tolist() == ["35", "35", "", "55,5", "", "", "", ""]
    assert table["joined_paced"][0] == "yes"
    pd.testing.assert_frame_equal(table[TABLE.columns], TABLE)
    for told in ("3 of 8 records", "1 of its rows", "such as 007 and 7", "is joined_paced"):
        assert told in " ".join(notes)
    assert flow_of(table, "lvef > 50").analyzed.sum() == 1


def test_keys_that_differ_only_in_zeros_stay_apart_where_a_table_has_both(tmp_path):
    (file := tmp_path / "clinic.csv").write_text("record,x\n7,seven\n8,eight\n")
    table, _ = join_table(pd.DataFrame({"record": ["07", "7", "08"]}), file)
    assert table["x"].fillna("").tolist() == ["", "seven", "eight"]


def test_a_key_of_two_columns(tmp_path):
    (file := tmp_path / "clinic.csv").write_text("id,record,x\n007,a,1\n007,b,2\n")
    assert join_table(TABLE, file, key="id,record")[0]["x"].tolist()[:2] == ["1", "2"]


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("id,x\n8,1\n9,2\n8,3\n", "lines 2 and 4 both have id '8'"),
        ("id,x\np8,1\n", "no key is in both tables"),
        ("id,x\n", "no key is in both tables"),
        ("mrn,x\n8,1\n", "no column 'id', but mrn, x"),
    ],
)
def test_a_table_that_cannot_be_joined_is_explained(content, cause, tmp_path):
    (file := tmp_path / "clinic.csv").write_text(content)
    with pytest.raises(tr.UsageError, match=cause):
        join_table(TABLE, file, key="id")
