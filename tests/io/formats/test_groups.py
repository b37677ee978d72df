"""Files with several groups of leads, a median beat, and the machine's own values."""

import numpy as np
import pytest

from tests.io import device_files as devices
from tests.io.device_files import Group
from tests.io.files import FS, LEADS, assert_millivolts, microvolts
from tests.io.writers import WRITERS
from torchrepol import io

UV = microvolts(6, 4 * FS)
CHEST = ("V4", "V5", "V6")
timed_formats = pytest.mark.parametrize("kind", ["dicom", "hl7", "scp"])


@timed_formats
def test_simultaneous_groups_are_joined(kind, tmp_path):
    record = io.read(WRITERS[kind](tmp_path, [Group(UV[:3]), Group(UV[3:], CHEST)]))
    assert (record.leads, record.info.warnings) == ((*LEADS, *CHEST), ())
    assert_millivolts(record, UV)


@timed_formats
def test_groups_taken_in_turn_are_not_laid_over_each_other(kind, tmp_path):
    groups = [Group(UV[:3]), Group(UV[3:], CHEST, start_s=4)]
    record = io.read(WRITERS[kind](tmp_path, groups))
    assert_millivolts(record, UV[:3])
    assert record.info.warnings[0].endswith("V4, V5, V6")


@timed_formats
def test_the_rhythm_strip_goes_before_the_columns_of_a_printout(kind, tmp_path):
    columns = [Group(UV[:3, : 2 * FS]), Group(UV[3:, 2 * FS :], CHEST, start_s=2)]
    record = io.read(WRITERS[kind](tmp_path, [*columns, Group(UV[1:2], ["II"])]))
    assert record.leads == ("II",)
    assert_millivolts(record, UV[1:2])
    assert record.info.warnings[0].startswith("4 s of II are used; left out")


@pytest.mark.parametrize("kind", ["dicom", "hl7"])
def test_a_group_that_continues_another_is_appended(kind, tmp_path):
    groups = [Group(UV[:3, :FS]), Group(UV[:3, FS:], start_s=1)]
    assert_millivolts(io.read(WRITERS[kind](tmp_path, groups)), UV[:3])


@pytest.mark.parametrize("kind", ["dicom", "hl7", "scp", "muse", "cardiosoft"])
def test_a_rate_that_is_no_whole_number(kind, tmp_path):
    record = io.read(WRITERS[kind](tmp_path, [Group(UV[:3], fs=128.5)]))
    assert record.fs == pytest.approx(128.5, abs=0.01)


@pytest.mark.parametrize("kind", ["dicom", "hl7", "scp", "muse", "cardiosoft"])
def test_a_median_beat_alone_is_read(kind, tmp_path):
    record = io.read(WRITERS[kind](tmp_path, [Group(UV[:3, :300], median=True)]))
    assert record.info.warnings == ("holds only a median beat",)
    assert record.info.stated.get("machine_hr_bpm") == (None if kind == "scp" else devices.HR_BPM)
    assert_millivolts(record, UV[:3, :300])


@pytest.mark.parametrize("kind", ["dicom", "hl7", "muse", "cardiosoft"])
def test_the_machines_values_always_and_age_and_sex_on_request(kind, tmp_path):
    path = WRITERS[kind](tmp_path, microvolts())
    machine = {
        "machine_qt_ms": devices.QT_MS,
        "machine_qrs_ms": devices.QRS_MS,
        "machine_hr_bpm": devices.HR_BPM,
    }
    person = {"sex": "female"} | ({} if kind == "hl7" else {"age": devices.AGE})
    assert io.read(path).info.stated == machine
    assert io.read(path, demographics=True).info.stated == machine | person


def test_scp_samples_that_are_counted_from_zero(tmp_path):
    path = devices.save_scp(tmp_path, microvolts(), first_sample=0)
    record = io.read(path)
    assert record.info.warnings == ()
    assert_millivolts(record, microvolts())
    path.write_bytes(path.read_bytes()[:-2] + np.int16(7).tobytes())
    assert io.read(path).info.warnings == ("the file's checksum does not match",)


def test_dicoms_padding_is_no_voltage(tmp_path):
    pydicom = pytest.importorskip("pydicom")
    data = pydicom.dcmread(path := WRITERS["dicom"](tmp_path, [Group(UV[:3])]))
    (waveform,), padding = data.WaveformSequence, b"\x00\x80"
    waveform.WaveformData = waveform.WaveformData[: -3 * 2 * 50] + padding * 3 * 50
    waveform.add_new("WaveformPaddingValue", "OW", padding)
    data.save_as(path)
    signal = io.read(path).signal
    np.testing.assert_allclose(signal[:, : 4 * FS - 50], UV[:3, :-50] / 1000, atol=1e-6)
    assert signal[:, 4 * FS - 50 :].isnan().all()
