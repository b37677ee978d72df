"""How QT follows the heart rate: partly at once, and the rest with a lag."""

import math

import torch
from torch import Tensor

from torchrepol.delineation.curves import vertex
from torchrepol.ecg.beat_windows import spread
from torchrepol.ecg.beats import Ecg
from torchrepol.indices.base import Measurement, refused
from torchrepol.indices.dynamics.template import Template
from torchrepol.indices.dynamics.variability import inliers
from torchrepol.indices.median_waves import MedianWaves
from torchrepol.ops.linalg import least_squares, matmul
from torchrepol.ops.masked import masked_centred, masked_mean, masked_quantile
from torchrepol.ops.safe import safe_divide
from torchrepol.ops.windows import interpolate

_MOST_BEATS, _DRAWN_BEATS = 8000, 1000
_REACH_S = 0.12
# The time constants that are tried, from 3 to 272 s.
_SHORTEST_MEMORY_S, _MEMORY_RATIO, _MEMORIES = 3.0, 2**0.5, 14
_USUAL_MEMORY = 8
_OUTLIER_SDS, _OUTLIER_MS = 4.0, 10.0
# Errors of neighbouring beats are correlated, so standard errors come from this many blocks.
_BLOCKS = 20
# The largest standard errors: of the slope, or as a share of it; and of the lag's logarithm.
_SLOPE_ERROR, _SLOPE_ERROR_SHARE, _LAG_ERROR = 0.02, 0.25, 0.35
_RESPONSE = 0.9


def measure_adaptation(
    ecg: Ecg, waves: MedianWaves, template: Template, *, min_beats: int, min_range_ms: float
) -> Measurement:
    """QT = a + b RR + c M, with M an exponential mean of earlier RR, for the best time constant.

    The curve `qt_rr` holds, for some beats, the time in s, and RR, the RR to which QT has adapted,
    and QT in ms.
    """
    beats = ecg.beats
    numbers, mask = spread(beats.usable & beats.rr_s.isfinite(), most=_MOST_BEATS)
    r_s, rr_s = (each.gather(-1, numbers).masked_fill(~mask, 1) for each in (beats.r_s, beats.rr_s))
    rr_ms, memories_ms = 1000 * rr_s, 1000 * _remembered_rr_s(beats.r_s, beats.rr_s, numbers)
    delays = template.delays(r_s, mask, reach_s=_REACH_S)
    qt_ms = 1000 * (waves.t_end_s - waves.qrs_on_s)[:, None] + delays.end_ms

    usual_ms = memories_ms[:, _USUAL_MEMORY]
    rough = _fit(qt_ms.detach(), rr_ms, usual_ms, delays.fits)[1]
    kept = inliers(rough, delays.fits, sds=_OUTLIER_SDS, least=_OUTLIER_MS)
    misfit = _fit(qt_ms[:, None], rr_ms[:, None], memories_ms, kept[:, None])[1].square().sum(-1)
    best = misfit.argmin(-1, keepdim=True)
    place = vertex(-misfit, best)
    memory_ms = interpolate(memories_ms.mT, place[:, None])[..., 0]
    shares, rest = _fit(qt_ms, rr_ms, memory_ms, kept)

    slope, slow = shares.sum(-1), shares[:, 1]
    adapted_ms = torch.lerp(rr_ms, memory_ms, safe_divide(slow, slope).clamp(0, 1)[:, None])
    memory_s = _SHORTEST_MEMORY_S * _MEMORY_RATIO ** place[:, 0]
    # After a step, the share slow / slope of the response is still to come, and decays.
    to_come = safe_divide(slow, slope).clamp(1 - _RESPONSE, 1)
    at_60_bpm = (shares * (1000 - _means(rr_ms, memory_ms, kept))).sum(-1)
    values = {
        "qt_rr_slope": slope,
        "qt_lag_s": memory_s * (to_come / (1 - _RESPONSE)).log(),
        "qtci_ms": masked_mean(qt_ms, kept) + at_60_bpm,
    }

    with torch.no_grad():
        low_ms, high_ms = (masked_quantile(usual_ms, kept, q=q) for q in (0.05, 0.95))
        # Only the slow changes of RR that the fast ones do not explain determine the total slope.
        quick, slow_ms = (
            masked_centred(rr_ms - memory_ms, kept)[..., None],
            masked_centred(memory_ms, kept),
        )
        own = slow_ms - matmul(quick, least_squares(quick, slow_ms[..., None]))[..., 0]
        slope_error = _standard_error(own, rest, kept)
        longer, shorter = (interpolate(memories_ms.mT, place[:, None] + x) for x in (0.5, -0.5))
        change = slow[:, None] * (longer - shorter)[..., 0] / math.log(_MEMORY_RATIO)
        lag_error = _standard_error(_fit(change, rr_ms, memory_ms, kept)[1], rest, kept)
    count = kept.sum(-1)
    no_slope = waves.no_t_peak | {
        f"fewer than {min_beats} usable beats": mask.sum(-1) < min_beats,
        "the T wave changes its shape too much": (count < min_beats) | (2 * count < mask.sum(-1)),
        f"too little change of rate: RR spans under {min_range_ms:g} ms": high_ms - low_ms
        < min_range_ms,
        "the QT/RR slope is too uncertain": slope_error
        > (_SLOPE_ERROR_SHARE * slope).clamp(min=_SLOPE_ERROR),
    }
    beyond_ms = (low_ms - 1000).maximum(1000 - high_ms)
    no_qtc = no_slope | {
        "the heart rate stays too far from 60 bpm to extrapolate QT to it": beyond_ms
        > high_ms - low_ms
    }
    no_lag = no_slope | {
        "QT does not lengthen with RR": slope < 2 * slope_error + _SLOPE_ERROR,
        "QT follows RR at once, or with too short a lag to measure": (best[:, 0] == 0)
        | (slow <= (1 - _RESPONSE) * slope),
        "the changes of rate do not determine the lag": (best[:, 0] == _MEMORIES - 1)
        | (lag_error > _LAG_ERROR),
    }
    drawn, shown = spread(kept & ~refused(no_slope)[:, None], most=_DRAWN_BEATS)
    curve = torch.stack([x.detach().gather(-1, drawn) for x in (r_s, rr_ms, adapted_ms, qt_ms)], -1)
    curves = {"qt_rr": curve.masked_fill(~shown[..., None], math.nan)}
    reasons = {"qt_rr_reason": no_slope, "qtci_reason": no_qtc, "qt_lag_reason": no_lag}
    return Measurement(values, reasons, {}, curves)


def _remembered_rr_s(r_s: Tensor, rr_s: Tensor, numbers: Tensor) -> Tensor:
    """`(record, memory, chosen beat)`: exponential moving averages of all known RR intervals.

    Their weights would overflow within a day, so they are summed as logarithms.
    """
    memory_s = _SHORTEST_MEMORY_S * _MEMORY_RATIO ** torch.arange(_MEMORIES, device=r_s.device)
    log_rr, middle_s = rr_s.log().nan_to_num(-1e3), (r_s - rr_s.nan_to_num(0.0) / 2).nan_to_num(0.0)
    log_weight = middle_s[:, None] / memory_s.double()[:, None] + log_rr[:, None]
    chosen = numbers[:, None].expand(-1, _MEMORIES, -1)
    total, weight = (
        x.logcumsumexp(-1).gather(-1, chosen) for x in (log_weight + log_rr[:, None], log_weight)
    )
    return (total - weight).exp()


def _fit(qt_ms: Tensor, rr_ms: Tensor, memory_ms: Tensor, mask: Tensor) -> tuple[Tensor, Tensor]:
    """The coefficients `(..., 2)` of RR and its memory, and the residuals `(..., beat)`."""
    design = torch.stack(
        torch.broadcast_tensors(masked_centred(rr_ms, mask), masked_centred(memory_ms, mask)), -1
    )
    target = masked_centred(qt_ms, mask)[..., None]
    shares = least_squares(design, target)
    return shares[..., 0], (target - design @ shares)[..., 0]


def _means(rr_ms: Tensor, memory_ms: Tensor, mask: Tensor) -> Tensor:
    return masked_mean(torch.stack([rr_ms, memory_ms], 1), mask[:, None])


def _standard_error(regressor: Tensor, residual: Tensor, mask: Tensor) -> Tensor:
    """The block-robust standard error of the coefficient of a centred `(record, beat)`
    regressor.
    """
    block = (mask.cumsum(-1) - 1) * _BLOCKS // mask.sum(-1, keepdim=True).clamp(min=1)
    members = block[:, None] == torch.arange(_BLOCKS, device=mask.device)[:, None]
    scores = (members * (regressor * residual)[:, None]).sum(-1)
    return scores.square().sum(-1).sqrt() / regressor.square().sum(-1).clamp(min=1e-12)
