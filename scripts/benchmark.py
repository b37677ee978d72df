"""Time torchrepol beside its peers, or a GPU beside all cores. Needs an idle machine.

Most peers come with the `bench` extra. `--device cuda` needs neither that nor an installed package.
"""

import argparse
import os
import platform
import sys
from importlib import import_module
from pathlib import Path

import torch

# This checkout is the one that is timed, whether it is installed or not.
sys.path.insert(1, str(Path(__file__).resolve().parents[1]))

from torchrepol.cohort.running.devices import checked_device, count_gpus
from torchrepol.cohort.running.machine import keep_freed_memory
from torchrepol.errors import UsageError

DEFAULT = (
    "ten_seconds",
    "resting",
    "short",
    "detection",
    "warping",
    "holter",
    "schiller",
    "startup",
    "gradient",
)
ON_REQUEST = (
    "release",
    "panel",
    "memory",
    "reading",
    "stack",
    "cohort",
    "swiss_af",
    "scale",
    "review",
)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "names", nargs="*", help=f"default: {' '.join(DEFAULT)}; also: {' '.join(ON_REQUEST)}"
    )
    parser.add_argument("--repeats", type=int, default=5, help="each figure is their median")
    parser.add_argument(
        "--device", default="cpu", help="cuda or cuda:N: its agreement with the CPU, and its times"
    )
    options = parser.parse_args()
    if unknown := set(options.names).difference(DEFAULT, ON_REQUEST):
        parser.error(f"no benchmark named {', '.join(sorted(unknown))}")
    if options.repeats < 1:
        parser.error(f"--repeats: expected at least 1, got {options.repeats}")
    try:
        device = checked_device(options.device, count_gpus(options.device))
    except UsageError as error:
        parser.error(str(error))
    device = "cuda" if device == "auto" else device
    print(f"{os.cpu_count()} cores, {platform.machine()}, torch {torch.__version__}")
    # SciPy and the peers use one thread. Benchmarks that use more cores say so.
    torch.set_num_threads(1)
    # Workers do this; the peers get it too, or page faults would count against them alone.
    keep_freed_memory()
    for name in options.names or (DEFAULT if device == "cpu" else ()):
        print(f"\n# {name}, on the CPU\n", flush=True)
        import_module(f"benchmarks.{name}").main(options.repeats)
    if device != "cpu":
        print(f"\n# {torch.cuda.get_device_name(device)}\n", flush=True)
        try:
            import_module("benchmarks.gpu").main(options.repeats, device)
        except UsageError as error:
            parser.error(str(error))


if __name__ == "__main__":
    main()
