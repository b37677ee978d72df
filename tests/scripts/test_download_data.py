"""The download, from a server on loopback with made-up records. Nothing here reaches PhysioNet."""

import hashlib

import numpy as np
import pandas as pd
import pytest
import wfdb

import download_data
import torchrepol as tr
from public_data import catalog
from tests.scripts import mirror
from torchrepol.leads import STANDARD

RNG = np.random.default_rng(0)
HOLTER = RNG.integers(-2000, 2000, (3700 * 4, 2), np.int16)
PTB = RNG.integers(-9000, 9000, (11_000, 12), np.int16)
FILES = {
    "mitdb/1.0.0/101.hea": "header",
    "mitdb/1.0.0/101.dat": "samples",
    "mitdb/1.0.0/101.atr": "beats",
    "mitdb/1.0.0/old/101.atr": "older beats",
    "pwave/1.0.0/101.pwave": "P waves",
    "ptb-xl/1.0.3/records100/00000/00005_lr.hea": "header",
    "ptb-xl/1.0.3/records100/00000/00005_lr.dat": "samples",
    "ptb-xl/1.0.3/ptbxl_database.csv": (
        "ecg_id,patient_id,scp_codes\n4,7.0,{'AFIB': 0.0}\n5,9.0,\"{'NORM': 100.0, 'SR': 0.0}\"\n"
    ),
    "twadb/1.0.0/twa18.hea": "header",
    "twadb/1.0.0/twa18.dat": "samples",
    "challenge-2006/1.0.0/reference-QT.txt": (
        "# Record\tQT\npatient043/s0141lre\t400\t5\t14\npatient200/s0405lre\t412.5\t9.1\t15\n"
    ),
}


def sha(content):
    return hashlib.sha256(content).hexdigest()[:12]


LISTED = f"""path,source,name,patient,fold,fingerprint
holter_1h/edb_e0103,edb,e0103,,,{sha(HOLTER[: 3600 * 4].tobytes())}
mitdb/101,mitdb,101,mitdb/101,0,{sha(b"samplesbeats")}
mitdb/101,pwave,101,,,{sha(b"P waves")}
ptbdb_10s/s0405lre,ptbdb_10s,patient200/s0405lre,ptb/patient200,1,{sha(PTB[:10_000].tobytes())}
ptbxl/00005_lr,ptbxl,00005_lr,ptbxl/9,2,{sha(b"samples")}
rdb/AF0001,rdb,AF0001,rdb/AF0001,3,0
twadb/twa18,twadb,twa18,ptb/patient043,3,{sha(b"samples")}
"""


def write_record(path, counts, *, fs, fmt):
    path.parent.mkdir(parents=True)
    n = counts.shape[1]
    fields = {"units": ["mV"] * n, "adc_gain": [200] * n, "baseline": [0] * n, "fmt": [fmt] * n}
    names = [f"lead{number}" for number in range(n)]
    wfdb.wrsamp(path.name, fs, sig_name=names, d_signal=counts, write_dir=path.parent, **fields)


@pytest.fixture
def served(tmp_path):
    root = tmp_path / "served"
    for name, text in FILES.items():
        (root / name).parent.mkdir(parents=True, exist_ok=True)
        (root / name).write_text(text)
    write_record(root / "edb/1.0.0/e0103", HOLTER, fs=4, fmt="212")
    write_record(header := root / "ptbdb/1.0.0/patient200/s0405lre", PTB, fs=1000, fmt="16")
    # As in PTB, the Frank leads are in a second file, which the excerpt does not need.
    text = header.with_suffix(".hea").read_text().replace(" 12 ", " 15 ", 1)
    frank = "".join(f"s0405lre.xyz 16 2000 16 0 0 0 0 v{axis}\n" for axis in "xyz")
    header.with_suffix(".hea").write_text(text + frank)
    mirror.write_checksums(root)
    return root


@pytest.fixture
def out(tmp_path):
    return tmp_path / "data"


@pytest.fixture
def download(served, out, tmp_path, monkeypatch):
    """Runs the script, and returns its status and the paths that it asked the server for."""
    (tmp_path / "records.csv").write_text(LISTED)
    monkeypatch.setattr(catalog, "RECORDS", tmp_path / "records.csv")
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    with mirror.serving(served) as (address, asked):

        def run(*folders):
            asked.clear()
            return download_data.main([*folders, "--data", str(out), "--server", address]), asked

        yield run


def test_everything_is_fetched_once(download, out, capsys):
    assert download()[0] == 0
    assert "differ" not in capsys.readouterr().out
    found = {file.name: file.read_text() for file in (out / "mitdb").iterdir()}
    assert found == {
        "101.hea": "header",
        "101.dat": "samples",
        "101.atr": "beats",
        "101.pwave": "P waves",
    }
    assert not (out / "rdb").exists()
    assert download() == (0, [])


def test_excerpts_keep_the_first_samples(download, out):
    download("holter_1h", "ptbdb_10s")
    holter = wfdb.rdrecord(out / "holter_1h/edb_e0103")
    np.testing.assert_allclose(holter.p_signal, HOLTER[: 3600 * 4] / 200)
    resting = tr.read(out / "ptbdb_10s/s0405lre")
    assert (resting.fs, resting.leads) == (1000, STANDARD)
    np.testing.assert_allclose(resting.signal.T, PTB[:10_000] / 2000, atol=1e-6)


def test_the_reference_tables_are_rebuilt(download, out):
    download()
    tables = {x.parent.name: pd.read_csv(x) for x in out.glob("*/reference.csv")}
    assert tables["ptbxl"].to_numpy().tolist() == [["00005_lr.hea", 9, "NORM SR"]]
    assert tables["ptbdb_10s"].to_numpy().tolist() == [
        ["s0405lre.hea", "patient200", 412.5],
        ["../twadb/twa18.hea", "patient043", 400],
    ]
    kinds = tables["twadb"]["kind"].value_counts().to_dict()
    assert kinds == {"synthetic": 13, "ptb_patient": 10, "incart": 4, "ptb_control": 3}


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda file: file.write_text("cut"), "101.atr does not match its checksum"),
        (lambda file: file.unlink(), "101.atr (HTTP 404)"),
        (lambda file: file.with_name("SHA256SUMS.txt").write_text("<p>\n"), "lists no file 101"),
    ],
)
def test_a_bad_file_stops_its_folder_alone(download, served, out, capsys, damage, message):
    damage(file := served / "mitdb/1.0.0/101.atr")
    assert download("mitdb", "twadb")[0] == 1
    assert message in capsys.readouterr().err
    assert [folder.name for folder in out.iterdir()] == ["twadb"]
    file.write_text("beats")
    mirror.write_checksums(served)
    assert download("mitdb")[0] == 0


@pytest.mark.parametrize(
    ("folder", "name", "text"),
    [
        ("ptbxl", "ptb-xl/1.0.3/ptbxl_database.csv", "ecg_id,patient_id,scp_codes\n4,7,{}\n"),
        ("ptbdb_10s", "challenge-2006/1.0.0/reference-QT.txt", "patient200/s0405lre\t412\n"),
    ],
)
def test_a_table_that_lacks_a_record_is_refused(download, served, out, folder, name, text):
    (served / name).write_text(text)
    mirror.write_checksums(served)
    assert download(folder)[0] == 1
    assert not (out / folder / "reference.csv").exists()


def test_a_users_own_file_is_kept_and_reported(download, out, capsys):
    (out / "mitdb").mkdir(parents=True)
    (out / "mitdb/101.atr").write_text("my own beats")
    assert download("mitdb")[0] == 0
    assert (out / "mitdb/101.atr").read_text() == "my own beats"
    assert "differ from the records behind the figures: mitdb/101\n" in capsys.readouterr().out


def test_a_folder_that_physionet_lacks_is_refused(download, capsys):
    with pytest.raises(SystemExit, match="2"):
        download("rdb")
    assert "cannot download rdb; choose from holter_1h, mitdb" in capsys.readouterr().err
