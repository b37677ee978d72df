"""Repeated ECGs, entry times, strata, strong effects, and the spellings of an event."""

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, special, stats

from tests.cohort.statistics.test_models import cohort, row, survive, triple
from torchrepol import UsageError


def by_definition(table, x):
    """The hazard ratio that maximizes Breslow's partial likelihood, written out."""
    entry, time, site = (np.asarray(table.get(name, 0 * x)) for name in ("start", "months", "site"))
    dead = table["dead"].to_numpy() == 1
    when = time[dead, None]
    at_risk = (entry < when) & (when <= time) & (site[dead, None] == site)

    def loss(beta):
        return (special.logsumexp(beta * x * np.ones_like(when), 1, at_risk) - beta * x[dead]).sum()

    return np.exp(optimize.minimize_scalar(loss, bounds=(-9, 9), options={"xatol": 1e-8}).x)


def with_second_ecgs(table):
    """The same follow-up, cut in two at month 10, when other patients die."""
    late = table["months"] > 10
    first = table.assign(start=0, months=table["months"].clip(upper=10), dead=table["dead"] * ~late)
    return pd.concat([first, table[late].assign(start=10)])


def test_a_patient_with_two_events_is_refused_or_warned_of():
    twice = pd.concat([cohort(60).assign(patient=range(60))] * 2)
    with pytest.raises(UsageError, match=r"more than one record.*Keep one ECG.*--entry"):
        survive(twice, patient="patient")
    assert "counts once for each ECG" in " ".join(survive(twice).notes)


def test_follow_up_that_is_cut_at_each_ecg_gives_the_same_results():
    once = cohort(200).assign(patient=range(200))
    options = {"columns": ["sex"], "patient": "patient", "adjust": ["age"]}
    whole, cut = survive(once, **options), survive(with_second_ecgs(once), entry="start", **options)
    for table, names in {
        "cox": ["events", "hazard_ratio", "hazard_ratio_p", "c_index", "proportional_hazards_p"],
        "survival": ["ended", "median_time", "log_rank_p"],
        "kaplan_meier": ["time", "at_risk", "survival", "survival_lo"],
    }.items():
        np.testing.assert_allclose(cut.tables[table][names], whole.tables[table][names], rtol=1e-6)
    assert "overlap" not in " ".join(cut.notes)
    assert "overlap in time" in " ".join(survive(with_second_ecgs(once), **options).notes)


def test_late_entry_and_strata_follow_the_partial_likelihood():
    table = cohort(300).assign(site=[0, 1, 2] * 100)
    table["months"] *= 1 + table["site"]
    table["start"] = np.floor(table["months"] * np.random.default_rng(1).uniform(0, 0.9, 300))
    found = row(survive(table, entry="start", strata="site"), "cox", "tmr")
    expected = by_definition(table, (table["tmr"] / table["tmr"].std()).to_numpy())
    assert found["hazard_ratio"] == pytest.approx(expected, rel=1e-5)


def test_the_log_rank_test_stays_within_strata():
    table = cohort(200).assign(site=[0, 0, 1, 1] * 50)
    table["months"] += np.linspace(0, 0.5, 200)
    excess = variance = 0
    for _, death in table[table["dead"] == 1].iterrows():
        peers = table[(table["site"] == death["site"]) & (table["months"] >= death["months"])]
        share = (peers["sex"] == "m").mean()
        excess, variance = excess + (death["sex"] == "m") - share, variance + share * (1 - share)
    found = survive(table, columns=["sex"], strata="site").tables["survival"]["log_rank_p"][0]
    assert found == pytest.approx(stats.chi2.sf(excess**2 / variance, 1))


def test_what_the_strata_determine_has_no_hazard_ratio():
    table = cohort(100).assign(arm=lambda t: t["group"])
    found = survive(table, columns=["arm", "tmr"], strata="group", adjust=["group"])
    assert "determined by the covariates or strata" in row(found, "cox", "arm")["note"]
    alone = row(survive(table, strata="group"), "cox", "tmr")
    assert triple(row(found, "cox", "tmr"), "hazard_ratio") == triple(alone, "hazard_ratio")


def test_an_entry_after_the_end_is_refused():
    with pytest.raises(UsageError, match="enter after their months"):
        survive(cohort(40), entry="age")


@pytest.mark.parametrize("seed", range(8))
def test_a_strong_effect_of_a_rare_exposure_is_found(seed):
    rng, exposed = np.random.default_rng(seed), np.arange(300) < 12
    death, end = rng.exponential(20 / 12.0**exposed), rng.uniform(2, 8, 300)
    table = pd.DataFrame({"months": np.minimum(death, end), "dead": (death < end) * 1})
    found = survive(table.assign(marker=np.where(exposed, "yes", "no")), columns=["marker"])
    expected = by_definition(table, exposed * 1.0)
    assert row(found, "cox", "marker")["hazard_ratio"] == pytest.approx(expected, rel=1e-5)


@pytest.mark.parametrize(
    ("event", "spellings", "other"),
    [
        ("end=1", ["1", "1.0"], "2"),
        ("end=1.0", ["1", "1,0"], "0"),
        ("end=Dead", ["dead", "DEAD"], "x"),
    ],
)
def test_every_spelling_of_the_event_counts(event, spellings, other):
    table = cohort(100)
    found = survive(table.assign(end=np.where(table["dead"], spellings * 50, other)), event=event)
    assert row(found, "cox", "tmr")["events"] == table["dead"].sum()


def test_survivors_with_an_empty_cause_get_a_warning():
    table = cohort(100).assign(cause=lambda t: np.where(t["dead"], "sudden", ""))
    assert "nobody is censored" in " ".join(survive(table, event="cause=sudden").notes)
    assert "nobody is censored" not in " ".join(survive(table).notes)


def test_records_without_any_follow_up_are_counted_and_change_nothing():
    table = cohort(200).assign(start=0.0)
    instant = table[:20].assign(start=table["months"][:20], dead=1)
    plain, more = (survive(x, entry="start") for x in (table, pd.concat([table, instant])))
    assert "20 records end at their start, and are left out." in more.notes
    ratios = [row(found, "cox", "tmr")["hazard_ratio"] for found in (plain, more)]
    assert ratios[1] == pytest.approx(ratios[0], rel=1e-6)
