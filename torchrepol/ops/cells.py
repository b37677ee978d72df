"""The lowest and the highest value in each short stretch, or cell, of a signal."""

import torch
from torch import Tensor

from torchrepol.ops.kernels import trial
from torchrepol.ops.kernels.forward import fused


def extremes(signal: Tensor, *, size: int, of_steps: bool = False) -> tuple[Tensor, Tensor]:
    """`(..., cell)` each, of the samples or of the steps from each sample to the next.

    A cell has `size` values, and an incomplete last one is left out. A NaN makes both results NaN.
    """
    low, high = cell_ranges(signal.detach().flatten(0, -2), size, of_steps)
    return low.unflatten(0, signal.shape[:-1]), high.unflatten(0, signal.shape[:-1])


def _example(
    items: int, signal: Tensor | None = None, size: int = 20, of_steps: bool = True
) -> tuple[Tensor, int, bool]:
    dtype = torch.float32 if signal is None else signal.dtype
    return trial.noise((items, 250 * size + 1), dtype), size, of_steps


@fused(
    "(Tensor signal, int size, bool of_steps) -> (Tensor, Tensor)",
    example=_example,
    variant=lambda _, *options: options,
)
def cell_ranges(signal: Tensor, size: int, of_steps: bool) -> tuple[Tensor, Tensor]:
    """`extremes` of `(item, time)`."""
    cells = (signal.diff() if of_steps else signal).unfold(-1, size, size)
    return cells.amin(-1), cells.amax(-1)
