"""The ops of `forward` on the CPU: the checks and the memory for `numba_forward`."""

from functools import partial

import torch
from torch import Tensor
from torch.nn import functional

from torchrepol.ops.iterations import WEISZFELD_STEPS
from torchrepol.ops.kernels import machine_code
from torchrepol.ops.kernels.variant import VECTOR_BYTES, Variant


def alternate(gram: Tensor, cross: Tensor, rounds: int) -> tuple[Tensor, Tensor]:
    """Each lane of a vector holds one matrix, so the items become the last axis of each block."""
    n_items, size = gram.shape
    _require(cross.shape == (n_items, size, size) and rounds > 0)
    lanes = VECTOR_BYTES // cross.element_size()
    tiny = torch.finfo(gram.dtype).tiny ** 0.5  # As `safe_divide` has it.
    inverse = torch.where(gram.abs() > tiny, 1 / gram, 0)
    blocks = [
        functional.pad(each.flatten(1), (0, 0, 0, -n_items % lanes))
        .unflatten(0, (-1, lanes))
        .mT.contiguous()
        for each in (inverse, cross)
    ]
    results, scratch = list(map(torch.empty_like, blocks)), cross.new_empty(2 * size**2 * lanes)
    _call("alternate", size, (len(blocks[0]), rounds), *blocks, *results, scratch)
    scale, rotation = (each.mT.flatten(0, 1)[:n_items].contiguous() for each in results)
    return scale, rotation.view(cross.shape)


def smooth_median_of_rows(rows: Tensor, mask: Tensor) -> Tensor:
    return _smooth_median(rows, mask, None)[:, 0]


def smooth_median_gradient(rows: Tensor, mask: Tensor, grad: Tensor) -> Tensor:
    _require(grad.shape == rows.shape[::2])
    return _smooth_median(rows, mask, grad)


def _smooth_median(rows: Tensor, mask: Tensor, grad: Tensor | None) -> Tensor:
    """Each lane of a vector holds one column."""
    n_items, n_rows, width = rows.shape
    _require(mask.shape == (n_items, n_rows))
    lanes = VECTOR_BYTES // rows.element_size()
    if width < lanes:
        wider = partial(functional.pad, pad=(0, lanes - width))
        result = _smooth_median(wider(rows), mask, None if grad is None else wider(grad))
        return result[..., :width].contiguous()
    result = rows.new_empty(n_items, 1 if grad is None else n_rows, width)
    scratch = rows.new_empty(2 * (n_rows + WEISZFELD_STEPS + 1) * lanes)
    buffers = [rows.contiguous(), mask.to(rows.dtype).contiguous(), result, scratch]
    if grad is None:
        _call("smooth_median_of_rows", 0, tuple(rows.shape), *buffers)
    else:
        _call("smooth_median_gradient", 0, tuple(rows.shape), *buffers, grad.contiguous())
    return result


def cell_ranges(signal: Tensor, size: int, of_steps: bool) -> tuple[Tensor, Tensor]:
    n_values = signal.shape[-1] - of_steps
    _require(signal.ndim == 2 and 0 < size <= n_values)
    signal = signal if signal.stride(-1) == 1 else signal.contiguous()
    low, high = (signal.new_empty(len(signal), n_values // size) for _ in range(2))
    _call("cell_ranges", size, (*low.shape, signal.stride(0), of_steps), signal, low, high)
    return low, high


def hump_bounds(waves: Tensor, reach: int, share: float) -> tuple[Tensor, Tensor]:
    _require(waves.ndim == 2 and reach > 0)
    onset, end = waves.new_empty(len(waves)), waves.new_empty(len(waves))
    shares = waves.new_tensor([share, 16 * torch.finfo(waves.dtype).eps])
    _call("hump_bounds", 0, (*waves.shape, reach), waves.contiguous(), shares, onset, end)
    return onset, end


def ranked(x: Tensor, ranks: Tensor) -> Tensor:
    _require(x.shape[:-1] == ranks.shape[:-1])
    values, n_values = x.new_empty(ranks.shape), x.shape[-1]
    sizes = x.numel() // n_values, n_values, ranks.shape[-1]
    scratch = x.new_zeros(n_values + VECTOR_BYTES // x.element_size())
    _call("ranked", 0, sizes, x.contiguous(), values, scratch, integers=ranks)
    return values


def _require(fitting: bool) -> None:
    if not fitting:
        raise ValueError("the arguments do not fit each other")


def _call(
    name: str, size: int, sizes: tuple[int, ...], *buffers: Tensor, integers: Tensor | None = None
) -> None:
    """The kernel finds the address of the `integers` after the sizes."""
    if integers is not None:
        integers = integers.to("cpu", torch.int64).contiguous()
        sizes = (*sizes, integers.data_ptr())
    # A kernel reads memory unchecked.
    _require(len({(each.dtype, each.device) for each in buffers}) == 1)
    variant = Variant(name, 8 * buffers[0].element_size(), module="numba_forward", size=size)
    pointers = [each.data_ptr() for each in buffers]
    machine_code.load(variant)(*map(machine_code.integers, (sizes, pointers)))
