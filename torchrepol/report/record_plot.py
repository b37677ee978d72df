"""One record on one sheet, as the review page shows it."""

import textwrap
from typing import Any

import numpy as np
import torch
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from torchrepol import pipeline
from torchrepol.config import Config
from torchrepol.ecg.beats import Ecg
from torchrepol.errors import UsageError
from torchrepol.records import Record
from torchrepol.report import findings, tracings
from torchrepol.report.canvas import BLUE, GREEN, GREY, INK, RED, page_style, users_text
from torchrepol.report.ecg_plots import plot_median_beat

_MM_PER_S, _MM_PER_MV, _MM_PER_IN = 25, 10, 25.4
_LONGEST_STRIP_S = 60
# The sheet's layout, in mm.
_MARGIN, _TITLE, _BEAT, _GAP, _GUTTER, _LEAST_PAPER = 14, 16, 85, 22, 15, 250
_FINE_LINE, _HEAVY_LINE = "#fae3e3", "#efb5b5"
_LINE_LETTERS, _LINES = 64, 19


@torch.inference_mode()
def plot_record(
    record: Record, config: Config | None = None, *, start_s: float = 0.0, duration_s: float = 10.0
) -> Figure:
    """Analyze a record, and draw its median beat, its main values and all leads on ECG paper.

    Printed at its own size, the paper has 25 mm/s and 10 mm/mV.

    Parameters
    ----------
    record : Record
        The record, from `tr.read`.
    config : Config, optional
        The settings of the analysis.
    start_s, duration_s : float
        The start and the length of the segment on the paper, in seconds; at most 60 s are drawn.
        The values are always those of the whole record.

    Returns
    -------
    matplotlib.figure.Figure
        A new pyplot figure.
    """
    if not isinstance(record, Record):
        raise UsageError(f"record: expected what tr.read returns, got {type(record).__name__}")
    if not 0 <= start_s < record.duration_s:
        raise UsageError(f"start_s: expected 0 to {record.duration_s:g}, got {start_s!r}")
    if not 0 < duration_s <= _LONGEST_STRIP_S:
        raise UsageError(f"duration_s: expected 0 to {_LONGEST_STRIP_S}, got {duration_s!r}")
    from matplotlib import pyplot

    config = config or Config()
    ecg = pipeline.prepare([record], config)
    (row,) = pipeline.rows(pipeline.measure(ecg, config, tables=False), config)
    strip = tracings.read_strip(
        record, start_s=start_s, duration_s=duration_s, filtered_by=config.filter
    )
    paper = np.array([_GUTTER + _MM_PER_S * duration_s, _MM_PER_MV * strip.height_mv])
    inner = max(paper[0], _LEAST_PAPER)
    size = np.array([inner + 2 * _MARGIN, _MARGIN + paper[1] + _GAP + _BEAT + _TITLE])
    with page_style():
        figure = pyplot.figure(figsize=size / _MM_PER_IN)

        def axes(left: float, bottom: float, width: float, height: float) -> Axes:
            return figure.add_axes(tuple(np.array([left, bottom, width, height]) / [*size, *size]))

        above = _MARGIN + paper[1] + _GAP
        plot_median_beat(ecg, ax=axes(_MARGIN + 4, above, 0.5 * inner, _BEAT))
        _write_values(axes(_MARGIN + 0.6 * inner, above, 0.4 * inner, _BEAT), row)
        _draw_paper(axes(_MARGIN, _MARGIN, *paper), strip, ecg, duration_s)
        place = _MARGIN / size[0], 1 - 7 / size[1]
        figure.text(*place, record.name, size=13, weight="bold", **users_text(record.name))
    return figure


def _write_values(ax: Axes, row: findings.Row) -> None:
    lines = [(line, "", "", RED) for line in _wrapped("Look at this: ", row.get("review"))]
    lines.append(("Rhythm", row["rhythm"], "", INK))
    shown = findings.headline(row)
    lines += [(f.label + "*" * f.own, f"{f.value} {f.unit}", f.doubt, INK) for f in shown]
    for reason, labels in findings.headline_gaps(row).items():
        lines += [(line, "", "", INK) for line in _wrapped(f"No {' · '.join(labels)}: ", reason)]
    if any(finding.own for finding in shown):
        lines += [(line, "", "", INK) for line in _wrapped("* ", findings.OWN_ESTIMATOR)]
    ax.set(ylim=(max(len(lines), _LINES), -0.5))
    ax.set_axis_off()
    for y, (label, value, doubt, colour) in enumerate(lines):
        ax.text(0, y, label, color=colour, size=8, parse_math=False)
        ax.text(0.38, y, value, weight="bold", color=colour, size=8)
        ax.text(0.63, y, doubt, color=colour, size=7)


def _wrapped(opening: str, text: str | None) -> list[str]:
    return textwrap.wrap(opening + text, _LINE_LETTERS) if text else []


def _draw_paper(ax: Axes, strip: tracings.StripView, ecg: Ecg, duration_s: float) -> None:
    left_s, stop_s = strip.start_s - _GUTTER / _MM_PER_S, strip.start_s + duration_s
    for step_mm, colour in ((1, _FINE_LINE), (5, _HEAVY_LINE)):
        line: dict[str, Any] = {"color": colour, "lw": 0.5, "zorder": 0}
        ax.vlines(np.arange(left_s, stop_s, step_mm / _MM_PER_S), -strip.height_mv, 0, **line)
        ax.hlines(-np.arange(0, strip.height_mv, step_mm / _MM_PER_MV), left_s, stop_s, **line)
    unused = tracings.unused_leads(ecg)
    for name, signal, down_mv in zip(strip.leads, strip.signal, strip.baselines_mv, strict=True):
        used = name not in unused
        ax.plot(strip.time_s, signal - down_mv, lw=0.7, color=INK if used else GREY)
        label = name if used else f"{name}\nleft out"
        style = {"va": "center", "weight": "bold", "size": 8, **users_text(name)}
        ax.text(left_s + 0.04, -down_mv, label, color=INK if used else RED, **style)
    # The calibration pulse: 1 mV for 0.2 s.
    pulse_s = strip.start_s + np.array([-0.28, -0.24, -0.24, -0.04, -0.04, 0])
    ax.plot(pulse_s, np.array([0, 0, 1, 1, 0, 0]) - strip.baselines_mv[0], lw=0.7, color=INK)

    beats = tracings.beat_times(ecg, start_s=strip.start_s, stop_s=stop_s)
    place: dict[str, Any] = {"transform": ax.get_xaxis_transform(), "lw": 0.6, "alpha": 0.6}
    ax.vlines(beats["qrs_on_s"][beats["usable"]], 0, 1, color=BLUE, ls=":", **place)
    ax.vlines(beats["t_end_s"][beats["usable"]], 0, 1, color=GREEN, ls=":", **place)
    spans = [(first, last - first) for first, last in tracings.left_out_spans(beats)]
    ax.broken_barh(spans, (0, 1), transform=ax.get_xaxis_transform(), fc=GREY, alpha=0.18)
    ax.set(xlim=(left_s, stop_s), ylim=(-strip.height_mv, 0), yticks=[], xlabel="Time (s)")
    ax.spines[:].set_visible(False)
    ax.set_title(
        f"{_MM_PER_S} mm/s, {_MM_PER_MV} mm/mV, {ecg.trace.band.low_hz:g} to "
        f"{ecg.trace.band.high_hz:g} Hz. Dotted: QRS onset and T end. Shaded: beats left out.",
        size=8,
    )
