"""Resuming a run: computing what a result folder lacks, without losing the values it has."""

import logging
from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property

from torchrepol.cohort.fingerprint import fingerprint
from torchrepol.cohort.results.folder import Finished, Folder
from torchrepol.cohort.results.listing import Listed
from torchrepol.cohort.results.saved_records import SavedRecords
from torchrepol.cohort.results.table import read_results
from torchrepol.cohort.running.dispatch import Dispatcher
from torchrepol.cohort.running.plan import Item, Task
from torchrepol.cohort.running.work import Job
from torchrepol.errors import ReadError, UsageError, some_of

log = logging.getLogger("torchrepol")


def with_saved_keys(items: Iterable[Item], saved: SavedRecords) -> list[Item]:
    """Keep a saved row valid if its recording has moved or is gone, but not if it was replaced."""
    kept = []
    for item in items:
        row = saved.rows[item.input.name]
        if row.fingerprint:
            now = row.fingerprint if item.stamp == row.stamp else saved.fingerprint_of(item.input)
            if now in ("", row.fingerprint):
                # The key is that of the automatic values; `Item.decided` adds the corrections.
                key = row.key.partition("-")[0]
                item = replace(item, key=key, stamp=item.stamp if now else row.stamp)
            item = replace(item, fingerprint=now or row.fingerprint)
        kept.append(item)
    return kept


@dataclass(frozen=True)
class Guard:
    """Stops a run that would turn a row with values into a failed one, for want of its recording.

    A run over the folder's `own_records` expects no failure to read one. A run over inputs that
    the user listed is stopped only by missing files. Without `overwrite` the old values stay saved
    beside the failed row, so it is stopped only if all are missing, as on a disk that is not there.
    """

    job: Job
    folder: Folder
    saved: SavedRecords | None
    own_records: bool
    overwrite: bool

    def check(self, items: Iterable[Item], *, failed: bool) -> None:
        """Raise if values would be lost, before the items are computed or once they `failed`."""
        lost: dict[str, ReadError] = {}
        for item in items if self.saved else ():
            suspect = item.absent or (self.own_records and (failed or not item.files))
            if suspect and item.input.name in self._with_values:
                try:
                    fingerprint(self.job.read_whole(item.input))
                except ReadError as error:
                    lost[item.input.name] = error
        if lost and (self.own_records or self.overwrite or lost.keys() == self._with_values):
            advice = (
                "if they have moved, add --recordings with their new folder, and if they are gone, "
                "analyze the others into another --out"
                if self.own_records
                else "correct or remove those paths, or choose another --out"
            )
            raise UsageError(
                f"the values of {some_of(list(lost))} would be lost, since their recordings cannot "
                f"be read ({next(iter(lost.values()))}). The results in {self.folder.path} are "
                f"unchanged; {advice}"
            )

    @cached_property
    def _with_values(self) -> set[str]:
        rows = self.saved.rows if self.saved else {}
        failed = {name for name, row in rows.items() if row.stamp and not row.fingerprint}
        # Before version 3, only the table tells.
        with suppress(UsageError, ReadError, KeyError):
            table = read_results(self.folder.path)
            failed.update(table["record"][table["status"] == "failed"])
        return rows.keys() - failed


def resume(
    dispatcher: Dispatcher,
    tasks: Sequence[Task],
    folder: Folder,
    finished: dict[str, Finished],
    guard: Guard,
) -> list[Listed]:
    """The tasks' rows, once those that are not `finished` have been computed and saved."""

    def is_done(item: Item) -> bool:
        found = finished.get(item.key)
        return found is not None and item.fingerprint in ("", found.fingerprint)

    items = [item for task in tasks for item in task]
    missing = [tuple(item for item in task if not is_done(item)) for task in tasks]
    guard.check((item for task in missing for item in task), failed=False)
    if kept := len(items) - sum(map(len, missing)):
        log.info("resuming: %d of %d records are already done", kept, len(items))
    failed = []
    for task, outcomes in dispatcher.run([task for task in missing if task]):
        part = folder.save(task, outcomes)
        for item, outcome in zip(task, outcomes, strict=True):
            finished[item.key] = Finished(part, outcome.fingerprint)
            failed += [] if outcome.ok else [item]
    guard.check(failed, failed=True)
    return [
        Listed(item.input, item.decision, item.key, *finished[item.key], item.stamp, item.stale)
        for item in items
    ]
