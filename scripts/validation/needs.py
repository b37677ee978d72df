"""Which parts of the data folder each validation reads, and which of them are missing."""

from pathlib import Path
from typing import NamedTuple

from public_data import catalog, references

_MACHINE, _ISHNE = "chapman_machine/reference.csv", "formats/ishne"
_CHAPMAN, _PTB_QT = ("chapman", "chapman_machine"), ("ptbdb", "ptbdb_10s", "twadb")
_RHYTHMS = ("chapman", "ptbdb", "cpsc2018", "ludb", "cpsc2021", "mitdb")


class Needs(NamedTuple):
    required: tuple[str, ...]
    optional: tuple[str, ...] = ()
    """Without these, the validation runs on the other records."""


NEEDS = {
    "alternans": Needs(("twadb", "ptbdb", "qtdb")),
    "cached_beats": Needs(("rdb",)),
    "change": Needs(("ptbdb",)),
    "counterfactual": Needs(("rdb",)),
    "delineation": Needs(("qtdb", "ludb")),
    "denoiser": Needs(("rdb", "nstdb")),
    "detection": Needs(("mitdb", "qtdb", "ludb", "cpsc2021"), (_ISHNE,)),
    "doubt": Needs(("qtdb", "ludb", "mitdb", *_PTB_QT), (_MACHINE, "drug_qt", "rdb")),
    "dynamics": Needs(("ptbdb", "nstdb", "holter_1h", "mitdb", "qtdb")),
    "episodes": Needs(("mitdb", "cpsc2021")),
    "false_positives": Needs(()),
    "filtering": Needs(("ptbdb",)),
    "holter": Needs(("cpsc2021",), (_ISHNE,)),
    "holter_papers": Needs(("mitdb", "holter_1h"), (_ISHNE,)),
    "intervals": Needs(("chapman", "ludb", "ptbdb")),
    "learning": Needs(("ptbdb",)),
    "losses": Needs(("rdb", "ptbdb", "qtdb")),
    "lost_lead": Needs((*_CHAPMAN, "ludb", "ptbdb_10s")),
    "martinez": Needs(("qtdb", *_RHYTHMS, *_PTB_QT), (_MACHINE, "drug_qt", "rdb")),
    "panel": Needs((*_CHAPMAN, "ludb"), (_MACHINE,)),
    "peer": Needs(("qtdb", "ludb")),
    "published_vindex": Needs(("ptbdb", "cpsc2018")),
    "restitution": Needs(("mitdb", "holter_1h"), (_ISHNE,)),
    "rhythm": Needs(("ptbxl", *_RHYTHMS), (_MACHINE, "rdb")),
    "spectrum": Needs(("ptbdb",)),
    "vindex": Needs(("ptbdb",)),
    "vindex_realistic": Needs(("ptbdb", "twadb")),
}


def why_missing(data: Path, parts: tuple[str, ...]) -> str:
    """Names the parts that `data` lacks, with the way to get them. Empty if it has them all."""
    downloadable = set(catalog.downloadable()["folder"])
    missing = [part for part in dict.fromkeys(parts) if not _present(data, part)]
    groups = {
        "scripts/download_data.py fetches": [x for x in missing if x in downloadable],
        "PhysioNet does not have (see docs/data.md)": [x for x in missing if x not in downloadable],
    }
    return "; ".join(f"{', '.join(names)}, which {how}" for how, names in groups.items() if names)


def _present(data: Path, part: str) -> bool:
    # A folder's table is written last, so it also tells that the download came to its end.
    return (data / part / ("reference.csv" if part in references.BY_FOLDER else "")).exists()
