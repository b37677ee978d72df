"""Holter recordings with a known T-wave morphology restitution and T-amplitude slope."""

import datetime
import math
from itertools import accumulate
from typing import Literal

import numpy as np
import torch
from numpy.typing import NDArray
from scipy import signal as scipy_signal

from torchrepol import leads
from torchrepol.errors import UsageError, check_ranges
from torchrepol.records import Record, Rhythm
from torchrepol.simulate.heart import Array
from torchrepol.simulate.result import Simulation

TShape = Literal["symmetric", "skewed", "notched", "biphasic"]

# Gaussian lobes: time from R and width in seconds, and amplitude in X, Y and Z in mV.
_P_WAVE = ((-0.15, 0.02, (0.09, 0.1, 0.04)),)
_QRS = (
    (-0.024, 0.007, (-0.1, -0.06, -0.2)),
    (0.0, 0.01, (1.2, 0.7, 0.5)),
    (0.026, 0.008, (-0.25, -0.15, 0.1)),
)
_ECTOPIC = ((0.0, 0.028, (-0.9, 1.3, -1.0)), (0.26, 0.05, (0.3, -0.4, 0.3)))
_T_DIRECTION = (1.0, 0.6, -0.45)
_F_WAVE_DIRECTION = (0.6, 0.8, 1.0)
_T_DURATION_S, _T_CENTRE_S = 0.2, 0.24
_ECTOPIC_COUPLING = 0.62
_AT_ONCE = 1 / 3
_LONGEST_S = 2 * 86_400
_BEATS_AT_ONCE = 4096


def simulate_holter(
    *,
    seed: int,
    duration_s: float,
    rhythm: Rhythm = "sinus",
    fs: float = 200.0,
    tmr: float = 0.04,
    slope_uv_per_ms: float = 0.4,
    t_delay_slope: float = 0.1,
    t_amplitude_mv: float = 0.4,
    t_shape: TShape = "symmetric",
    hr_bpm: float = 75.0,
    rr_sd_ms: float = 110.0,
    noise_mv: float = 0.015,
    wander_mv: float = 0.08,
    f_wave_mv: float = 0.03,
    ectopic_share: float = 0.01,
    start_time: datetime.time | None = None,
    qt_lag_s: float = 0.0,
    qt_jitter_ms: float = 0.0,
    alternans_uv: float = 0.0,
    rate_step_s: float | None = None,
) -> Simulation:
    """Simulate a Holter in leads X, Y and Z, with a known TMR and T-amplitude slope.

    Each T wave is stretched, scaled and delayed according to the preceding RR interval.

    Parameters
    ----------
    seed : int
        The same seed gives the same record.
    duration_s : float
        The length in seconds, from 10 s to two days.
    rhythm : {"sinus", "af"}
        Sinus rhythm or atrial fibrillation.
    fs : float
        The sampling rate in Hz.
    tmr : float
        The true T-wave morphology restitution: d_w against the wave at the mean RR, divided by the
        change of RR.
    slope_uv_per_ms : float
        The change of the T peak in lead X, in µV per ms of RR.
    t_delay_slope : float
        The delay of the whole T wave, in ms per ms of RR.
    t_amplitude_mv : float
        The T peak in lead X at the mean RR, in mV.
    t_shape : {"symmetric", "skewed", "notched", "biphasic"}
        The shape of the T wave.
    hr_bpm : float
        The mean heart rate.
    rr_sd_ms : float
        The approximate SD of the RR intervals, in ms.
    noise_mv : float
        The RMS of the white noise, in mV.
    wander_mv : float
        The amplitude of each of the two sinusoids of baseline wander, in mV.
    f_wave_mv : float
        The amplitude of the f-waves in AF, in mV.
    ectopic_share : float
        The approximate fraction of beats that are ventricular ectopic beats.
    start_time : datetime.time, optional
        The time of day of the first sample.
    qt_lag_s : float
        The QT hysteresis. If it is not 0, the T wave makes a third of its response to a change of
        RR at once, and reaches 90 % after this many seconds.
    qt_jitter_ms : float
        The SD of a random delay of each T wave, in ms.
    alternans_uv : float
        The difference between odd and even T peaks in lead X, in µV.
    rate_step_s : float, optional
        If given, the sinus rate changes in steps this many seconds apart, instead of smoothly.

    Returns
    -------
    Simulation
        The record and its true values. `details["ectopic"]` is 1 for each ectopic beat.

    Examples
    --------
    >>> simulate_holter(seed=0, duration_s=60).record.signal.shape
    torch.Size([3, 12000])
    """
    if rhythm not in ("sinus", "af"):
        raise UsageError(f"rhythm: expected 'sinus' or 'af', got {rhythm!r}")
    check_ranges(
        seed=(seed, 0, math.inf),
        duration_s=(duration_s, 10, _LONGEST_S),
        fs=(fs, 100, 1000),
        tmr=(tmr, 0, 0.08),
        hr_bpm=(hr_bpm, 40, 120),
        rr_sd_ms=(rr_sd_ms, 0, 250),
        noise_mv=(noise_mv, 0, 10),
        wander_mv=(wander_mv, 0, 10),
        ectopic_share=(ectopic_share, 0, 0.5),
        qt_lag_s=(qt_lag_s, 0, 1000),
        qt_jitter_ms=(qt_jitter_ms, 0, 30),
        alternans_uv=(alternans_uv, 0, 1000),
        rate_step_s=(10 if rate_step_s is None else rate_step_s, 10, _LONGEST_S),
    )
    rng, n_samples = np.random.default_rng(seed), round(duration_s * fs)
    mean_rr_s, shape = 60 / hr_bpm, _t_shape(t_shape)
    r_s, ectopic = _beat_times(
        rng, rhythm, duration_s, mean_rr_s, rr_sd_ms / 1000, ectopic_share, rate_step_s
    )
    normal_s = r_s[~ectopic]
    change_s = (
        _adapted_rr_s(np.diff(r_s, prepend=r_s[0] - mean_rr_s), qt_lag_s)[~ectopic] - mean_rr_s
    )

    signal = noise_mv * rng.standard_normal((3, n_samples), dtype=np.float32)
    lobes = [(normal_s, _QRS + (_P_WAVE if rhythm == "sinus" else ())), (r_s[ectopic], _ECTOPIC)]
    bell = np.exp(-0.5 * np.linspace(-4, 4, 801) ** 2)
    for at_s, group in lobes:
        for delay_s, sd_s, direction in group:
            _add(signal, bell, direction, at_s + delay_s - 4 * sd_s, 8 * sd_s, 1.0, fs)

    phase = np.linspace(0, 1, len(shape))
    centre = float(np.average(phase, weights=np.abs(shape)))
    # A stretch by one second about the centre of gravity moves the wave's points this far.
    dw_per_stretch = (centre**2 + (1 - centre) ** 2) / 2
    width_s = (_T_DURATION_S + tmr / dw_per_stretch * change_s).clip(min=0.05)
    onset_s = normal_s + _T_CENTRE_S * math.sqrt(mean_rr_s / 0.8) + t_delay_slope * change_s
    height_mv = t_amplitude_mv + slope_uv_per_ms * change_s
    height_mv += alternans_uv / 1000 * (np.flatnonzero(~ectopic) % 2 - 0.5)
    if qt_jitter_ms:
        onset_s += rng.normal(0, qt_jitter_ms / 1000, len(onset_s))
    _add(signal, shape, _T_DIRECTION, onset_s - width_s / 2, width_s, height_mv, fs)

    _add_slow_waves(rng, signal, fs, wander_mv, f_wave_mv if rhythm == "af" else 0)
    record = Record.from_array(
        torch.from_numpy(signal),
        fs=fs,
        leads=leads.FRANK,
        name=f"holter_{rhythm}_{seed}",
        start_time=start_time,
    )
    truth = {"tmr": tmr, "t_amp_slope_uv_per_ms": slope_uv_per_ms}
    truth |= {"qt_rr_slope": t_delay_slope + tmr / dw_per_stretch / 2, "qt_lag_s": qt_lag_s}
    return Simulation(record, r_s, {"rhythm": rhythm, **truth}, {"ectopic": ectopic.astype(float)})


def _t_shape(name: TShape) -> Array:
    """From onset to end, with a peak of 1."""
    x = np.linspace(0, 1, 1001)
    hump = np.sin(np.pi * x) ** 2
    shapes = {
        "symmetric": hump,
        "skewed": np.sin(np.pi * x * (0.6 + 0.4 * x)) ** 2,
        "notched": hump * (1 - 0.45 * np.exp(-0.5 * ((x - 0.45) / 0.08) ** 2)),
        "biphasic": hump * np.tanh((x - 0.4) / 0.15),
    }
    if name not in shapes:
        raise UsageError(f"t_shape: expected one of {', '.join(shapes)}, got {name!r}")
    return shapes[name] / shapes[name].max()


def _beat_times(
    rng: np.random.Generator,
    rhythm: Rhythm,
    duration_s: float,
    mean_rr_s: float,
    sd_s: float,
    ectopic_share: float,
    step_s: float | None,
) -> tuple[Array, NDArray[np.bool_]]:
    """Sinus rhythm that swings over minutes, or AF's independent intervals; and which are early."""
    count = round(2 * duration_s / mean_rr_s)
    if rhythm == "af":
        swing = (rng.gamma(9, 1, count) - 9) / 3
    elif step_s:
        levels = np.resize([-1.3, 0.8, -0.4, 1.3, -0.8, 0.4], math.ceil(duration_s / step_s) + 1)
        beats = np.round(step_s / (mean_rr_s + sd_s * levels).clip(min=0.4)).astype(int)
        swing = np.resize(levels.repeat(beats), count) + 0.15 * np.sin(1.3 * np.arange(count))
    else:
        beat = np.arange(count)
        drift = scipy_signal.lfilter([math.sqrt(1 - 0.98**2)], [1, -0.98], rng.normal(size=count))
        cycle = np.sin(2 * np.pi * (beat / 400 + rng.uniform()))
        swing = 1.2 * cycle + 0.5 * drift + 0.15 * np.sin(1.3 * beat)
    rr_s = (mean_rr_s + sd_s * swing).clip(min=0.4)
    ectopic = rng.uniform(size=count) < ectopic_share
    ectopic[1:] &= ~ectopic[:-1]
    r_s = rr_s.cumsum() - ectopic * (1 - _ECTOPIC_COUPLING) * rr_s
    return r_s[r_s < duration_s], ectopic[r_s < duration_s]


def _adapted_rr_s(rr_s: Array, lag_s: float) -> Array:
    """The RR to which each beat has adapted: its own in part, and an exponential mean over time."""
    if not lag_s:
        return rr_s
    kept = np.exp(-rr_s * math.log((1 - _AT_ONCE) / 0.1) / lag_s)
    steps = zip(kept, rr_s, strict=True)
    slow = accumulate(steps, lambda mean, x: x[0] * mean + (1 - x[0]) * x[1], initial=rr_s[0])
    return _AT_ONCE * rr_s + (1 - _AT_ONCE) * np.fromiter(slow, float)[1:]


def _add(
    signal: NDArray[np.floating],
    shape: Array,
    direction: tuple[float, float, float],
    onset_s: Array,
    width_s: Array | float,
    height: Array | float,
    fs: float,
) -> None:
    """Add the shape at each onset."""
    beats = np.stack(np.broadcast_arrays(onset_s, width_s, height))[..., None]
    for first in range(0, len(onset_s), _BEATS_AT_ONCE):
        onset, width, gain = beats[:, first : first + _BEATS_AT_ONCE]
        index = np.ceil(onset * fs).astype(int) + np.arange(math.ceil(width.max() * fs))
        phase = (index / fs - onset) / width
        wave = gain * np.interp(phase, np.linspace(0, 1, len(shape)), shape, right=0)
        inside = (index >= 0) & (index < signal.shape[-1])
        start = max(0, index.min())
        train = np.bincount(index[inside] - start, wave[inside])
        signal[:, start : start + len(train)] += np.outer(direction, train)


def _add_slow_waves(
    rng: np.random.Generator,
    signal: NDArray[np.floating],
    fs: float,
    wander_mv: float,
    f_wave_mv: float,
) -> None:
    """Baseline wander at two frequencies, and a sawtooth near 6 Hz that drifts in frequency."""
    hz, phase = rng.uniform(0.05, 0.3, (2, 3, 1)), rng.uniform(0, 2 * np.pi, (2, 3, 1))
    f_wave_hz, block = rng.uniform(5, 7), 1 << 16
    for start in range(0, signal.shape[-1], block):
        part = signal[:, start : start + block]
        angle = 2 * np.pi * (start + np.arange(part.shape[-1])) / fs
        part += wander_mv * np.sin((hz * angle + phase).astype(np.float32)).sum(0)
        if f_wave_mv:
            turn = f_wave_hz * angle + 1.25 * np.sin(0.2 * angle) + 3 * np.sin(0.037 * angle)
            sawtooth = sum(2 / (k * np.pi) * np.sin(k * turn) for k in (1, 2, 3))
            part += f_wave_mv * np.outer(_F_WAVE_DIRECTION, sawtooth)
