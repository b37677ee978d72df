"""Wave boundaries against the cardiologists' marks of the QT Database and LUDB."""

from collections.abc import Container, Iterable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd
import wfdb

import torchrepol as tr
from torchrepol.leads import STANDARD

MARKS = ("p_on_s", "p_end_s", "qrs_on_s", "qrs_end_s", "t_on_s", "t_peak_s", "t_end_s")
TOLERANCE_S = 0.15
LUDB_LEADS = ("ii", "v2", "v5")
ALL_LUDB_LEADS = tuple(name.lower() for name in STANDARD)
FIVE_MARKS = ["p_on_s", "p_end_s", "qrs_on_s", "qrs_end_s", "t_end_s"]
"""The mean of their pooled SDs over LUDB's 12 leads is the score that papers compare."""
_BEAT_SYMBOLS = frozenset("NLRBAaJSVrFejnE/fQ?")
_BATCH = 50


@dataclass(frozen=True)
class Case:
    """What the product is given, and the marks in seconds that it should find."""

    name: str
    record: tr.Record
    reference: dict[str, np.ndarray]


def read_marks(header: Path, extension: str, *, fs: float) -> dict[str, np.ndarray]:
    """The marks of an annotation file, where brackets around a peak are its wave's bounds."""
    annotation = wfdb.rdann(str(header.with_suffix("")), extension)
    symbols, time_s = np.array(annotation.symbol), annotation.sample / fs
    qrs, p, t = np.isin(symbols, list(_BEAT_SYMBOLS)), symbols == "p", symbols == "t"
    opens, closes = symbols[:-1] == "(", symbols[1:] == ")"
    return {
        "p_on_s": time_s[:-1][opens & p[1:]],
        "p_end_s": time_s[1:][closes & p[:-1]],
        "qrs_on_s": time_s[:-1][opens & qrs[1:]],
        "qrs_end_s": time_s[1:][closes & qrs[:-1]],
        "t_on_s": time_s[:-1][opens & t[1:]],
        "t_peak_s": time_s[t],
        "t_end_s": time_s[1:][closes & t[:-1]],
    }


def qtdb(data: Path, *, only: Container[str] | None = None) -> list[Case]:
    """Both leads, against the first cardiologist. `only` holds the names of the wanted records."""
    return [
        Case(header.stem, record, read_marks(header, "q1c", fs=record.fs))
        for header, record in _records(data / "qtdb", only)
    ]


def ludb(
    data: Path, leads: Sequence[str] = LUDB_LEADS, *, only: Container[str] | None = None
) -> list[Case]:
    """Each lead given alone and compared with its own marks."""
    records = list(_records(data / "ludb", only))
    return [
        Case(
            f"{header.stem}/{lead}",
            record.with_leads([lead]),
            read_marks(header, lead, fs=record.fs),
        )
        for lead in leads
        for header, record in records
    ]


def rdb(data: Path) -> list[Case]:
    """All leads together, against the one set of marks. It has no T peaks."""
    cases, marks = [], pd.read_csv(data / "rdb/marks.csv").groupby("record")
    for header, record in _records(data / "rdb"):
        own, reference = marks.get_group(header.stem), {"t_peak_s": np.empty(0)}
        for wave in ("p", "qrs", "t"):
            bounds = own.loc[own["wave"] == wave.upper(), ["onset_s", "end_s"]].to_numpy()
            reference[f"{wave}_on_s"], reference[f"{wave}_end_s"] = bounds.T
        cases.append(Case(header.stem, record, reference))
    return cases


def ludb_all_leads(data: Path) -> list[Case]:
    """All leads together, against the median over the twelve leads of each beat's marks."""
    cases = []
    for header, record in _records(data / "ludb"):
        leads = [read_marks(header, lead.lower(), fs=record.fs) for lead in record.leads]
        reference = {mark: _consensus([lead[mark] for lead in leads]) for mark in MARKS}
        cases.append(Case(header.stem, record, reference))
    return cases


def match(reference_s: np.ndarray, found_s: np.ndarray) -> np.ndarray:
    """The error in ms of the found mark nearest each reference mark; NaN if none matches."""
    candidates = np.append(found_s[np.isfinite(found_s)], np.inf)
    errors = candidates[np.abs(candidates - reference_s[:, None]).argmin(1)] - reference_s
    return np.where(np.abs(errors) <= TOLERANCE_S, 1000 * errors, np.nan)


def compare(found: Iterable[tuple[Case, dict[str, np.ndarray]]]) -> pd.DataFrame:
    """One row for each reference mark, with the error of the marks found in its case."""
    rows = []
    for case, marks_s in found:
        for mark in (mark for mark in MARKS if mark in marks_s):
            errors_ms = match(case.reference[mark], marks_s[mark])
            sds_ms = np.full(len(errors_ms), np.nan)
            if mark == "t_end_s" and "t_end_sd_ms" in marks_s:
                distance_s = np.abs(marks_s[mark] - case.reference[mark][:, None])
                sds_ms = marks_s["t_end_sd_ms"][np.nan_to_num(distance_s, nan=np.inf).argmin(1)]
            rows += [(case.name, mark, *pair) for pair in zip(errors_ms, sds_ms, strict=True)]
    return pd.DataFrame(rows, columns=["case", "mark", "error_ms", "sd_ms"])


def errors(cases: Sequence[Case], config: tr.Config | None = None) -> pd.DataFrame:
    """Those of the default analysis, or of another configuration."""
    found = []
    for batch in batches(cases):
        marks = tr.prepare([case.record for case in batch], config).beats.marks
        found += [
            (case, {mark: times[row].numpy() for mark, times in vars(marks).items()})
            for row, case in enumerate(batch)
        ]
    return compare(found)


def score(table: pd.DataFrame) -> pd.DataFrame:
    """Sensitivity, mean error, pooled SD and mean per-record SD of each mark."""
    pooled = table.groupby("mark").error_ms
    scores = {
        "marks": pooled.size(),
        "se_percent": 100 * pooled.count() / pooled.size(),
        "mean_ms": pooled.mean(),
        "pooled_sd_ms": pooled.std(),
        "record_sd_ms": table.groupby(["mark", "case"]).error_ms.std().groupby("mark").mean(),
    }
    return pd.DataFrame(scores).reindex(MARKS).rename_axis(None)


def main(data: Path) -> None:
    studies = {
        "QTDB, both leads": qtdb,
        "LUDB, leads ii, v2 and v5, each alone": ludb,
        "LUDB, all leads, against the median of the leads' marks": ludb_all_leads,
    }
    for title, load in studies.items():
        cases = load(data)
        print(f"{title} ({len(cases)} cases)\n{score(errors(cases)).round(1).to_string()}\n")


def _records(folder: Path, only: Container[str] | None = None) -> Iterator[tuple[Path, tr.Record]]:
    headers = (x for x in sorted(folder.glob("*.hea")) if only is None or x.stem in only)
    return ((header, tr.read(header)) for header in headers)


def batches(cases: Sequence[Case]) -> Iterator[list[Case]]:
    kinds: dict[tuple[float, tuple[str, ...]], list[Case]] = {}
    for case in cases:
        kinds.setdefault((case.record.fs, case.record.leads), []).append(case)
    for kind in kinds.values():
        yield from (kind[start : start + _BATCH] for start in range(0, len(kind), _BATCH))


def _consensus(leads: list[np.ndarray]) -> np.ndarray:
    """The median of each cluster of marks that most leads have."""
    ordered = np.sort(np.concatenate(leads))
    clusters = np.split(ordered, np.flatnonzero(np.diff(ordered) > TOLERANCE_S) + 1)
    return np.array([np.median(marks) for marks in clusters if 2 * len(marks) > len(leads)])
