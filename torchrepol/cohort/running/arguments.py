"""Checking what was asked for, before any work is done."""

import logging
import math
from collections.abc import Iterable, Mapping
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import torch

from torchrepol import io
from torchrepol.cohort.running.in_memory import in_memory_inputs
from torchrepol.config import Config, load_config
from torchrepol.errors import UsageError
from torchrepol.io.channels import checked_order, checked_unit
from torchrepol.leads import canonical
from torchrepol.records import ECGBatch, Record

log = logging.getLogger("torchrepol")

Paths = str | Path | Iterable[str | Path]
Inputs = Paths | ECGBatch | Record | Iterable[ECGBatch | Record]


def as_paths(paths: Paths, *, argument: str) -> list[Path]:
    listed = list(paths) if isinstance(paths, Iterable) and not isinstance(paths, str) else [paths]
    for path in listed:
        if not isinstance(path, str | PathLike) or path == "":
            got = "an empty one" if isinstance(path, str) else f"a {type(path).__name__}"
            raise UsageError(f"{argument}: expected paths, got {got}")
    return [Path(path) for path in listed]


def as_optional_path(path: str | Path | None, *, argument: str) -> Path | None:
    return None if path is None else as_paths([path], argument=argument)[0]


def as_names(names: str | Iterable[str]) -> tuple[str, ...]:
    """A list, or one string with commas."""
    listed = names.split(",") if isinstance(names, str) else names
    return tuple(dict.fromkeys(name.strip() for name in listed if name.strip()))


def as_leads(leads: str | Iterable[str] | None) -> tuple[str, ...] | None:
    if leads is None:
        return None
    if not (names := as_names(leads)):
        raise UsageError("leads: expected names such as ii,v2, got none")
    return tuple(dict.fromkeys(map(canonical, names)))


def as_inputs(inputs: Inputs) -> list[Any]:
    """A list of paths, or one of records and batches."""
    single = isinstance(inputs, str | ECGBatch | Record | np.ndarray | torch.Tensor)
    listed: list[Any] = list(inputs) if isinstance(inputs, Iterable) and not single else [inputs]
    if any(isinstance(each, np.ndarray | torch.Tensor) for each in listed):
        raise UsageError(
            "inputs: expected paths, records or an ECGBatch, got an array, which has no rate and "
            "no lead names; see tr.ECGBatch.from_tensor(x, fs=, leads=)"
        )
    if others := [each for each in listed if not isinstance(each, ECGBatch | Record)]:
        if len(others) < len(listed):
            got = type(others[0]).__name__
            raise UsageError(f"inputs: expected only records and batches, got a {got} among them")
        return as_paths(others, argument="inputs")
    return listed


def gather_inputs(
    given: list[Any],
    manifest: str | Path | None,
    *,
    encoding: str | None = None,
    path_column: str | None = None,
) -> io.Listing:
    """The cohort, from what `as_inputs` gave or else from the manifest."""
    if bool(given) == (manifest is not None):
        got = "both" if given else "neither"
        raise UsageError(f"expected files or folders of ECGs, or else a manifest, got {got}")
    if manifest is not None:
        (path,) = as_paths([manifest], argument="manifest")
        return io.Listing(io.read_manifest(path, encoding=encoding, path_column=path_column), [])
    if path_column is not None:
        raise UsageError("path_column: names a column of the manifest, but none was given")
    if not isinstance(given[0], Path):
        found, place = io.Listing(in_memory_inputs(given), []), "the batch"
    else:
        found, place = io.list_inputs(given), ", ".join(map(str, given))
    if not found.inputs:
        raise UsageError("; ".join(filter(None, [f"no ECG records in {place}", found.note])))
    if found.note:
        log.warning("warning: %s", found.note)
    return found


def only_named(entries: Iterable[io.Input], names: Iterable[str]) -> list[io.Input]:
    """The inputs of these names, in the cohort's order."""
    wanted = {names} if isinstance(names, str) else set(names)
    chosen = [entry for entry in entries if entry.name in wanted]
    if unknown := wanted.difference(entry.name for entry in chosen):
        raise UsageError(f"only: the cohort has no record named {min(map(repr, unknown))}")
    if not chosen:
        raise UsageError("only: expected the names of records, got none")
    return chosen


def resolve_config(
    source: Config | str | Path | None,
    overrides: Mapping[str, Any] | None,
    indices: str | Iterable[str] | None = None,
) -> Config:
    chosen = {} if indices is None else {"indices": [name.lower() for name in as_names(indices)]}
    config = load_config(source, overrides={**(overrides or {}), **chosen})
    # The same families in another order are the same settings.
    return config.model_copy(update={"indices": config.indices and tuple(config.chosen())})


def resolve_reading(
    fs: float | None,
    units: str | None,
    lead_order: str | Iterable[str] | None = None,
    *,
    demographics: bool = False,
    start_s: float | None = None,
    end_s: float | None = None,
) -> dict[str, Any]:
    """The options of `Input.read`, as `run.json` keeps them."""
    if fs is not None and not (isinstance(fs, int | float) and 0 < fs < math.inf):
        raise UsageError(f"fs: expected a positive rate in Hz, got {fs!r}")
    if units is not None:
        checked_unit(units)
    reading: dict[str, Any] = {"fs": fs and float(fs), "units": units}
    if lead_order is not None:
        reading["lead_order"] = list(checked_order(lead_order))
    for name, seconds in {"start_s": start_s, "end_s": end_s}.items():
        if seconds is not None:
            if not (isinstance(seconds, int | float) and 0 <= seconds < math.inf):
                raise UsageError(
                    f"{name}: expected seconds from the record's start, got {seconds!r}"
                )
            reading[name] = float(seconds)
    if end_s is not None and end_s <= (start_s or 0):
        raise UsageError(f"end_s: expected more than {start_s or 0:g}, got {end_s:g}")
    return reading | {"demographics": True} if demographics else reading
