import numpy as np
import pytest

from tests.io.files import assert_millivolts, microvolts, save_ishne, save_thew, wfdb
from torchrepol import ReadError, io

UV = microvolts()


@pytest.mark.parametrize(("count", "warned"), [(750, False), (2250, False), (9999, True)])
def test_the_length_comes_from_the_files_size(count, warned, tmp_path):
    record = io.read(save_ishne(tmp_path, UV, count=count))
    assert_millivolts(record, UV)
    assert bool(record.info.warnings) == warned


@pytest.mark.parametrize(("checksum", "warned"), [(b"\0\0", False), (b"\1\2", True)])
def test_a_wrong_checksum_only_warns(checksum, warned, tmp_path):
    path = save_ishne(tmp_path, UV)
    data = path.read_bytes()
    path.write_bytes(data[:8] + checksum + data[10:])
    assert ("checksum" in str(io.read(path).info.warnings)) == warned


def test_lead_faults_unknown_leads_and_an_unknown_start(tmp_path):
    counts = UV.copy()
    counts[2, 100:200] = -32768
    record = io.read(save_ishne(tmp_path, counts, leads=("?", "X", "?"), start=(-9, -9, -9)))
    assert (record.leads, record.info.start_time) == (("ECG1", "X", "ECG3"), None)
    assert_millivolts(record, np.where(counts == -32768, np.nan, counts))


def test_thew_gaps_are_summed_before_other_marks_are_dropped(tmp_path):
    path = save_ishne(tmp_path, microvolts(n_samples=70_000))
    marks = [("N", 40), ("X", 100), ("V", 100), ("!", 65_000), ("N", 1000), ("C", 10), ("U", 240)]
    save_thew(tmp_path, [*marks, ("N", 60_000)], first=10)
    labels = io.read(path, labels=True).info.labels
    assert labels.time_s.tolist() == [0.2, 1.0, 265.0, 266.0]
    assert labels.normal.tolist() == [True, False, True, False]


def test_annotations_named_ecg_are_not_ishne(tmp_path):
    wfdb.wrann("rec", "ecg", np.arange(1, 99) * 200, ["N"] * 98, write_dir=tmp_path)
    assert io.find_inputs([tmp_path]) == []
    with pytest.raises(ReadError, match="annotations, not a signal"):
        io.read(tmp_path / "rec.ecg")


@pytest.mark.needs("formats/ishne")
def test_real_labels_lie_on_qrs_complexes(data):
    record = io.read(data / "formats/ishne/1-300m.ecg", labels=True)
    samples = (record.info.labels.time_s * record.fs).round().long()
    slope = record.signal.diff().abs().sum(0)
    assert len(samples) == 1227
    assert slope.unfold(0, 10, 1)[samples - 5].mean(-1).median() > 5 * slope.median()
