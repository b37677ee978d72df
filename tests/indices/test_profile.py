import datetime
from dataclasses import replace

import numpy as np
import pytest
import torch
from scipy import signal as scipy_signal
from scipy import stats

import torchrepol as tr
from tests.indices.holters import (
    directional_derivatives,
    holter,
    measured,
    mixed_batch,
    prepared,
    row,
    starting_at,
)
from torchrepol.indices.profile import Profile, median_beats

SLOPE = "t_amp_slope_uv_per_ms"
# A quarter of an hour needs a lower count than a day.
SHORT = {"min_beats": 8}


def with_leads(names, good):
    ecg = prepared()
    beats = replace(ecg.beats, good_leads=torch.tensor([good]))
    return replace(ecg, trace=replace(ecg.trace, leads=names), beats=beats)


@pytest.mark.parametrize(
    ("options", "slope"),
    [({}, 0.4), ({"rhythm": "af"}, 0.4), ({"tmr": 0, "slope_uv_per_ms": 0}, 0)],
)
def test_the_slope_is_found(options, slope):
    assert row("profile", prepared(**options), **SHORT)[SLOPE] == pytest.approx(slope, abs=0.04)


def test_the_statistics_match_scipy_and_the_curves_the_simulation():
    (found,), curves = measured("profile", prepared(tmr=0, slope_uv_per_ms=0), **SHORT)
    curves = {name: curve[0].double().numpy() for name, curve in curves.items()}
    full = curves["profile_counts"] >= 8
    line = stats.linregress(curves["profile_rr_ms"][full], 1000 * curves["profile_t_peak_mv"][full])
    margin = stats.t.ppf(0.975, full.sum() - 2) * line.stderr
    names = [SLOPE, "t_amp_slope_lo_uv_per_ms", "t_amp_slope_hi_uv_per_ms", "t_amp_p", "t_amp_r2"]
    expected = [line.slope, line.slope - margin, line.slope + margin, line.pvalue, line.rvalue**2]
    np.testing.assert_allclose([found[name] for name in names], expected, rtol=1e-3, atol=1e-6)

    assert np.isnan(curves["profile_beats_mv"][~full]).all()
    assert np.abs(curves["profile_time_ms"][curves["profile_beats_mv"][full].argmax(1)]).max() < 1
    np.testing.assert_allclose(curves["profile_t_peak_mv"][full], 0.4, atol=0.03)
    peak_ms = 240 + 0.1 * (curves["profile_rr_ms"] - 800)
    np.testing.assert_allclose(curves["profile_t_peak_ms"][full], peak_ms[full], atol=5)


def test_the_lead_is_filtered_as_the_paper_does_in_any_blocks(monkeypatch):
    monkeypatch.setattr(median_beats, "_BLOCK_SAMPLES", 50_000)
    ours = median_beats.filtered_lead(prepared().trace, torch.eye(3)[:1], Profile().band)[0, 0]
    sos = scipy_signal.butter(5, [0.5, 35], "band", fs=200, output="sos")
    theirs = scipy_signal.sosfiltfilt(sos, holter().signal[0].double())
    assert np.abs(ours.numpy() - theirs)[4000:-4000].max() < 1e-3


def test_only_daytime_beats_count_when_the_start_is_known():
    def count(start, **settings):
        (found,), curves = measured("profile", starting_at(prepared(), start), **settings)
        return curves["profile_counts"].sum().item(), found

    whole, untimed = count(None)
    morning, timed = count(datetime.time(6, 55))
    assert untimed["profile_hours"] == "all (no start time)"
    assert timed["profile_hours"] == "07:00 to 23:00"
    assert morning == pytest.approx(whole * 2 / 3, rel=0.1)
    assert morning + count(datetime.time(6, 55), from_hour=23, to_hour=7)[0] == whole
    assert "no usable beats from 07:00" in count(datetime.time(23, 55))[1]["profile_reason"]


@pytest.mark.parametrize(
    ("names", "good", "asked", "used", "slope"),
    [
        (("X", "Y", "Z"), [False, True, True], "auto", "Y", 0.24),
        (("I", "II", "V5"), [True, True, True], "auto", "V5", -0.18),
        (("I", "II", "V5"), [True, True, False], "iii", "III", -0.16),
    ],
)
def test_the_lead_is_chosen_and_stated(names, good, asked, used, slope):
    found = row("profile", with_leads(names, good), lead=asked, **SHORT)
    assert found["profile_lead"] == used
    assert found[SLOPE] == pytest.approx(slope, rel=0.15)


@pytest.mark.parametrize(
    ("options", "settings", "reason"),
    [
        ({}, {"min_beats": 50}, "record too short"),
        ({"rr_sd_ms": 10}, {}, "RR range too narrow"),
        ({}, {"min_hr_bpm": 110, "max_hr_bpm": 150}, "heart rate mostly outside"),
        ({}, {"lead": "V2"}, "needs lead V2"),
        ({"t_amplitude_mv": 0, "slope_uv_per_ms": 0, "noise_mv": 0.002}, SHORT, "no T peak"),
    ],
)
def test_reasons(options, settings, reason):
    found = row("profile", prepared(**options), **settings)
    assert reason in found["profile_reason"]
    assert found[SLOPE] is found["t_amp_p"] is None


def test_a_record_does_not_depend_on_its_batch():
    batch = mixed_batch()
    with torch.device("meta"):
        together, _ = measured("profile", batch, **SHORT)
    for found, options in zip(together, [{}, {"rhythm": "af", "duration_s": 600}], strict=False):
        alone = row("profile", prepared(**options), **SHORT)
        assert found[SLOPE] == pytest.approx(alone[SLOPE], rel=1e-3)
    assert all(found["profile_reason"] for found in together[2:])


def test_the_gradient_matches_a_finite_difference():
    tracked, numeric = directional_derivatives(
        holter(duration_s=300), "profile", SLOPE, min_beats=4
    )
    assert tracked == pytest.approx(numeric, rel=0.01)


@pytest.mark.needs("formats/ishne")
def test_the_real_ishne_file_at_night_and_52_bpm(data):
    ecg = tr.prepare([tr.read(data / "formats" / "ishne" / "1-300m.ecg")])
    assert "profile.from_hour" in row("profile", ecg)["profile_reason"]
    (found,), curves = measured("profile", ecg, from_hour=0, to_hour=24, min_hr_bpm=40)
    assert found["profile_lead"] == "X"
    assert found["profile_n_bins"] >= 20
    peaks_ms = curves["profile_t_peak_ms"]
    assert (peaks_ms[peaks_ms.isfinite()] - 260).abs().max() < 20
    assert abs(found[SLOPE]) < 0.2


def slope_limits(found):
    ways = [[f"t_amp_slope_{way}{end}_uv_per_ms" for end in ("lo", "hi")] for way in ("", "block_")]
    return [[found[name] for name in names] for names in ways]


def test_blocks_of_minutes_allow_for_a_t_wave_that_changes_with_posture():
    ecg = prepared()
    _, (low, high) = slope_limits(row("profile", ecg, **SHORT))
    assert 0.3 < low < 0.4 < high < 0.5

    # The signal is 30 % larger for the three minutes about the slowest beat.
    time_s = torch.arange(ecg.trace.signal.shape[-1]) / ecg.trace.fs
    slowest_s = ecg.beats.r_s[0, (ecg.beats.rr_s[0] * ecg.beats.usable[0]).nan_to_num().argmax()]
    turned = ecg.with_signal(ecg.trace.signal * (1 + 0.3 * ((time_s - slowest_s).abs() < 90)))
    by_bins, by_blocks = slope_limits(row("profile", turned, **SHORT))
    assert by_blocks[0] < 0.4 < by_bins[0]


def test_a_few_minutes_give_a_slope_but_no_limits_from_blocks():
    found = row("profile", prepared(duration_s=300), min_beats=4)
    assert found[SLOPE] == pytest.approx(0.4, rel=0.2)
    assert slope_limits(found)[1] == [None, None]
    assert "under 6 min" in found["t_amp_slope_block_reason"]
