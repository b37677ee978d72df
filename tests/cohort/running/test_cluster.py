"""Workers that cannot do the work, on a real Dask scheduler on loopback."""

import json
import os
import subprocess
import sys
from contextlib import suppress
from pathlib import Path

import psutil
import pytest

import torchrepol as tr
from tests.cohort import runs
from torchrepol.cohort.running import cluster, cluster_workers

distributed = pytest.importorskip("distributed")
pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="needs /proc/self/cwd")

# One path that shows each process its own folder, as machines with different mounts would.
RECORDS = Path("/proc/self/cwd/in")
# Dask itself fits in this, and torch does not.
TOO_LITTLE = "200MB"


class Dask:
    def __init__(self, root):
        self.root, self._processes = root, {}
        self._file = root / "scheduler.json"
        self._start("scheduler", root, "scheduler", "--port", "0")
        assert runs.eventually(lambda: self._file.exists() and self._file.read_text().endswith("}"))
        self.address = json.loads(self._file.read_text())["address"]
        self.client = distributed.Client(self.address, set_as_default=False)

    def add(self, name, folder, *options):
        """Start a worker in a folder, and return its address once it has joined."""
        folder.mkdir(exist_ok=True)
        options = ["--name", name, "--nthreads", "1", "--local-directory", self.root, *options]
        self._start(name, folder, "worker", *options)
        assert runs.eventually(lambda: name in self._joined())
        return self._joined()[name]

    def stop(self, *, but=()):
        for name in [name for name in self._processes if name not in but]:
            process = self._processes.pop(name)
            for each in [process, *psutil.Process(process.pid).children(recursive=True)]:
                with suppress(psutil.NoSuchProcess):
                    each.kill()
            process.wait()
        if but:
            assert runs.eventually(lambda: set(self._joined()) <= set(but))

    def _joined(self):
        return {each["name"]: at for at, each in self.client.scheduler_info()["workers"].items()}

    def _start(self, name, folder, *arguments):
        local = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
        call = [sys.executable, "-m", "dask", *arguments, *local, "--scheduler-file", self._file]
        self._processes[name] = subprocess.Popen(call, cwd=folder, stderr=subprocess.DEVNULL)


@pytest.fixture(scope="module")
def scheduler(tmp_path_factory):
    root = tmp_path_factory.mktemp("cluster")
    for seed in range(4):
        runs.write_short(root / f"in/p{seed}", seed)
    dask = Dask(root)
    yield dask
    dask.client.close()
    dask.stop()


@pytest.fixture
def dask(scheduler, monkeypatch):
    monkeypatch.chdir(scheduler.root)
    monkeypatch.setattr(cluster, "_POLL_S", 0.2)
    yield scheduler
    scheduler.stop(but=["scheduler"])


def analyze(dask):
    return tr.analyze(RECORDS, scheduler=dask.address, **runs.QUICK)


def test_unusable_workers_are_named_and_the_others_get_their_records(dask, tmp_path, caplog):
    (tmp_path / "old/torchrepol").mkdir(parents=True)
    (tmp_path / "old/torchrepol/__init__.py").write_text('__version__ = "0.2.0"')
    old = dask.add("old", tmp_path / "old", "--no-nanny")
    blind = dask.add("blind", tmp_path / "blind", "--no-nanny")
    # This one passes its check, since it sees some of the headers.
    (tmp_path / "partial/in").mkdir(parents=True)
    os.link(dask.root / "in/p0.hea", tmp_path / "partial/in/p0.hea")
    partial = dask.add("partial", tmp_path / "partial", "--no-nanny")
    small = dask.add("small", dask.root, "--no-nanny", "--memory-limit", TOO_LITTLE)
    dask.add("sound", dask.root, "--no-nanny")

    assert analyze(dask).equals(tr.analyze(RECORDS, **runs.QUICK))
    assert f"{old} has torchrepol 0.2.0, not {tr.__version__}; it gets no records" in caplog.text
    assert f"{blind} cannot see the recordings, such as {RECORDS}/p0.hea" in caplog.text
    assert f"{partial} cannot see {RECORDS}/p" in caplog.text
    assert f"{small} is paused, as it is near its memory limit of 0.20 GB" in caplog.text


@pytest.mark.parametrize(
    ("nanny", "cause"), [("--no-nanny", "is paused"), ("--nanny", "killed for its memory")]
)
def test_a_run_whose_workers_lack_memory_ends_and_says_so(nanny, cause, dask, monkeypatch):
    monkeypatch.setattr(cluster_workers, "_PATIENCE_S", 0)
    dask.add("small", dask.root, nanny, "--memory-limit", TOO_LITTLE)
    with pytest.raises(tr.TorchrepolError, match=f"no usable worker.*{cause}.*--memory-limit"):
        analyze(dask)


def test_a_worker_that_is_killed_over_a_record_names_memory(dask, tmp_path, caplog):
    greedy = tmp_path / "greedy.py"
    greedy.write_text(
        "import pathlib, time\n"
        "from torchrepol import pipeline\n"
        "prepare, once = pipeline.prepare, pathlib.Path(__file__).with_name('once')\n"
        "def greedy(*arguments, **options):\n"
        "    if not once.exists():\n"
        "        once.touch()\n"
        "        taken = b'1' * 1_000_000_000\n"
        "        time.sleep(60)\n"
        "    return prepare(*arguments, **options)\n"
        "pipeline.prepare = greedy\n"
    )
    preload = f"import runpy; runpy.run_path({str(greedy)!r})"
    dask.add("greedy", dask.root, "--memory-limit", "1.2GB", "--preload", preload + "\n")
    assert analyze(dask).equals(tr.analyze(RECORDS, **runs.QUICK))
    assert "a worker died (Dask killed it for exceeding its memory limit" in caplog.text
