"""Dividing each record by its rhythms, for `--split rhythm`."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any, get_args

from torchrepol.cohort.outcome import Outcome
from torchrepol.cohort.running.dispatch import Dispatcher
from torchrepol.cohort.running.plan import survey
from torchrepol.errors import UsageError
from torchrepol.io import Input
from torchrepol.records import Rhythm, Span

WHOLE_RECORD = "whole_record"
"""The column that names the record from which a row was split."""
# The rhythm is classified in windows of about 30 s, so a transition may be off by half of that.
_UNSURE_S = 15.0
# The rest of an episode must be at least as long as a resting ECG.
_SHORTEST_S = 10.0


def by_rhythm(entries: Sequence[Input], dispatcher: Dispatcher) -> list[Input]:
    """An input for each rhythm of each record. One without episodes stays as it is.

    The dispatcher finds the episodes, in a first pass over the recordings.
    """
    if any(WHOLE_RECORD in entry.extra for entry in entries):
        raise UsageError(f"split: the manifest has a column {WHOLE_RECORD}; rename it")
    found: dict[str, Outcome] = {}
    for task, outcomes in dispatcher.run(dispatcher.plan(survey(entries))):
        found.update(zip((item.input.name for item in task), outcomes, strict=True))
    parts: list[Input] = []
    for entry in entries:
        whole = replace(entry, extra={WHOLE_RECORD: entry.name, **entry.extra})
        outcome = found[entry.name]
        episodes = outcome.tables.get("episodes", [])
        margin_s = _UNSURE_S * (outcome.cells()["rhythm_source"] == "detected")
        parts += [
            replace(whole, name=f"{entry.name} ({rhythm})", rhythm=rhythm, spans_s=spans_s)
            for rhythm in get_args(Rhythm)
            if (spans_s := tuple(_spans(episodes, rhythm, margin_s)))
        ] or [whole]
    names = {part.name for part in parts}
    if len(names) < len(parts):
        raise UsageError("split: a record is already named like a part of another; rename it")
    # A part is compared with the baseline's part in the same rhythm.
    return [
        replace(part, baseline=alike)
        if part.baseline and (alike := f"{part.baseline} ({part.rhythm})") in names
        else part
        for part in parts
    ]


def _spans(rows: Sequence[tuple[Any, ...]], rhythm: Rhythm, margin_s: float) -> Iterator[Span]:
    for number, (start_s, end_s, found) in enumerate(rows):
        start_s += margin_s * (number > 0)
        end_s -= margin_s * (number < len(rows) - 1)
        if found == rhythm and end_s - start_s >= _SHORTEST_S:
            yield start_s, end_s
