"""What goes wrong costs as little as it can, and says what it was."""

import errno
import os
import signal
import socket
import subprocess
import sys

import pytest
import torch

import torchrepol as tr
from tests.cohort import runs
from torchrepol import cohort
from torchrepol.cohort.running import cluster, plan


@pytest.fixture
def one_task(tmp_path, monkeypatch):
    """Four records that are computed in one batch."""
    monkeypatch.setattr(plan, "_FEWEST_TASKS", 1)
    return runs.copy_records(tmp_path / "in", 4)


def test_an_unreadable_record_fails_alone_and_is_tried_again(one_task, tmp_path, capsys):
    call = ["analyze", one_task, "--out", tmp_path / "out", "--no-report"]
    (one_task / "r01.dat").rename(tmp_path / "away")
    assert runs.command(*call) == 1
    table = cohort.read_results(tmp_path / "out")
    assert list(table["status"]) == ["ok", "failed", "ok", "ok"]
    assert "r01.dat" in table["reason"][1]
    assert table["reason"][1] in capsys.readouterr().err
    (tmp_path / "away").rename(one_task / "r01.dat")
    assert runs.command(*call) == 0


def test_an_exception_costs_only_its_record(one_task, monkeypatch):
    def fault(names):
        if "r02" in names:
            raise ZeroDivisionError("first line\nsecond line")

    runs.before_each_batch(monkeypatch, fault)
    table = tr.analyze(one_task)
    assert list(table["status"]) == ["ok", "ok", "failed", "ok"]
    cause = "unexpected ZeroDivisionError: first line second line (a fault of the program; "
    assert table["reason"][2].startswith(cause)


@pytest.mark.skipif(sys.platform != "linux", reason="workers inherit the fault by forking")
@pytest.mark.parametrize("workers", [1, 2])
def test_a_record_that_kills_its_worker_costs_only_itself(workers, one_task, monkeypatch):
    runs.before_each_batch(
        monkeypatch, lambda names: "r02" in names and os.kill(os.getpid(), signal.SIGKILL)
    )
    table = tr.analyze(one_task, workers=workers, device="cpu")
    assert list(table["status"]) == ["ok", "ok", "failed", "ok"]
    assert table["reason"][2] == "its worker died twice (signal 9)"


@pytest.mark.parametrize(
    ("room", "sizes", "status"), [(2, [4, 2, 2], "ok"), (0, [4, 2, 1, 1, 2, 1, 1], "failed")]
)
def test_out_of_device_memory_halves_the_batch(room, sizes, status, one_task, monkeypatch):
    tried = []

    def allocate(names):
        tried.append(len(names))
        if len(names) > room:
            raise torch.OutOfMemoryError("CUDA out of memory")

    runs.before_each_batch(monkeypatch, allocate)
    table = tr.analyze(one_task)
    assert tried == sizes
    assert set(table["status"]) == {status}
    assert room or table["reason"].str.contains("out of memory").all()


def test_a_full_disk_leaves_a_folder_that_resumes(tmp_path, monkeypatch, capsys):
    records, out, fsync = runs.copy_records(tmp_path / "in", 2), tmp_path / "out", os.fsync

    def room_for_one_part(descriptor):
        if any(out.glob("parts/*.npz")):
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
        fsync(descriptor)

    with monkeypatch.context() as full:
        full.setattr(os, "fsync", room_for_one_part)
        assert runs.command("analyze", records, "--out", out) == 3
    message = capsys.readouterr().err.splitlines()[-1]
    assert message.startswith(f"error: no room on the disk for {out}")
    assert message.endswith("the same command resumes")
    assert len(list((out / "parts").iterdir())) == 1

    again = runs.computed(monkeypatch)
    assert list(tr.analyze(records, out=out)["status"]) == ["ok", "ok"]
    assert again == ["r01"]


def test_a_second_run_is_refused_but_another_shard_is_not(tmp_path):
    records = runs.copy_records(tmp_path / "in", 1)
    hold_shard_1 = (
        "import filelock, sys; lock = filelock.FileLock(sys.argv[1]); "
        "lock.acquire(); print(flush=True); sys.stdin.read()"
    )
    call = [sys.executable, "-c", hold_shard_1, tmp_path / ".torchrepol-lock-1"]
    with subprocess.Popen(call, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as other:
        other.stdout.readline()
        for shard in (None, "1/2"):
            with pytest.raises(tr.UsageError, match="another run is writing"):
                tr.analyze(records, out=tmp_path, shard=shard, overwrite=True)
        tr.analyze(records, out=tmp_path, shard="2/2")
    tr.analyze(records, out=tmp_path, shard="1/2")
    assert list(cohort.open_run(tmp_path).table["status"]) == ["ok"]


def test_no_scheduler(monkeypatch):
    pytest.importorskip("distributed")
    monkeypatch.setattr(cluster, "_CONNECT_TIMEOUT_S", 0.2)
    with socket.socket() as deaf:
        deaf.bind(("127.0.0.1", 0))
        with pytest.raises(tr.UsageError, match="no Dask scheduler at"):
            tr.analyze(runs.cohort(), scheduler=f"tcp://127.0.0.1:{deaf.getsockname()[1]}")


def test_no_dask(monkeypatch):
    monkeypatch.setitem(sys.modules, "distributed", None)
    with pytest.raises(tr.UsageError, match=r'pip install "\.\[dask\]"'):
        tr.analyze(runs.cohort(), scheduler="never used")


def test_the_callers_threads_are_left_as_they_were(tmp_path, monkeypatch):
    records, during = runs.copy_records(tmp_path, 1), []
    runs.before_each_batch(monkeypatch, lambda _: during.append(torch.get_num_threads()))
    torch.set_num_threads(2)
    try:
        tr.analyze(records)
        assert (during, torch.get_num_threads()) == ([1], 2)
    finally:
        torch.set_num_threads(1)
