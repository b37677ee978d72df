"""Simulated beat times, and the adaptation of repolarization to them."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy import signal as scipy_signal

from torchrepol.simulate.heart import Array

_REFRACTORY_SHARE = 0.55
_ECTOPIC_COUPLING = 0.62
# This fraction of QT's response to RR is immediate; the rest follows over many beats.
_IMMEDIATE_SHARE = 0.3
_MEMORY_BEATS = 40


@dataclass(frozen=True, eq=False)
class BeatTimes:
    onset_s: Array
    """The onset of each QRS complex."""
    ectopic: NDArray[np.bool_]

    def remembered_rr_s(self, mean_rr_s: float) -> Array:
        """The RR interval to which each beat's repolarization has adapted."""
        change = np.diff(self.onset_s, prepend=self.onset_s[0] - mean_rr_s) - mean_rr_s
        slow = scipy_signal.lfilter([1 / _MEMORY_BEATS], [1, 1 / _MEMORY_BEATS - 1], change)
        return mean_rr_s + _IMMEDIATE_SHARE * change + (1 - _IMMEDIATE_SHARE) * slow


def beat_times(
    rng: np.random.Generator,
    *,
    af: bool,
    duration_s: float,
    mean_rr_s: float,
    breathing_hz: float,
    ectopic_share: float,
) -> BeatTimes:
    """Sinus rhythm with respiratory and slow variability, or AF's independent intervals."""
    count = round(2 * duration_s / mean_rr_s) + 4
    if af:
        rr = _REFRACTORY_SHARE + (1 - _REFRACTORY_SHARE) * rng.gamma(4, 1 / 4, count)
    else:
        slow = scipy_signal.lfilter([np.sqrt(1 - 0.9**2)], [1, -0.9], rng.normal(size=count))
        breath = np.sin(2 * np.pi * breathing_hz * mean_rr_s * np.arange(1, count + 1))
        rr = 1 + 0.025 * slow + 0.025 * breath
    ectopic = rng.uniform(size=count) < ectopic_share
    ectopic[0] = False
    ectopic[1:] &= ~ectopic[:-1]
    # The sinus node keeps its pace, so an early beat is followed by a compensatory pause.
    advance = np.where(ectopic, (rr - _ECTOPIC_COUPLING).clip(min=0), 0)
    onset_s = mean_rr_s * (rr.cumsum() - advance - rr[0] / 2)
    inside = onset_s < duration_s
    return BeatTimes(onset_s[inside], ectopic[inside])
