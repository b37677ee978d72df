"""From files of every format to the table of results."""

import numpy as np
import pytest

import torchrepol as tr
from tests.io import files
from tests.io.writers import ONE_LEAD, WRITERS
from torchrepol import io
from torchrepol.simulate import simulate_ecg

INDICES = ["n_beats", "hr_bpm", "aune_10_35", "qt_ms", "tpe_ms"]


def test_one_signal_gives_the_same_indices_in_every_format(tmp_path):
    record = simulate_ecg(seed=1, duration_s=60, fs=500).record
    uv = (record.signal * 1000).round().short().numpy()
    for save in (files.save_wfdb, files.save_edf, files.save_ishne, files.save_csv):
        save(tmp_path, uv, leads=record.leads, fs=500)
    io.write_wfdb(record, tmp_path / "finer")
    table = tr.analyze([tmp_path], workers=1, progress=False).set_index("record")
    values = table.select_dtypes("number").astype(float)
    assert list(values.index) == ["finer", "rec.csv", "rec.ecg", "rec.edf", "rec.hea"]
    assert values[INDICES].notna().all(axis=None)
    for name in values.index[1:]:
        np.testing.assert_allclose(values.loc[name], values.loc["rec.hea"], rtol=1e-3)
    np.testing.assert_allclose(values.loc["finer", INDICES], values.loc["rec.hea", INDICES], 0.01)


def test_one_record_gives_the_same_qt_in_every_format(tmp_path):
    simulated = simulate_ecg(seed=1, duration_s=10, fs=files.FS).record.with_leads(files.LEADS)
    uv = (simulated.signal * 1000).round().short().numpy()
    records = [simulated, simulated.with_leads(["I"])]
    for kind, save in WRITERS.items():
        (tmp_path / kind).mkdir()
        entry = io.Input(kind, save(tmp_path / kind, uv))
        records.append(entry.read(fs=files.FS, lead_order=files.LEADS))
    table = tr.analyze(records, indices="intervals", workers=1, progress=False)
    three_leads, one_lead, *found = table.qt_ms.astype(float)
    expected = [one_lead if kind in ONE_LEAD else three_leads for kind in WRITERS]
    np.testing.assert_allclose(found, expected, atol=3, equal_nan=False)


def test_a_cut_file_fails_and_the_run_goes_on(tmp_path):
    for name in ("cut", "whole"):
        files.save_wfdb(tmp_path, files.microvolts(), name=name)
    (tmp_path / "cut.dat").write_bytes(bytes(10))
    table = tr.analyze([tmp_path], workers=1, progress=False)
    assert list(table.status) == ["failed", "ok"]
    assert "cut.dat is too short: expected 4500 bytes, found 10" in table.reason[0]
    assert files.PATIENT not in table.to_csv()


@pytest.mark.needs("formats")
def test_every_real_format_is_analyzed(data):
    table = tr.analyze([data / "formats"], fs=500, workers=1, progress=False)
    assert list(table.status) == ["ok"] * 9
    assert table.hr_bpm.between(35, 100).all()
    assert "implausible" not in table.to_csv()
