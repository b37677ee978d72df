"""Arrays that stay in their file until a part of them is asked for."""

import math
import tempfile
import weakref
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable
from contextlib import nullcontext
from pathlib import Path
from typing import IO

import numpy as np

from torchrepol.errors import ReadError
from torchrepol.io import limits

LARGE = 1 << 16
"""An array of more numbers than this is left in its file."""


class Lazy(ABC):
    def __init__(self, shape: tuple[int, ...], dtype: np.dtype) -> None:
        self.shape, self.dtype = shape, dtype
        self.ndim, self.size = len(shape), math.prod(shape)

    @abstractmethod
    def part(self, axis: int, start: int, stop: int) -> np.ndarray:
        """Items `start` to `stop` along one axis."""

    @abstractmethod
    def stored_together(self, axis: int) -> int:
        """How many items along the axis cost hardly more to read than one."""

    def check_stored(self) -> None:  # noqa: B027 (most files are checked when they are opened)
        """Refuse an array whose declared size is far larger than the data stored for it."""


Array = np.ndarray | Lazy


def whole(array: Array) -> np.ndarray:
    if isinstance(array, np.ndarray):
        return array
    array.check_stored()
    limits.check_size("an array", array.size * array.dtype.itemsize, limits.MAX_UNSLICED_BYTES)
    axis = max(range(array.ndim), key=lambda axis: -array.stored_together(axis))
    return array.part(axis, 0, array.shape[axis])


def part(array: Array, axis: int, start: int, stop: int) -> np.ndarray:
    size = array.size // array.shape[axis] * array.dtype.itemsize
    limits.check_size("one record", size, limits.MAX_UNSLICED_BYTES)
    stop = min(stop, array.shape[axis])
    if isinstance(array, Lazy):
        return array.part(axis, start, stop)
    return array[(slice(None),) * axis + (slice(start, stop),)]


class Raw(Lazy):
    """Plain numbers from `offset` on, in a file or in the blocks that a decompressor yields.

    They are read, not mapped, since mapped pages count as the process's memory. Compressed ones
    are first unpacked to a temporary file, as they could only be read from their start.
    """

    def __init__(
        self,
        source: Path | Callable[[], Iterable[bytes]],
        offset: int,
        shape: tuple[int, ...],
        dtype: np.dtype,
        *,
        fortran: bool,
    ) -> None:
        super().__init__(shape, dtype)
        self.source, self._offset, self._fortran = source, offset, fortran
        self._unpacked: IO[bytes] | None = None

    def stored_together(self, axis: int) -> int:
        return 1 if axis == (self.ndim - 1 if self._fortran else 0) else self.shape[axis]

    def part(self, axis: int, start: int, stop: int) -> np.ndarray:
        shape = list(self.shape[::-1] if self._fortran else self.shape)
        axis = self.ndim - 1 - axis if self._fortran else axis
        item_bytes = math.prod(shape[axis + 1 :]) * self.dtype.itemsize
        hop, first = shape[axis] * item_bytes, self._offset + start * item_bytes
        shape[axis] = stop - start
        runs = np.empty((math.prod(shape[:axis]), shape[axis] * item_bytes), np.uint8)
        source = self.source
        with (
            source.open("rb")
            if isinstance(source, Path)
            else nullcontext(self._copy(source)) as file
        ):
            for number, run in enumerate(runs):
                file.seek(first + number * hop)
                if file.readinto(run.data) < len(run):  # type: ignore[attr-defined]
                    raise ReadError("an array is cut short")
        array = runs.view(self.dtype).reshape(shape)
        return array.T if self._fortran else array

    def _copy(self, blocks: Callable[[], Iterable[bytes]]) -> IO[bytes]:
        if self._unpacked is None:
            copy = tempfile.TemporaryFile()  # noqa: SIM115 (it lives as long as the array)
            weakref.finalize(self, copy.close)
            copy.writelines(blocks())
            self._unpacked = copy
        return self._unpacked
