"""`vindex-published` and `aune-published` beside plain NumPy versions of the papers' steps."""

import numpy as np
import pytest
import torch

import torchrepol as tr
from torchrepol.leads import INDEPENDENT
from torchrepol.simulate import simulate_ecg
from validation import published_vindex, spectrum
from validation.published_vindex import METHODS, PUBLISHED


@pytest.mark.parametrize(
    "pattern", ["ptbdb/patient001/*.hea", "ptbdb/patient1[1-9]*/*.hea", "cpsc2018/*.hea"]
)
def test_the_v_index_is_the_thesis_on_real_records(data, pattern):
    record = tr.read(min(data.glob(pattern))).with_leads(INDEPENDENT)
    ecg = tr.prepare([record], PUBLISHED)
    plain = published_vindex.by_plain_numpy(record, ecg)
    assert np.isfinite(plain).all()
    assert published_vindex.measured(ecg, PUBLISHED) == pytest.approx(plain, rel=0.01)


def test_aune_is_the_papers_on_real_records(data):
    headers = sorted(data.glob("ptbdb/*/*.hea"))
    controls = [path for path in headers if "Healthy control" in path.read_text()]
    pairs = [spectrum.published_and_plain(tr.read(path)) for path in controls]
    given = [(row, plain) for row, plain in pairs if plain]
    assert len(given) >= 0.8 * len(controls)
    for row, plain in given:
        assert {name: row[name] for name in plain} == pytest.approx(plain, rel=0.01)


@pytest.fixture(scope="module")
def records():
    return [
        simulate_ecg(seed=0, duration_s=45, fs=250).record,
        simulate_ecg(seed=1, duration_s=50, fs=250, rhythm="af").record,
    ]


def test_the_published_v_index_is_batched_and_has_a_gradient(records):
    layer = tr.nn.IndexFeatures(METHODS, PUBLISHED)
    batch = tr.ECGBatch.from_records(records).to(torch.float64)
    batch.signal.requires_grad_()
    together = layer(batch)
    assert together.valid.all()
    together.values.sum().backward()
    assert batch.signal.grad.isfinite().all()
    assert batch.signal.grad.flatten(1).any(1).all()
    alone = layer(tr.ECGBatch.from_records(records[:1]).to(torch.float64))
    torch.testing.assert_close(alone.values[0], together.values[0].detach(), rtol=1e-3, atol=0)


def test_a_fit_that_does_not_settle_gets_a_reason(records):
    overrides = {"vindex.rounds": 2, "vindex.stop_change_ms": 1e-9}
    (row,) = tr.analyze(records[0], config=PUBLISHED, overrides=overrides).to_dict("records")
    assert row["v_index_m_reason"] == "Method 2 did not settle in 2 rounds"
    assert np.isnan([row[name] for name in METHODS]).tolist() == [False, True, False]


def test_the_published_window_is_the_t_waves_and_a_slide_is_noted(data):
    paths = [path for path in sorted(data.glob("ptbdb/*/*.hea")) if "Healthy" in path.read_text()]
    ecg = tr.prepare([tr.read(path).with_leads(INDEPENDENT) for path in paths[:5]], PUBLISHED)
    measured = tr.measure(ecg, PUBLISHED, tables=False)
    samples = measured.curves["v_index_time_ms"].isfinite().sum(-1)
    assert ((samples > 100) & (samples < 260)).all()
    assert all(15 <= measured.values[name].median() <= 30 for name in METHODS[::2])
    early = tr.load_config(PUBLISHED, overrides={"vindex.rounds": 3, "vindex.stop_change_ms": 0})
    ratio = measured.values[METHODS[1]] / tr.measure(ecg, early, tables=False).values[METHODS[1]]
    noted = ["Method 2 drifted" in note for note in measured.texts["review"]]
    assert noted == (ratio > 1.45).tolist()
    assert any(noted)


def test_stationary_beats_are_fewer_and_off_by_default(records):
    every, steady = (
        tr.analyze(records[1], config="vindex", overrides=overrides).iloc[0]
        for overrides in ({}, {"vindex.stationary_beats": True})
    )
    assert every["v_index_m2_ms"] > 0
    assert "stationary beats" in steady["v_index_m_reason"]
