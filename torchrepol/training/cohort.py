"""A simulated cohort with narrow-band interference, and the split of any cohort by patient."""

from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pandas as pd

from torchrepol import io
from torchrepol.cohort.results.export import write_table
from torchrepol.errors import UsageError
from torchrepol.io import storage
from torchrepol.records import Record
from torchrepol.simulate import simulate_holter
from torchrepol.simulate.holter import TShape
from torchrepol.training.settings import SimulatedCohort

_FS = 200
_T_SHAPES: tuple[TShape, ...] = ("symmetric", "notched")


def write_cohort(folder: Path, settings: SimulatedCohort, *, seed: int) -> Path:
    """Write Frank leads with plain or notched T waves, equal interference, and a manifest."""
    mark = r"\Apath,patient,group\r?\npatient_0000_0\.hea,0,symmetric"
    storage.check_replaceable(folder / "manifest.csv", mark)
    folder.mkdir(parents=True, exist_ok=True)
    rng, rows = np.random.default_rng(seed), []
    for patient in range(settings.patients):
        shape, t_amplitude_mv = _T_SHAPES[patient % 2], rng.uniform(0.25, 0.5)
        for visit in range(settings.records_each):
            clean = simulate_holter(
                seed=int(rng.integers(2**31)),
                duration_s=settings.duration_s,
                fs=_FS,
                t_shape=shape,
                t_amplitude_mv=t_amplitude_mv,
                hr_bpm=rng.uniform(58, 75),
                rr_sd_ms=25,
                ectopic_share=0,
            ).record
            signal = clean.signal.numpy()
            signal = signal + _interference(rng, signal.shape, settings)
            name = f"patient_{patient:04d}_{visit}"
            io.write_wfdb(Record.from_array(signal, fs=_FS, leads=clean.leads), folder / name)
            rows.append({"path": f"{name}.hea", "patient": patient, "group": shape})
    write_table(pd.DataFrame(rows), folder / "manifest.csv", mark=mark)
    return folder / "manifest.csv"


def _interference(
    rng: np.random.Generator, shape: Sequence[int], settings: SimulatedCohort
) -> np.ndarray:
    coupling = rng.normal(size=(shape[0], 1))
    coupling *= rng.uniform(0, settings.interference_mv) / np.sqrt(np.mean(coupling**2))
    frequency_hz = settings.interference_hz * rng.normal(1, 0.01)
    return coupling * np.sin(2 * np.pi * (frequency_hz * np.arange(shape[1]) / _FS + rng.uniform()))


def split_by_patient(
    patients: Sequence[str], labels: Sequence[str], *, held_out: float, seed: int
) -> tuple[list[int], list[int]]:
    """The records to train on and those held out. No patient is in both, and every class is."""
    classes, strata = defaultdict(set), defaultdict(list)
    for patient, label in zip(patients, labels, strict=True):
        classes[patient].add(label)
    for patient in sorted(classes):
        strata[frozenset(classes[patient])].append(patient)
    rng, kept_out = np.random.default_rng(seed), set[str]()
    for stratum in strata.values():
        count = min(max(1, round(held_out * len(stratum))), len(stratum) - 1)
        kept_out.update(stratum[at] for at in rng.permutation(len(stratum))[:count])
    train = [row for row, patient in enumerate(patients) if patient not in kept_out]
    test = [row for row, patient in enumerate(patients) if patient in kept_out]
    if rare := sorted(set(labels).difference(labels[row] for row in test)):
        raise UsageError(f"class {rare[0]!r} has too few patients to train on and to hold out")
    return train, test
