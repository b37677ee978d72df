"""PyTorch modules, losses and a dataset, for training models on the indices."""

from torchrepol.nn.beats import AlignedBeats, BeatWindows, Delineate, MedianBeat, MedianBeats
from torchrepol.nn.data import ECGDataset
from torchrepol.nn.examples import Examples, collate
from torchrepol.nn.features import Features, IndexFeatures
from torchrepol.nn.layer import IndexLayer
from torchrepol.nn.losses import IndexLoss, WarpLoss
from torchrepol.nn.stages import BandPass, FindBeats, Prepare, RemoveFWaves, Resample

__all__ = [
    "AlignedBeats",
    "BandPass",
    "BeatWindows",
    "Delineate",
    "ECGDataset",
    "Examples",
    "Features",
    "FindBeats",
    "IndexFeatures",
    "IndexLayer",
    "IndexLoss",
    "MedianBeat",
    "MedianBeats",
    "Prepare",
    "RemoveFWaves",
    "Resample",
    "WarpLoss",
    "collate",
]
