"""The markers of the median beat: against a machine, cardiologists, and themselves on one beat."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import torch

import torchrepol as tr
from torchrepol import leads, pipeline
from validation.delineation import read_marks
from validation.retimed import table
from validation.tables import markdown

FAMILIES = ["intervals", "vcg"]
MARKERS = [
    column.name
    for name in FAMILIES
    for column in tr.Config().families()[name].columns
    if column.kind == "feature"
]
# A stored median beat's length, and its QRS complex's place in it, in s.
CUTS_S = ((1.2, 0.5), (1.0, 0.35), (0.8, 0.25))


def chapman(data: Path) -> list[tr.Record]:
    headers = sorted(data.glob("chapman*/**/*.hea"), key=lambda header: header.name)
    return [tr.read(header) for header in headers]


def change(name: str, new: pd.Series, old: pd.Series) -> pd.Series:
    """In the marker's unit; for amplitudes and areas in %."""
    if name.endswith(("_uv", "_mv_ms")):
        return (100 * (new / old - 1)).dropna()
    return ((new - old + 180) % 360 - 180 if "axis" in name else new - old).dropna()


def label(name: str) -> str:
    return f"`{name}`" + (", %" if name.endswith(("_uv", "_mv_ms")) else "")


def errors(name: str, error: pd.Series) -> dict[str, object]:
    size = error.abs()
    spread = {
        "SD": error.std(),
        "Median size": size.median(),
        "90th percentile": size.quantile(0.9),
    }
    return {"What": name, "Count": error.count(), "Mean error": error.mean(), **spread}


def against_the_machine(reference: pd.DataFrame, rows: pd.DataFrame) -> None:
    given = ", ".join(f"{name} {100 * rows[name].notna().mean():.1f}" for name in MARKERS)
    print(f"Given, % of {len(rows)}: {given}; a lead rebuilt in {rows['lead_rebuilt'].count()}\n")
    pairs = {name: name for name in ("qrs_ms", "r_axis_deg", "t_axis_deg")}
    found = [
        errors(f"`{name}`", change(name, rows[name], reference[f"machine_{theirs}"]))
        for name, theirs in (pairs | {"qt_tangent_ms": "qt_ms"}).items()
    ]
    found.append(errors("`qt_tangent_ms` less `qt_ms`", rows["qt_tangent_ms"] - rows["qt_ms"]))
    print(markdown(pd.DataFrame(found), decimals=1))
    print(rows["pr_ms"].notna().groupby(reference["diagnosis"]).agg(["sum", "size"]), "\n")


@torch.inference_mode()
def against_cardiologists(data: Path) -> None:
    """LUDB's marks in each lead. A record's interval is the median over its leads and beats."""
    headers, config = sorted((data / "ludb").glob("*.hea")), tr.Config(indices=("intervals",))
    measured = tr.measure(tr.prepare([tr.read(header) for header in headers], config), config)
    rows = pd.DataFrame(pipeline.rows(measured, config))
    own = pd.DataFrame(row for each in pipeline.table_rows(measured) for row in each["leads"])
    marked = pd.DataFrame(
        _marked_ms(header, lead) | {"record": number}
        for number, header in enumerate(headers)
        for lead in leads.STANDARD
    )
    whole = marked.groupby("record").median()
    found = [
        errors(f"`{n}`", rows[n].astype(float) - whole[n]) for n in ("pr_ms", "qrs_ms", "jtp_ms")
    ]
    found.append(errors("`qt_tangent_ms`", rows["qt_tangent_ms"].astype(float) - whole["qt_ms"]))
    found += [errors(f"`{n}` of `leads.csv`", own[n] - marked[n]) for n in ("qt_ms", "tpe_ms")]
    in_each_lead = rows["qt_ms"].astype(float).repeat(12).to_numpy() + 0 * own["qt_ms"]
    found.append(errors("The record's `qt_ms` in those leads", in_each_lead - marked["qt_ms"]))
    print(markdown(pd.DataFrame(found), decimals=1))
    unmarked = whole["pr_ms"].isna()
    print(f"PR where no P wave is marked: {rows['pr_ms'][unmarked].count()} of {unmarked.sum()}\n")


def _marked_ms(header: Path, lead: str) -> dict[str, float]:
    marks = read_marks(header, lead.lower(), fs=500)

    def between(first: str, last: str, most_s: float) -> float:
        delays = marks[last] - marks[first][:, None]
        nearest = np.where(delays > 0, delays, np.inf).min(1, initial=np.inf)
        return 1000 * pd.Series(nearest[nearest < most_s]).median()

    return {
        "pr_ms": between("p_on_s", "qrs_on_s", 0.45),
        "qrs_ms": between("qrs_on_s", "qrs_end_s", 0.3),
        "jtp_ms": between("qrs_end_s", "t_peak_s", 0.5),
        "qt_ms": between("qrs_on_s", "t_end_s", 0.8),
        "tpe_ms": between("t_peak_s", "t_end_s", 0.3),
    }


def stored_median_beats(records: list[tr.Record], r_s: np.ndarray, whole: pd.DataFrame) -> None:
    """The plain median of the unfiltered beats, with and without a stated rate."""
    kept = [n for n in range(len(records)) if np.isfinite(whole["qt_ms"][n])]
    whole, found = whole.loc[kept].reset_index(), []
    for length_s, before_s in CUTS_S:
        beats = [median_of_raw(records[n], r_s[n] - before_s, length_s) for n in kept]
        stated = [
            replace(beat, info=replace(beat.info, stated={"machine_hr_bpm": 60_000 / rr_ms}))
            for beat, rr_ms in zip(beats, whole["intervals_rr_ms"], strict=True)
        ]
        for name, each in (("stated", stated), ("unknown", beats)):
            rows = table(each, indices=FAMILIES)
            error = change("qt_ms", rows["qt_ms"], whole["qt_ms"])
            found.append(
                {"Length, s": length_s, "Rate": name, "QT given": f"{len(error)} of {len(kept)}"}
                | {"Within 25 ms": (error.abs() <= 25).sum(), "Mean error": error.mean()}
                | {
                    label(name): change(name, rows[name], whole[name]).abs().median()
                    for name in ("qt_ms", "qrs_ms", "t_amp_uv", "svg_mv_ms", "qrst_angle_deg")
                }
            )
    print(markdown(pd.DataFrame(found), decimals=1))


def median_of_raw(record: tr.Record, starts_s: np.ndarray, length_s: float) -> tr.Record:
    first, size = np.round(starts_s * record.fs), round(length_s * record.fs)
    first = first[(first >= 0) & (first + size <= record.n_samples)].astype(int)
    beats = record.signal.numpy()[:, first[:, None] + np.arange(size)]
    median = np.median(beats - beats.mean(-1, keepdims=True), axis=1)
    return tr.Record.from_array(median, fs=record.fs, leads=record.leads)


def main(data: Path) -> None:
    records = chapman(data)
    ecg = tr.prepare(records)
    rows = table(ecg, indices=FAMILIES)
    if (path := data / "chapman_machine/reference.csv").exists():
        reference = pd.read_csv(path)
        reference.index = reference["path"].map(lambda each: Path(each).stem)
        in_order = reference.loc[[record.name for record in records]].reset_index(drop=True)
        against_the_machine(in_order, rows)
    against_cardiologists(data)
    stored_median_beats(records, ecg.beats.r_s.where(ecg.beats.undamaged, np.nan).numpy(), rows)
