"""Pictures of a whole table."""

from collections.abc import Mapping
from itertools import cycle

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from torchrepol.cohort.results import cells
from torchrepol.report.canvas import INK, PALETTE, axes_or_new, has_glyphs, users_text

# Fewer values than this say more as points than as a histogram.
_FEW = 30


def plot_distribution(
    table: pd.DataFrame, column: str, *, by: str | None = None, ax: Axes | None = None
) -> Axes:
    """Draw a box plot of one column for each group, with a histogram or the single values.

    Groups of fewer than 30 values show the values. Whiskers reach at most 1.5 interquartile ranges.
    Each group's label gives its numbers of values and of missing values. If no installed font can
    draw a group's name, its number in sorted order is shown.

    Parameters
    ----------
    table : pandas.DataFrame
        A results table, as `tr.analyze` or `read_results` returns it.
    column : str
        The numeric column to draw.
    by : str, optional
        The column that names each record's group.
    ax : matplotlib.axes.Axes, optional
        The axes to draw on. By default a new pyplot figure is made.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.
    """
    ax, column = axes_or_new(ax), cells.find_column(table, column)
    values = cells.numbers(table[column])
    groups = {"all": pd.Series(True, table.index)} if by is None else cells.split(table, by)[0]
    ax.set_xlabel(column, **users_text(column))
    return draw_distribution(ax, values, groups)


def draw_distribution(ax: Axes, values: pd.Series, groups: Mapping[str, pd.Series]) -> Axes:
    """`plot_distribution`, given each group's rows as a mask."""
    edges = np.histogram_bin_edges(values.dropna(), 40)
    for row, ((name, members), colour) in enumerate(zip(groups.items(), cycle(PALETTE))):
        sample = values[members].dropna().to_numpy()
        missing = int(members.sum()) - len(sample)
        shown = _short(name) if has_glyphs(_short(name)) else f"group {row + 1}"
        label = f"{shown} (n = {len(sample)}{f', {missing} missing' if missing else ''})"
        place = ax.get_yaxis_transform()
        ax.text(0, 0.66 - row, label, transform=place, va="top", size=8, **users_text(label))
        if len(sample) >= _FEW:
            counts, _ = np.histogram(sample, edges)
            top = 0.14 - row + 0.34 * counts / counts.max()
            ax.stairs(top, edges, baseline=0.14 - row, fill=True, color=colour, alpha=0.45)
        else:
            ax.plot(sample, np.full(len(sample), 0.24 - row), "o", ms=3.5, color=colour, alpha=0.7)
        if len(sample):
            _box(ax, sample, -row, colour)
    ax.set(ylim=(0.75 - len(groups), 0.7), yticks=[])
    ax.locator_params("x", nbins=5)
    ax.spines["left"].set_visible(False)
    return ax


def _box(ax: Axes, sample: np.ndarray, y: float, colour: str) -> None:
    q1, median, q3 = np.percentile(sample, [25, 50, 75])
    near = np.abs(sample - (q1 + q3) / 2) <= 2 * (q3 - q1)
    ax.plot([sample[near].min(initial=q1), sample[near].max(initial=q3)], [y, y], lw=1, color=INK)
    ax.fill_between([q1, q3], y - 0.09, y + 0.09, color=colour, lw=0, zorder=3)
    ax.plot([median, median], [y - 0.1, y + 0.1], lw=1.6, color=INK, zorder=4)
    # Of outliers that would be drawn over each other, one is enough.
    far = sample[~near]
    far = far[np.unique(np.round(far / (np.ptp(sample) or 1), 3), return_index=True)[1]]
    ax.plot(far, np.full(len(far), y), "+", ms=4, mew=0.7, color=INK)


def _short(name: str) -> str:
    printable = "".join(c if c.isprintable() else " " for c in name)
    return printable[:27] + "…" if len(name) > 28 else printable
