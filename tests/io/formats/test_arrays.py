import numpy as np
import pytest
import scipy.io

from tests.io.files import FS, LEADS, assert_millivolts, microvolts, twelve_leads
from tests.io.lab_files import save_physionet, save_variables
from torchrepol import ReadError, io
from torchrepol.leads import STANDARD

UV = microvolts()
MV = UV / 1000


def save(path, **variables):
    if path.suffix == ".mat":
        scipy.io.savemat(path, variables)
    else:
        np.savez_compressed(path, **variables)
    return path


@pytest.mark.parametrize("array", [MV, MV.T, np.asfortranarray(MV), MV.astype(">f4"), MV[None]])
def test_the_longer_axis_is_time(array, tmp_path):
    np.save(tmp_path / "rec.npy", array)
    assert_millivolts(io.read(tmp_path / "rec.npy", fs=FS), UV)


@pytest.mark.parametrize(
    "array", [np.zeros((2, 3, 300)), MV * 1j, np.zeros((3, 0)), np.array(["a"])]
)
def test_what_is_not_one_record(array, tmp_path):
    np.save(tmp_path / "rec.npy", array)
    with pytest.raises(ReadError, match=r"expected one record|no samples"):
        io.read(tmp_path / "rec.npy", fs=FS)


def test_twelve_nameless_leads_are_named_only_if_the_order_fits(tmp_path):
    np.save(tmp_path / "rec.npy", twelve_leads())
    assert io.read(tmp_path / "rec.npy", fs=FS).leads == STANDARD
    np.save(tmp_path / "rec.npy", twelve_leads()[[0, 1, *range(6, 12), 2, 3, 4, 5]])
    record = io.read(tmp_path / "rec.npy", fs=FS)
    assert record.leads[0] == "ECG1"
    assert "do not fit" in record.info.warnings[0]


@pytest.mark.parametrize("name", ["rec.npz", "rec.mat"])
class TestVariables:
    def test_the_rate_is_never_guessed(self, name, tmp_path):
        path = save(tmp_path / name, anything=MV, age=52)
        with pytest.raises(ReadError, match="no sampling rate is stated; give the rate with --fs"):
            io.read(path)
        assert_millivolts(io.read(path, fs=FS), UV)

    def test_one_vector_for_each_lead(self, name, tmp_path):
        vectors = dict(zip(LEADS, MV, strict=True))
        record = io.read(save(tmp_path / name, sampling_rate=FS, **vectors))
        assert (record.leads, record.fs) == (LEADS, FS)
        assert_millivolts(record, UV)

    def test_the_rate_from_a_vector_of_times(self, name, tmp_path):
        record = io.read(save(tmp_path / name, samples=MV, time_ms=4 * np.arange(750)))
        assert record.fs == FS
        assert_millivolts(record, UV)

    def test_two_candidates_are_named(self, name, tmp_path):
        with pytest.raises(ReadError, match="raw, clean"):
            io.read(save(tmp_path / name, raw=MV, clean=MV), fs=FS)

    def test_names_that_do_not_fit(self, name, tmp_path):
        with pytest.raises(ReadError, match="3 leads, but 2 names"):
            io.read(save(tmp_path / name, signal=MV, leads=["I", "II"]), fs=FS)


@pytest.mark.parametrize("name", ["rec.npy", "rec.npz", "rec.csv"])
def test_a_nameless_first_column_of_times(name, tmp_path):
    matrix = np.column_stack([np.arange(750) / FS, MV.T])
    {".npy": np.save, ".npz": np.savez, ".csv": np.savetxt}[name[3:]](tmp_path / name, matrix)
    record = io.read(tmp_path / name)
    assert record.fs == FS
    assert_millivolts(record, UV)


@pytest.mark.parametrize("name", ["rec.mat", "rec73.mat"])
class TestStructs:
    @pytest.mark.parametrize("other", ["resp", "a_belt"])
    def test_the_signals_own_struct_gives_its_rate_and_unit(self, other, name, tmp_path):
        structs = {
            other: {"fs": 25, "values": np.sin(np.arange(300)), "units": "V"},
            "ecg": {"fs": FS, "signal": UV, "units": "uV"},
        }
        record = io.read(save_variables(tmp_path / name, **structs))
        assert record.fs == FS
        assert record.info.warnings == (f"variables left out: {other}.values",)
        assert_millivolts(record, UV)

    @pytest.mark.parametrize("length", [75, 300])
    def test_another_signals_rate_is_never_taken(self, length, name, tmp_path):
        belt = {"fs": 25, "values": np.sin(np.arange(length))}
        with pytest.raises(ReadError, match="no sampling rate"):
            io.read(save_variables(tmp_path / name, belt=belt, ecg={"signal": MV}))

    def test_rates_that_are_named_after_their_signals(self, name, tmp_path):
        fields = {"ecg": MV, "resp": np.sin(np.arange(300)), "fs_resp": 25, "fs_ecg": FS}
        assert io.read(save_variables(tmp_path / name, **fields)).fs == FS

    def test_one_bare_rate_beside_signals_of_two_lengths_names_the_other(self, name, tmp_path):
        fields = {"ecg": MV, "resp": np.sin(np.arange(300)), "fs": FS}
        assert "resp" in io.read(save_variables(tmp_path / name, **fields)).info.warnings[0]


def test_one_empty_name_leaves_the_others(tmp_path):
    leads = np.array(["I", "", "V2"], object)
    assert io.read(save(tmp_path / "a.mat", signal=MV, fs=FS, leads=leads)).leads == (
        "I",
        "ECG2",
        "V2",
    )


def test_physionets_export_names_its_catheters_in_the_info_file(tmp_path):
    record = io.read(save_physionet(tmp_path, UV, names=["II", "CS12", "V1"]))
    assert (record.fs, record.leads) == (FS, ("II", "V1"))
    assert_millivolts(record, UV[::2])


def test_matlab_version_4(tmp_path):
    path = tmp_path / "rec.mat"
    scipy.io.savemat(path, {"val": UV}, format="4")
    assert_millivolts(io.read(path, fs=FS, units="uV"), UV)


def test_the_rate_after_resampling_holds(tmp_path):
    path = save(tmp_path / "rec.mat", feats=MV, org_sample_rate=400, curr_sample_rate=FS, idx=8)
    assert_millivolts(record := io.read(path), UV)
    assert record.fs == FS


@pytest.mark.parametrize(("isi", "unit"), [(4, "ms"), (0.004, "s")])
def test_biopac_states_the_interval_between_samples(isi, unit, tmp_path):
    assert io.read(save(tmp_path / "rec.mat", data=MV.T, isi=isi, isi_units=unit)).fs == 250


def test_of_two_stated_rates_neither_is_taken(tmp_path):
    with pytest.raises(ReadError, match=r"several rates are stated \(250, 500\)"):
        io.read(save(tmp_path / "rec.mat", data=MV, fs=250, sampling_rate=500))
