"""What a simulator returns."""

from dataclasses import dataclass, field

from torchrepol.records import Record
from torchrepol.simulate.heart import Array


@dataclass(frozen=True, eq=False)
class Simulation:
    """A simulated record with its true values."""

    record: Record
    """The ECG."""
    r_s: Array
    """`(beat,)`: the time of every QRS complex in seconds, including ectopic ones."""
    truth: dict[str, float | str]
    """True values, under the names of the columns that estimate them, and the model's settings."""
    details: dict[str, Array] = field(default_factory=dict)
    """Further arrays, which each simulator's documentation lists."""
