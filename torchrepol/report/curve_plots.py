"""Pictures of the curves that `analyze` saves, as `Run.curves` gives them."""

from collections.abc import Mapping
from typing import Literal

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.colors import LinearSegmentedColormap

from torchrepol.indices.aune import STEP_HZ
from torchrepol.report.canvas import BLUE, GREY, INK, PALETTE, RED, axes_or_new, legend_above

Curves = Mapping[str, np.ndarray]

_MOST_WATERFALL_LINES = 30
# The mean of an RR bin with less of the beats is mostly noise.
_LEAST_SHOWN_SHARE = 0.01
_AUNE_BANDS_HZ = ((2, 5), (10, 35))


def plot_energy_curve(
    energy_pct: np.ndarray, *, label: str | None = None, ax: Axes | None = None
) -> Axes:
    """Draw the T waves' cumulative energy curve and spectrum, with the two AUNE bands shaded.

    To compare curves, call it again with the same axes and another label.

    Parameters
    ----------
    energy_pct : ndarray, shape (frequency,)
        The curve `energy_pct` of `Run.curves`: the energy in %, from 0 Hz in steps of 0.1 Hz.
    label : str, optional
        The curve's name in the legend.
    ax : matplotlib.axes.Axes, optional
        The axes to draw on. By default a new pyplot figure is made.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.
    """
    ax, frequency_hz = axes_or_new(ax), np.arange(len(energy_pct)) * STEP_HZ
    if not ax.lines:
        for low_hz, high_hz in _AUNE_BANDS_HZ:
            ax.axvspan(low_hz, high_hz, color=GREY, alpha=0.15, lw=0)
    colour = PALETTE[len(ax.lines) % len(PALETTE)]
    ax.plot(frequency_hz, energy_pct, color=colour, label=label)
    ax.fill_between(frequency_hz, np.diff(energy_pct, prepend=0), color=colour, alpha=0.6, lw=0.5)
    ax.set(xlabel="Frequency (Hz)", ylabel="Energy (%)", xlim=(0, 36), ylim=(0, 102))
    if label is not None:
        for text in ax.legend(ax.lines, [str(line.get_label()) for line in ax.lines]).get_texts():
            text.set_parse_math(False)
    return ax


def plot_rr_histogram(curves: Curves, *, min_beats: int = 50, ax: Axes | None = None) -> Axes:
    """Draw the RR histogram of TMR, marking the median bin and the two bins that are compared.

    Parameters
    ----------
    curves : mapping of str to ndarray
        One record's curves, from `Run.curves`.
    min_beats : int
        The height of the dotted line: the count that a bin must exceed (`tmr.min_beats`).
    ax : matplotlib.axes.Axes, optional
        The axes to draw on. By default a new pyplot figure is made.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.
    """
    ax, rr_ms, counts = axes_or_new(ax), curves["tmr_rr_ms"], curves["tmr_rr_counts"]
    width_ms, filled = rr_ms[1] - rr_ms[0], rr_ms[counts > 0]
    ax.stairs(counts, np.append(rr_ms, rr_ms[-1] + width_ms) - width_ms / 2, fill=True, color=GREY)
    ax.axhline(min_beats, ls=":", lw=1, color=INK)
    chosen = [*curves.get("tmr_end_rr_ms", [np.nan] * 2), curves.get("tmr_median_rr_ms", np.nan)]
    for at_ms, colour, label in zip(chosen, PALETTE, ("short", "long", "median"), strict=False):
        if np.isfinite(at_ms):
            ax.bar(at_ms, np.interp(at_ms, rr_ms, counts), width_ms, color=colour, label=label)
            ax.axvline(float(at_ms), lw=0.6, color=colour)
    if len(filled):
        ax.set_xlim(filled[0] - 3 * width_ms, filled[-1] + 3 * width_ms)
        legend_above(ax)
    ax.set(xlabel="RR (ms)", ylabel="Beats")
    return ax


def plot_warped_waves(
    curves: Curves, *, ax: Axes | None = None, index: Literal["tmr", "tmr_all"] = "tmr"
) -> Axes:
    """Draw the T waves at a short and a long RR, joining the points that the warp matches.

    Parameters
    ----------
    curves : mapping of str to ndarray
        One record's curves, from `Run.curves`.
    ax : matplotlib.axes.Axes, optional
        The axes to draw on. By default a new pyplot figure is made.
    index : {"tmr", "tmr_all"}
        The index whose waves are drawn.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.
    """
    ax, time_ms, matched_ms = (
        axes_or_new(ax),
        curves[f"{index}_time_ms"],
        curves[f"{index}_warp_ms"],
    )
    waves = curves["tmr_mean_waves_mv" if index == "tmr" else "tmr_all_waves_mv"]
    matched = np.interp(matched_ms, time_ms[1], waves[1])
    ax.plot([time_ms[0, ::4], matched_ms[::4]], [waves[0, ::4], matched[::4]], lw=0.6, color=GREY)
    for end, rr_ms in enumerate(curves[f"{index}_end_rr_ms"]):
        ax.plot(time_ms[end], waves[end], color=PALETTE[end], label=f"RR {rr_ms:.0f} ms")
    origin = "centre of gravity" if time_ms[0, 0] < 0 else "T onset"
    ax.set(xlabel=f"Time from the {origin} (ms)", ylabel="mV")
    legend_above(ax)
    return ax


def plot_restitution_bins(curves: Curves, *, ax: Axes | None = None) -> Axes:
    """Draw the mean T wave at each RR, from which `tmr_all` is fitted.

    Two bars mark the windows that are compared at the short and the long RR.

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
    ax, time_ms, weights = (
        axes_or_new(ax),
        curves["tmr_all_bin_time_ms"],
        curves["tmr_all_bin_weights"],
    )
    windows_ms, ends_ms = curves["tmr_all_window_ms"], curves["tmr_all_end_rr_ms"]
    margin_ms = 0.2 * np.ptp(windows_ms)
    shown = (time_ms > windows_ms.min() - margin_ms) & (time_ms < windows_ms.max() + margin_ms)
    full = weights >= _LEAST_SHOWN_SHARE * weights.sum()
    waves = curves["tmr_all_bin_waves_mv"][full][:, shown]
    waves = waves - waves[:, [np.abs(time_ms[shown] - windows_ms[:, 0].mean()).argmin()]]
    colours = LinearSegmentedColormap.from_list("rr", [BLUE, GREY, RED])
    for wave, rr_ms in zip(waves, curves["tmr_all_bin_rr_ms"][full], strict=True):
        ax.plot(time_ms[shown], wave, lw=0.8, color=colours(np.interp(rr_ms, ends_ms, (0, 1))))
    for end, rr_ms in enumerate(ends_ms):
        level = waves.min() - 0.05 * (end + 1) * np.ptp(waves)
        ax.plot(windows_ms[end], [level] * 2, lw=3, color=PALETTE[end], label=f"RR {rr_ms:.0f} ms")
    ax.set(xlabel="Time from R (ms)", ylabel="mV")
    legend_above(ax)
    return ax


def plot_bin_waves(
    curves: Curves, *, end: int = 0, preliminary: bool = False, ax: Axes | None = None
) -> Axes:
    """Draw a sample of the warped T waves in one of TMR's two RR bins, with their mean.

    Parameters
    ----------
    curves : mapping of str to ndarray
        One record's curves, from `Run.curves`.
    end : {0, 1}
        The bin: 0 for the short RR, and 1 for the long one.
    preliminary : bool
        Whether to draw the waves as they were before truncation and the selection by Spearman
        correlation.
    ax : matplotlib.axes.Axes, optional
        The axes to draw on. By default a new pyplot figure is made.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.
    """
    ax, prefix = axes_or_new(ax), "tmr_preliminary" if preliminary else "tmr_beat"
    waves, mean = curves[f"{prefix}_waves_mv"][end], curves[f"{prefix}_mean_mv"][end]
    time_ms = np.linspace(0, curves[f"{prefix}_duration_ms"][end], len(mean))
    ax.plot(time_ms, waves.T, lw=0.5, color=INK, alpha=0.6)
    label = f"Mean at RR {curves['tmr_end_rr_ms'][end]:.0f} ms"
    ax.plot(time_ms, mean, lw=2, color=RED, label=label)
    ax.set(xlabel="Time from the T onset (ms)", ylabel="mV")
    legend_above(ax)
    return ax


def plot_waterfall(curves: Curves, *, ax: Axes | None = None) -> Axes:
    """Draw the median beat of each RR bin, offset vertically by its RR, and mark the T peaks.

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
    ax, beats = axes_or_new(ax), curves["profile_beats_mv"]
    full = np.isfinite(beats).any(1)
    time_ms, rr_ms, beats = curves["profile_time_ms"], curves["profile_rr_ms"][full], beats[full]
    # The T waves set the scale; the QRS complexes may leave the picture.
    span_ms, t_waves = max(np.ptp(rr_ms), 50), beats[:, (time_ms > 100) & (time_ms < 450)]
    gain = 0.45 * span_ms / max(np.nanmax(np.abs(t_waves)), 1e-6)
    shown = slice(None, None, -(-len(rr_ms) // _MOST_WATERFALL_LINES))
    before_next_qrs = time_ms < rr_ms[:, None] - 100
    raised = np.where(before_next_qrs, rr_ms[:, None] + gain * beats, np.nan)[shown]
    lines = LineCollection([np.column_stack([time_ms, beat]) for beat in raised], cmap="viridis")
    lines.set(array=rr_ms[shown], linewidth=0.7)
    ax.add_collection(lines)
    if "profile_t_peak_ms" in curves:
        peaks = curves["profile_t_peak_ms"][full], rr_ms + gain * curves["profile_t_peak_mv"][full]
        ax.plot(*peaks, ".-", ms=2, lw=1, color=RED, label="T peak")
        legend_above(ax)
    top, bottom = (gain * extreme for extreme in (np.nanmax(t_waves), np.nanmin(t_waves)))
    ax.set_ylim(
        rr_ms[0] + min(bottom, 0) - 0.15 * span_ms, rr_ms[-1] + max(top, 0) + 0.15 * span_ms
    )
    ax.set(xlabel="Time from the R peak (ms)", ylabel="RR (ms)", xlim=(time_ms[0], time_ms[-1]))
    return ax


def plot_t_amplitude(curves: Curves, *, ax: Axes | None = None) -> Axes:
    """Draw the T amplitude of each RR bin, and the regression line.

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
    ax, rr_ms = axes_or_new(ax), curves["profile_rr_ms"]
    ax.plot(rr_ms, 1000 * curves["profile_t_peak_mv"], "o", ms=3, color=BLUE)
    if "profile_line_mv" in curves:
        fitted = np.isfinite(curves["profile_line_mv"])
        ax.plot(rr_ms[fitted], 1000 * curves["profile_line_mv"][fitted], color=RED)
    ax.set(xlabel="RR (ms)", ylabel="T amplitude (µV)")
    return ax
