"""Kaplan-Meier curves."""

from itertools import cycle
from typing import Any

import pandas as pd
from matplotlib.axes import Axes

from torchrepol.cohort.results import cells
from torchrepol.cohort.statistics import Comparison
from torchrepol.errors import UsageError
from torchrepol.report.canvas import PALETTE, axes_or_new, users_text
from torchrepol.report.labels import readable

_AXIS_LABELS_PT, _LINE_PT, _NAME_GAP_PT = 30, 12, 18


def plot_survival(comparison: Comparison, column: str, *, ax: Axes | None = None) -> Axes:
    """The curves of one column of `compare_survival`, with 95 % intervals and numbers at risk."""
    if "survival" not in comparison.tables:
        raise UsageError("comparison: expected one with curves, from compare_survival")
    ends, steps = (comparison.tables[name] for name in ("survival", "kaplan_meier"))
    cells.find_group(list(ends["column"].unique()), column, argument="column")
    ax, ends = axes_or_new(ax), ends[ends["column"] == column]
    for end, colour in zip(ends.itertuples(), cycle(PALETTE)):
        curve = steps[(steps["column"] == column) & (steps["group"] == end.group)]
        label = f"{end.group} ({end.ended} events in {end.followed})"
        ax.step(curve["time"], curve["survival"], where="post", color=colour, label=label)
        band = curve["time"], curve["survival_lo"], curve["survival_hi"]
        ax.fill_between(*band, step="post", color=colour, alpha=0.15, lw=0)
    p, title = ends["log_rank_p"].iloc[0], readable(column)
    ax.set_title(f"{title}, log-rank p = {p:.2g}" if p >= 0 else title, **users_text(title))
    ax.set(xlabel="Time", ylabel="Event-free proportion", xlim=(0, None), ylim=(0, 1.02))
    ax.legend(loc="best", frameon=False)
    if "at_risk" in comparison.tables:
        counts = comparison.tables["at_risk"]
        _numbers_at_risk(ax, counts[counts["column"] == column])
    return ax


def _numbers_at_risk(ax: Axes, counts: pd.DataFrame) -> None:
    """A line for each group below the axis, with a count under each tick."""

    def write(text: str, time: float, line: int, shift_pt: float = 0, **look: Any) -> None:
        below = shift_pt, -_AXIS_LABELS_PT - line * _LINE_PT
        look |= {"xycoords": ("data", "axes fraction"), "textcoords": "offset points"}
        look |= {"size": 8, "va": "top", "annotation_clip": False, **users_text(text)}
        ax.annotate(text, (time, 0), below, **look)

    ax.set_xticks(counts["time"].unique())
    write("Number at risk", 0, 0, -_NAME_GAP_PT, ha="right", weight="bold")
    groups = counts.groupby("group", sort=False)
    for line, ((group, own), colour) in enumerate(zip(groups, cycle(PALETTE)), 1):
        write(str(group), 0, line, -_NAME_GAP_PT, ha="right", color=colour)
        for time, count in zip(own["time"], own["at_risk"], strict=True):
            write(str(count), time, line, ha="center")
