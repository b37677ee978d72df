"""Pictures of one prepared record: the first of an `Ecg`, unless `record` says which."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection

from torchrepol.ecg.beats import Ecg
from torchrepol.ecg.fwaves import remove_f_waves
from torchrepol.indices.intervals import Intervals
from torchrepol.indices.vindex import VIndex, t_waves_and_dominant
from torchrepol.report.canvas import (
    BLUE,
    GREEN,
    GREY,
    INK,
    PALETTE,
    RED,
    array,
    axes_or_new,
    legend_above,
    users_text,
)
from torchrepol.report.tracings import view_beat

_TELLING_LEADS = ("II", "V2", "V5", "X", "Y", "Z")
_MOST_OVERLAID = 60
_MARKS = {
    "qrs_on_s": ("QRS onset", BLUE, ">"),
    "qrs_end_s": ("QRS end", BLUE, "<"),
    "t_on_s": ("T onset", GREEN, ">"),
    "t_peak_s": ("T peak", GREEN, "o"),
    "t_end_s": ("T end", GREEN, "<"),
}


def plot_strip(
    ecg: Ecg,
    *,
    record: int = 0,
    start_s: float = 0.0,
    duration_s: float = 8.0,
    ax: Axes | None = None,
) -> Axes:
    """Draw up to three filtered leads with each beat's marks, shading the excluded beats.

    Parameters
    ----------
    ecg : Ecg
        The filtered records and their beats, from `tr.prepare`.
    record : int
        The position in the batch of the record to draw.
    start_s, duration_s : float
        The start and the length of the segment to draw, in seconds.
    ax : matplotlib.axes.Axes, optional
        The axes to draw on. By default a new pyplot figure is made.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.
    """
    ax, trace, beats = axes_or_new(ax), ecg.trace, ecg.beats
    leads, span = _telling_leads(ecg, record)[:3], _span(ecg, record, start_s, duration_s)
    time_s = np.arange(span.start, span.stop) / trace.fs
    signal = array(trace.signal[record, leads, span])
    signal = np.where(array(trace.valid[record, leads, span]), signal, np.nan)
    offsets = _stack(ax, signal, [trace.leads[lead] for lead in leads])
    ax.plot(time_s, (signal + offsets[:, None]).T, lw=0.8, color=INK)

    for field, (label, colour, marker) in _MARKS.items():
        at_s = array(getattr(beats.marks, field)[record])
        at_s = at_s[(at_s >= start_s) & (at_s < span.stop / trace.fs)]
        heights = [np.interp(at_s, time_s, lead) if len(at_s) else at_s for lead in signal]
        points = np.tile(at_s, len(leads)), (np.array(heights) + offsets[:, None]).ravel()
        ax.plot(*points, marker, ms=5, mew=0, color=colour, label=label)
    r_s = array(beats.r_s[record][~beats.usable[record]])
    left_out = [(r - 0.1, 0.55) for r in r_s[(r_s > start_s - 1) & (r_s < start_s + duration_s)]]
    place = ax.get_xaxis_transform()
    ax.broken_barh(left_out, (0, 1), transform=place, fc=RED, alpha=0.1, label="beat left out")
    ax.set(xlabel="Time (s)", xlim=(start_s, max(span.stop / trace.fs, start_s + 1)))
    legend_above(ax)
    return ax


def plot_median_beat(
    ecg: Ecg, settings: Intervals | None = None, *, record: int = 0, ax: Axes | None = None
) -> Axes:
    """Draw the accepted leads of the median beat, with its QRS onset, T peak and T end.

    Parameters
    ----------
    ecg : Ecg
        The filtered records and their beats, from `tr.prepare`.
    settings : Intervals, optional
        The `intervals` section of a configuration. By default the median beat is that of `ecg`.
    record : int
        The position in the batch of the record to draw.
    ax : matplotlib.axes.Axes, optional
        The axes to draw on. By default a new pyplot figure is made.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.
    """
    ax = axes_or_new(ax)
    beat = view_beat(ecg.averaged_by(settings.averaging) if settings else ecg, record)
    shown = (beat.time_ms >= beat.shown_ms[0]) & (beat.time_ms <= beat.shown_ms[1])
    ax.axhline(0, lw=0.6, color=GREY)
    for number, (name, colour) in enumerate(zip(beat.leads, beat.colours, strict=True)):
        ax.plot(beat.time_ms[shown], beat.waves_mv[number, shown], lw=0.9, color=colour)
        style = {"color": colour, "size": 7, "weight": "bold", "ha": "right", **users_text(name)}
        offset = (10, -2 - 8 * number)
        ax.annotate(name, (1, 1), offset, "axes fraction", "offset points", va="top", **style)
    for field, line in (("qrs_on_s", "-"), ("t_peak_s", ":"), ("t_end_s", "-")):
        label, colour, _ = _MARKS[field]
        at_ms = beat.marks_ms.get(field.removesuffix("_s"), np.nan)
        ax.axvline(at_ms, ls=line, lw=1.2, color=colour, label=label)
    ax.set(xlabel="Time from the QRS (ms)", ylabel="mV")
    legend_above(ax)
    return ax


def plot_t_waves(
    ecg: Ecg, settings: VIndex | None = None, *, record: int = 0, ax: Axes | None = None
) -> Axes:
    """Overlay the T waves that the V-index's three methods fit, in up to three leads.

    The dashed line is the dominant T wave of Method 2, scaled by the lead's mean lead factor.

    Parameters
    ----------
    ecg : Ecg
        The filtered records and their beats, from `tr.prepare`.
    settings : VIndex, optional
        The `vindex` section of a configuration; by default the default settings.
    record : int
        The position in the batch of the record to draw.
    ax : matplotlib.axes.Axes, optional
        The axes to draw on. By default a new pyplot figure is made.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.
    """
    ax, ecg = axes_or_new(ax), _only(ecg, record)
    t_waves, fit = t_waves_and_dominant(ecg, settings or VIndex())
    beats, size = t_waves.beat_mask[0], int(t_waves.lengths[0])
    time_ms = 1000 * (t_waves.start_s.item() + np.arange(size) / t_waves.fs)
    accepted = [name for name, ok in zip(t_waves.leads, t_waves.lead_mask[0], strict=True) if ok]
    names = sorted(accepted, key=_telling_order)[:3] if beats.any() else []
    for name, colour in zip(names, PALETTE, strict=False):
        lead = t_waves.leads.index(name)
        waves = array(t_waves.waves[0, beats, lead, :size])
        waves = waves[:: -(-len(waves) // _MOST_OVERLAID)]
        lines = np.stack(np.broadcast_arrays(time_ms, waves), -1)
        ax.add_collection(LineCollection(list(lines), lw=0.5, color=colour, alpha=0.25))
        dominant = array(fit.w1[0, beats, lead].mean() * fit.dominant_t[0, 0, :size])
        ax.plot(time_ms, dominant, "--", lw=1, color=INK, label="dominant" * (name == names[0]))
        ax.plot([], [], color=colour, label=name)
    if names:
        legend_above(ax)
    ax.set(xlabel="Time from the QRS (ms)", ylabel="mV")
    return ax


def plot_f_wave_removal(
    ecg: Ecg,
    *,
    record: int = 0,
    start_s: float = 0.0,
    duration_s: float = 8.0,
    ax: Axes | None = None,
) -> Axes:
    """Draw one lead before and after f-wave removal, and the signal that was removed.

    The lead is V1 if that was accepted.

    Parameters
    ----------
    ecg : Ecg
        The filtered records and their beats, from `tr.prepare`.
    record : int
        The position in the batch of the record to draw.
    start_s, duration_s : float
        The start and the length of the segment to draw, in seconds.
    ax : matplotlib.axes.Axes, optional
        The axes to draw on. By default a new pyplot figure is made.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.
    """
    ax, ecg = axes_or_new(ax), _only(ecg, record)
    lead, span = _telling_leads(ecg, 0, first="V1")[0], _span(ecg, 0, start_s, duration_s)
    cleaned, atrial = remove_f_waves(ecg)
    after, removed = array(cleaned.trace.signal[0, lead, span]), array(atrial[0, lead, span])
    rows = np.stack([after + removed, after, removed])
    offsets = _stack(ax, rows, [ecg.trace.leads[lead], "after", "removed"])
    time_s = np.arange(span.start, span.stop) / ecg.trace.fs
    for row, colour in zip(rows + offsets[:, None], (INK, BLUE, RED), strict=True):
        ax.plot(time_s, row, lw=0.8, color=colour)
    ax.set(xlabel="Time (s)", xlim=(start_s, max(span.stop / ecg.trace.fs, start_s + 1)))
    return ax


def _only(ecg: Ecg, record: int) -> Ecg:
    return ecg.only_records(ecg.trace.lengths.new_tensor([record]))


def _telling_leads(ecg: Ecg, record: int, *, first: str = "") -> list[int]:
    """The record's leads by number: the good ones first, and of those the ones read first."""
    names, good = ecg.trace.leads, ecg.beats.good_leads[record].tolist()
    ranks = [
        (not ok, name != first, _telling_order(name)) for name, ok in zip(names, good, strict=True)
    ]
    return sorted(range(len(names)), key=ranks.__getitem__)


def _telling_order(lead: str) -> int:
    return (*_TELLING_LEADS, lead).index(lead)


def _span(ecg: Ecg, record: int, start_s: float, duration_s: float) -> slice:
    stop = min(ecg.trace.samples(start_s + duration_s), int(ecg.trace.lengths[record]))
    return slice(min(ecg.trace.samples(start_s), stop), stop)


def _stack(ax: Axes, signal: np.ndarray, names: list[str]) -> np.ndarray:
    """Offsets that set `(row, time)` one below the other; labels them, and draws a scale."""
    known = np.nan_to_num(signal)
    high, low = known.max(1, initial=0.05), known.min(1, initial=-0.05)
    gaps = 1.05 * (high[1:] - low[:-1])
    offsets = -np.concatenate([[0], gaps.cumsum()])
    ax.set_yticks(offsets, names, **users_text("".join(names)))
    scale_mv = 10.0 ** np.floor(np.log10((high[0] - low[-1] - offsets[-1]) / 1.5))
    place, foot = ax.get_yaxis_transform(), offsets[-1] + low[-1]
    ax.plot([1.003] * 2, [foot, foot + scale_mv], transform=place, color=INK, clip_on=False)
    label = f"{scale_mv:g} mV"
    ax.text(1.006, foot + scale_mv / 2, label, transform=place, rotation=90, va="center", size=7)
    return offsets
