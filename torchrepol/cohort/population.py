"""Population profiles: the RR-bin profiles of a group's records, pooled."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Literal

import numpy as np
import pandas as pd
import torch

from torchrepol.cohort.results import cells
from torchrepol.cohort.results.run import Run
from torchrepol.ecg.trace import WORKING_RATE_HZ
from torchrepol.errors import UsageError
from torchrepol.indices.profile.median_beats import AFTER_S, BEFORE_S
from torchrepol.indices.profile.t_amplitude import fit_line, t_peaks
from torchrepol.ops.masked import masked_median
from torchrepol.ops.windows import interpolate

_TIME_MS = 1000 * (
    np.arange(round((BEFORE_S + AFTER_S) * WORKING_RATE_HZ)) / WORKING_RATE_HZ - BEFORE_S
)
_R_SAMPLE = round(BEFORE_S * WORKING_RATE_HZ)
_LINE_COLUMNS = ("slope_per_s", "slope_lo_per_s", "slope_hi_per_s", "p", "r2")


@dataclass(frozen=True, eq=False)
class PopulationProfiles:
    """The profile of each group, in units of the R amplitude."""

    table: pd.DataFrame
    """One row for each group: the numbers of records with and without a profile, their leads, the
    number of bins, and the slope of T amplitude against RR (in R amplitudes per second) with its
    95 % interval, p-value and R².
    """
    curves: dict[str, dict[str, np.ndarray]]
    """For each group that has a profile, the same `profile_*` curves as a record has. Amplitudes
    are relative to the R peak, and counts are numbers of records.
    """
    own_amplitudes: dict[str, list[tuple[np.ndarray, np.ndarray]]] = field(default_factory=dict)
    """For each group, every record's RR bins in ms and its T amplitudes relative to its R peak."""


def population_profiles(
    run: Run,
    *,
    by: str | None = None,
    groups: Mapping[str, pd.Series] | None = None,
    min_records: int | Literal["most"] = 1,
) -> PopulationProfiles:
    """Pool the RR-bin profiles of each group of records.

    Each median beat is divided by its R amplitude. In each RR bin the median over the group's
    records is taken, and a line is fitted to its T amplitudes against RR. The run's setting
    `profile.population` says which records are included.

    Parameters
    ----------
    run : Run
        A finished analysis, from `open_run`.
    by : str, optional
        The column that names each record's group. Without `by` or `groups`, the cohort is one group
        named `all`.
    groups : mapping of str to boolean Series, optional
        In place of `by`: each group's rows of `run.table`.
    min_records : int or "most"
        The minimum number of records in an RR bin. `"most"` means more than half of the group.

    Returns
    -------
    PopulationProfiles
        A `table` with each group's slope, and `curves` that `tr.report.plot_waterfall` can draw.

    References
    ----------
    "Analysis of T-wave Amplitude Adaptation to Heart Rate Using RR-binning of Long-Term ECG
    Recordings", Computing in Cardiology 2010; 37: 369–372.
    """
    if min_records != "most" and min_records < 1:
        raise UsageError(f"min_records: expected 1 or more, got {min_records}")
    if by is not None and groups is not None:
        raise UsageError("expected by or groups, got both")
    results = run.table
    profiled = results["t_amp_slope_uv_per_ms"].notna()
    if run.config.profile.population == "all":
        tried = results.loc[results["profile_lead"].notna(), "record"]
        with_beats = [name for name in tried if "profile_beats_mv" in run.curves(name)]
        profiled = results["record"].isin(with_beats)
    if not profiled.any():
        raise UsageError(f"no record in {run.folder} has a profile; see its profile_reason column")
    if by is not None:
        groups, _ = cells.split(results, cells.find_column(results, by))
    elif groups is None:
        groups = {"all": pd.Series(True, results.index)}

    rows, curves, own_amplitudes = [], {}, {}
    for group, members in groups.items():
        counted = results[members & profiled]
        least = len(counted) // 2 + 1 if min_records == "most" else min_records
        shared = f" and {least} records or more" * (least > 1)
        row = {
            "group": group,
            "n": len(counted),
            "missing": int((members & ~profiled).sum()),
            "leads": ", ".join(sorted(set(counted["profile_lead"]))),
            "n_bins": 0,
            **dict.fromkeys(_LINE_COLUMNS, np.nan),
            "reason": f"fewer than {run.config.profile.min_bins} RR bins with a T peak{shared}",
            "min_records": least,
        }
        if len(counted):
            curves[group], line = _pool(run, list(counted["record"]), least)
            own_amplitudes[group] = [_amplitudes(run.curves(name)) for name in counted["record"]]
            row["n_bins"] = int(np.isfinite(curves[group]["profile_t_peak_mv"]).sum())
            row |= line | {"reason": ""} if line else {}
        rows.append(row)
    return PopulationProfiles(pd.DataFrame(rows), curves, own_amplitudes)


def _pool(
    run: Run, names: Sequence[str], min_records: int
) -> tuple[dict[str, np.ndarray], dict[str, float]]:
    """Return a group's curves, and its regression line if it has enough bins."""
    # Bins that are one sample wide differ with the sampling rate. Use the widest for all records.
    rr_ms = torch.from_numpy(min((run.curves(name)["profile_rr_ms"] for name in names), key=len))
    each = torch.stack([_normalized(run.curves(name), rr_ms.numpy()) for name in names], -1)
    present = each[:, :1].isfinite()
    beats = torch.stack([masked_median(*one) for one in zip(each, present, strict=True)])
    counts = present.sum((1, 2))
    peak_ms, peak = t_peaks(
        beats, rr_ms, fs=WORKING_RATE_HZ, r_s=BEFORE_S, settings=run.config.beats.delineation
    )
    full = counts >= min_records
    found = full & peak_ms.isfinite()
    line, enough = fit_line(rr_ms / 1000, peak, found), found.sum() >= run.config.profile.min_bins

    curves = {
        "profile_rr_ms": rr_ms.numpy(),
        "profile_counts": counts.numpy(),
        "profile_time_ms": _TIME_MS.copy(),
        "profile_beats_mv": beats.where(full[:, None], np.nan).numpy(),
        "profile_t_peak_ms": peak_ms.where(found, np.nan).numpy(),
        "profile_t_peak_mv": peak.where(found, np.nan).numpy(),
        "profile_line_mv": line.fitted.where(found & enough, np.nan).numpy(),
    }
    numbers = map(float, (line.slope, line.low, line.high, line.p, line.r2))
    return curves, dict(zip(_LINE_COLUMNS, numbers, strict=True)) if enough else {}


def _amplitudes(curves: dict[str, np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    r_mv = curves["profile_beats_mv"][:, np.nanargmin(np.abs(curves["profile_time_ms"]))]
    return curves["profile_rr_ms"], curves["profile_t_peak_mv"] / np.abs(r_mv)


def _normalized(curves: dict[str, np.ndarray], rr_ms: np.ndarray) -> torch.Tensor:
    """Return `(bin, time)` beats divided by their R amplitude, on axes common to all rates."""
    nearest = np.abs(curves["profile_rr_ms"] - rr_ms[:, None]).argmin(1)
    time_ms = curves["profile_time_ms"]
    position = np.interp(_TIME_MS, time_ms, np.arange(len(time_ms)))
    beats = interpolate(*map(torch.from_numpy, (curves["profile_beats_mv"][nearest], position)))
    return beats / beats[:, _R_SAMPLE, None].abs()
