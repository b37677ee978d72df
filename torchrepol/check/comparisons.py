"""Each comparison of a device with the CPU's plain torch path."""

import time
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import TypeVar

import torch
from torch import Tensor

from torchrepol import cohort
from torchrepol.check import agreement, cases
from torchrepol.cohort.running.gpu_check import cause_of
from torchrepol.config import Config
from torchrepol.indices.base import Index
from torchrepol.nn import IndexFeatures
from torchrepol.ops import kernels
from torchrepol.ops.kernels import forward, trial
from torchrepol.records import ECGBatch, Record

# Of the gradient's norm. Noise the size of float32's rounding moves the V-index's by 2e-3.
_GRADIENT_TOLERANCE = 0.02
# The default settings give the Holter indices from this much, and the check stays quick.
_LONGEST_GRADIENT_S = 1200
_FAMILIES = Config().families()

_Result = TypeVar("_Result")


@dataclass(frozen=True)
class Verdict:
    name: str
    faults: tuple[str, ...]
    """Empty if the comparison was passed."""
    summary: str = ""
    seconds: tuple[float, float] | None = None
    """On the device, and by plain torch on the CPU."""


def verdicts(device: str) -> Iterator[Verdict]:
    """As they come. An error fails its own comparison, and the others still run."""
    yield from _guarded("kernels", partial(_kernels, device))
    with TemporaryDirectory() as scratch:
        records = cases.simulated_records(Path(scratch))
        for number, (name, case) in enumerate(cases.CASES.items()):
            given, out = [records[key] for key in case.records], Path(scratch, f"run{number}")
            yield from _guarded(name, partial(_analysis, name, case, given, out, device))
        for family, index in _FAMILIES.items():
            if not any(column.kind == "feature" for column in index.columns):
                continue
            name, resting = f"gradient of {family}", records[cases.RESTING[0]]
            keys = cases.RESTING if index.suits_s[0] <= resting.duration_s else cases.HOLTERS
            given = [records[key] for key in keys]
            yield from _guarded(name, partial(_gradient, name, index, given, device))
    # Last, since a kernel may have failed, and been replaced, in any of the steps above.
    fallback = kernels.why_unavailable(torch.device(device))
    yield Verdict("kernels in use", (f"plain torch took over: {fallback}",) if fallback else ())


def _guarded(name: str, compare: Callable[[], list[Verdict]]) -> list[Verdict]:
    try:
        return compare()
    except Exception as error:
        return [Verdict(name, (cause_of(error),))]


def _kernels(device: str) -> list[Verdict]:
    if fallback := kernels.why_unavailable(torch.device(device)):
        return [Verdict("kernels", (fallback,))]
    return [
        Verdict(
            f"kernel {each.name}",
            () if each.error <= each.tolerance else (f"the tolerance is {each.tolerance:.1e}",),
            f"differs by {each.error:.1e}",
            (each.kernel_s, each.torch_s),
        )
        for each in (*trial.compare(torch.device(device)), *forward.compare(torch.device(device)))
    ] or [Verdict("kernels", ("none was compared",))]


def _analysis(
    name: str, case: cases.Case, records: Sequence[Record], out: Path, device: str
) -> list[Verdict]:
    def run(device: str, side: str) -> cohort.Run:
        # Records that are passed as objects stay in this thread, where kernels can be disabled.
        cohort.analyze(records, config=case.config, out=out / side, device=device, progress=False)
        return cohort.open_run(out / side)

    found, expected, seconds = _both_ways(run, device)
    agreed = agreement.of_runs(expected, found, tolerance=case.tolerance)
    faults = [*agreement.why_not_all_on(device, found), *agreed.faults]
    if empty := [column for column in case.needs if expected.table[column].isna().all()]:
        faults.append(f"nothing to compare in {', '.join(empty)}")
    return [Verdict(name, tuple(faults), str(agreed), seconds)]


def _gradient(name: str, index: Index, records: Sequence[Record], device: str) -> list[Verdict]:
    layer = IndexFeatures(c.name for c in index.columns if c.name in IndexFeatures.available)
    batch = ECGBatch.from_records(records, stop=round(_LONGEST_GRADIENT_S * records[0].fs))

    def run(device: str, _: str) -> Tensor:
        moved = batch.to(device)
        signal = moved.signal.detach().requires_grad_()
        features = layer(moved.with_signal(signal))
        values = features.values[features.valid]
        # Each feature counts alike, whatever its unit.
        total = (values / values.detach().abs().clamp(min=1e-6)).sum()
        return torch.autograd.grad(total, signal)[0].cpu().double()

    found, expected, seconds = _both_ways(run, device)
    if not expected.any():
        return [Verdict(name, ("nothing to compare: the gradient is zero",))]
    error = float((found - expected).norm() / expected.norm())
    faults = () if error <= _GRADIENT_TOLERANCE else (f"the tolerance is {_GRADIENT_TOLERANCE}",)
    return [Verdict(name, faults, f"differs by {error:.1e}", seconds)]


def _both_ways(
    run: Callable[[str, str], _Result], device: str
) -> tuple[_Result, _Result, tuple[float, float]]:
    """`run(device, side)` on the device and by plain torch on the CPU, and the times of both."""
    start = time.perf_counter()
    found = run(device, "found")
    middle = time.perf_counter()
    with kernels.disabled():
        expected = run("cpu", "expected")
    return found, expected, (middle - start, time.perf_counter() - middle)
