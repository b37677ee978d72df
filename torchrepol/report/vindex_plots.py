"""Diagnostic plots of the V-index's three fits, from a record's saved curves."""

import numpy as np
from matplotlib.axes import Axes

from torchrepol.indices.vindex.inside import leads_of
from torchrepol.report.canvas import PALETTE, axes_or_new, legend_above
from torchrepol.report.curve_plots import Curves


def plot_dominant_t(curves: Curves, *, ax: Axes | None = None) -> Axes:
    """Each method's dominant T wave over the T window, with the rounds that its fit took."""
    ax, time_ms = axes_or_new(ax), curves["v_index_time_ms"]
    fits = zip(curves["v_index_dominant_t"], curves["v_index_rounds"], PALETTE, strict=False)
    for number, (wave, rounds, colour) in enumerate(fits, 1):
        if np.isfinite(wave).any():
            ax.plot(time_ms, -wave, color=colour, label=f"{number}: {rounds:.0f} rounds")
    legend_above(ax)
    ax.set(xlabel="Time from the QRS (ms)", ylabel="−Td (mV/ms)")
    return ax


def plot_lead_factors(curves: Curves, *, ax: Axes | None = None) -> Axes:
    """Each beat's w2 against its w1, about their means, in the lead whose w1 varies most."""
    ax, factors = axes_or_new(ax), np.stack([curves["v_index_w1"], curves["v_index_w2"]])
    w1, w2 = np.ma.masked_invalid(factors).anom(axis=2)
    lead = w1.std(1).mean(0).argmax()
    for number, (first, second, colour) in enumerate(zip(w1, w2, PALETTE, strict=False), 1):
        if first[:, lead].count():
            label = f"{number}: {second[:, lead].std() / first[:, lead].std():.0f} ms"
            ax.plot(first[:, lead], second[:, lead], ".", ms=3, color=colour, label=label)
    legend_above(ax)
    name = leads_of(w1.shape[-1])[lead]
    ax.set(xlabel=f"w1 in lead {name} (ms)", ylabel="w2 (ms²)")
    return ax


def plot_lead_v_indices(curves: Curves, *, ax: Axes | None = None) -> Axes:
    """Each lead's own V-index by each method."""
    ax, by_lead_ms = axes_or_new(ax), curves["v_index_by_lead_ms"]
    names = leads_of(by_lead_ms.shape[-1])
    for number, (values, colour) in enumerate(zip(by_lead_ms, PALETTE, strict=False), 1):
        ax.plot(values, "o", ms=4, color=colour, label=f"Method {number}")
    legend_above(ax)
    ax.set_xticks(range(len(names)), names, rotation=90)
    ax.set(ylabel="V-index (ms)", ylim=(0, None))
    return ax
