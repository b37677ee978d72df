"""The short table that leads a comparison, worded as in a paper."""

import math
from collections.abc import Iterable, Mapping, Sequence

import pandas as pd

from torchrepol.cohort.statistics import inference
from torchrepol.cohort.statistics.design import ModelDesign
from torchrepol.cohort.statistics.inference import Row

Rows = Mapping[str, list[Row]]
_CORRECTIONS = {"holm": "Holm", "fdr": "FDR"}
# Up to this many groups stand side by side. More get a row each.
_MOST_ACROSS = 4


def correct(rows: list[Row], test: str, correction: str) -> list[str]:
    """Add to each row a p-value corrected for multiple testing, and return a note saying so."""
    p_values = inference.corrected([row[f"{test}_p"] for row in rows], correction)
    for row, p in zip(rows, p_values, strict=True):
        row[f"{test}_corrected_p"] = p
    n_tests, n_columns = sum(p_values >= 0), len({row.get("column") for row in rows})
    if n_tests < 2:
        return []
    return [
        f"Corrected p-values ({_CORRECTIONS[correction]}) allow for {n_tests} tests of "
        f"{n_columns} column{'s' * (n_columns > 1)}, shown or not; --columns chooses them."
    ]


def of_groups(
    rows: Rows,
    columns: Sequence[str],
    sizes: Mapping[str, int],
    design: ModelDesign,
    correction: str,
) -> tuple[str, pd.DataFrame]:
    """A caption, and the medians of each group with their test."""
    reference, *others = sizes
    titles = {name: f"{name} (n = {size})" for name, size in sizes.items()}
    # Models of three groups or more have a result for each, which then needs a row of its own.
    stacked = len(others) > 1 and not design.is_plain
    lines: list[Row] = []
    for column in columns:
        own = {name: [r for r in part if r["column"] == column] for name, part in rows.items()}
        if own.get("groups"):
            line = {titles[row["group"]]: _median(row, _scale(own)) for row in own["groups"]}
            tests = {} if stacked else _tests(own, design, correction)
            found = [{"column": column} | line | tests]
        else:
            found = _categories(own, titles)
        lines += _stacked(found, own, titles, correction) if stacked else found
    table = pd.DataFrame(lines, dtype=object).fillna("")
    if len(sizes) > _MOST_ACROSS and not stacked:
        table = table.set_index("column").T.rename_axis(columns=None).reset_index(names="group")
    if "note" in table:
        table["note"] = table.pop("note")

    caption = "Median (quartiles) or count (%), with [n] where values are missing."
    if others:
        caption = f"Reference group: {reference}. {caption} "
        if not design.is_plain:
            caption += f"Differences of means from the reference, {design.wording}."
        elif len(others) == 1:
            caption += "Difference from the reference by Hodges-Lehmann; p by Mann-Whitney."
        else:
            caption += "p by Kruskal-Wallis, over all groups."
        if rows.get("association"):
            caption += " Counts: Fisher's test (chi-square beyond 2 × 2), unadjusted."
    return caption, table


def of_survival(
    rows: list[Row],
    columns: Sequence[str],
    design: ModelDesign,
    names: Mapping[str, str],
    correction: str,
) -> tuple[str, pd.DataFrame]:
    """A caption, and a line for each hazard ratio. `names` are the columns of the follow-up."""
    lines = [
        {
            "column": column,
            "per": f"{row['group']} against {row['reference']}"
            if row["group"]
            else f"SD of {number_text(row['per_sd'], row['per_sd'])}",
            "events / n": f"{row['events']} / {row['records']}",
            "hazard ratio (95 % CI)": interval_text(row, "hazard_ratio", 1),
        }
        | _p_values(row, "hazard_ratio", correction)
        | {
            "C-index": number_text(row["c_index"], 0.1),
            "PH p": p_text(row["proportional_hazards_p"]),
        }
        | ({"note": row["note"]} if row["note"] else {})
        for column in columns
        for row in rows
        if row["column"] == column
    ]
    entry = f" from {names['entry']} on" if "entry" in names else ""
    strata = f", stratified by {names['strata']}" if "strata" in names else ""
    caption = (
        f"Cox regression of {names['event']} over {names['time']}{entry}{strata}, "
        "one model for each column, "
        f"{design.wording}. A small PH p is evidence against proportional hazards."
    )
    return caption, pd.DataFrame(lines, dtype=object).fillna("")


def _tests(own: Rows, design: ModelDesign, correction: str) -> Row:
    if design.is_plain:
        if own.get("overall"):
            return _p_values(own["overall"][0], "kruskal_wallis", correction)
        if not own.get("differences"):
            return {}
        (row,) = own["differences"]
        difference = interval_text(row, "shift", _scale(own))
        p_values = _p_values(row | own["pairs"][0], "mann_whitney", correction)
        return {"difference (95 % CI)": difference} | p_values
    return next(iter(_models(own, correction).values()), {})


def _models(own: Rows, correction: str) -> dict[str, Row]:
    """The cells of each group but the reference."""
    found = {}
    for row, odds in zip(own.get("adjusted", ()), own.get("odds", ()), strict=True):
        note = row["note"] or (odds["note"] and f"{odds['note']} (odds)")
        found[row["group"]] = (
            {"difference (95 % CI)": interval_text(row, "difference", _scale(own))}
            | _p_values(row, "difference", correction)
            | {"odds ratio per SD": interval_text(odds, "odds_ratio", 1)}
            | {"its p": p_text(odds["odds_ratio_p"])}
            | ({"note": note} if note else {})
        )
    return found


def _stacked(lines: list[Row], own: Rows, titles: Mapping[str, str], correction: str) -> list[Row]:
    """A row for each group of each line. A test of counts stands beside the first group."""
    models, first = _models(own, correction), next(iter(titles))
    return [
        {"column": line["column"], "group": title, "value": line[title]}
        | models.get(name, {})
        | ({"p": line["p"]} if name == first and "p" in line else {})
        for line in lines
        for name, title in titles.items()
    ]


def _categories(own: Rows, titles: Mapping[str, str]) -> list[Row]:
    lines: dict[str, Row] = {}
    for row in own["counts"]:
        line = lines.setdefault(row["level"], {"column": f"{row['column']} {row['level']}"})
        line[titles[row["group"]]] = f"{row['count']} ({row['count_pct']:.0f} %){_of(row)}"
        if not row["n"]:
            line[titles[row["group"]]] = "-"
    shown = list(lines.values())[len(lines) == 2 :]
    for test in own.get("association", ()):
        exact = not math.isnan(test["fisher_p"])
        shown[0]["p"] = p_text(test["fisher_p" if exact else "chi_square_p"])
    return shown


def _median(row: Row, scale: float) -> str:
    median, q1, q3 = (number_text(row[key], scale) for key in ("median", "q1", "q3"))
    return f"{median} ({q1} to {q3}){_of(row)}" if row["n"] > 1 else f"{median}{_of(row)}"


def _scale(own: Rows) -> float:
    groups = own["groups"]
    sizes = [max(abs(row["q1"]), abs(row["q3"])) for row in groups]
    return scale_of(sizes, [row["iqr"] for row in groups])


def scale_of(sizes: Iterable[float], spreads: Iterable[float]) -> float:
    """A typical magnitude that sets the number of decimals for a whole row of a table."""
    size, spread = (max((x for x in each if x > 0), default=0.0) for each in (sizes, spreads))
    return min(size, 100 * spread or size)


def _of(row: Row) -> str:
    return f" [{row['n']}]" if row["missing"] else ""


def interval_text(row: Row, name: str, scale: float) -> str:
    """Format an interval, with one more digit if it is narrow relative to the values."""
    width = row[f"{name}_hi"] - row[f"{name}_lo"]
    scale = scale if scale > 0 else abs(row[name])
    scale = min(scale, 10 * width) if width > 0 else scale
    value, low, high = (number_text(row[name + end], scale) for end in ("", "_lo", "_hi"))
    return value if low == "-" else f"{value} ({low} to {high})"


def number_text(value: float, scale: float) -> str:
    """With the decimals that give `scale` three digits."""
    if math.isnan(value):
        return "-"
    decimals = max(0, 2 - math.floor(math.log10(scale))) if scale > 0 else 0
    return f"{value:z.{decimals}f}"


def _p_values(row: Row, test: str, correction: str) -> Row:
    corrected = f"p ({_CORRECTIONS[correction]})"
    return {"p": p_text(row[f"{test}_p"]), corrected: p_text(row[f"{test}_corrected_p"])}


def p_text(p: float) -> str:
    return "-" if math.isnan(p) else "<0.001" if p < 0.001 else f"{p:.3f}"
