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


def _gradient_example(items: int, *like: Tensor) -> tuple[Tensor, ...]:
    rows, mask = _example(items, *like)
    return rows, mask, rows[:, 0].flip(-1)


@fused("(Tensor rows, Tensor mask, Tensor grad) -> Tensor", example=_gradient_example)
def smooth_median_gradient(rows: Tensor, mask: Tensor, grad: Tensor) -> Tensor:
    """The gradient of `rows`, from that of their smooth median."""
    again = torch.is_grad_enabled() and (rows.requires_grad or grad.requires_grad)
    # This switches autograd on, even within an op.
    with torch.inference_mode(False):
        rows = rows if again and rows.requires_grad else rows.detach().clone().requires_grad_()
        median = smooth_median_of_rows.definition(rows, mask.clone())
        return torch.autograd.grad(median, rows, grad.clone(), create_graph=again)[0]


@fused("(Tensor rows, Tensor mask) -> Tensor", example=_example, gradient=smooth_median_gradient)
def smooth_median_of_rows(rows: Tensor, mask: Tensor) -> Tensor:
    """`masked_smooth_median` over the rows of `(item, row, column)`, with a mask `(item, row)`."""
    return masked_smooth_median(rows.mT, mask[:, None])
