"""The boundaries of a beat's waves."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Self

import torch
from torch import Tensor

NOT_GIVEN = torch.empty(0, device="cpu")
"""The default of a field that older programs do not pass."""


@dataclass(frozen=True, eq=False)
class Marks:
    """The wave boundaries of beats, in float64 seconds. A mark that was not found is NaN.

    All the tensors have the same shape. In `Beats` it is `(record, beat)`, and the times count from
    the record's start.
    """

    qrs_on_s: Tensor
    """The QRS onset."""
    qrs_end_s: Tensor
    """The QRS end, or J point."""
    t_on_s: Tensor
    """The T onset."""
    t_peak_s: Tensor
    """The T peak."""
    t_end_s: Tensor
    """The T end."""
    p_on_s: Tensor = NOT_GIVEN
    """The P onset."""
    p_end_s: Tensor = NOT_GIVEN
    """The P end."""
    t_end_sd_ms: Tensor = NOT_GIVEN
    """The expected SD, in ms, of the difference between this T end and a cardiologist's."""

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            if value is NOT_GIVEN:
                object.__setattr__(self, name, torch.full_like(self.qrs_on_s, math.nan))

    def without_p(self, where: Tensor) -> Self:
        """Remove the P waves of some beats.

        Parameters
        ----------
        where : boolean Tensor
            True for the beats whose P onset and end become NaN. It broadcasts against the marks.

        Returns
        -------
        Marks
            The changed copy.
        """
        p_on_s, p_end_s = (x.masked_fill(where, math.nan) for x in (self.p_on_s, self.p_end_s))
        return replace(self, p_on_s=p_on_s, p_end_s=p_end_s)

    def retimed(self, change: Callable[[Tensor], Tensor]) -> Self:
        """Apply a function to every time.

        Parameters
        ----------
        change : callable
            A function from a tensor of times in seconds to the new times.

        Returns
        -------
        Marks
            The changed copy. `t_end_sd_ms` is not a time, and stays as it is.
        """
        return replace(self, **{k: change(x) for k, x in vars(self).items() if k.endswith("_s")})
