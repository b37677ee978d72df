"""Pictures of the families `intervals`, `vcg`, `dynamics` and `alternans`, and of the trends."""

import datetime

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.ticker import FuncFormatter, MultipleLocator

from torchrepol import pipeline
from torchrepol.ecg.beats import Ecg
from torchrepol.errors import UsageError
from torchrepol.functional.twa import NOISE_BAND
from torchrepol.indices.intervals import Intervals
from torchrepol.indices.median_waves import find_waves
from torchrepol.indices.vcg import Vcg
from torchrepol.indices.vectors import vector_transform
from torchrepol.report.canvas import (
    BLUE,
    GREEN,
    GREY,
    INK,
    ORANGE,
    RED,
    array,
    axes_or_new,
    legend_above,
)
from torchrepol.report.curve_plots import Curves

_TRENDS = {
    "hr_bpm": "Heart rate",
    "qt_ms": "QT",
    "qtcf_ms": "QTcF",
    "tpe_ms": "T peak to T end",
    "t_amp_uv": "T amplitude",
    "t_rms_uv": "T height, RMS of the leads",
    "qrst_angle_deg": "QRS-T angle",
    "qtvi": "QT variability index",
    "twa_uv": "Alternans",
}


def plot_intervals(
    ecg: Ecg, settings: Intervals | None = None, *, record: int = 0, ax: Axes | None = None
) -> Axes:
    """Draw the median beat's magnitude over its accepted leads, with a bar for each interval.

    Parameters
    ----------
    ecg : Ecg
        The filtered records and their beats, from `tr.prepare`.
    settings : Intervals, optional
        The `intervals` section of a configuration; by default the default settings.
    record : int
        The position in the batch of the record to draw.
    ax : matplotlib.axes.Axes, optional
        The axes to draw on. By default a new pyplot figure is made.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.
    """
    ax, settings = axes_or_new(ax), settings or Intervals()
    ecg = ecg.averaged_by(settings.averaging)
    values = pipeline.measure_family(settings, ecg, {}).values
    pr, qrs, jtp, tpe, qt, tangent = (
        values[f"{name}_ms"][record].item()
        for name in ("pr", "qrs", "jtp", "tpe", "qt", "qt_tangent")
    )
    size_mv = np.linalg.norm(array(ecg.median_beat.wave[record]), axis=0)
    time_s = np.arange(len(size_mv)) / ecg.trace.fs - find_waves(ecg).qrs_on_s[record].item()
    first_ms, last_ms = -np.fmax(pr, 150) - 40, np.fmax(qt, 350) + 100
    shown = (1000 * time_s > first_ms) & (1000 * time_s < last_ms)
    ax.plot(1000 * time_s[shown], size_mv[shown], lw=1.2, color=INK)

    step_mv = 0.13 * max(size_mv.max(), 1e-3)
    bars = (
        ("PR", -pr, pr, 1, ORANGE),
        ("QRS", 0, qrs, 2, BLUE),
        ("JTp", qrs, jtp, 1, GREEN),
        ("Tpe", qrs + jtp, tpe, 2, GREEN),
        ("QT", 0, qt, 3, RED),
        ("QT by tangent", 0, tangent, 4, RED),
    )
    for name, from_ms, length_ms, row, colour in bars:
        if np.isfinite(from_ms + length_ms):
            ends_ms, height = (from_ms, from_ms + length_ms), -row * step_mv
            ax.plot(ends_ms, (height, height), "|-", lw=1.2, color=colour)
            ax.vlines(
                ends_ms, 0, np.interp(ends_ms, 1000 * time_s, size_mv) + step_mv / 2, GREY, lw=0.6
            )
            label = f"{name} {length_ms:.0f}"
            ax.text(sum(ends_ms) / 2, height, label, ha="center", va="bottom", size=7)
    ax.axhline(0, lw=0.6, color=GREY)
    ax.yaxis.set_major_formatter(FuncFormatter(lambda mv, _: f"{mv:g}" if mv >= 0 else ""))
    ax.set(xlabel="Time from the QRS onset (ms)", ylabel="Magnitude (mV)", xlim=(first_ms, last_ms))
    return ax


def plot_vector_loops(
    ecg: Ecg, settings: Vcg | None = None, *, record: int = 0, ax: Axes | None = None
) -> Axes:
    """Draw the QRS and T vector loops, and the direction of the ventricular gradient.

    The loops are projected on the plane of the mean QRS and T vectors.

    Parameters
    ----------
    ecg : Ecg
        The filtered records and their beats, from `tr.prepare`.
    settings : Vcg, optional
        The `vcg` section of a configuration; by default the default settings.
    record : int
        The position in the batch of the record to draw.
    ax : matplotlib.axes.Axes, optional
        The axes to draw on. By default a new pyplot figure is made.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.
    """
    ax, settings, waves = axes_or_new(ax), settings or Vcg(), find_waves(ecg)
    xyz = vector_transform(ecg, settings.leads, rebuild=settings.rebuild_lead).matrix[record]
    spans = (waves.qrs_on_s, waves.qrs_end_s), (waves.qrs_end_s, waves.t_end_s)
    loops = array(xyz @ waves.between(*spans)[:, record])
    areas = loops.mean(-1) * np.array([[(last - first)[record].item()] for first, last in spans])
    plane, coordinates = np.linalg.qr(areas.T)
    plane = plane * np.where(coordinates.diagonal() < 0, -1, 1)
    reach = np.linalg.norm(loops, axis=1).max(-1)
    for loop, name, colour in zip(loops, ("QRS", "T"), (BLUE, GREEN), strict=True):
        ax.plot(*plane.T @ loop, lw=1.2, color=colour, label=name)
    arrows = zip((*areas, areas.sum(0)), (*reach, 0.7 * reach[0]), (BLUE, GREEN, RED), strict=True)
    for area, length, colour in arrows:
        x, y = length * (area @ plane) / max(float(np.linalg.norm(area)), 1e-12)
        ax.plot([0, x], [0, y], "--", lw=1, color=colour, label="gradient" * (colour == RED))
    ax.set_aspect("equal", "datalim")
    ax.set(xlabel="Along the mean QRS vector (mV)", ylabel="Towards the mean T vector (mV)")
    legend_above(ax)
    return ax


def plot_qt_series(curves: Curves, *, ax: Axes | None = None) -> Axes:
    """Draw the beat-to-beat QT series behind `qtv_sd_ms`, before trend and noise are removed.

    Parameters
    ----------
    curves : mapping of str to ndarray
        One record's curves, from `Run.curves`.
    ax : matplotlib.axes.Axes, optional
        The axes to draw on. By default a new pyplot figure is made.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.
    """
    ax, (time_s, _, qt_ms) = axes_or_new(ax), _rows(curves["qt_series"]).T
    ax.plot(time_s, qt_ms, ".-", ms=3, lw=0.4, color=BLUE)
    ax.set(xlabel="Time (s)", ylabel="QT (ms)")
    return ax


def plot_qt_rr(curves: Curves, *, ax: Axes | None = None) -> Axes:
    """Draw QT against the preceding RR interval, and against RR corrected for QT hysteresis.

    Parameters
    ----------
    curves : mapping of str to ndarray
        One record's curves, from `Run.curves`.
    ax : matplotlib.axes.Axes, optional
        The axes to draw on. By default a new pyplot figure is made.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.
    """
    ax, (_, rr_ms, adapted_ms, qt_ms) = axes_or_new(ax), _rows(curves["qt_rr"]).T
    ax.plot(rr_ms, qt_ms, ".", ms=3, mew=0, color=GREY, label="own RR")
    ax.plot(adapted_ms, qt_ms, ".", ms=3, mew=0, color=BLUE, label="with the lag")
    ends_ms = np.array([adapted_ms.min(), adapted_ms.max()])
    ax.plot(ends_ms, np.polyval(np.polyfit(adapted_ms, qt_ms, 1), ends_ms), lw=1, color=RED)
    ax.set(xlabel="RR (ms)", ylabel="QT (ms)")
    legend_above(ax)
    return ax


def plot_alternans(curves: Curves, *, ax: Axes | None = None) -> Axes:
    """Draw the beat-to-beat spectrum of the ST-T wave. Alternans peaks at 0.5 cycles per beat.

    Parameters
    ----------
    curves : mapping of str to ndarray
        One record's curves, from `Run.curves`.
    ax : matplotlib.axes.Axes, optional
        The axes to draw on. By default a new pyplot figure is made.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.
    """
    ax, power = axes_or_new(ax), curves["twa_spectrum_uv2"]
    cycles = np.linspace(0, 0.5, len(power))
    ax.axvspan(*NOISE_BAND, color=GREY, alpha=0.25, lw=0, label="noise band")
    ax.plot(cycles, power, lw=1, color=BLUE)
    ax.plot(0.5, power[-1], "o", ms=4, color=RED, label="alternans")
    ax.set(xlabel="Cycles per beat", ylabel="Power (µV²)", xlim=(0, 0.52), ylim=(0, None))
    legend_above(ax)
    return ax


def trend_columns(trends: pd.DataFrame) -> dict[str, str]:
    """The main columns of a record's trends that have values, with their titles."""
    filled = {
        name: text for name, text in _TRENDS.items() if name in trends and trends[name].count()
    }
    if "t_amp_uv" in filled:
        filled.pop("t_rms_uv", None)
    return filled


def plot_trends(trends: pd.DataFrame, column: str = "qtcf_ms", *, ax: Axes | None = None) -> Axes:
    """Draw one column of a long record's trends, against the time of day if that is known.

    Parameters
    ----------
    trends : pandas.DataFrame
        One record's rows of `trends.csv`, from `Run.trends_of`.
    column : str
        The numeric column to draw.
    ax : matplotlib.axes.Axes, optional
        The axes to draw on. By default a new pyplot figure is made.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.
    """
    units = {c.name: c.unit for c in pipeline.TABLES["trends"] if c.kind != "text"}
    if column not in units:
        raise UsageError(f"column: expected one of {', '.join(units)}, got {column!r}")
    if trends.empty:
        raise UsageError("trends: expected the rows of one long record, got none")
    ax, clock = axes_or_new(ax), trends["time_of_day"].iloc[0]
    minutes = trends[["start_s", "end_s"]].to_numpy(float) / 60
    if known := isinstance(clock, str) and clock:
        start = datetime.time.fromisoformat(known)
        minutes += 60 * start.hour + start.minute + start.second / 60 - minutes[0, 0]
    values = trends[column].astype(float).to_numpy()
    ax.plot(minutes.mean(1), values, ".-", ms=4, lw=1, color=BLUE)

    step = next(
        (each for each in (2, 5, 10, 30, 60, 120, 360) if np.ptp(minutes) <= 13 * each), 720
    )
    ax.xaxis.set_major_locator(MultipleLocator(step))
    hours = 24 if known else np.inf
    ax.xaxis.set_major_formatter(
        FuncFormatter(lambda m, _: f"{m // 60 % hours:02.0f}:{m % 60:02.0f}")
    )
    ax.set(
        xlabel="Time of day" if known else "Time from the start (h:min)",
        ylabel=_TRENDS.get(column, column) + (f" ({units[column]})" if units[column] else ""),
        xlim=(minutes[0, 0], minutes[-1, 1]),
    )
    return ax


def _rows(curve: np.ndarray) -> np.ndarray:
    return curve[np.isfinite(curve).all(1)]
