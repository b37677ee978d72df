"""The V-index thesis's study of records in sinus rhythm and in AF: its section 6.2."""

from collections.abc import Sequence
from itertools import combinations

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from torchrepol.cohort.results import cells
from torchrepol.cohort.statistics import compare_groups, compare_runs, inference, selection
from torchrepol.cohort.statistics.inference import Row
from torchrepol.cohort.statistics.summary import number_text, p_text
from torchrepol.report.cohort_plots import draw_distribution
from torchrepol.report.group_table import median_sd, samples, titled
from torchrepol.study.request import Cohort, Groups, Request
from torchrepol.study.sheet import Drawing, Sheet
from torchrepol.study.summaries import boxes

METHODS = {f"v_index_m{number}_ms": f"Method {number}" for number in (1, 2, 3)}
_PANELS = {column: f"V-index, {name} (ms)" for column, name in METHODS.items()}
_ALL = METHODS | {"v_index_ms": "Robust (not the thesis's)"}
_WITH_OWN = _PANELS | {"v_index_ms": "Robust V-index, not the thesis's (ms)"}
_EPISODES = ("paroxysmal", "persistent", "permanent")
_AF, _SINUS = "AF without f-waves", "Sinus rhythm"
_TREATED = "Sinus, removal"
_SPREAD = "Median ± SD in ms, [n]."


def vindex_study(request: Request, sheet: Sheet, *, always_twice: bool = False) -> None:
    """The groups stand for the thesis's kinds of episode.

    The records in AF are analyzed with their f-waves too, and if `always_twice` so are all others.
    As a control, those in sinus rhythm are passed through the f-wave removal.
    """
    sheet.open(f"The V-index in {request.name}", "the V-index thesis")

    def settings(remove: bool = False, control: bool = False) -> dict[str, bool]:
        return {"vindex.remove_f_waves": remove, "vindex.sinus_control": control}

    cohort = request.analyze("vindex", below="f_waves_removed", overrides=settings(remove=True))
    sheet.describe(cohort, value="v_index_m2_ms", reasons=["v_index_m_reason"])
    table = cohort.table
    af, sinus = table["rhythm"] == "af", table["rhythm"] == "sinus"
    if af.any() or always_twice:
        rows = table if always_twice else table[af]
        kept = request.again("vindex", rows, below="f_waves_kept", overrides=settings())
    groups = _as_in_thesis(cohort.groups) if request.reference is None else cohort.groups
    if af.any():
        _f_waves(sheet, cohort, kept.reindex(table.index), groups)
    else:
        sheet.note("No record is in AF, so Figures 6-11 to 6-14 and Table 6-2 are left out.")
    _count(sheet, table, groups)
    _rhythms(sheet, cohort, groups)
    if sinus.any():
        treated = settings(control=True)
        control = request.again("vindex", table[sinus], below="sinus_control", overrides=treated)
        _control(sheet, table, control.reindex(table.index))
    _within_sinus(sheet, cohort, groups)
    _within_af(sheet, cohort, groups)


def _as_in_thesis(groups: Groups) -> Groups:
    order = {name: place for place, name in enumerate(_EPISODES)}
    return {name: groups[name] for name in sorted(groups, key=lambda n: order.get(n.casefold(), 3))}


def _label(group: str, *, first: int, count: int) -> str:
    """The thesis has a figure for each of its first `count` episodes."""
    episodes = _EPISODES[:count]
    if group.casefold() in episodes:
        return f"Figure 6-{first + episodes.index(group.casefold())}"
    return f"Like Figure 6-{first}"


def _among(groups: Groups, rows: pd.Series) -> dict[str, pd.Series]:
    return {name: members & rows for name, members in groups.items() if (members & rows).any()}


def _f_waves(sheet: Sheet, cohort: Cohort, kept: pd.DataFrame, groups: Groups) -> None:
    removed, af = cohort.table, cohort.table["rhythm"] == "af"
    labelled = kept.assign(**{cohort.by: selection.labels_of(groups)})
    paired = compare_runs(labelled[af], removed[af], columns=[*METHODS], by=cohort.by)
    sheet.numbers("f_waves", paired)
    sheet.methods("Records in atrial fibrillation were also analyzed with their f-waves left in.")
    sheet.note(
        "The thesis's f-wave removal replaces each beat by a scaled and rotated average beat. That "
        "also discards variation which the V-index measures, so f-waves may not be the cause."
    )
    whole = kept[[*METHODS]].notna() & removed[[*METHODS]].notna()
    both = pd.concat([run[[*METHODS]].where(whole) for run in (kept, removed)], ignore_index=True)
    is_kept = pd.Series(both.index < len(kept))

    def drawing(members: pd.Series) -> Drawing:
        twice = pd.concat([members, members], ignore_index=True)
        return boxes(both, _PANELS, {"with f-waves": twice & is_kept, "without": twice & ~is_kept})

    caption = "AF records with and without f-waves. One that lacks either value is missing in both."
    sheet.figure("Figure 6-11", caption, drawing(af), name="f_waves")
    episodes = _among(groups, af) if len(groups) > 1 else {}
    for name, members in episodes.items():
        sheet.figure(
            _label(name, first=12, count=3), f"The same in group {name}.", drawing(members)
        )

    rows: list[Row] = []
    for name, members in [("All", af), *episodes.items()]:
        for column, method in METHODS.items():
            counted = members & whole[column]
            before, after = (run[column][counted].to_numpy() for run in (kept, removed))
            tests = inference.paired_samples(before, after)
            rows.append(
                {"Group": name, "Method": method, "AF": _cell(before), _AF: _cell(after)}
                | {"Δ median (%)": _delta(-inference.median_change_pct(after, before))}
                | {"p, Wilcoxon": p_text(tests["wilcoxon_p"])}
                | {"p, paired t": p_text(tests["paired_t_p"])}
            )
    sheet.table(
        "Table 6-2",
        f"AF records with both values. {_SPREAD} Δ is the median with f-waves less that without, "
        "over that with them (equation 6-4): positive if their removal lowers the V-index.",
        pd.DataFrame(rows),
    )


def _count(sheet: Sheet, table: pd.DataFrame, groups: Groups) -> None:
    rhythms = {"AF": table["rhythm"] == "af", _SINUS: table["rhythm"] == "sinus"}
    if (other := ~table["rhythm"].isin(["af", "sinus"])).any():
        rhythms["Unknown or unread"] = other
    valued = table[[*METHODS]].notna().any(axis=1)
    rows = [
        {"Rhythm": rhythm, "Records": int(rows.sum()), "With a V-index": int((rows & valued).sum())}
        | {name: int((rows & valued & members).sum()) for name, members in titled(groups).items()}
        for rhythm, rows in (rhythms | {"Total": pd.Series(True, table.index)}).items()
    ]
    caption = "The records, those with a value by at least one method, and their groups."
    sheet.table("Table 6-3", caption, pd.DataFrame(rows))


def _rhythms(sheet: Sheet, cohort: Cohort, groups: Groups) -> None:
    table, rhythm = cohort.table, cells.texts(cohort.table["rhythm"])
    everyone = pd.Series(True, table.index)
    # Files are numbered, because a group's name need not be a valid file name.
    numbers = {name: n for n, name in enumerate(cohort.sorted_groups, 1)}
    parts = [("All", "rhythms", "", everyone)]
    parts += [(name, f"rhythms_{numbers[name]}", f", {name}", groups[name]) for name in groups]
    rows: list[Row] = []
    for name, file, ending, members in parts:
        sides = {each: members & (rhythm == each) for each in cells.in_order(rhythm[members])}
        if len(sides) < 2:
            continue
        named = table.assign(rhythm=(rhythm + ending).where(rhythm != ""))[members]
        sheet.numbers(file, compare_groups(named, by="rhythm", columns=[*_WITH_OWN]))
        caption = f"AF without f-waves against sinus rhythm{ending or ', all records'}."
        drawing = boxes(table, _WITH_OWN, sides)
        sheet.figure(_label(name, first=15, count=2), caption, drawing, name=file)
        if {"af", "sinus"} <= sides.keys():
            for column, method in _ALL.items():
                af, sinus = (samples(table[column], sides)[each] for each in ("af", "sinus"))
                cells_of_both = {_AF: _cell(af), _SINUS: _cell(sinus)}
                rows.append({"Group": name, "Method": method} | cells_of_both | _tests(sinus, af))
    if rows:
        caption = f"{_SPREAD} Δ is the median in sinus rhythm less that in AF, over that in AF."
        sheet.table("Table 6-4", caption, pd.DataFrame(rows))
    else:
        sheet.note("Figures 6-15 and 6-16 and Table 6-4 need both rhythms, and are left out.")


def _control(sheet: Sheet, table: pd.DataFrame, control: pd.DataFrame) -> None:
    """What the removal does to sinus records, beside the contrast between the rhythms."""
    sinus, af = table["rhythm"] == "sinus", table["rhythm"] == "af"
    sheet.numbers("sinus_control", compare_runs(table[sinus], control[sinus], columns=[*METHODS]))
    sheet.methods("As a control, sinus records were also passed through the f-wave removal.")
    rows: list[Row] = []
    for column, method in _ALL.items():
        both = sinus & table[column].notna() & control[column].notna()
        plain, treated = table[column][both].to_numpy(), control[column][both].to_numpy()
        in_af = table[column][af].dropna().to_numpy()
        rows.append(
            {
                "Method": method,
                _SINUS: _cell(plain),
                "The same after removal": _cell(treated),
                "AF": _cell(in_af),
            }
            | {"Removal alone (%)": _delta(inference.median_change_pct(treated, plain))}
            | {"AF against sinus (%)": _delta(inference.median_change_pct(in_af, plain))}
            | {
                "AF against sinus after removal (%)": _delta(
                    inference.median_change_pct(in_af, treated)
                )
            }
        )
    sheet.table(
        "Control",
        f"Not in the thesis. {_SPREAD} Only AF records pass through its f-wave removal, so a "
        "contrast between the rhythms that is no larger than the change by removal alone may come "
        "from the processing. The robust V-index uses no removal. Changes are those of the median.",
        pd.DataFrame(rows),
    )

    def draw(panels: list[Axes]) -> None:
        series = {_SINUS: table[sinus], _TREATED: control[sinus], _AF: table[af]}
        parts = {
            f"{method}: {name}": rows[column]
            for column, method in METHODS.items()
            for name, rows in series.items()
            if len(rows)
        }
        values = pd.concat(parts)
        label = values.index.get_level_values(0).to_series(index=values.index)
        draw_distribution(panels[0], values, {name: label == name for name in parts})
        panels[0].set_xlabel("V-index (ms)")

    caption = "The three methods on one axis, with the sinus records before and after the removal."
    sheet.figure("", caption, Drawing(draw, height_in=5.0, width_in=8.0), name="methods")


def _within_sinus(sheet: Sheet, cohort: Cohort, groups: Groups) -> None:
    if len(groups := _of_rhythm(sheet, cohort, groups, "sinus", "Figure 6-17")) < 2:
        sheet.note("Figure 6-17 and Table 6-5 need two groups in sinus rhythm, and are left out.")
        return
    pairs = [(later, earlier) for earlier, later in combinations(groups, 2)]
    _pairs(sheet, "Table 6-5", "sinus rhythm", cohort.table, groups, pairs)


def _within_af(sheet: Sheet, cohort: Cohort, groups: Groups) -> None:
    if len(groups := _of_rhythm(sheet, cohort, groups, "af", "Figure 6-18")) < 2:
        sheet.note("Figures 6-18 and 6-19 and Tables 6-6 and 6-7 need two groups in AF.")
        return
    table, rows = cohort.table, []
    for column, method in _ALL.items():
        found = samples(table[column], titled(groups))
        tests = inference.many_samples([*found.values()])
        rows.append(
            {"Method": method}
            | {name: _cell(sample) for name, sample in found.items()}
            | {"p, ANOVA": p_text(tests["anova_p"])}
            | {"p, Kruskal-Wallis": p_text(tests["kruskal_wallis_p"])}
        )
    sheet.table("Table 6-6", f"The groups in AF, without f-waves. {_SPREAD}", pd.DataFrame(rows))

    names = [name for name in groups if name.casefold() in _EPISODES[1:]]
    two = {name: groups[name] for name in (names if len(names) == 2 else [*groups][-2:])}

    def zoom(ax: Axes, column: str) -> None:
        filled = [sample for sample in samples(table[column], two).values() if len(sample)]
        quartiles = np.array([np.percentile(sample, [25, 75]) for sample in filled])
        if quartiles.size and (span := np.ptp(quartiles)) > 0:
            ax.set_xlim(quartiles.min() - span / 4, quartiles.max() + span / 4)

    caption = f"In AF, {' against '.join(two)}, enlarged to their quartiles."
    sheet.figure("Figure 6-19", caption, boxes(table, _PANELS, two, zoom))
    _pairs(sheet, "Table 6-7", "AF without f-waves", table, groups, [*combinations(groups, 2)])


def _of_rhythm(sheet: Sheet, cohort: Cohort, groups: Groups, rhythm: str, label: str) -> Groups:
    """The groups that have this rhythm; their numbers and figure go to the sheet."""
    table, rows = cohort.table, cohort.table["rhythm"] == rhythm
    if len(groups := _among(groups, rows)) > 1:
        name, first = f"groups_{rhythm}", next(iter(cohort.groups))
        labelled = table.assign(**{cohort.by: selection.labels_of(groups)})[rows]
        reference = first if first in groups else None
        found = compare_groups(labelled, by=cohort.by, columns=[*_WITH_OWN], reference=reference)
        sheet.numbers(name, found)
        caption = f"The groups in {'AF, without f-waves' if rhythm == 'af' else 'sinus rhythm'}."
        sheet.figure(label, caption, boxes(table, _WITH_OWN, groups), name=name)
    return groups


def _pairs(
    sheet: Sheet,
    label: str,
    rhythm: str,
    table: pd.DataFrame,
    groups: Groups,
    pairs: Sequence[tuple[str, str]],
) -> None:
    rows = []
    for column, method in _ALL.items():
        found = samples(table[column], groups)
        ranks = [inference.two_samples(found[a], found[b])["mann_whitney_p"] for a, b in pairs]
        for (a, b), holm_p in zip(pairs, inference.holm(ranks), strict=True):
            rows.append(
                {"Method": method, "A": a, "V-index of A": _cell(found[a])}
                | {"B": b, "V-index of B": _cell(found[b])}
                | _tests(found[a], found[b])
                | ({"p, Mann-Whitney, Holm": p_text(holm_p)} if len(pairs) > 1 else {})
            )
    caption = f"Pairs of groups in {rhythm}. {_SPREAD} Δ is A's median less B's, over B's."
    sheet.table(label, caption, pd.DataFrame(rows))


def _tests(sample: np.ndarray, base: np.ndarray) -> Row:
    tests = inference.two_samples(sample, base)
    return {
        "Δ median (%)": _delta(tests["delta_median_pct"]),
        "p, Welch": p_text(tests["welch_p"]),
        "p, Mann-Whitney": p_text(tests["mann_whitney_p"]),
    }


def _cell(sample: np.ndarray) -> str:
    return f"{median_sd(sample)} [{len(sample)}]"


def _delta(percent: float) -> str:
    return number_text(percent, 10)
