"""Comparing a device's kernels with their torch definitions on the CPU."""

import time
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from importlib import import_module
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchrepol.ops import paths
from torchrepol.ops.lattices import Classic, Elastic, Lattice
from torchrepol.ops.precision import full_precision

BACKENDS = {"cpu": "torchrepol.ops.kernels.cpu", "cuda": "torchrepol.ops.kernels.cuda"}
"""By the type of device. They are imported at their first use, since that is slow."""
FUNCTIONS = ("best_path", "mean_path", "mean_path_backward")

# Of the largest value of a result. Rounding stays below a tenth of this, and a wrong step is above.
TOLERANCES = {torch.float32: 5e-4, torch.float64: 1e-9}
# The longest steps of TMR's smooth warps, and of all others.
_USUAL_MAX_STEPS = (3, 7)


class Trial(NamedTuple):
    name: str
    error: float
    """The largest difference, as a share of the largest value."""
    tolerance: float
    kernel_s: float
    torch_s: float


def compare(device: torch.device) -> list[Trial]:
    """Every kernel, in both precisions, on waves as long as T waves. A kernel that fails raises."""
    kinds: list[tuple[type[Lattice], int]] = [(Classic, 1)]
    kinds += [(Elastic, max_step) for max_step in _USUAL_MAX_STEPS]
    trials = []
    for kind, max_step in kinds:
        for dtype in TOLERANCES:
            lattice = example(kind, max_step, items=8, points=150, dtype=dtype, device=device)
            for name in FUNCTIONS:
                run(name, example(kind, max_step, dtype=dtype, device=device))  # Compiles it.
                trials.append(run(name, lattice))
    return trials


def kernel(name: str, device: torch.device) -> Callable[..., Any]:
    return getattr(import_module(BACKENDS[device.type]), name)


def example(
    kind: type[Lattice],
    max_step: int = 7,
    *,
    items: int = 2,
    points: int = 20,
    dtype: torch.dtype = torch.float32,
    device: torch.device,
) -> Lattice:
    """Noise, on which no two paths come near a tie. Classic pairs end at different nodes."""
    first, second = noise((2, items, points), dtype).to(device)
    last = torch.full((items,), points - 1, device=device)
    if kind is Classic:
        column = last - torch.arange(items, device=device)
        return Classic(first, second, torch.stack([last + column, column], -1))
    return kind(first, second, torch.stack([last, last], -1), max_step, points // 2)


@full_precision()
def run(name: str, lattice: Lattice) -> Trial:
    """One function of `ops.paths`, by the kernel of the lattice's device and by torch."""
    grid, like = lattice.grid, lattice.first
    shapes = [(len(like), len(grid.spans), len(grid.steps)), (len(like),)]
    grads = [noise(shape, like.dtype) for shape in shapes] if name.endswith("backward") else []
    on_cpu = replace(
        lattice, first=like.cpu(), second=lattice.second.cpu(), ends=lattice.ends.cpu()
    )
    steps = f", steps to {lattice.max_step}" if isinstance(lattice, Elastic) else ""
    return side_by_side(
        f"{lattice.name} {name.replace('_', ' ')}{steps}",
        partial(kernel(name, like.device), lattice, *(g.to(like.device) for g in grads)),
        partial(getattr(paths, name), on_cpu, *grads),
    )


@full_precision()
def side_by_side(name: str, kernel: Callable[[], Any], definition: Callable[[], Any]) -> Trial:
    """How far the results of the two differ, and their times."""
    (got, kernel_s), (expected, torch_s) = _timed(kernel), _timed(definition)
    errors = [(a - b).abs().max() / b.abs().max() for a, b in zip(got, expected, strict=True)]
    title, tolerance = f"{name}, float{8 * got[0].element_size()}", TOLERANCES[got[0].dtype]
    return Trial(title, torch.stack(errors).max().item(), tolerance, kernel_s, torch_s)


def _timed(function: Callable[[], Any]) -> tuple[list[Tensor], float]:
    start = time.perf_counter()
    results = function()
    # Fetching the results waits for a GPU.
    fetched = [each.cpu() for each in (results if isinstance(results, tuple) else (results,))]
    return fetched, time.perf_counter() - start


def noise(shape: tuple[int, ...], dtype: torch.dtype) -> Tensor:
    """The same each time, on the CPU."""
    generator = torch.Generator().manual_seed(0)
    return torch.randn(shape, generator=generator, dtype=dtype, device="cpu")
