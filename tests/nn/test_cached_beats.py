import math
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import torch
from torch.testing import assert_close

import torchrepol as tr
from tests.battery.records import FS, records, with_gradient
from torchrepol.ecg.beat_table import to_arrays
from validation.cached_beats import survival

LAYER = tr.nn.IndexFeatures(["qt_ms", "aune_2_5", "hr_bpm", "st_uv@V2"])


@pytest.fixture(scope="module")
def batch(device):
    return tr.ECGBatch.from_records([records()[0], records()[1]], stop=12 * FS).to(device)


@pytest.fixture(scope="module")
def beats(batch):
    return tr.nn.FindBeats()(batch)


def same(first, second):
    np.testing.assert_equal(to_arrays(first), to_arrays(second))


def without(signal, *where):
    signal = signal.clone()
    signal[where] = math.nan
    return signal


MISFITS = {
    "a small shift": lambda x: x.roll(6, -1),
    "a shift onto the T wave": lambda x: x.roll(-60, -1),
    "a shift onto the P wave": lambda x: x.roll(40, -1),
    "a faster rate": lambda x: tr.ops.interpolate(x, 1.02 * torch.arange(x.shape[-1]).to(x)),
    "reversed time": lambda x: x.flip(-1),
    "a dropped lead": lambda x: x * (torch.arange(12, device=x.device) != 7)[:, None],
    "a gap": lambda x: without(x, slice(None), slice(4 * FS, 6 * FS)),
}


@pytest.mark.parametrize("change", MISFITS.values(), ids=MISFITS)
def test_beats_that_do_not_fit_give_a_reason_and_spare_the_neighbour(change, batch, beats):
    changed = batch.with_signal(torch.stack([change(batch.signal[0]), batch.signal[1]]))
    features, grad = with_gradient(LAYER, changed, beats)
    assert not features.valid[0].any()
    assert all("do not fit this signal" in why for why in features.reasons[0].values())
    assert not grad[0].any()
    assert_close(features.values[1], LAYER(batch).values[1], equal_nan=True)


def test_every_user_of_beats_refuses_those_of_another_record(batch, beats):
    other = beats[[1, 0]]
    assert not tr.nn.AlignedBeats()(batch, other).mask.any()
    assert tr.nn.Delineate()(batch, other).t_end_s.isnan().all()
    assert "do not fit" in tr.nn.MedianBeat()(batch, other).reasons[0]
    assert tr.measure(tr.prepare(batch, beats=other)).values["qt_ms"].isnan().all()


def test_a_shortened_record_is_refused(batch, beats):
    assert not LAYER(replace(batch, lengths=batch.lengths - 2 * FS), beats).valid.any()


def test_filters_noise_and_gain_pass(batch, beats):
    narrow = tr.nn.BandPass(low_hz=1, high_hz=15).to(batch.signal.device)
    noisy = tr.transforms.AddNoise(100, seed=0)
    for changed in (narrow(batch), noisy(batch), batch.with_signal(-0.3 * batch.signal)):
        assert LAYER(changed, beats)["qt_ms"].isfinite().all()


def test_a_front_end_gives_the_same_with_cached_beats_as_without(batch, beats):
    front_end = tr.nn.BandPass(low_hz=2, high_hz=12)
    layer = tr.nn.IndexFeatures(["qtcf_ms"], front_end=front_end).to(batch.signal.device)
    training, inference = layer.train()(batch, beats), layer.eval()(batch)
    assert_close(training.values, inference.values, rtol=0, atol=0)
    assert len(list(layer.parameters())) == 2
    training.values.sum().backward()
    assert front_end.log_high_hz.grad != 0


@pytest.mark.needs("rdb")
def test_real_records_survive_filters_and_no_shift(data):
    batch = tr.ECGBatch.from_records([tr.read(x) for x in sorted(data.glob("rdb/*.hea"))[::50]])
    refused = survival(batch).set_index("Change")["Refused, %"]
    assert not refused[["None", "Band of 2 to 12 Hz", "White noise of 200 µV"]].any()
    assert (refused[["Shift of 20 ms", "Shift of 200 ms", "Another record"]] == 100).all()


def test_beats_are_indexed_like_their_batch(batch, beats):
    assert (len(beats), len(beats[0]), len(beats[:1]), len(list(beats))) == (2, 1, 1, 2)
    for index in (1, [1, 0], torch.tensor([False, True])):
        expected = LAYER(batch).values[index].reshape(-1, 4)
        # The rounding of float32 sums depends on the batch.
        found = LAYER(batch[index], beats[index]).values
        assert_close(found, expected, rtol=1e-5, atol=1e-3, equal_nan=True)


def test_beats_are_saved_and_loaded(beats, tmp_path):
    for _ in range(2):
        beats.save(tmp_path / "beats")
    same(tr.Beats.load(tmp_path / "beats"), beats)


def test_stored_beats_of_version_1_open():
    beats = tr.Beats.load(Path(__file__).parent / "stored/beats_version_1.npz")
    record = tr.simulate.simulate_ecg(seed=0, duration_s=10, fs=250).record
    assert beats.r_s.dtype == torch.float64
    assert LAYER(tr.ECGBatch.from_records([record]), beats)["qt_ms"].isfinite().all()


def test_other_files_are_neither_loaded_nor_replaced(beats, tmp_path):
    np.savez(tmp_path / "own.npz", x=[1])
    np.savez(tmp_path / "newer.npz", torchrepol_beats_version=2)
    (tmp_path / "text").write_text("x")
    for name in ("own.npz", "text", "absent"):
        with pytest.raises(tr.UsageError, match="not a file of beats"):
            tr.Beats.load(tmp_path / name)
    with pytest.raises(tr.UsageError, match="version 1, got 2"):
        tr.Beats.load(tmp_path / "newer.npz")
    with pytest.raises(tr.UsageError, match="not an earlier output"):
        beats.save(tmp_path / "own.npz")
