"""The indices as a differentiable layer."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from pathlib import Path

import torch
from torch import Tensor, nn

from torchrepol import pipeline
from torchrepol.config import Config, load_config
from torchrepol.ecg.beats import Beats
from torchrepol.errors import UsageError
from torchrepol.indices.base import Reasons, first_that_holds
from torchrepol.nn.eager import eager
from torchrepol.nn.stages import FindBeats, Prepare
from torchrepol.records import ECGBatch


@dataclass(frozen=True, eq=False)
class Features:
    """The indices of a batch. `features["qt_ms"]` gives one of them, of shape `(record,)`."""

    values: Tensor
    """`(record, feature)`: the indices in their own units; NaN where there is no value."""
    valid: Tensor
    """`(record, feature)`: whether there is a value."""
    names: tuple[str, ...]
    """The name of each feature."""
    beats: Beats = field(repr=False)
    """The beats that were used. Pass them in again to skip detection."""
    _reasons: tuple[Reasons, ...] = field(repr=False)

    def __getitem__(self, name: str) -> Tensor:
        if name not in self.names:
            raise UsageError(f"expected one of the features {', '.join(self.names)}, got {name!r}")
        return self.values[:, self.names.index(name)]

    def __contains__(self, name: str) -> bool:
        return name in self.names

    @property
    def reasons(self) -> list[dict[str, str]]:
        """For each record, why each of its missing features is missing."""
        by_feature = [first_that_holds(reasons) for reasons in self._reasons]
        return [
            {name: text for name, text, ok in zip(self.names, texts, valid, strict=True) if not ok}
            for *texts, valid in zip(*by_feature, self.valid.tolist(), strict=True)
        ]


class IndexFeatures(nn.Module):
    """Measure columns of `results.csv` as a differentiable function of the signal.

    Naming a feature selects its family as `--indices` does, whatever the record's length.

    Parameters
    ----------
    names : iterable of str
        Any of `IndexFeatures.available`; `hr_bpm`, which has no gradient; or a column of
        `leads.csv` in one lead, such as `st_uv@V2`.
    config : Config, str or Path, optional
        The settings of the analysis: a `Config`, the name of a shipped configuration, or a TOML
        file.
    front_end : callable, optional
        A filter or denoiser, from `ECGBatch` to `ECGBatch`, that is applied before measuring. Beats
        are detected in its input, so cached beats give the same values as newly detected ones.

    Notes
    -----
    The gradient reaches the samples and the front end. The selection of beats, windows and leads is
    not differentiable. Padding, damaged samples and records without a value get a gradient of zero.

    Examples
    --------
    >>> import torchrepol as tr
    >>> batch = tr.ECGBatch.from_records([tr.simulate.simulate_ecg(seed=0, duration_s=10).record])
    >>> features = IndexFeatures(["qt_ms", "tmr", "st_uv@V2"])(batch)
    >>> features.valid, features["qt_ms"].shape
    (tensor([[ True, False,  True]]), torch.Size([1]))
    """

    available = tuple(pipeline.FEATURES)
    """The indices of a whole record that can be asked for."""

    def __init__(
        self,
        names: Iterable[str],
        config: Config | str | Path | None = None,
        *,
        front_end: Callable[[ECGBatch], ECGBatch] | None = None,
    ) -> None:
        super().__init__()
        self.names = (names,) if isinstance(names, str) else tuple(names)
        self._described = pipeline.checked_features(self.names, argument="names")
        # The heart rate and the leads' values need no more than `intervals` does.
        families = dict.fromkeys(
            pipeline.FEATURES.get(name, pipeline.FEATURES["qt_ms"]).family for name in self.names
        )
        self.config = load_config(config, overrides={"indices": tuple(families)})
        self.front_end = front_end
        self.find_beats, self.prepare = FindBeats(self.config), Prepare(self.config)

    def forward(self, batch: ECGBatch, beats: Beats | None = None) -> Features:
        """Measure the features of a batch.

        Parameters
        ----------
        batch : ECGBatch
            The records, with a signal of shape (record, lead, time) in mV.
        beats : Beats, optional
            The beats of these records, if they were found earlier. Beat detection is then skipped.

        Returns
        -------
        Features
            The values, of shape (record, feature), with a mask and the reasons for missing ones.
        """
        if self.front_end is not None:
            beats = self.find_beats(batch) if beats is None else beats
            batch = self.front_end(batch)
        return self._measure(batch, beats)

    @eager
    def _measure(self, batch: ECGBatch, beats: Beats | None) -> Features:
        ecg = self.prepare(batch, beats)
        measured = pipeline.measure(ecg, self.config, features=self.names)
        values = torch.stack(
            [measured.values[name].to(ecg.trace.signal) for name in self.names], -1
        )
        if ecg.trace.signal.requires_grad and not values.requires_grad:
            # A family returns early if no record has a value. Adding an empty sum keeps the
            # autograd graph.
            values = values + ecg.trace.signal[..., :0].sum()
        reasons = tuple(measured.reasons[self._described[name].reason] for name in self.names)
        return Features(values, values.isfinite(), self.names, ecg.beats, reasons)

    def extra_repr(self) -> str:
        return ", ".join(self.names)
