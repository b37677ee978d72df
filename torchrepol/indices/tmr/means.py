"""The mean warped T wave of each end bin, in up to three passes as in the paper."""

import math

import torch
from torch import Tensor

from torchrepol.functional.restitution import MeanTWave, mean_t_wave
from torchrepol.indices.tmr.settings import TmrSettings, warp_options
from torchrepol.indices.tmr.t_waves import TWindows
from torchrepol.ops.masked import masked_mean
from torchrepol.ops.ranks import spearman

_SHOWN_WAVES = 24


def bin_means(
    windows: TWindows, af: Tensor, settings: TmrSettings
) -> tuple[MeanTWave, Tensor, MeanTWave | None]:
    """The means, the mask of the waves before the Spearman rule, and any preliminary means."""
    af, duration_s, preliminary = af[:, None, None], windows.duration_s, None
    options = warp_options(settings)
    # With the bin's own marks, all of its waves already have the same length.
    if settings.marks == "beat":
        longest_s = masked_mean(duration_s, windows.mask)
        if settings.preliminary_mean:
            preliminary = mean_t_wave(*windows.waves(duration_s, settings), options)
            longest_s = preliminary.mean.duration_s
        duration_s = torch.where(af, duration_s.minimum(longest_s[..., None]), duration_s)

    waves, mask = windows.waves(duration_s, settings)
    found = mean_t_wave(waves, mask, options)
    if af.any():
        # Unwarped by default, since a warp can make an f-wave look like any T wave.
        each = waves.values if settings.spearman_of == "cut" else found.warped
        alike = spearman(each, found.mean.values[..., None, :]) > settings.min_spearman
        found = mean_t_wave(waves, mask & (alike | ~af), options)
    return found, mask, preliminary


def mean_curves(found: MeanTWave, prefix: str) -> dict[str, Tensor]:
    """The mean, its time from the onset, and some of its waves, spread over the record."""
    rank, slot = found.mask.cumsum(-1), torch.arange(_SHOWN_WAVES, device=found.mask.device)
    count = rank[..., -1:]
    member = torch.searchsorted(rank, slot * count.clamp(min=_SHOWN_WAVES) // _SHOWN_WAVES + 1)
    shown = found.warped.take_along_dim(member.clamp(max=rank.shape[-1] - 1)[..., None], 2)
    return {
        f"{prefix}_waves_mv": shown.where((slot < count)[..., None], math.nan),
        f"{prefix}_mean_mv": found.mean.values,
        f"{prefix}_duration_ms": 1000 * found.mean.duration_s,
    }
