"""Finding a result folder's recordings after the folder, or they, have moved."""

import logging
import os
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import suppress
from itertools import islice
from pathlib import Path

from torchrepol.errors import ReadError
from torchrepol.io import packed
from torchrepol.io.opening import split_member

log = logging.getLogger("torchrepol")

# A candidate folder is tested on a few recordings, since any single one may have been replaced.
_TRIED = 5

Paths = Mapping[str, Path]
"""Absolute and without `..`, by record."""
Matches = Callable[[str, Path], bool]
"""Whether a file may hold the signal from which a record's values come."""


def exists(path: Path) -> bool:
    """Also for a record in an archive or a stack."""
    with suppress(ReadError, OSError, ValueError):
        return packed.is_file(split_member(path)[0])
    return False


def moved_along(paths: Paths, before: Path, now: Path, matches: Matches) -> dict[str, Path]:
    """The recordings that moved together with the result folder, which used to be at `before`."""
    found = {}
    for name, path in paths.items():
        with suppress(ValueError):  # Windows has no relative path to another drive.
            new = Path(os.path.normpath(now / os.path.relpath(path, before)))
            if new != path and exists(new):
                found[name] = new
    return found if _are_they(found, matches) else {}


def found_below(place: Path, paths: Paths, matches: Matches) -> dict[str, Path]:
    """The recordings that lie in or below a folder, still arranged as they were."""
    options = ({n: path for n, path in each.items() if exists(path)} for each in _at(place, paths))
    return max((each for each in options if _are_they(each, matches)), key=len, default={})


def found_nearby(folder: Path, paths: Paths) -> dict[str, Path]:
    """`moved_along` for a folder of version 1 or 2, which does not say where it was.

    It has no fingerprints either, so every recording must be gone from its place, and a file's
    name alone is not enough: the folder around it must have kept its name too.
    """
    if any(map(exists, paths.values())):
        return {}
    for place in folder.parents:
        for option in _at(place, paths):
            nested = all(path.parent != place for path in option.values())
            if nested and any(map(exists, islice(option.values(), _TRIED))):
                found = {name: path for name, path in option.items() if exists(path)}
                log.info("the recordings have moved; using those at %s", next(iter(found.values())))
                return found
    return {}


def _at(place: Path, paths: Paths) -> Iterator[dict[str, Path]]:
    """The paths rebased on `place`, once for each of their common parent folders."""
    for root in _common_folders(paths.values()):
        yield {name: place / path.relative_to(root) for name, path in paths.items()}


def _common_folders(paths: Iterable[Path]) -> list[Path]:
    """From the outermost to the innermost."""
    try:
        innermost = Path(os.path.commonpath([split_member(path)[0].parent for path in paths]))
    except ValueError:  # There are no paths, or they are on several drives.
        return []
    return [*reversed(innermost.parents), innermost]


def _are_they(found: Paths, matches: Matches) -> bool:
    spread = islice(found.items(), 0, None, max(1, len(found) // _TRIED))
    return any(matches(name, path) for name, path in spread)
