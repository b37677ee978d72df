"""The data that the page gets for one record, in three parts so that quick ones need not wait."""

from dataclasses import asdict
from typing import Any

import numpy as np
import pandas as pd
import torch

from torchrepol import leads as lead_names
from torchrepol import pipeline
from torchrepol.cohort.decision import stale_note
from torchrepol.cohort.results.corrections import MARK_RANGES_MS, QT_RANGE_MS
from torchrepol.errors import TorchrepolError
from torchrepol.report import findings, pictures, tracings
from torchrepol.report.findings import text_of
from torchrepol.review.reviewed_run import Results, ReviewedRun

Json = dict[str, Any]

_FIRST_TRENDS = ("hr_bpm", "qt_ms", "qtcf_ms", "t_amp_uv", "t_rms_uv", "usable_share")


def overview(reviewed: ReviewedRun, number: int, *, blind: bool) -> Json:
    """All that needs no samples: the name, the decision and the saved values."""
    reviewed.look_again(number)
    listing = reviewed.listing(blind=blind)
    seen, saved = listing.table.iloc[number], reviewed.saved(number)
    told = {
        "number": number,
        "name": seen["record"],
        "fingerprint": reviewed.signal(number),
        "manifest": [[name, text_of(seen[name])] for name in listing.manifest],
        "decision": asdict(reviewed.decision(number)),
        "notes": [text_of(seen["warnings"])] if text_of(seen.get("warnings")) else [],
        "recording": None,
        "results": None,
    }
    if seen["status"] == "failed":
        return told | {"notes": [f"This record failed. {text_of(seen.get('reason'))}"]}
    if not blind:
        told["notes"] += saved.notes
    told["notes"] += _notes_on_change(reviewed, number, blind=blind)
    try:
        record = reviewed.record(number)
    except (TorchrepolError, OSError) as error:
        told["notes"].append(
            "The recording cannot be read; it may have moved (see --recordings). These are the "
            f"saved values and curves, without later corrections. {'' if blind else error}"
        )
        return told | {"results": _results(reviewed, number, saved, with_signal=False)}
    start = record.info.start_time
    told["recording"] = {
        "duration_s": record.duration_s,
        "opens_at_s": _opening_s(
            record.duration_s, saved.row, reviewed.run.config.intervals.window_s
        ),
        "start_of_day_s": start and 3600 * start.hour + 60 * start.minute + start.second,
        "measured_leads": lead_names.for_analysis(record.leads),
        "band_hz": [reviewed.run.config.filter.low_hz, reviewed.run.config.filter.high_hz],
    }
    if reviewed.other_version:
        told["notes"].append(_note_other_version(reviewed.other_version, saved.row))
    if reviewed.is_current(number):
        told["results"] = _results(reviewed, number, saved, with_signal=True)
    return told


def _opening_s(duration_s: float, row: findings.Row, window_s: float) -> float:
    """A Holter's strip opens in the middle of the stretch that gave its median beat."""
    known = duration_s > tracings.LONGEST_WHOLE_S and text_of(row.get("intervals_start_s"))
    return int(min(row["intervals_start_s"] + window_s / 2, duration_s)) if known else 0


def _notes_on_change(reviewed: ReviewedRun, number: int, *, blind: bool) -> list[str]:
    notes = []
    if reviewed.has_changed(number):
        notes.append(
            "The recording has changed since the analysis. These values are measured anew; the "
            "list and the table have the old ones until `torchrepol analyze` runs again."
        )
    stale = reviewed.stale_decision(number).words()
    # Once the table knows of it, it is among the warnings, which a blinded reader is not shown.
    if stale and (blind or stale != reviewed.run.rows[reviewed.names[number]].stale):
        notes.append(f"Decide again: {stale_note(stale)}.")
    return notes


def _note_other_version(version: str, row: findings.Row) -> str:
    old_qt = f" The folder's QT is {text_of(row['qt_ms'])} ms." if text_of(row["qt_ms"]) else ""
    return (
        f"torchrepol {version} wrote this folder. These values are measured anew, as they will be "
        f"when the decisions are applied.{old_qt}"
    )


@torch.inference_mode()
def strip(
    reviewed: ReviewedRun, number: int, *, start_s: float, duration_s: float, raw: bool
) -> Json:
    """A stretch of all leads in µV, with its beats."""
    record, config = reviewed.record(number), reviewed.run.config
    part = tracings.read_strip(
        record, start_s=start_s, duration_s=duration_s, filtered_by=None if raw else config.filter
    )
    span = {"start_s": part.start_s, "stop_s": part.start_s + duration_s}
    if reviewed.is_long(number):
        beats = tracings.excerpt_beat_times(record, config, **span)
        unused = text_of(reviewed.run.table["leads_dropped"].iloc[number]).split(", ")
        restored = reviewed.run.decision(reviewed.names[number]).dropped_leads
        unused = [name for name in unused if name not in restored]
    else:
        ecg = reviewed.ecg(number)
        beats, unused = tracings.beat_times(ecg, **span), tracings.unused_leads(ecg)
    return {
        "leads": part.leads,
        "unused_leads": unused,
        "start_s": part.start_s,
        "fs": part.fs,
        "signal_uv": _plain(1000 * part.signal, 0),
        "baselines_mv": part.baselines_mv.tolist(),
        "height_mv": part.height_mv,
        "left_out_s": _plain(tracings.left_out_spans(beats), 3),
        "beats": {name: _plain(times, 3) for name, times in beats.items()},
    }


@torch.inference_mode()
def analysis(reviewed: ReviewedRun, number: int) -> Json:
    """The median beat, and the results where the saved ones are outdated or lack trends."""
    ecg, row = reviewed.ecg(number), reviewed.run.table.iloc[number]
    view = tracings.view_beat(ecg)
    told: Json = {"beat": None, "results": None, "trends": None, "notes": []}
    if view.count and view.leads:
        told["beat"] = asdict(view) | {
            "time_ms": _plain(view.time_ms, 2),
            "waves_mv": _plain(view.waves_mv, 4),
            "qt_range_ms": QT_RANGE_MS,
            "ranges_ms": MARK_RANGES_MS,
        }
    if not reviewed.is_current(number):
        told["results"] = _results(reviewed, number, reviewed.measured(number), with_signal=True)
        return told
    if reviewed.is_long(number) and reviewed.saved(number).trends.empty:
        told["trends"] = _trends(reviewed.measured(number, indices=("intervals",)).trends)
    if other_qt := tracings.note_other_qt(view, row["qt_ms"]):
        told["notes"].append(other_qt)
    return told


def picture(reviewed: ReviewedRun, number: int, key: str, *, computed: bool) -> bytes | None:
    results = reviewed.measured(number) if computed else reviewed.saved(number)
    found = _pictures(reviewed, number, results, with_signal=True).get(key)
    with torch.inference_mode():
        return found.png() if found else None


def _pictures(
    reviewed: ReviewedRun, number: int, results: Results, *, with_signal: bool
) -> dict[str, pictures.Picture]:
    config = reviewed.run.config
    found = pictures.of_curves(results.curves, config)
    if with_signal:
        found = pictures.of_signal(lambda: reviewed.ecg(number), results.row, config) | found
    return found


def _results(reviewed: ReviewedRun, number: int, results: Results, *, with_signal: bool) -> Json:
    drawn = _pictures(reviewed, number, results, with_signal=with_signal)
    return {
        "computed": "record" not in results.row,
        "doubt": text_of(results.row.get("review")),
        "headline": [asdict(finding) for finding in findings.headline(results.row)],
        "gaps": findings.headline_gaps(results.row),
        "families": [asdict(family) for family in findings.families(results.row)],
        "own_estimator": findings.OWN_ESTIMATOR,
        "pictures": [
            {"key": key, "family": each.family, "caption": each.caption, "wide": each.wide}
            for key, each in drawn.items()
        ],
        "leads": _lead_table(results.leads),
        "trends": _trends(results.trends),
    }


def _lead_table(leads: pd.DataFrame) -> Json | None:
    if leads.empty:
        return None
    columns = [c for c in pipeline.TABLES["leads"] if c.name in leads and c.name != "used"]
    columns = [column for column in columns if leads[column.name].notna().any()]
    rows = leads[[column.name for column in columns]].to_numpy(object).tolist()
    return {
        "header": [[findings.label_of(c.name), c.unit, c.definition] for c in columns],
        "rows": [[text_of(cell) for cell in row] for row in rows],
    }


def _trends(trends: pd.DataFrame) -> Json | None:
    if trends.empty:
        return None
    units = {column.name: column.unit for column in pipeline.TABLES["trends"]}
    indices = (column.name for column in pipeline.TABLES["trends"] if findings.is_index(column))
    names = [name for name in dict.fromkeys([*_FIRST_TRENDS, *indices]) if trends[name].count()]
    return {
        "time_s": _plain(trends[["start_s", "end_s"]].to_numpy(float).mean(1), 1),
        "series": [
            {
                "label": findings.label_of(name),
                "unit": units[name],
                "values": _plain(trends[name].to_numpy(float), 3),
            }
            for name in names
        ],
    }


def _plain(values: np.ndarray, decimals: int) -> list[Any]:
    """Short numbers for JSON, which has null and no NaN."""
    known = np.isfinite(values)
    rounded = np.where(known, values, 0).astype(float).round(decimals)
    plain = (rounded if decimals else rounded.astype(int)).astype(object)
    plain[~known] = None
    return plain.tolist()
