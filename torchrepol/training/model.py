"""Front end, index features and linear model, and their checkpoint."""

import math
import pickle
from collections.abc import Sequence
from pathlib import Path
from typing import Self

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional

from torchrepol.config import Config
from torchrepol.ecg.beats import Beats
from torchrepol.errors import UsageError
from torchrepol.io import storage
from torchrepol.nn import BandPass, Examples, Features, IndexFeatures
from torchrepol.ops import masked_mean, masked_variance
from torchrepol.ops.safe import safe_divide, safe_sqrt
from torchrepol.records import ECGBatch
from torchrepol.training.settings import Training
from torchrepol.version import VERSION

CHECKPOINT_VERSION = 2
"""Version 1 had no `task` and no `choose_features` in its settings, and is read as it is."""


class Standardize(nn.Module):
    """Standardize `(record, feature)` values to mean 0 and SD 1. A missing value becomes 0.

    In training mode each batch's own mean and SD are used, so the front end gains nothing by
    shifting a feature for all records. Otherwise they are those of the last call to `fit`.
    """

    mean: Tensor
    sd: Tensor

    def __init__(self, n_features: int) -> None:
        super().__init__()
        self.register_buffer("mean", torch.zeros(n_features))
        self.register_buffer("sd", torch.ones(n_features))

    def fit(self, values: Tensor) -> None:
        self.mean, self.sd = _moments(values.detach())

    def forward(self, values: Tensor) -> Tensor:
        mean, sd = _moments(values) if self.training else (self.mean, self.sd)
        return safe_divide(torch.where(values.isfinite(), values - mean, 0), sd)


def _moments(values: Tensor) -> tuple[Tensor, Tensor]:
    valid = values.isfinite()
    variance = masked_variance(values, valid, dim=0)
    return masked_mean(values, valid, dim=0), safe_sqrt(variance)


class Model(nn.Module):
    """A learnable band-pass, the indices, and a linear model on them: what `train` fits.

    Parameters
    ----------
    settings : Training
        The training settings, which name the task, the features and the initial band.
    analysis : Config
        The settings by which the features are measured.
    classes : sequence of str
        The names of the classes. For a regression, the name of the label alone.
    """

    def __init__(self, settings: Training, analysis: Config, classes: Sequence[str]) -> None:
        super().__init__()
        self.settings, self.classes = settings, tuple(classes)
        self.front_end = BandPass(
            low_hz=settings.low_hz, high_hz=settings.high_hz, order=settings.order
        ).requires_grad_(not settings.frozen)
        self.features = IndexFeatures(settings.features, analysis)
        self.standardize = Standardize(len(settings.features))
        self.classifier = nn.Linear(len(settings.features), len(classes))
        for parameter in self.classifier.parameters():
            nn.init.zeros_(parameter)
        # The mean and SD of a numeric label, so that one learning rate suits any unit.
        self.label_moments = Standardize(1) if settings.task == "regression" else None

    @torch.no_grad()
    def limit_band(self) -> None:
        """Clamp the learned cut-offs to the band of the analysis, which removes the rest anyway."""
        band = self.features.config.filter
        if not self.settings.frozen:
            self.front_end.log_low_hz.clamp_(min=math.log(band.low_hz))
            self.front_end.log_high_hz.clamp_(max=math.log(band.high_hz))

    def explain(self, batch: ECGBatch, beats: Beats | None = None) -> Features:
        """Measure the features behind the band-pass, with the reasons for missing ones.

        Parameters
        ----------
        batch : ECGBatch
            The records, with a signal of shape (record, lead, time) in mV.
        beats : Beats, optional
            The beats, if they were found earlier. By default they are found in the unfiltered
            batch.

        Returns
        -------
        Features
            The features. Their gradient reaches the samples and the cut-offs.
        """
        beats = self.features.find_beats(batch) if beats is None else beats
        return self.features(self.front_end(batch), beats)

    def measure(self, batch: ECGBatch, beats: Beats | None = None) -> Tensor:
        """Measure the features behind the band-pass.

        Parameters
        ----------
        batch : ECGBatch
            The records, with a signal of shape (record, lead, time) in mV.
        beats : Beats, optional
            The beats of these records, if they were found earlier. Beat detection is then skipped.

        Returns
        -------
        Tensor, shape (record, feature)
            The features in their own units, with NaN where one is missing.
        """
        return self.explain(batch, beats).values.to(self.classifier.weight.dtype)

    def classify(self, values: Tensor) -> Tensor:
        """Apply the linear model to measured features.

        Parameters
        ----------
        values : Tensor, shape (record, feature)
            The output of `measure`.

        Returns
        -------
        Tensor, shape (record, class)
            The logits. For a regression, the estimates of the label, of shape (record, 1).
        """
        scores, label = self.classifier(self.standardize(values)), self.label_moments
        return scores if label is None else label.mean + label.sd * scores

    def forward(self, batch: ECGBatch, beats: Beats | None = None) -> Tensor:
        """Filter a batch, measure its features and apply the linear model.

        Parameters
        ----------
        batch : ECGBatch
            The records, with a signal of shape (record, lead, time) in mV.
        beats : Beats, optional
            The beats of these records, if they were found earlier. Beat detection is then skipped.

        Returns
        -------
        Tensor, shape (record, class)
            The logits. For a regression, the estimates of the label, of shape (record, 1).
        """
        return self.classify(self.measure(batch, beats))

    def loss(self, values: Tensor, examples: Examples) -> Tensor:
        """Compute the training loss.

        Parameters
        ----------
        values : Tensor, shape (record, feature)
            The output of `measure`.
        examples : Examples
            The same records, with their labels or targets.

        Returns
        -------
        scalar Tensor
            The cross-entropy. For a regression, the mean squared error divided by the label's
            variance.
        """
        if self.label_moments is None:
            assert examples.labels is not None
            return functional.cross_entropy(self.classify(values), examples.labels)
        assert examples.targets is not None
        return ((self.classify(values) - examples.targets) / self.label_moments.sd).square().mean()

    @torch.no_grad()
    def predictions(self, values: Tensor) -> dict[str, np.ndarray]:
        """Turn measured features into the columns of a table of predictions.

        Parameters
        ----------
        values : Tensor, shape (record, feature)
            The output of `measure`.

        Returns
        -------
        dict of str to ndarray
            Each class's probability as `p_<class>`, or `predicted` for a regression.
        """
        scores = self.classify(values)
        if self.label_moments is not None:
            return {"predicted": scores[:, 0].cpu().numpy()}
        probabilities = scores.softmax(-1).T.cpu().numpy()
        return {f"p_{name}": each for name, each in zip(self.classes, probabilities, strict=True)}

    def save(self, path: Path) -> None:
        """Write a checkpoint atomically. It holds only tensors and plain values.

        Parameters
        ----------
        path : Path
            The file to write.
        """
        checkpoint = {
            "version": CHECKPOINT_VERSION,
            "torchrepol": VERSION,
            "training": self.settings.model_dump(mode="json"),
            "analysis": self.features.config.model_dump(mode="json"),
            "classes": list(self.classes),
            "state": {name: tensor.cpu() for name, tensor in self.state_dict().items()},
        }
        with storage.replacing(Path(path)) as file:
            torch.save(checkpoint, file)

    @classmethod
    def load(cls, path: str | Path) -> Self:
        """Load a checkpoint.

        Parameters
        ----------
        path : str or Path
            The `checkpoint.pt` that `torchrepol train` wrote.

        Returns
        -------
        Model
            The model, on the CPU and in evaluation mode.
        """
        try:
            saved = torch.load(path, weights_only=True)
        except (OSError, EOFError, RuntimeError, pickle.UnpicklingError) as error:
            raise UsageError(f"{path}: not a checkpoint ({type(error).__name__})") from error
        version = saved.get("version") if isinstance(saved, dict) else None
        if version not in (1, CHECKPOINT_VERSION):
            raise UsageError(f"{path}: expected version 1 or {CHECKPOINT_VERSION}, got {version}")
        analysis = Config.model_validate(saved["analysis"])
        model = cls(Training.model_validate(saved["training"]), analysis, saved["classes"])
        model.load_state_dict(saved["state"])
        return model.eval()
