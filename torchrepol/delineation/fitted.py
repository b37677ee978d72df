"""The neural networks' weights and the calibration of their expected error.

`scripts/fit.py` writes them, and docs/model-card.md describes them.
"""

import hashlib
import json
import tomllib
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from functools import cache
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from torchrepol.ops.constants import constant

PATH = Path(__file__).with_name("fitted.toml")
Constants = Mapping[str, Mapping[str, Any]]
"""Sections of named numbers and tables."""

_on_trial: list[Constants] = []


def section(name: str) -> Mapping[str, Any]:
    return (_on_trial[-1] if _on_trial else _shipped())[name]


@cache
def version() -> str:
    """A digest of the shipped numbers, so that retrained weights cannot keep an old version."""
    return hashlib.sha256(json.dumps(_shipped(), sort_keys=True).encode()).hexdigest()[:8]


@constant
def tensors(name: str, dtype: torch.dtype, device: torch.device) -> dict[str, Tensor]:
    """The section's tables, which reach the device in one copy."""
    tables = {key: torch.tensor(x, dtype=dtype, device="cpu") for key, x in section(name).items()}
    flat = torch.cat([table.flatten() for table in tables.values()]).to(device)
    parts = flat.split([table.numel() for table in tables.values()])
    return {key: part.view(tables[key].shape) for key, part in zip(tables, parts, strict=True)}


def linear(name: str, evidence: Mapping[str, Tensor]) -> Tensor:
    """The section's `intercept`, plus each piece of evidence times its weight."""
    weights = section(name)
    return sum((weights[key] * value for key, value in evidence.items()), weights["intercept"])


@contextmanager
def on_trial(constants: Constants) -> Iterator[None]:
    """Use other constants in this process, as when scoring a fold of the cross-validation."""
    _on_trial.append(constants)
    tensors.cache_clear()  # type: ignore[attr-defined]
    try:
        yield
    finally:
        _on_trial.pop()
        tensors.cache_clear()  # type: ignore[attr-defined]


@cache
def _shipped() -> Constants:
    return tomllib.loads(PATH.read_text("utf-8"))
