import numpy as np
import pytest
import torch
from scipy.signal import resample_poly

import torchrepol as tr
from torchrepol.leads import INDEPENDENT
from torchrepol.pipeline import rows, table_rows
from torchrepol.simulate import simulate_ecg
from validation import vindex_realistic
from validation.surrogates import surrogate
from validation.vindex import COLUMNS, from_files, healthy_controls, stability


def analyzed(records, **settings):
    config = tr.load_config("vindex", overrides={"vindex": settings})
    return rows(tr.measure(tr.prepare(records, config), config), config)


def values(row):
    return [row[name] for name in COLUMNS]


def with_signal(record, signal):
    return tr.Record.from_array(signal, fs=record.fs, leads=record.leads)


@pytest.fixture(scope="module")
def sinus():
    return simulate_ecg(seed=1, duration_s=100, fs=500).record


@pytest.fixture(scope="module")
def af():
    return simulate_ecg(seed=2, rhythm="af", duration_s=130, fs=500).record


def test_from_file_to_results_on_simulated_hearts():
    scores = from_files(hearts=20)
    assert scores.loc["sinus", "v_index_ms"] <= 9
    assert scores.loc["af", "v_index_ms"] <= 12
    assert (scores["refused"] == 0).all()
    assert (scores["covered"] >= 85).all()


def test_a_record_gives_the_same_numbers_alone_and_in_a_batch(sinus, af):
    frank = tr.Record.from_array(sinus.signal[:3, :9000], fs=500, leads=["X", "Y", "Z"])
    together = analyzed([sinus, frank, af])
    for record, row in ((sinus, together[0]), (af, together[2])):
        assert None not in values(row)
        assert values(row) == pytest.approx(values(analyzed([record])[0]), rel=1e-3)


def test_gain_sign_and_lead_order_change_nothing(af):
    shuffled = tr.Record.from_array(-3 * af.signal.flip(0), fs=af.fs, leads=af.leads[::-1])
    plain, changed = analyzed([af, shuffled])
    assert values(changed) == pytest.approx(values(plain), rel=1e-3)


def test_rate_and_mains_move_the_robust_value_by_under_three_percent():
    record = simulate_ecg(seed=3, duration_s=120, fs=2000, noise_mv=0.001).record
    time_s = torch.arange(record.n_samples) / record.fs
    variants = [
        with_signal(record, record.signal + 0.1 * torch.sin(2 * np.pi * hz * time_s))
        for hz in (50.1, 59.9)
    ] + [
        tr.Record.from_array(
            resample_poly(record.signal.numpy(), 1, step, axis=1, padtype="line"),
            fs=2000 / step,
            leads=record.leads,
        )
        for step in (4, 16)
    ]
    found = [analyzed([variant])[0]["v_index_ms"] for variant in variants]
    assert found == pytest.approx([analyzed([record])[0]["v_index_ms"]] * 4, rel=0.03)


def test_f_wave_removal_touches_only_the_thesis_methods_in_af(sinus, af):
    removed, kept = analyzed([sinus, af]), analyzed([sinus, af], remove_f_waves=False)
    assert values(removed[0]) == values(kept[0])
    assert removed[1]["v_index_ms"] == kept[1]["v_index_ms"]
    assert removed[1]["v_index_m2_ms"] != pytest.approx(kept[1]["v_index_m2_ms"], rel=0.05)


def test_a_heart_without_variation_gets_a_reason():
    still = [simulate_ecg(seed=n, duration_s=120, fs=250, sigma_ms=0, breathing=0) for n in (0, 1)]
    for row in analyzed([simulation.record for simulation in still]):
        assert row["v_index_ms"] is None
        assert "noise dominates" in row["v_index_reason"]
        assert row["v_index_noise_share"] > 0.5


def test_one_beat_repeated_gets_no_value_by_any_method():
    beat = simulate_ecg(
        seed=0, duration_s=3, fs=500, hr_bpm=60, wander_mv=0, ectopic_share=0
    ).record
    (row,) = analyzed([with_signal(beat, beat.signal[:, 75:578].repeat(1, 100))])
    assert values(row) == [None] * 4
    assert row["v_index_m_reason"] == "the T waves do not vary from beat to beat"


def test_clipped_complexes_get_a_reason(sinus):
    (row,) = analyzed([with_signal(sinus, sinus.signal.clamp(-0.45, 0.8))])
    assert values(row) == [None] * 4
    assert row["v_index_reason"] == "the QRS complexes are clipped"


def test_too_few_beats_or_leads_get_their_reason(sinus):
    short = with_signal(sinus, sinus.signal[:, :10_000])
    few_beats, few_leads = analyzed([short, sinus.with_leads(["I", "II", "V5"])])
    assert values(few_beats) == values(few_leads) == [None] * 4
    assert few_beats["v_index_reason"] == few_beats["v_index_m_reason"]
    assert few_beats["v_index_reason"] == "record too short: fewer than 30 usable beats"
    assert few_leads["v_index_reason"].endswith("V1, V2, V3, V4, V6")
    assert analyzed([short], min_beats=10)[0]["v_index_m2_ms"] > 0


def test_a_lead_with_unclear_t_waves_is_left_out(sinus):
    signal, time_s = sinus.read(leads=INDEPENDENT), torch.arange(sinus.n_samples) / sinus.fs
    signal[5] = 0.02 * signal[5] + 0.02 * torch.sin(2 * np.pi * 3.1 * time_s)
    unclear = tr.Record.from_array(signal, fs=sinus.fs, leads=INDEPENDENT)
    plain, spoilt = analyzed([sinus, unclear])
    assert spoilt["v_index_m_leads"] == plain["v_index_m_leads"] - 1
    strict = analyzed([sinus], min_correlation=1)[0]
    assert strict["v_index_m_reason"].startswith("fewer than 4 leads have T waves with a mean corr")


def test_healthy_controls(data):
    controls = healthy_controls(data)
    scores = stability(controls)
    robust = scores.loc["v_index_ms"]
    assert (scores["with a value"] >= 0.9 * len(controls)).all()
    assert scores["median, ms"].drop("v_index_ms").between(15, 45).all()
    assert 15 <= robust["median, ms"] <= 32
    assert robust["halves differ, %"] <= 16
    assert robust["f-waves move it, %"] <= 20


def test_real_af_gets_all_three_methods(data):
    table = tr.analyze([data / "cpsc2018"], progress=False)
    assert (table["rhythm"] == "af").all()
    assert table[COLUMNS[1:]].gt(5).all(axis=None)


@pytest.mark.parametrize(("rhythm", "error"), [("sinus", 28), ("af", 42)])
def test_the_regime_of_real_hearts(rhythm, error):
    """Two resting minutes give one heart only roughly, but with little bias and a fair interval."""
    table = vindex_realistic.simulated("realistic", rhythm, hearts=12, pattern="gradients")
    scores = vindex_realistic.scores(table)
    assert scores["With a value, %"] >= 80
    assert scores["Mean error, %"] <= error
    assert abs(scores["Median bias, %"]) <= 15
    assert scores["Covered, %"] >= 75


def test_the_shape_has_no_share_and_breathing_counts_less_beside_strong_variation(sinus):
    (row,) = analyzed([sinus])
    assert row["v_index_shape_share"] == 0
    assert row["v_index_breathing_weight"] < 0.4


def test_dispersion_across_the_wall_is_seen_though_the_mean_shape_hides_it():
    heart = simulate_ecg(seed=0, duration_s=120, fs=250, pattern="transmural", dispersion_ms=30)
    (row,) = analyzed([heart.record])
    assert row["v_index_ms"] == pytest.approx(heart.truth["v_index_ms"], rel=0.2)
    assert (row["t_shape_spread_ms"] or 0) < row["v_index_ms"] / 3


def test_ten_seconds_give_the_shape_marker_and_no_v_index(sinus):
    (short,), (whole,) = analyzed([with_signal(sinus, sinus.signal[:, :5000])]), analyzed([sinus])
    assert short["v_index_ms"] is None
    assert short["t_shape_reason"] is None
    assert short["t_shape_spread_ms"] == pytest.approx(whole["t_shape_spread_ms"], rel=0.1)


def test_leads_that_the_index_does_not_use_do_not_move_it(sinus):
    further = (sinus.signal[:3].roll(9, -1) * 3).tanh()
    signal, names = torch.cat([sinus.signal, further]), [*sinus.leads, "X", "Y", "Z"]
    (plain,), (wider,) = (
        analyzed([sinus]),
        analyzed([tr.Record.from_array(signal, fs=500, leads=names)]),
    )
    assert wider["qrs_ms"] is None
    assert values(wider) == pytest.approx(values(plain), rel=1e-4)


def test_each_leads_value_and_the_curves_give_the_records(sinus):
    config = tr.load_config("vindex")
    measured = tr.measure(tr.prepare([sinus], config), config)
    (row,), (tables,) = rows(measured, config), table_rows(measured)
    w1, w2 = (measured.curves[f"v_index_{name}"][0].numpy() for name in ("w1", "w2"))
    for method, name in enumerate(COLUMNS[1:]):
        by_lead = {each["lead"]: each[name] for each in tables["leads"] if each[name]}
        assert len(by_lead) == row["v_index_m_leads"]
        assert np.mean([*by_lead.values()]) == pytest.approx(row[name], rel=1e-4)
        ratio = np.nanstd(w2[method, :, 3]) / np.nanstd(w1[method, :, 3])
        assert ratio == pytest.approx(by_lead["V2"], rel=1e-3)
    assert measured.curves["v_index_rounds"].tolist() == [[3, 5, 5]]
    (derived,) = (each for each in tables["leads"] if each["lead"] == "aVF")
    assert derived["v_index_m_reason"].startswith("the fits do not use this lead")


def test_the_sinus_control_changes_the_thesis_methods_of_sinus_records_alone(sinus, af):
    plain, control = analyzed([sinus, af]), analyzed([sinus, af], sinus_control=True)
    assert values(control[1]) == pytest.approx(values(plain[1]), rel=1e-4)
    assert control[0]["v_index_ms"] == plain[0]["v_index_ms"]
    assert control[0]["v_index_m2_ms"] != pytest.approx(plain[0]["v_index_m2_ms"], rel=0.05)


def test_a_real_mean_beat_with_noise_gets_no_robust_value_but_one_by_the_thesis(data):
    record = vindex_realistic.two_minute_records(data)[0]
    (row,) = analyzed([surrogate(record, breathing=False)])
    assert row["v_index_ms"] is None
    assert row["v_index_m2_ms"] > 10


def test_halves_of_real_records_agree(data):
    scores = vindex_realistic.halves(vindex_realistic.two_minute_records(data))
    robust, shape = scores.loc["v_index_ms"], scores.loc["t_shape_spread_ms"]
    assert robust["Both have a value, %"] >= 80
    assert robust["Median difference, %"] <= 15
    assert robust["90th percentile, %"] <= 38
    assert shape["Both have a value, %"] >= 90
    assert shape["Median difference, %"] <= 5


def test_a_long_record_is_measured_on_its_start_and_a_short_neighbour_whole(sinus, monkeypatch):
    monkeypatch.setattr("torchrepol.indices.vindex.index._LONGEST_S", 60)
    start, short = (with_signal(sinus, sinus.signal[:, : 500 * s]) for s in (60, 50))
    changed = sinus.signal.clone()
    changed[:, 500 * 65 :] *= 1.2
    long, other_end, neighbour = analyzed([sinus, with_signal(sinus, changed), short])
    alone = analyzed([start, short])
    assert None not in values(long)
    assert values(long) == pytest.approx(values(alone[0]), rel=0.03)
    assert values(other_end) == pytest.approx(values(long), rel=0.01)
    assert values(neighbour) == pytest.approx(values(alone[1]), rel=1e-3)
