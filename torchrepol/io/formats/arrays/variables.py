"""Which of a file's variables is the signal, and which of the others describe that signal."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from torchrepol.errors import ReadError
from torchrepol.io import limits
from torchrepol.io.channel_names import names_ecg, other_signal
from torchrepol.io.contents import Channel
from torchrepol.io.formats.arrays.lazy import Array, whole
from torchrepol.io.scale import is_factor
from torchrepol.io.text import time_column

Key = tuple[str, ...]
"""A variable's name, after those of the structs or groups around it."""

SIGNAL = ("signal", "signals", "ecg", "ecgs", "tracings", "psignal", "data", "val", "x")
# A vector of such a name is a signal however short it is, as a slow one may be.
_SAMPLES = (*SIGNAL, "values", "samples", "wave", "waveform")
RATE = (
    *("fs", "fsample", "sfreq", "srate", "samplingrate", "samplerate", "samprate"),
    *("samplingfrequency", "samplefrequency", "samplingfreq", "samplefreq", "sampfreq"),
    "currsamplerate",  # fairseq's. Its `org_sample_rate` is the rate before resampling.
)
LEADS = ("leads", "leadnames", "signame", "channels", "channelnames", "labels")
UNITS = ("units", "unit")


@dataclass(frozen=True)
class Variables:
    arrays: dict[Key, Array]
    from_matlab: bool = False

    def large(self) -> list[Key]:
        """The variables that are large enough to be a signal."""
        return [
            key
            for key, array in self.arrays.items()
            if is_numeric(array) and array.size > limits.MAX_CHANNELS and not self.is_times(key)
        ]

    def is_times(self, key: Key) -> bool:
        array = self.arrays[key]
        named = time_column.unit_in_name(key[-1]) is not None
        return named and is_numeric(array) and is_vector(array)

    def candidates(self) -> list[Key]:
        """The variables that are most likely to be the ECG."""
        named = [
            key
            for key, array in self.arrays.items()
            if plain(key[-1]) in SIGNAL and is_numeric(array) and array.size > 1
        ]
        named, large = (
            [key for key in keys if not any(map(other_signal, key))]
            for keys in (named, self.large())
        )
        keys = named or large
        return [key for key in keys if any(map(names_ecg, key))] or keys


@dataclass(frozen=True)
class Description:
    """What a file says of one signal. What belongs to another signal is never used."""

    variables: Variables
    signal: Key

    @cached_property
    def _by_distance(self) -> list[tuple[int, Key]]:
        """The signal's attributes first, then its own struct, then those around and beside it."""
        found = []
        for key in self.variables.arrays:
            scope = key[:-1]
            shared = next((n for n in range(len(scope), 0, -1) if scope[:n] == self.signal[:n]), 0)
            if not self._is_foreign(scope, shared):
                found.append((2 * (len(self.signal) - shared) + (len(scope) > shared), key))
        return sorted(found, key=lambda each: each[0])

    def _is_foreign(self, scope: Key, shared: int) -> bool:
        """Whether the struct describes another signal. Its first `shared` names are ours too."""
        if scope in (self.signal, self.signal[:-1]):
            return False
        others = self._other_signals
        if len(scope) == shared:  # Around the signal's struct, so it may serve several.
            length = max(self.variables.arrays[self.signal].shape)
            inside = (key for key in others if key[:-1] == scope and other_signal(key[-1]))
            return any(length not in self.variables.arrays[key].shape for key in inside)
        branch = scope[: shared + 1]
        return any(map(other_signal, scope[shared:])) or any(
            k[: shared + 1] == branch for k in others
        )

    @cached_property
    def _other_signals(self) -> list[Key]:
        arrays = self.variables.arrays
        short = (k for k in arrays if plain(k[-1]) in _SAMPLES and is_numeric(arrays[k]))
        keys = [*self.variables.large(), *(key for key in short if is_vector(arrays[key]))]
        return [key for key in keys if key != self.signal]

    def related(self) -> list[Key]:
        return [key for _, key in self._by_distance]

    def nearest(self, names: Sequence[str]) -> list[Array]:
        """The nearest variables of these names. `fs_ecg` goes before `fs` for a signal `ecg`."""
        own = plain(self.signal[-1])
        ranked = [
            ((distance, name in names), self.variables.arrays[key])
            for distance, key in self._by_distance
            if {name := plain(key[-1]), name.removeprefix(own), name.removesuffix(own)} & {*names}
            and key != self.signal
        ]
        best = min((rank for rank, _ in ranked), default=None)
        return [array for rank, array in ranked if rank == best]

    def singles(self) -> Iterator[tuple[str, object]]:
        for key in self.related():
            if (array := self.variables.arrays[key]).size == 1:
                yield key[-1], texts(array)[0] if is_text(array) else whole(array).item()

    def rate(self, n_samples: int) -> tuple[float | None, str]:
        """The rate in Hz, or None and why."""
        stated = [whole(each).ravel() for each in self.nearest(RATE) if each.size]
        if rates := {rate for each in stated for rate in _rates(each)}:
            if len(rates) > 1:
                listed = ", ".join(f"{rate:g}" for rate in sorted(rates)[:6])
                return None, f"several rates are stated ({listed})"
            return rates.pop(), ""
        # BIOPAC states the interval between samples.
        for interval, unit in zip(self.nearest(["isi"]), self.texts(["isiunits"]), strict=False):
            if is_numeric(interval) and interval.size == 1:
                seconds = whole(interval).item() * time_column.SECONDS_PER_UNIT.get(unit, 0)
                return round(1 / seconds, 4) if seconds else None, ""
        for key in self.related():
            if self.variables.is_times(key) and self.variables.arrays[key].size == n_samples:
                times = whole(self.variables.arrays[key]).ravel()
                return time_column.rate(times, time_column.unit_in_name(key[-1]) or "")
        return None, ""

    def scale_variables(self) -> dict[str, np.ndarray]:
        """The nearest variables that are named as scale factors are."""
        found = [(far, key) for far, key in self._by_distance if is_factor(key[-1])]
        arrays = {key[-1]: self.variables.arrays[key] for far, key in found if far == found[0][0]}
        return {
            name: whole(each) for name, each in arrays.items() if is_numeric(each) or is_text(each)
        }

    def texts(self, names: Sequence[str]) -> list[str]:
        return next((texts(each) for each in self.nearest(names) if is_text(each)), [])

    def lead_names(self, count: int) -> list[str]:
        labels = self.texts(LEADS[-1:])
        # `labels` may as well be diagnoses.
        fitting = len(labels) == count and any(names_ecg(n) or other_signal(n) for n in labels)
        names = self.texts(LEADS[:-1]) or (labels if fitting else [])
        return [each.strip() for each in names[0].split(",")] if len(names) == 1 < count else names

    def channels(
        self, names: Sequence[str], lengths: Sequence[int], fs: float | None
    ) -> list[Channel]:
        count = len(lengths)
        names, units = names or [""] * count, self.texts(UNITS) or [""]
        if len(units) == 1:
            units *= count
        if len(names) != count or len(units) != count:
            raise ReadError(f"{count} leads, but {len(names)} names and {len(units)} units")
        described = zip(names, lengths, units, strict=True)
        return [Channel(name, length, fs, unit) for name, length, unit in described]

    def left_out(self, used: Sequence[Key]) -> str:
        others = [".".join(key) for key in self.variables.large() if key not in used]
        more = f" and {len(others) - 8} more" if len(others) > 8 else ""
        return f"variables left out: {', '.join(map(quotable, others[:8]))}{more}" if others else ""


def one_of(candidates: Sequence[Key]) -> Key:
    if not candidates:
        raise ReadError("holds no numeric array that could be the signal")
    if len(candidates) > 1:
        listed = ", ".join(quotable(".".join(key)) for key in candidates[:8])
        raise ReadError(f"several arrays could be the signal ({listed}); name only one 'signal'")
    return candidates[0]


def quotable(name: str) -> str:
    return name if re.fullmatch(r"[\w.()-]{1,40}", name) else "?"


def plain(name: str) -> str:
    return re.sub("[ _]|hz$", "", name.lower())


def is_numeric(array: Array) -> bool:
    return array.dtype.kind in "iuf"


def is_text(array: Array) -> bool:
    return array.dtype.kind in "SU"


def is_vector(array: Array) -> bool:
    return array.size > 1 and array.size in array.shape


def texts(array: Array) -> list[str]:
    cells = whole(array).ravel().tolist()
    return [(c.decode(errors="replace") if isinstance(c, bytes) else str(c)).strip() for c in cells]


def _rates(array: np.ndarray) -> list[float]:
    """A rate may be repeated for each lead or record, or be written as text."""
    try:
        cells = (
            [t.lower().removesuffix("hz") for t in texts(array)] if is_text(array) else array.real
        )
        with np.errstate(all="ignore"):
            return np.unique(np.asarray(cells, float)).tolist()
    except (ValueError, TypeError):
        raise ReadError("the sampling rate is not a number") from None
