"""95 % confidence intervals for independent samples. They are NaN if a sample is too small."""

import math
import warnings

import numpy as np
from scipy import special, stats

from torchrepol.cohort.statistics.inference import Row, differences, sd, varies

Z = float(stats.norm.ppf(0.975))
NONE = (math.nan, math.nan)
# Bland and Altman's limits lie this many SDs from the mean difference.
_LIMITS_SD = 1.96


def bounded(name: str, value: float, limits: tuple[float, float]) -> Row:
    return {name: value, f"{name}_lo": limits[0], f"{name}_hi": limits[1]}


def mean_difference(sample: np.ndarray, reference: np.ndarray) -> Row:
    """The difference of two means, with Welch's confidence interval."""
    limits = NONE
    if min(len(sample), len(reference)) > 1 and (varies(sample) or varies(reference)):
        with warnings.catch_warnings(action="ignore"):
            limits = stats.ttest_ind(sample, reference, equal_var=False).confidence_interval()
    known = len(sample) and len(reference)
    return bounded(
        "mean_difference", sample.mean() - reference.mean() if known else math.nan, limits
    )


def shift(sample: np.ndarray, reference: np.ndarray) -> Row:
    """The Hodges-Lehmann shift, with the interval from the Mann-Whitney test."""
    n, m = len(sample), len(reference)
    if not n * m:
        return bounded("shift", math.nan, NONE)
    x, y = np.sort(sample), np.sort(reference)
    middle = [_ranked_difference(x, y, rank) for rank in {(n * m - 1) // 2, n * m // 2}]
    outside = math.floor(n * m / 2 - Z * math.sqrt(n * m * (n + m + 1) / 12) - 0.5)
    limits = NONE
    if outside >= 0:
        limits = _ranked_difference(x, y, outside), _ranked_difference(x, y, n * m - 1 - outside)
    return bounded("shift", float(np.mean(middle)), limits)


def _ranked_difference(x: np.ndarray, y: np.ndarray, rank: int) -> float:
    """An order statistic of all `x - y`, found by bisection because there can be billions."""
    margin = 1e-9 * max(np.abs(x).max(), np.abs(y).max())
    low, high = x[0] - y[-1] - margin, x[-1] - y[0] + margin
    for _ in range(50):
        middle = (low + high) / 2
        at_most = (len(y) - np.searchsorted(y, x - middle)).sum()
        low, high = (low, middle) if at_most > rank else (middle, high)
    nearest = np.searchsorted(y, x - high)
    return float((x - y[nearest.clip(max=len(y) - 1)])[nearest < len(y)].max())


def roc_area(sample: np.ndarray, reference: np.ndarray) -> Row:
    """The ROC area's interval, from DeLong's variance on the logit scale to stay within 0 and 1."""
    n, m = len(sample), len(reference)
    low, high = NONE
    if min(n, m) > 1:
        ranks = stats.rankdata(np.concatenate([sample, reference]))
        above = (ranks[:n] - stats.rankdata(sample)) / m
        below = (ranks[n:] - stats.rankdata(reference)) / n
        area, error = above.mean(), math.sqrt(above.var(ddof=1) / n + below.var(ddof=1) / m)
        if error > 0:
            reach = Z * error / (area * (1 - area))
            low, high = special.expit(special.logit(area) + np.array([-reach, reach]))
    return {"roc_area_lo": low, "roc_area_hi": high}


def share_pct(name: str, hits: np.ndarray) -> Row:
    """Wilson's interval of the share that is true."""
    low, high = NONE
    if len(hits):
        low, high = stats.binomtest(int(hits.sum()), len(hits)).proportion_ci(method="wilson")
    return {f"{name}_lo_pct": 100 * low, f"{name}_hi_pct": 100 * high}


def agreement(first: np.ndarray, second: np.ndarray) -> Row:
    """Bland and Altman's mean difference and limits of agreement, each with its interval."""
    change, n = differences(first, second), len(first)
    bias, spread = change.mean() if n else math.nan, sd(change)
    t_spread = stats.t.ppf(0.975, n - 1) * spread if n > 1 else math.nan
    row: Row = {}
    for name, sds in (("bias", 0.0), ("lower_limit", -_LIMITS_SD), ("upper_limit", _LIMITS_SD)):
        value = bias + sds * spread if sds else bias
        reach = t_spread * math.sqrt(1 / n + sds**2 / (2 * n - 2)) if n > 1 else math.nan
        row |= bounded(name, value, (value - reach, value + reach))
    return row | {"change_sd": spread}
