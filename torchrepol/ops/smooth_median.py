"""The smooth median of whole rows, such as beats."""

import torch
from torch import Tensor

from torchrepol.ops.kernels import trial
from torchrepol.ops.kernels.forward import fused
from torchrepol.ops.masked import masked_smooth_median


def _example(items: int, rows: Tensor | None = None, *_: Tensor) -> tuple[Tensor, Tensor]:
    """Twelve beats of eight leads, of which a few are masked."""
    values = trial.noise((items, 12, 8 * 260 + 1), torch.float32 if rows is None else rows.dtype)
    return values, values[..., 0] > -1


@fused("(Tensor rows, Tensor mask) -> Tensor", example=_example)
def smooth_median_of_rows(rows: Tensor, mask: Tensor) -> Tensor:
    """`masked_smooth_median` over the rows of `(item, row, column)`, with a mask `(item, row)`."""
    return masked_smooth_median(rows.mT, mask[:, None])
