"""`applied.json`: the signal to which each correction without a fingerprint was first applied.

It is separate from `corrections.csv`, which no run changes, and survives `--overwrite`.
"""

from collections import Counter
from collections.abc import Iterable, Mapping
from dataclasses import replace
from pathlib import Path

from torchrepol.cohort.decision import Correction
from torchrepol.errors import UsageError
from torchrepol.io import storage

FILE_NAME = "applied.json"

Ties = Mapping[str, Mapping[str, str]]
"""By record and then by row, such as `qt_ms 431 #1`, the signal's fingerprint."""


def read(folder: Path) -> Ties:
    if not (path := folder / FILE_NAME).exists():
        return {}
    advice = "restore it, or move it away to tie the corrections to the recordings as they are now"
    try:
        content = storage.read_json(path)
        if content["about"] == storage.SIGNATURE:
            return {record: dict(rows) for record, rows in content["signals"].items()}
    except (KeyError, TypeError, ValueError, AttributeError):
        pass
    raise UsageError(f"{path} is damaged or not from torchrepol; {advice}")


def add(folder: Path, new: Ties) -> None:
    """Save new ties, leaving those that the folder already has unchanged."""
    if new and (joined := join([before := read(folder), new])) != before:
        content = {"about": storage.SIGNATURE, "signals": joined}
        storage.write_json(folder / FILE_NAME, content, indent=1)


def join(several: Iterable[Ties]) -> Ties:
    """Merge sets of ties. Where two disagree, the first wins."""
    joined: dict[str, dict[str, str]] = {}
    for ties in several:
        for record, rows in ties.items():
            joined[record] = {**rows, **joined.get(record, {})}
    return joined


def tied(
    rows: Iterable[Correction], ties: Ties, signals: Mapping[str, str]
) -> tuple[list[Correction], Ties]:
    """The rows with their fingerprints, and their ties. A new row is tied to `signals`.

    A row is known by what it says, so that sorting or a spreadsheet's dates do not make it new.
    Writing it once more does.
    """
    found, used, seen = [], dict[str, dict[str, str]](), Counter[tuple[str, str]]()
    for row in rows:
        if not row.fingerprint:
            said = row.what if row.concludes else f"{row.what} {row.value}"
            seen[row.record, said] += 1
            label = f"{said} #{seen[row.record, said]}"
            if signal := ties.get(row.record, {}).get(label) or signals.get(row.record):
                used.setdefault(row.record, {})[label] = signal
                row = replace(row, fingerprint=signal)
        found.append(row)
    return found, used
