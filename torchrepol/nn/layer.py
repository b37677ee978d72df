"""The indices as a layer from a tensor to a tensor."""

from collections.abc import Iterable, Sequence
from pathlib import Path

import torch
from torch import Tensor, nn

from torchrepol.config import Config
from torchrepol.nn.eager import eager
from torchrepol.nn.features import IndexFeatures
from torchrepol.ops.masked import masked_mean
from torchrepol.ops.safe import safe_divide, safe_sqrt
from torchrepol.records import ECGBatch

# The running mean and SD reflect about this many of the latest values of each feature.
_MEMORY = 1000


class IndexLayer(nn.Module):
    """Map a signal tensor to standardized indices and their mask, for use in `nn.Sequential`.

    Each feature x becomes (x − mean) / SD. The mean and the SD are running estimates, which each
    call in training mode updates and which `state_dict` saves. Both modes use them, so batches of
    any size work. They start at 0 and 1.

    Parameters
    ----------
    names : iterable of str
        The features, as for `IndexFeatures`.
    config : Config, str or Path, optional
        The settings of the analysis: a `Config`, the name of a shipped configuration, or a TOML
        file.
    fs : float
        The sampling rate in Hz.
    leads : sequence of str
        The names of the input's leads.
    standardize : bool
        If false, the features stay in their own units.

    Notes
    -----
    The gradient reaches the samples, as in `IndexFeatures`.

    Examples
    --------
    >>> import torchrepol as tr
    >>> records = [tr.simulate.simulate_ecg(seed=n, duration_s=10, fs=250).record for n in (0, 1)]
    >>> layer = IndexLayer(["qt_ms", "hr_bpm", "tmr"], fs=250, leads=records[0].leads)
    >>> signal = torch.stack([record.signal for record in records])
    >>> layer(signal)[0].abs().round()
    tensor([1., 1., 0., 0., 0., 1.])
    >>> nn.Sequential(layer, nn.Linear(layer.out_features, 1))(signal).shape
    torch.Size([2, 1])
    """

    mean: Tensor
    sd: Tensor
    count: Tensor

    def __init__(
        self,
        names: Iterable[str],
        config: Config | str | Path | None = None,
        *,
        fs: float,
        leads: Sequence[str],
        standardize: bool = True,
    ) -> None:
        super().__init__()
        self.features = IndexFeatures(names, config)
        self.fs, self.leads, self.standardize = fs, leads, standardize
        n_features = len(self.features.names)
        self.out_features = 2 * n_features
        self.register_buffer("mean", torch.zeros(n_features))
        self.register_buffer("sd", torch.ones(n_features))
        self.register_buffer("count", torch.zeros(n_features, dtype=torch.long))

    @eager
    def forward(self, signal: Tensor) -> Tensor:
        """Measure and standardize the features.

        Parameters
        ----------
        signal : Tensor, shape (record, lead, time)
            The ECGs in mV.

        Returns
        -------
        Tensor, shape (record, 2 × feature)
            The first half holds the features, with 0 for a missing one. The second half is 1 where
            a feature is missing, and 0 elsewhere.
        """
        found = self.features(ECGBatch.from_tensor(signal, fs=self.fs, leads=self.leads))
        values = torch.where(found.valid, found.values, 0)
        if self.standardize:
            if self.training:
                self._update(values.detach(), found.valid)
            mean, sd = (x.to(values, copy=True) for x in (self.mean, self.sd))
            values = safe_divide(values - mean, sd) * found.valid
        output = torch.cat([values, ~found.valid], -1)
        # The next layer's weights have the type of the input.
        return output.to(signal.dtype) if isinstance(signal, Tensor) else output

    def _update(self, values: Tensor, valid: Tensor) -> None:
        """Pool the moments so far with the batch's, each weighted by its count."""
        added = valid.sum(0)
        share = added / (self.count + added).clamp(min=1)
        mean = masked_mean(values, valid, dim=0)
        variance, step = masked_mean((values - mean).square(), valid, dim=0), mean - self.mean
        earlier = self.sd.to(values).square() + share * step.square()
        self.sd.copy_(safe_sqrt((1 - share) * earlier + share * variance))
        self.mean.copy_(self.mean + share * step)
        self.count.add_(added).clamp_(max=_MEMORY)

    def extra_repr(self) -> str:
        return f"fs={self.fs:g}, standardize={self.standardize}"
