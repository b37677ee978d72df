"""One record's part of the report."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import Any

import pandas as pd
import torch

from torchrepol import pipeline
from torchrepol.cohort import Run
from torchrepol.cohort.results.column_names import with_plain_names
from torchrepol.ecg.beats import Ecg
from torchrepol.errors import TorchrepolError
from torchrepol.io.excerpts import excerpt
from torchrepol.records import Record
from torchrepol.report import ecg_plots, findings, pictures, tracings
from torchrepol.report.canvas import data_uri
from torchrepol.report.findings import text_of
from torchrepol.report.pictures import Picture

# Signal on either side of a Holter's stretch, so that its first and last beats are whole.
_LEAD_IN_S = 2
_MOSTLY = 0.7
_STRIP_BEATS = 16


@dataclass(frozen=True)
class Section:
    name: str
    why: str
    headline: list[findings.Finding]
    gaps: dict[str, list[str]]
    families: list[findings.Family]
    notes: list[str]
    pictures: list[tuple[Picture, str]] = field(default_factory=list)
    """Each picture, with its image as a data URI."""


@torch.inference_mode()
def record_section(run: Run, name: str, why: str) -> Section:
    """The record's values and reasons, and whatever can still be drawn of it."""
    row = with_plain_names(run.table[run.table["record"] == name]).iloc[0].to_dict()
    told = findings.headline(row), findings.headline_gaps(row), findings.families(row)
    section = Section(name, why, *told, [*_notes(row)])
    if row["status"] != "ok":
        return section
    found: list[Picture] = []
    trends = pd.DataFrame()
    try:
        trends = run.trends_of(name)
        found += pictures.of_trends(trends)
        found += pictures.of_curves(run.curves(name), run.config).values()
    except (TorchrepolError, OSError) as error:
        section.notes.append(f"The saved curves cannot be read: {error}")
    try:
        found[:0] = _signal_pictures(_prepare(run, row, trends, section.notes), row, run)
    except (TorchrepolError, OSError) as error:
        section.notes.append(f"The source file cannot be read, so no signal is shown: {error}")
    found.sort(key=lambda picture: not picture.wide)
    for picture in found:
        try:
            section.pictures.append((picture, data_uri(picture.png())))
        except (ValueError, IndexError) as error:  # One odd record must not cost the report.
            section.notes.append(f"This could not be drawn: {picture.caption} ({error})")
    return section


def _notes(row: dict[Any, Any]) -> Iterator[str]:
    openings = {"review": "Look at this: ", "corrected": "Reader: ", "reason": "", "warnings": ""}
    for column, opening in openings.items():
        if text := text_of(row.get(column)):
            yield opening + text


def _prepare(run: Run, row: dict[Any, Any], trends: pd.DataFrame, notes: list[str]) -> Ecg:
    record = run.read_record(row["record"])
    if record.duration_s > tracings.LONGEST_WHOLE_S:
        return _prepare_stretch(run, record, row, trends, notes)
    ecg = pipeline.prepare([record], run.config)
    if text_of(row["n_beats"]) and int(ecg.beats.mask.sum()) != row["n_beats"]:
        notes.append("The file now gives other beats than in the analysis; it may have changed.")
    elif other_qt := tracings.note_other_qt(tracings.view_beat(ecg), row["qt_ms"]):
        notes.append(other_qt)
    return ecg


def _prepare_stretch(
    run: Run, record: Record, row: dict[Any, Any], trends: pd.DataFrame, notes: list[str]
) -> Ecg:
    """The stretch of a Holter that gave its median beat."""
    window_s = min(run.config.intervals.window_s, record.duration_s)
    if stated := text_of(row.get("intervals_start_s")):
        start_s = row["intervals_start_s"]
    else:
        sound_s = trends["start_s"][trends["usable_share"] >= _MOSTLY] if len(trends) else []
        start_s = next(iter(sound_s), (record.duration_s - window_s) / 2)
    first_s, stop_s = max(0, start_s - _LEAD_IN_S), min(start_s + window_s, record.duration_s)
    part = excerpt(record, [(first_s, stop_s + _LEAD_IN_S)])
    part = part.declared(row["rhythm"]) if row["rhythm"] in ("sinus", "af") else part
    shown = (
        f"The signal and median beat shown are from {first_s:.0f} to {stop_s:.0f} s of the record"
    )
    if stated:
        # Alone, the stretch may yield a few other beats than it did within the whole record.
        part = replace(part, info=replace(part.info, corrected_qt_ms=row["qt_ms"]))
        notes.append(f"{shown}, which gave the table's QT. That QT is marked on the median beat.")
    else:
        notes.append(f"{shown}, so their marks may differ from the values.")
    return pipeline.prepare([part], run.config)


def _steadiest_s(ecg: Ecg) -> float:
    """Where a strip has usable beats whose QT is nearest the usual one."""
    beats = ecg.beats
    qt_s = (beats.marks.t_end_s - beats.marks.qrs_on_s).where(beats.usable, torch.nan)[0]
    if len(qt_s) < _STRIP_BEATS:
        return 0.0
    off_s = (qt_s - qt_s.nanmedian()).abs().nan_to_num(1.0)
    return float(beats.r_s[0, off_s.unfold(0, _STRIP_BEATS, 1).sum(-1).argmin()].ceil())


def _signal_pictures(ecg: Ecg, row: dict[Any, Any], run: Run) -> Iterator[Picture]:
    start_s = (
        _steadiest_s(ecg)
        if row["duration_s"] > tracings.LONGEST_WHOLE_S
        else pictures.settled_s(ecg)
    )
    yield Picture(
        "summary",
        "The filtered signal, with the marks of each beat.",
        lambda ax: ecg_plots.plot_strip(ecg, start_s=start_s, ax=ax),
        wide=True,
    )
    if ecg.median_beat.count.item():
        yield Picture(
            "intervals",
            "The median beat of each good lead, with the marks of QT.",
            lambda ax: ecg_plots.plot_median_beat(ecg, ax=ax),
        )
    yield from pictures.of_signal(lambda: ecg, row, run.config).values()
