"""Alignment, selection, rhythm, supplied labels and the invariances of `find_beats`."""

from dataclasses import replace

import numpy as np
import pytest
import torch

from tests.ecg.gaussian_ecg import analyse, beat_times, draw, record
from torchrepol.ecg import envelope
from torchrepol.ecg.alignment import fiducials
from torchrepol.ecg.finding import BeatSettings, find_beats, find_complexes
from torchrepol.ecg.rhythm import atrial_activity
from torchrepol.leads import INDEPENDENT
from torchrepol.records import BeatLabels
from torchrepol.simulate import simulate_ecg


def unusable(ecg):
    return (~ecg.beats.usable[0]).nonzero().flatten().tolist()


def abnormal(ecg):
    return (~ecg.beats.normal[0]).nonzero().flatten().tolist()


def early(r_s, beats, *, share=0.3):
    moved = r_s.copy()
    moved[beats] -= share * np.diff(r_s, prepend=0)[beats]
    return moved


def assert_same_beats(one, other, *, row=0, within_s=1e-5):
    count = int(one.mask.sum())
    assert int(other.mask[row].sum()) == count
    for name in ("r_s", "rr_s", "normal", "usable"):
        left, right = getattr(one, name)[0, :count], getattr(other, name)[row, :count]
        torch.testing.assert_close(left, right, rtol=0, atol=within_s, equal_nan=True)
    assert (one.af[0], one.sinus[0]) == (other.af[row], other.sinus[row])


def random_signal(seed, *, duration_s=20):
    rng, af = np.random.default_rng(seed), seed % 2
    r_s = beat_times(bpm=rng.uniform(45, 120), scatter=0.2 * af, duration_s=duration_s, seed=seed)
    return draw(
        r_s,
        duration_s=duration_s,
        ventricular=rng.integers(0, 20, 2),
        f_waves_mv=0.05 * af,
        breathing=0.1,
        noise_mv=rng.uniform(0.005, 0.05),
        seed=seed,
    )


@pytest.mark.parametrize(
    "nuisance", [{}, {"breathing": 0.2}, {"f_waves_mv": 0.07}, {"noise_mv": 0.03}]
)
def test_jitter_is_under_a_tenth_of_a_millisecond(nuisance):
    r_s = beat_times()
    error_ms = 1000 * (analyse(draw(r_s, **nuisance)).beats.r_s[0].numpy() - r_s)
    assert error_ms.std() < 0.1
    assert abs(error_ms.mean()) < 1


def test_templates_follow_a_changing_shape_and_keep_one_fiducial_point():
    r_s, duration_s, fs = beat_times(duration_s=1800), 1800, 200
    signal = draw(r_s, duration_s=duration_s, fs=fs)
    # The heart's axis turns by 60 degrees between two leads.
    angle = np.linspace(0, np.pi / 3, signal.shape[1])
    x, y = signal[0], signal[3]
    turned = np.stack(
        [np.cos(angle) * x - np.sin(angle) * y, np.sin(angle) * x + np.cos(angle) * y]
    )
    beats = analyse(record(turned, fs=fs)).beats
    assert beats.usable.all()
    assert np.ptp(beats.r_s[0].numpy() - r_s) < 0.004
    assert np.abs(beats.rr_s[0, 1:].numpy() - np.diff(r_s)).max() < 0.0015


def test_ectopic_beats_are_left_out_with_their_neighbours():
    r_s = early(beat_times(), [8, 20])
    ecg = analyse(draw(r_s, ventricular=[8, 14]))
    assert ecg.beats.r_s[0].numpy() == pytest.approx(r_s, abs=0.01)
    assert abnormal(ecg) == [8, 14, 20]
    assert unusable(ecg) == [7, 8, 9, 13, 14, 15, 19, 20, 21]
    assert ecg.beats.sinus.all()


@pytest.mark.parametrize("first", [0, 1])
def test_in_bigeminy_the_beats_on_time_are_the_normal_ones(first):
    r_s = beat_times()
    ventricular = list(range(first, len(r_s), 2))
    assert abnormal(analyse(draw(early(r_s, ventricular), ventricular=ventricular))) == ventricular


def test_respiratory_sinus_arrhythmia_is_neither_ectopy_nor_af():
    ecg = analyse(draw(beat_times(bpm=55, swing=0.18, duration_s=60), duration_s=60))
    assert unusable(ecg) == []
    assert ecg.beats.sinus.all()


def test_the_beats_around_a_dropped_one_are_not_usable():
    assert unusable(analyse(draw(np.delete(beat_times(), 10)))) == [9, 10]


def test_in_af_beats_are_judged_by_shape_alone_and_f_waves_are_not_noise():
    ecg = analyse(draw(beat_times(scatter=0.2), f_waves_mv=0.1, ventricular=[12]))
    assert ecg.beats.af.all()
    assert ecg.beats.good_leads.all()
    assert unusable(ecg) == [11, 12, 13]


def test_a_declared_rhythm_overrides_detection():
    signal = draw(early(beat_times(), [8]))
    irregular = draw(beat_times(scatter=0.2), f_waves_mv=0.05)
    ecg = analyse(record(signal, rhythm="af"), record(irregular, rhythm="sinus"))
    assert ecg.beats.af.tolist() == [True, False]
    assert ecg.beats.sinus.tolist() == [False, True]
    assert ecg.beats.normal[0, 8]


def test_half_sinus_and_half_af_is_unknown():
    sinus = draw(beat_times(duration_s=100), duration_s=100)
    af = draw(beat_times(scatter=0.2, duration_s=100), duration_s=100, f_waves_mv=0.05)
    beats = analyse(np.hstack([sinus, af])).beats
    assert not (beats.sinus | beats.af).any()
    assert beats.normal[0, -80:].all()


@pytest.mark.parametrize("rhythm", ["sinus", "af"])
def test_the_biophysical_simulation_gives_its_beats_and_rhythm(rhythm):
    simulation = simulate_ecg(seed=3, rhythm=rhythm, fs=250)
    undeclared = replace(simulation.record, info=replace(simulation.record.info, rhythm=None))
    beats = analyse(undeclared).beats
    assert getattr(beats, rhythm).all()
    assert beats.r_s[0].numpy() == pytest.approx(np.asarray(simulation.r_s), abs=0.06)


def test_supplied_labels_replace_detection_and_are_recentred():
    r_s = early(beat_times(), [8])
    listed = np.delete(np.arange(len(r_s)), 25)
    rough = r_s[listed] + np.random.default_rng(0).uniform(-0.08, 0.08, len(listed))
    labels = BeatLabels(torch.tensor([*rough, 99.0]), torch.tensor([*(listed != 15), True]))
    plain = record(draw(r_s))
    ecg = analyse(replace(plain, info=replace(plain.info, labels=labels)), plain, labels="supplied")
    assert ecg.beats.r_s[0].numpy() == pytest.approx(r_s[listed], abs=0.001)
    assert abnormal(ecg) == [15]
    assert unusable(ecg) == [14, 15, 16]
    assert ecg.beats.rr_s[0].isnan().nonzero().flatten().tolist() == [0, 25]
    assert not ecg.beats.mask[1].any()


def test_auto_takes_the_labels_of_the_records_that_have_them():
    r_s = early(beat_times(), [8])
    plain, listed = record(draw(r_s)), np.arange(20)
    labels = BeatLabels(torch.tensor(r_s[listed]), torch.tensor(listed != 15))
    labelled = replace(plain, info=replace(plain.info, labels=labels))
    beats = analyse(labelled, plain, labels="auto").beats
    assert beats.labelled.tolist() == [True, False]
    assert beats.mask.sum(-1).tolist() == [20, len(r_s)]
    assert (beats.mask & ~beats.normal).nonzero().tolist() == [[0, 15], [1, 8]]


@pytest.mark.parametrize("bpm", [40, 80, 160])
@pytest.mark.parametrize("lead", ["III", "v5", "X"])
def test_pan_tompkins_finds_the_beats(bpm, lead):
    r_s = beat_times(bpm=bpm)
    ecg = analyse(draw(r_s), detector="pan_tompkins", reference_lead=lead)
    assert ecg.beats.r_s[0].numpy() == pytest.approx(r_s, abs=0.001)


@pytest.mark.parametrize("seed", range(6))
def test_gain_sign_and_lead_order_change_nothing(seed):
    signal, rng = random_signal(seed), np.random.default_rng(seed)
    order, signs = rng.permutation(8), rng.choice([-1, 1], (8, 1))
    reference = analyse(signal).beats
    # Under other names the leads keep the order they are given in.
    shuffled = record(signal[order], leads=[f"channel {n}" for n in range(len(INDEPENDENT))])
    for changed in (signal * 1e-3, signal * 1e3, signal * signs, shuffled):
        assert_same_beats(reference, analyse(changed).beats)


@pytest.mark.parametrize("detector", ["multilead", "pan_tompkins"])
def test_a_record_gives_the_same_beats_alone_and_in_any_batch(detector):
    signals = [random_signal(seed)[:, : 10_000 - 1777 * seed] for seed in range(5)]
    signals += [random_signal(5, duration_s=500), signals[0][:2]]
    odd = [signals[0] * np.nan, signals[0][:, :0], signals[0][:, :40], signals[1] * 1e6]
    together = analyse(*signals, *odd, detector=detector).beats
    for row, signal in enumerate(signals):
        assert_same_beats(analyse(signal, detector=detector).beats, together, row=row)


def test_the_size_of_the_tiles_changes_nothing(monkeypatch):
    ecg = analyse(random_signal(0, duration_s=500)[:3])
    monkeypatch.setattr(envelope, "_TILE_SAMPLES", 5000)
    monkeypatch.setattr(fiducials, "_TILE_SAMPLES", 5000)
    assert_same_beats(ecg.beats, find_beats(ecg.trace, BeatSettings()))


def test_the_atrial_features_of_a_long_record_are_those_of_one_piece(monkeypatch):
    ecg = analyse(random_signal(0, duration_s=200)[:3])
    trace, _, found, _ = find_complexes(ecg.trace, BeatSettings())
    known = {"marks": ecg.beats.marks, "good_leads": ecg.beats.good_leads}
    whole = atrial_activity.atrial_evidence(trace, found, **known)
    monkeypatch.setattr(atrial_activity, "_CHUNK_POINTS", 5000)
    in_chunks = atrial_activity.atrial_evidence(trace, found, **known)
    torch.testing.assert_close(in_chunks, whole, equal_nan=True)


@pytest.mark.parametrize("detector", ["multilead", "pan_tompkins"])
def test_float64_and_another_default_device_give_the_same_beats(detector):
    ecg = analyse(random_signal(2), detector=detector)
    with torch.device("meta"):
        double = replace(ecg.trace, signal=ecg.trace.signal.double())
        beats = find_beats(double, BeatSettings(detector=detector))
    assert_same_beats(ecg.beats, beats)
