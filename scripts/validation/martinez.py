"""The delineator and detector of Martínez et al. (2004) against cardiologists' marks."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from unittest.mock import patch

import pandas as pd

import torchrepol as tr
from torchrepol.delineation.martinez import t_and_p
from validation import delineation, detection, doubt, rhythm
from validation.delineation import Case
from validation.tables import markdown

CONFIG = tr.load_config(
    overrides={"beats.detector": "martinez", "beats.delineation.method": "martinez"}
)


def nearer_lead(cases: Sequence[Case]) -> pd.DataFrame:
    """The paper's protocol: each lead alone, and for each mark the one nearer the cardiologist's.

    No program could make that choice, so these errors serve only for comparison with the paper.
    """
    first, second = (
        delineation.errors([_one_lead(case, lead) for case in cases], CONFIG)
        .set_index(["case", "mark"])
        .sort_index(kind="stable")
        for lead in (0, 1)
    )
    nearer = (second.error_ms.abs() < first.error_ms.abs()) | first.error_ms.isna()
    return first.assign(error_ms=first.error_ms.mask(nearer, second.error_ms)).reset_index()


def qt_scores(table: pd.DataFrame) -> pd.DataFrame:
    """`qt_ms` against each study's readers or machine."""
    rows = [
        {"Study": study, "Records": len(each), "With a QT and no note": len(clear)}
        | {"Mean error, ms": clear.mean(), "SD, ms": clear.std()}
        | {"Over 40 ms off": int((clear.abs() > 40).sum())}
        for study, each in table.groupby("study")
        for clear in [each.error_ms[each.review.isna()].dropna()]
    ]
    return pd.DataFrame(rows)


def _one_lead(case: Case, lead: int) -> Case:
    return replace(case, record=case.record.with_leads([case.record.leads[lead]]))


def main(data: Path) -> None:
    qtdb, ludb = delineation.qtdb(data), delineation.ludb(data)
    tables = {
        "QTDB, both leads": delineation.errors(qtdb, CONFIG),
        "QTDB, the nearer lead": nearer_lead(qtdb),
        "LUDB, leads ii, v2 and v5, each alone": delineation.errors(ludb, CONFIG),
    }
    with patch.object(t_and_p, "_BIPHASIC", 0.0):
        tables["QTDB, both leads, without the rule for biphasic waves"] = delineation.errors(
            qtdb, CONFIG
        )
    for title, errors in tables.items():
        print(f"{title}\n{delineation.score(errors).round(1).to_string()}\n")

    config = tr.load_config(CONFIG, overrides={"indices": ["intervals"]})
    qts = doubt.qt_errors(doubt.with_references(data), config=config)
    print(markdown(qt_scores(qts)))
    if len(chapman := qts[qts.study == "chapman"]):
        print(pd.crosstab(chapman.diagnosis, chapman.rhythm))
    beats = {"MIT-BIH": detection.mitdb(data), "CPSC 2021": detection.cpsc2021(data)}
    rows = [
        {"Data": name} | detection.score(detection.outcomes(cases, detector="martinez"))
        for name, cases in beats.items()
    ]
    print(markdown(pd.DataFrame(rows)), markdown(rhythm.by_diagnosis(data, CONFIG)), sep="\n")
