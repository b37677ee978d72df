"""Ops whose values a CPU kernel computes, as ops of `torch.library`.

The torch definition serves every other case: a GPU, `torch.func`, the compiler, and a gradient that
has no kernel of its own.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from importlib import import_module
from typing import Any

import torch
from torch import Tensor

from torchrepol.ops.kernels import choice, trial

_LIBRARY = torch.library.Library("torchrepol", "FRAGMENT")
_BACKEND = "torchrepol.ops.kernels.cpu_forward"

OPS: list["Fused"] = []
"""All of them, for `torchrepol check` and the tests."""

Example = Callable[..., tuple[Any, ...]]
"""From a number of items and the arguments of a call, if any, to like arguments made of noise."""


@dataclass(frozen=True)
class Fused:
    """An op with a kernel. Its first argument sets the type and the device."""

    name: str
    definition: Callable[..., Any]
    example: Example
    variant: Callable[..., Any]
    """From the arguments to all that the kernel is compiled for, besides their type."""
    gradient: "Fused | None" = None
    """From the arguments and the result's gradient to that of the first argument."""

    def __call__(self, *arguments: Any) -> Any:
        if torch.compiler.is_compiling() or not self._kernel_serves(arguments):
            return self.definition(*arguments)
        return getattr(torch.ops.torchrepol, self.name).default(*arguments)

    def tried(self, items: int, *like: Any) -> trial.Trial:
        """The kernel beside the definition, on an example like those arguments."""
        arguments = self.example(items, *like)
        kernel, definition = (partial(each, *arguments) for each in (self._kernel, self.definition))
        return trial.side_by_side(self.name.replace("_", " "), kernel, definition)

    def _kernel_serves(self, arguments: tuple[Any, ...]) -> bool:
        first, tensors = arguments[0], [each for each in arguments if isinstance(each, Tensor)]
        tracked = torch.is_grad_enabled() and any(each.requires_grad for each in tensors)
        return (
            type(first) is Tensor  # Not a stand-in without data, as `torch.export` makes them.
            and first.numel() > 0
            and first.device.type == "cpu"
            and first.dtype in trial.TOLERANCES
            and (self.gradient is not None or not tracked)
            and choice.serves(*tensors)
        )

    def _kernel(self, *arguments: Any) -> Any:
        return getattr(import_module(_BACKEND), self.name)(*arguments)

    def _compute(self, *arguments: Any) -> Any:
        first = arguments[0]
        return choice.by_kernel_or_torch(
            first.device,
            (self.name, first.dtype, self.variant(*arguments)),
            proof=partial(self.tried, 3, *arguments),
            kernel=partial(self._kernel, *arguments),
            definition=partial(self.definition, *arguments),
        )


def fused(
    schema: str,
    *,
    example: Example,
    variant: Callable[..., Any] = lambda *_: None,
    gradient: Fused | None = None,
) -> Callable[[Callable[..., Any]], Fused]:
    """Decorate a torch definition for which `cpu_forward` has a function of the same name."""

    def register(definition: Callable[..., Any]) -> Fused:
        op = Fused(definition.__name__, definition, example, variant, gradient)
        _LIBRARY.define(op.name + schema)
        _LIBRARY.impl(op.name, op._compute, "CPU")
        if gradient:
            name, backward = f"torchrepol::{op.name}", partial(_backward, gradient)
            torch.library.register_autograd(name, backward, setup_context=_save, lib=_LIBRARY)
        OPS.append(op)
        return op

    return register


def compare(device: torch.device) -> list[trial.Trial]:
    """Every op's kernel beside its definition, after a first call that compiles it."""
    return [op.tried(3) and op.tried(64) for op in OPS] if device.type == "cpu" else []


def _save(ctx: Any, inputs: tuple[Tensor, ...], output: Tensor) -> None:
    ctx.save_for_backward(*inputs)


def _backward(gradient: Fused, ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
    arguments = ctx.saved_tensors
    return gradient(*arguments, grad), *[None] * (len(arguments) - 1)
