"""The functions of `ops.paths` on the CPU: the memory and the threads for `numba_paths`."""

import ctypes
import math
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from itertools import pairwise

import torch
from torch import Tensor
from torch.nn import functional

from torchrepol.ops.kernels import machine_code
from torchrepol.ops.kernels.machine_code import integers
from torchrepol.ops.kernels.variant import VECTOR_BYTES, Variant
from torchrepol.ops.lattices import UNREACHABLE, Lattice

# A vector of float32 that starts at the last column reaches this far beyond it.
_LANES = VECTOR_BYTES // 4
# About a millisecond of work, against a tenth of that to start a thread.
_GAINS_PER_THREAD = 4_000_000


def best_path(lattice: Lattice) -> Tensor:
    columns = lattice.first.new_zeros(len(lattice.ends), len(lattice.grid.spans))
    _call("best_path", lattice, [columns], lambda: [_nodes(lattice, -math.inf)])
    return columns


def mean_path(lattice: Lattice) -> tuple[Tensor, Tensor]:
    grid, first = lattice.grid, lattice.first
    taken = first.new_zeros(len(first), len(grid.spans), len(grid.steps))
    total = first.new_empty(len(first))
    _call(
        "mean_path",
        lattice,
        [taken, total],
        lambda: [_nodes(lattice, UNREACHABLE), _edges(lattice)],
    )
    return taken, total


def mean_path_backward(
    lattice: Lattice, taken_grad: Tensor, total_grad: Tensor
) -> tuple[Tensor, Tensor]:
    def tables() -> list[Tensor]:
        return [_nodes(lattice, UNREACHABLE), _edges(lattice), _nodes(lattice, 0), _edges(lattice)]

    first, second = (_with_margins(lattice, torch.zeros_like(x)) for x in _waves(lattice))
    by_item = [taken_grad.contiguous(), total_grad.contiguous(), first, second]
    _call("mean_path_backward", lattice, by_item, tables)
    first, second = (x.clone(memory_format=torch.contiguous_format) for x in (first, second))
    return first, second


def _call(
    name: str, lattice: Lattice, by_item: Sequence[Tensor], tables: Callable[[], list[Tensor]]
) -> None:
    """Run a kernel on every item. Its buffers are the `(item, ...)` tensors, then the tables."""
    grid, overlaps, like = lattice.grid, lattice.overlaps(), lattice.first
    taps = 0 if overlaps is None else len(overlaps)
    kernel = machine_code.load(Variant(name, 8 * like.element_size(), grid.steps, taps))
    waves, ends = [_with_margins(lattice, x) for x in _waves(lattice)], lattice.ends.contiguous()
    overlaps = like if overlaps is None else functional.pad(overlaps.flatten(), (0, _LANES))
    _, spans = grid.tensors(like.device)

    def run(start: int, stop: int) -> None:
        weights, own = like.new_empty(len(grid.steps) * taps + _LANES), tables()
        items = [each[start:] for each in (*waves, *by_item)]
        pointers = [each.data_ptr() for each in (overlaps, weights, *items, *own)]
        strides = [0, 0, *(each.stride(0) for each in items), *[0] * len(own)]
        sizes = (stop - start, len(pointers), len(spans), _width(lattice))
        places = (ctypes.c_void_p(each.data_ptr()) for each in (spans, ends[start:]))
        kernel(integers(sizes), *places, integers(pointers), integers(strides))

    threads = min(torch.get_num_threads(), len(ends), len(ends) * grid.n_gains // _GAINS_PER_THREAD)
    if threads <= 1:
        return run(0, len(ends))
    # A pool that outlived the call would not survive the fork of a worker.
    with ThreadPoolExecutor(threads) as pool:
        shares = pairwise(len(ends) * number // threads for number in range(threads + 1))
        for each in [pool.submit(run, *share) for share in shares]:
            each.result()


def _waves(lattice: Lattice) -> tuple[Tensor, Tensor]:
    return lattice.first, lattice.second


def _with_margins(lattice: Lattice, waves: Tensor) -> Tensor:
    """A copy of `(item, time)`, in rows that have zeros before and after them."""
    margin = _LANES + lattice.grid.reach
    return functional.pad(waves, (margin, margin)).contiguous()[:, margin:-margin]


def _width(lattice: Lattice) -> int:
    """Of a table's row. Its margin also serves the next row, as the columns before the first."""
    return lattice.grid.n_columns + _LANES + lattice.grid.reach


def _nodes(lattice: Lattice, fill: float) -> Tensor:
    """A flat `(row, column)` table, with the rows before the first from which steps may come."""
    before = (lattice.grid.reach + 1) * _width(lattice)
    size = len(lattice.grid.spans) * _width(lattice)
    return lattice.first.new_full((before + size,), fill)[before:]


def _edges(lattice: Lattice) -> Tensor:
    """A flat `(row, step, column)` table of zeros."""
    grid = lattice.grid
    return lattice.first.new_zeros(len(grid.spans) * len(grid.steps) * _width(lattice))
