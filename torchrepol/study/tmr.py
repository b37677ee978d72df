"""The TMR paper's table and figures, for Holters in groups of outcome."""

from collections.abc import Mapping, Sequence
from itertools import product

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from torchrepol.cohort.statistics import compare_groups, inference
from torchrepol.cohort.statistics.summary import p_text
from torchrepol.indices.review import FEWEST_TMR_WAVES
from torchrepol.report import curve_plots
from torchrepol.report.group_table import (
    described,
    labelled,
    median_iqr,
    rank_p,
    samples,
    share,
    titled,
    with_total,
)
from torchrepol.study.request import Cohort, Request
from torchrepol.study.sheet import Drawing, Sheet
from torchrepol.study.summaries import boxes, same_range

_MARKERS = {"tmr_delta_rr_ms": "ΔRR (ms)", "tmr_dw_ms": "d_w (ms)", "tmr": "TMR"}


def tmr_study(request: Request, sheet: Sheet, *, clinical: Sequence[str] | None = None) -> None:
    """`clinical` names Table 1's further columns; by default the numeric and binary ones."""
    sheet.open("T-wave morphology restitution", "Palmieri et al. 2018")
    cohort = request.analyze("tmr", columns=clinical or ())
    sheet.describe(cohort, value="tmr", reasons=["tmr_reason"])
    table, clinical = cohort.table, cohort.clinical(clinical)
    columns, as_one = [*clinical, *_MARKERS], table.assign(**{cohort.by: "overall"})
    sheet.numbers("groups", cohort.compare(columns))
    sheet.numbers("overall", compare_groups(as_one, by=cohort.by, columns=columns))

    typical = cohort.typical("tmr")
    if typical is None:
        sheet.note("No record has a TMR, so Figures 1 and 3 are left out.")
    else:
        _histogram(sheet, cohort, typical)
    _box_plots(sheet, cohort)
    _tables(sheet, cohort, clinical)
    if typical is not None:
        _bin_waves(sheet, cohort, typical)


def _histogram(sheet: Sheet, cohort: Cohort, record: str) -> None:
    curves = cohort.run.curves(record)

    def draw(panels: list[Axes]) -> None:
        min_beats = cohort.run.config.tmr.min_beats
        curve_plots.plot_rr_histogram(curves, min_beats=min_beats, ax=panels[0])
        curve_plots.plot_warped_waves(curves, ax=panels[1])

    caption = (
        f"The RR histogram of {record}, which has the median TMR, with the two bins that bound ΔRR "
        "and the count that a bin must pass. Beside it, their mean warped T waves."
    )
    sheet.figure("Figure 1", caption, Drawing(draw, 2), name="median_record")


def _box_plots(sheet: Sheet, cohort: Cohort) -> None:
    def add_p(ax: Axes, column: str) -> None:
        if (p := rank_p(cohort.table[column], cohort.groups)) >= 0:
            ax.set_title(f"p = {p_text(p)}".replace("= <", "< "))

    caption = "ΔRR, d_w and TMR by group; p by Mann-Whitney, or by Kruskal-Wallis beyond two."
    drawing = boxes(cohort.table, _MARKERS, cohort.groups, add_p)
    sheet.figure("Figure 2", caption, drawing, name="groups")


def _tables(sheet: Sheet, cohort: Cohort, clinical: Sequence[str]) -> None:
    table, groups = cohort.table, with_total(cohort.groups)
    missing = {"Measure": "No TMR"} | {
        name: share(int(table["tmr"][members].isna().sum()), int(members.sum()))
        for name, members in titled(groups).items()
    }
    rows = described(table, labelled(clinical), groups, median_iqr, tested=False)
    rows += [missing, *described(table, _MARKERS, groups, median_iqr, tested=False)]
    caption = "Median (interquartile range) or count (%), with [n] where values are missing."
    sheet.table("Table 1", caption, pd.DataFrame(rows))

    found, reference = samples(table["tmr"], groups), next(iter(groups))
    tests = []
    for name, sample in found.items():
        compared = name != reference and name in cohort.groups
        pair = inference.two_samples(sample, found[reference] if compared else np.empty(0))
        normal_p = inference.describe(sample)["lilliefors_p"]
        tests.append(
            {"Group": name, "n": len(sample), "p, Lilliefors": p_text(normal_p)}
            | {"p, Mann-Whitney": p_text(pair["mann_whitney_p"])}
            | {"p, Welch": p_text(pair["welch_p"])}
        )
    caption = (
        f"The tests of TMR{f', each group against {reference}' * (len(groups) > 1)}. "
        "A small Lilliefors p is evidence against a normal distribution."
    )
    sheet.table("Section 3", caption, pd.DataFrame(tests))


def clearest_example(cohort: Cohort) -> str | None:
    """The record whose T waves the truncation and the Spearman rule bring closest to their mean.

    Only records with enough waves left count, since a few waves always lie near their own mean.
    """
    table, gains = cohort.table, {}
    for record in table["record"][table["tmr_n_waves"].fillna(0) >= FEWEST_TMR_WAVES]:
        if "tmr_preliminary_waves_mv" in (curves := cohort.run.curves(record)):
            gains[record] = _scatter(curves, "tmr_preliminary") - _scatter(curves, "tmr_beat")
    return max(gains, key=lambda record: gains[record], default=None)


def _scatter(curves: Mapping[str, np.ndarray], stage: str) -> float:
    """The RMS distance of both bins' waves from their mean, over the means' height."""
    waves, mean = curves[f"{stage}_waves_mv"], curves[f"{stage}_mean_mv"]
    return float(np.sqrt(np.nanmean((waves - mean[:, None]) ** 2)) / np.ptp(mean, axis=-1).mean())


def _bin_waves(sheet: Sheet, cohort: Cohort, typical: str) -> None:
    clearest = clearest_example(cohort)
    record = clearest or typical
    curves = cohort.run.curves(record)
    kinds = {True: "tmr_preliminary_waves_mv", False: "tmr_beat_waves_mv"}
    stages = [preliminary for preliminary, curve in kinds.items() if curve in curves]
    if not stages:
        sheet.note(f"No single T waves of {record} are saved, so Figure 3 is left out.")
        return

    def draw(panels: list[Axes]) -> None:
        for ax, (preliminary, end) in zip(panels, product(stages, (0, 1)), strict=True):
            curve_plots.plot_bin_waves(curves, end=end, preliminary=preliminary, ax=ax)
            ax.set_title("At first" if preliminary else "As used")
        same_range(panels, "xlim")

    caption = f"Warped T waves of the short and the long RR bin of {record}, under their mean."
    if len(stages) == 2:
        caption += " Above, before they are truncated and the outliers dropped; below, after."
    if clearest:
        caption += " The record is chosen for how much those steps do, and is not typical."
    sheet.figure("Figure 3", caption, Drawing(draw, 2 * len(stages), across=2))
