"""The steps of the TMR and profile papers in plain NumPy, one beat at a time.

Nothing of the product is used but the marks, which the caller hands in as functions.
"""

import math
from functools import cache

import numpy as np
from scipy import signal, stats
from scipy.integrate import trapezoid

STEPS = [(a, b) for a in range(1, 8) for b in range(1, 8) if math.gcd(a, b) == 1]


def band_pass(x, fs, *, order, high_hz):
    return signal.sosfiltfilt(signal.butter(order, [0.5, high_hz], "band", fs=fs, output="sos"), x)


def read(x, position):
    """Between samples, on the cubic through the nearest four."""
    whole, taps = np.floor(position).astype(int), range(-1, 3)
    return sum(
        x.take(whole + k, mode="clip")
        * math.prod((position - whole - j) / (k - j) for j in taps if j != k)
        for k in taps
    )


def profile(x, fs, *, beat_s, sinus, start_hour, t_peak_s):
    """Sections 2.2 to 2.5: the line through T amplitude in µV against RR in ms, and its bins."""
    x, reach = band_pass(x, fs, order=5, high_hz=35), round(0.075 * fs)
    starts = np.maximum(np.rint(beat_s * fs).astype(int) - reach, 0)
    r = np.array([start + x[start : start + 2 * reach + 1].argmax() for start in starts])
    before, after, bins = round(0.25 * fs), round(0.7 * fs), {}
    for i in range(1, len(r)):
        rr, daytime = r[i] - r[i - 1], start_hour is None or 7 <= start_hour + beat_s[i] / 3600 < 23
        whole = before <= r[i] <= len(x) - after
        if sinus[i - 1 : i + 2].all() and 60 <= 60 * fs / rr <= 100 and daytime and whole:
            bins.setdefault(rr, []).append(x[r[i] - before : r[i] + after])
    points = []
    for rr, beats in bins.items():
        if len(beats) >= 20:
            median = np.median(beats, axis=0)
            peak = t_peak_s(median, rr / fs) * fs
            if np.isfinite(peak):
                points.append((1000 * rr / fs, 1000 * read(median, peak)))
    return stats.linregress(*zip(*points, strict=True)), len(points)


def first_component(x, fs, *, t_on_s, t_end_s):
    """Section 2.2.1: the filtered leads on the first principal component of all T waves."""
    x = band_pass(x, fs, order=3, high_hz=40)
    t_waves = [
        x[:, math.ceil(on * fs) : math.floor(end * fs) + 1]
        for on, end in zip(t_on_s, t_end_s, strict=True)
    ]
    return np.linalg.eigh(np.cov(np.hstack(t_waves)))[1][:, -1] @ x


def end_bins(rr_s):
    """Section 2.2.2: the beats of the blue and of the red bin, and ΔRR in ms."""
    number, median = np.rint(rr_s * 100), round(np.median(rr_s) * 100)
    reach = max(
        k
        for k in range(100)
        if (number == median - k).sum() > 50 and (number == median + k).sum() > 50
    )
    return [np.flatnonzero(number == median + k) for k in (-reach, reach)], 20 * reach


def representative_wave(component, fs, *, t_on_s, t_end_s, rr_s, points, rounds):
    """Section 2.2.2: a bin's third mean warped T wave, its duration, and its number of waves."""

    def cut(duration_s):
        time_s = t_on_s[:, None] + duration_s[:, None] * np.linspace(0, 1, points)
        return read(component, time_s * fs)

    duration_s = t_end_s + 0.03 * rr_s - t_on_s
    # The preliminary mean is "only used to assess its length", which takes no round of warping.
    _, longest_s, _ = mean_warped(cut(duration_s), duration_s, 0)
    duration_s = np.minimum(duration_s, longest_s)
    waves = cut(duration_s)
    second, _, warped = mean_warped(waves, duration_s, rounds)
    alike = np.array([stats.spearmanr(wave, second).statistic > 0.98 for wave in warped])
    return *mean_warped(waves[alike], duration_s[alike], rounds)[:2], alike.sum()


def mean_warped(waves, duration_s, rounds):
    """The wave of the mean square-root slope function, whose mean warp in ms is the identity."""
    last = waves.shape[-1] - 1
    grid, warped = np.linspace(0, 1, last + 1), waves

    def mean():
        q = root(np.diff(warped)).mean(0)
        return np.cumsum(np.r_[warped[:, 0].mean(), q * np.abs(q)])

    for _ in range(rounds):
        reference = mean()
        warps = [best_warp(reference, wave) for wave in waves]
        inverse = np.interp(grid, np.average(warps, axis=0, weights=duration_s), grid)
        warped = np.array(
            [
                read(wave, read(gamma, inverse * last) * last)
                for wave, gamma in zip(waves, warps, strict=True)
            ]
        )
    return mean(), duration_s.mean(), warped


def root(slope):
    return np.sign(slope) * np.sqrt(np.abs(slope))


@cache
def nodes(n, size, pieces):
    """Gauss's two nodes in each piece of a step of that size, from each of the samples."""
    two, _ = np.polynomial.legendre.leggauss(2)
    along = ((np.arange(pieces)[:, None] + (two + 1) / 2) / pieces).ravel()
    return np.arange(n - size)[:, None] + size * along


def best_warp(reference, wave):
    """The γ with the least ‖q_ref − (q ∘ γ) √γ'‖, each q straight between its samples."""
    n = len(wave)
    q, sample = [root(np.gradient(f)) for f in (reference, wave)], np.arange(n)
    gain = np.full((len(STEPS), n, n), -np.inf)
    for step, (a, b) in enumerate(STEPS):
        first, second = (
            np.interp(nodes(n, size, a * b), sample, each)
            for size, each in zip((a, b), q, strict=True)
        )
        gain[step, a:, b:] = first @ second.T * (math.sqrt(a * b) / first.shape[1])
    (a, b), total = np.array(STEPS).T, np.full((n + 7, n + 7), -np.inf)
    total[7, 7], came = 0, np.zeros((n, n), int)
    for i in range(1, n):
        offers = total[7 + i - a[:, None], 7 + sample - b[:, None]] + gain[:, i]
        total[7 + i, 7:], came[i] = offers.max(0), offers.argmax(0)
    path = [np.array([n - 1, n - 1])]
    while path[-1][0]:
        path.append(path[-1] - STEPS[came[tuple(path[-1])]])
    return np.interp(sample, *np.array(path[::-1]).T) / (n - 1)


def dw_ms(reference, reference_s, wave, wave_s):
    """The mean of |γ(t) − t|, each wave's time counting from its centre of gravity."""
    grid = np.linspace(0, 1, len(wave))
    centres = [trapezoid(grid * np.abs(f)) / trapezoid(np.abs(f)) for f in (reference, wave)]
    shift_s = (best_warp(reference, wave) - centres[1]) * wave_s - (grid - centres[0]) * reference_s
    return 1000 * trapezoid(np.abs(shift_s), grid)
