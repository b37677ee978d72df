"""The exceptions that torchrepol raises on purpose."""

from collections.abc import Sequence

_MOST_NAMED = 10


class TorchrepolError(Exception):
    """The base class of torchrepol's exceptions. The message is one line that names the cause."""


class UsageError(TorchrepolError, ValueError):
    """An argument, option or setting is wrong. It is also a `ValueError`."""


class ReadError(TorchrepolError):
    """A file cannot be read as an ECG."""


def check_ranges(**arguments: tuple[float, float, float]) -> None:
    """Each argument is `(value, lowest, highest)`."""
    for name, (value, low, high) in arguments.items():
        if not low <= value <= high:
            raise UsageError(f"{name}: expected {low:g} to {high:g}, got {value}")


def install_advice(extra: str) -> str:
    """How to install an extra, for a message. torchrepol is in no package index."""
    return f'install the {extra} extra (in a clone of torchrepol, run pip install ".[{extra}]")'


def some_of(names: Sequence[str]) -> str:
    """The first few names for a message, and how many more there are."""
    more = len(names) - _MOST_NAMED
    return ", ".join(names[:_MOST_NAMED]) + (f" and {more} more" if more > 0 else "")
