"""The configuration of a training run."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any, Literal

from pydantic import Field

from torchrepol.config import load_settings, read_toml
from torchrepol.settings import Settings

SPECTRAL_FEATURES = ("aune_2_5", "aune_10_35", "f99_hz")


class SimulatedCohort(Settings):
    """The cohort that is simulated without a manifest. Half its patients have notched T waves."""

    patients: int = Field(80, ge=4)
    records_each: int = Field(2, ge=1)
    duration_s: float = 10.0
    interference_hz: float = Field(25.0, gt=0, lt=100)
    """The frequency of the added interference, such as that from railway power lines."""
    interference_mv: float = Field(0.12, ge=0)
    """The largest amplitude of the interference. Each record gets its own, up to this."""


class Training(Settings):
    """Every setting of `torchrepol train`."""

    seed: int = Field(0, ge=0)
    task: Literal["classification", "regression"] = "classification"
    label: str = "group"
    """The manifest's column of classes, or of numbers for a regression."""
    patient: str = "patient"
    """The manifest's column of patient identifiers; empty if each patient has one record."""
    held_out: float = Field(0.4, gt=0, lt=1)
    """The share of each class's patients that is kept out of training."""
    low_hz: float = 0.5
    high_hz: float = 40.0
    order: int = 2
    frozen: bool = False
    """Whether the cut-offs of the band-pass are fixed instead of learned."""
    features: tuple[str, ...] = SPECTRAL_FEATURES
    """The features of the model: any names that `IndexFeatures` accepts."""
    choose_features: bool = True
    """Whether the default features are replaced by others if many records lack them."""
    analysis: str = ""
    """The analysis configuration, by name or file; empty for the default."""
    epochs: int = Field(8, ge=1)
    batch_size: int = Field(24, ge=2)
    learning_rate: float = Field(0.1, gt=0)
    front_end_learning_rate: float = Field(0.1, gt=0)
    """The learning rate for the logarithms of the cut-offs."""
    simulation: SimulatedCohort = SimulatedCohort()


def load_training(
    path: Path | None = None,
    overrides: Mapping[str, Any] | None = None,
    *,
    defaults: Training | None = None,
) -> Training:
    """The defaults, then a file's settings, then overrides by dotted key."""
    stated = {**(read_toml(path) if path else {}), **(overrides or {})}
    # Features that were asked for stay, even if they are the default ones.
    named = "features" in stated and "choose_features" not in stated
    kept = {"choose_features": False} if named else {}
    return load_settings(defaults or Training(), path, {**kept, **(overrides or {})})
