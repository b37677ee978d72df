"""Simulated ECGs whose true indices are known."""

from torchrepol.simulate.anatomy import Anatomy
from torchrepol.simulate.atria import f_waves
from torchrepol.simulate.cohort import write_cohort
from torchrepol.simulate.holter import simulate_holter
from torchrepol.simulate.presets import PRESETS, preset
from torchrepol.simulate.resting import simulate_ecg, simulate_t_waves
from torchrepol.simulate.result import Simulation

__all__ = [
    "PRESETS",
    "Anatomy",
    "Simulation",
    "f_waves",
    "preset",
    "simulate_ecg",
    "simulate_holter",
    "simulate_t_waves",
    "write_cohort",
]
