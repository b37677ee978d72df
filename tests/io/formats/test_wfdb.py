import datetime

import numpy as np
import pytest
import scipy.io
import torch

from tests.io.files import FS, LEADS, assert_millivolts, microvolts, save_wfdb, wfdb
from torchrepol import ReadError, Record, io

UV = microvolts()


def write_header(folder, *lines, newline="\n"):
    (folder / "rec.hea").write_bytes(newline.join([*lines, ""]).encode())
    return folder / "rec.hea"


def by_hand(folder, spec="16 1000/mV", *, first=f"rec 3 {FS} 750", file="rec.dat", newline="\n"):
    UV.T.tofile(folder / "rec.dat")
    lines = (f"{file} {spec} 16 0 0 0 0 {lead}" for lead in LEADS)
    return write_header(folder, first, *lines, newline=newline)


@pytest.mark.parametrize("name", ["rec", "rec.hea", "rec.dat"])
def test_ways_to_name_a_record(name, tmp_path):
    save_wfdb(tmp_path, UV)
    assert_millivolts(io.read(str(tmp_path / name)), UV)


@pytest.mark.parametrize("record_name", ["rec", "rec.mat"])
def test_signals_in_a_mat_file(record_name, tmp_path):
    scipy.io.savemat(tmp_path / "rec.mat", {"val": UV}, format="4")
    first = f"{record_name} 3 {FS} 750 05-May-2020 14:50:55"
    record = io.read(by_hand(tmp_path, "16+24 1000/mV", first=first, file="rec.mat"))
    assert_millivolts(record, UV)
    assert record.info.start_time is None


def test_several_signal_files(tmp_path):
    one = save_wfdb(tmp_path, UV[:2], name="a", leads=LEADS[:2])
    other = save_wfdb(tmp_path, UV[2:], name="b", leads=LEADS[2:], fmt="212")
    lines = [*one.read_text().splitlines()[1:3], other.read_text().splitlines()[1]]
    assert_millivolts(io.read(write_header(tmp_path, f"rec 3 {FS} 750", *lines)), UV)


def test_segments_with_a_gap_and_changing_signals(tmp_path):
    save_wfdb(tmp_path, UV[:, :300], name="a")
    save_wfdb(tmp_path, UV[:0:-1, 400:], name="b", leads=LEADS[:0:-1], units=["uV"] * 2, gain=1)
    path = write_header(tmp_path, f"rec/4 3 {FS} 750", "layout 0", "a 300", "~ 100", "b 350")
    expected = UV.astype(float)
    expected[:, 300:400] = expected[0, 400:] = np.nan
    assert_millivolts(io.read(path), expected)
    (tmp_path / "b.dat").unlink()
    with pytest.raises(ReadError, match=r"b\.dat is missing"):
        io.read(path)


def test_gain_zero_means_200(tmp_path):
    record = io.read(by_hand(tmp_path, "16 0"))
    assert_millivolts(record, UV * 5)
    assert "uncalibrated" in record.info.warnings[0]


@pytest.mark.parametrize(
    ("first", "second", "order"),
    [
        (["I", "II", "V2"], ["V2", "i", "MLII"], [2, 0, 1]),
        (["ECG a", "ECG b", "V2"], ["ECG 1", "ECG 2", "V2"], [0, 1, 2]),
    ],
)
def test_segments_are_matched_by_name_and_else_by_position(first, second, order, tmp_path):
    save_wfdb(tmp_path, UV[:, :300], name="a", leads=first)
    save_wfdb(tmp_path, UV[order, 300:], name="b", leads=second)
    assert_millivolts(io.read(write_header(tmp_path, f"rec/2 3 {FS} 750", "a 300", "b 450")), UV)


def test_a_segment_with_another_lead_does_not_continue_the_one_in_its_place(tmp_path):
    save_wfdb(tmp_path, UV[:2, :300], name="a", leads=["II", "V1"])
    save_wfdb(tmp_path, UV[:2, 300:], name="b", leads=["II", "V5"])
    record = io.read(write_header(tmp_path, f"rec/2 2 {FS} 750", "a 300", "b 450"))
    assert record.leads == ("II", "V1", "V5")
    assert record.signal.isnan().sum(1).tolist() == [0, 450, 300]


@pytest.mark.parametrize(("name", "usable"), [("II", True), ("Resp", False)])
@pytest.mark.parametrize("length", [" 750", ""])
def test_a_missing_signal_file_costs_only_its_own_leads(name, usable, length, tmp_path):
    UV[0].astype("<i2").tofile(tmp_path / "a.dat")
    lines = (f"a.dat 16 1000 16 0 0 0 0 {name}", "a.xyz 16 1000 16 0 0 0 0 vx")
    path = write_header(tmp_path, f"rec 2 {FS}{length}", *lines)
    if usable:
        assert_millivolts(record := io.read(path), UV[:1])
        assert record.info.warnings[0].startswith("a.xyz is missing")
    else:
        with pytest.raises(ReadError, match=r"a\.xyz"):
            io.read(path)


def test_baseline_and_crlf(tmp_path):
    record = io.read(by_hand(tmp_path, "16 1000(-70)/mV", newline="\r\n"))
    assert record.leads == LEADS
    assert_millivolts(record, UV + 70)


def test_a_header_without_length_or_rate(tmp_path):
    assert io.read(by_hand(tmp_path, first=f"rec 3 {FS}")).n_samples == 750
    path = by_hand(tmp_path, first="rec 3")
    assert (io.read(path).fs, io.read(path, fs=500).fs) == (250, 500)
    assert "default of 250 Hz" in io.read(path).info.warnings[0]


def test_two_samples_to_a_frame_beside_a_slow_channel(tmp_path):
    np.column_stack([UV[0].reshape(-1, 2), UV[1, ::2]]).tofile(tmp_path / "rec.dat")
    signals = ("rec.dat 16x2 1000/mV 16 0 0 0 0 II", "rec.dat 16 10/mmHg 16 0 0 0 0 ABP")
    record = io.read(write_header(tmp_path, "rec 2 125 375", *signals))
    assert (record.fs, record.leads) == (FS, ("II",))
    assert torch.equal(record.read(start=3, stop=8), record.signal[:, 3:8])
    assert_millivolts(record, UV[:1])


@pytest.mark.parametrize(("fmt", "lowest"), [("16", -32768), ("212", -2048), ("24", -(2**23))])
def test_invalid_samples_are_nan(fmt, lowest, tmp_path):
    counts = UV.astype(np.int32)[:, :749]
    counts[1, 10:20] = lowest
    expected = np.where(counts == lowest, np.nan, counts)
    assert_millivolts(io.read(save_wfdb(tmp_path, counts, fmt=fmt)), expected)


def test_a_short_or_missing_signal_file_is_named_with_both_sizes(tmp_path):
    path = save_wfdb(tmp_path, UV)
    (tmp_path / "rec.dat").write_bytes(bytes(1000))
    with pytest.raises(ReadError, match=r"rec\.dat is too short: expected 4500 bytes, found 1000"):
        io.read(path)
    (tmp_path / "rec.dat").unlink()
    with pytest.raises(ReadError, match=r"rec\.dat is missing: expected 4500 bytes, found 0"):
        io.read(path)


@pytest.mark.parametrize("fmt", ["16", "24", "32", "80", "212", "516"])
def test_every_format_that_the_library_writes(fmt, tmp_path):
    counts = UV // 16
    path = save_wfdb(tmp_path, counts, fmt=fmt)
    assert_millivolts(io.read(path), counts)
    if fmt != "516":
        path.write_text(path.read_text().replace(f"{FS} 750", f"{FS} 0", 1))
        assert_millivolts(io.read(path), counts)


@pytest.mark.parametrize("fmt", ["8", "61", "160", "310", "311"])
def test_the_formats_that_the_library_only_reads(fmt, tmp_path):
    path = by_hand(tmp_path, f"{fmt} 1000/mV", first=f"rec 3 {FS} 300")
    path.write_text(path.read_text().replace(" 16 0 0 ", " 16 0 7 "))
    if fmt == "311":  # The two highest bits are unused.
        (UV.T & 0x3FFF).tofile(tmp_path / "rec.dat")
    expected = wfdb.rdrecord(tmp_path / "rec").p_signal.T
    np.testing.assert_allclose(io.read(path).signal, expected, atol=1e-5)


@pytest.mark.parametrize("n_frames", [750, 300])
def test_a_skewed_signal_lacks_its_last_samples(n_frames, tmp_path):
    path = by_hand(tmp_path, "16:3 1000/mV", first=f"rec 3 {FS} {n_frames}")
    signal = io.read(path).signal
    # The library's versions differ in whether they read past the length that the header states.
    expected = wfdb.rdrecord(tmp_path / "rec").p_signal.T[:, :-3]
    np.testing.assert_allclose(signal[:, :-3], expected, atol=1e-5)
    assert signal[:, -3:].isnan().all()


def test_a_null_signal_and_a_base_time_without_hours(tmp_path):
    lines = by_hand(tmp_path).read_text().splitlines()[1:]
    lines.insert(1, "~ 0 200/mV 12 0 0 0 0 V5")
    record = io.read(write_header(tmp_path, f"rec 4 {FS} 750 30:05", *lines))
    assert (record.leads, str(record.info.start_time)) == (LEADS, "00:30:05")
    assert record.info.warnings[0].endswith("V5")
    assert_millivolts(record, UV)


def test_headers_that_differ_in_one_field_are_not_mistaken_for_each_other(tmp_path):
    path = by_hand(tmp_path)
    sound = path.read_text()
    for old, new, expected in [
        ("", "", UV),
        (" 1000/", " 500/", 2 * UV),
        ("/mV", "/uV", UV / 1000),
        (" 16 0 0 ", " 16 5 0 ", UV - 5),
        (" 750", " 700", UV[:, :700]),
    ]:
        path.write_text(sound.replace(old, new))
        assert_millivolts(io.read(path), expected)


def test_comments_give_the_machines_values_and_on_request_age_and_sex(tmp_path):
    path = by_hand(tmp_path)
    comments = "#Age: 59\n#Sex: Female\n# Heart rate: 72 bpm\n# QTc: 440\n# Name: Zebedee\n"
    path.write_text(path.read_text() + comments)
    assert io.read(path).info.stated == {"machine_hr_bpm": 72}
    stated = io.read(path, demographics=True).info.stated
    assert stated == {"machine_hr_bpm": 72, "age": 59, "sex": "female"}


def test_only_beat_labels_count(tmp_path):
    path = save_wfdb(tmp_path, microvolts(n_samples=80_000))
    marks = {5: "+", 50: "N", 60: "t", 250: "V", 260: "~", 300: "|", 400: "x", 450: "L"}
    marks |= {70_000: "N", 90_000: "N"}
    notes = ["(AFIB"] + [""] * 9
    samples, symbols = np.array(list(marks)), list(marks.values())
    wfdb.wrann("rec", "atr", samples, symbols, aux_note=notes, write_dir=tmp_path)
    labels = io.read(path, labels=True).info.labels
    assert labels.time_s.tolist() == [0.2, 1.0, 1.8, 280.0]
    assert labels.normal.tolist() == [True, False, False, True]
    assert io.read(path).info.labels is None
    assert tmp_path / "rec.atr" in io.Input("rec", path).files()


def test_labels_of_a_lasting_block_at_their_own_resolution(tmp_path):
    path = save_wfdb(tmp_path, UV)
    wfdb.wrann("rec", "atr", np.array([0]), ["+"], write_dir=tmp_path)
    wfdb.wrann("rec", "qrs", np.array([200, 1000]), ["L", "L"], fs=1000, write_dir=tmp_path)
    labels = io.read(path, labels=True).info.labels
    assert (labels.time_s.tolist(), labels.normal.tolist()) == ([0.2, 1.0], [True, True])


def test_absent_labels_are_reported(tmp_path):
    info = io.read(save_wfdb(tmp_path, UV), labels=True).info
    assert info.labels is None
    assert "no beat labels" in info.warnings[0]


def test_what_is_written_is_read_by_the_wfdb_library(tmp_path):
    signal = torch.from_numpy(microvolts(n_samples=400_000) / 1000)
    signal[0, 5], signal[1, 7] = torch.nan, 100
    start = datetime.time(23, 5)
    record = Record.from_array(signal, fs=FS, leads=LEADS, start_time=start)
    path = io.write_wfdb(record, tmp_path / "new" / "rec")
    theirs = wfdb.rdrecord(tmp_path / "new" / "rec")
    assert (theirs.fs, theirs.sig_name, theirs.base_time) == (FS, list(LEADS), start)
    np.testing.assert_allclose(theirs.p_signal.T, signal, atol=100 / 65_000)
    np.testing.assert_allclose(theirs.p_signal[:, 2], signal[2], atol=1e-9)
    np.testing.assert_allclose(io.read(path).signal, theirs.p_signal.T, atol=1e-5)
    assert io.read(path).info.start_time == start
    counts = wfdb.rdrecord(tmp_path / "new" / "rec", physical=False)
    # A checksum has 16 bits, which the library's versions give with or without a sign.
    assert counts.checksum == [each % 2**16 for each in counts.calc_checksum()]


@pytest.mark.parametrize(
    "name",
    ["ptbdb/patient104/s0306lre", "mitdb/114", "qtdb/sel100", "ludb/17", "cpsc2021/data_92_19"],
)
def test_public_records_agree_with_the_wfdb_library(name, data):
    expected = wfdb.rdrecord(data / name).p_signal.T
    np.testing.assert_allclose(io.read(data / name).signal, expected, atol=1e-5)


def test_public_labels_agree_with_the_wfdb_library(data):
    theirs = wfdb.rdann(str(data / "mitdb/106"), "atr")
    symbols = np.array(theirs.symbol)
    beats = np.isin(symbols, ["N", "V"])
    labels = io.read(data / "mitdb/106", labels=True).info.labels
    np.testing.assert_array_equal(labels.time_s, theirs.sample[beats] / 360)
    np.testing.assert_array_equal(labels.normal, symbols[beats] == "N")


@pytest.mark.needs("challenge2020")
def test_the_challenge_header_that_the_library_rejects(data):
    counts = scipy.io.loadmat(data / "challenge2020/E00001.mat")["val"]
    np.testing.assert_allclose(io.read(data / "challenge2020/E00001").signal, counts / 4880, 1e-6)
