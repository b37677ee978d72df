"""Kaplan-Meier curves and the log-rank test, by statsmodels."""

import math
import warnings

import numpy as np
import pandas as pd

from torchrepol.cohort.statistics.confidence import Z
from torchrepol.cohort.statistics.follow_up import FollowUp


def curve(follow_up: FollowUp) -> pd.DataFrame:
    """At 0, at each event and at the last time, with Greenwood's interval on the log-log scale."""
    from statsmodels.duration.survfunc import SurvfuncRight

    entry, time, event = follow_up.entry, follow_up.time, follow_up.event
    times = np.unique([0, *time[event], time.max()])
    with warnings.catch_warnings(action="ignore"):
        fit = SurvfuncRight(time, event.astype(int), entry=entry)
        step = np.searchsorted(fit.surv_times, times, "right")
        survival, error = np.r_[1, fit.surv_prob][step], np.r_[0, fit.surv_prob_se][step]
        reach = np.exp(Z * error / (survival * -np.log(survival)))
        low, high = survival**reach, survival ** (1 / reach)
    return pd.DataFrame(
        {"time": times, "at_risk": at_risk(follow_up, times), "survival": survival}
        | {"survival_lo": low, "survival_hi": high}
    )


def at_risk(follow_up: FollowUp, times: np.ndarray) -> np.ndarray:
    """The records that have entered before each time, and not ended before it."""
    # Those who enter at 0 are shown as at risk there.
    entered = np.searchsorted(np.sort(follow_up.entry), np.maximum(times, np.finfo(float).tiny))
    return entered - np.searchsorted(np.sort(follow_up.time), times)


def round_times(last: float) -> np.ndarray:
    """At most seven, from 0 to no later than `last`, for a figure's axis."""
    if not last > 0:
        return np.zeros(1)
    power = 10.0 ** math.floor(math.log10(last / 7))
    step = next(power * each for each in (1, 2, 5, 10, 20) if last < 7 * power * each)
    return np.round(step * np.arange(math.floor(last / step + 1e-9) + 1), 12)


def log_rank_p(follow_up: FollowUp, group: np.ndarray) -> float:
    """The p-value of the log-rank test, stratified if there are strata."""
    from statsmodels.duration.survfunc import survdiff

    if len(np.unique(group)) < 2 or not follow_up.event.any():
        return math.nan
    # `survdiff` fails if it is given both strata and entry times.
    entry, time = follow_up.on_one_axis()
    with warnings.catch_warnings(action="ignore"):
        try:
            return survdiff(time, follow_up.event.astype(int), group, entry=entry)[1]
        except np.linalg.LinAlgError:
            return math.nan
