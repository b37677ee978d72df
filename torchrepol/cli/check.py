"""`torchrepol check`."""

import platform
import time
from contextlib import suppress
from importlib import metadata
from typing import Annotated

import typer

from torchrepol.version import VERSION

_LIBRARIES = ("torch", "triton", "numba", "numpy", "scipy")


def check(
    device: Annotated[
        str | None,
        typer.Option(
            metavar="cpu|cuda|cuda:N",
            help="The device to test; by default the GPU, if there is one.",
        ),
    ] = None,
) -> None:
    """Test this machine: compare a device's results with plain torch on the CPU."""
    import torch

    from torchrepol.check.comparisons import verdicts
    from torchrepol.cohort.running import devices, machine

    start = time.perf_counter()
    # As in a worker. More threads are far slower on a machine that is busy.
    torch.set_num_threads(1)
    typer.echo(_versions())
    if device in (None, "auto"):
        device = "cuda" if devices.count_gpus("auto") else "cpu"
    device = devices.proven_device(str(device))
    hardware = f"{platform.machine()}, {machine.usable_cores()} cores"
    if device != "cpu":
        hardware = f"{torch.cuda.get_device_name(device)}, CUDA {torch.version.cuda}; {hardware}"
    typer.echo(f"{device}: {hardware}\n")
    typer.echo(f"{'':<58}{device + ', s':>10}{'plain, s':>10}")

    failed = 0
    for verdict in verdicts(device):
        failed += bool(verdict.faults)
        seconds = "".join(f"{each:10.3f}" for each in verdict.seconds or ())
        word = "FAILED" if verdict.faults else "ok"
        typer.echo(f"{word:<8}{verdict.name:<50}{seconds:20}  {verdict.summary}".rstrip())
        for fault in verdict.faults:
            typer.echo(f"{'':<10}{fault}")
    outcome = f"FAILED {failed} comparisons" if failed else "passed"
    typer.echo(f"\n{device} {outcome}, in {time.perf_counter() - start:.0f} s")
    raise typer.Exit(1 if failed else 0)


def _versions() -> str:
    versions = {"torchrepol": VERSION, "Python": platform.python_version()}
    for name in _LIBRARIES:
        with suppress(metadata.PackageNotFoundError):
            versions[name] = metadata.version(name)
    return ", ".join(f"{name} {version}" for name, version in versions.items())
