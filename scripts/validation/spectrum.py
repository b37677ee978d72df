"""The T-wave spectrum of PTB's healthy controls, beside the paper's."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import torchrepol as tr
from study_spectrum import ptb_manifest
from torchrepol import pipeline
from torchrepol.indices.aune import STEP_HZ
from torchrepol.leads import FRANK, INDEPENDENT
from validation import plain_spectrum

# Mean and SD over the paper's 39 controls: its Table 2, and the two areas.
PAPER_ENERGY_PCT = {
    1: (8.4, 9.1),
    2: (50.8, 7.7),
    3: (71.0, 6.2),
    4: (81.2, 4.9),
    5: (85.9, 4.9),
    7: (93.0, 4.4),
    10: (97.5, 2.7),
    15: (99.0, 1.7),
    20: (99.4, 0.9),
    25: (99.5, 0.7),
    35: (99.7, 0.5),
}
PAPER_AREAS = {"aune_2_5": (230, 15), "aune_10_35": (2491, 28), "aune_hr_bpm": (69, 13)}


def measure(data: Path, *, leads: str = "auto") -> tuple[pd.DataFrame, np.ndarray]:
    """A row for each subject, and their energy curves."""
    config = tr.load_config(overrides={"indices": ["aune"], "aune.leads": leads})
    manifest, rows, curves = ptb_manifest(data / "ptbdb"), [], []
    for path in manifest["path"]:
        measurement = tr.measure(tr.prepare([tr.read(path)], config), config)
        rows += pipeline.rows(measurement, config)
        curves.append(measurement.curves["energy_pct"][0].numpy())
    table = pd.DataFrame(rows)[list(PAPER_AREAS)].astype(float)
    return table.join(manifest["group"]), np.stack(curves)


def published_and_plain(record: tr.Record) -> tuple[dict[str, Any], dict[str, float]]:
    """The row of `aune-published`, and plain NumPy's indices from the same beats and window."""
    config = tr.load_config("aune-published")
    ecg = tr.prepare([record], config)
    (row,) = pipeline.rows(tr.measure(ecg, config), config)
    if row["aune_reason"]:
        return row, {}
    xyz, beats_s = record.read(leads=FRANK).double().numpy(), ecg.beats.r_s[ecg.beats.mask].numpy()
    return row, plain_spectrum.indices(xyz, beats_s, fs=record.fs, start_s=row["aune_start_s"])


def print_published(data: Path) -> None:
    """`aune-published` beside plain NumPy and the default, and what a rebuilt lead costs."""
    manifest = ptb_manifest(data / "ptbdb")
    records = [tr.read(path) for path in manifest["path"]]
    published, plain = map(pd.DataFrame, zip(*map(published_and_plain, records), strict=True))
    names, control = list(plain), manifest["group"] == "control"

    def default(chosen: Sequence[str]) -> pd.DataFrame:
        config = tr.load_config("aune")
        ecgs = (tr.prepare([record.with_leads(chosen)], config) for record in records)
        return pd.DataFrame(pipeline.rows(tr.measure(ecg, config), config)[0] for ecg in ecgs)

    frank, kors = default(FRANK), default(INDEPENDENT)
    lacking = [default([n for n in INDEPENDENT if n != lost])[names] for lost in INDEPENDENT]
    changes = {
        "Published from plain NumPy, %": 100 * (published[names] / plain - 1),
        "Default from published": frank[names] - published[names],
        "Kors's leads from Frank's": kors[names] - frank[names],
        "One lead rebuilt from none": pd.concat([each - kors[names] for each in lacking]),
    }
    print(f"\n| Difference: median (largest) | {' | '.join(names)} |\n|{'---|' * (len(names) + 1)}")
    for label, change in changes.items():
        cells = (f"{each.median():.2f} ({each.max():.2f})" for _, each in change.abs().items())
        print(f"| {label} | {' | '.join(cells)} |")
    print(f"\nControls with a published value: {published['aune_2_5'][control].count()}")
    print(published[names][control].agg(["mean", "std"]).round(1))


def main(data: Path) -> None:
    runs = [measure(data, leads=leads) for leads in ("frank", "kors")]
    controls = [
        table.join(pd.DataFrame(curves))[table["group"] == "control"] for table, curves in runs
    ]
    lines: dict[str, tuple[int | str, tuple[float, float]]] = {
        f"Energy at {hz} Hz, %": (round(hz / STEP_HZ), p) for hz, p in PAPER_ENERGY_PCT.items()
    }
    lines |= {f"`{name}`": (name, paper) for name, paper in PAPER_AREAS.items()}
    print("| Mean ± SD | Paper, 39 controls | Frank leads | From 12 leads (Kors) |")
    print("|---|---|---|---|")
    for label, (column, (mean, sd)) in lines.items():
        ours = [f"{table[column].mean():.1f} ± {table[column].std():.1f}" for table in controls]
        print(f"| {label} | {mean} ± {sd} | {' | '.join(ours)} |")
    given = [f"{table['aune_2_5'].count()} of {len(table)}" for table in controls]
    print(f"| Controls with a value | | {' | '.join(given)} |")
    print(f"\nInfarctions here: {(runs[0][0]['group'] == 'infarction').sum()}; the paper has 39.")
    print_published(data)
