import os

import numpy as np
import pytest

from tests.io import files
from tests.io.files import microvolts, save_wfdb, wfdb
from torchrepol import ReadError, UsageError, io

UV = microvolts()


def names(*paths):
    return [entry.name for entry in io.find_inputs(paths)]


def folder(path):
    path.mkdir(parents=True)
    return path


def test_side_files_are_not_records(tmp_path):
    files.save_segments(folder(tmp_path / "a"), UV)
    for annotator in ("atr", "ecg"):
        wfdb.wrann("rec", annotator, np.array([50]), ["N"], write_dir=tmp_path / "a")
    files.save_ishne(folder(tmp_path / "b"), UV)
    files.save_thew(tmp_path / "b", [("N", 50)])
    np.savez(folder(tmp_path / "out" / "parts") / "0.npz", curve=UV)
    side_files = {
        "out/run.json": "{}",
        "out/results.csv": "record,status,n_beats\na,ok,5\n",
        "out/beats.csv": "record,r_s\n100,0.2\n",
        "out/comparison.csv": "index,n,median,p\nqt_ms,20,401.5,0.03\n",
        "LICENSE.txt": "Attribution 4.0\n",
        "RECORDS": "a/rec\n",
        "SHA256SUMS.txt": "0123 a/rec.hea\n",
        "cohort.csv": "path\na/rec\n",
        "clinical.csv": "id,age,nyha\n1,50,II\n2,61,I\n",
        "diagnoses.csv": "ecg_id,label\n1,AF\n",
        "layout.xml": "<settings/>",
        "._rec.hea": "\0\5",
    }
    for name, content in side_files.items():
        (tmp_path / name).write_text(content)
    os.mkfifo(tmp_path / "pipe.edf")
    assert names(tmp_path) == ["a/rec", "b/rec"]


def test_the_shells_star_names_each_record_once(tmp_path):
    save_wfdb(tmp_path, UV)
    wfdb.wrann("rec", "atr", np.array([50]), ["N"], write_dir=tmp_path)
    assert names(*sorted(tmp_path.iterdir()), tmp_path / "rec", tmp_path) == ["rec"]


@pytest.mark.parametrize("content", [b"", b"\xff\0\x13garbage"])
def test_damaged_records_are_listed_and_fail(content, tmp_path):
    suffixes = ["csv", "dat", "dcm", "ecg", "edf", "hea", "mat", "npy", "npz", "scp", "xml"]
    for suffix in suffixes:
        (tmp_path / f"{suffix}.{suffix}").write_bytes(content)
    (tmp_path / "hea.dat").write_bytes(bytes(100))
    (tmp_path / "z.edf").symlink_to("nowhere")
    assert names(tmp_path) == [*suffixes, "z"]
    for entry in io.find_inputs([tmp_path]):
        with pytest.raises(ReadError, match=entry.path.name):
            entry.read()


def test_one_name_in_different_folders(tmp_path):
    first, second = folder(tmp_path / "site é" / "x"), folder(tmp_path / "site ü" / "x")
    paths = [save_wfdb(first, UV), save_wfdb(second, UV), save_wfdb(second, UV, name="other")]
    assert names(tmp_path) == ["site é/x/rec", "site ü/x/other", "site ü/x/rec"]
    assert names(first, second) == ["site é/x/rec", "other", "site ü/x/rec"]
    assert names(*paths) == ["site é/x/rec", "site ü/x/rec", "other"]


def test_one_name_in_different_formats(tmp_path):
    for save in (save_wfdb, files.save_edf, files.save_ishne, files.save_csv, files.save_mat):
        save(tmp_path, UV)
    assert names(tmp_path) == ["rec.csv", "rec.ecg", "rec.edf", "rec.hea", "rec.mat"]


def test_links_are_followed_but_not_in_circles(tmp_path):
    save_wfdb(folder(tmp_path / "elsewhere"), UV)
    (folder(tmp_path / "in") / "link").symlink_to(tmp_path / "elsewhere")
    (tmp_path / "in" / "loop").symlink_to(tmp_path / "in")
    assert names(tmp_path / "in") == ["link/rec"]


def test_relative_paths_and_names_that_are_no_text(tmp_path, monkeypatch):
    files.save_edf(tmp_path, UV).rename(tmp_path / os.fsdecode(b"caf\xe9.v2.edf"))
    monkeypatch.chdir(tmp_path)
    assert names(".") == names(f"../{tmp_path.name}") == ["caf\\xe9.v2"]


def test_a_path_that_does_not_exist(tmp_path):
    with pytest.raises(UsageError, match=r"no such file or folder: .*gone"):
        io.find_inputs([tmp_path, tmp_path / "gone"])


@pytest.mark.needs("formats")
def test_a_folder_of_real_formats(data):
    assert len(names(data / "formats")) == 9


def test_public_folders(data):
    assert len(names(data / "ludb")) == len(list(data.glob("ludb/*.hea")))
    assert names(data / "long_rr") == ["nsr2db/nsr001", "nsrdb/16272"]


def test_files_that_belong_to_no_record_are_counted(tmp_path):
    save_wfdb(tmp_path, microvolts())
    (tmp_path / "sub").mkdir()
    for name in ("a.acq", "sub/b.ACQ", "rec.acq", "notes.txt", "RECORDS", "rec.atr", ".DS_Store"):
        (tmp_path / name).write_text("something")
    listing = io.list_inputs([tmp_path])
    assert [entry.name for entry in listing.inputs] == ["rec"]
    assert listing.passed_over == {".acq": 3, "without extension": 1, ".txt": 1}
    assert listing.note.startswith("5 files were passed over: 3 .acq, ")
    assert io.list_inputs([tmp_path / "rec.hea"]).note == ""
