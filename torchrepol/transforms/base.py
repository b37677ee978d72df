"""What all transforms share: their input, their parameters and their random numbers."""

import math
from abc import ABC, abstractmethod
from dataclasses import replace
from numbers import Real
from typing import TypeVar

import torch
from torch import Tensor, nn
from torch.utils.data import get_worker_info

from torchrepol.ecg.beats import Beats
from torchrepol.errors import UsageError
from torchrepol.nn.eager import eager
from torchrepol.nn.examples import Examples
from torchrepol.nn.stages import checked_batch
from torchrepol.records import ECGBatch

Amount = float | Tensor | tuple[float, float]
"""One value, one for each record, or the range from which each record's is drawn."""
_Given = TypeVar("_Given", ECGBatch, Examples)


class Transform(nn.Module, ABC):
    """The base of all transforms. Without a `seed`, they use torch's global random generator."""

    def __init__(self, seed: int | None) -> None:
        super().__init__()
        self.seed, self._n_draws = seed, 0

    @eager
    def forward(self, given: _Given) -> _Given:
        """Apply the transform.

        Parameters
        ----------
        given : ECGBatch or Examples
            The records, with a signal of shape (record, lead, time) in mV.

        Returns
        -------
        ECGBatch or Examples
            The changed records, of the same type as `given`. The gradient reaches the samples, and
            an amount that is a tensor.
        """
        if isinstance(given, Examples):
            batch, beats = self._checked_edit(given.batch, given.beats)
            return replace(given, batch=batch, beats=None if given.beats is None else beats)
        return self._checked_edit(given, None)[0]

    def _checked_edit(self, batch: ECGBatch, beats: Beats | None) -> tuple[ECGBatch, Beats | None]:
        batch = checked_batch(batch)
        if beats is not None and len(beats) != len(batch):
            raise UsageError(f"beats: expected those of {len(batch)} records, got {len(beats)}")
        if not batch.signal.numel():
            return batch, beats
        return self.edit(batch, None if beats is None else beats.to(batch.signal.device))

    @abstractmethod
    def edit(self, batch: ECGBatch, beats: Beats | None) -> tuple[ECGBatch, Beats | None]:
        """Apply the transform to a batch and its beats. Calling the module does this.

        Parameters
        ----------
        batch : ECGBatch
            The records, with a signal of shape (record, lead, time) in mV.
        beats : Beats or None
            The beats of these records, if they are known.

        Returns
        -------
        batch : ECGBatch
            The changed records.
        beats : Beats or None
            The beats, updated to match.
        """

    def generator(self) -> torch.Generator | None:
        """The generator for the next draw. It is on the CPU, so a seed acts alike on any device."""
        if self.seed is None:
            return None
        # Each worker of each epoch starts from a copy of this object, but has a seed of its own.
        worker, self._n_draws = get_worker_info(), self._n_draws + 1
        mixed = hash((self.seed, self._n_draws, 0 if worker is None else worker.seed))
        return torch.Generator().manual_seed(mixed % 2**63)

    def uniform(self, *shape: int, device: torch.device) -> Tensor:
        drawn = torch.rand(shape, generator=self.generator(), dtype=torch.float64, device="cpu")
        return drawn.to(device)

    def per_record(self, name: str, batch: ECGBatch) -> Tensor:
        """`(record, 1)` in float64: the values of the parameter of that name for this call."""
        amount, device = getattr(self, name), batch.signal.device
        if isinstance(amount, tuple):
            low, high = amount
            return low + (high - low) * self.uniform(len(batch), 1, device=device)
        values = torch.as_tensor(amount, dtype=torch.float64, device=device)
        if values.shape not in ((), (1,), (len(batch),)):
            raise UsageError(
                f"{name}: expected one value, or one for each of {len(batch)} records, got shape "
                f"{tuple(values.shape)}"
            )
        return values.expand(len(batch))[:, None]


def checked_amount(name: str, amount: Amount, *, least: float = -math.inf) -> Amount:
    """The parameter as it is kept. An `nn.Parameter` becomes one of the module's."""
    if isinstance(amount, Tensor):
        sound = bool((amount.detach().isfinite() & (amount.detach() >= least)).all())
    else:
        amount = tuple(amount) if isinstance(amount, list) else amount
        ends = amount if isinstance(amount, tuple) else (amount, amount)
        numbers = len(ends) == 2 and all(isinstance(x, Real) and math.isfinite(x) for x in ends)
        sound = numbers and least <= ends[0] <= ends[1]
    if not sound:
        bound = f" of at least {least:g}" if math.isfinite(least) else ""
        raise UsageError(
            f"{name}: expected a finite number{bound}, a tensor of those, or a range (low, high), "
            f"got {amount!r}"
        )
    return amount
