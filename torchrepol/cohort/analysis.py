"""`analyze`: read a cohort's files, measure them, and write the table of indices."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, Literal

import pandas as pd

from torchrepol.cohort import resuming, splitting
from torchrepol.cohort.correcting import corrected, decided_names, tell_of_unapplied
from torchrepol.cohort.outcome import Outcome
from torchrepol.cohort.results import parts
from torchrepol.cohort.results.exported_copies import checked_formats
from torchrepol.cohort.results.folder import Folder, describe, settings_of
from torchrepol.cohort.results.naming import with_saved_names
from torchrepol.cohort.results.publishing import Publication, publish
from torchrepol.cohort.results.saved_records import SavedRecords
from torchrepol.cohort.results.shards import Shard
from torchrepol.cohort.results.table import ResultColumns
from torchrepol.cohort.results.ties import Ties
from torchrepol.cohort.running import arguments
from torchrepol.cohort.running.dispatch import Dispatcher
from torchrepol.cohort.running.other_threads import counted_run
from torchrepol.cohort.running.plan import Task, survey, with_baselines
from torchrepol.cohort.running.work import Job
from torchrepol.config import Config, load_config
from torchrepol.errors import UsageError


@counted_run()
def analyze(
    inputs: arguments.Inputs = (),
    *,
    out: str | Path | None = None,
    manifest: str | Path | None = None,
    indices: str | Iterable[str] | None = None,
    config: Config | str | Path | None = None,
    overrides: Mapping[str, Any] | None = None,
    device: str = "auto",
    workers: int | None = None,
    scheduler: str | None = None,
    shard: str | None = None,
    fs: float | None = None,
    units: str | None = None,
    overwrite: bool = False,
    progress: bool = True,
    corrections: str | Path | None = None,
    export: str | Iterable[str] | None = None,
    lead_order: str | Iterable[str] | None = None,
    demographics: bool = False,
    encoding: str | None = None,
    path_column: str | None = None,
    recordings: str | Path | None = None,
    leads: str | Iterable[str] | None = None,
    start_s: float | None = None,
    end_s: float | None = None,
    split: Literal["rhythm"] | None = None,
    only: Iterable[str] | None = None,
) -> pd.DataFrame:
    """Measure the indices of every record of a cohort, as `torchrepol analyze` does.

    A record that cannot be read gets a row with the status `failed`, and does not stop the others.
    The values carry no gradient; use `tr.nn.IndexFeatures` for that.

    Parameters
    ----------
    inputs : path, list of paths, Record, list of Record, or ECGBatch
        The files, the folders and archives to search, or records in memory.
    out : str or Path, optional
        The folder in which results and curves are saved as they are computed. Repeating the call
        resumes an interrupted run. Without it, nothing is written.
    manifest : str or Path, optional
        A CSV or `.xlsx` table with a `path` column, in place of `inputs`. Its other columns are
        copied to the results.
    indices : str or list of str, optional
        The families of indices to compute. By default, all that suit each record.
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
    scheduler : str, optional
        The address of a Dask scheduler, whose workers then do the work.
    shard : str, optional
        `"I/N"` computes only part I of N, counted from 1. `merge` joins the parts.
    fs : float, optional
        The sampling rate in Hz of files that do not state one.
    units : str, optional
        The amplitude unit of files that do not state one: `"V"`, `"mV"`, `"uV"` or `"nV"`.
        `"unknown"` applies to every file, and then only intervals are measured.
    overwrite : bool
        Whether to replace the results in `out`, instead of resuming them or refusing other
        settings. The old results stay until the new ones are complete.
    progress : bool
        Whether to show a progress bar on standard error.
    corrections : str or Path, optional
        A reader's `corrections.csv` to apply. With `out` and no inputs, it is applied to that
        folder's records, with that folder's settings.
    export : str or list of str, optional
        `"xlsx"`, `"parquet"` or both, to write the tables in those formats too.
    lead_order : str or list of str, optional
        The names of the leads, for files that do not name them.
    demographics : bool
        Whether to add the age and sex that the files state to the table.
    encoding : str, optional
        The text encoding of the manifest and the corrections, if it cannot be detected.
    path_column : str, optional
        The manifest's column of paths, if it is not named `path`.
    recordings : str or Path, optional
        With `out` and no inputs: the folder to which the recordings have moved.
    leads : str or list of str, optional
        Use only these leads, so that records with different leads can be pooled. A record that
        lacks one of them fails.
    start_s, end_s : float, optional
        Analyze only this part of each record, in seconds from its start. A window in the manifest
        takes precedence.
    split : {"rhythm"}, optional
        Give each record one row for its sinus rhythm and one for its AF.
    only : iterable of str, optional
        Analyze only the records of these names, as the column `record` gives them.

    Returns
    -------
    pandas.DataFrame
        The rows of `results.csv`, one for each record. A value that cannot be computed is NaN, and
        its reason column says why.

    Examples
    --------
    >>> import torchrepol as tr
    >>> record = tr.simulate.simulate_ecg(seed=0, duration_s=10, fs=250).record
    >>> table = tr.analyze(record, indices="intervals", workers=1, progress=False)
    >>> table[["record", "status", "rhythm"]]
        record status rhythm
    0  sinus_0     ok  sinus
    """
    share = None if shard is None else Shard.parse(shard)
    if share and out is None:
        raise UsageError("shard: needs `out`, the folder from which it is merged")
    if split not in (None, "rhythm"):
        raise UsageError(f"split: expected rhythm, got {split!r}")
    if split and share:
        raise UsageError(
            "split: cannot be sharded; use --scheduler, or a manifest for each machine"
        )
    folder = None if out is None else Folder(*arguments.as_paths([out], argument="out"))
    formats = checked_formats(export, folder.path if folder and not share else None)
    reading = arguments.resolve_reading(
        fs, units, lead_order, demographics=demographics, start_s=start_s, end_s=end_s
    )
    given = arguments.as_inputs(inputs)
    file = arguments.as_optional_path(corrections, argument="corrections")
    moved_to = arguments.as_optional_path(recordings, argument="recordings")
    # Without inputs, analyze the records that the folder already lists.
    own = None
    if folder and not given and manifest is None and (file or moved_to):
        own = SavedRecords.of(folder, recordings=moved_to)
        earlier = folder.description()
        config = load_config(overrides=earlier["config"]) if config is None else config
        reading = earlier["reading"] | {name: value for name, value in reading.items() if value}
        leads = earlier.get("leads") if leads is None else leads
    elif moved_to:
        raise UsageError("recordings: needs `out`, and stands in place of inputs and a manifest")
    settings = arguments.resolve_config(config, overrides, indices)
    job = Job(
        settings, "row, tables and curves" if folder else "row", reading, arguments.as_leads(leads)
    )
    dispatcher_for = partial(
        Dispatcher, device=str(device), workers=workers, scheduler=scheduler, progress=progress
    )
    saved = own or (SavedRecords.if_any(folder) if folder else None)
    if own:
        entries, passed_over = list(map(own.input_of, own.rows)), own.notes.get("passed_over", ())
    else:
        found = arguments.gather_inputs(given, manifest, encoding=encoding, path_column=path_column)
        # Corrections that lie in an earlier result folder use that folder's names.
        named_by = saved or (SavedRecords.if_any(Folder(file.parent)) if file else None)
        reserved = decided_names(folder, saved) if folder and saved and not overwrite else set()
        entries = found.inputs
        if split:
            with dispatcher_for(replace(job, product="episodes")) as dispatcher:
                entries = splitting.by_rhythm(entries, dispatcher)
        entries = with_saved_names(entries, named_by, reserved=reserved)
        passed_over = tuple(other.as_posix() for other in found.others)
    if only is not None:
        entries = arguments.only_named(entries, only)

    with dispatcher_for(job) as dispatcher:
        description = describe(job, command="analyze", device=dispatcher.device)
        items = survey(entries, folder and [settings_of(description), reading, parts.COLUMNS])
        if own and reading == earlier["reading"] and not overwrite:
            items = resuming.with_saved_keys(items, own)
        tied: Ties = {}
        if file:
            items, tied = corrected(items, job, file, encoding=encoding, folder=folder)
        items = with_baselines(items)
        tasks = dispatcher.plan(items)
        if not folder:
            return _compute(dispatcher, tasks)

        read = [manifest, corrections, *(path for item in items for path in item.files)]
        folder.check_spares(filter(None, read))
        if corrections is None:
            tell_of_unapplied(folder)
        with folder.claimed(shard=share.number if share else None):
            if saved and not share:
                saved.check_is_latest()
            finished = folder.finished()
            resumes = any(item.key in finished for item in items)
            replaces = folder.admit(description, overwrite=overwrite, resumes=resumes)
            # If the folder's table has other settings, its parts with these settings come from an
            # interrupted overwrite and are reused. Otherwise an overwrite starts afresh.
            if overwrite and not replaces:
                finished = {}
            guard = resuming.Guard(job, folder, saved, bool(own), overwrite)
            mine = share.select(tasks) if share else tasks
            rows = resuming.resume(dispatcher, mine, folder, finished, guard)
            new = Publication(rows, description | {"device": dispatcher.device}, passed_over, tied)
            if share:
                return share.publish(folder, new, tasks, overwrite=overwrite)
            return publish(folder, new, formats=formats, overwrite=overwrite)


def _compute(dispatcher: Dispatcher, tasks: Sequence[Task]) -> pd.DataFrame:
    items = [item for task in tasks for item in task]
    outcomes: dict[int, Outcome] = {}
    for task, results in dispatcher.run(tasks):
        outcomes.update(zip((item.position for item in task), results, strict=True))
    stated = {name for outcome in outcomes.values() for name in outcome.stated}
    columns = ResultColumns((item.input for item in items), stated)
    return columns.frame(
        columns.row(item.input, outcomes.pop(item.position), item.decision, item.stale)
        for item in items
    )
