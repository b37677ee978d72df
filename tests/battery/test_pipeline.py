"""The battery's rules, for the whole way from a batch to every feature and back."""

import math

import pytest
import torch
from torch.testing import assert_close

import torchrepol as tr
from tests.battery.records import CONFIG, FS, NAMES, like, records, with_gradient
from tests.battery.watching import watch
from torchrepol import io, pipeline
from torchrepol.ops.masked import length_mask
from validation.learning import finite_differences

FEATURES = tr.nn.IndexFeatures(NAMES, CONFIG)
# These show only over minutes of changing rate; `test_dynamics.py` has such records.
NO_LAG = [number for number, name in enumerate(NAMES) if name not in ("qt_lag_s", "qtci_ms")]
# These bound the size of temporaries, so a large batch is meant to take more of them.
CHUNKS = (
    "ecg.median_beat._CHUNK_SAMPLES",
    "ecg.envelope._TILE_SAMPLES",
    "delineation.blocks._CHUNK_SAMPLES",
    "indices.profile.median_beats._BLOCK_SAMPLES",
    "ops.order._FEWEST_FOR_KERNEL",
)
OTHER_METHODS = {
    "beats.detector": "pan_tompkins",
    "beats.delineation.t_bounds": "reference_line",
    "intervals.delineation.t_bounds": "reference_line",
    "vindex.shared_dominant_t": False,
    "vindex.balanced": False,
    "tmr.marks": "beat",
    "aune.t_window": "delineated",
}

MARTINEZ = {"beats.detector": "martinez", "beats.delineation.method": "martinez"}


def batch_of(records, device, dtype=torch.float32):
    return tr.ECGBatch.from_records(records).to(dtype).to(device)


def relative_error(got, expected):
    return ((got - expected).norm() / expected.norm()).item()


def damaged(record):
    signal = record.signal
    signal[:, 20 * FS : 21 * FS] = math.nan
    signal[-1] = 0
    return like(record, signal)


@pytest.fixture(scope="module")
def reference():
    """Features and gradient in float64 on the CPU."""
    return with_gradient(FEATURES, batch_of(records(), "cpu", torch.float64))


def test_these_records_give_every_feature(reference):
    features, grad = reference
    assert features.valid[0, NO_LAG].all()
    assert features.valid[1, NAMES.index("v_index_m3_ms")]
    assert features.valid[3, NAMES.index("tmr")]
    assert features.beats.af.tolist() == [False, True, False, True]
    assert features.values.dtype == grad.dtype == torch.float64


def test_float32_on_the_device_agrees_with_float64_on_the_cpu(reference, device):
    batch = batch_of(records(), device)
    before = batch.signal.clone()
    features, grad = with_gradient(FEATURES, batch)
    assert (features.values.dtype, features.values.device) == (torch.float32, batch.signal.device)
    expected = reference[0].values.float()
    assert_close(features.values.cpu(), expected, rtol=2e-3, atol=1e-4, equal_nan=True)
    assert relative_error(grad.cpu(), reference[1]) < 0.02
    FEATURES(batch)
    assert_close(batch.signal, before, rtol=0, atol=0, equal_nan=True)


@pytest.mark.parametrize(
    "overrides", [{}, OTHER_METHODS, MARTINEZ], ids=["default", "other methods", "martinez"]
)
def test_default_device_numpy_and_convolution_are_not_used(overrides, device):
    batch = batch_of([*records()[:3], damaged(records()[0])], device)
    front_end = tr.nn.BandPass(low_hz=0.2, high_hz=80).to(device)
    features = tr.nn.IndexFeatures(NAMES, tr.load_config(CONFIG, overrides=overrides))

    def model(batch, beats):
        return features(front_end(batch), beats)

    with torch.device("meta"), watch() as seen:
        got, grad = with_gradient(model, batch)
    assert got.valid.any(0)[NO_LAG].all()
    assert grad.isfinite().all()
    assert "meta" not in seen.devices
    assert not seen.numpy
    assert seen.most_to_host <= 32 * len(batch)
    assert not [name for name in seen.ops if "convolution" in name]


def test_files_become_rows_without_the_default_device(tmp_path, device):
    io.write_wfdb(records()[0], tmp_path / "record")

    def rows():
        ecg = tr.prepare([tr.read(tmp_path / "record")], CONFIG, device=device)
        return pipeline.rows(tr.measure(ecg, CONFIG), CONFIG)[0]

    with torch.device("meta"):
        got = rows()
    assert got["v_index_ms"] == pytest.approx(rows()["v_index_ms"], rel=1e-4)


def test_work_for_the_host_does_not_grow_from_2_to_16_records(device, monkeypatch):
    for chunk in CHUNKS:
        monkeypatch.setattr(f"torchrepol.{chunk}", 1 << 40)
    pair, counts = [damaged(records()[0]), records()[1]], []
    FEATURES(batch_of(pair, device))  # Fills caches.
    for copies in (1, 8):
        louder = [like(each, each.signal * 2 ** (n / 8)) for n in range(copies) for each in pair]
        batch = batch_of(louder, device)
        with watch() as seen:
            with_gradient(FEATURES, batch)
        counts.append(seen)
    few, many = counts
    assert few.ops.total() > 1000
    assert few.syncs.total() > 0
    assert many.syncs - few.syncs == {}
    assert many.ops - few.ops == {}


@pytest.mark.parametrize(
    ("dtype", "tolerance"), [(torch.float32, 2e-3), (torch.float64, 1e-4)], ids=str
)
def test_a_record_alone_equals_the_same_beside_any_neighbour(dtype, tolerance, device):
    first = records()[0]
    longer = first.signal.repeat(1, 2)[:, : 58 * FS]
    noise = torch.randn(12, 20 * FS, generator=torch.Generator().manual_seed(0))
    refused = [longer * math.nan, longer * 1e30, longer * 0, noise, longer[:, :0], longer[:, :9]]
    others = [like(first, signal) for signal in (longer * 1e6, *refused)]
    batch = batch_of([*records(), *others], device, dtype)
    padding = ~length_mask(batch.lengths, batch.signal.shape[-1])[:, None].expand_as(batch.signal)
    together, grad = with_gradient(FEATURES, batch.with_signal(batch.signal.where(~padding, 7e9)))

    assert grad.isfinite().all()
    assert not grad[padding | batch.signal.isnan()].any()
    assert not together.valid[-len(refused) :].any()
    assert not grad[-len(refused) :].any()
    assert all(tuple(reasons) == NAMES for reasons in together.reasons[-len(refused) :])
    for row, record in enumerate(records()):
        alone, own = with_gradient(FEATURES, batch_of([record], device, dtype))
        assert together.reasons[row] == alone.reasons[0]
        assert_close(
            together.values[row], alone.values[0], rtol=tolerance, atol=1e-5, equal_nan=True
        )
        leads = [batch.leads.index(name) for name in record.leads]
        assert relative_error(grad[row, leads, : record.n_samples], own[0]) < 20 * tolerance


@pytest.mark.parametrize("number", [1, 3], ids=["12 leads", "holter"])
def test_gradients_in_af_match_finite_differences(number, device):
    table = finite_differences(records()[number], device=device)
    assert len(table) >= 12
    assert table["error"].max() < 1e-3, table


def test_every_gradient_matches_a_finite_difference_on_a_ptb_record(data, device):
    table = finite_differences(tr.read(data / "ptbdb/patient001/s0010_re"), device=device)
    assert set(NAMES) - set(table.index) <= {"qt_rr_slope", "qtci_ms", "qt_lag_s"}
    assert table["error"].max() < 1e-3, table
