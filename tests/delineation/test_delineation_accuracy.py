"""Accuracy floors on the held-out patients, whom no fit has seen, and the scoring itself."""

import numpy as np
import pandas as pd
import pytest

from validation import delineation, doubt, folds, rhythm


def held_out(database):
    hearts = (x.split("/") for x, fold in folds.as_shipped().items() if fold == folds.HELD_OUT)
    return {name for own, name in hearts if own == database}


def only_held_out(items, hearts):
    fold_of, pairs = folds.as_shipped(), zip(items, hearts, strict=True)
    yield [item for item, heart in pairs if fold_of.get(heart) == folds.HELD_OUT]


@pytest.fixture(scope="module")
def rhythm_scores(data):
    return rhythm.scores(rhythm.findings(data, only_held_out).dropna(subset="n_beats"))


def test_qtdb(data):
    scores = delineation.score(delineation.errors(delineation.qtdb(data, only=held_out("qtdb"))))
    assert (scores.se_percent[["qrs_on_s", "t_peak_s", "t_end_s"]] >= 98).all()
    assert scores.pooled_sd_ms.qrs_on_s <= 16
    assert abs(scores.mean_ms.t_end_s) <= 10
    assert scores.pooled_sd_ms.t_end_s <= 32
    assert scores.record_sd_ms.t_end_s <= 18


def test_ludb(data):
    scores = delineation.score(delineation.errors(delineation.ludb(data, only=held_out("ludb"))))
    assert (scores.se_percent[["qrs_on_s", "t_end_s"]] >= 97).all()
    assert scores.pooled_sd_ms.qrs_on_s <= 12
    assert scores.pooled_sd_ms.t_end_s <= 22


@pytest.mark.needs("rdb")
def test_rdb(data):
    records = doubt.with_references(data, ["rdb"])
    found = doubt.qt_errors(records, only_held_out).dropna(subset="n_beats")
    silent = found.loc[found["review"].isna(), "error_ms"]
    assert found["qt_ms"].notna().all()
    assert len(silent) >= 0.85 * len(found)
    assert silent.std() <= 13
    assert (silent.abs() > 40).mean() <= 0.01


@pytest.mark.needs("rdb")
def test_rhythms_of_rdb(rhythm_scores):
    assert rhythm_scores.loc["rdb, flutter", "flutter"] >= 70
    assert rhythm_scores.loc["rdb, flutter", "sinus"] <= 7
    assert rhythm_scores.loc["rdb, sinus", "flutter"] <= 2
    assert rhythm_scores.loc["rdb, fibrillation", "af"] >= 90


def test_rhythms_of_ptbxl(rhythm_scores):
    assert rhythm_scores.loc["ptbxl, sinus", "sinus"] >= 96


@pytest.mark.needs("rdb")
def test_a_patient_is_in_one_fold(data):
    fold_of, twins = folds.as_shipped(), pd.read_csv(data / "rdb/reference.csv").dropna()
    for path, twin in zip(twins["path"], twins["chapman"], strict=True):
        assert fold_of[f"rdb/{path.removesuffix('.hea')}"] == fold_of[f"chapman/{twin}"]


def test_marks_match_within_150_ms():
    errors = delineation.match(np.array([1.0, 2.0, 3.0]), np.array([0.9, 1.02, 2.16, np.nan, 2.86]))
    np.testing.assert_allclose(errors, [20, np.nan, -140])
    assert np.isnan(delineation.match(np.array([1.0]), np.array([np.nan]))).all()


def test_scores_pool_beats_and_average_records():
    table = pd.DataFrame({"case": list("aabbb"), "error_ms": [0, 2, 10, 14, np.nan]})
    row = delineation.score(table.assign(mark="t_end_s")).loc["t_end_s"]
    assert row.tolist() == pytest.approx([5, 80, 6.5, np.std([0, 2, 10, 14], ddof=1), 3 / 2**0.5])
