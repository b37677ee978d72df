"""Which fold each heart of the public databases is in, and which hearts no fit may see."""

from pathlib import Path

import pandas as pd

from public_data import catalog

N_FOLDS = 4
HELD_OUT = N_FOLDS
"""The fold that takes no part in any fit or choice. The shipped constants are scored on it."""
_HELD_OUT_EVERY = 7


def assign(data: Path) -> dict[str, int]:
    """By `database/name`. Each database is dealt out in turn, and a patient's records together."""
    chapman, ptb, rdb, ptbxl = (
        pd.read_csv(data / name / "reference.csv")
        for name in ("chapman_machine", "ptbdb_10s", "rdb", "ptbxl")
    )
    twins = rdb.dropna(subset="chapman")
    names = {
        "chapman": _stems(chapman.sort_values(["diagnosis", "path"])),
        "rdb": _stems(rdb.drop(twins.index).sort_values(["diagnosis", "path"])),
        "ptb": sorted(set(ptb["patient"])),
        "ptbxl": ptbxl.sort_values(["statements", "path"])["patient"].unique(),
        "cpsc2021": sorted({path.stem.split("_")[1] for path in data.glob("cpsc2021/*.hea")}),
    }
    for database in ("ludb", "qtdb", "mitdb"):
        names[database] = sorted(header.stem for header in data.glob(f"{database}/*.hea"))
    folds = {
        f"{database}/{name}": _fold(number)
        for database, listed in names.items()
        for number, name in enumerate(listed)
    }
    pairs = zip(_stems(twins), twins["chapman"], strict=True)
    return folds | {f"rdb/{name}": folds[f"chapman/{twin}"] for name, twin in pairs}


def as_shipped() -> dict[str, int]:
    """What `assign` gave when the shipped constants were fitted. It needs none of the data."""
    listed = catalog.records().query("patient != ''")
    return dict(zip(listed["patient"], map(int, listed["fold"]), strict=True))


def _fold(number: int) -> int:
    rounds, place = divmod(number, _HELD_OUT_EVERY)
    return HELD_OUT if place == _HELD_OUT_EVERY - 1 else (number - rounds) % N_FOLDS


def _stems(table: pd.DataFrame) -> list[str]:
    return [Path(path).stem for path in table["path"]]
