"""The band-pass that all stages share, with its notches."""

from typing import Annotated, Literal, Self

from pydantic import BeforeValidator, Field, model_validator
from torch import Tensor

from torchrepol.ops import filters
from torchrepol.settings import Settings

WORKING_RATE_HZ = 200
LOWEST_RATE_HZ = 100
Rate = Annotated[
    Literal["working", "source"], BeforeValidator(lambda word: "source" if word == "file" else word)
]
"""200 Hz, or the rate of the recording. Releases 0.1 and 0.2 also called the latter `file`."""


class Band(Settings):
    """A Butterworth band-pass, run forwards and backwards."""

    low_hz: float = Field(0.5, ge=0.05, le=5)
    """The lower cut-off frequency."""
    high_hz: float = Field(40.0, ge=10, lt=LOWEST_RATE_HZ / 2)
    """The upper cut-off frequency."""
    order: int = Field(3, ge=1, le=8)
    """The order of the Butterworth design. The band-pass has twice as many poles."""

    def gain(self, frequency_hz: Tensor, fs: float) -> Tensor:
        return filters.butterworth_gain(
            frequency_hz, fs=fs, low_hz=self.low_hz, high_hz=self.high_hz, order=self.order
        )

    def settling_time_s(self, fs: float) -> float:
        return filters.settling_time_s([self.low_hz, self.high_hz], fs=fs, order=self.order)

    def contains(self, other: "Band") -> bool:
        wider = self.low_hz <= other.low_hz and self.high_hz >= other.high_hz
        return wider and self.order <= other.order


class FilterSettings(Band):
    """The zero-phase band-pass and notch filters that are applied before all other steps."""

    mains_hz: tuple[float, ...] = (50.0, 60.0)
    """The mains frequencies to remove with notch filters. The default band-pass alone would leave a
    fifth of the amplitude at 50 Hz."""

    @model_validator(mode="after")
    def _notches_spare_the_band(self) -> Self:
        if any(hz < 10 for hz in self.mains_hz):
            raise ValueError("mains_hz below 10 Hz would distort the T wave")
        return self
