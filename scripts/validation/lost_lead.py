"""Rebuilding one lost lead: the weights, and what it costs on records that had no part in them."""

from pathlib import Path

import numpy as np
import pandas as pd
import torch

import torchrepol as tr
from torchrepol import leads
from torchrepol.indices.median_waves import find_waves
from torchrepol.indices.vectors import independent_leads
from validation.panel import FAMILIES, change, chapman, label
from validation.retimed import table
from validation.tables import markdown

SHOWN = (
    *("t_amp_uv", "svg_mv_ms", "sai_qrst_mv_ms", "qrst_angle_deg", "tcrt", "tmd_deg"),
    *("t_pca_ratio_pct", "twr_pct", "qt_ms"),
)


def fitted_weights(data: Path) -> np.ndarray:
    """`vectors.FROM_THE_OTHERS`. All QRS complexes and ST-T waves weigh the same."""
    gram, count = np.zeros((8, 8)), 0
    for folder in ("ludb", "ptbdb_10s"):
        ecg = tr.prepare([tr.read(header) for header in sorted((data / folder).rglob("*.hea"))])
        waves, eight = find_waves(ecg), independent_leads(ecg, rebuild=False).matrix
        spans = (waves.qrs_on_s, waves.qrs_end_s), (waves.qrs_end_s, waves.t_end_s)
        parts = (eight @ waves.between(*spans))[:, eight.any((1, 2)) & (waves.t_end_s > 0)]
        parts = parts / parts.square().sum((-2, -1), keepdim=True).sqrt()
        gram, count = gram + (parts @ parts.mT).sum((0, 1)).numpy(), count + parts.shape[1]
    print(f"Fitted on {count} records:")
    precision = np.linalg.inv(gram)
    return np.eye(8) - precision / precision.diagonal()[:, None]


def costs(data: Path) -> dict[str, pd.DataFrame]:
    """Chapman's records with eight good leads, from the signal on, with each lead flat in turn."""
    batch = tr.ECGBatch.from_records(chapman(data), leads=leads.INDEPENDENT)
    whole = table(tr.prepare(batch), indices=FAMILIES)
    whole = whole[whole["svg_mv_ms"].notna() & (whole["leads_used"] == 8)]
    median, high = {"SD between records": {label(n): _spread(n, whole[n]) for n in SHOWN}}, {}
    for number, lead in enumerate(leads.INDEPENDENT):
        signal = batch.signal.index_fill(1, torch.tensor([number]), 0)
        rows = table(tr.prepare(batch.with_signal(signal)), indices=FAMILIES).loc[whole.index]
        sizes = {name: change(name, rows[name], whole[name]).abs() for name in SHOWN}
        median[lead], high[lead] = _quantiles(sizes, 0.5), _quantiles(sizes, 0.9)
        ratio = (rows["twr_pct"] / whole["twr_pct"]).median()
        median[lead]["`twr_pct`, median ratio"] = f"{ratio:.2f}"
        median[lead][f"Given, of {len(whole)}"] = str(rows["svg_mv_ms"].count())
    return {"Median": pd.DataFrame(median).fillna(""), "90th percentile": pd.DataFrame(high)}


def _quantiles(sizes: dict[str, pd.Series], share: float) -> dict[str, str]:
    digits = {"tcrt": 2, "twr_pct": 3}
    return {label(n): f"{size.quantile(share):.{digits.get(n, 1)}f}" for n, size in sizes.items()}


def _spread(name: str, values: pd.Series) -> str:
    return f"{values.std() * (100 / values.mean() if '%' in label(name) else 1):.2g}"


@torch.inference_mode()
def main(data: Path) -> None:
    for row in fitted_weights(data).round(2) + 0:
        print(f"    {tuple(row.tolist())},")
    for title, cells in costs(data).items():
        print(f"\n{title} of the absolute change\n")
        print(markdown(cells.rename_axis("Marker").reset_index()))
