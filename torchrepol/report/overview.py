"""The report's summary of the whole cohort: values, review notes and missing values."""

import re
from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from torchrepol import leads, pipeline
from torchrepol.cohort.results.column_names import known_columns
from torchrepol.cohort.statistics.summary import number_text
from torchrepol.indices.base import Column
from torchrepol.report import findings
from torchrepol.report.findings import text_of
from torchrepol.report.group_table import scale_of_sample

Groups = Mapping[str, pd.Series]

_EXAMPLES = 3
# An index is shown first if at least this fraction of the measured records has it.
_LEADING_SHARE = 0.25
_MOST_LINES = 40
# A number that stands alone, unlike those of V2 or JS0001.
_NUMBER = r"(?<![\w./-])\d+(?:\.\d+)?(?![\w/-]|\.\w)"
_LEAD_NAMES = leads.STANDARD + leads.FRANK
_LEADS = r"\b(?:{0})\b(?:, (?:{0})\b)*".format("|".join(_LEAD_NAMES))
_OPENING_FILE_NAME = r"^[^:]+\.\w+(?=: )"
_DETAIL = re.compile(f"({_OPENING_FILE_NAME}|{_NUMBER}|{_LEADS})")


@dataclass(frozen=True)
class Spread:
    median: str
    quartiles: str
    n: int


@dataclass(frozen=True)
class IndexSummary:
    column: Column
    label: str
    own: bool
    spreads: list[Spread]
    """One for each group."""
    doubt: str
    """How uncertain a single record's value typically is."""


@dataclass(frozen=True)
class Tally:
    """A message that applies to several records, with their count."""

    text: str
    count: int
    examples: list[str]
    labels: list[str] = field(default_factory=list)
    """The values that it explains."""


def measured_columns(table: pd.DataFrame) -> tuple[list[str], list[str]]:
    """The indices that any record has: those of the short list that many have, and the others."""
    known = known_columns()
    filled = [name for name in table if name in known and table[name].notna().any()]
    first = [name for name in pipeline.HEADLINE if name in filled]
    counts = table[first].count()
    first = [name for name in first if counts[name] >= _LEADING_SHARE * counts.max()]
    others = [name for name in filled if findings.is_index(known[name]) and name not in first]
    return first, others


def summarize(table: pd.DataFrame, name: str, groups: Groups) -> IndexSummary:
    column, values = known_columns()[name], table[name].astype(float)
    scale = scale_of_sample(values.dropna().to_numpy())
    spreads = [_spread(values[members].dropna().to_numpy(), scale) for members in groups.values()]
    label, own = findings.label_of(name), findings.is_own(column)
    return IndexSummary(column, label, own, spreads, _typical_doubt(table, name))


def tally(table: pd.DataFrame, column: str, *, separator: str | None = None) -> list[Tally]:
    """A column's texts, the commonest first. Those that differ in details count as one."""
    texts = table[column].dropna() if column in table else pd.Series()
    if separator and len(texts):
        texts = texts.str.split(separator).explode()
    codes, distinct = pd.factorize(texts)
    alike: dict[tuple[str, ...], list[int]] = defaultdict(list)
    for code, text in enumerate(distinct):
        alike[tuple(_DETAIL.split(text)[::2])].append(code)
    counts = np.bincount(codes, minlength=len(distinct))
    kinds = sorted(alike.values(), key=lambda kind: -counts[kind].sum())
    found = []
    for kind in kinds[:_MOST_LINES]:
        rows = texts.index[np.isin(codes, kind)].unique()
        examples = table.loc[rows[:_EXAMPLES], "record"].tolist()
        found.append(Tally(_as_one(distinct[kind].tolist()), len(rows), examples))
    others = sum(int(counts[kind].sum()) for kind in kinds[_MOST_LINES:])
    return [*found, Tally("others, which results.csv gives", others, [])] if others else found


def gaps(table: pd.DataFrame) -> list[Tally]:
    """Why indices are missing, the commonest first, and last what such records cannot give.

    Indices that share a gap share a line.
    """
    read = table[(table["status"] == "ok") & table["reason"].isna()]
    lines: dict[tuple[str, int], Tally] = {}
    for family, columns in findings.columns_by_family().items():
        indices = [c for c in columns if findings.is_index(c) and c.name in table]
        explained: dict[str | None, list[str]] = defaultdict(list)
        for column in indices:
            explained[findings.reason_column(family, column, table)].append(column.name)
        found: dict[tuple[str, int], list[str]] = defaultdict(list)
        for reason, names in explained.items():
            for told in tally(read, reason or ""):
                line = replace(told, text=told.text.replace(f"--indices {family} ", "--indices "))
                lines.setdefault((line.text, line.count), replace(line, labels=[]))
                found[line.text, line.count] += names
        for key, names in found.items():
            lines[key].labels.extend(findings.labels_of(family, names, of=len(indices)))
    asked_for = (line for line in lines.values() if line.text != findings.NOT_REQUESTED)
    return sorted(
        asked_for, key=lambda line: (line.text.startswith(findings.UNSUITED), -line.count)
    )


def _spread(values: np.ndarray, scale: float) -> Spread:
    if len(values) == 0:
        return Spread("", "", 0)
    low, median, high = (number_text(x, scale) for x in np.percentile(values, [25, 50, 75]))
    return Spread(median, f"{low} to {high}" if len(values) > 1 else "", len(values))


def _typical_doubt(table: pd.DataFrame, name: str) -> str:
    if name == "qt_ms" and "qt_sd_ms" in table and table["qt_sd_ms"].notna().any():
        return f"error of {table['qt_sd_ms'].median():.0f} (SD)"
    ends = table.filter(findings.interval_in(table, name)).dropna()
    if ends.empty:
        return ""
    return f"95 % interval {text_of((ends.iloc[:, 1] - ends.iloc[:, 0]).median())} wide"


def _as_one(texts: list[str]) -> str:
    """Texts that differ only in their details, with the range of each.

    >>> _as_one(["off by 40 ms in V5, V6", "off by 120 ms in II"])
    'off by 40–120 ms in II, V5 or V6'
    """
    return "".join(map(_merged, zip(*map(_DETAIL.split, texts), strict=True)))


def _merged(variants: tuple[str, ...]) -> str:
    if len(set(variants)) == 1:
        return variants[0]
    if all(re.fullmatch(_NUMBER, each) for each in variants):
        return f"{min(variants, key=float)}–{max(variants, key=float)}"
    if all(re.fullmatch(_LEADS, each) for each in variants):
        named = {lead for each in variants for lead in each.split(", ")}
        *others, last = (lead for lead in _LEAD_NAMES if lead in named)
        return f"{', '.join(others)} or {last}"
    return "…"
