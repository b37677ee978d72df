"""Wildcard expansion and output encoding, for shells and terminals that lack them."""

import glob
import io
import os
import sys
from collections.abc import Iterable


def with_wildcards_expanded(arguments: Iterable[str]) -> list[str]:
    """Expand `*` and `?`, which Windows' shells leave to the program. Unmatched patterns stay."""
    if sys.platform != "win32":
        return list(arguments)
    return [match for argument in arguments for match in _matches(argument) or [argument]]


def escape_unprintable() -> None:
    """Escape characters, such as `≥`, that the code page of redirected output lacks."""
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper) and stream.errors in ("strict", "surrogateescape"):
            stream.reconfigure(errors="backslashreplace")


def _matches(argument: str) -> list[str]:
    if not {"*", "?"} & set(argument) or os.path.lexists(argument):
        return []
    # On Windows a bracket is an ordinary character of a name.
    return sorted(glob.glob(argument.replace("[", "[[]")))  # noqa: PTH207 (it may be absolute)
