"""The JSON file that gives the rate and the columns of a table of samples, as BIDS defines it."""

import json
import math
from pathlib import Path
from typing import Any

from torchrepol.errors import ReadError
from torchrepol.io import limits, packed
from torchrepol.io.text import dialect
from torchrepol.io.text.preamble import Preamble, SignalColumn

_KINDS = ("_physio", "_stim")
# A recording lies in sub-*/ses-*/func/ at the deepest.
_FOLDERS_ABOVE = 3


def side_files(table: Path) -> list[Path]:
    """The JSON side files, the farthest first. In BIDS, those in parent folders are inherited."""
    if table.suffix.lower() not in (".tsv", ".csv") or not packed.is_file(table):
        return []
    if not table.stem.endswith(_KINDS):
        return list(filter(packed.is_file, [table.with_suffix(".json")]))
    parts, found = table.stem.split("_"), []
    for folder in table.parents[: _FOLDERS_ABOVE + 1]:
        inside = packed.entries(folder)
        names = inside[1] if inside else (each.name for each in folder.glob(f"*{parts[-1]}.json"))
        shared = (n for n in names if {*n.removesuffix(".json").split("_")} <= {*parts})
        found += [folder / name for name in sorted(shared, key=len, reverse=True)]
        if packed.is_file(folder / "dataset_description.json"):
            break
    return found[::-1]


def described(table: Path) -> Preamble | None:
    """What the side files say; None without any that gives a rate."""
    stated: dict[str, Any] = {}
    for file in side_files(table):
        try:
            stated |= json.loads(dialect.decode(packed.read_bytes(file, limits.MAX_HEADER_BYTES)))
        except (ValueError, TypeError, RecursionError, ReadError):
            if table.stem.endswith(_KINDS):  # Any other may be no side file at all.
                raise ReadError(f"{file.name} is not a JSON object") from None
    if "SamplingFrequency" not in stated:
        return None
    try:
        fs, names = float(stated["SamplingFrequency"]), stated.get("Columns", [])
        columns = [SignalColumn(name.strip(), _unit(stated.get(name, {}))) for name in names]
    except (ValueError, TypeError, AttributeError, OverflowError):
        fs = math.nan
    if not (0 < fs < math.inf and isinstance(names, list)):
        raise ReadError("its JSON file needs a number as SamplingFrequency, and a list as Columns")
    return Preamble(fs, columns)


def _unit(about: dict[str, Any]) -> str:
    unit = str(about.get("Units", ""))
    return "" if unit == "n/a" else unit
