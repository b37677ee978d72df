"""What every reader promises."""

import pickle

import pytest
import torch

from tests.io.files import FS, LEADS, PATIENT, assert_millivolts, microvolts
from tests.io.writers import ONE_LEAD, WRITERS
from torchrepol import ReadError, UsageError, io

REAL = {
    "dicom/Example.dcm": (500, 12, 5000),
    "edf/sample.edf": (300, 1, 12_000),
    "hl7_aecg/ecg_hl7.xml": (500, 12, 5000),
    "ishne/1-300m.ecg": (200, 3, 300_000),
    "mat/A1980.mat": (500, 12, 5000),
    "muse_xml/example4.xml": (500, 8, 5000),
    "philips_sierra_xml/129DYPRG.XML": (500, 12, 5263),
    "schiller_xml/sample.xml": (500, 12, 5000),
    "scp_ecg/Example.scp": (500, 12, 5000),
}
OTHER_LEADS = {
    "npy": ("ECG1", "ECG2", "ECG3"),
    "apple-watch": ("I",),
    "polar": ("ecg",),
    "opensignals": ("ECG",),
}


def check_contract(record):
    with torch.device("meta"):
        whole = record.signal
    assert whole.shape == (len(record.leads), record.n_samples)
    assert (whole.dtype, whole.device.type) == (torch.float32, "cpu")
    n = record.n_samples
    for start, stop in [(0, 1), (1, 2), (7, 310), (301, 302), (n - 3, n + 5), (5, 5), (n, n + 1)]:
        part = record.read(leads=record.leads[::-2], start=start, stop=stop)
        assert torch.equal(part, whole.flip(0)[::2, start:stop])
    record.signal.zero_()
    assert torch.equal(pickle.loads(pickle.dumps(record)).signal, whole)
    assert PATIENT.encode() not in pickle.dumps(record)


@pytest.mark.parametrize("kind", WRITERS)
def test_a_written_file(kind, tmp_path):
    folder = tmp_path / "é ü"
    folder.mkdir()
    path = WRITERS[kind](folder, microvolts())
    with torch.device("meta"):
        record = io.read(path, fs=FS if kind == "npy" else None)
    assert (record.name, record.fs) == ("rec", FS)
    # One has a false start to leave out, and the other a column of heart rates.
    assert len(record.info.warnings) == (kind in ("labchart-mat", "polar"))
    assert record.leads == OTHER_LEADS.get(kind, LEADS)
    assert_millivolts(record, microvolts()[: 1 if kind in ONE_LEAD else None])
    check_contract(record)
    (found,) = io.find_inputs([folder])
    assert sorted(found.files()) == sorted(folder.iterdir())


@pytest.mark.parametrize("name", REAL)
@pytest.mark.needs("formats")
def test_a_real_file(name, data):
    record = io.read(data / "formats" / name, fs=500 if name.endswith("mat") else None)
    assert (record.fs, len(record.leads), record.n_samples) == REAL[name]
    check_contract(record)
    signal = record.read(start=record.n_samples // 2, stop=record.n_samples // 2 + 2000)
    span_mv = signal.amax(-1) - signal.amin(-1)
    assert 0.2 < span_mv.min() <= span_mv.max() < 5
    if len(record.leads) == 12:
        i, ii, iii = record.read(leads=["I", "II", "III"])
        assert (ii - i - iii).abs().mean() < 0.02


@pytest.mark.parametrize("kind", ["wfdb-16", "wfdb-212", "wfdb-24", "ishne", "edf", "npy"])
def test_samples_are_read_when_asked_for(kind, tmp_path):
    record = io.read(WRITERS[kind](tmp_path, microvolts()), fs=FS)
    path = WRITERS[kind](tmp_path, -microvolts())
    assert_millivolts(record, -microvolts())
    path = path.with_suffix(".dat") if path.suffix == ".hea" else path
    path.write_bytes(path.read_bytes()[:-1000])
    with pytest.raises(ReadError, match="rec"):
        record.read()
    path.unlink()
    with pytest.raises(ReadError, match="rec"):
        record.read()


@pytest.mark.parametrize("kind", ["ishne", "edf", "bdf", "schiller", "npy", "mat", "hdf5", "dicom"])
def test_content_goes_before_the_extension(kind, tmp_path):
    path = WRITERS[kind](tmp_path, microvolts()).rename(tmp_path / "rec.bin")
    (found,) = io.find_inputs([tmp_path])
    assert found.path == path
    assert_millivolts(found.read(fs=FS), microvolts())


@pytest.mark.parametrize(
    "kind",
    ["ishne", "edf", "edf+", "schiller", "cardiosoft", "muse", "philips", "hl7", "dicom", "scp"],
)
def test_start_time(kind, tmp_path):
    assert str(io.read(WRITERS[kind](tmp_path, microvolts())).info.start_time) == "08:30:15"


@pytest.mark.parametrize("options", [{"fs": 0}, {"fs": float("nan")}, {"units": "mmHg"}])
def test_a_wrong_option_is_named(options):
    with pytest.raises(UsageError, match=next(iter(options))):
        io.read("rec", **options)


def test_what_is_no_ecg_file(tmp_path):
    (tmp_path / "notes.doc").write_text("hello")
    (tmp_path / "empty.edf").touch()
    cases = {
        "notes.doc": "unknown format",
        "empty.edf": "empty",
        "gone": "no such",
        "": "not a file",
    }
    for name, cause in cases.items():
        with pytest.raises(ReadError, match=cause):
            io.read(tmp_path / name)
