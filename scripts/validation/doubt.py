"""QT and its doubt against readers and a machine, T ends within their SD, and P waves."""

from collections.abc import Callable, Iterator, Sequence
from itertools import groupby
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import torch
import wfdb

import torchrepol as tr
from torchrepol import pipeline
from torchrepol.indices.qt_doubt import qt_evidence
from validation import delineation, detection
from validation.tables import markdown

Parts = Callable[[Sequence[Any], Sequence[str]], Iterator[list[Any]]]
"""Divides items, each of a named heart, into parts, and holds each part's constants meanwhile."""
_CONFIG = tr.Config(indices=("intervals",))
_SUREST = 0.85
# Each study's folder, its column of QT, and its column of patients if they have several records.
_STUDIES = {
    "chapman": ("chapman_machine", "machine_qt_ms", None),
    "ptb": ("ptbdb_10s", "readers_qt_ms", "patient"),
    "drug": ("drug_qt", "study_qt_ms", "subject"),
    "rdb": ("rdb", "reference_qt_ms", None),
}


def as_shipped(items: Sequence[Any], hearts: Sequence[str]) -> Iterator[list[Any]]:
    yield list(items)


def mark_errors(
    data: Path, parts: Parts = as_shipped, *, leads: Sequence[str] = delineation.LUDB_LEADS
) -> pd.DataFrame:
    """A row for each of the cardiologists' marks in QTDB and LUDB, with the `heart` it is of."""
    tables = []
    for name, cases in (("qtdb", delineation.qtdb(data)), ("ludb", delineation.ludb(data, leads))):
        for part in parts(cases, [f"{name}/{case.name.split('/')[0]}" for case in cases]):
            table = delineation.errors(part).assign(database=name)
            tables.append(table.assign(heart=f"{name}/" + table["case"].str.split("/").str[0]))
    return pd.concat(tables, ignore_index=True)


def with_references(data: Path, studies: Sequence[str] = (*_STUDIES, "ludb")) -> pd.DataFrame:
    """The records that have a reference QT, of each `study` whose table is in `data`."""
    tables = []
    for study, (folder, qt_column, patient) in _STUDIES.items():
        if study in studies and (path := data / folder / "reference.csv").exists():
            table = pd.read_csv(path)
            names = table[patient] if patient else [Path(each).stem for each in table["path"]]
            table["record"] = [tr.read(data / folder / each) for each in table["path"]]
            hearts = [f"{study}/{name}" for name in names]
            tables.append(table.assign(study=study, reference_ms=table[qt_column], heart=hearts))
    if "ludb" in studies:
        cases = delineation.ludb(data)
        table = pd.DataFrame({"path": [c.name for c in cases], "record": [c.record for c in cases]})
        qt_ms = [_annotated_qt_ms(case) for case in cases]
        hearts = [f"ludb/{case.name.split('/')[0]}" for case in cases]
        tables.append(table.assign(study="ludb", reference_ms=qt_ms, heart=hearts))
    return pd.concat(tables, ignore_index=True)


def qt_errors(
    records: pd.DataFrame, parts: Parts = as_shipped, config: tr.Config = _CONFIG
) -> pd.DataFrame:
    """The rows of `with_references`, with their results and the error of QT."""
    table = measured(records, parts, config)
    return table.assign(error_ms=table["qt_ms"].astype(float) - table["reference_ms"])


@torch.inference_mode()
def measured(
    records: pd.DataFrame, parts: Parts = as_shipped, config: tr.Config = _CONFIG
) -> pd.DataFrame:
    """Rows with a `record` and a `heart`, joined by results and the evidence behind `qt_sd_ms`."""

    def kind(row: int) -> tuple[float, int, tuple[str, ...]]:
        record = records["record"][row]
        return record.fs, round(record.duration_s / 10), record.leads

    results: dict[int, dict[str, Any]] = {}
    for part in parts(records.index, records["heart"]):
        for _, alike in groupby(sorted(part, key=kind), kind):
            rows = list(alike)
            ecg = tr.prepare(records["record"][rows].tolist(), config)
            found = pipeline.rows(tr.measure(ecg, config, tables=False), config)
            marks = ecg.median_beat.marks
            width = {"width_ms": 1000 * (marks.qrs_end_s - marks.qrs_on_s)}
            evidence = pd.DataFrame(qt_evidence(ecg) | width).to_dict("records")
            results |= {row: a | b for row, a, b in zip(rows, found, evidence, strict=True)}
    return records.join(pd.DataFrame.from_dict(results, orient="index"))


def t_end_scores(errors: pd.DataFrame) -> pd.DataFrame:
    rows = {}
    for name, ends in errors[errors["mark"] == "t_end_s"].dropna().groupby("database"):
        surest = ends.nsmallest(round(_SUREST * len(ends)), "sd_ms")
        rows[name] = {
            "Median t_end_sd_ms": ends["sd_ms"].median(),
            "SD of the surest 85 %": surest["error_ms"].std(),
            "Within 1.96 SD, %": 100 * (ends["error_ms"].abs() <= 1.96 * ends["sd_ms"]).mean(),
        }
    return pd.DataFrame(rows).T


def qt_scores(table: pd.DataFrame) -> pd.DataFrame:
    groups = dict(iter(table.groupby("study")))
    for study, name, diagnoses in (
        ("chapman", "slow or normal sinus", ["sinus", "sinus_bradycardia"]),
        ("rdb", "AF and flutter", ["fibrillation", "flutter"]),
    ):
        if (whole := groups.get(study)) is not None:
            groups[f"{study}, {name}"] = whole[whole["diagnosis"].isin(diagnoses)]
    rows = {}
    for name, each in groups.items():
        given, noted = each.dropna(subset="error_ms"), each["review"].notna()
        clear = each.loc[~noted, "error_ms"].dropna()
        rows[name] = {
            "Records": len(each),
            "QT given, %": 100 * each["qt_ms"].notna().mean(),
            "Mean error": given["error_ms"].mean(),
            "SD of all": given["error_ms"].std(),
            "Slope": np.polyfit(given["reference_ms"], given["qt_ms"].astype(float), 1)[0],
            "With a note, %": 100 * noted.mean(),
            "No note: mean error": clear.mean(),
            "SD": clear.std(),
            "Note on the rate, %": 100
            * each["review"].str.contains("sampling rate").eq(True).mean(),
            "Over 40 ms off": (clear.abs() > 40).sum(),
            "Within 1.96 SD, %": 100 * (given["error_ms"].abs() <= 1.96 * given["qt_sd_ms"]).mean(),
        }
    return pd.DataFrame(rows).T


@torch.inference_mode()
def p_wave_scores(data: Path) -> pd.DataFrame:
    """On MIT-BIH's `.pwave`, which takes no part in any fit."""
    rows = {}
    for path in sorted(data.glob("mitdb/*.pwave")):
        case = detection.labelled(path.with_suffix(".hea"))
        peaks_s = wfdb.rdann(str(path.with_suffix("")), "pwave").sample / case.record.fs
        beats = tr.prepare([case.record]).beats
        r_s, on_s, end_s = (
            x[0, :, None].numpy() for x in (beats.r_s, beats.marks.p_on_s, beats.marks.p_end_s)
        )
        own = (r_s - peaks_s >= 0.06) & (r_s - peaks_s <= 0.4)
        hit = own & (peaks_s >= on_s - 0.02) & (peaks_s <= end_s + 0.02)
        rows[path.stem] = [own.any(1).sum(), np.isfinite(on_s).sum(), hit.any(1).sum()]
    table = pd.DataFrame(rows, index=["P waves", "Reported", "Right"]).T
    table.loc["All"] = table.sum()
    right = 100 * table.pop("Right")
    return table.assign(
        **{"Found, %": right / table["P waves"], "Real, %": right / table["Reported"]}
    )


def show(marks: pd.DataFrame, qts: pd.DataFrame) -> None:
    lead = marks["case"].str.split("/").str[1]
    every_lead = delineation.score(marks[lead.notna()])
    marks = marks[lead.isna() | lead.isin(delineation.LUDB_LEADS)]
    chapman = qts[qts["study"] == "chapman"]
    tables = {name: delineation.score(each) for name, each in marks.groupby("database")} | {
        "ludb, all 12 leads, each alone": every_lead,
        "T ends": t_end_scores(marks),
        "QT": qt_scores(qts),
    }
    for title, table in tables.items():
        print(markdown(table.rename_axis(index=title).reset_index(), decimals=2))
    five_ms = every_lead["pooled_sd_ms"][delineation.FIVE_MARKS].mean()
    print(f"LUDB's five-mark score: {five_ms:.2f} ms")
    if len(chapman):
        error = chapman["width_ms"] - chapman["machine_qrs_ms"]
        print(f"QRS width against the machine: {error.mean():+.1f} ms, SD {error.std():.1f}\n")


def show_p_waves(data: Path) -> None:
    print(markdown(p_wave_scores(data).rename_axis(index="MIT-BIH").reset_index(), decimals=1))


def main(data: Path) -> None:
    print(
        "In-sample, but for the drug study and MIT-BIH: `fit.py` gives the out-of-fold figures.\n"
    )
    show(mark_errors(data, leads=delineation.ALL_LUDB_LEADS), qt_errors(with_references(data)))
    show_p_waves(data)


def _annotated_qt_ms(case: delineation.Case) -> float:
    on_s, end_s = case.reference["qrs_on_s"], case.reference["t_end_s"]
    before = np.searchsorted(on_s, end_s) - 1
    qt_s = pd.Series(end_s[before >= 0] - on_s[before[before >= 0]])
    return 1000 * qt_s[qt_s < 0.8].median()
