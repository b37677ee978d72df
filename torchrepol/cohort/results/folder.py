"""The result folder, a stored format that `docs/cohorts.md` describes."""

import json
import os
import platform
import re
from collections.abc import Collection, Iterable, Iterator, Sequence
from contextlib import AbstractContextManager, ExitStack, contextmanager, suppress
from functools import cache
from importlib import metadata
from pathlib import Path
from typing import Any, NamedTuple

import filelock

from torchrepol.cohort.outcome import TABLES, Outcome
from torchrepol.cohort.results import parts
from torchrepol.cohort.results.exported_copies import own_copies
from torchrepol.cohort.results.listing import REWRITE
from torchrepol.cohort.running.plan import Task
from torchrepol.cohort.running.work import Job
from torchrepol.delineation import fitted
from torchrepol.errors import UsageError
from torchrepol.io import staging, storage
from torchrepol.io.locks import is_held, locked
from torchrepol.version import VERSION

FORMAT_VERSION = 3
REPORT_MARK = r"<title>.* · torchrepol</title>"
_LIBRARIES = ("torch", "numpy", "scipy", "pandas", "wfdb", "edfio", "ecgdatakit", "distributed")
_OUTPUTS = ("results.csv", "records.json", "report.html")
# A run of the whole cohort holds the first lock, and a shard one of that name with its number.
_LOCK, _TURN = ".torchrepol-lock", ".torchrepol-turn"
# Users may have their own files of these names, which not even `overwrite` replaces.
_SIDE_MARKS = {f"{name}.csv": rf"\Arecord,{c[0]},{c[1]}," for name, c in TABLES.items()}
_OF_SHARD = re.compile(
    rf"({'|'.join(['results', *TABLES])})\.shard-\d+-of-\d+\.csv|records\.shard-\d+-of-\d+\.json"
)
_installed_version = cache(metadata.version)


def describe(job: Job, *, command: str, device: str) -> dict[str, Any]:
    """The content of `run.json`."""
    versions = {"torchrepol": VERSION, "network_weights": fitted.version()}
    versions["python"] = platform.python_version()
    for name in _LIBRARIES:
        with suppress(metadata.PackageNotFoundError):
            versions[name] = _installed_version(name)
    return {
        "format_version": FORMAT_VERSION,
        "command": command,
        "config": job.config.model_dump(mode="json"),
        "reading": job.reading,
        "leads": job.leads and list(job.leads),
        "device": device,
        "versions": versions,
    }


def settings_of(description: dict[str, Any]) -> dict[str, Any]:
    """What all results in one folder have in common, by dotted key."""

    def flat(tree: dict[str, Any], prefix: str) -> Iterator[tuple[str, Any]]:
        for key, value in tree.items():
            if isinstance(value, dict):
                yield from flat(value, f"{prefix}{key}.")
            else:
                yield prefix + key, value

    versions = {key: description["versions"].get(key) for key in ("torchrepol", "network_weights")}
    leads = {"leads": description["leads"]} if description.get("leads") else {}
    return versions | leads | dict(flat(description["config"], ""))


def first_difference(old: dict[str, Any], new: dict[str, Any]) -> str | None:
    """How two runs' settings differ, in words."""
    before, now = settings_of(old), settings_of(new)
    for key in before | now:
        if before.get(key) != now.get(key):
            return f"{key} is {json.dumps(before.get(key))} there, not {json.dumps(now.get(key))}"
    return None


class Finished(NamedTuple):
    """Where a record's values are saved, and the signal that they come from."""

    part: str
    fingerprint: str


class Folder:
    """A result folder. A run only adds parts until it publishes, so earlier results stay intact."""

    def __init__(self, path: str | Path) -> None:
        self.path = Path(path)
        self._parts = self.path / "parts"
        self._own_lock = ""
        staging.recover(self.path)

    def description(self) -> dict[str, Any]:
        """`run.json`, checked."""
        file = self.path / "run.json"
        if not file.exists():
            raise UsageError(f"{self.path} is not a result folder: it has no run.json")
        try:
            content = storage.read_json(file)
        except UsageError as error:
            raise UsageError(f"{error}; {REWRITE}") from None
        version = content.get("format_version")
        if isinstance(version, int) and version > FORMAT_VERSION:
            raise NewerFormatError(
                f"{self.path} has format version {version}, and this torchrepol knows "
                f"{FORMAT_VERSION}; upgrade torchrepol"
            )
        sections = (content.get(name) for name in ("config", "reading", "versions"))
        if version not in range(1, FORMAT_VERSION + 1) or not all(
            isinstance(each, dict) for each in sections
        ):
            raise UsageError(f"cannot read {file}: torchrepol did not write it")
        return content

    def unfinished(self) -> UsageError:
        """The error for a folder without a table."""
        sharded = any(self.path.glob("records.shard-*.json"))
        remedy = "merge its shards" if sharded else "run `torchrepol analyze` to its end"
        return UsageError(f"{self.path} has no finished results; {remedy} first")

    @contextmanager
    def claimed(self, *, shard: int | None = None) -> Iterator[None]:
        """Lock the folder for one run. Different shards may hold the lock at the same time."""
        storage.make_folder(self.path)
        self._own_lock = f"{_LOCK}-{shard}" if shard else _LOCK
        busy = UsageError(f"another run is writing to {self.path}; let it finish first")
        with ExitStack() as stack:
            with self.turn():
                try:
                    stack.enter_context(locked(self.path / self._own_lock, wait=False))
                except filelock.Timeout:
                    raise busy from None
                if is_held(self.path / _LOCK) if shard else self._has_company():
                    raise busy
            if not shard:
                staging.recover(self.path, tidy=True)
                for place in (self.path, self._parts):
                    for file in place.glob(f".*{storage.UNFINISHED}"):
                        file.unlink(missing_ok=True)
            yield

    def turn(self) -> AbstractContextManager[bool]:
        """Hold the lock that lets only one shard publish at a time."""
        return locked(self.path / _TURN, wait=True)

    def admit(self, description: dict[str, Any], *, overwrite: bool, resumes: bool = False) -> bool:
        """Refuse a run whose results would replace others, or tell whether they will.

        A run that `resumes` has found its own results here, which proves its settings.
        """
        for name, mark in _SIDE_MARKS.items():
            storage.check_replaceable(self.path / name, mark)
        with self.turn():
            obstacle = self._obstacle(description, resumes=resumes)
            if obstacle and not overwrite:
                raise UsageError(f"{obstacle}; choose another --out, or add --overwrite")
            storage.make_folder(self._parts)
            # It marks the folder as ours, so that a search for recordings leaves the parts out.
            unmarked = not (self.path / "run.json").exists()
            if (unmarked or not obstacle) and not self._has_list():
                self.describe(description)
        return bool(obstacle)

    def describe(self, description: dict[str, Any]) -> None:
        storage.write_json(self.path / "run.json", description, indent=2)

    def has_table(self) -> bool:
        return any((self.path / name).exists() for name in _OUTPUTS)

    def save(self, task: Task, outcomes: Sequence[Outcome]) -> str:
        """Keep a task's rows and curves, and return the name of their part."""
        keys = [item.key for item in task]
        return parts.write(self._parts, dict(zip(keys, outcomes, strict=True)))

    def finished(self) -> dict[str, Finished]:
        """By key, each record that is done. Failed ones and damaged parts get another try."""
        found = {}
        files = self._own_files(self._parts, parts.NAME)
        for file in sorted(files, key=lambda file: file.stat().st_mtime_ns):
            for key, saved in parts.read_whole(file).items():
                if saved.fingerprint:  # A failed record has none.
                    found[key] = Finished(file.stem, saved.fingerprint)
        return found

    def part_path(self, part: str) -> Path:
        if not parts.NAME.fullmatch(f"{part}.npz"):
            raise UsageError(f"{self.path} is damaged: {part!r} is not the name of a part file")
        return self._parts / f"{part}.npz"

    def derived_files(self) -> list[Path]:
        """The files that were made from the table, and are outdated once it changes."""
        report = [self.path / "report.html"]
        return [file for file in report if storage.is_own(file, REPORT_MARK)] + own_copies(
            self.path
        )

    def shard_files(self) -> list[Path]:
        return self._own_files(self.path, _OF_SHARD)

    def remove_parts_except(self, kept: Collection[str]) -> None:
        """Remove unused parts, unless another shard is running whose parts no table lists yet."""
        if not self._has_company():
            for file in self._own_files(self._parts, parts.NAME):
                if file.stem not in kept:
                    with suppress(OSError):  # It only takes room.
                        file.unlink()

    def check_spares(self, files: Iterable[str | Path]) -> None:
        """Refuse a run that would replace one of its own input files, even with `overwrite`."""
        names = (*_OUTPUTS, *_SIDE_MARKS, "run.json")
        outputs = {os.path.realpath(self.path / name) for name in names}
        for file in map(str, files):
            if file.endswith(names) and os.path.realpath(file) in outputs:
                raise UsageError(f"{file} is an input, and would be replaced; choose another --out")

    def _has_list(self) -> bool:
        return (self.path / "records.json").exists() or bool(self.shard_files())

    def _has_company(self) -> bool:
        others = (file for file in self.path.glob(f"{_LOCK}*") if file.name != self._own_lock)
        return any(map(is_held, others))

    def _obstacle(self, description: dict[str, Any], *, resumes: bool) -> str | None:
        if (file := self.path / "run.json").exists():
            try:
                before = self.description()
            except NewerFormatError:
                raise
            except UsageError:
                if resumes or (storage.is_vacant(file) and not self.has_table()):
                    return None
                return (
                    f"{file} is damaged or not from torchrepol, and nothing here has these settings"
                )
            if before.get("command") == "analyze":
                difference = first_difference(before, description)
                return difference and f"{self.path} holds results of other settings: {difference}"
        strangers = [name for name in _OUTPUTS if (self.path / name).exists()]
        if strangers and not resumes:
            return f"{self.path} has a {strangers[0]} from elsewhere"
        return None

    @staticmethod
    def _own_files(place: Path, pattern: re.Pattern[str]) -> list[Path]:
        return sorted(file for file in place.glob("*") if pattern.fullmatch(file.name))


class NewerFormatError(UsageError):
    """The folder has a newer format, so not even `--overwrite` can tell which files belong to
    it.
    """
