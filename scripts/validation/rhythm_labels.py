"""The records whose rhythm is known, from their diagnosis or their annotations."""

from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd
import wfdb

import torchrepol as tr

_DIAGNOSES = {
    "af": "fibrillation",
    "fibrillation": "fibrillation",
    "flutter": "flutter",
    "atrial tachycardia": "other",
    "VT": "other",
}
_STATEMENTS = {
    "fibrillation": {"AFIB"},
    "flutter": {"AFLT"},
    "sinus": {"SR", "SARRH", "SBRAD", "STACH"},
    "other": {"PACE", "SVTAC", "PSVT"},
}
# Bigeminy, trigeminy and second-degree block have sinus P waves.
_ANNOTATIONS = {"(AFIB": "fibrillation", "(AFL": "flutter"} | dict.fromkeys(
    ("(N", "(B", "(T", "(AB", "(SBR", "(BII"), "sinus"
)


@dataclass(frozen=True)
class Diagnosed:
    """A record whose rhythm is `kinds[k]` from `starts_s[k]` on.

    A kind is one of `classification.KINDS`, or several, with spaces, if it may be any of them.
    It is empty if no rhythm is stated.
    """

    heart: str
    record: tr.Record
    kinds: tuple[str, ...]
    starts_s: tuple[float, ...] = (0.0,)
    findings: str = ""

    def kinds_at(self, time_s: np.ndarray) -> np.ndarray:
        return np.array(self.kinds)[(np.searchsorted(self.starts_s, time_s, "right") - 1).clip(0)]


def resting(data: Path) -> Iterator[Diagnosed]:
    """RDB, Chapman-Shaoxing, PTB-XL and LUDB: about ten seconds of one rhythm."""
    for database, folder in (("rdb", "rdb"), ("chapman", "chapman_machine")):
        if not (data / folder / "reference.csv").exists():
            continue
        for row in pd.read_csv(data / folder / "reference.csv").itertuples():
            heart, kind = (
                f"{database}/{Path(row.path).stem}",
                _DIAGNOSES.get(row.diagnosis, "sinus"),
            )
            findings = getattr(row, "findings", "")
            yield Diagnosed(heart, tr.read(data / folder / row.path), (kind,), findings=findings)
    for row in pd.read_csv(data / "ptbxl/reference.csv").itertuples():
        stated = (
            kind for kind, codes in _STATEMENTS.items() if codes & set(row.statements.split())
        )
        record, kind = tr.read(data / "ptbxl" / row.path), next(stated, "")
        yield Diagnosed(f"ptbxl/{row.patient}", record, (kind,), findings=row.statements)
    for header in sorted(data.glob("ludb/*.hea")):
        text = header.read_text(encoding="latin-1")
        kind = next((k for k in ("fibrillation", "flutter") if f"Rhythm: Atrial {k}" in text), "")
        kind = kind or ("sinus other" if " pacing" in text else "sinus")
        yield Diagnosed(f"ludb/{header.stem}", tr.read(header), (kind,), findings=text)


def ambulatory(data: Path) -> Iterator[Diagnosed]:
    """CPSC 2021 and MIT-BIH, whose annotations mark each change of rhythm."""
    for header in sorted([*data.glob("cpsc2021/*.hea"), *data.glob("mitdb/*.hea")]):
        record, labels = tr.read(header), wfdb.rdann(str(header.with_suffix("")), "atr")
        changes = [(0.0, "sinus")] + [
            (sample / record.fs, _ANNOTATIONS.get(note.rstrip("\0"), "other"))
            for sample, note in zip(labels.sample, labels.aux_note, strict=True)
            if note.startswith("(")
        ]
        patient = header.stem.removeprefix("data_").split("_")[0]
        starts_s, kinds = zip(*changes, strict=True)
        yield Diagnosed(f"{header.parent.name}/{patient}", record, kinds, starts_s)
