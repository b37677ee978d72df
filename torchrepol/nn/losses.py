"""Losses that compare two ECGs by their indices, or by the shapes of their beats."""

import math
from collections.abc import Iterable, Mapping
from functools import partial
from pathlib import Path

import torch
from torch import Tensor, nn

from torchrepol import pipeline
from torchrepol.config import Config
from torchrepol.ecg.beats import Beats
from torchrepol.errors import UsageError
from torchrepol.nn.eager import eager
from torchrepol.nn.features import Features, IndexFeatures
from torchrepol.nn.stages import checked_batch
from torchrepol.ops.masked import masked_mean, masked_median
from torchrepol.ops.safe import safe_divide
from torchrepol.ops.warp_divergence import warp_divergence
from torchrepol.records import ECGBatch

# The error that counts as 1. These are round numbers, mostly a tenth to a half of the interquartile
# range between records of Chapman-Shaoxing, PTB or QTDB. An entry for a feature's name overrides
# that for its unit.
_SCALES = {
    **{"ms": 10.0, "µV": 25.0, "°": 10.0, "mV·ms": 5.0, "%": 2.0, "Hz": 5.0, "s": 10.0},
    **{"µV/ms": 0.05, "ms/ms": 0.02, "": 0.1},
    **dict.fromkeys(("v_index_ms", "v_index_m1_ms", "v_index_m2_ms", "v_index_m3_ms"), 2.0),
    **{"t_shape_spread_ms": 2.0},
    **{"tmr": 0.005, "tmr_all": 0.005, "twr_pct": 0.02, "tmr_da_nl_percent": 0.2},
    **dict.fromkeys(("tmr_dw_ms", "tmr_signed_dw_ms", "tmr_dw_nl_ms", "qtv_sd_ms"), 1.0),
    **{"aune_2_5": 5.0, "aune_10_35": 10.0, "twa_uv": 2.0, "twa_mma_uv": 5.0},
}
# Errors below this many scales are penalized quadratically, so the gradient is smooth at 0.
_ROUNDING = 0.1
# The cost of a missing value, in scales. The cost of any error stays below it.
_MOST = 20.0


class IndexLoss(nn.Module):
    """A robust loss on the differences between the indices of a batch and those of a target.

    With z the error divided by the feature's scale, each value costs

        20 a / (20 + a),  where a = √(z² + 0.01) − 0.1.

    This is about |z| for moderate errors, and always below 20. A value that the target has and the
    batch lacks costs 20, so a model never gains by making a value unmeasurable. A value that the
    target lacks is ignored. The loss is the mean of the costs. Differences of angles are wrapped to
    ±180°.

    Parameters
    ----------
    names : iterable of str
        The features, as for `IndexFeatures`. The manual's page on learning says which make good
        losses.
    config : Config, str or Path, optional
        The settings of the analysis: a `Config`, the name of a shipped configuration, or a TOML
        file.
    scales : mapping of str to float, optional
        For each feature, the error that counts as 1, in the feature's unit, such as `{"qt_ms": 5}`.
        The defaults are 10 ms, 25 µV, 10° and the like; see the attribute `scales`.
    clip : float or None
        Per-record gradient clipping. In a few records the indices are many times more sensitive to
        the samples than in the rest. A record's gradient is scaled down if that sensitivity exceeds
        `clip` times the batch's median. With `None` the gradient is exact.

    Notes
    -----
    The gradient reaches the batch, but not the target.

    Examples
    --------
    >>> import torchrepol as tr
    >>> target = tr.ECGBatch.from_records([tr.simulate.simulate_ecg(seed=0, duration_s=10).record])
    >>> loss = IndexLoss(["qt_ms", "t_amp_uv"])
    >>> loss(target, target), loss(target.with_signal(0 * target.signal), target)
    (tensor(0.), tensor(20.))
    """

    def __init__(
        self,
        names: Iterable[str],
        config: Config | str | Path | None = None,
        *,
        scales: Mapping[str, float] | None = None,
        clip: float | None = 3.0,
    ) -> None:
        super().__init__()
        self.features = IndexFeatures(names, config)
        described = pipeline.checked_features(self.features.names)
        if pipeline.HEART_RATE in described:
            raise UsageError(
                f"names: {pipeline.HEART_RATE} has no gradient, so it cannot be a loss"
            )
        for name, scale in (scales or {}).items():
            if name not in described or not 0 < scale < math.inf:
                raise UsageError(
                    f"scales: expected positive numbers for some of {', '.join(described)}, "
                    f"got {scale} for {name!r}"
                )
        if clip is not None and not clip >= 1:
            raise UsageError(f"clip: expected 1 or more, or None, got {clip}")
        usual = {name: _SCALES.get(name, _SCALES[x.unit]) for name, x in described.items()}
        self.scales, self.clip = usual | dict(scales or {}), clip
        self._angles = {name for name, feature in described.items() if feature.unit == "°"}

    @eager
    def forward(
        self,
        batch: ECGBatch,
        target: ECGBatch | Features | Mapping[str, Tensor],
        beats: Beats | None = None,
    ) -> Tensor:
        """Compute the loss.

        Parameters
        ----------
        batch : ECGBatch
            The records, with a signal of shape (record, lead, time) in mV.
        target : ECGBatch, Features or mapping of str to Tensor
            The target records, or each feature's target values of shape (record,), with NaN where
            there is none. The values may be `Features` that were measured once, or a reader's
            measurements.
        beats : Beats, optional
            The beats to use for both the batch and the target. Without them, each side's beats are
            detected separately.

        Returns
        -------
        scalar Tensor
            The loss, which is 0 for equal batches.
        """
        batch = checked_batch(batch)
        signal = batch.signal.view_as(batch.signal)
        wanted = self._wanted(target, beats, len(batch)).to(signal)
        found = self.features(batch.with_signal(signal), beats)
        known = wanted.isfinite()
        differences = torch.where(known & found.valid, found.values - wanted, 0).unbind(-1)
        errors = torch.stack(list(map(self._in_scales, found.names, differences)), -1)

        rounded = (errors.square() + _ROUNDING**2).sqrt()
        size = errors.square() / (rounded + _ROUNDING)
        damping = _MOST / (_MOST + size)
        if self.clip is not None and signal.requires_grad:
            slopes = (damping.square() * errors / rounded).detach()
            signal.register_hook(partial(_clipped, slopes.norm(dim=-1), self.clip))
        costs = torch.where(found.valid, size * damping, _MOST)
        return masked_mean(costs.flatten(), known.flatten())

    @torch.no_grad()
    def _wanted(
        self, target: ECGBatch | Features | Mapping[str, Tensor], beats: Beats | None, count: int
    ) -> Tensor:
        if not isinstance(target, Features | Mapping):
            target = self.features(checked_batch(target, argument="target"), beats)
        for name in self.features.names:
            shape = tuple(torch.as_tensor(target[name]).shape) if name in target else "none"
            if shape != (count,):
                raise UsageError(f"target: expected {name} of shape ({count},), got {shape}")
        return torch.stack([torch.as_tensor(target[x]).detach() for x in self.features.names], -1)

    def _in_scales(self, name: str, difference: Tensor) -> Tensor:
        if name in self._angles:
            difference = difference - 360 * (difference.detach() / 360).round()
        return difference / self.scales[name]


def _clipped(slope: Tensor, clip: float, grad: Tensor) -> Tensor:
    """Clip each record's gradient by its sensitivity: its norm over the `(record,)` cost slope.

    Dividing by the slope distinguishes a sensitive record from one that is far from its target.
    """
    response = safe_divide(grad.detach().flatten(1).norm(dim=1), slope)
    limit = clip * masked_median(response, response > 0)
    return grad * torch.where(response > limit, limit / response, 1)[:, None, None]


class WarpLoss(nn.Module):
    """The soft dynamic time warping (soft-DTW) divergence between beats.

    With S the soft minimum of the cost over all warping paths, which all leads share,

        D(x, y) = S(x, y) − S(x, x) / 2 − S(y, y) / 2.

    D is 0 for equal beats and never negative. It is scaled to mV² per sample and lead, so it can be
    added to a mean squared error. It penalizes a slightly delayed wave far less than that does.

    Parameters
    ----------
    softness_mv : float
        Samples whose RMS difference over the leads is well below this count as equal. The smaller
        it is, the closer S comes to the cost of the best path alone.

    Notes
    -----
    The gradient reaches both the beats and the target.

    References
    ----------
    Blondel, Mensch and Vert, "Differentiable Divergences Between Time Series", AISTATS 2021.

    Examples
    --------
    >>> time = torch.linspace(-1, 1, 60)
    >>> beat, late = (torch.exp(-20 * (time - delay) ** 2)[None] for delay in (0, 0.1))
    >>> WarpLoss()(beat, beat)
    tensor(0.)
    >>> bool(0 < WarpLoss()(late, beat) < (late - beat).square().mean() / 10)
    True
    """

    def __init__(self, *, softness_mv: float = 0.1) -> None:
        super().__init__()
        if not 0 < softness_mv < math.inf:
            raise UsageError(f"softness_mv: expected a positive number, got {softness_mv}")
        self.softness_mv = softness_mv

    @eager
    def forward(self, beats: Tensor, target: Tensor, *, mask: Tensor | None = None) -> Tensor:
        """Compute the mean divergence over pairs of beats.

        Parameters
        ----------
        beats, target : Tensor, shape (..., lead, time)
            The beats in mV. The two may differ in length.
        mask : boolean Tensor, shape (...), optional
            The pairs to include. The others may hold NaN.

        Returns
        -------
        scalar Tensor
            The loss in mV². It is 0 if no pair is included, and NaN if an included pair holds NaN.
        """
        _check_pairs(beats, target, mask)
        dtype = torch.promote_types(torch.promote_types(beats.dtype, target.dtype), torch.float32)
        first, second = (
            x.reshape(-1, *x.shape[-2:]) if mask is None else x[mask] for x in (beats, target)
        )
        if not len(first):
            return (first.sum() + second.sum()).to(dtype)
        unit_mv = self.softness_mv * math.sqrt(beats.shape[-2])
        divergence = warp_divergence(first.double() / unit_mv, second.double() / unit_mv)
        # Near 0 the cost of a match is twice the squared distance.
        n_samples = beats.shape[-1] + target.shape[-1]
        return (divergence.mean() * self.softness_mv**2 / n_samples).to(dtype)

    def extra_repr(self) -> str:
        return f"softness_mv={self.softness_mv:g}"


def _check_pairs(beats: Tensor, target: Tensor, mask: Tensor | None) -> None:
    for name, x in (("beats", beats), ("target", target)):
        if not (
            isinstance(x, Tensor) and x.is_floating_point() and x.ndim > 1 and all(x.shape[-2:])
        ):
            got = (
                f"{x.dtype} of shape {tuple(x.shape)}"
                if isinstance(x, Tensor)
                else type(x).__name__
            )
            raise UsageError(f"{name}: expected floats of shape (..., lead, time), got {got}")
    if beats.shape[:-1] != target.shape[:-1]:
        raise UsageError(
            f"target: expected shape {tuple(beats.shape[:-1])} before its time axis, as in beats, "
            f"got {tuple(target.shape[:-1])}"
        )
    if mask is not None and (mask.dtype, mask.shape) != (torch.bool, beats.shape[:-2]):
        raise UsageError(
            f"mask: expected booleans of shape {tuple(beats.shape[:-2])}, got {mask.dtype} of "
            f"shape {tuple(mask.shape)}"
        )
