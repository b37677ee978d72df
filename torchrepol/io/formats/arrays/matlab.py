"""MATLAB files: up to version 7 through SciPy, but for stacks, which it can only load whole."""

import io
import math
import struct
import zlib
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from torchrepol.errors import ReadError
from torchrepol.io import limits, packed
from torchrepol.io.contents import Contents
from torchrepol.io.formats.arrays import physionet_info
from torchrepol.io.formats.arrays.hdf5 import read_hdf5
from torchrepol.io.formats.arrays.lazy import LARGE, Array, Raw
from torchrepol.io.formats.arrays.stack import stack_axes
from torchrepol.io.formats.arrays.variables import Key, Variables
from torchrepol.io.read_errors import library, parsing

MAGIC = b"MATLAB "
_HEADER_BYTES = 128
_MATRIX, _COMPRESSED = 14, 15
_NUMBERS = dict(enumerate(("i1", "u1", "i2", "u2", "i4", "u4", "f4"), 1)) | {
    9: "f8",
    12: "i8",
    13: "u8",
}
_PLAIN_TYPES = (*_NUMBERS, 16, 17, 18)
_CELL, _STRUCT, _CHAR, _SPARSE, _LAST_NUMERIC = 1, 2, 4, 5, 15
_VERSION_4_BYTES = (8, 4, 4, 2, 2, 1)
_COMPLEX_FLAG = 0x800
# Enough for a variable's flags, shape and name.
_GLANCE_BYTES = 512
_DEEPEST = 32


def read_matlab(path: Path) -> Contents | Variables:
    head = packed.read_head(path, _HEADER_BYTES)
    if head.startswith(b"MATLAB 7.3"):
        return read_hdf5(path, matlab=True)
    arrays: dict[Key, Array] = {}
    with parsing("MATLAB file"):
        if 0 in head[:4]:  # Version 4 has no header, and a zero among its first bytes.
            data = packed.read_bytes(path, limits.MAX_UNSLICED_BYTES)
            _check_version_4(data)
        else:
            limits.check_holds(path, _HEADER_BYTES)
            order = "<" if head[126:] == b"IM" else ">"
            data = head + _all_but_large(path, order, arrays)
            _check_variables(memoryview(data)[_HEADER_BYTES:], order)
        loaded = library("scipy.io", "MATLAB").loadmat(io.BytesIO(data), simplify_cells=True)
    arrays |= _flatten((), loaded)
    return physionet_info.described(Variables(arrays, from_matlab=True), path)


def _flatten(key: Key, value: Any) -> Iterator[tuple[Key, np.ndarray]]:
    if isinstance(value, dict):
        for name, inner in value.items():
            if not name.startswith("__"):
                yield from _flatten((*key, name), inner)
    elif isinstance(value, list):  # An array of structs.
        for number, inner in enumerate(value[: limits.MAX_CHANNELS], 1):
            yield from _flatten((*key[:-1], f"{key[-1]}({number})"), inner)
    elif isinstance(value, np.ndarray) and value.dtype == object:
        cells = ["" if isinstance(c, np.ndarray) and not c.size else c for c in value.flat]
        if all(isinstance(cell, str) for cell in cells):
            yield key, np.array(cells, str)
    elif isinstance(value, np.ndarray | str | int | float):
        yield key, np.asarray(value)


def _all_but_large(path: Path, order: str, arrays: dict[Key, Array]) -> bytes:
    """The variables for SciPy to load. Large numeric ones go into `arrays`, unread."""
    kept, end, total = [], path.stat().st_size, 0
    with path.open("rb") as file:
        file.seek(_HEADER_BYTES)
        while len(tag := file.read(8)) == 8:
            (kind, size), start = struct.unpack(f"{order}2I", tag), file.tell()
            _require(kind in (_MATRIX, _COMPRESSED))
            if start + size > end:
                raise ReadError(
                    f"cut short: expected {size} bytes of a variable, found {end - start}"
                )
            if large := _large(path, order, tag + file.read(min(size, 1 << 14)), start):
                arrays[large[0],] = large[1]
                file.seek(start + size)
            else:
                total += size
                limits.check_size("the variables", total, limits.MAX_UNSLICED_BYTES)
                file.seek(start)
                kept.append(tag + file.read(size))
    return b"".join(kept)


def _large(path: Path, order: str, head: bytes, start: int) -> tuple[str, Raw] | None:
    """The variable that begins with `head`, if it is a large array of real numbers."""
    kind, size = struct.unpack_from(f"{order}2I", head)
    if kind == _COMPRESSED:
        head = zlib.decompressobj().decompress(head[8:], _GLANCE_BYTES)
    if len(head) < _GLANCE_BYTES:
        return None
    (flags,) = struct.unpack_from(f"{order}I", head, 16)
    if not _SPARSE < flags & 0xFF <= _LAST_NUMERIC or flags & _COMPLEX_FLAG:
        return None
    parts = _elements(memoryview(head)[24:], order)
    (_, sizes), (_, name) = next(parts, (0, b"")), next(parts, (0, b""))
    shape = tuple(np.frombuffer(sizes, f"{order}u4").tolist())
    if math.prod(shape) <= LARGE:
        return None
    offset = 24 + sum(8 + (len(p) + -len(p) % 8) * (len(p) > 4) for p in (sizes, name))
    number, n_bytes = struct.unpack_from(f"{order}2I", head, offset)
    dtype = np.dtype(order + _NUMBERS.get(number, "V1"))
    if number not in _NUMBERS or n_bytes != math.prod(shape) * dtype.itemsize:
        return None
    offset, title = offset + 8, bytes(name).decode("latin-1")
    shape = shape if stack_axes(shape) else tuple(n for n in shape if n > 1)
    if kind == _MATRIX:
        _require(offset + n_bytes <= 8 + size)
        return title, Raw(path, start - 8 + offset, shape, dtype, fortran=True)
    limits.check_unpacked(n_bytes, size)
    return title, Raw(
        partial(_inflated, path, start, offset + n_bytes + 8), offset, shape, dtype, fortran=True
    )


def _inflated(path: Path, start: int, most: int) -> Iterator[bytes]:
    inflater = zlib.decompressobj()
    with packed.unpacking(path.name), path.open("rb") as file:
        file.seek(start)
        while not inflater.eof:
            data = inflater.unconsumed_tail or file.read(packed.BLOCK_BYTES)
            block = inflater.decompress(data, packed.BLOCK_BYTES)
            most -= len(block)
            _require(bool(data or block or inflater.eof) and most >= 0)
            yield block


def _check_version_4(data: bytes) -> None:
    """A variable is five numbers, its name and its values. The first number's tens are its type."""
    order, place = "<" if int.from_bytes(data[:4], "little") < 1000 else ">", 0
    while place < len(data):
        kind, rows, columns, imaginary, name_bytes = struct.unpack_from(f"{order}5I", data, place)
        _require(kind < 2000 and kind % 1000 < 60 and kind % 10 <= 2)
        size = rows * columns * _VERSION_4_BYTES[kind % 100 // 10] * (1 + (imaginary == 1))
        if (place := place + 20 + name_bytes + size) > len(data):
            raise ReadError(f"cut short: expected {place} bytes, found {len(data)}")


def _check_variables(data: memoryview, order: str) -> None:
    """Validate the tags, since a wrong type crashes SciPy and a wrong size exhausts the memory."""
    unpacked = 0
    for kind, body in _elements(data, order):
        if kind == _COMPRESSED:
            kind, size = struct.unpack(f"{order}2I", zlib.decompressobj().decompress(body, 8))
            unpacked += size
            limits.check_size("the unpacked file", unpacked, limits.MAX_UNSLICED_BYTES)
            limits.check_unpacked(size, len(body))
            body = memoryview(zlib.decompressobj().decompress(body, 8 + size))[8:]
        _require(kind == _MATRIX)
        _check_matrix(body, order)


def _check_matrix(body: memoryview, order: str, depth: int = 0) -> None:
    if not body:
        return
    parts = list(_elements(body, order))
    _require(len(parts) > 1 and len(parts[0][1]) == 8 and depth < _DEEPEST)
    _require(all(kind in (_MATRIX, *_PLAIN_TYPES) for kind, _ in parts))
    (flags,) = struct.unpack_from(f"{order}I", parts[0][1])
    matrices = [inner for kind, inner in parts if kind == _MATRIX]
    if (category := flags & 0xFF) <= _LAST_NUMERIC:
        count = math.prod(np.frombuffer(parts[1][1], f"{order}u4").tolist())
        _require(count <= len(body) or category == _SPARSE)
        if category >= _CHAR:
            arrays = (3 if category == _SPARSE else 1) + bool(flags & _COMPLEX_FLAG)
            _require(len(parts) == 3 + arrays and not matrices)
        elif category in (_CELL, _STRUCT):
            _require(len(matrices) % max(count, 1) == 0)
    for inner in matrices:
        _check_matrix(inner, order, depth + 1)


def _elements(data: memoryview, order: str) -> Iterator[tuple[int, memoryview]]:
    while len(data) >= 8:
        kind, size = struct.unpack_from(f"{order}2I", data)
        start = 8
        if kind >> 16:  # Up to four bytes share the tag's word.
            (size, kind), start = divmod(kind, 1 << 16), 4
        if start + size > len(data):
            raise ReadError(
                f"cut short: expected {size} bytes of a variable, found {len(data) - 8}"
            )
        yield kind, data[start : start + size]
        end = start + size
        data = data[end if kind == _COMPRESSED else end + -end % 8 :]


def _require(sound: bool) -> None:
    if not sound:
        raise ReadError("damaged MATLAB file")
