"""A lead's samples, kept as the file encodes them until they are asked for."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any, Self

import numpy as np


class Block:
    """Encoded samples that are known to be valid. They are decoded once, and the bytes released."""

    __slots__ = ("_decode", "_held", "count")

    def __init__(self, encoded: bytes, count: int, decode: Callable[[bytes], np.ndarray]) -> None:
        self._held: bytes | np.ndarray = encoded
        self.count, self._decode = count, decode

    def values(self) -> np.ndarray:
        # A lock could not be pickled. Threads that race here store equal arrays.
        if isinstance(held := self._held, bytes):
            self._held = held = self._decode(held)
        return held


class Deferred:
    """A lazy vector with a length and slices. `np.asarray` decodes only the part that it covers."""

    def __init__(self, parts: Iterable[tuple[Block, range]]) -> None:
        self._parts = [(block, span) for block, span in parts if span]
        self._length = sum(len(span) for _, span in self._parts)

    @classmethod
    def of(cls, blocks: Iterable[Block]) -> Self:
        return cls((block, range(block.count)) for block in blocks)

    def __len__(self) -> int:
        return self._length

    def __getitem__(self, window: slice) -> Self:
        start, stop, step = window.indices(self._length)
        if step != 1:
            raise IndexError(f"expected a slice with a step of 1, got {step}")
        parts, first = [], 0
        for block, span in self._parts:
            if first >= stop:
                break
            parts.append((block, span[max(0, start - first) : stop - first]))
            first += len(span)
        return type(self)(parts)

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        pieces = [block.values()[span.start : span.stop] for block, span in self._parts]
        return np.concatenate(pieces or [np.empty(0)], dtype=dtype)


Samples = np.ndarray | Deferred


def joined(vectors: Sequence[Samples]) -> Samples:
    """Concatenate vectors. The result stays encoded if all of them are."""
    deferred = [each for each in vectors if isinstance(each, Deferred)]
    if len(deferred) < len(vectors):
        return np.concatenate([np.asarray(each) for each in vectors])
    return Deferred(part for each in deferred for part in each._parts)
