"""Fitting many waves by one wave and its derivatives: ‖x − Σ_k w_k f⁽ᵏ⁾‖, least in w and f.

The fit alternates between the factors w and the wave f. It works on coefficients in one of the
`bases`, so no round touches the samples.
"""

from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from torchrepol.ops.bases import Basis, ridged
from torchrepol.ops.safe import safe_divide, safe_norm

# Raised to this power twice, a Gram matrix is left with its first eigenvector.
_POWER = 16


class Solution(NamedTuple):
    """A wave f for each group of waves, or one for all: then the axis `group` has size 1."""

    wave: Tensor
    """`(item, group, coefficient)`, of any scale."""
    estimators: Tensor
    """`(item, group, term, coefficient)`: what turns a wave into its least-squares factors."""


class TaylorFit:
    """Finite waves `(item, group, row, time)` in one basis. `used` is 1 or 0 for each wave.

    If `balanced`, each row is scaled to unit energy for finding f. With `starts_in_turn` the first
    factor at first ignores the derivative, and the second fits what the first leaves.
    """

    def __init__(
        self, waves: Tensor, used: Tensor, basis: Basis, *, balanced: bool, starts_in_turn: bool
    ) -> None:
        self.basis, self._starts_in_turn = basis, starts_in_turn
        rows = waves.transpose(1, 2) @ basis.analysis.to(waves.dtype).mT[:, None]
        self._rows = self._fitted = (used * rows.transpose(1, 2)).contiguous()
        if balanced:
            size = safe_norm(self._rows, dim=(1, 3), keepdim=True)
            self._fitted = safe_divide(self._rows, size)

    def shared_rounds(self) -> Iterator[Solution]:
        """One wave for all groups after each round, from the first singular vector on."""
        estimators = self._first_estimators(_first_eigenvector(self._gram))
        while True:
            solution = self._improved(estimators, estimators @ self._gram)
            estimators = solution.estimators
            yield solution

    def for_each_group(self, *, rounds: int, start: Solution | None = None) -> Solution:
        """One wave for each group, from `start` or else from its own first singular vector."""
        rows = self._fitted
        if start is None:
            first = (_first_eigenvector(rows @ rows.mT)[..., None, :] @ rows)[..., 0, :]
            start = Solution(first, self._first_estimators(first))
        for _ in range(rounds):
            start = self._improved(start.estimators, start.estimators @ rows.mT @ rows)
        return start

    def solution(self, wave: Tensor) -> Solution:
        shapes = self.basis.derivatives(wave)
        return Solution(wave, torch.linalg.inv_ex(ridged(shapes @ shapes.mT)).inverse @ shapes)

    def factors(self, estimators: Tensor) -> Tensor:
        """`(item, group, row, 2)`: the first two factors, with time running from 0 to 1."""
        groups = self._rows.view(*estimators.shape[:2], -1, self._rows.shape[-1])
        return (groups @ estimators[..., :2, :].mT).view(*self._rows.shape[:3], 2)

    def factors_by_round(self, shared: Tensor) -> Tensor:
        """`(round, item, group, row, 2)`, from estimators with rounds in place of the groups."""
        factors = self._rows.flatten(1, 2) @ shared[..., :2, :].flatten(1, 2).mT
        return factors.view(*self._rows.shape[:3], -1, 2).movedim(-2, 0)

    def squared_error(self, shared: Solution) -> Tensor:
        """`(item, round)`, within the basis, of a solution with rounds in place of the groups."""
        shapes = self.basis.derivatives(shared.wave)
        fitted = (shared.estimators @ self._gram * shapes).sum((-2, -1))
        return self._gram.diagonal(dim1=-2, dim2=-1).sum(-1) - fitted

    @cached_property
    def _gram(self) -> Tensor:
        rows = self._fitted.flatten(1, 2)[:, None]
        return rows.mT @ rows

    def _improved(self, estimators: Tensor, weighted: Tensor) -> Solution:
        """The best wave for fixed factors. `weighted` sums the waves by each factor."""
        right = weighted.flatten(-2) @ self.basis.operators
        return self.solution(self.basis.solve(weighted @ estimators.mT, right))

    def _first_estimators(self, wave: Tensor) -> Tensor:
        if not self._starts_in_turn:
            return self.solution(wave).estimators
        shapes = self.basis.derivatives(wave)
        first, second = safe_divide(shapes, shapes.square().sum(-1, keepdim=True)).unbind(-2)
        return torch.stack([first, second - first * (second * wave).sum(-1, keepdim=True)], -2)


def _first_eigenvector(gram: Tensor) -> Tensor:
    """`(..., n)`, of any length. Unlike a decomposition, powers do not make a GPU wait."""
    for _ in range(2):
        trace = gram.diagonal(dim1=-2, dim2=-1).sum(-1)[..., None, None]
        gram = (gram / trace.clamp(min=1e-100)).matrix_power(_POWER)
    diagonal, column = gram.diagonal(dim1=-2, dim2=-1).max(-1, keepdim=True)
    vector = gram.take_along_dim(column[..., None], -2)[..., 0, :]
    return vector / diagonal.clamp(min=1e-100)
