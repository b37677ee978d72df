"""The RR-bin profile paper's waterfalls and table, for Holters in groups and phases."""

import math
from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd
from matplotlib import colormaps
from matplotlib.axes import Axes
from mpl_toolkits.mplot3d import Axes3D

from torchrepol.cohort.population import PopulationProfiles, population_profiles
from torchrepol.cohort.results import cells
from torchrepol.cohort.statistics.confidence import NONE, bounded
from torchrepol.cohort.statistics.design import FEWEST_PATIENTS
from torchrepol.cohort.statistics.inference import Row
from torchrepol.cohort.statistics.summary import interval_text, number_text, p_text
from torchrepol.errors import UsageError
from torchrepol.report import curve_plots
from torchrepol.report.canvas import RED, users_text
from torchrepol.study.request import Cohort, Groups, Request
from torchrepol.study.sheet import Drawing, Sheet
from torchrepol.study.summaries import boxes, drawable

_SLOPE = "t_amp_slope_uv_per_ms"
_MARKERS = {_SLOPE: "Slope of T amplitude against RR (µV/ms)", "t_amp_r2": "R²"}
_MOST_LINES = 30
_SHOWN_MS = (-100, 600)


def profile_study(
    request: Request, sheet: Sheet, *, phase: str | None = None, min_records: int | None = None
) -> None:
    """`phase` names a column that divides each group, as the paper's acute and stable phases.

    A bin of a population profile needs `min_records`; by default more than half of its group's.
    """
    if min_records is not None and min_records < 1:
        raise UsageError(f"--min-records: expected 1 or more, got {min_records}")
    sheet.open("T amplitude against heart rate", "the RR-binning paper of 2010")
    cohort = request.analyze("profile", columns=[phase] if phase else ())
    sheet.describe(cohort, value=_SLOPE, reasons=["profile_reason"])
    groups = _phases(cohort, phase) if phase else cohort.groups
    sheet.numbers("subjects", cohort.compare([*_MARKERS]))
    caption = "Each record's own slope and R². The paper has no such figure."
    sheet.figure("", caption, boxes(cohort.table, _MARKERS, groups), name="subjects")
    shown = groups if phase else cohort.sorted_groups
    shown = {
        name: rows.reindex(cohort.run.table.index, fill_value=False) for name, rows in shown.items()
    }
    try:
        population = population_profiles(
            cohort.run, groups=shown, min_records=min_records or "most"
        )
    except UsageError as error:
        fixed = cohort.run.config.profile.lead != "auto"
        return sheet.give_up(f"{error}{'; --set profile.lead=auto takes any lead' * fixed}")
    slopes = _with_slopes_within_records(population)
    sheet.numbers("population", slopes)
    _population(sheet, population, slopes)
    _subjects(sheet, cohort, groups)


def _phases(cohort: Cohort, column: str) -> Groups:
    """A record without a phase, as a healthy subject's, stays in its group alone."""
    phases = cells.texts(cohort.table[cells.find_column(cohort.table, column)])
    return {
        f"{name}, {phase}" if phase else name: members & (phases == phase)
        for name, members in cohort.groups.items()
        for phase in ("", *cells.in_order(phases))
        if (members & (phases == phase)).any()
    }


def _with_slopes_within_records(population: PopulationProfiles) -> pd.DataFrame:
    """The table, with the slope that does not depend on which records fill which bins."""
    rows = []
    for group in population.table["group"]:
        own = population.own_amplitudes.get(group, [])
        fit = common_slope([(ms / 1000, t) for ms, t in own if np.isfinite(t).sum() > 2])
        rows.append(
            {f"within_slope{end}_per_s": fit[f"by_record{end}"] for end in ("", "_lo", "_hi")}
        )
    return population.table.join(pd.DataFrame(rows))


def _population(sheet: Sheet, population: PopulationProfiles, slopes: pd.DataFrame) -> None:
    curves = {
        group: own
        for group, own in population.curves.items()
        if np.isfinite(own["profile_beats_mv"]).any()
    }
    if not (titles := drawable(curves)):
        sheet.note("No group has an RR bin with enough records, so there is no waterfall.")
        return _slopes(sheet, slopes)

    def solid(panels: list[Axes]) -> None:
        for ax, title, own in zip(panels, titles, curves.values(), strict=True):
            _waterfall_3d(own, ax)
            ax.set_title(title, **users_text(title))

    def flat(panels: list[Axes]) -> None:
        for number, (title, own) in enumerate(zip(titles, curves.values(), strict=True)):
            curve_plots.plot_waterfall(own, ax=panels[number]).set_title(title, **users_text(title))
            below = curve_plots.plot_t_amplitude(own, ax=panels[len(titles) + number])
            below.set_ylabel("T amplitude (‰ of R)")

    caption = (
        "The population profiles: for each RR bin, the median of the records' beats, each over its "
        "R amplitude. The line joins the T peaks."
    )
    drawing = Drawing(solid, len(titles), min(len(titles), 3), height_in=4, solid=True)
    sheet.figure("Figures 1 and 2", caption, drawing)
    _slopes(sheet, slopes)
    caption = "The same profiles from the front, and the lines through their T amplitudes."
    sheet.figure("", caption, Drawing(flat, 2 * len(titles), len(titles)), name="population")


def _slopes(sheet: Sheet, slopes: pd.DataFrame) -> None:
    def interval(row: Row, name: str) -> str:
        limits = row[f"{name}_lo_per_s"], row[f"{name}_hi_per_s"]
        return interval_text(bounded("x", row[f"{name}_per_s"], limits), "x", 0)

    records = slopes.to_dict("records")
    rows = [
        {"Group": row["group"], "Records": row["n"], "Minimum records per bin": row["min_records"]}
        | {"Bins": row["n_bins"], "Slope (95 % CI)": interval(row, "slope")}
        | {"p": p_text(row["p"]), "R²": number_text(row["r2"], 1)}
        | {"Within records (95 % CI)": interval(row, "within_slope")}
        for row in records
    ]
    caption = (
        "The slope of T amplitude against RR in the population profiles, in ‰ of R per ms. It also "
        "reflects which records fill which bins; --min-records sets how many a bin needs. The "
        "slope within records gives each its own level, and is free of that. Its interval allows "
        f"for records that differ, and needs {FEWEST_PATIENTS} of them."
    )
    sheet.table("Slopes of Figures 1 and 2", caption, pd.DataFrame(rows))
    for row in records:
        if row["slope_per_s"] * row["within_slope_per_s"] < 0:
            sheet.note(
                f"In {row['group']}, the population's slope and the slope within records have "
                "opposite signs. Do not read the former as the T wave's response to heart rate."
            )
        elif row["n"] and row["reason"]:
            sheet.note(f"{row['group']} has no population slope: {row['reason']}.")


def _waterfall_3d(curves: Mapping[str, np.ndarray], ax: Axes3D) -> None:
    time_ms, rr_ms = curves["profile_time_ms"], curves["profile_rr_ms"]
    beats = 1000 * curves["profile_beats_mv"]
    full = np.flatnonzero(np.isfinite(beats).any(1))
    shown = full[:: math.ceil(len(full) / _MOST_LINES) or 1]
    colours = colormaps["viridis"](np.linspace(0, 0.9, len(shown)))
    # From the back to the front, and each up to its next QRS complex.
    for at, colour in zip(shown[::-1], colours[::-1], strict=True):
        part = (time_ms >= _SHOWN_MS[0]) & (time_ms <= min(_SHOWN_MS[1], rr_ms[at] - 100))
        ax.plot(time_ms[part], np.full(part.sum(), rr_ms[at]), beats[at, part], lw=0.6, c=colour)
    ax.plot(curves["profile_t_peak_ms"], rr_ms, 1000 * curves["profile_t_peak_mv"], lw=1.6, c=RED)
    ax.set(xlabel="Time from R (ms)", ylabel="RR (ms)", zlabel="‰ of R", xlim=_SHOWN_MS)
    ax.locator_params(nbins=4)
    ax.view_init(elev=24, azim=-68)
    ax.set_box_aspect((4, 4, 2.6), zoom=0.82)


def _subjects(sheet: Sheet, cohort: Cohort, groups: Groups) -> None:
    rows: list[Row] = []
    for name, members in groups.items():
        records = cohort.table["record"][members & cohort.table[_SLOPE].notna()]
        curves = map(cohort.run.curves, records)
        points = [(each["profile_rr_ms"], 1000 * each["profile_t_peak_mv"]) for each in curves]
        rows.append({"group": name, "n": len(points)} | common_slope(points))
    texts: list[Row] = [
        {"Group": row["group"], "Records": row["n"]}
        | {"Slope (95 % CI)": interval_text(row, "slope", 0), "p": p_text(row["p"])}
        | {"R²": number_text(row["r2"], 1)}
        | {"Slope (95 % CI by record)": interval_text(row, "by_record", 0)}
        for row in rows
    ]
    caption = (
        "One slope in µV/ms through the bins of all a group's records, each record at its own "
        "level; R² is the share of the variation within records that it explains. The first "
        "interval and p treat the bins as independent, and are too narrow for a claim about a "
        f"population. The last allows for records that differ, and needs {FEWEST_PATIENTS} of them."
    )
    sheet.table("Table 1", caption, pd.DataFrame(texts), pd.DataFrame(rows))


def common_slope(records: Sequence[tuple[np.ndarray, np.ndarray]]) -> dict[str, float]:
    """Least squares of each record's `(x, y)` with an intercept of its own, without the NaNs."""
    from statsmodels.regression.linear_model import OLS

    if not records:
        empty = bounded("slope", math.nan, NONE) | bounded("by_record", math.nan, NONE)
        return empty | {"p": math.nan, "r2": math.nan}
    known = [np.array(pair, dtype=float)[:, np.isfinite(pair[1])] for pair in records]
    x, y = np.hstack([pair - pair.mean(1, keepdims=True) for pair in known])
    model = OLS(y, x)
    model.df_resid -= len(known)
    fit, limits = model.fit(), NONE
    if len(known) >= FEWEST_PATIENTS:
        owner = np.repeat(np.arange(len(known)), [pair.shape[1] for pair in known])
        limits = fit.get_robustcov_results("cluster", groups=owner, use_t=True).conf_int()[0]
    slopes = bounded("slope", fit.params[0], fit.conf_int()[0])
    slopes |= bounded("by_record", fit.params[0], limits)
    return slopes | {"p": fit.pvalues[0], "r2": fit.rsquared}
