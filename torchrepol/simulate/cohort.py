"""Simulated cohorts on disk."""

from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from torchrepol import io
from torchrepol.errors import UsageError
from torchrepol.io import storage
from torchrepol.simulate import presets
from torchrepol.simulate.resting import simulate_ecg

_SIGMA_MS = 3.0
# A manifest to which someone has added a column is no longer ours.
_MANIFEST_MARK = r"\Apath,group(,true_\w+)+\r?\n(sinus|af)_0001\.hea,"


def write_cohort(
    folder: str | Path,
    *,
    n_sinus: int,
    n_af: int,
    duration_s: float = 300.0,
    fs: float = 1000.0,
    seed: int = 0,
    dispersion_ms: tuple[float, float] = (15.0, 50.0),
    sigma_ms: float = _SIGMA_MS,
    noise_mv: float = 0.005,
    f_wave_rank: int = 3,
    overwrite: bool = False,
    preset: str | None = None,
    breath_shift_mm: float | None = None,
    muscle_mv: float | None = None,
    correlation_mm: float | None = None,
) -> Path:
    """Write a cohort of simulated 12-lead ECGs as WFDB records, with a manifest.

    Each record has a heart of its own. Heart rates are 55 to 80 bpm in sinus rhythm and 60 to 90
    bpm in AF, with f-waves of 4 to 9 Hz.

    Parameters
    ----------
    folder : str or Path
        Where to write. Files from an earlier call are replaced.
    n_sinus, n_af : int
        The numbers of records in sinus rhythm and in atrial fibrillation.
    duration_s : float
        The length of each record in seconds.
    fs : float
        The sampling rate in Hz.
    seed : int
        The same seed gives the same files.
    dispersion_ms : (low, high)
        The range of the dispersion of repolarization times, in ms. Each group covers it evenly.
    sigma_ms, noise_mv, f_wave_rank
        As for `simulate_ecg`.
    overwrite : bool
        Whether files that this function did not write may be replaced too.
    preset : str, optional
        One of `PRESETS`, from which each record's `sigma_ms` and the next three arguments are
        drawn. It cannot be combined with `sigma_ms`.
    breath_shift_mm, muscle_mv, correlation_mm : float, optional
        As for `simulate_ecg`. A value given here applies to all records, and overrides the preset.

    Returns
    -------
    Path
        The `manifest.csv`. It has each record's `path`, its rhythm as `group` (so the analysis
        still has to detect it), and its true values as `true_*`.
    """
    if min(n_sinus, n_af, seed) < 0 or n_sinus + n_af == 0:
        raise UsageError(
            f"expected at least one record and a seed of 0 or more, got {n_sinus} sinus, "
            f"{n_af} AF and seed {seed}"
        )
    if preset is not None and sigma_ms != _SIGMA_MS:
        raise UsageError("sigma_ms: a preset sets it, so give one or the other")
    optional = {
        "breath_shift_mm": breath_shift_mm,
        "muscle_mv": muscle_mv,
        "correlation_mm": correlation_mm,
    }
    given: dict[str, Any] = {name: value for name, value in optional.items() if value is not None}
    folder, rng = Path(folder), np.random.default_rng(seed)
    manifest = folder / "manifest.csv"
    if not overwrite:
        advice = "choose another folder, or pass overwrite=True"
        storage.check_replaceable(manifest, _MANIFEST_MARK, advice=advice)
    groups: Any = (("sinus", n_sinus, (55, 80)), ("af", n_af, (60, 90)))
    rows = []
    for rhythm, count, hr_range_bpm in groups:
        for number in range(count):
            own_seed = int(rng.integers(2**31))
            regime: dict[str, Any] = {"sigma_ms": sigma_ms}
            if preset is not None:
                regime = presets.preset(preset, seed=own_seed)
            simulation = simulate_ecg(
                seed=own_seed,
                rhythm=rhythm,
                duration_s=duration_s,
                fs=fs,
                dispersion_ms=float(np.interp((number + 0.5) / count, (0, 1), dispersion_ms)),
                hr_bpm=rng.uniform(*hr_range_bpm),
                f_wave_hz=rng.uniform(4, 9),
                f_wave_rank=f_wave_rank,
                noise_mv=noise_mv,
                **regime | given,
            )
            name = f"{rhythm}_{number + 1:04d}"
            storage.make_folder(folder)
            io.write_wfdb(simulation.record, folder / name, overwrite=overwrite)
            truth = {f"true_{key}": value for key, value in simulation.truth.items()}
            rows.append({"path": f"{name}.hea", "group": truth.pop("true_rhythm"), **truth})
    storage.write_text(manifest, pd.DataFrame(rows).to_csv(index=False, float_format="%.6g"))
    return manifest
