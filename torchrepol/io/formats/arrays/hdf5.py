"""HDF5 files, and MATLAB's of version 7.3, through the optional h5py."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from torchrepol.errors import ReadError
from torchrepol.io import limits
from torchrepol.io.formats.arrays.lazy import LARGE, Array, Lazy, Raw
from torchrepol.io.formats.arrays.variables import Key, Variables
from torchrepol.io.read_errors import library, parsing

MAGIC = b"\x89HDF\r\n\x1a\n"
_MOST_OBJECTS = 2000
# An array of up to this size is read quickly, however little of it is stored.
_SMALL_BYTES = 1 << 20
_MOST_TEXTS = limits.MAX_STACK_RECORDS


def read_hdf5(path: Path, *, matlab: bool = False) -> Variables:
    h5py = library("h5py", "MATLAB 7.3" if matlab else "HDF5", extra="hdf5")
    arrays: dict[Key, Array] = {}
    with _opened(path) as file:
        names: list[str] = []
        # Links to other files are not followed. A value that is not None ends the visit.
        file.visit(lambda name: _note(name, names))
        for name in ["/", *names]:
            item, key = file[name], tuple(filter(None, name.split("/")))
            if (
                isinstance(item, h5py.Dataset)
                and (array := _dataset(path, item, matlab)) is not None
            ):
                arrays[key] = array
            if not matlab:
                arrays |= _attributes(item, key)
    if len(names) > _MOST_OBJECTS:
        raise ReadError(f"holds over {_MOST_OBJECTS} arrays; expected one record, or one stack")
    return Variables(arrays, from_matlab=matlab)


def _note(name: str | bytes, names: list[str]) -> bool | None:
    if isinstance(name, str) and not name.startswith("#"):  # MATLAB keeps cells' contents there.
        names.append(name)
    return len(names) > _MOST_OBJECTS or None


@contextmanager
def _opened(path: Path) -> Iterator[Any]:
    h5py = library("h5py", "HDF5", extra="hdf5")
    with parsing("HDF5 file"):
        try:
            with _file(h5py, path) as file:
                yield file
        except (KeyError, RuntimeError) as error:  # Thus the C library's complaints arrive.
            raise ValueError from error


def _file(h5py: Any, path: Path) -> Any:
    """Open without a file lock, which fails on many clusters, unless this process has one."""
    opened = partial(h5py.File, path, "r", rdcc_nbytes=0)
    for locking in (False, None):
        try:
            file = opened(locking=locking)
            break
        except OSError as error:
            # A file that this process has open can be opened again only with the same settings.
            if "locking" not in str(error):
                raise
    else:
        file = opened(locking=True)
    if file.mode != "r":
        file.flush()  # Plain numbers are read from the disk, past the library's buffers.
    return file


def _attributes(item: Any, key: Key) -> dict[Key, Array]:
    values = {name: _plain(np.asarray(item.attrs[name])) for name in item.attrs}
    return {
        (*key, str(name)): value for name, value in values.items() if value.dtype.kind in "iufSU"
    }


def _plain(array: np.ndarray) -> np.ndarray:
    if array.dtype == object and all(isinstance(cell, str | bytes) for cell in array.flat):
        cells = [c.decode(errors="replace") if isinstance(c, bytes) else c for c in array.flat]
        return np.array([cell[:200] for cell in cells], str)
    return array


def _dataset(path: Path, dataset: Any, matlab: bool) -> Array | None:
    _check(dataset)
    if not dataset.size or dataset.attrs.get("MATLAB_empty"):
        return None
    kind = dataset.attrs.get("MATLAB_class")
    if dataset.dtype.kind in "iuf" and kind not in (b"char", "char"):
        if dataset.size > LARGE or dataset.ndim >= 3:
            return _left_in_file(path, dataset, matlab)
        return np.asarray(dataset[()]).T if matlab else np.asarray(dataset[()])
    if dataset.size > _MOST_TEXTS or dataset.nbytes > limits.MAX_TABLE_BYTES:
        return None
    if kind in (b"cell", "cell"):
        cells = [_characters(dataset.file[cell]) for cell in dataset[()].flat]
        return np.array([cell[0] for cell in cells]) if all(cells) else None
    array = np.array(_characters(dataset)) if matlab else _plain(np.asarray(dataset[()]))
    return array if array.dtype.kind in "SU" else None


def _left_in_file(path: Path, dataset: Any, matlab: bool) -> Lazy:
    """Plain numbers are read without the library, which takes longer to open the file."""
    h5py, dtype = library("h5py", "HDF5", extra="hdf5"), dataset.dtype
    offset = dataset.id.get_offset() if dataset.id.get_storage_size() == dataset.nbytes else None
    if dataset.chunks or offset is None or dataset.id.get_type() != h5py.h5t.py_create(dtype):
        return _Dataset(path, dataset, transposed=matlab)
    return Raw(path, offset, dataset.shape[:: -1 if matlab else 1], dtype, fortran=matlab)


def _check(dataset: Any) -> None:
    if dataset.external or dataset.is_virtual:
        raise ReadError("keeps its data in other files, which are not followed")
    size = math.prod(dataset.chunks or ()) * dataset.dtype.itemsize
    limits.check_size("a chunk", size, limits.MAX_UNSLICED_BYTES)


def _characters(item: Any) -> list[str]:
    """The rows of a MATLAB text; none for anything else."""
    if item.attrs.get("MATLAB_empty"):
        return [""]
    if item.attrs.get("MATLAB_class") not in (b"char", "char") or item.size > _MOST_TEXTS:
        return []
    _check(item)
    rows = np.atleast_2d(item[()].T).astype("<u2")
    return [row.tobytes().decode("utf-16-le", errors="replace") for row in rows]


class _Dataset(Lazy):
    """MATLAB stores its axes in reverse order."""

    def __init__(self, path: Path, dataset: Any, *, transposed: bool) -> None:
        self._order = -1 if transposed else 1
        super().__init__(dataset.shape[:: self._order], dataset.dtype)
        self._path, self._name = path, dataset.name
        self._chunks = (dataset.chunks or (1, *dataset.shape[1:]))[:: self._order]

        self._stored_bytes = dataset.id.get_storage_size()

    def stored_together(self, axis: int) -> int:
        return int(self._chunks[axis])

    def check_stored(self) -> None:
        size = self.size * self.dtype.itemsize
        if size > max(_SMALL_BYTES, limits.MAX_PACKING_RATIO * self._stored_bytes):
            raise ReadError(
                f"an array of shape {self.shape} takes {size} bytes, but the file stores only "
                f"{self._stored_bytes} for it; most of it was never written, or is constant"
            )

    def part(self, axis: int, start: int, stop: int) -> np.ndarray:
        where = [slice(start, stop) if at == axis else slice(None) for at in range(self.ndim)]
        with _opened(self._path) as file:
            array: np.ndarray = file[self._name][tuple(where[:: self._order])]
        return array if self._order == 1 else array.T
