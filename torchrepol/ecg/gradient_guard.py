"""Keeping one family's NaN out of the gradient of another.

In the backward pass through a record that a family gave no value, a zero gradient may be multiplied
by an overflow and become NaN. Each family therefore reads the signal and the shared median beat
through views, whose gradient is set to 0 for such records.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, fields, is_dataclass, replace
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from torchrepol.ecg.beats import Ecg
from torchrepol.ecg.median_beat import MedianBeat


class GradientGuard:
    def __init__(self, ecg: Ecg) -> None:
        self._ecg = ecg
        # The median beat is guarded too, in the records that all the families reading it refused.
        self._shared_gate = _Gate()
        self._shared = ecg.with_signal(self._shared_gate.view(ecg.trace.signal))

    def for_family(self) -> tuple[Ecg, Callable[[Tensor], None]]:
        """The `Ecg` for one family, and a function to call with its `(record,)` failures."""
        ecg, gate = self._ecg, _Gate()
        if not (ecg.trace.signal.requires_grad and torch.is_grad_enabled()):
            return ecg, lambda refused: None

        def median_beat() -> MedianBeat:
            self._shared_gate.readers.append(gate)
            return gate.view(self._shared.median_beat)

        trace = replace(ecg.trace, signal=gate.view(ecg.trace.signal))
        own = _FamilyEcg(trace, *(getattr(ecg, each.name) for each in fields(Ecg)[1:]))
        own.shared_median_beat.append(median_beat)
        return own, gate.close


class _Gate:
    """Views that pass no gradient to the records that were refused, by all `readers` if any."""

    def __init__(self) -> None:
        self.readers: list[_Gate] = []

    def close(self, refused: Tensor) -> None:
        self._refused = refused

    def view(self, value: Any) -> Any:
        """Of a `(record, ...)` tensor, or of each one in a dataclass."""
        if is_dataclass(value) and not isinstance(value, type):
            return replace(value, **{name: self.view(x) for name, x in vars(value).items()})
        if value is not None and value.requires_grad:
            value = value.view_as(value)
            value.register_hook(self._masked)
        return value

    def _masked(self, grad: Tensor | None) -> Tensor | None:
        if grad is None:
            return None
        closed = torch.stack([gate._refused for gate in self.readers or [self]]).all(0)
        return grad.masked_fill(closed.view(-1, *[1] * (grad.ndim - 1)), 0)


@dataclass(frozen=True, eq=False)
class _FamilyEcg(Ecg):
    shared_median_beat: list[Callable[[], MedianBeat]] = field(default_factory=list, init=False)
    """It is no argument, so a copy with other leads or samples makes its own median beat."""

    @cached_property
    def median_beat(self) -> MedianBeat:
        return self.shared_median_beat[0]() if self.shared_median_beat else super().median_beat
