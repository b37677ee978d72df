"""Scaling and rotating one multichannel wave onto another.

The best rotation is the polar factor U Vᵀ of an 8 × 8 matrix, ten times for each pair. Iterations
that push every singular value to 1 find it in under half the time of an SVD, and a GPU need not
stop for them. Their weights are those of the QDWH iteration, optimal for a range of values.
"""

import torch
from torch import Tensor

from torchrepol.ops.iterations import polar_weights
from torchrepol.ops.kernels import trial
from torchrepol.ops.kernels.forward import fused
from torchrepol.ops.safe import safe_divide, safe_norm

ALTERNATIONS = 10


def fit_scale_and_rotation(gram: Tensor, cross: Tensor, *, rounds: int = ALTERNATIONS) -> Tensor:
    """D Q that minimizes ‖Z − X D Q‖, for diagonal D and orthogonal Q, by alternating from D = I.

    `gram` is the diagonal of XᵀX, `(..., lead)`, and `cross` is XᵀZ, `(..., lead, lead)`; both are
    float64. Q is zero along directions that `cross` does not span.
    """
    scale, rotation = alternate(*_flat(gram, cross), rounds)
    return (scale[..., None] * rotation).view(cross.shape)


def explained_energy(gram: Tensor, cross: Tensor) -> Tensor:
    """`(...)`: by how much that fit lowers ‖Z‖²."""
    scale, _ = alternate(*_flat(gram, cross), ALTERNATIONS)
    return (scale.view(gram.shape).square() * gram).sum(-1)


def _flat(gram: Tensor, cross: Tensor) -> tuple[Tensor, Tensor]:
    return gram.reshape(-1, gram.shape[-1]), cross.reshape(-1, *cross.shape[-2:])


def _example(items: int, gram: Tensor | None = None, *_: object) -> tuple[Tensor, Tensor, int]:
    """The moments of two noisy copies of one wave."""
    shape = (3, items, 12 if gram is None else gram.shape[-1], 40)
    wave, *noise = trial.noise(shape, torch.float64 if gram is None else gram.dtype)
    x, z = (wave + each for each in noise)
    return x.square().sum(-1), x @ z.mT, ALTERNATIONS


@fused(
    "(Tensor gram, Tensor cross, int rounds) -> (Tensor, Tensor)",
    example=_example,
    variant=lambda gram, *_: gram.shape[-1],
)
def alternate(gram: Tensor, cross: Tensor, rounds: int) -> tuple[Tensor, Tensor]:
    """The diagonal of D, `(item, lead)`, and Q, `(item, lead, lead)`."""
    relative = safe_divide(cross, gram[..., None])
    identity = torch.eye(cross.shape[-1], dtype=cross.dtype, device=cross.device)
    scaled = cross
    for _ in range(rounds):
        rotation = _polar_factor(scaled, identity)
        scale = (relative * rotation).sum(-1, keepdim=True)
        scaled = scale * cross
    return scale[..., 0], rotation


def _polar_factor(matrix: Tensor, identity: Tensor) -> Tensor:
    x = matrix / safe_norm(matrix, dim=(1, 2), keepdim=True).clamp(min=1e-100)
    halley, schulz = polar_weights()
    for stiffness, pull in halley:
        factor = torch.linalg.cholesky_ex(identity.baddbmm(x.mT, x, alpha=stiffness).mT).L
        x = x.add(torch.cholesky_solve(x.mT, factor).mT, alpha=pull)
    for linear, cubic in schulz:
        x = x.baddbmm(x, x.mT @ x, beta=linear, alpha=cubic)
    return x
