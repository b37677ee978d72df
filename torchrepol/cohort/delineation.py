"""`delineate`: read a cohort's files, and write the table of beats."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from torchrepol.cohort.outcome import Outcome
from torchrepol.cohort.results.csv_text import csv_cell
from torchrepol.cohort.results.folder import Folder, describe
from torchrepol.cohort.running import arguments
from torchrepol.cohort.running.dispatch import Dispatcher
from torchrepol.cohort.running.other_threads import counted_run
from torchrepol.cohort.running.plan import Task, survey
from torchrepol.cohort.running.work import BEAT_COLUMNS, Job
from torchrepol.config import Config
from torchrepol.errors import UsageError
from torchrepol.io import staging, storage

_DECIMALS = {"s": 4, "ms": 1}
_CELLS = "".join(f",%.{_DECIMALS.get(name.split('_')[-1], 0)}f" for name in BEAT_COLUMNS) + "\n"


@counted_run()
def delineate(
    inputs: arguments.Inputs = (),
    *,
    out: str | Path,
    manifest: str | Path | None = None,
    leads: str | Iterable[str] | None = None,
    config: Config | str | Path | None = None,
    overrides: Mapping[str, Any] | None = None,
    device: str = "auto",
    workers: int | None = None,
    fs: float | None = None,
    units: str | None = None,
    progress: bool = True,
    lead_order: str | Iterable[str] | None = None,
    encoding: str | None = None,
    path_column: str | None = None,
) -> dict[str, str]:
    """Detect and delineate every beat of a cohort, as `torchrepol delineate` does.

    Parameters
    ----------
    inputs : path, list of paths, Record, list of Record, or ECGBatch
        The files, the folders and archives to search, or records in memory.
    out : str or Path
        The folder in which `beats.csv` is written, with one row for each beat.
    manifest : str or Path, optional
        A CSV or `.xlsx` table with a `path` column, in place of `inputs`.
    leads : str or list of str, optional
        The leads to use; by default all.
    config : Config, str or Path, optional
        The settings of the analysis: a `Config`, the name of a shipped configuration, or a TOML
        file.
    overrides : mapping, optional
        Single settings by dotted key, such as `{"vindex.min_beats": 50}`.
    device : str
        `"cpu"`, `"cuda"` for all GPUs, or one GPU such as `"cuda:1"`. `"auto"` uses the CPU's
        cores, and adds the working GPUs if the cohort is large enough to gain from them.
    workers : int, optional
        The number of worker processes. By default one for each core; with `"cuda"`, at most four
        for each GPU.
    fs : float, optional
        The sampling rate in Hz of files that do not state one.
    units : str, optional
        The amplitude unit of files that do not state one: `"V"`, `"mV"`, `"uV"` or `"nV"`.
        `"unknown"` applies to every file, and then only intervals are measured.
    progress : bool
        Whether to show a progress bar on standard error.
    lead_order : str or list of str, optional
        The names of the leads, for files that do not name them.
    encoding : str, optional
        The text encoding of the table, such as `"cp1251"`, if it cannot be detected.
    path_column : str, optional
        The manifest's column of paths, if it is not named `path`.

    Returns
    -------
    dict of str to str
        For each record that failed, the reason, by the record's name.
    """
    reading = arguments.resolve_reading(fs, units, lead_order)
    names = arguments.as_leads(leads)
    job = Job(arguments.resolve_config(config, overrides), "beats", reading, names)
    given = arguments.as_inputs(inputs)
    found = arguments.gather_inputs(given, manifest, encoding=encoding, path_column=path_column)
    entries, passed_over = found.inputs, [file.as_posix() for file in found.others]
    folder = Folder(*arguments.as_paths([out], argument="out"))
    storage.check_replaceable(folder.path / "beats.csv", r"\Arecord,r_s,qrs_on_s,")
    storage.check_replaceable(folder.path / "beats.json", r'"command": "delineate"')
    failed = {}

    with (
        Dispatcher(
            job, device=str(device), workers=workers, scheduler=None, progress=progress
        ) as dispatcher,
        staging.together(folder.path, main="beats.csv"),
    ):
        tasks = dispatcher.plan(survey(entries))
        storage.make_folder(folder.path)
        with storage.replacing(folder.path / "beats.csv") as file:
            file.write(",".join(["record", *BEAT_COLUMNS]).encode() + b"\n")
            for entry, outcome in zip(entries, _in_order(dispatcher, tasks), strict=True):
                if outcome.ok:
                    file.write(storage.encoded(_lines(entry.name, outcome.arrays["beats"])))
                else:
                    failed[entry.name] = outcome.reason

        description = describe(job, command="delineate", device=dispatcher.device)
        for name in ["beats.json", *(["run.json"] if _has_no_analysis(folder) else [])]:
            content = description | {"leads": names, "failed": failed, "passed_over": passed_over}
            storage.write_json(folder.path / name, content, indent=2)
    return failed


def _in_order(dispatcher: Dispatcher, tasks: Sequence[Task]) -> Iterator[Outcome]:
    """Yield outcomes in input order as they arrive, so that all beats need not fit in memory."""
    early: dict[int, Outcome] = {}
    position = 0
    for task, outcomes in dispatcher.run(tasks):
        early.update(zip((item.position for item in task), outcomes, strict=True))
        while position in early:
            yield early.pop(position)
            position += 1


def _lines(name: str, beats: np.ndarray) -> str:
    record = csv_cell(name)
    return "".join(record + (_CELLS % tuple(row)).replace("nan", "") for row in beats.tolist())


def _has_no_analysis(folder: Folder) -> bool:
    with suppress(UsageError):
        return folder.description().get("command") == "delineate"
    return not (folder.path / "run.json").exists()
