"""The kernels as ops of `torch.library`: three for each kind of lattice.

| Op of `torch.ops.torchrepol` | Computes |
|---|---|
| `classic_best_path`, `elastic_best_path` | `paths.best_path` |
| `classic_mean_path`, `elastic_mean_path` | `paths.mean_path`, which is soft warping |
| `classic_mean_path_backward`, `elastic_mean_path_backward` | Its gradient |

Each takes the fields of a `Lattice`. The backward ops fill the tables again, which costs less than
keeping them. The torch definition serves second derivatives, forward mode and `torch.func`.
"""

from dataclasses import replace
from functools import partial
from typing import Any

import torch
from torch import Tensor

from torchrepol.errors import UsageError
from torchrepol.ops import paths
from torchrepol.ops.kernels import choice
from torchrepol.ops.lattices import Classic, Elastic, Lattice
from torchrepol.ops.precision import full_precision

# Not `torch.library.custom_op`, whose first call spends seconds on importing the compiler.
_LIBRARY = torch.library.Library("torchrepol", "FRAGMENT")
_FIELDS = "Tensor first, Tensor second, Tensor ends, int max_step, int slack"
_SCHEMAS = {
    "best_path": f"({_FIELDS}) -> Tensor",
    "mean_path": f"({_FIELDS}) -> (Tensor, Tensor)",
    "mean_path_backward": f"({_FIELDS}, Tensor taken_grad, Tensor total_grad) -> (Tensor, Tensor)",
}


def best_path(lattice: Lattice) -> Tensor:
    """`paths.best_path`, by a kernel where there is one."""
    detached = replace(lattice, first=lattice.first.detach(), second=lattice.second.detach())
    return _call("best_path", detached)


def mean_path(lattice: Lattice) -> tuple[Tensor, Tensor]:
    """`paths.mean_path`, by a kernel where there is one."""
    if torch.compiler.is_compiling() or choice.serves(lattice.first, lattice.second):
        return _call("mean_path", lattice)
    return paths.mean_path(lattice)


def _call(name: str, lattice: Lattice, *more: Tensor) -> Any:
    op = getattr(torch.ops.torchrepol, f"{lattice.name}_{name}").default
    return op(lattice.first, lattice.second, lattice.ends, lattice.max_step, lattice.slack, *more)


def _compute(kind: type[Lattice], name: str, *arguments: Any) -> Any:
    lattice, more = kind(*arguments[:5]), arguments[5:]
    _check(name, lattice, *more)
    # A kernel reads memory unchecked, so no end may lie outside its table.
    row, column = lattice.ends.clamp(min=0).unbind(-1)
    grid = lattice.grid
    ends = torch.stack(
        [row.clamp(max=len(grid.spans) - 1), column.clamp(max=grid.n_columns - 1)], -1
    )
    # Within an op autograd is switched off, and the fallback's gradient needs it.
    with torch.inference_mode(False), torch.no_grad(), full_precision():
        return choice.solve(name, replace(lattice, ends=ends), *more)


def _check(name: str, lattice: Lattice, *grads: Tensor) -> None:
    first, second = lattice.first, lattice.second
    expected = _results("mean_path", lattice) if grads else ()
    if not (
        first.dtype == second.dtype in (torch.float32, torch.float64)
        and first.ndim == second.ndim == 2
        and first.numel() * second.numel() > 0
        and (lattice.ends.dtype, lattice.ends.shape) == (torch.int64, (len(first), 2))
        and (len(second), second.shape[1]) == (len(first), lattice.grid.n_columns)
        and [(each.shape, each.dtype) for each in grads] == [(x.shape, x.dtype) for x in expected]
    ):
        raise UsageError(f"{lattice.name}_{name}: the tensors do not fit each other; see Lattice")


def _results(name: str, lattice: Lattice) -> Any:
    """Empty tensors like those that the function returns."""
    first, second, grid = lattice.first, lattice.second, lattice.grid
    if name == "best_path":
        return first.new_empty(first.shape[0], len(grid.spans))
    if name == "mean_path":
        taken = first.new_empty(first.shape[0], len(grid.spans), len(grid.steps))
        return taken, first.new_empty(first.shape[0])
    return first.new_empty(first.shape), second.new_empty(second.shape)


def _fake(kind: type[Lattice], name: str, *arguments: Any) -> Any:
    first, second = arguments[:2]
    # The grid is worked out for each length of the waves, so those cannot stay symbolic.
    first, second = (x.new_empty(x.shape[0], int(x.shape[1])) for x in (first, second))
    return _results(name, kind(first, second, *arguments[2:5]))


def _keep_inputs(ctx: Any, inputs: tuple[Any, ...], output: Any) -> None:
    ctx.save_for_backward(*inputs[:3])
    ctx.options = inputs[3:]


def _backward(kind: type[Lattice], ctx: Any, *grads: Tensor) -> tuple[Tensor | None, ...]:
    lattice = kind(*ctx.saved_tensors, *ctx.options)
    # Autograd records this pass only if a second derivative is wanted.
    if torch.is_grad_enabled():
        with full_precision():
            return *paths.mean_path_backward(lattice, *grads), None, None, None
    return *_call("mean_path_backward", lattice, *grads), None, None, None


def _mapped(kind: type[Lattice], info: Any, dims: Any, *arguments: Any) -> tuple[Tensor, int]:
    """`torch.vmap` of the best path: its axis joins the items."""
    tensors = (
        x.expand(info.batch_size, *x.shape) if dim is None else x.movedim(dim, 0)
        for x, dim in zip(arguments[:3], dims, strict=False)
    )
    first, second, ends = (x.flatten(0, 1) for x in tensors)
    columns = best_path(kind(first, second, ends, *arguments[3:]))
    return columns.unflatten(0, (info.batch_size, -1)), 0


def _register(kind: type[Lattice]) -> None:
    for name, schema in _SCHEMAS.items():
        op = f"{kind.name}_{name}"
        _LIBRARY.define(op + schema)
        _LIBRARY.impl(op, partial(_compute, kind, name), "CompositeExplicitAutograd")
        torch.library.register_fake(f"torchrepol::{op}", partial(_fake, kind, name), lib=_LIBRARY)
    torch.library.register_autograd(
        f"torchrepol::{kind.name}_mean_path",
        partial(_backward, kind),
        setup_context=_keep_inputs,
        lib=_LIBRARY,
    )
    torch.library.register_vmap(
        f"torchrepol::{kind.name}_best_path", partial(_mapped, kind), lib=_LIBRARY
    )


_register(Classic)
_register(Elastic)
