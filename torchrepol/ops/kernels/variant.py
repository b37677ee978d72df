"""What a CPU kernel is compiled for. It can be imported without Numba."""

from typing import NamedTuple

VECTOR_BYTES = 64
"""As in AVX-512, the widest that processors have."""


class Variant(NamedTuple):
    name: str
    bits: int
    steps: tuple[tuple[int, int], ...] = ()
    taps: int = 0
    module: str = "numba_paths"
    """The module of this package that holds the kernel."""
    size: int = 0
    """Of the kernels of `numba_forward`: the length of their innermost loops."""
