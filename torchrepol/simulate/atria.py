"""Atrial activity on the eight independent leads: P waves and f-waves."""

import numpy as np
from scipy import signal as scipy_signal

from torchrepol.errors import UsageError
from torchrepol.leads import DOWER
from torchrepol.simulate.heart import Array

# The model of Petrėnas et al. 2017, as the V-index thesis uses it; the rows are X, Y and Z.
_AMPLITUDE_RANGE_MV = np.array([(0.015, 0.045), (0.015, 0.040), (0.025, 0.070)])
_RELATIVE_FREQUENCY = np.array([0.95, 1.0, 1.05])
_HARMONICS = 3
_MODULATION_HZ = 0.2
_DEVIATION_HZ = 0.25
_NOISE_SHARE = 0.25
_NOISE_BANDS = ((0.65, 0.95), (1.05, 1.35))

# The right atrium, then the left: delay and width in seconds, and dipole in mV.
_P_LOBES = ((0.035, 0.016, (0.03, 0.09, -0.03)), (0.070, 0.016, (0.06, 0.05, 0.03)))


def f_waves(
    rng: np.random.Generator, *, n_samples: int, fs: float, frequency_hz: float, rank: int = 3
) -> Array:
    """Simulate the f-waves of atrial fibrillation, as a modulated sawtooth plus noise.

    Three sources are projected onto the leads by Dower's matrix.

    Parameters
    ----------
    rng : numpy.random.Generator
        The source of random numbers.
    n_samples : int
        The length of the signal.
    fs : float
        The sampling rate in Hz.
    frequency_hz : float
        The dominant atrial frequency in Hz. It must be below `fs / 8`.
    rank : int
        The number of sources, from 3 to 8. Those beyond the third have a third of the strength and
        random lead weights. With 8, no combination of leads is free of f-waves.

    Returns
    -------
    ndarray, shape (lead, time)
        The f-waves in mV, in leads I, II and V1 to V6.

    References
    ----------
    Petrėnas et al., "Electrocardiogram modeling during paroxysmal atrial fibrillation: application
    to the detection of brief episodes", Physiological Measurement 2017.

    Examples
    --------
    >>> f_waves(np.random.default_rng(0), n_samples=1000, fs=200, frequency_hz=6).shape
    (8, 1000)
    """
    if not 3 <= rank <= 8:
        raise UsageError(f"rank: expected 3 to 8, got {rank}")
    if not 0 < frequency_hz < fs / 8:
        raise UsageError(f"frequency_hz: expected between 0 and {fs / 8:g}, got {frequency_hz}")
    axes = np.arange(rank) % 3
    amplitudes = rng.uniform(*_AMPLITUDE_RANGE_MV[axes].T)
    frequencies = frequency_hz * np.append(_RELATIVE_FREQUENCY, rng.uniform(0.9, 1.1, rank - 3))
    sources = [
        amplitude * _source(rng, n_samples, fs, frequency)
        for amplitude, frequency in zip(amplitudes, frequencies, strict=True)
    ]
    dower = np.array(DOWER)
    mixing = np.hstack([dower, rng.normal(0, dower.std() / 3, (len(dower), rank - 3))])
    return mixing @ np.stack(sources)


def p_waves(onset_s: Array, *, n_samples: int, fs: float) -> Array:
    """P waves of about 110 ms, `(lead, time)` in mV."""
    index = np.round(onset_s * fs).astype(int)[:, None] + np.arange(-round(0.04 * fs), 0.15 * fs)
    inside = (index >= 0) & (index < n_samples)
    since_onset = (index / fs - onset_s[:, None])[inside]
    waves = np.zeros((len(DOWER), n_samples))
    for delay_s, width_s, dipole in _P_LOBES:
        lobe = np.exp(-0.5 * ((since_onset - delay_s) / width_s) ** 2)
        train = np.bincount(index[inside].astype(int), lobe, n_samples)
        waves += np.outer(np.array(DOWER) @ dipole, train)
    return waves


def _source(rng: np.random.Generator, n_samples: int, fs: float, frequency_hz: float) -> Array:
    time_s = np.arange(n_samples) / fs
    modulation = np.sin(2 * np.pi * (_MODULATION_HZ * time_s + rng.uniform()))
    phase = 2 * np.pi * (frequency_hz * time_s + rng.uniform())
    phase += _DEVIATION_HZ / _MODULATION_HZ * modulation
    sawtooth = sum(2 / (i * np.pi) * np.sin(i * phase) for i in range(1, _HARMONICS + 1))
    white, noise = rng.normal(size=n_samples), np.zeros(n_samples)
    for band in _NOISE_BANDS:
        sos = scipy_signal.butter(3, frequency_hz * np.array(band), "band", fs=fs, output="sos")
        noise += scipy_signal.sosfilt(sos, white)
    return (1 + modulation / 3) * sawtooth + _NOISE_SHARE * noise / noise.std()
