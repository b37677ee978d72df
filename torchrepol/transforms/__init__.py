"""Batched, seeded and differentiable ECG augmentations.

Each transform takes an `ECGBatch` and returns one. Given `nn.Examples`, it returns `Examples` whose
beats are updated to match. The amount of a transform can be a number; a tensor with one value, or
one for each record, which then gets a gradient; or a range `(low, high)`, from which each call
draws a value for each record.
"""

from torchrepol.transforms.noise import AddNoise
from torchrepol.transforms.repolarization import ScaleT, ShiftST, StretchT
from torchrepol.transforms.timing import Crop, Shift

__all__ = ["AddNoise", "Crop", "ScaleT", "Shift", "ShiftST", "StretchT"]
