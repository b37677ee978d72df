"""TMR and the profile's slope: on simulated Holters from file to results, and on real excerpts."""

import tempfile
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import torchrepol as tr
from torchrepol import io
from torchrepol.simulate import simulate_holter
from validation.tables import markdown

DURATION_S = 7200
SLOPE = "t_amp_slope_uv_per_ms"
CONDITIONS: dict[str, dict[str, Any]] = {
    "Sinus, 15 µV noise": {},
    "Sinus, 50 µV noise": {"noise_mv": 0.05},
    "Sinus, RR SD 60 ms": {"rr_sd_ms": 60},
    "Sinus, skewed T": {"t_shape": "skewed"},
    "Sinus, notched T": {"t_shape": "notched"},
    "Sinus, biphasic T": {"t_shape": "biphasic"},
    "AF, 30 µV f-waves": {"rhythm": "af", "rr_sd_ms": 160},
    "AF, 60 µV f-waves": {"rhythm": "af", "rr_sd_ms": 160, "f_wave_mv": 0.06},
}
T_WAVES: dict[str, dict[str, Any]] = {
    "low": {"tmr": 0.025, "slope_uv_per_ms": 0.25},
    "high": {"tmr": 0.05, "slope_uv_per_ms": 0.45},
    "moves": {"tmr": 0, "slope_uv_per_ms": 0, "t_delay_slope": 0.15},
    "grows": {"tmr": 0, "slope_uv_per_ms": 0.45, "t_delay_slope": 0},
}
LOW_COUNT = 3
# The ISHNE sample was recorded from 05:09, at about 52 bpm.
NIGHT = {"profile.from_hour": 0, "profile.to_hour": 24, "profile.min_hr_bpm": 40}


def analyze(path: Path, overrides: dict[str, Any] | None = None) -> pd.DataFrame:
    table = tr.analyze(
        [path], indices="tmr,profile", overrides=overrides, workers=1, progress=False
    )
    return table.set_index("record")


def simulated(condition: dict[str, Any], first_seed: int) -> pd.DataFrame:
    with tempfile.TemporaryDirectory() as folder:
        for seed, (name, t_wave) in enumerate(T_WAVES.items(), first_seed):
            simulation = simulate_holter(seed=seed, duration_s=DURATION_S, **condition, **t_wave)
            io.write_wfdb(simulation.record, Path(folder, name))
        return analyze(Path(folder))


def errors(table: pd.DataFrame, column: str, option: str) -> dict[str, str]:
    truths = {name: T_WAVES[name][option] for name in ("low", "high")}
    shares = {truth: table.loc[name, column] / truth - 1 for name, truth in truths.items()}
    return {
        f"Error at {truth}, %": "refused" if np.isnan(share) else f"{100 * share:+.0f}"
        for truth, share in shares.items()
    }


def main(data: Path) -> None:
    tmr, slope = [], []
    for number, (label, condition) in enumerate(CONDITIONS.items()):
        table = simulated(condition, number * len(T_WAVES))
        still = {
            f"TMR of a wave that only {name}": f"{value:.4f}".replace("nan", "refused")
            for name, value in table.loc[["moves", "grows"], "tmr"].items()
        }
        tmr.append({"TMR": label} | errors(table, "tmr", "tmr") | still)
        slope.append({"Slope": label} | errors(table, SLOPE, "slope_uv_per_ms"))
    print(markdown(pd.DataFrame(tmr)), markdown(pd.DataFrame(slope)), sep="\n")

    real = analyze(data / "cpsc2021", {"tmr.min_beats": LOW_COUNT})
    af = real[real["rhythm"] == "af"]
    values = ", ".join(f"{value:.3f}" for value in af["tmr"].dropna())
    print(f"\nCPSC 2021, {len(af)} excerpts found in AF, tmr.min_beats={LOW_COUNT}: TMR {values}")
    for reason, count in af["tmr_reason"].dropna().str.partition(":")[0].value_counts().items():
        if reason:
            print(f"  {count}: {reason}")

    if not (ishne := data / "formats/ishne").exists():
        return
    for _, row in analyze(ishne, NIGHT).iterrows():
        low, high = row["t_amp_slope_lo_uv_per_ms"], row["t_amp_slope_hi_uv_per_ms"]
        print(
            f"ISHNE, lead {row['profile_lead']}, {row['profile_n_bins']} bins: slope "
            f"{row[SLOPE]:.2f} µV/ms ({low:.2f} to {high:.2f}), R² {row['t_amp_r2']:.2f}"
        )
