"""Applying a reader's corrections to the records of a run."""

import logging
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

from torchrepol import leads as lead_names
from torchrepol.cohort.decision import Correction, Decision, decide, stale_decisions
from torchrepol.cohort.fingerprint import fingerprint
from torchrepol.cohort.results import ties
from torchrepol.cohort.results.corrections import (
    FILE_NAME,
    CorrectionsFile,
    bare_name,
    warn_if_sorted,
)
from torchrepol.cohort.results.folder import Folder
from torchrepol.cohort.results.listing import Listed
from torchrepol.cohort.results.saved_records import SavedRecords
from torchrepol.cohort.running.plan import Item
from torchrepol.cohort.running.work import Job
from torchrepol.errors import UsageError, some_of

log = logging.getLogger("torchrepol")


def corrected(
    items: Sequence[Item], job: Job, path: Path, *, encoding: str | None, folder: Folder | None
) -> tuple[list[Item], ties.Ties]:
    """Attach the reader's decisions to the items, and tie rows without a fingerprint to a signal.

    A row that does not fit its record is an error. A row about another signal, or about a record
    that has left the cohort, only gives a warning.
    """
    if not path.exists():
        raise UsageError(f"corrections: no such file: {path}")
    by_name = {item.input.name: item for item in items}
    # The file may be that of an earlier result folder.
    folders = [*([folder.path] if folder else []), path.parent]
    earlier, saved = ties.join(map(ties.read, folders)), _saved_rows(folders)
    file = CorrectionsFile(path, records=by_name, encoding=encoding, former=[*saved, *earlier])
    rows = file.read()
    gone = ties.tied([row for row in rows if row.record not in by_name], earlier, {})[0]
    rows = [row for row in rows if row.record in by_name]
    signals, leads = {}, {}
    for name in dict.fromkeys(row.record for row in rows):
        signals[name] = by_name[name].fingerprint
        # A record that cannot be read keeps its saved values, or gets its failed row later.
        with suppress(Exception):
            whole = job.read_whole(by_name[name].input)
            signals[name], leads[name] = fingerprint(whole), job.chosen_part(whole).leads
    rows, tied = ties.tied(rows, earlier, signals)
    for number, row in enumerate(rows):
        about_a_lead = row.what in ("drop_lead", "keep_lead") and row.record in leads
        if about_a_lead and row.fits(signals[row.record]):
            with file.blaming(row.line):
                rows[number] = replace(row, value=_analyzed_lead(row.value, leads[row.record]))
    warn_if_sorted(rows)
    decisions, stale = decide(rows, signals), stale_decisions(rows, signals)
    _tell_of_departed(
        gone,
        file,
        [i for i in items if not decisions.get(i.input.name, Decision()).rejected],
        job,
        saved,
    )
    log.info("applying the corrections of %d records", len(decisions))
    if stale:
        log.warning(
            "warning: these recordings have changed since a reader decided on them, so those "
            "decisions are kept in %s but not applied: %s. Decide again on the review page, or "
            "add the rows once more with an empty fingerprint",
            *(path, some_of(list(stale))),
        )
    for name, signal in signals.items():
        words = stale[name].words() if name in stale else ""
        item = by_name[name].decided(decisions.get(name, Decision()))
        by_name[name] = replace(item, fingerprint=signal, stale=words)
    return list(by_name.values()), tied


def _saved_rows(folders: Sequence[Path]) -> dict[str, Listed]:
    """Every record that these result folders have, or once had."""
    rows: dict[str, Listed] = {}
    for saved in filter(
        None, (SavedRecords.if_any(Folder(path)) for path in dict.fromkeys(folders))
    ):
        rows = saved.unlisted | saved.rows | rows
    return rows


def _tell_of_departed(
    rows: Sequence[Correction],
    file: CorrectionsFile,
    kept: Sequence[Item],
    job: Job,
    saved: Mapping[str, Listed],
) -> None:
    """Warn of decisions on records that have left the cohort. A rejected one must not be `kept`."""
    decisions = decide(rows)
    rejections = {row.record: row for row in rows if row.what == "reject"}
    rejections = {n: row for n, row in rejections.items() if decisions.get(n, Decision()).rejected}
    by_signal, by_name = {}, {}
    for name, row in rejections.items():
        if signal := row.fingerprint or (saved[name].fingerprint if name in saved else ""):
            by_signal[signal] = row
        else:
            by_name[bare_name(name)] = row
    for item in kept if rejections else ():
        name = item.input.name
        same = by_signal.get(_signal(item, job, saved.get(name))) if by_signal else None
        if found := same or by_name.get(bare_name(name)):
            with file.blaming(found.line):
                raise UsageError(
                    f"{found.record} is rejected and no longer listed, but {name} "
                    f"{'holds the same signal' if same else 'may be the same recording'}; write "
                    "that name into the row, or delete the row to have it analyzed"
                )
    if decisions:
        log.warning(
            "warning: these records have left the cohort, so their corrections are kept in %s but "
            "not applied: %s",
            *(file.path, some_of(list(decisions))),
        )


def _signal(item: Item, job: Job, saved: Listed | None) -> str:
    """An item's fingerprint, without reading a file that has not changed; empty if unreadable."""
    untouched = saved and saved.stamp == item.stamp and saved.input == item.input
    if known := item.fingerprint or (saved.fingerprint if saved and untouched else ""):
        return known
    with suppress(Exception):
        return fingerprint(job.read_whole(item.input))
    return ""


def decided_names(folder: Folder, saved: SavedRecords) -> set[str]:
    """The folder's records that a reader has decided on, whether that is applied yet or not."""
    rows = saved.unlisted | saved.rows
    names = {name for name, row in rows.items() if row.decision}
    with suppress(UsageError):  # A faulty file is told of when it is applied.
        names.update(row.record for row in CorrectionsFile(folder.path / FILE_NAME).read())
    return names


def tell_of_unapplied(folder: Folder) -> None:
    if (path := folder.path / FILE_NAME).exists():
        log.warning("warning: %s is kept but not applied; add --corrections %s", path, path)


def _analyzed_lead(name: str, stored: Sequence[str]) -> str:
    (lead,), analyzed = lead_names.resolve([name], stored), lead_names.for_analysis(stored)
    if lead not in analyzed:
        raise UsageError(
            f"lead {lead} follows from I and II, and is not analyzed itself; "
            f"expected one of {', '.join(analyzed)}"
        )
    return lead
