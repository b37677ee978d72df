"""`tr.functional` against theory, NumPy and SciPy. `tests/battery` has the rules of every op."""

import math

import numpy as np
import pytest
import torch
from scipy import signal, stats
from torch.testing import assert_close

import torchrepol as tr
from torchrepol import functional, ops

RNG = np.random.default_rng


def beat(time_s):
    """`(..., 2, time)`: a QRS complex and a T wave in two leads."""
    qrs, t_wave = ((-(((time_s - at) / sd) ** 2)).exp() for at, sd in ((0.3, 0.015), (0.6, 0.06)))
    return torch.stack([qrs + 0.3 * t_wave, 0.2 * t_wave - 0.5 * qrs], -2)


def hump(samples):
    return torch.linspace(0, math.pi, samples, dtype=torch.float64).sin() ** 2


def test_band_pass_is_scipys():
    x = RNG(0).normal(size=(2, 20_000))
    design = signal.butter(3, [0.5, 40], "band", fs=500, output="sos")
    got = functional.band_pass(torch.from_numpy(x), fs=500).numpy()
    np.testing.assert_allclose(
        got[:, 6000:-6000], signal.sosfiltfilt(design, x)[:, 6000:-6000], atol=1e-6
    )


def test_band_pass_gives_the_pipelines_trace():
    record = tr.simulate.simulate_ecg(seed=0, duration_s=10, fs=500).record
    trace = tr.prepare([record]).trace
    own = functional.band_pass(
        record.read(leads=trace.leads), fs=500, mains_hz=(50, 60), new_fs=200
    )
    assert_close(own, trace.signal[0])


@pytest.mark.parametrize("fs", [200, 1000])
@pytest.mark.parametrize("part_s", [(0, 0.9), (0.42, 0.8)], ids=["beat", "t_wave"])
def test_align_beats_finds_delays_whatever_the_gain_and_offset(fs, part_s):
    delay_s, gain, offset = torch.from_numpy(RNG(0).uniform(-1, 1, (3, 30, 1)))
    time_s = torch.arange(*part_s, 1 / fs, dtype=torch.float64)
    beats = beat(time_s - 0.02 * delay_s) * (1 + 0.2 * gain[..., None]) + 0.1 * offset[..., None]
    aligned = functional.align_beats(beats, fs=fs)
    assert_close(aligned.delay_s, 0.02 * (delay_s - delay_s.mean())[:, 0], atol=2e-4, rtol=0)
    peaks = aligned.beats[:, 0].argmax(-1)
    assert peaks.max() - peaks.min() <= 1


def test_the_median_beat_ignores_outliers_and_the_plain_one_is_numpys():
    beats = torch.from_numpy(RNG(0).normal(0, 0.01, (21, 2, 50)))
    beats[:3] += 5
    assert functional.median_beat(beats).abs().max() < 0.02
    assert_close(functional.median_beat(beats, smooth=False).numpy(), np.median(beats.numpy(), 0))


@pytest.mark.parametrize("method", [1, 2, 3])
def test_v_index_is_the_ratio_of_the_factors_that_made_the_waves(method):
    rng, time_ms = RNG(0), np.arange(-200, 200, 2.0)
    w1 = rng.uniform(0.5, 1.5, 8) + rng.normal(0, 0.02, (2, 3, 60, 8))
    w2 = rng.normal(0, 10, 8) + rng.normal(0, 0.02, (2, 3, 60, 8)) * np.linspace(15, 40, 8)
    dominant = np.exp(-((time_ms / 40) ** 2) / 2)
    waves = torch.from_numpy((w1[..., None] - w2[..., None] * time_ms / 40**2) * dominant)
    fit = functional.dominant_t(waves, fs=500, method=method)
    got = functional.v_index(waves, fs=500, method=method)
    assert fit.wave.shape == (2, 3, 60, 200)
    assert_close(got, fit.w2.std(-2) / fit.w1.std(-2))
    np.testing.assert_allclose(got.mean(-1), (w2.std(-2) / w1.std(-2)).mean(-1), rtol=0.1)


def test_a_fit_that_does_not_settle_gives_nan():
    waves, _ = tr.simulate.simulate_t_waves(seed=0, n_beats=30)
    options = functional.FitOptions(rounds=2, stop_change_ms=1e-12)
    assert functional.v_index(waves, fs=200, method=2, options=options).isnan().all()


@pytest.mark.parametrize("options", [functional.WarpOptions(), functional.WarpOptions.published()])
def test_tmr_of_a_stretch_is_a_quarter_of_it_and_of_a_gain_is_zero(options):
    short, long = hump(101).expand(2, 3, -1), torch.full((2, 5, 130), math.nan).double()
    long[0, :, :121], long[1, :, :101] = hump(121), 2 * hump(101)
    lengths = torch.tensor([[121], [101]])
    got = functional.tmr(
        short, long, fs=500, delta_rr_s=0.25, long_lengths=lengths, options=options
    )
    assert got.tolist() == pytest.approx([40 / 4 / 250, 0], abs=5e-4)


def test_a_bin_without_waves_gives_no_tmr():
    none = torch.zeros(1, dtype=torch.bool)
    assert (
        functional.tmr(hump(50)[None], hump(60)[None], fs=200, delta_rr_s=0.2, long_mask=none) == 0
    )


@pytest.mark.parametrize("duration_s", [8, 10, 25])
def test_aune_is_the_sum_of_numpys_energy_curve(duration_s):
    x = RNG(0).normal(size=200 * duration_s).cumsum()
    size = 2000 * math.ceil(duration_s / 10)
    energy = np.square(np.abs(np.fft.rfft(x - x.mean(), size))).cumsum()
    curve = np.interp(np.arange(20, 51) / 10, np.fft.rfftfreq(size, 1 / 200), energy / energy[-1])
    got = functional.aune(torch.from_numpy(x), fs=200, low_hz=2, high_hz=5)
    assert got.item() == pytest.approx(10 * curve.sum())


def test_the_profile_is_numpys_median_in_each_bin_and_its_slope_scipys():
    rng = RNG(0)
    rr_s = rng.uniform(0.55, 1.05, 400)
    beats = rr_s[:, None, None] + rng.normal(0, 0.1, (400, 1, 4))
    profile = functional.rr_bin_profile(
        *map(torch.from_numpy, (beats, rr_s)), bin_ms=50, smooth=False
    )
    for centre_ms, median in zip(profile.rr_ms.tolist(), profile.beats, strict=True):
        members = (abs(1000 * rr_s - centre_ms) < 25) & (rr_s >= 0.6) & (rr_s <= 1)
        np.testing.assert_allclose(median, np.median(beats[members], 0))
    line = functional.t_amplitude_slope(profile.beats[:, 0, 0], profile.rr_ms)
    expected = stats.linregress(profile.rr_ms, profile.beats[:, 0, 0])
    assert (line.slope.item(), line.r2.item()) == pytest.approx(
        (expected.slope, expected.rvalue**2)
    )


def test_qtvi_is_bergers_formula():
    qt_ms, rr_s = RNG(0).normal((400, 0.9), (3, 0.04), (200, 2)).T
    hr = 60 / rr_s
    expected = np.log10(qt_ms.var() / qt_ms.mean() ** 2 / (hr.var() / hr.mean() ** 2))
    got = functional.qtvi(torch.from_numpy(qt_ms), torch.from_numpy(rr_s))
    assert got.item() == pytest.approx(expected)


def test_alternans_survives_noise_and_a_reversal_at_a_gap():
    sign = (-1.0) ** np.arange(128) * np.where(np.arange(128) < 64, 1, -1)
    st_t = np.array([0.02, 0])[:, None] * sign[:, None, None] + RNG(0).normal(0, 0.01, (128, 2, 10))
    found = functional.alternans(torch.from_numpy(st_t), mask=torch.arange(128) != 64)
    assert found.voltage.tolist() == pytest.approx([0.02, 0], abs=0.0015)


def test_the_vector_markers_do_not_depend_on_the_leads_rotation():
    qrs, st_t = torch.from_numpy(RNG(0).normal(size=(2, 8, 30)))
    turn = torch.from_numpy(stats.ortho_group.rvs(8, random_state=0))

    def markers(qrs, st_t):
        durations = {"qrs_s": 0.1, "st_t_s": 0.3}
        gradient = functional.ventricular_gradient(qrs, st_t, **durations)
        angles = functional.tcrt(qrs, st_t, **durations), functional.qrst_angle(qrs, st_t)
        return gradient, angles, functional.t_wave_residuum(st_t[None]).percent

    assert_close(markers(turn @ qrs, turn @ st_t), markers(qrs, st_t))
    values = np.linalg.svd(st_t, compute_uv=False)
    assert functional.pca_ratio(st_t).item() == pytest.approx(100 * values[1] / values[0])
    assert markers(qrs, st_t)[2].item() == pytest.approx(
        100 * sum(values[3:] ** 2) / sum(values**2)
    )


def test_second_derivatives_hold_at_repeated_eigenvalues_and_singular_values():
    matrix = torch.tensor([3.0, 1.0, 1.0], dtype=torch.float64).diag().requires_grad_()
    assert torch.autograd.gradgradcheck(lambda x: ops.symmetric_eigen(x)[1][:, 0], matrix)
    assert torch.autograd.gradgradcheck(ops.nearest_rotation, matrix)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"fs": 0}, "fs: expected a positive number, got 0"),
        ({"method": 4}, "method: expected 1, 2 or 3, got 4"),
        ({"mask": torch.ones(2, 5)}, "mask: expected a boolean tensor, got torch.float32"),
        ({"mask": torch.ones(2, 4).bool()}, r"mask: expected shape \(2, 5\), got \(2, 4\)"),
        ({"lengths": torch.ones(2)}, "lengths: expected a tensor of integers"),
        ({"options": {"rounds": 3}}, "options: expected FitOptions, got dict"),
    ],
)
def test_a_wrong_call_says_what_was_expected(options, message):
    with pytest.raises(tr.UsageError, match=message):
        functional.v_index(torch.zeros(2, 5, 3, 20), **{"fs": 200, "method": 2} | options)


def test_method_3_stops_once_its_error_falls_by_less_than_the_share():
    waves, _ = tr.simulate.simulate_t_waves(seed=0, n_beats=30)

    def v_index(**options):
        return functional.v_index(waves, fs=200, method=3, options=functional.FitOptions(**options))

    assert_close(v_index(rounds=50, stop_error_share=0.5), v_index(rounds=2))
    settled = v_index(rounds=200, stop_error_share=1e-3)
    assert settled.mean().item() == pytest.approx(v_index(rounds=200).mean().item(), rel=0.002)
    assert v_index(rounds=2, stop_error_share=1e-12).isnan().all()


def test_a_stretch_timed_from_the_onset_is_half_of_it():
    options = functional.WarpOptions(origin="onset")
    markers = functional.warp_markers(hump(101), hump(121), fs=500, options=options)
    assert markers.dw_ms.item() == pytest.approx(40 / 2, abs=0.3)
