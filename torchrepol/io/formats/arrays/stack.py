"""Many records in one array of three axes, read a few at a time."""

import threading
from collections import Counter
from functools import cached_property
from typing import Self

import numpy as np

from torchrepol.errors import ReadError
from torchrepol.io import limits
from torchrepol.io.contents import Contents, Loaded
from torchrepol.io.formats.arrays.lazy import Lazy, Raw, part, whole
from torchrepol.io.formats.arrays.variables import (
    RATE,
    Description,
    Key,
    Variables,
    is_numeric,
    is_text,
    one_of,
    plain,
    texts,
)
from torchrepol.io.lead_order import MOST_LEADS, fitting_order
from torchrepol.io.scale import ScaleFactor, factors_in
from torchrepol.io.stated import Stated, is_stated, stated_in
from torchrepol.leads import STANDARD

# The names of variables that identify a record. A patient's id or name is never used.
_IDS = ("examid", "ecgid", "recordid", "studyid", "id", "record", "recordname", "filename")
_BLOCK_BYTES = 16 << 20
_VOTERS = 8
# Fewer samples of zero than this, in all leads at once, may be chance.
_SHORTEST_PADDING = 8
_SHORTEST_RECORD = 100

# One block is kept for all stacks, so that memory does not grow with their number.
_block: list[tuple[object, int, np.ndarray]] = []
_lock = threading.RLock()


def stack_axes(shape: tuple[int, ...]) -> tuple[int, ...]:
    """The three axes of a stack; none for another array. Image networks add an axis of length 1."""
    axes = [axis for axis, size in enumerate(shape) if size > 1]
    if len(shape) == 3 and all(shape):
        return 0, 1, 2
    if len(shape) != 4 or not all(shape):
        return ()
    if len(axes) == 2 and axes[0] == 0 and min(shape[axis] for axis in axes) > MOST_LEADS:
        axes.append(shape.index(1))  # Too many for one record's leads, so records of one lead.
    return tuple(sorted(axes)) if len(axes) == 3 else ()


class Stack:
    """`(record, time, lead)` or `(record, lead, time)`: the longer of the two is time."""

    def __init__(self, variables: Variables, key: Key) -> None:
        self._array, self._about = variables.arrays[key], Description(variables, key)
        self._token, self._axes = object(), stack_axes(self._array.shape)
        self._shape = [self._array.shape[axis] for axis in self._axes]
        if isinstance(self._array, Lazy):
            self._array.check_stored()
        self._axis = 2 if variables.from_matlab and self._has_records_last() else 0
        others = list(self._shape)
        self.count = others.pop(self._axis)
        self._n_leads, self._n_samples = sorted(others)
        self.record_bytes = self._n_leads * self._n_samples * self._array.dtype.itemsize
        if self._n_leads > MOST_LEADS or self._n_samples <= MOST_LEADS:
            raise ReadError(
                "expected one record, or a stack of shape (record, time, lead) or "
                f"(record, lead, time); got {self._array.shape}"
            )
        if self.count > limits.MAX_STACK_RECORDS:
            raise ReadError(f"{self.count} records; the limit is {limits.MAX_STACK_RECORDS}")
        self.id_column, self._ids = self._find_ids()

    @classmethod
    def among(cls, variables: Variables) -> Self | None:
        keys = [key for key in variables.candidates() if stack_axes(variables.arrays[key].shape)]
        return cls(variables, one_of(keys)) if keys else None

    @property
    def takes_room(self) -> bool:
        array = self._array
        return callable(array.source) if isinstance(array, Raw) else not isinstance(array, Lazy)

    def name(self, position: int) -> str:
        """The record's id, or else its position. Empty for a lone record without an id."""
        if self._ids is None:
            return str(position) if self.count > 1 else ""
        cell = self._ids[position].item()
        text = cell.decode(errors="backslashreplace") if isinstance(cell, bytes) else str(cell)
        return (text.removesuffix(".0") if isinstance(cell, float) else text.strip()) or str(
            position
        )

    def position(self, name: str) -> int:
        if (position := self._positions.get(name, -1)) is None:
            raise ReadError(f"holds more than one record named {name}")
        if position < 0:
            raise ReadError(f"holds no record named {name}")
        return position

    def contents(self, position: int | None) -> Contents:
        if position is None and self.count > 1:
            raise ReadError(
                f"expected one record, got a stack of {self.count}; list them with find_inputs, "
                f"or add /{self.name(0)} to the path for the first"
            )
        position = position or 0
        if not 0 <= position < self.count:
            raise ReadError(f"has {self.count} records, and none at position {position}")
        signal, note = _without_padding(self._record(position))
        names, (fs, why_not) = self._names, self._rate(position)
        return Contents(
            self._about.channels(names, [signal.shape[1]] * len(signal), fs),
            Loaded(signal),
            why_no_rate=why_not,
            stated=self._stated(position),
            usual_order=() if any(names) else self._usual_order,
            name=self.name(position),
            factors=self._factors(position),
        ).warned(note, self._left_out)

    def _record(self, position: int) -> np.ndarray:
        """`(lead, time)`, a copy."""
        array, axis = self._array, self._axis
        together = array.stored_together(self._axes[axis]) if isinstance(array, Lazy) else 1
        size = max(1, min(together, _BLOCK_BYTES // self.record_bytes))
        first = position - position % size
        with _lock:
            if not _block or _block[0][:2] != (self._token, first):
                _block.clear()
                _block.append((self._token, first, self._part(axis, first, first + size)))
            return np.array(_lead_first(_block[0][2], axis, position - first), order="C")

    def _part(self, axis: int, start: int, stop: int) -> np.ndarray:
        """Along one of the stack's three axes, and without any other."""
        block = part(self._array, self._axes[axis], start, stop)
        return block.reshape([block.shape[each] for each in self._axes])

    def _has_records_last(self) -> bool:
        """Whether the stack is `(time, lead, record)`, as in MATLAB, judged by the limb leads."""

        def is_ecg(axis: int) -> bool:
            shape = sorted(size for at, size in enumerate(self._shape) if at != axis)
            if shape[0] != len(STANDARD) or shape[1] < _SHORTEST_RECORD:
                return False
            signal = _lead_first(self._part(axis, 0, 1), axis, 0)
            with np.errstate(all="ignore"):
                smooth = np.diff(signal).var(-1, float).sum() < signal.var(-1, float).sum()
            return bool(smooth and fitting_order(signal))

        return len(STANDARD) in self._shape[:2] and not is_ecg(0) and is_ecg(2)

    @cached_property
    def _names(self) -> list[str]:
        return self._about.lead_names(self._n_leads)

    @cached_property
    def _usual_order(self) -> tuple[str, ...]:
        """The lead order that the stack's records share. One record may be too noisy to
        confirm it.
        """
        voters = range(min(self.count, _VOTERS) if self._n_leads == len(STANDARD) else 0)
        votes = Counter(fitting_order(self._record(position)) for position in voters)
        return votes.most_common(1)[0][0] if votes else ()

    @cached_property
    def _per_record(self) -> dict[Key, np.ndarray]:
        """The variables with one value for each record that are of use here."""
        found = {}
        for key in self._about.related():
            array, name = self._about.variables.arrays[key], key[-1]
            fits = array.size == self.count and (is_numeric(array) or is_text(array))
            if fits and (_id_rank(name) >= 0 or is_stated(name)):
                found[key] = whole(array).ravel()
        return found

    def _find_ids(self) -> tuple[str, np.ndarray | None]:
        keys = [key for key in self._per_record if _id_rank(key[-1]) >= 0]
        key = min(keys, key=lambda key: _id_rank(key[-1]), default=None)
        return (key[-1], self._per_record[key]) if key else ("", None)

    @cached_property
    def _positions(self) -> dict[str, int | None]:
        positions: dict[str, int | None] = {}
        for position in range(self.count):
            name = self.name(position) or "0"
            positions[name] = None if name in positions else position
        return positions

    @cached_property
    def _rates(self) -> np.ndarray | tuple[float | None, str]:
        for array in self._about.nearest(RATE)[:1]:
            if is_numeric(array) and array.size == self.count != self._n_leads:
                return whole(array).ravel()
        return self._about.rate(self._n_samples)

    def _rate(self, position: int) -> tuple[float | None, str]:
        rates = self._rates
        return (float(rates[position]), "") if isinstance(rates, np.ndarray) else rates

    @cached_property
    def _scale_variables(self) -> dict[str, np.ndarray]:
        return self._about.scale_variables()

    def _factors(self, position: int) -> tuple[ScaleFactor, ...]:
        """A factor may be stated for all, for each lead, for each record, or for both."""

        def own(values: np.ndarray) -> list[str]:
            per_record = values.shape[:1] == (self.count,) and values.size != self._n_leads
            return texts(values[position : position + 1] if per_record else values)

        return factors_in((name, own(values)) for name, values in self._scale_variables.items())

    def _stated(self, position: int) -> Stated:
        values = self._per_record.items()
        return stated_in((key[-1], texts(each[position : position + 1])[0]) for key, each in values)

    @cached_property
    def _left_out(self) -> str:
        """Other signals, but not the labels and tables that come with a data set."""
        arrays = self._about.variables.arrays
        return self._about.left_out(
            [self._about.signal, *(k for k in arrays if arrays[k].ndim < 3)]
        )


def _id_rank(name: str) -> int:
    key = plain(name).removesuffix("s")
    return _IDS.index(key) if key in _IDS else -1


def _lead_first(block: np.ndarray, axis: int, index: int) -> np.ndarray:
    matrix = np.moveaxis(block, axis, 0)[index]
    return matrix.T if matrix.shape[0] > matrix.shape[1] else matrix


def _without_padding(signal: np.ndarray) -> tuple[np.ndarray, str]:
    """Records of different lengths are filled up with zeros or NaN, at either end."""
    with np.errstate(invalid="ignore"):
        real = np.flatnonzero(((signal > 0) | (signal < 0)).any(0))
    if not len(real):
        raise ReadError("the record holds only zeros")
    before, after = (
        int(count) * (count >= _SHORTEST_PADDING)
        for count in (real[0], signal.shape[1] - 1 - real[-1])
    )
    note = f"padding is left out: {before} samples at the start and {after} at the end"
    return signal[:, before : signal.shape[1] - after], note if before or after else ""
