"""From wavelet features to the odds of a mark at each time, and from those to its position."""

from collections.abc import Mapping
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn import functional

from torchrepol.delineation.curves import TINY, vertex
from torchrepol.ops.constants import constant, from_host
from torchrepol.ops.wavelets import smooth_steps
from torchrepol.ops.windows import interpolate


@dataclass(frozen=True)
class TimeGrid:
    """The times, from the QRS complex, at which a mark is scored."""

    first_s: float
    last_s: float
    step_s: float

    @constant
    def times(self, dtype: torch.dtype, device: torch.device) -> Tensor:
        count = round((self.last_s - self.first_s) / self.step_s) + 1
        return torch.linspace(self.first_s, self.last_s, count, dtype=dtype, device=device)

    def time_s(self, position: Tensor) -> Tensor:
        return self.first_s + self.step_s * position

    def position(self, time_s: Tensor) -> Tensor:
        return (time_s - self.first_s) / self.step_s

    def slopes(self, steps: Tensor, *, fs: float, r: float, scales: tuple[float, ...]) -> Tensor:
        """`(scale, beat, lead, time)`: the wavelet transform of first differences, on the grid."""
        bank = self._bank(steps.shape[-1], fs, r, scales, steps.dtype, steps.device)
        return (steps.flatten(0, 1) @ bank).unflatten(1, steps.shape[:2])

    @from_host
    def blur(self, sd_s: float, dtype: torch.dtype, device: torch.device) -> Tensor:
        """The matrix of a Gaussian mean."""
        time_s = self.times(dtype, device)
        # The floor spares the CPU denormal numbers, which are slow.
        bell = (-(((time_s - time_s[:, None]) / sd_s) ** 2) / 2).clamp(min=-30).exp()
        return bell / bell.sum(0).amax()

    @from_host
    def _bank(
        self,
        n_steps: int,
        fs: float,
        r: float,
        scales: tuple[float, ...],
        dtype: torch.dtype,
        device: torch.device,
    ) -> Tensor:
        each_step = torch.eye(n_steps, dtype=torch.float64, device=device)
        slopes = torch.stack([smooth_steps(each_step, fs=fs, scale=scale) for scale in scales])
        position = r + fs * self.times(torch.float64, device)
        inside = (position >= 0) & (position <= n_steps)
        return (interpolate(slopes, position) * inside).to(dtype)


def log_odds(features: Tensor, weights: Mapping[str, Tensor]) -> Tensor:
    """`(mark, beat, time)` from `(feature, beat, time)`, against the mark being absent.

    Each round mixes in what lies before and after, twice as far away as the round before.
    """
    shape = features.shape[1:]

    def mixed(name: str, values: Tensor) -> Tensor:
        bias = weights[f"{name}_bias"][:, None]
        return torch.addmm(bias, weights[name], values.flatten(1)).unflatten(1, shape)

    state = mixed("input", features)
    for number in range(len(weights) // 2 - 2):
        reach = 2**number
        padded = functional.pad(functional.silu(state), (reach, reach))
        around = torch.cat([padded.narrow(-1, start, shape[-1]) for start in (0, reach, 2 * reach)])
        state = state + mixed(f"round_{number}", around)
    return mixed("output", functional.silu(state))


@dataclass(frozen=True, eq=False)
class Choice:
    """One mark for each beat, `(beat, 1)`."""

    time_s: Tensor
    log_odds: Tensor
    """That there is such a mark at all."""
    chance: Tensor
    """`(beat, time)`, of each reading on the `grid`."""
    grid: TimeGrid

    @property
    def spread_s(self) -> Tensor:
        """The RMS distance of all candidates from the chosen one, weighted by probability."""
        distance_s = self.grid.times(self.chance.dtype, self.chance.device) - self.time_s
        return (self.chance * distance_s.square()).sum(-1, keepdim=True).sqrt()


def choose(odds: Tensor, allowed: Tensor, grid: TimeGrid, *, merge_s: float) -> Choice:
    """The most likely time, where candidates within about `merge_s` count as one.

    `odds` are logarithms `(beat, time)`, and `allowed` weighs them from 0 to 1. The selection of
    the best candidate is not differentiable, but its position is.
    """
    odds = odds + (allowed + TINY).log()
    total = odds.logsumexp(-1, keepdim=True)
    chance = (odds - total).clamp(min=-30).exp()
    merged = (chance @ grid.blur(merge_s, odds.dtype, odds.device)).log()
    time_s = grid.time_s(vertex(merged, merged.argmax(-1, keepdim=True)))
    return Choice(time_s, total, chance, grid)
