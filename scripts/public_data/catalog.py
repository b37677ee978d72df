"""The list of records, and where PhysioNet has each. docs/data.md credits the databases."""

import hashlib
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path

import pandas as pd

from torchrepol import leads

RECORDS = Path(__file__).with_name("records.csv")


@dataclass(frozen=True)
class Excerpt:
    """The start of a record, stored with these leads and this gain."""

    duration_s: int
    leads: tuple[str, ...]
    units_per_mv: int


@dataclass(frozen=True)
class Source:
    """A project of PhysioNet, and the files that are taken of each of its records."""

    project: str
    suffixes: tuple[str, ...] = ("hea", "dat")
    excerpt: Excerpt | None = None


# The figures were measured with this gain. The Long-Term AF Database's own differ by up to 7 %.
_FIRST_HOUR = Excerpt(3600, ("ECG1", "ECG2"), units_per_mv=200)
SOURCES = {
    "chapman": Source("ecg-arrhythmia/1.0.0", ("hea", "mat")),
    "cpsc2018": Source("challenge-2020/1.0.2", ("hea", "mat")),
    "cpsc2021": Source("cpsc2021/1.0.0", ("hea", "dat", "atr")),
    "edb": Source("edb/1.0.0", excerpt=_FIRST_HOUR),
    "ltafdb": Source("ltafdb/1.0.0", excerpt=_FIRST_HOUR),
    "ludb": Source("ludb/1.0.1", ("hea", "dat", *(lead.lower() for lead in leads.STANDARD))),
    "mitdb": Source("mitdb/1.0.0", ("hea", "dat", "atr")),
    "nsr2db": Source("nsr2db/1.0.0", ("hea", "ecg")),
    "nsrdb": Source("nsrdb/1.0.0", ("hea", "atr")),
    "nstdb": Source("nstdb/1.0.0"),
    "ptbdb": Source("ptbdb/1.0.0", ("hea", "dat", "xyz")),
    "ptbdb_10s": Source("ptbdb/1.0.0", excerpt=Excerpt(10, leads.STANDARD, units_per_mv=2000)),
    "ptbxl": Source("ptb-xl/1.0.3"),
    "pwave": Source("pwave/1.0.0", ("pwave",)),
    "qtdb": Source("qtdb/1.0.0", ("hea", "dat", "q1c")),
    "twadb": Source("twadb/1.0.0"),
}


def records() -> pd.DataFrame:
    """Every record behind a figure or a test. docs/data.md explains the columns."""
    table = pd.read_csv(RECORDS, dtype=str, keep_default_na=False)
    return table.assign(folder=table["path"].str.split("/").str[0])


def downloadable() -> pd.DataFrame:
    table = records()
    return table[table["source"].isin(SOURCES)]


def files_of(data: Path, path: str, source: Source) -> list[Path]:
    return [data / f"{path}.{suffix}" for suffix in source.suffixes]


def fingerprint(files: Iterable[Path]) -> str:
    """Of the samples and labels. Headers are left out, since releases reword their comments."""
    content = b"".join(file.read_bytes() for file in files if file.suffix != ".hea")
    return hashlib.sha256(content).hexdigest()[:12]
