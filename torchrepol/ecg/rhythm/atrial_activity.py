"""Atrial activity in a run of beats: P waves before each QRS complex, or independent waves."""

import math

import torch
from torch import Tensor

from torchrepol.delineation.marks import Marks
from torchrepol.ecg.alignment.complexes import Complexes
from torchrepol.ecg.beat_windows import around, nearest_sample, spread
from torchrepol.ecg.trace import Trace
from torchrepol.ops.chunks import chunk_size
from torchrepol.ops.constants import constant, counting
from torchrepol.ops.masked import is_number, masked_mean, nan_median
from torchrepol.ops.safe import safe_divide
from torchrepol.ops.sequences import running_count, shifted

# The P wave's window, from the QRS onset, and the half-waves that describe it: 5 to 17 Hz.
_P_WINDOW_S, _USUAL_PR_S = (-0.23, -0.02), 0.21
_P_HALF_WAVES = (2, 8)
_MOST_BEATS = 16
_ONSET_LIMITS_S, _END_LIMITS_S = (-0.14, -0.04), (0.04, 0.14)
# Atrial activity under this share of the QRS complex counts as none.
_SILENT = 0.01
# Between two complexes the slope is read at every fourth sample, 50 Hz, for at most 48 points.
# Those of consecutive beats are laid on a time line of about 10 s.
_STEP, _GAP_POINTS, _LINE_POINTS = 4, 48, 512
_CLEAR_OF_QRS_S = 0.03
# Outside flutter, the mean beat is level for this many points somewhere: 0.12 s.
_STILL_POINTS = 6
# The rates of flutter and of fibrillation, 200 to 360 and up to 570 a minute, and the whole band.
_FLUTTER_HZ, _ATRIAL_HZ, _WHOLE_HZ = (3.3, 6.0), (3.3, 9.5), (1.0, 20.0)
# A spectral line is about this wide, as an SD.
_LINE_HZ = 0.15
# Points, over all time lines, that are described at a time.
_CHUNK_POINTS = 1 << 20


def qrs_offsets_s(found: Complexes, marks: Marks) -> tuple[Tensor, Tensor]:
    """`(record, 1)` each: the usual onset and end of the dominant complex, from its time."""
    bounds_s = torch.stack([marks.qrs_on_s, marks.qrs_end_s]) - found.r_s
    on_s, end_s = nan_median(bounds_s.masked_fill(~found.dominant, math.nan), keepdim=True)
    return on_s.nan_to_num(0).clamp(*_ONSET_LIMITS_S), end_s.nan_to_num(0).clamp(*_END_LIMITS_S)


def with_p_window(found: Complexes, onset_s: Tensor) -> Tensor:
    """`(record, beat)`: of the dominant shape, with room for a P wave in the record."""
    return found.dominant & (found.r_s + onset_s + _P_WINDOW_S[0] > 0)


def atrial_evidence(
    trace: Trace, found: Complexes, *, marks: Marks, good_leads: Tensor
) -> dict[str, Tensor]:
    """Atrial features, `(record, run)` each, independent of the leads' gain, sign and order."""
    onset_s, end_s = qrs_offsets_s(found, marks)
    good = good_leads[..., None]
    p_marks = _p_marks(found, marks)
    # The window follows a long PR interval.
    early_s = (found.runs.join(p_marks["pr"][..., None]) - _USUAL_PR_S).nan_to_num(0).clamp(min=0)
    by_lead, qrs_power = _p_windows(trace, found, onset_s - early_s, good)
    by_lead |= _between_complexes(trace, found, onset_s, end_s, qrs_power)
    # Atrial waves are often plain in one lead only, so the best lead counts beside the mean.
    stacked = torch.stack(list(by_lead.values()))
    means, bests = masked_mean(stacked, good, dim=2), stacked.masked_fill(~good, -1).amax(2)
    evidence = dict(zip(by_lead, means, strict=True))
    evidence |= {f"best_{name}": best for name, best in zip(by_lead, bests, strict=True)}
    evidence["few_leads"] = good.sum(1).clamp(min=1).to(means.dtype).rsqrt().expand_as(means[0])
    return evidence | p_marks


def _p_marks(found: Complexes, marks: Marks) -> dict[str, Tensor]:
    runs, pr_s = found.runs, marks.qrs_on_s - marks.p_on_s
    delineated = runs.split(found.dominant & is_number(marks.qrs_on_s))
    pr_s = runs.split(pr_s).masked_fill(~delineated, math.nan)
    return {
        "p_share": masked_mean(is_number(pr_s).to(pr_s.dtype), delineated),
        "pr": nan_median(pr_s),
    }


def _p_windows(
    trace: Trace, found: Complexes, onset_s: Tensor, good: Tensor
) -> tuple[dict[str, Tensor], Tensor]:
    """`(record, lead, run)`: how alike the P windows of different beats are, and how eventful.

    The second result is `(record, 1, run)`, the power of the QRS complex.
    """
    runs = found.runs
    chosen = runs.split(with_p_window(found, onset_s)).flatten(0, 1)
    position, mask = spread(chosen, most=_MOST_BEATS)
    r_s, on_s, rr_s = (
        runs.split(x).flatten(0, 1).gather(-1, position).view(len(trace), -1)
        for x in (found.r_s, found.r_s + onset_s, found.r_s - shifted(found.r_s, 1))
    )
    first, last = (trace.samples(seconds) for seconds in _P_WINDOW_S)
    peak, onset = (nearest_sample(time_s, trace.fs) for time_s in (r_s, on_s))
    waves = around(trace.signal, trace.lengths, onset, first=first, last=last, step=2)
    qrs = around(trace.signal, trace.lengths, peak, first=0, last=0) - waves[..., -1:]
    qrs_power = masked_mean(qrs.square(), good[..., None], dim=1, keepdim=True)

    terms = waves @ _half_waves(waves.shape[-1], waves.dtype, waves.device)
    length = (terms.square().sum(-1, keepdim=True) + _SILENT**2 * qrs_power).sqrt()
    mask = mask.view(len(trace), 1, -1, mask.shape[-1])
    unit = safe_divide(terms, length).unflatten(2, mask.shape[2:])
    # An early beat has another P wave, or one on the T wave before it; the later half has its own.
    rr_s = rr_s.view_as(mask).masked_fill(~mask, math.nan)
    late = rr_s >= nan_median(rr_s, keepdim=True)

    def consistency(among: Tensor) -> Tensor:
        count, taken = among.sum(-1), unit * among[..., None]
        shared = taken.sum(-2).square().sum(-1) - taken.square().sum((-2, -1))
        return shared / (count * (count - 1)).clamp(min=1)

    evidence = {
        "p_consistency": consistency(mask),
        "late_p_consistency": consistency(late),
        "p_activity": masked_mean(unit.square().sum(-1), mask),
    }
    return evidence, masked_mean(qrs_power.view_as(mask), mask)


def _between_complexes(
    trace: Trace, found: Complexes, onset_s: Tensor, end_s: Tensor, qrs_power: Tensor
) -> dict[str, Tensor]:
    """`(record, lead, run)`, of the slope between the complexes, whole and less the mean beat's.

    Flutter with a fixed conduction is part of the mean beat; other atrial waves are what is left.
    """
    start, room = _gaps(trace, found, onset_s, end_s)
    points = len(trace) * len(trace.leads) * _LINE_POINTS
    at_once = max(1, chunk_size(_CHUNK_POINTS, start.device) // points)
    chunks = zip(
        start.split(at_once, 1), room.split(at_once, 1), qrs_power.split(at_once, 2), strict=True
    )
    parts = [_slope_features(trace, *chunk) for chunk in chunks]
    if len(parts) == 1:
        return parts[0]
    return {name: torch.cat([part[name] for part in parts], -1) for name in parts[0]}


def _slope_features(
    trace: Trace, start: Tensor, room: Tensor, qrs_power: Tensor
) -> dict[str, Tensor]:
    inside = (_STEP * counting(_GAP_POINTS, device=room.device) < room[..., None])[:, None]
    first, last = 1 - _STEP, _STEP * _GAP_POINTS - 1
    waves = around(trace.signal, trace.lengths, start.flatten(1), first=first, last=last, step=2)
    slopes = (waves[..., ::2] + waves[..., 1::2]).diff().unflatten(2, start.shape[1:]) / 2 * inside
    count = inside.sum(-2, keepdim=True)
    mean = slopes.sum(-2, keepdim=True) / count.clamp(min=1)
    rest = (slopes - mean) * inside
    covered = (2 * count > count[..., :1])[..., 0, _STILL_POINTS - 1 :]
    moving = mean[..., 0, :].square().unfold(-1, _STILL_POINTS, 1).mean(-1)
    stillest = moving.where(covered, moving[..., :1]).amin(-1).sqrt()
    both = _on_time_line(torch.stack([slopes, rest]), inside, start)
    n_points = inside.sum((-2, -1)).clamp(min=1)
    size = (both.square().sum(-1) / n_points + (_SILENT / 10) ** 2 * qrs_power).sqrt()

    spectrum = torch.fft.rfft(safe_divide(both, size[..., None]))
    power = spectrum.real.square() + spectrum.imag.square()
    bands, lines, combs = _spectral_weights(trace.fs, power.dtype, power.device)
    whole, atrial, flutter = (power @ bands).unbind(-1)
    line, comb = (power[1] @ lines).amax(-1), (power @ combs).amax(-1)
    return {
        # A sawtooth never rests, so its mean slope is near its RMS slope.
        "restlessness": safe_divide(both[0].abs().sum(-1) / n_points, size[0]),
        "stillest": safe_divide(stillest, size[0]),
        "stillest_size": safe_divide(stillest, stillest + _SILENT / 2 * qrs_power.sqrt()),
        "flutter_band": safe_divide(flutter[0], whole[0]),
        "flutter_comb": safe_divide(comb[0], whole[0]),
        "rest_share": safe_divide(size[1], size[0]),
        "rest_size": safe_divide(size[1], size[1] + _SILENT * qrs_power.sqrt()),
        "rest_restlessness": safe_divide(both[1].abs().sum(-1) / n_points, size[1]),
        "rest_atrial_band": safe_divide(atrial[1], whole[1]),
        "rest_flutter_band": safe_divide(flutter[1], whole[1]),
        "rest_line": safe_divide(line, whole[1]),
        "rest_flutter_comb": safe_divide(comb[1], whole[1]),
    }


def _gaps(trace: Trace, found: Complexes, onset_s: Tensor, end_s: Tensor) -> tuple[Tensor, Tensor]:
    """`(record, run, beat)`: the first sample and the length of the gaps after the middle beats.

    Both are 0 where a run has fewer beats.
    """
    runs = found.runs
    start_s = found.r_s + end_s + _CLEAR_OF_QRS_S
    room_s = shifted(found.r_s, -1) + onset_s - _CLEAR_OF_QRS_S - start_s
    taken = runs.split(found.dominant & (room_s > 0))
    skipped = (taken.sum(-1, keepdim=True) - _MOST_BEATS).clamp(min=0) // 2
    rank = running_count(taken.flatten(0, 1)).view_as(taken) - skipped
    position, mask = spread(
        (taken & (rank > 0) & (rank <= _MOST_BEATS)).flatten(0, 1), most=_MOST_BEATS
    )
    start, room = (
        runs.split(nearest_sample(x, trace.fs)).flatten(0, 1).gather(-1, position) * mask
        for x in (start_s, room_s)
    )
    shape = len(trace), -1, mask.shape[-1]
    return start.view(shape), room.view(shape)


def _on_time_line(slopes: Tensor, inside: Tensor, start: Tensor) -> Tensor:
    """`(..., beat, point)` as `(..., time)`, with zeros in the complexes."""
    first = (start - start[..., :1] + _STEP // 2) // _STEP
    first = first.masked_fill(~inside[:, 0, ..., 0], 2 * _LINE_POINTS)
    time = counting(_LINE_POINTS, device=start.device).repeat(*first.shape[:2], 1)
    beat = (torch.searchsorted(first, time, right=True) - 1).clamp(min=0)
    point = time - first.gather(-1, beat)
    index = (beat * _GAP_POINTS + point.clamp(0, _GAP_POINTS - 1))[:, None]
    line = slopes.flatten(-2).gather(-1, index.expand(*slopes.shape[:-2], -1))
    return line * (point < _GAP_POINTS)[:, None]


@constant
def _spectral_weights(
    fs: float, dtype: torch.dtype, device: torch.device
) -> tuple[Tensor, Tensor, Tensor]:
    """`(frequency, n)` each: the bands, a line at each atrial rate, and a flutter's harmonics."""
    hz = torch.fft.rfftfreq(_LINE_POINTS, _STEP / fs, dtype=dtype, device=device)[:, None]

    def harmonics(span_hz: tuple[float, float], count: int) -> Tensor:
        rates = torch.arange(*span_hz, _LINE_HZ / 2, dtype=dtype, device=device)
        away = torch.stack([(hz - k * rates) / _LINE_HZ for k in range(1, count + 1)])
        return (-away.square() / 2).clamp(min=-30).exp().sum(0)

    bands = [(hz >= low) & (hz < high) for low, high in (_WHOLE_HZ, _ATRIAL_HZ, _FLUTTER_HZ)]
    return torch.cat(bands, -1).to(dtype), harmonics(_ATRIAL_HZ, 1), harmonics(_FLUTTER_HZ, 3)


@constant
def _half_waves(size: int, dtype: torch.dtype, device: torch.device) -> Tensor:
    """`(time, term)`: smooth orthonormal shapes that are orthogonal to a straight line."""
    position = torch.linspace(0, 1, size, dtype=dtype, device=device)[:, None]
    shapes = (math.pi * position * torch.arange(*_P_HALF_WAVES, device=device)).cos()
    return torch.linalg.qr(torch.cat([position**0, position, shapes], -1)).Q[:, 2:]
