"""What every reader returns: a file's contents as stated, before any interpretation."""

import datetime
import math
import re
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple, Self

import numpy as np
import torch
from torch import Tensor

from torchrepol.io.deferred import Samples
from torchrepol.io.scale import ScaleFactor
from torchrepol.io.stated import Stated
from torchrepol.records import SampleSource

_GLIMPSE_SAMPLES = 5000


class Channel(NamedTuple):
    """One stored signal. A stored number `x` means `(x - zero) * step` in `unit`."""

    name: str
    n_samples: int
    fs: float | None = None
    unit: str | None = None
    step: float = 1.0
    zero: float = 0.0


@dataclass(frozen=True)
class Contents:
    channels: Sequence[Channel]
    stored: SampleSource
    """Stored numbers of channels of one rate, as a new float32 tensor; NaN where invalid."""
    start_time: datetime.time | None = None
    warnings: tuple[str, ...] = ()
    why_no_rate: str = ""
    stated: Stated = field(default_factory=dict)
    default_fs: float | None = None
    """The rate that the format defines for a file that states none."""
    usual_order: tuple[str, ...] = ()
    """The lead order of the other records of a nameless stack."""
    name: str = ""
    """The record's name within a stack."""
    factors: Sequence[ScaleFactor] = ()
    """Those that a table or an array states beside its units."""

    def glimpse(self, rows: Sequence[int]) -> np.ndarray:
        """Stored numbers from the middle of some channels of one length."""
        n_samples = self.channels[rows[0]].n_samples
        start = max(0, (n_samples - _GLIMPSE_SAMPLES) // 2)
        if not n_samples:
            return np.empty((len(rows), 0), np.float32)
        return self.stored(rows, start, min(n_samples, start + _GLIMPSE_SAMPLES)).numpy()

    def warned(self, *notes: str) -> Self:
        told = tuple(filter(None, notes))
        return replace(self, warnings=(*self.warnings, *told)) if told else self


@dataclass(frozen=True, eq=False)
class Loaded:
    """The source of a format that cannot be read in slices."""

    channels: Sequence[Samples] | np.ndarray

    def __call__(self, rows: Sequence[int], start: int, stop: int) -> Tensor:
        with np.errstate(over="ignore", invalid="ignore"):
            parts = [np.asarray(self.channels[row][start:stop]) for row in rows]
            samples = np.stack(parts, dtype=np.float32, casting="unsafe")
        return torch.from_numpy(samples).nan_to_num_(math.nan, math.nan, math.nan)


def clock_time(hour: int, minute: int, second: int) -> datetime.time | None:
    """The time of day, or None for the impossible values that stand for unknown."""
    try:
        return datetime.time(hour, minute, second)
    except (ValueError, OverflowError):
        return None


def time_of_day(text: str) -> datetime.time | None:
    """From `08:30:15` or `083015`. Midnight is what a device writes for a time that was removed."""
    match = re.match(r"(\d\d?):(\d\d?)(?::(\d\d?))?", text) or re.match(
        r"(\d\d)(\d\d)(\d\d)?", text
    )
    parts = [int(part or 0) for part in match.groups()] if match else []
    return clock_time(*parts) if any(parts) else None
