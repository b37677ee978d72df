"""QT's variability from beat to beat, within one stretch of a few minutes."""

import math

import torch
from torch import Tensor

from torchrepol.ecg.beats import Ecg
from torchrepol.functional.qt_variability import detrended, variability
from torchrepol.indices.base import Measurement, refused
from torchrepol.indices.dynamics.template import Template
from torchrepol.indices.median_waves import MedianWaves
from torchrepol.indices.refusals import not_sinus
from torchrepol.ops.masked import masked_mean, masked_median
from torchrepol.ops.safe import safe_divide, safe_sqrt
from torchrepol.ops.sequences import pack

_REACH_S = 0.04
# A QT this many robust SDs from the median, and this many ms, is taken for a failed fit.
_OUTLIER_SDS, _OUTLIER_MS = 5.0, 10.0
_SD_PER_MAD = 1.4826
# The T end moves at least as much as the wave's middle, and at most this many times as much.
_MOST_LEVERAGE = 2.0
# Noise above this level is subtracted only if the variability is larger still.
_MOST_NOISE_MS = 2.0
# Below these, QTVI would be the logarithm of measurement error.
_LEAST_QT_SD_MS, _LEAST_HR_SD_BPM = 0.3, 0.2


def measure_variability(
    ecg: Ecg, waves: MedianWaves, template: Template, *, min_beats: int
) -> Measurement:
    """The curve `qt_series` holds each beat's time in s, RR in ms and QT in ms."""
    beats = ecg.beats
    numbers, mask = pack(waves.beat.stretch & beats.usable & beats.rr_s.isfinite())
    r_s, rr_s = (each.gather(-1, numbers).masked_fill(~mask, 1) for each in (beats.r_s, beats.rr_s))
    delays = template.delays(r_s, mask, reach_s=_REACH_S)
    kept = inliers(delays.middle_ms.detach(), delays.fits, sds=_OUTLIER_SDS, least=_OUTLIER_MS)

    middle, end = (detrended(x, r_s, kept) for x in (delays.middle_ms, delays.end_ms))
    # One beat's T end is too noisy to use. A regression over all beats gives how far the end moves
    # for each ms that the whole wave does.
    leverage = safe_divide((middle * end).sum(-1), middle.square().sum(-1)).clamp(1, _MOST_LEVERAGE)
    noise_ms = leverage * safe_sqrt(masked_mean(delays.noise_ms2, kept))
    qt_ms = 1000 * (waves.t_end_s - waves.qrs_on_s)[:, None] + leverage[:, None] * delays.middle_ms
    qtvi, sd_ms, hr_sd_bpm = variability(qt_ms, rr_s, kept, r_s, noise_ms)

    count = kept.sum(-1)
    no_sd = not_sinus(ecg) | waves.no_t_peak
    no_sd[f"fewer than {min_beats} usable beats"] = mask.sum(-1) < min_beats
    no_sd["the T wave changes its shape too much"] = (count < min_beats) | (
        2 * count < mask.sum(-1)
    )
    no_sd["the T wave is too low for the noise"] = noise_ms > sd_ms.clamp(min=_MOST_NOISE_MS)
    no_index = no_sd | {
        "QT varies too little to tell from noise": sd_ms
        < (noise_ms / 2).clamp(min=_LEAST_QT_SD_MS),
        "the heart rate is fixed": hr_sd_bpm < _LEAST_HR_SD_BPM,
    }
    values = {
        "qtv_sd_ms": sd_ms,
        "qtv_noise_ms": noise_ms,
        "qtv_n_beats": count,
        "qtvi": qtvi,
    }
    series = torch.stack([r_s, 1000 * rr_s, qt_ms.detach()], -1).masked_fill(
        (~kept | refused(no_sd)[:, None])[..., None], math.nan
    )
    return Measurement(
        values, {"qtv_reason": no_sd, "qtvi_reason": no_index}, {}, {"qt_series": series}
    )


def inliers(x: Tensor, mask: Tensor, *, sds: float, least: float) -> Tensor:
    """The mask, without values that lie over `sds` robust SDs and over `least` from the median."""
    distance = (x - masked_median(x, mask, keepdim=True)).abs()
    limit = sds * _SD_PER_MAD * masked_median(distance, mask, keepdim=True)
    return mask & (distance <= limit.clamp(min=least))
