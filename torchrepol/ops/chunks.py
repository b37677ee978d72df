"""How much work is done at a time, and when a look at the data is worth a wait for the device.

A CPU looks for free and then skips work. A GPU does the spare work sooner than it answers. The
results are the same.
"""

from collections.abc import Callable

import torch
from torch import Tensor

_GPU_FACTOR = 16
# Numbers in a tensor of which several fit a core's own cache.
_CACHED = 1 << 17


def chunk_size(on_cpu: int, device: torch.device) -> int:
    """A CPU wants chunks that fit its cache; a GPU wants few launches."""
    return on_cpu if is_cpu(device) else on_cpu * _GPU_FACTOR


def in_slices(function: Callable[..., Tensor], *tensors: Tensor, dim: int = 0) -> Tensor:
    """`function(*tensors)`, where each slice along `dim` of the result needs only their slices.

    A CPU takes a few slices at a time, so that a chain of simple ops stays in its cache.
    """
    first = tensors[0]
    at_once = max(1, _CACHED * first.shape[dim] // max(1, first.numel()))
    if not is_cpu(first.device) or at_once >= first.shape[dim]:
        return function(*tensors)
    slices = zip(*(each.split(at_once, dim) for each in tensors), strict=True)
    return torch.cat([function(*each) for each in slices], dim)


def may_hold(mask: Tensor) -> bool:
    """False only if the mask is known to be false everywhere."""
    return not is_cpu(mask.device) or bool(mask.any())


def room_for(count: Tensor, *, at_most: int | None) -> int:
    """At least 1, and enough for each count that is no more than `at_most`."""
    if at_most is None or is_cpu(count.device):
        largest = int(count.max())
        at_most = largest if at_most is None else min(largest, at_most)
    return max(1, at_most)


def is_cpu(device: torch.device) -> bool:
    """There, a look at the data costs no wait."""
    return device.type == "cpu"


def is_out_of_memory(error: Exception) -> bool:
    # Only torch's own allocator has an exception for it; CUDA's libraries say it in words.
    words = ("can't allocate memory", "out of memory", "_ALLOC_FAILED")
    typed = isinstance(error, torch.OutOfMemoryError | MemoryError)
    return typed or (isinstance(error, RuntimeError) and any(each in str(error) for each in words))
