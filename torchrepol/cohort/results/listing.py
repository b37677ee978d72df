"""`records.json`: where each row of the table came from, and where its result is saved."""

import datetime
import json
from collections.abc import Iterable, Mapping
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any, Self

from torchrepol.cohort.decision import Decision
from torchrepol.cohort.running.in_memory import InMemoryInput
from torchrepol.errors import UsageError
from torchrepol.io import Input, storage

REWRITE = "`torchrepol analyze` with the same inputs and settings writes it again"
"""The advice on any damaged file of a result folder."""
_SINCE_VERSION_3 = ("fingerprint", "stamp", "stale")


@dataclass(frozen=True, slots=True)
class Listed:
    """One row."""

    input: Input
    decision: Decision
    key: str
    part: str
    fingerprint: str = ""
    """The fingerprint of the measured signal. Failed rows and folders before version 3 have
    none.
    """
    stamp: str = ""
    """The stamp of its files when they last held that signal; see `Item.stamp`."""
    stale: str = ""
    """In words, what a reader decided about another signal of this name."""

    @classmethod
    def loaded(cls, stored: Mapping[str, Any], folder: Path) -> Self:
        name, start_time = stored["name"], stored["start_time"]
        entry: Input = InMemoryInput(name, Path())
        if stored["path"] is not None:
            entry = Input(
                name,
                folder.absolute() / stored["path"],
                stored["rhythm"],
                stored["fs"],
                start_time and datetime.time.fromisoformat(start_time),
                stored["extra"],
                position=stored.get("position"),
                size=stored.get("size"),
                start_s=stored.get("start_s"),
                end_s=stored.get("end_s"),
                spans_s=tuple((start, end) for start, end in stored.get("spans_s", ())),
                baseline=stored.get("baseline", ""),
            )
        later = {name: stored.get(name, "") for name in _SINCE_VERSION_3}
        decision = Decision.loaded(stored.get("decision"))
        return cls(entry, decision, stored["key"], stored["part"], **later)

    def stored(self, inside: str) -> dict[str, Any]:
        entry = self.input
        # Records inside the folder move with it.
        path = entry.path.as_posix().removeprefix(inside)
        stored = {
            "name": entry.name,
            "path": None if isinstance(entry, InMemoryInput) else path,
            "rhythm": entry.rhythm,
            "fs": entry.fs,
            "start_time": entry.start_time and entry.start_time.isoformat(),
            "extra": entry.extra,
            "key": self.key,
            "part": self.part,
        }
        decision = asdict(self.decision) if self.decision else None
        rare: dict[str, Any] = {
            "position": entry.position,
            "size": entry.size,
            "decision": decision,
        }
        rare |= {"start_s": entry.start_s, "end_s": entry.end_s}
        rare |= {"spans_s": entry.spans_s or None, "baseline": entry.baseline or None}
        rare |= {name: getattr(self, name) or None for name in _SINCE_VERSION_3}
        return stored | {name: value for name, value in rare.items() if value is not None}


def write_listing(
    path: Path, rows: Iterable[Listed], notes: Mapping[str, Any], *, unlisted: Iterable[Listed] = ()
) -> None:
    """`unlisted` are earlier rows that have left the table, and keep their names for a return."""
    folder = path.parent.absolute().as_posix()
    inside = folder.rstrip("/") + "/"
    head = {**notes, "folder": folder, "unlisted": [row.stored(inside) for row in unlisted]}
    with storage.replacing(path) as file:
        file.write(json.dumps({**head, "records": []}).removesuffix("]}").encode())
        for number, row in enumerate(rows):
            file.write(f"{',' if number else ''}\n{json.dumps(row.stored(inside))}".encode())
        file.write(b"\n]}\n")


def read_listing(path: Path, *, advice: str = REWRITE) -> tuple[list[Listed], dict[str, Any]]:
    """The rows, and the file's other entries."""
    try:
        notes = storage.read_json(path)
        notes["unlisted"] = [Listed.loaded(each, path.parent) for each in notes.get("unlisted", ())]
        return [Listed.loaded(each, path.parent) for each in notes.pop("records")], notes
    except (KeyError, TypeError, ValueError):
        raise UsageError(f"{path} is unreadable or damaged; {advice}") from None
