"""Resting 12-lead ECGs with a known V-index."""

import math

import numpy as np
import torch
from scipy import signal as scipy_signal
from scipy.special import expit

from torchrepol import leads
from torchrepol.errors import UsageError, check_ranges
from torchrepol.records import Record, Rhythm
from torchrepol.simulate import atria, muscle, noise
from torchrepol.simulate.anatomy import Anatomy
from torchrepol.simulate.heart import ACTION_POTENTIAL_MV, Array, Heart
from torchrepol.simulate.result import Simulation
from torchrepol.simulate.rhythm import beat_times

_UPSTROKE_WIDTH_MS = 2.5
_PR_S = 0.16
_BREATH_GAIN = 0.04
# The relative SD of the depth of a breath.
_BREATH_DEPTH_SD = 0.2
_LONGEST_S = 3600
_WIDTHS = 4


def simulate_ecg(
    *,
    seed: int,
    rhythm: Rhythm = "sinus",
    duration_s: float = 300.0,
    fs: float = 1000.0,
    dispersion_ms: float = 25.0,
    sigma_ms: float = 3.0,
    hr_bpm: float = 68.0,
    qt_rr_slope: float = 0.15,
    f_wave_hz: float = 6.0,
    f_wave_rank: int = 3,
    breathing: float = 1.0,
    wander_mv: float = 0.08,
    noise_mv: float = 0.005,
    ectopic_share: float = 0.02,
    breath_shift_mm: float = 0.0,
    muscle_mv: float = 0.0,
    correlation_mm: float = 0.0,
    anatomy: Anatomy | None = None,
    pattern: muscle.Pattern = "gradients",
    activation: muscle.Activation = "normal",
    slope_spread: float = 0.0,
    weak_patch: float = 0.0,
) -> Simulation:
    """Simulate a resting 12-lead ECG with a known V-index.

    The ECG is a transfer matrix times the logistic action potentials of nodes in the ventricular
    wall, plus atrial activity, breathing and noise. In beat k, node m repolarizes at

        ρ_mk = (the beat's mean repolarization time) + θ_m + φ_mk,

    where θ is the node's fixed offset and φ its random variation from beat to beat. By default the
    heart varies more, and is disturbed less, than a real one; `preset` gives realistic values.

    Parameters
    ----------
    seed : int
        The same seed gives the same record, and the same heart whatever the rhythm and the noise.
    rhythm : {"sinus", "af"}
        Sinus rhythm or atrial fibrillation.
    duration_s : float
        The length in seconds, from 2 to 3600.
    fs : float
        The sampling rate in Hz.
    dispersion_ms : float
        The SD of θ over the nodes, in ms. This is what the V-index estimates.
    sigma_ms : float
        The SD of φ, in ms.
    hr_bpm : float
        The mean heart rate.
    qt_rr_slope : float
        How the mean repolarization time follows a moving average of RR, in ms per ms.
    f_wave_hz : float
        The dominant frequency of the f-waves in AF.
    f_wave_rank : int
        The number of atrial sources in AF, from 3 to 8.
    breathing : float
        The depth of breathing. At 1, it rotates the heart by 2° and modulates the amplitude by 4 %.
    wander_mv : float
        The RMS of the baseline wander, in mV.
    noise_mv : float
        The RMS of the white noise, in mV.
    ectopic_share : float
        The approximate fraction of beats that are ventricular ectopic beats.
    breath_shift_mm : float
        How far a typical breath moves the heart, in mm.
    muscle_mv : float
        The RMS of the muscle noise, in mV.
    correlation_mm : float
        The distance in the wall over which φ is correlated. The true V-index is always that for
        independent φ.
    anatomy : Anatomy, optional
        The geometry from which the heart is drawn.
    pattern : {"gradients", "smooth", "transmural", "patch", "blend"}
        The spatial pattern of θ: the anatomy's three gradients; a random field that is smooth over
        1.5 to 4 cm; a transmural gradient alone; one late patch; or a random blend of the last
        three.
    activation : {"normal", "left_block", "right_block"}
        With a bundle branch block, the QRS complex is wide and θ mostly follows the order of
        activation.
    slope_spread : float
        The relative SD, between regions, of the slope of the action potential's downstroke.
    weak_patch : float
        The fraction by which the action potential is lower in one patch.

    Returns
    -------
    Simulation
        The record and its true values. `details` holds the theoretical lead factors `w1` and `w2`,
        of shape (beat, lead); `ectopic`, which is 1 for each ectopic beat; and the `atrial` signal,
        of shape (lead, time) in mV. Their leads are I, II and V1 to V6.

    References
    ----------
    Sassi and Mainardi, IEEE Transactions on Biomedical Engineering 2011; 58(12): 3396–3405, define
    the V-index.

    Examples
    --------
    >>> simulate_ecg(seed=0, duration_s=10).record.signal.shape
    torch.Size([12, 10000])
    """
    if rhythm not in ("sinus", "af"):
        raise UsageError(f"rhythm: expected 'sinus' or 'af', got {rhythm!r}")
    check_ranges(
        seed=(seed, 0, math.inf),
        duration_s=(duration_s, 2, _LONGEST_S),
        fs=(fs, 100, 4000),
        dispersion_ms=(dispersion_ms, 0, 100),
        sigma_ms=(sigma_ms, 0, 20),
        hr_bpm=(hr_bpm, 25, 220),
        noise_mv=(noise_mv, 0, 10),
        wander_mv=(wander_mv, 0, 10),
        ectopic_share=(ectopic_share, 0, 0.5),
        breath_shift_mm=(breath_shift_mm, 0, 20),
        muscle_mv=(muscle_mv, 0, 10),
        correlation_mm=(correlation_mm, 0, 100),
    )
    generators = np.random.default_rng(seed).spawn(6)
    shape_rng, beat_rng, atrial_rng, noise_rng, depth_rng, muscle_rng = generators
    heart = muscle.varied(
        Heart.random(shape_rng, dispersion_ms=dispersion_ms, anatomy=anatomy),
        muscle_rng,
        pattern=pattern,
        activation=activation,
        slope_spread=slope_spread,
        weak_patch=weak_patch,
    )
    n_samples, mean_rr_s = round(duration_s * fs), 60 / hr_bpm
    time_s, breathing_hz = np.arange(n_samples) / fs, beat_rng.uniform(0.2, 0.3)
    beats = beat_times(
        beat_rng,
        af=rhythm == "af",
        duration_s=duration_s,
        mean_rr_s=mean_rr_s,
        breathing_hz=breathing_hz,
        ectopic_share=ectopic_share,
    )

    ectopic, onset_ms = beats.ectopic[:, None], 1000 * beats.onset_s[:, None]
    variation = heart.variation(beat_rng, n_beats=len(ectopic), correlation_mm=correlation_mm)
    delay_ms = heart.theta_ms + sigma_ms * variation
    adaptation_s = qt_rr_slope * (beats.remembered_rr_s(mean_rr_s) - mean_rr_s)
    recovery_ms = 1000 * (0.335 * math.sqrt(mean_rr_s) + adaptation_s[:, None])
    # An ectopic beat recovers in the order of its activation, which inverts its T wave.
    late_ms = 0.6 * (heart.ectopic_activation_ms - heart.ectopic_activation_ms.mean()) + 30
    breath = breathing * np.sin(2 * np.pi * breathing_hz * beats.onset_s)
    transfer = heart.transfer + breath[:, None, None] * heart.transfer_per_breath
    up_ms = onset_ms + np.where(ectopic, heart.ectopic_activation_ms, heart.activation_ms)
    down_ms = onset_ms + recovery_ms + np.where(ectopic, late_ms, delay_ms)
    depth = 1 + _BREATH_DEPTH_SD * noise.slow_random(depth_rng, time_s, step_s=1 / breathing_hz)
    shift_mm = breath_shift_mm / 2 * depth * np.sin(2 * np.pi * breathing_hz * time_s)
    # The breath has moved on between the QRS complex and the T wave.
    at_qrs, at_t = (
        (transfer + _shifted(heart, np.interp(each.mean(1) / 1000, time_s, shift_mm)))
        * heart.relative_height
        for each in (up_ms, down_ms)
    )
    signal = _strokes(at_qrs, up_ms, _UPSTROKE_WIDTH_MS, n_samples, fs)
    for width_ms, share in _widths(heart):
        signal -= _strokes(at_t * share, down_ms, width_ms, n_samples, fs)

    if rhythm == "af":
        atrial = atria.f_waves(
            atrial_rng, n_samples=n_samples, fs=fs, frequency_hz=f_wave_hz, rank=f_wave_rank
        )
    else:
        atrial = atria.p_waves(beats.onset_s[~beats.ectopic] - _PR_S, n_samples=n_samples, fs=fs)
    signal *= 1 + breathing * _BREATH_GAIN * np.sin(2 * np.pi * breathing_hz * time_s)
    signal += atrial + wander_mv * noise.wander(noise_rng, time_s)
    signal += noise_mv * noise_rng.normal(size=signal.shape)
    if muscle_mv:
        signal += muscle_mv * noise.muscle_noise(noise_rng, n_samples=n_samples, fs=fs)

    twelve = leads.select(torch.from_numpy(signal).float(), leads.INDEPENDENT, leads.STANDARD)
    w1, w2 = heart.lead_factors(delay_ms)
    return Simulation(
        Record.from_array(twelve, fs=fs, leads=leads.STANDARD, name=f"{rhythm}_{seed}"),
        beats.onset_s + np.where(beats.ectopic, 0.065, heart.activation_ms.mean() / 1000),
        {
            "rhythm": rhythm,
            "v_index_ms": heart.v_index_ms(sigma_ms),
            "dispersion_ms": dispersion_ms,
            "sigma_ms": sigma_ms,
            "n_beats": len(beats.onset_s),
            "hr_bpm": hr_bpm,
        },
        {"w1": w1, "w2": w2, "ectopic": beats.ectopic.astype(float), "atrial": atrial},
    )


def simulate_t_waves(
    *,
    seed: int,
    dispersion_ms: float = 25.0,
    sigma_ms: float = 1.0,
    n_beats: int = 300,
    fs: float = 200.0,
) -> tuple[torch.Tensor, float]:
    """Simulate noise-free T waves with a known V-index, by the model of `simulate_ecg`.

    Parameters
    ----------
    seed : int
        The same seed gives the same waves.
    dispersion_ms : float
        The SD of repolarization times over the ventricle, in ms.
    sigma_ms : float
        The SD of each node's variation from beat to beat, in ms.
    n_beats : int
        The number of beats.
    fs : float
        The sampling rate in Hz.

    Returns
    -------
    t_waves : Tensor, shape (beat, lead, time)
        The T waves in mV, in leads I, II and V1 to V6.
    v_index_ms : float
        Their true V-index in ms. It is near `dispersion_ms`, but each lead weights the nodes
        by its own transfer coefficients.

    Examples
    --------
    >>> t_waves, v_index_ms = simulate_t_waves(seed=0, dispersion_ms=25, n_beats=10)
    >>> t_waves.shape[:2], round(v_index_ms)
    (torch.Size([10, 8]), 27)
    """
    shape_rng, beat_rng = np.random.default_rng(seed).spawn(2)
    heart = Heart.random(shape_rng, dispersion_ms=dispersion_ms)
    delay_ms = heart.theta_ms + beat_rng.normal(0, sigma_ms, (n_beats, len(heart.theta_ms)))
    reach_ms = np.abs(heart.theta_ms).max() + 5 * heart.repolarization_width_ms
    time_ms = np.arange(-reach_ms, reach_ms, 1000 / fs)
    potentials = expit((delay_ms[..., None] - time_ms) / heart.repolarization_width_ms)
    waves = ACTION_POTENTIAL_MV * heart.transfer @ potentials
    return torch.from_numpy(waves), heart.v_index_ms(sigma_ms)


def _strokes(transfer: Array, time_ms: Array, width_ms: float, n_samples: int, fs: float) -> Array:
    """The ECG of one logistic step of every node in every beat, `(lead, time)`.

    Steps are laid on a fine grid and smoothed once, which costs far less than a logistic each.
    """
    oversampling = math.ceil(1000 / fs)
    per_ms, n_fine = oversampling * fs / 1000, n_samples * oversampling
    reach = math.ceil(12 * width_ms * per_ms)
    below, fraction = np.divmod(time_ms.ravel() * per_ms, 1)
    index = np.concatenate([below, below + 1]).astype(int).clip(0, n_fine + reach)
    shares = np.stack([1 - fraction, fraction])
    impulses = np.stack(
        [
            np.bincount(index, (shares * lead.ravel()).ravel(), n_fine + reach + 1)
            for lead in transfer.transpose(1, 0, 2)
        ]
    )
    step = expit(np.arange(-reach - 1, reach + 1) / (per_ms * width_ms))
    smoothing = np.diff(step) / (step[-1] - step[0])
    potential = scipy_signal.oaconvolve(impulses.cumsum(1), smoothing[None], "same", axes=1)
    return ACTION_POTENTIAL_MV * potential[:, :n_fine:oversampling]


def _widths(heart: Heart) -> list[tuple[float, Array | float]]:
    """A few time constants, and each node's share in each: its own lies between two of them."""
    if heart.relative_width is None:
        return [(heart.repolarization_width_ms, 1.0)]
    own_ms = heart.repolarization_width_ms * heart.relative_width
    grid_ms = np.linspace(own_ms.min(), own_ms.max(), _WIDTHS)
    shares = (np.interp(own_ms, grid_ms, each) for each in np.eye(_WIDTHS))
    return list(zip(grid_ms.tolist(), shares, strict=True))


def _shifted(heart: Heart, shift_mm: Array) -> Array:
    """What moving the heart by `(beat,)` mm adds to the transfer matrix of each beat."""
    return np.tensordot(np.stack([shift_mm, shift_mm**2], 1), heart.transfer_by_shift, 1)
