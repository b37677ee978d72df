"""Fused kernels that stand in for the dynamic programs of `ops.paths`, and for a few other ops.

| Module | Job |
|---|---|
| `registered` | The warping ops, as `torch.library` knows them, and their gradients |
| `forward`, `cpu_forward`, `numba_forward` | The other ops, which have kernels on the CPU alone |
| `choice` | Proving a kernel at its first use, and falling back to torch |
| `trial` | Small problems on which a kernel is compared with its definition |
| `cpu`, `numba_paths`, `lanes`, `variant`, `machine_code` | The CPU's kernels |
| `cuda`, `triton_paths` | The GPU's kernels |
"""

from torchrepol.ops.kernels.choice import disabled, why_unavailable
from torchrepol.ops.kernels.registered import best_path, mean_path

__all__ = ["best_path", "disabled", "mean_path", "why_unavailable"]
