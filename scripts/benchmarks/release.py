"""The same work by this checkout and by the last release, taking turns, with one thread each.

Each side is a process of its own that runs `release_work.py` with its own torchrepol.
"""

import os
import statistics
import subprocess
import sys
import tempfile
from contextlib import ExitStack
from pathlib import Path
from typing import NamedTuple

import torchrepol as tr
from benchmarks.links import in_turn, link_cohort, simulated
from torchrepol.io import Input, write_wfdb

RELEASE = "01e2341"
_ROOT = Path(__file__).resolve().parents[2]


class Work(NamedTuple):
    title: str
    target: float
    """How many times as fast as the release it should be."""
    order: str
    """For `release_work.py`."""
    without: str = ""
    """An order whose time is subtracted, which leaves out the start of a run."""
    records: int = 1


def main(repeats: int) -> None:
    with tempfile.TemporaryDirectory() as scratch, ExitStack() as running:
        works = _prepared(Path(scratch))
        sides = [
            running.enter_context(_started(each, scratch))
            for each in (_ROOT, _checked_out(Path(scratch, "release")))
        ]
        print(f"| Work | This checkout, ms | {RELEASE}, ms | Times as fast | Target |")
        for work in works:
            turns = [[_cost_ms(side, work) for side in sides] for _ in range(repeats + 1)]
            ours, theirs = map(statistics.median, zip(*turns[1:], strict=True))
            figures = f"{ours:.1f} | {theirs:.1f} | {theirs / ours:.2f} | {work.target:g}"
            print(f"| {work.title} | {figures} |", flush=True)


def _prepared(folder: Path) -> list[Work]:
    """Write the records that the orders name."""
    for name, duration_s, fs, pairs, counts in (
        ("long", 300, 1000, 4, (8, 16, 32, 64)),
        ("short", 10, 500, 25, (32, 1000, 2000)),
    ):
        distinct = simulated(folder / name, pairs=pairs, duration_s=duration_s, fs=fs)
        for count in counts:
            link_cohort(in_turn(distinct, count), folder / f"{name}{count}")
    write_wfdb(tr.simulate.simulate_holter(seed=0, duration_s=86_400).record, folder / "holter")
    link_cohort([Input("holter", folder / "holter.hea")], folder / "day")
    published = "analyze long16 vindex-published", "analyze long8 vindex-published"
    return [
        Work("One more 5-minute record, `vindex-published`", 3, *published, 8),
        Work("One more 5-minute record", 2, "analyze long64", "analyze long32", 32),
        Work("One more 10-second record", 1.7, "analyze short2000", "analyze short1000", 1000),
        Work("A 24-hour Holter", 1.5, "analyze day"),
        Work("A training step through seven features", 1.7, "features short32"),
        Work("A training step through `Delineate`", 3, "delineate short32"),
    ]


def _checked_out(folder: Path) -> Path:
    for command in (("clone", "--shared", _ROOT, folder), ("-C", folder, "checkout", RELEASE)):
        subprocess.run(["git", *command], check=True, capture_output=True)
    return folder


def _started(checkout: Path, folder: str) -> subprocess.Popen[str]:
    return subprocess.Popen(
        [sys.executable, "-P", Path(__file__).with_name("release_work.py")],
        cwd=folder,
        env=os.environ | {"PYTHONPATH": str(checkout), "OMP_NUM_THREADS": "1"},
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        text=True,
    )


def _cost_ms(side: subprocess.Popen[str], work: Work) -> float:
    def seconds(order: str) -> float:
        assert side.stdin
        assert side.stdout
        print(order, file=side.stdin, flush=True)
        return float(side.stdout.readline())

    spared = seconds(work.without) if work.without else 0
    return 1000 * (seconds(work.order) - spared) / work.records
