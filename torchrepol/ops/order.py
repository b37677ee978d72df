"""Order statistics: the values that sorting would put at given places."""

import torch
from torch import Tensor

from torchrepol.ops.kernels import trial
from torchrepol.ops.kernels.forward import fused

# With fewer values, calling the kernel costs more than it saves.
_FEWEST_FOR_KERNEL = 4096


def at_ranks(x: Tensor, ranks: Tensor) -> Tensor:
    """`(..., k)`: the values of `(..., n)` at the ranks `(..., k)`, from 0. NaN ranks last."""
    return (ranked if x.numel() >= _FEWEST_FOR_KERNEL else ranked.definition)(x, ranks)


def _example(items: int, x: Tensor | None = None, *_: object) -> tuple[Tensor, Tensor]:
    values = trial.noise((items, 8, 400), torch.float32 if x is None else x.dtype)
    return values, (100 * values[..., :2].abs()).long().clamp(max=399)


@fused("(Tensor x, Tensor ranks) -> Tensor", example=_example)
def ranked(x: Tensor, ranks: Tensor) -> Tensor:
    """A stable sort makes the gradient deterministic on CUDA."""
    return x.sort(stable=True).values.gather(-1, ranks)
