"""The `reference.csv` of each folder whose reference values are public."""

import ast
import io
import re
from collections.abc import Callable
from pathlib import Path, PurePosixPath

import pandas as pd

from public_data import catalog
from public_data.physionet import DownloadError, PhysioNet

QT_CHALLENGE = "challenge-2006/1.0.0"
_ALTERNANS = Path(__file__).with_name("alternans.csv")
_KINDS = {"stwdb": "synthetic", "incartdb": "incart", "ptbdb": "ptb_patient"}


def ptbxl(server: PhysioNet) -> pd.DataFrame:
    """The patient, and the codes of the cardiologists' statements."""
    content = server.fetch(catalog.SOURCES["ptbxl"].project, "ptbxl_database.csv")
    theirs = pd.read_csv(io.BytesIO(content), index_col="ecg_id")
    names = catalog.records().query("source == 'ptbxl'")["name"]
    theirs = theirs.reindex([int(name.removesuffix("_lr")) for name in names])
    if theirs["scp_codes"].isna().any():
        raise DownloadError("ptbxl_database.csv lacks some of the records")
    return pd.DataFrame(
        {
            "path": [f"{name}.hea" for name in names],
            "patient": theirs["patient_id"].astype(int),
            "statements": [" ".join(ast.literal_eval(codes)) for codes in theirs["scp_codes"]],
        }
    )


def ptb_qt(server: PhysioNet) -> pd.DataFrame:
    """The median QT of the readers in the 2006 Challenge, for PTB's records in three folders."""
    text = server.fetch(QT_CHALLENGE, "reference-QT.txt").decode(errors="replace")
    qt_ms = dict(re.findall(r"\b(s\d{4}\w{3})\s+(\d+\.?\d*)", text))
    in_ptb = pd.read_csv(_ALTERNANS, index_col="name")["taken_from"]
    table, rows = catalog.records(), []
    for row in table[table["patient"].str.startswith("ptb/")].itertuples():
        name = PurePosixPath(in_ptb.get(row.name, row.name)).name
        if name not in qt_ms:
            raise DownloadError(f"reference-QT.txt has no QT for {name}")
        path = f"../{row.path}.hea".removeprefix("../ptbdb_10s/")
        rows.append((path, row.patient.removeprefix("ptb/"), float(qt_ms[name])))
    return pd.DataFrame(rows, columns=["path", "patient", "readers_qt_ms"])


def alternans(server: PhysioNet) -> pd.DataFrame:
    """These values are from the Challenge's paper and pages, so nothing is fetched."""
    table = pd.read_csv(_ALTERNANS)
    kinds = table["taken_from"].str.split("/").str[0].map(_KINDS)
    return pd.DataFrame(
        {
            "path": table["name"] + ".hea",
            "kind": kinds.mask(table["healthy"] == 1, "ptb_control"),
            "source": table["taken_from"],
            "consensus_rank": table["rank"],
            "true_uv": table["amplitude_uv"],
        }
    )


BY_FOLDER: dict[str, Callable[[PhysioNet], pd.DataFrame]] = {
    "ptbxl": ptbxl,
    "ptbdb_10s": ptb_qt,
    "twadb": alternans,
}
