"""Score the default analysis against the annotations of public ECG databases."""

import argparse
import os
import sys
from collections.abc import Sequence
from importlib import import_module
from pathlib import Path

from validation.needs import NEEDS, why_missing


def main(words: Sequence[str] | None = None) -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help=f"default: all of {', '.join(NEEDS)}")
    parser.add_argument(
        "--data",
        type=Path,
        default=os.environ.get("TORCHREPOL_DATA") or None,
        help="the folder of the databases; default: TORCHREPOL_DATA",
    )
    arguments = parser.parse_args(words)
    if arguments.data is None:
        parser.error("no data folder: pass --data or set TORCHREPOL_DATA")
    if not arguments.data.is_dir():
        parser.error(f"--data: {arguments.data} is not a folder")
    if unknown := [name for name in arguments.names if name not in NEEDS]:
        parser.error(f"no validation named {', '.join(unknown)}; choose from {', '.join(NEEDS)}")

    left_out = []
    for name in arguments.names or NEEDS:
        print(f"\n# {name}\n", flush=True)
        if missing := why_missing(arguments.data, NEEDS[name].required):
            print(f"Left out, since the data folder lacks {missing}.")
            left_out.append(name)
            continue
        if missing := why_missing(arguments.data, NEEDS[name].optional):
            print(f"On fewer records than in the manual, since the data folder lacks {missing}.\n")
        import_module(f"validation.{name}").main(arguments.data)
    if left_out:
        print(f"\nLeft out: {', '.join(left_out)}.")
    # A run of everything does what it can, but a validation that was asked for by name must run.
    return int(bool(left_out and arguments.names))


if __name__ == "__main__":
    sys.exit(main())
