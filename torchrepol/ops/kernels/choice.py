"""Whether a kernel or the torch definition computes. A kernel is proved before its first use."""

import logging
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

import torch
from torch import Tensor
from torch.autograd import forward_ad

from torchrepol.ops import paths
from torchrepol.ops.chunks import is_out_of_memory
from torchrepol.ops.kernels import trial
from torchrepol.ops.lattices import Elastic, Lattice

log = logging.getLogger("torchrepol")

_disabled = ContextVar("kernels_disabled", default=False)
_proved: set[tuple[object, ...]] = set()
_failures: dict[torch.device, str] = {}
_warning = threading.Lock()


@contextmanager
def disabled() -> Iterator[None]:
    """Compute by the torch definitions in this thread."""
    token = _disabled.set(True)
    try:
        yield
    finally:
        _disabled.reset(token)


def in_use(device: torch.device) -> bool:
    """False once it is known that torch has to compute."""
    return device.type in trial.BACKENDS and not _disabled.get() and device not in _failures


def why_unavailable(device: torch.device) -> str:
    """Try a kernel on the device. Empty if its kernels are in use."""
    example = trial.example(Elastic, device=device)
    solve("best_path", example)
    if device.type not in trial.BACKENDS:
        return f"there are no kernels for {device.type}"
    return _failures.get(example.first.device, "")


def serves(*tensors: Tensor) -> bool:
    """Whether a kernel may take these tensors, which it may not in forward mode or `torch.func`."""
    # torch has no public way to ask for the transforms of `torch.func`.
    transformed = torch._C._are_functorch_transforms_active() or any(
        forward_ad.unpack_dual(each).tangent is not None for each in tensors
    )
    return not transformed and in_use(tensors[0].device)


def solve(name: str, lattice: Lattice, *more: Tensor) -> Any:
    """The function of that name in `ops.paths`, by the device's kernel if that works."""
    kind, max_step, like = type(lattice), lattice.max_step, lattice.first
    return by_kernel_or_torch(
        like.device,
        (name, kind, max_step, like.dtype),
        proof=lambda: trial.run(
            name, trial.example(kind, max_step, dtype=like.dtype, device=like.device)
        ),
        kernel=lambda: trial.kernel(name, like.device)(lattice, *more),
        definition=lambda: getattr(paths, name)(lattice, *more),
    )


def by_kernel_or_torch(
    device: torch.device,
    variant: tuple[object, ...],
    *,
    proof: Callable[[], trial.Trial],
    kernel: Callable[[], Any],
    definition: Callable[[], Any],
) -> Any:
    """The kernel's result if the kernel works. The `proof` runs once for each `variant`."""
    if in_use(device):
        try:
            if (device, *variant) not in _proved:
                result = proof()
                if not result.error <= result.tolerance:
                    differs = f"{result.name} differs from torch's by {result.error:.2g}"
                    raise ArithmeticError(differs)
                _proved.add((device, *variant))
            return kernel()
        except Exception as error:
            # The caller may try again with fewer items, and torch would need no less room.
            if is_out_of_memory(error):
                raise
            _give_up(device, error)
    return definition()


def _give_up(device: torch.device, error: Exception) -> None:
    cause = f"{type(error).__name__}: {' '.join(str(error).split())[:300]}"
    with _warning:
        if device not in _failures:
            _failures[device] = cause
            log.warning(
                "warning: the fused kernels do not work on %s (%s); plain torch gives the same "
                "results, more slowly",
                device,
                cause,
            )
