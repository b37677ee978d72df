import sys

import numpy as np
import pytest
import torch

from tests.io.files import FS, microvolts, save_mat, save_schiller, twelve_leads
from torchrepol import ReadError, io
from torchrepol.io.formats.devices.philips import length_before_pulse
from torchrepol.leads import STANDARD


@pytest.mark.parametrize(
    ("module", "content"),
    [
        ("ecgdatakit", b"<restingecgdata></restingecgdata>"),
        ("ecgdatakit", bytes(16) + b"SCPECG"),
        ("pydicom", bytes(128) + b"DICM"),
    ],
)
def test_a_missing_extra_says_what_to_install(module, content, tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, module, None)
    (tmp_path / "rec").write_bytes(content)
    with pytest.raises(ReadError, match=r'pip install "\.\[formats\]"'):
        io.read(tmp_path / "rec")


def test_a_calibration_pulse_is_cut_and_nothing_else():
    signal = twelve_leads()
    held = np.repeat(signal[:, -1:], 30, axis=1)
    pulse = np.tile(np.repeat([0.0, 1.0, 0.0], [40, 50, 20]), (12, 1))
    assert length_before_pulse(np.hstack([signal, held, pulse]), FS) == 750
    assert length_before_pulse(np.hstack([signal, 0 * pulse]), FS) == 860
    assert length_before_pulse(signal, FS) == 750


@pytest.mark.needs("formats")
def test_the_real_philips_file_ends_in_ecg(data):
    i, ii, iii = io.read(data / "formats/philips_sierra_xml/129DYPRG.XML").signal[:3]
    # The pulse is 1 mV in all three, against Einthoven's law.
    assert (ii - i - iii).abs().max() < 0.1
    assert ii[-100:].max() > 0.5  # The last T wave is kept.


@pytest.mark.needs("formats")
def test_one_ecg_in_three_formats(data):
    """The DICOM file declares 0 as padding, which must not void its samples of 0 mV."""
    names = ("scp_ecg/Example.scp", "dicom/Example.dcm", "hl7_aecg/ecg_hl7.xml")
    first, *others = (io.read(data / "formats" / name).read(leads=STANDARD) for name in names)
    for other in others:
        torch.testing.assert_close(other, first, atol=0.003, rtol=0)


@pytest.mark.parametrize("name", ["scp_ecg/Example.scp", "muse_xml/example4.xml"])
@pytest.mark.needs("formats")
def test_a_cut_vendor_file_fails(name, data, tmp_path):
    (tmp_path / "rec").write_bytes((data / "formats" / name).read_bytes()[:9000])
    with pytest.raises(ReadError, match="damaged"):
        io.read(tmp_path / "rec")


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("<type>ECG_", "<type>OTHER_", "no wavedata of type ECG_RHYTHMS"),
        ("<exponent>1", "<exponent>2", "exponent"),
        ("<samplecount>750", "<samplecount>800", "expected 800 samples, found 750"),
        ("<data>", "<data>x", "not comma-separated numbers"),
        ("</event>", "", "malformed XML"),
        ("<?xml", f"<!--{' ' * 9}--><?xml", "malformed XML"),
    ],
)
def test_a_faulty_schiller_file(old, new, cause, tmp_path):
    path = save_schiller(tmp_path, microvolts())
    path.write_text(path.read_text().replace(old, new))
    with pytest.raises(ReadError, match=cause):
        io.read(path)


@pytest.mark.parametrize(
    ("error", "cause"),
    [
        (TypeError("unexpected keyword"), "the fault may be the program's"),
        (MemoryError(), "out of memory"),
        (ValueError("Zebedee"), r"damaged or unsupported MATLAB file \(ValueError\)$"),
    ],
)
def test_only_a_complaint_about_the_data_blames_the_file(error, cause, tmp_path, monkeypatch):
    def fail(*args, **kwargs):
        raise error

    monkeypatch.setattr("scipy.io.loadmat", fail)
    with pytest.raises(ReadError, match=cause) as caught:
        io.read(save_mat(tmp_path, microvolts()))
    assert ("damaged" in str(caught.value)) == isinstance(error, ValueError)
