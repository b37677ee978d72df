"""The indices as a scikit-learn transformer. It needs the `sklearn` extra."""

from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, Self

import numpy as np
import torch

from torchrepol.config import Config
from torchrepol.errors import UsageError, install_advice
from torchrepol.nn.features import IndexFeatures
from torchrepol.nn.sources import in_batches
from torchrepol.records import ECGBatch

try:
    from sklearn.base import BaseEstimator, TransformerMixin
except ImportError as error:
    raise ImportError(
        f"tr.sklearn needs scikit-learn: {install_advice('sklearn')}", name="sklearn"
    ) from error

__all__ = ["IndexTransformer"]


class IndexTransformer(TransformerMixin, BaseEstimator):
    """A scikit-learn transformer from ECGs to a table of their indices.

    Each row depends on its own record alone, and `fit` learns nothing. A value that cannot be
    computed is NaN, so follow it with an imputer, or with a model that accepts NaN.

    Parameters
    ----------
    names : sequence of str
        The features, as for `tr.nn.IndexFeatures`.
    fs : float
        The sampling rate in Hz.
    leads : sequence of str
        The names of the input's leads.
    units : str or float, optional
        `"mV"`, `"uV"`, `"V"`, or the size of one count in mV. Integers need it, and floats are
        taken as mV without it. With `"unknown"`, only intervals are measured.
    config : Config, str or Path, optional
        The settings of the analysis: a `Config`, the name of a shipped configuration, or a TOML
        file.
    device : str
        The torch device on which the indices are computed.

    Examples
    --------
    >>> import torchrepol as tr
    >>> record = tr.simulate.simulate_ecg(seed=0, duration_s=10, fs=250).record
    >>> indices = IndexTransformer(["qt_ms", "tmr"], fs=250, leads=record.leads)
    >>> indices.set_output(transform="pandas").fit_transform([record.signal.numpy()]).notna()
       qt_ms    tmr
    0   True  False
    """

    def __init__(
        self,
        names: Sequence[str],
        *,
        fs: float,
        leads: Sequence[str],
        units: str | float | None = None,
        config: Config | str | Path | None = None,
        device: str = "cpu",
    ) -> None:
        self.names, self.fs, self.leads = names, fs, leads
        self.units, self.config, self.device = units, config, device

    def fit(self, X: Any, y: Any = None) -> Self:
        """Check the names and the settings. Nothing is learned.

        Parameters
        ----------
        X, y
            Ignored.

        Returns
        -------
        IndexTransformer
            This transformer.
        """
        self._layer()
        return self

    @torch.no_grad()
    def transform(self, X: Any) -> np.ndarray:
        """Measure the indices of each record.

        Parameters
        ----------
        X : array of shape (record, lead, time), or list of arrays of shape (lead, time)
            The ECGs. In a list they may differ in length.

        Returns
        -------
        ndarray, shape (record, feature)
            The indices in their own units, with NaN where there is no value.
        """
        layer = self._layer()
        parts = [layer(batch.to(self.device)).values for batch in in_batches(self._singles(X))]
        if not parts:
            raise UsageError("X: expected at least one record, got none")
        return torch.cat(parts).double().numpy(force=True)

    def get_feature_names_out(self, input_features: Any = None) -> np.ndarray:
        """Get the names of the output's columns.

        Parameters
        ----------
        input_features
            Ignored.

        Returns
        -------
        ndarray of str, shape (feature,)
            The names of the features.
        """
        return np.array(self._layer().names, dtype=object)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.requires_fit = tags.input_tags.two_d_array = False
        tags.input_tags.allow_nan = tags.input_tags.three_d_array = True
        return tags

    def _layer(self) -> IndexFeatures:
        return IndexFeatures(self.names, self.config)

    def _singles(self, records: Any) -> Iterator[ECGBatch]:
        for each in records:
            signal = each if isinstance(each, torch.Tensor) else np.asarray(each)
            if signal.ndim != 2:
                raise UsageError(
                    "X: expected (record, lead, time), or a list of (lead, time), got a record of "
                    f"shape {tuple(signal.shape)}"
                )
            yield ECGBatch.from_tensor(signal[None], fs=self.fs, leads=self.leads, units=self.units)
