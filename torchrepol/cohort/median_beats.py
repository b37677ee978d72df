"""The median beats of a result folder's records, recomputed from the recordings."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd
import torch

from torchrepol import leads as lead_names
from torchrepol import pipeline
from torchrepol.cohort.results.csv_text import csv_cell, csv_line
from torchrepol.cohort.results.run import Run
from torchrepol.delineation.blocks import BEFORE_S
from torchrepol.errors import ReadError, TorchrepolError, UsageError
from torchrepol.indices.base import first_that_holds
from torchrepol.indices.median_waves import find_waves
from torchrepol.io import staging, storage

BEATS_FILE, MARKS_FILE = "median_beats.csv", "median_marks.csv"
_MARKS = ("p_on", "p_end", "qrs_on", "qrs_end", "t_peak", "t_end")
_MARKS_HEADER = ("record", "n_beats", "rr_ms", "unit", *(f"{m}_ms" for m in _MARKS), "reason")
_SAME_QT_MS = 1


@dataclass(frozen=True, eq=False)
class MedianBeatTable:
    """The beat on which a record's intervals were measured. Times are ms from its QRS complex."""

    waves: pd.DataFrame
    """One column for each lead used, measured from the isoelectric level. The index is
    `time_ms`.
    """
    unit: str
    """`mV`, or `unknown` for a record without a scale."""
    marks_ms: dict[str, float]
    """The wave boundaries, with a reader's corrections applied. NaN means not found."""
    n_beats: int
    rr_ms: float


@torch.inference_mode()
def median_beat(run: Run, name: str) -> MedianBeatTable:
    """Recompute the median beat on which one record's intervals were measured.

    Parameters
    ----------
    run : Run
        A finished analysis, from `open_run`.
    name : str
        The record's name, as in the `record` column.

    Returns
    -------
    MedianBeatTable
        `waves` is a DataFrame with a column for each lead used, in the `unit` (mV, or unknown).
        `marks_ms` holds the wave boundaries, `n_beats` the number of beats in the median, and
        `rr_ms` their RR interval. Times are in ms from the QRS complex.

    Raises
    ------
    UsageError
        The record has no median beat. The message says why.
    ReadError
        The recording is missing or has changed, or no longer gives the QT of the results.
    """
    row = run.table[run.table["record"] == name]
    if row["reason"].notna().any():
        raise UsageError(f"{name} has no median beat: {row['reason'].iloc[0]}")
    record = run.read_record(name)
    ecg = pipeline.prepare([record], run.config)
    waves = find_waves(ecg)
    if why := first_that_holds(waves.no_qrs)[0]:
        raise UsageError(f"{name} has no median beat: {why}")
    beat = waves.beat
    marks = {m: 1000 * (getattr(beat.marks, f"{m}_s").item() - BEFORE_S) for m in _MARKS}
    if first_that_holds(waves.no_t_end)[0]:
        marks |= dict.fromkeys(("t_peak", "t_end"), np.nan)
    if (abs(marks["t_end"] - marks["qrs_on"] - row["qt_ms"]) > _SAME_QT_MS).any():
        raise ReadError(
            f"{name} now gives another QT than results.csv has; analyze the recordings again "
            "with this version of torchrepol"
        )
    good = ecg.beats.good_leads[0]
    time_ms = 1000 * (np.arange(beat.wave.shape[-1]) / ecg.trace.fs - BEFORE_S)
    leads = [lead for lead, used in zip(ecg.trace.leads, good.tolist(), strict=True) if used]
    table = pd.DataFrame(beat.wave[0, good].T.numpy(), pd.Index(time_ms, name="time_ms"), leads)
    unit = "unknown" if record.info.unknown_scale else "mV"
    return MedianBeatTable(table, unit, marks, int(beat.count), 1000 * beat.rr_s.item() or np.nan)


def export_median_beats(run: Run, out: str | Path | None = None) -> dict[str, str]:
    """Write every record's median beat to `median_beats.csv` and `median_marks.csv`.

    Parameters
    ----------
    run : Run
        A finished analysis, from `open_run`.
    out : str or Path, optional
        The folder to write to; by default the run's own.

    Returns
    -------
    dict of str to str
        For each record without a median beat, the reason, by the record's name.
    """
    folder = run.folder if out is None else Path(out)
    storage.check_replaceable(folder / BEATS_FILE, r"\Arecord,time_ms,unit\b")
    storage.check_replaceable(folder / MARKS_FILE, storage.header_mark(_MARKS_HEADER))
    leads, lacking = list(dict.fromkeys(_leads(run))), {}
    storage.make_folder(folder)
    with (
        staging.together(folder, main=BEATS_FILE),
        storage.replacing(folder / BEATS_FILE) as beats,
        storage.replacing(folder / MARKS_FILE) as marks,
    ):
        beats.write(storage.encoded(csv_line(["record", "time_ms", "unit", *leads]) + "\n"))
        marks.write(storage.encoded(csv_line(_MARKS_HEADER) + "\n"))
        for name in run.table["record"]:
            try:
                beat = median_beat(run, name)
            except (TorchrepolError, OSError) as error:
                lacking[name] = str(error).removeprefix(f"{name} has no median beat: ")
                cells = [name, *[""] * (len(_MARKS_HEADER) - 2), lacking[name]]
            else:
                beats.write(storage.encoded(_lines(name, beat, leads)))
                times = [
                    f"{ms:.1f}".replace("nan", "") for ms in (beat.rr_ms, *beat.marks_ms.values())
                ]
                cells = [name, str(beat.n_beats), times[0], beat.unit, *times[1:], ""]
            marks.write(storage.encoded(csv_line(cells) + "\n"))
        if len(lacking) == len(run.table):
            name, why = next(iter(lacking.items()))
            raise UsageError(f"no record has a median beat to export; for {name}: {why}")
    return lacking


def _leads(run: Run) -> Iterator[str]:
    for name in run.table["record"]:
        with suppress(TorchrepolError, OSError):
            yield from lead_names.for_analysis(run.read_current(name).leads)


def _lines(name: str, beat: MedianBeatTable, leads: list[str]) -> str:
    cells, record = ",%.4f" * len(leads) + "\n", csv_cell(name)
    return "".join(
        f"{record},{time_ms:z.2f},{beat.unit}" + (cells % (*values,)).replace("nan", "")
        for time_ms, *values in beat.waves.reindex(columns=leads).itertuples()
    )
