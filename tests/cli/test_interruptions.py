"""Every command that writes, stopped at each of its file operations in turn."""

import errno
import itertools
import os
import shutil
from contextlib import contextmanager, suppress
from pathlib import Path

import pytest

import torchrepol as tr
from tests.cohort import runs
from torchrepol import cohort
from torchrepol.cohort.results.corrections import CorrectionsFile
from torchrepol.io import staging
from torchrepol.review import create_app
from training.model import Model

QUICK = ["--indices", "intervals", "--device", "cpu", "--no-report"]
ANALYZE = ["analyze", "in", "--out", "out", *QUICK]
OTHER = ["--set", "filter.high_hz=30", "--overwrite"]
CORRECT = ["analyze", "--out", "out", "--corrections", "out/corrections.csv", *QUICK]
TMR = ["study", "tmr", "in", "--out", "out", "--device", "cpu"]
SMALL = ["epochs=2", "simulation.patients=4", "simulation.records_each=1", "held_out=0.5"]
SMALL += ["simulation.duration_s=20", 'features=["qt_ms"]']
TRAIN = ["train", "--device", "cpu", *(f"--set={each}" for each in SMALL)]
PREDICT = ["predict", "model/checkpoint.pt", "--out", "out/scores.csv", "--device", "cpu"]


def run(*arguments):
    assert runs.command(*arguments) == 0


def analyzed():
    run(*ANALYZE, "--export", "xlsx")
    Path("out/report.html").write_text("<title>out · torchrepol</title>", "utf-8")
    Path("out/corrections.csv").write_text("record,what,value\np0,qt_ms,450\np1,reject,\n")


def grown():
    analyzed()
    runs.write_short(Path("in/p2"), 2)


def one_shard_done():
    analyzed()
    run(*ANALYZE, *OTHER, "--shard", "1/2")


def shards_elsewhere():
    analyzed()
    for number in "12":
        run("analyze", "in", "--out", number, *QUICK, *OTHER, "--shard", f"{number}/2")


def delineated():
    run("delineate", "in/p0", "--out", "out", "--device", "cpu")


def exported_beats():
    run("analyze", "in/p0", "--out", "one", *QUICK)
    run("analyze", "in", "--out", "both", *QUICK)
    run("median-beats", "one", "--out", "out")


def reported():
    run(*ANALYZE)
    run("report", "out", "--record", "p0")


def compared():
    Path("table.csv").write_text(
        "record,qt_ms,g\n" + "".join(f"{n},4{n}0,{n % 2}\n" for n in range(8))
    )
    Path("out").mkdir()
    run("compare", "table.csv", "--by", "g", "--out", "out/groups.csv")
    Path("table.csv").write_text(Path("table.csv").read_text() + "9,300,0\n")


def studied():
    run(*TMR)
    run("analyze", "in", "--out", "out", "--config", "tmr-published", *OTHER, "--no-report")


def predicted():
    run(*TRAIN, "--out", "model")
    Path("out").mkdir()
    run(*PREDICT, "model/cohort/patient_0000_0.hea")


# What is there before, and the command.
CASES = {
    "resume": (grown, [*ANALYZE, "--export", "xlsx"]),
    "overwrite": (analyzed, [*ANALYZE, *OTHER]),
    "correct": (analyzed, CORRECT),
    "correct-overwrite": (analyzed, [*CORRECT, "--overwrite"]),
    "last-shard": (one_shard_done, [*ANALYZE, *OTHER, "--shard", "2/2"]),
    "merge": (shards_elsewhere, ["merge", "1", "2", "--out", "out", "--overwrite", "--no-report"]),
    "delineate": (delineated, ["delineate", "in", "--out", "out", "--leads", "ii"]),
    "median-beats": (exported_beats, ["median-beats", "both", "--out", "out"]),
    "report": (reported, ["report", "out", "--record", "p1"]),
    "compare": (compared, ["compare", "table.csv", "--by", "g", "--out", "out/groups.csv"]),
    "simulate": (
        Path("out").mkdir,
        ["simulate", "--out", "out", "--sinus", 1, "--af", 1, "--duration-s", 10, "--fs", 250],
    ),
    "predict": (predicted, [*PREDICT, "model/cohort/patient_0001_0.hea"]),
    "study": (studied, [*TMR, *OTHER[:2]]),
}


@pytest.fixture(autouse=True)
def workplace(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for seed in range(2):
        runs.write_short(tmp_path / f"in/p{seed}", seed)


@contextmanager
def before_each_operation(action):
    """Call `action` before a file is made durable, renamed or removed, or a folder is."""
    inside = []

    def watching(operation):
        def watched(*arguments, **options):
            if not inside:
                inside.append(True)
                try:
                    action()
                finally:
                    inside.pop()
            return operation(*arguments, **options)

        return watched

    with pytest.MonkeyPatch.context() as patch:
        for name in ("fsync", "replace", "rename", "unlink", "mkdir", "rmdir"):
            patch.setattr(os, name, watching(getattr(os, name)))
        yield


def left_by_kills(action):
    """What a kill at each operation leaves is what is on the disk just then."""
    copies, last = [], None

    def copy():
        nonlocal last
        if (now := [*sorted(Path("out").rglob("*")), visible(Path("out"))]) != last and now[:-1]:
            last = now
            copies.append(Path(shutil.copytree("out", f"killed/{len(copies)}")))

    with before_each_operation(copy):
        action()
    return copies


def visible(folder):
    """The files that a user opens. Parts and shards are only steps on the way to them."""
    files = {file.relative_to(folder).as_posix(): file for file in folder.rglob("*")}
    return {
        name: file.read_bytes()
        for name, file in files.items()
        if file.is_file() and not name.startswith((".", "parts/")) and ".shard-" not in name
    }


def assert_whole(folder, old, new, readable):
    """Returns whether it holds the new files. `readable` collects the states that were opened."""
    as_left = visible(folder)
    assert as_left.items() <= old.items() or as_left.items() <= new.items()
    assert ("results.csv" in as_left) == ("results.csv" in old)
    staging.recover(folder)
    assert visible(folder) in (old, new)
    # Most kills come to the same files once they are recovered, and reading those is slow.
    state = visible(folder), {part.name: part.read_bytes() for part in folder.glob("parts/[!.]*")}
    if "results.csv" in old and state not in readable:
        opened = cohort.open_run(folder)
        for name in opened.rows:
            assert len(opened.leads_of(name)) == (opened.leads["record"] == name).sum()
            opened.curves(name)
        readable.append(state)
    return visible(folder) == new


def restore(copy):
    shutil.rmtree("out")
    shutil.copytree(copy, "out")


@pytest.mark.parametrize("case", CASES)
@pytest.mark.usefixtures("blank_pictures")
def test_a_kill_leaves_the_old_files_or_the_new(case):
    prepare, call = CASES[case]
    prepare()
    old, copies = visible(Path("out")), left_by_kills(lambda: run(*call))
    new = visible(Path("out"))
    assert old != new
    # The same command also gets over each kind of remains.
    repeated = [] if case in ("report", "study", "simulate") else copies[:: len(copies) // 4 + 1]
    for copy in repeated:
        restore(copy)
        run(*call)
        assert visible(Path("out")).keys() == new.keys()
        assert all(visible(Path("out"))[name] == new[name] for name in new if name.endswith(".csv"))
    readable = []
    is_new = [assert_whole(copy, old, new, readable) for copy in copies]
    assert is_new == sorted(is_new)
    assert not is_new[0]


@pytest.mark.parametrize("case", ["correct", "delineate"])
def test_an_error_or_ctrl_c_leaves_the_old_files_or_the_new(case):
    prepare, call = CASES[case]
    prepare()
    old, before = visible(Path("out")), shutil.copytree("out", "before")
    run(*call)
    new, outcomes, readable = visible(Path("out")), set(), []
    for number in itertools.count():
        restore(before)
        counter = itertools.count()

        def fail(number=number, counter=counter):
            if next(counter) == number:
                raise KeyboardInterrupt if number % 2 else OSError(errno.ENOSPC, "No space left")

        with before_each_operation(fail), suppress(KeyboardInterrupt):
            status = runs.command(*call)
        outcomes.add(is_new := assert_whole(Path("out"), old, new, readable))
        assert is_new or status != 0
        if next(counter) <= number:
            break
    assert outcomes == {False, True}


def test_a_first_run_has_no_results_until_it_has_all():
    copies = left_by_kills(lambda: run(*ANALYZE))
    new, found = visible(Path("out")), set()
    for copy in copies:
        with suppress(tr.UsageError):
            cohort.open_run(copy)
        found.add(tuple(sorted(visible(copy))))
    assert found == {(), ("run.json",), tuple(sorted(new))}


def test_a_killed_simulation_can_be_started_again():
    _, call = CASES["simulate"]
    copies = left_by_kills(lambda: run(*call))
    new = visible(Path("out"))
    restore([copy for copy in copies if not visible(copy)][-1])
    run(*call)
    assert visible(Path("out")) == new


@pytest.mark.usefixtures("blank_pictures")
def test_the_demo_again(monkeypatch):
    write_cohort, short = tr.simulate.write_cohort, {"n_sinus": 1, "n_af": 0, "duration_s": 10}
    monkeypatch.setattr(tr.simulate, "write_cohort", lambda to, **_: write_cohort(to, **short))
    run("demo", "--out", "out")
    old = visible(Path("out"))
    copies = left_by_kills(lambda: run("demo", "--out", "out"))
    # Nothing recovers these folders but `open_run` itself.
    for copy in copies:
        assert len(cohort.open_run(copy).leads) == 12
        assert all(visible(copy)[name] == old[name] for name in old if name.endswith("v"))
    assert len(copies) > 10


def test_training_writes_whole_files_and_its_metrics_last():
    copies = left_by_kills(lambda: run(*TRAIN, "--out", "out"))
    new = visible(Path("out"))
    for copy in copies:
        found = {name: data for name, data in visible(copy).items() if "/." not in name}
        if found.pop("checkpoint.pt", None):
            Model.load(copy / "checkpoint.pt")
        assert found.items() <= new.items()
        assert "metrics.json" not in found or found.keys() | {"checkpoint.pt"} == new.keys()
    assert any((copy / "checkpoint.pt").exists() for copy in copies)


def test_the_review_page_saves_a_decision_whole():
    analyzed()
    client = create_app("out").test_client()

    def decide_and_undo():
        client.post("/api/records/0/decisions", json={"what": "accept"})
        client.post("/api/undo", json={})

    copies = left_by_kills(decide_and_undo)
    found = {
        tuple(row.what for row in CorrectionsFile(c / "corrections.csv").read()) for c in copies
    }
    assert found == {("qt_ms", "reject"), ("qt_ms", "reject", "accept")}
