"""Descriptive statistics and two-sided tests. They are NaN if a sample is too small."""

import math
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from scipy import stats

from torchrepol.errors import UsageError

Row = dict[str, Any]


def describe(sample: np.ndarray) -> Row:
    # statsmodels takes a second to import, which the report should not wait for.
    from statsmodels.stats.diagnostic import lilliefors

    q1, median, q3 = (percentile(sample, q) for q in (25, 50, 75))
    return {
        "median": median,
        "q1": q1,
        "q3": q3,
        "iqr": q3 - q1,
        "mean": sample.mean() if len(sample) else math.nan,
        "sd": sd(sample),
        "lilliefors_p": lilliefors(sample)[1] if len(sample) > 3 and varies(sample) else math.nan,
    }


def percentile(sample: np.ndarray, q: float) -> float:
    return float(np.percentile(sample, q)) if len(sample) else math.nan


def sd(sample: np.ndarray) -> float:
    return float(sample.std(ddof=1)) if len(sample) > 1 else math.nan


def median_change_pct(sample: np.ndarray, reference: np.ndarray) -> float:
    base = percentile(reference, 50)
    return 100 * (percentile(sample, 50) - base) / abs(base) if base else math.nan


def two_samples(sample: np.ndarray, reference: np.ndarray) -> Row:
    row = dict.fromkeys(("delta_median_pct", "roc_area", "mann_whitney_p", "welch_p"), math.nan)
    if len(sample) and len(reference):
        ranks = stats.mannwhitneyu(sample, reference)
        row["delta_median_pct"] = median_change_pct(sample, reference)
        row["roc_area"] = ranks.statistic / (len(sample) * len(reference))
        row["mann_whitney_p"] = ranks.pvalue
    if varies(sample) or varies(reference):
        row["welch_p"] = _p(stats.ttest_ind, sample, reference, equal_var=False)
    return row


def many_samples(samples: Sequence[np.ndarray]) -> Row:
    samples = [sample for sample in samples if len(sample)]
    testable = len(samples) > 1 and varies(np.concatenate(samples))
    spread = testable and any(map(varies, samples))
    return {
        "groups": len(samples),
        "anova_p": _p(stats.f_oneway, *samples) if spread else math.nan,
        "kruskal_wallis_p": _p(stats.kruskal, *samples) if testable else math.nan,
    }


def differences(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Second minus first, without the rounding error that would break ties: 4.8 - 4.6 is 0.2."""
    scale = np.maximum(np.abs(first), np.abs(second))
    # One grid for all, set by a typical value, so that a wild one cannot coarsen it.
    digits = 11 - math.floor(math.log10(np.median(scale[scale > 0]))) if scale.any() else 0
    return np.round(second - first, digits)


def paired_samples(first: np.ndarray, second: np.ndarray) -> Row:
    change = differences(first, second)
    return {
        "delta_median_pct": median_change_pct(second, first),
        "median_change": percentile(change, 50),
        "wilcoxon_p": _p(stats.wilcoxon, change) if change.any() else math.nan,
        "paired_t_p": _p(stats.ttest_rel, second, first) if varies(change) else math.nan,
    }


def contingency(counts: np.ndarray) -> Row:
    """Tests of `(group, level)` counts. Chi-square has Yates's correction on a 2 × 2 table."""
    counts = counts[counts.sum(1) > 0][:, counts.sum(0) > 0]
    row = dict.fromkeys(("chi_square_p", "least_expected", "fisher_p"), math.nan)
    if min(counts.shape) > 1:
        result = stats.chi2_contingency(counts)
        row |= {"chi_square_p": result.pvalue, "least_expected": result.expected_freq.min()}
    if counts.shape == (2, 2):
        row["fisher_p"] = stats.fisher_exact(counts).pvalue
    return row


def holm(p_values: Sequence[float]) -> np.ndarray:
    """Adjusted p-values. Pairs that could not be tested do not count."""
    # statsmodels' `multipletests` collects garbage at each call, which is slow beside torch.
    adjusted = np.array(p_values, dtype=float)
    order = adjusted.argsort()[: np.isfinite(adjusted).sum()]
    stepped = adjusted[order] * np.arange(len(order), 0, -1)
    adjusted[order] = np.maximum.accumulate(stepped).clip(max=1)
    return adjusted


def corrected(p_values: Sequence[float], correction: str) -> np.ndarray:
    """By Holm's method, or by Benjamini and Hochberg's false discovery rate (`fdr`)."""
    if correction not in ("holm", "fdr"):
        raise UsageError(f"correction: expected holm or fdr, got {correction!r}")
    if correction == "holm":
        return holm(p_values)
    adjusted = np.array(p_values, dtype=float)
    if (tested := np.isfinite(adjusted)).any():
        adjusted[tested] = stats.false_discovery_control(adjusted[tested])
    return adjusted


def varies(sample: np.ndarray) -> bool:
    return len(sample) > 1 and bool(np.ptp(sample) > 1e-12 * np.abs(sample).max())


def _p(test: Callable[..., Any], *samples: np.ndarray, **options: Any) -> float:
    # SciPy warns of a sample that is too small or constant, and gives NaN where that matters.
    with warnings.catch_warnings(action="ignore"):
        return float(test(*samples, **options).pvalue)
