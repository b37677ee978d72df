"""Small symmetric problems in float64, safe on flat, rank-deficient and invalid items."""

import math
from typing import Any

import torch
from torch import Tensor

from torchrepol.errors import UsageError
from torchrepol.ops.constants import or_else
from torchrepol.ops.precision import precise
from torchrepol.ops.safe import safe_divide

# cuSOLVER's batched routines fail on tens of thousands of matrices at once.
_CHUNK = 16_384
# Singular values below this share of a matrix's size are lost in its Gram matrix.
_UNSPANNED = 1e-7


def matmul(left: Tensor, right: Tensor) -> Tensor:
    """`left @ right` for batches of matrices whose inner size may be 1, as with a single lead.

    On CUDA, torch 2.14 sends such a product to Triton, which fails without a C compiler.
    """
    return (left * right).contiguous() if left.shape[-1] == 1 else left @ right


@precise("gram")
def symmetric_eigen(gram: Tensor) -> tuple[Tensor, Tensor]:
    """Compute the eigenvalues and eigenvectors of symmetric matrices, with a finite gradient.

    Parameters
    ----------
    gram : Tensor, shape (..., n, n)
        The matrices. One with an entry that is not finite is treated as zero.

    Returns
    -------
    values : Tensor, shape (..., n)
        The eigenvalues, largest first.
    vectors : Tensor, shape (..., n, n)
        The eigenvectors, as columns. In each, the entry of largest magnitude is positive.

    Notes
    -----
    Both are computed in float64, returned in the type of `gram`, and differentiable. The gradient
    ignores rotations within the eigenspace of a repeated eigenvalue, where the true gradient is
    infinite.
    """
    _refuse_forward_mode_twice()
    values, vectors = _Eigen.apply(_finite_or_zero(gram.double()))
    return values.to(gram.dtype), vectors.to(gram.dtype)


def solve_gram(gram: Tensor, right: Tensor, *, ridge: float = 1e-10) -> Tensor:
    """Solve normal equations `(..., n, n)` for `(..., n, k)`.

    The ridge is relative to each diagonal entry, so the scale of the regressors does not matter,
    and a regressor that is all zero gets the coefficient 0.
    """
    matrix = _finite_or_zero(gram.double())
    diagonal = matrix.diagonal(dim1=-2, dim2=-1)
    matrix = matrix + torch.diag_embed(or_else(diagonal > 1e-100, diagonal * ridge, 1))
    return torch.linalg.solve_ex(matrix, right.double()).result.to(right.dtype)


@precise("target")
def least_squares(design: Tensor, target: Tensor, *, ridge: float = 1e-10) -> Tensor:
    """Solve linear least-squares problems by their normal equations, in float64.

    Parameters
    ----------
    design : Tensor, shape (..., row, n)
        The regressors. Rows of zeros have no effect, so set padded rows to zero.
    target : Tensor, shape (..., row, k)
        The values to fit.
    ridge : float
        The regularization, relative to each diagonal entry of the normal equations.

    Returns
    -------
    Tensor, shape (..., n, k)
        The coefficients, differentiable with respect to `design` and `target`. A regressor that is
        all zero gets the coefficient 0.
    """
    transposed = design.double().mT
    gram, right = transposed @ transposed.mT, transposed @ target.double()
    return solve_gram(gram, right, ridge=ridge).to(target.dtype)


@precise("matrix")
def nearest_rotation(matrix: Tensor) -> Tensor:
    """Find the orthogonal matrix Q that maximizes tr(Qᵀ M), which is U Vᵀ of the SVD of M.

    Parameters
    ----------
    matrix : Tensor, shape (..., n, n)
        M. One with an entry that is not finite is treated as zero.

    Returns
    -------
    Tensor, shape (..., n, n)
        Q, which may include a reflection. It leaves the directions that M does not span unchanged.

    Notes
    -----
    Q is differentiable. Unlike the gradients of U and V, its gradient is finite at repeated
    singular values.
    """
    _refuse_forward_mode_twice()
    square = _finite_or_zero(matrix.double())
    floor = _UNSPANNED * square.abs().sum((-2, -1), keepdim=True) + 1e-50
    identity = torch.eye(matrix.shape[-1], dtype=square.dtype, device=square.device)
    return _Rotation.apply(square + floor * identity).to(matrix.dtype)


def without(
    x: Tensor, other: Tensor, *, weight: Tensor | None = None, dim: int | tuple[int, ...] = -1
) -> Tensor:
    """`x` less its weighted least-squares fit by a multiple of `other`."""
    weighted = other if weight is None else other * weight
    return x - other * safe_divide(*((each * weighted).sum(dim, True) for each in (x, other)))


def _finite_or_zero(matrix: Tensor) -> Tensor:
    return or_else(matrix.sum((-2, -1), keepdim=True).abs() < math.inf, matrix, 0)


class _Eigen(torch.autograd.Function):
    generate_vmap_rule = True

    @staticmethod
    def forward(gram: Tensor) -> tuple[Tensor, Tensor]:
        values, vectors = (each.flip(-1) for each in _eigh((gram + gram.mT) / 2))
        return values, vectors * vectors.gather(-2, vectors.abs().argmax(-2, keepdim=True)).sign()

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Tensor], output: tuple[Tensor, Tensor]) -> None:
        _save(ctx, *inputs, *output)

    @staticmethod
    def backward(ctx: Any, values_grad: Tensor, vectors_grad: Tensor) -> Tensor:
        gram, values, vectors = ctx.saved_tensors
        turn = _over_gaps(vectors.mT @ vectors_grad, gram, values, vectors)
        grad = vectors @ (turn + torch.diag_embed(values_grad)) @ vectors.mT
        return (grad + grad.mT) / 2

    @staticmethod
    def jvp(ctx: Any, tangent: Tensor) -> tuple[Tensor, Tensor]:
        gram, values, vectors = ctx.saved_tensors
        inner = vectors.mT @ ((tangent + tangent.mT) / 2) @ vectors
        turn = _over_gaps(inner, gram, values, vectors)
        return inner.diagonal(dim1=-2, dim2=-1).clone(), vectors @ turn


def _over_gaps(matrix: Tensor, gram: Tensor, values: Tensor, vectors: Tensor) -> Tensor:
    """Each entry over the gap between its two eigenvalues, and 0 where they are the same."""
    gaps = values[..., None, :] - values[..., :, None]
    distinct = gaps.abs() > 1e-11 * values.abs().amax(-1)[..., None, None]
    inverse_gaps = distinct / or_else(distinct, gaps, 1)
    turn = matrix * inverse_gaps
    if not torch.is_grad_enabled():
        return turn
    # The coupling within a repeated eigenvalue is zero, but its derivative is not.
    coupling = vectors.mT @ ((gram + gram.mT) / 2) @ vectors - torch.diag_embed(values)
    coupling = coupling * ~distinct
    return turn - (turn @ coupling - coupling @ turn) * inverse_gaps


class _Rotation(torch.autograd.Function):
    generate_vmap_rule = True

    @staticmethod
    def forward(matrix: Tensor) -> Tensor:
        # The SVD by way of the Gram matrix takes half the time on a CPU, and less on CUDA.
        right = _eigh(matrix.mT @ matrix)[1]
        left = matrix @ right
        left = left / left.square().sum(-2, keepdim=True).sqrt().clamp(min=1e-100)
        # Rounding in the Gram matrix leaks strong directions into the weak ones, which come first.
        return (left - left @ (left.mT @ left).tril(-1)) @ right.mT

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Tensor], output: Tensor) -> None:
        _save(ctx, *inputs, output)

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> Tensor:
        matrix, rotation = ctx.saved_tensors
        stretch, inner = rotation.mT @ matrix, rotation.mT @ grad
        return rotation @ _Lyapunov.apply((stretch + stretch.mT) / 2, inner - inner.mT)

    @staticmethod
    def jvp(ctx: Any, tangent: Tensor) -> Tensor:
        # The derivative is its own adjoint.
        return _Rotation.backward(ctx, tangent)


class _Lyapunov(torch.autograd.Function):
    """X with S X + X S = C, for a positive semidefinite S.

    Its gradient is the same problem, so derivatives of any order hold at repeated eigenvalues.
    """

    generate_vmap_rule = True

    @staticmethod
    def forward(symmetric: Tensor, right: Tensor) -> Tensor:
        values, vectors = _eigh(symmetric)
        sums = values[..., None, :] + values[..., None]
        inner = torch.where(sums > 1e-40, vectors.mT @ right @ vectors / sums, 0)
        return vectors @ inner @ vectors.mT

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Tensor, Tensor], output: Tensor) -> None:
        _save(ctx, inputs[0], output)

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor, Tensor]:
        symmetric, solution = ctx.saved_tensors
        adjoint = _Lyapunov.apply(symmetric, grad)
        return -(adjoint @ solution.mT + solution.mT @ adjoint), adjoint

    @staticmethod
    def jvp(ctx: Any, of_symmetric: Tensor, of_right: Tensor) -> Tensor:
        symmetric, solution = ctx.saved_tensors
        return _Lyapunov.apply(
            symmetric, of_right - of_symmetric @ solution - solution @ of_symmetric
        )


def _refuse_forward_mode_twice() -> None:
    """torch takes a `jvp` rule for a constant in an outer `jvp`, which gives a wrong number."""
    # torch has no public way to ask for the transforms of `torch.func`.
    if not torch._C._are_functorch_transforms_active():
        return
    transforms = torch._C._functorch.get_interpreter_stack()
    if sum(each.key() == torch._C._functorch.TransformType.Jvp for each in transforms) > 1:
        raise UsageError(
            "forward mode cannot be applied twice to an eigenvector or a rotation; for second "
            "derivatives use torch.func.hessian, or jacrev for one of the two"
        )


def _save(ctx: Any, *tensors: Tensor) -> None:
    ctx.save_for_backward(*tensors)
    ctx.save_for_forward(*tensors)


def _eigh(gram: Tensor) -> tuple[Tensor, Tensor]:
    chunks = gram.reshape(-1, *gram.shape[-2:]).split(_CHUNK)
    if len(chunks) == 1:
        return torch.linalg.eigh(gram)
    values, vectors = map(torch.cat, zip(*map(torch.linalg.eigh, chunks), strict=True))
    return values.view(gram.shape[:-1]), vectors.reshape(gram.shape)
