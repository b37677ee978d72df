import datetime
import math
from dataclasses import replace

import pytest
import torch
from torch.testing import assert_close

import torchrepol as tr
from tests.battery.records import FS, like, records
from torchrepol.records import BeatLabels, Episode, RecordInfo

T = tr.transforms
LAYER = tr.nn.IndexFeatures(
    ["qt_ms", "qt_tangent_ms", "qrs_ms", "pr_ms", "t_amp_uv", "hr_bpm", "st_uv@II", "st_uv@III"]
)
# Each with a typical value, and the one that changes nothing.
EDITS = {
    "StretchT": (T.StretchT, 21.0, 0),
    "ScaleT": (T.ScaleT, 1.3, 1),
    "ShiftST": (T.ShiftST, 80.0, 0),
    "Shift": (T.Shift, 301.0, 0),
    "Crop": (lambda start_s, **more: T.Crop(10, start_s=start_s, **more), 1.301, 0),
    "AddNoise": (T.AddNoise, 20.0, 0),
}
each_edit = pytest.mark.parametrize(("make", "typical", "neutral"), EDITS.values(), ids=EDITS)


@pytest.fixture(scope="module")
def examples(device):
    """Sinus rhythm, and a shorter record in AF."""
    pair = [like(x, x.read(stop=s * FS)) for x, s in zip(records(), (10, 9), strict=False)]
    batch = tr.ECGBatch.from_records(pair).to(device)
    return tr.nn.Examples(batch, torch.tensor([0, 1]), tr.nn.FindBeats()(batch))


def change(edit, batch):
    before, after = LAYER(batch), LAYER(edit(batch))
    return {name: (after[name] - before[name]).cpu() for name in LAYER.names}


@pytest.mark.parametrize("delta_ms", [20, -20])
def test_a_stretch_changes_qt_and_nothing_else(delta_ms, examples):
    got = change(T.StretchT(delta_ms), examples.batch[0])
    assert [got["qt_ms"], got["qt_tangent_ms"]] == pytest.approx([delta_ms] * 2, abs=2)
    assert max(abs(got[name]) for name in ("qrs_ms", "pr_ms", "hr_bpm")) < 1


@pytest.mark.needs("rdb")
def test_a_stretch_lengthens_the_qt_of_real_records(data):
    batch = tr.ECGBatch.from_records([tr.read(x) for x in sorted(data.glob("rdb/*.hea"))[::25]])
    got = change(T.StretchT(delta_ms=20), batch)
    assert abs(got["qt_ms"].nanmedian() - 20) < 3
    assert abs(got["qt_tangent_ms"].nanmedian() - 20) < 3
    assert got["qrs_ms"].abs().nanmedian() < 2


@pytest.mark.parametrize("delta_ms", [2000, -2000])
def test_no_stretch_reaches_a_qrs_complex(delta_ms, examples):
    batch, beats = examples.batch[0], examples.beats[0]
    at_r = (beats.r_s[beats.mask] * FS).round().long()
    assert_close(T.StretchT(delta_ms)(batch).signal[..., at_r], batch.signal[..., at_r])


def test_scaling_leaves_the_baseline_alone(examples):
    batch = examples.batch[0]
    raised = batch.with_signal(batch.signal + 3)
    assert_close(T.ScaleT(2)(raised).signal, T.ScaleT(2)(batch).signal + 3, atol=0.01, rtol=0)
    ratio = change(T.ScaleT(0.7), batch)["t_amp_uv"] / LAYER(batch)["t_amp_uv"].cpu()
    assert ratio.item() == pytest.approx(-0.3, abs=0.02)


def test_an_st_shift_in_one_limb_lead_reaches_those_that_follow_from_it(examples):
    got = change(T.ShiftST(100, leads=["I"]), examples.batch[0])
    assert [got["st_uv@II"], got["st_uv@III"]] == pytest.approx([0, -100], abs=6)
    with pytest.raises(tr.UsageError, match="got III; the other limb leads follow"):
        T.ShiftST(100, leads=["III"])(examples.batch)


@each_edit
def test_the_neutral_value_changes_nothing(make, typical, neutral, examples):
    assert_close(make(neutral)(examples.batch).signal, examples.batch.signal)


@each_edit
def test_carried_beats_fit_and_agree_with_those_found_anew(make, typical, neutral, examples):
    before = examples.batch.signal.clone()
    edited = make(typical, seed=0)(examples)
    carried, anew = LAYER(edited.batch, edited.beats), LAYER(edited.batch)
    assert_close(carried["qt_ms"], anew["qt_ms"], atol=4, rtol=0)
    nearest_s = (carried.beats.marks.t_end_s[0, 3] - anew.beats.marks.t_end_s[0]).abs()
    assert nearest_s.nan_to_num(1).min() < 0.008
    assert edited.labels is examples.labels
    assert_close(examples.batch.signal, before, rtol=0, atol=0)


@each_edit
def test_the_gradient_reaches_each_records_parameter(make, typical, neutral, examples):
    given = examples.to(torch.float64)
    weights = given.batch.signal.roll(3, -1)

    def total(amount):
        return (make(amount, seed=0)(given).batch.signal * weights).sum((1, 2))

    amount = torch.tensor([typical, typical * 1.01], dtype=torch.float64, requires_grad=True)
    (grad,) = torch.autograd.grad(total(amount).sum(), amount)
    difference = (total(amount + 1e-7) - total(amount - 1e-7)).cpu() / 2e-7
    assert grad.all()
    assert_close(grad, difference, rtol=1e-3, atol=0)


@each_edit
def test_damage_stays_damage_and_spares_the_neighbour(make, typical, neutral, examples):
    signal = examples.batch.signal.clone()
    signal[1, 8], signal[1, 9] = 0.37, math.nan
    signal[1, :, 3 * FS : 4 * FS] = signal[1, :, 9 * FS :] = math.nan
    amount = torch.tensor(typical, requires_grad=True)
    edited = make(amount, seed=0)(examples.batch.with_signal(signal.requires_grad_()))
    assert_close(edited.signal[0], make(typical, seed=0)(examples.batch).signal[0])
    assert edited.signal[1, 8, :FS].unique().numel() == 1
    assert edited.signal[1, 0, : edited.lengths[1]].isnan().sum().item() == pytest.approx(FS, abs=8)
    grads = torch.autograd.grad(edited.signal.nansum(), [amount, signal])
    assert all(grad.isfinite().all() for grad in grads)


@each_edit
@pytest.mark.parametrize("size", [0, 1, 500])
def test_a_record_without_beats_passes(make, typical, neutral, size):
    flat = tr.ECGBatch.from_tensor(torch.zeros(1, 1, size), fs=FS, leads=["II"])
    assert make(typical)(flat).signal.isfinite().all()


@each_edit
def test_a_seed_fixes_a_sequence_of_different_draws(make, typical, neutral, examples):
    twins = replace(examples, batch=examples.batch[[0, 0]], beats=examples.beats[[0, 0]])
    state = torch.get_rng_state()
    edit, again = (make((typical, 1.5 * typical), seed=3) for _ in range(2))
    first, second = edit(twins).batch.signal, edit(twins).batch.signal
    assert torch.equal(first, again(twins).batch.signal)
    assert not torch.equal(first, second)
    assert not torch.equal(first[0], first[1])
    assert torch.equal(state, torch.get_rng_state())


@pytest.mark.parametrize("edit", [T.Shift(-2500), T.Shift(2500), T.Crop(5, seed=0)])
def test_beats_that_leave_are_dropped_and_the_rest_packed(edit, examples):
    edited = edit(examples)
    beats = edited.beats
    assert (beats.mask.sum(-1) < examples.beats.mask.sum(-1)).all()
    assert (beats.mask[:, :-1] >= beats.mask[:, 1:]).all()
    assert beats.rr_s[:, 0].isnan().all()
    assert LAYER(edited.batch, beats)["qt_ms"].isfinite().all()


def test_a_crop_recounts_labels_and_the_time_of_day(examples):
    labels = BeatLabels(torch.arange(10.0).double(), torch.ones(10, dtype=torch.bool))
    episodes = (Episode(0, 2, "sinus"), Episode(2, 10, "af"))
    info = RecordInfo(start_time=datetime.time(23, 59, 59), labels=labels, episodes=episodes)
    part = T.Crop(3, start_s=2.5)(replace(examples.batch[0], info=(info,))).info[0]
    assert part.labels.time_s.tolist() == [0.5, 1.5, 2.5]
    assert part.episodes == ((0, 3, "af"),)
    assert part.start_time == datetime.time(0, 0, 1, 500000)


def test_recorded_noise_keeps_its_frequency_and_einthovens_law(examples):
    hum = torch.sin(2 * math.pi * 7 * torch.arange(20 * 360) / 360)[None]
    noise = tr.Record.from_array(hum, fs=360, leads=["noise"])
    batch = examples.batch[0]
    added = (T.AddNoise(50, noise=noise, seed=0)(batch).signal - batch.signal)[0].cpu()
    assert torch.fft.rfft(added[0]).abs().argmax() == 70
    assert added[0].std().item() == pytest.approx(0.05, rel=0.01)
    assert_close(added[2], added[1] - added[0])


def test_wrong_calls_name_their_cause(examples):
    short = tr.Record.from_array(torch.ones(1, 100), fs=100, leads=["noise"])
    for call, message in (
        (lambda: T.StretchT((5, 1)), "delta_ms: expected a finite number"),
        (lambda: T.AddNoise(-1), "rms_uv: .* at least 0"),
        (lambda: T.Crop(0), "duration_s"),
        (lambda: T.Shift(torch.zeros(3))(examples), "one for each of 2 records"),
        (lambda: T.Shift(1)(examples.batch.signal), "expected an ECGBatch"),
        (lambda: T.AddNoise(1, noise=short)(examples), "longer than the batch's 10 s"),
    ):
        with pytest.raises(tr.UsageError, match=message):
            call()
