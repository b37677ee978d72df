"""What the default filter does to each amplitude, area and axis.

Unfiltered median beats of PTB are repeated at several rates. Each marker is then set against its
plain formula on the unfiltered beat, between the same marks.
"""

from itertools import combinations
from pathlib import Path

import numpy as np
import pandas as pd
import torch

import torchrepol as tr
from torchrepol import leads, pipeline
from torchrepol.ecg.median_beat import BEFORE_S
from validation.panel import FAMILIES, change, label, median_of_raw
from validation.tables import markdown

FS, QRS_S, LENGTH_S = 1000, 0.5, 1.2
RATES_BPM = (40, 50, 60, 80)
LEAD = "V5"


def plain_markers(beat: np.ndarray, marks_ms: np.ndarray) -> dict[str, float]:
    """Of I, II and V1 to V6 at 1 kHz, with QRS onset, QRS end, T peak and T end as samples."""
    on, j, peak, end = np.round(marks_ms).astype(int)
    beat = beat - beat[:, on - 20 : on - 4].mean(1, keepdims=True)
    xyz, own = np.array(leads.KORS) @ beat, beat[leads.INDEPENDENT.index(LEAD)]
    frontal = np.stack([beat[0], (2 * beat[1] - beat[0]) / np.sqrt(3)])
    qrs, st_t, t_wave = slice(on, j), slice(j, end), slice((j + peak) // 2, end)

    space = np.linalg.svd(beat[:, on:end], full_matrices=False)[0][:, :3].T @ beat
    size = np.linalg.norm(space, axis=0)
    t_vector = space[:, t_wave][:, size[t_wave].argmax()]
    main = space[:, qrs][:, size[qrs] > 0.7 * size[qrs].max()]
    directions, values, _ = np.linalg.svd(beat[:, j + 40 : end], full_matrices=False)
    pairs = combinations(np.delete(directions[:, :2] * values[:2], 2, axis=0), 2)
    first, second = np.linalg.svd(beat[:, st_t], compute_uv=False)[:2]
    return {
        "t_amp_uv": 1000 * np.linalg.norm(xyz[:, t_wave], axis=0).max(),
        "svg_mv_ms": np.linalg.norm(xyz[:, on:end].sum(1)),
        "sai_qrst_mv_ms": np.abs(xyz[:, on:end]).sum(),
        "qrst_angle_deg": _angle_deg(xyz[:, qrs].sum(1), xyz[:, st_t].sum(1)),
        "r_axis_deg": _axis_deg(frontal[:, qrs].max(1) + frontal[:, qrs].min(1)),
        "t_axis_deg": _axis_deg(frontal[:, t_wave].sum(1)),
        "tcrt": np.mean([np.cos(np.radians(_angle_deg(each, t_vector))) for each in main.T]),
        "tmd_deg": np.mean([_angle_deg(*pair) for pair in pairs]),
        "t_pca_ratio_pct": 100 * second / first,
        "twr_pct": 100 * (values[3:] ** 2).sum() / (values**2).sum(),
        "lead_t_amp_uv": 1000 * own[t_wave][np.abs(own[t_wave]).argmax()],
        "lead_t_area_mv_ms": own[st_t].sum(),
        "lead_st": 1000 * own[j + 55 : j + 66].mean(),
        "r_peak_uv": 1000 * np.abs(own[qrs]).max(),
    }


def _angle_deg(a: np.ndarray, b: np.ndarray) -> float:
    return np.degrees(np.arccos(np.clip(a @ b / np.linalg.norm(a) / np.linalg.norm(b), -1, 1)))


def _axis_deg(vector: np.ndarray) -> float:
    return np.degrees(np.arctan2(vector[1], vector[0]))


def unfiltered_beats(data: Path) -> list[np.ndarray]:
    """From the isoelectric level, to which they are faded before the P and after the U wave."""
    headers = sorted((data / "ptbdb").glob("*/*.hea"))
    signals = [tr.read(header).read(leads=leads.INDEPENDENT, stop=30 * FS) for header in headers]
    records = [tr.Record.from_array(each, fs=FS, leads=leads.INDEPENDENT) for each in signals]
    ecg, time_s, beats = tr.prepare(records), np.arange(LENGTH_S * FS) / FS - QRS_S, []
    for number, record in enumerate(records):
        r_s, marks = ecg.beats.r_s[number, ecg.beats.usable[number]], ecg.median_beat.marks
        on_s, end_s = (mark[number].item() - BEFORE_S for mark in (marks.qrs_on_s, marks.t_end_s))
        beat = median_of_raw(record, r_s.numpy() - QRS_S, LENGTH_S).signal.numpy()
        beat = beat - beat[:, abs(time_s - on_s + 0.012) < 0.008].mean(1, keepdims=True)
        beats.append(beat * (np.minimum(time_s + 0.28, end_s + 0.1 - time_s) / 0.05).clip(0, 1))
    return beats


def changes(beats: list[np.ndarray], rate_bpm: float | None) -> pd.DataFrame:
    """Without a rate, each beat is given alone."""
    starts = np.arange(0, 12 * FS, round(60 * FS / rate_bpm)) if rate_bpm else np.array([0])
    signals = np.zeros((len(beats), 8, starts[-1] + beats[0].shape[1]))
    for start in starts:
        signals[..., start : start + beats[0].shape[1]] += beats
    config = tr.Config(indices=FAMILIES)
    ecg = tr.prepare(tr.ECGBatch.from_tensor(torch.tensor(signals), fs=FS, leads=leads.INDEPENDENT))
    measured, median = tr.measure(ecg, config), ecg.median_beat
    rows, tables = pipeline.rows(measured, config), pipeline.table_rows(measured)
    for row, table, wave in zip(rows, tables, median.wave, strict=True):
        (own,) = (each for each in table["leads"] if each["lead"] == LEAD)
        row.update(lead_t_amp_uv=own["t_amp_uv"], lead_t_area_mv_ms=own["t_area_mv_ms"])
        peak_mv = wave[ecg.trace.leads.index(LEAD), 70:110].abs().max().item()
        row.update(lead_st=own["st_uv"], r_peak_uv=1000 * peak_mv)

    r_s = ecg.beats.r_s.gather(-1, median.numbers[:, :1]).numpy()
    start_ms = FS * r_s - starts[abs(FS * (r_s - QRS_S) - starts).argmin(1), None] - FS * BEFORE_S
    names = ("qrs_on_s", "qrs_end_s", "t_peak_s", "t_end_s")
    marks_ms = start_ms + FS * np.stack([getattr(median.marks, name) for name in names], -1)
    truth, found = pd.DataFrame(map(plain_markers, beats, marks_ms)), pd.DataFrame(rows)
    errors = {name: change(name, found[name].astype(float), truth[name]) for name in truth}
    cells = {
        label(name): [f"{error.median():+.{digits}f}", f"{error.abs().quantile(0.9):.{digits}f}"]
        for name, error in errors.items()
        for digits in [3 if name in ("tcrt", "twr_pct") else 1]
    }
    case = f"{rate_bpm} bpm" if rate_bpm else "One beat"
    return pd.DataFrame(cells, index=[f"{case}: median", f"{case}: 90th percentile"]).T


@torch.inference_mode()
def main(data: Path) -> None:
    beats = unfiltered_beats(data)
    table = pd.concat([changes(beats, rate) for rate in (*RATES_BPM, None)], axis=1)
    print("The median change, and the 90th percentile of the absolute change\n")
    print(markdown(table.rename_axis("Marker").reset_index()))
