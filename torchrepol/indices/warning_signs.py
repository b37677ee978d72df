"""Signs in the median beat and its leads that a value may be plausible but wrong.

Each is `(record,)`. The thresholds were set on the resting ECGs of RDB, PTB-XL, Chapman-Shaoxing
and LUDB. With all leads, each sign flags under 1 % of those.
"""

import math

import torch
from torch import Tensor
from torch.nn import functional

from torchrepol.ecg.beat_windows import around, nearest_sample, spread
from torchrepol.ecg.beats import Ecg
from torchrepol.indices.vectors import lead_selector
from torchrepol.leads import INDEPENDENT
from torchrepol.ops.constants import counting
from torchrepol.ops.linalg import matmul
from torchrepol.ops.masked import is_number, nan_median
from torchrepol.ops.safe import safe_divide
from torchrepol.ops.sequences import shifted
from torchrepol.ops.windows import between, cut

# Lead I looks to the left, as V5 and V6 do, so their waves correlate unless the arms are swapped.
_MIRRORED = -0.5
# An adult's RR, QRS and QT. A wrong sampling rate stretches them all by one factor.
_USUAL_S = (0.85, 0.095, 0.4)
_ALL_OFF, _EACH_OFF = math.log(1.55), math.log(1.2)
# Tachycardia shortens the intervals too, but then Bazett's QTc stays above this.
_SHORTEST_QTC_S = 0.35
# A high-pass leaves the ST segment at 2πf times the QRS area, with the opposite sign. Strain and
# bundle branch block do the same up to about 0.7 Hz, and so do waves that overlap at a short RR.
_HIGH_PASS_HZ, _HIGH_PASS_RR_S, _ST_SPAN_S = 1.0, 0.45, (0.01, 0.04)
# A QRS area below the QRS amplitude times this is too small to reveal the filter.
_LEAST_AREA_S = 0.004
# Such a filter also leaves a cycle no net area: less than this share of its absolute area, from the
# level before the P wave. Without a P wave, the cycle starts this long before the QRS onset.
_NO_NET_AREA, _USUAL_PR_S = 0.35, 0.18
# In 2:1 block the second P wave comes at these shares of the cycle, and is much like the first.
_HALF_CYCLE, _BLOCK_RR_S, _P_GAIN = (0.42, 0.54), 0.8, (0.5, 1.5)
_UNLIKE_P, _MOST_UNLIKE_P = 0.15, 0.4
_P_SPAN_S, _BEND_S = 0.12, 0.015
# A delta wave stays under this share of the complex's top speed for this long. The limits of QRS
# and PR are looser than the textbook's, as the onset may have been placed partway up the wave.
_SLUR_SPEED, _SLUR_S, _EXCITED_QRS_S, _EXCITED_PR_S = 0.4, 0.035, 0.11, 0.145
# The QRS complexes of limb and chest leads lie less than the first apart, even in bundle branch
# block. Beyond the second, their distance does not change from beat to beat by the third.
_FAR_APART_S, _APART_S, _UNSTEADY_S = 0.075, 0.025, 0.01
_QRS_REACH_S, _PROBED_BEATS = 0.16, 16
# The power of a clear complex's slope is this many times the median around it.
_CLEAR_QRS = 40.0


def has_mirrored_lead_i(ecg: Ecg) -> Tensor:
    """Detect swapped arm leads, which invert the P wave too, unlike right axis deviation."""
    return lead_i_likeness(ecg).nanmean(-1) < _MIRRORED


def lead_i_likeness(ecg: Ecg) -> Tensor:
    """`(record, wave)`: how alike the P wave, QRS complex and T wave are in I and in V5 and V6."""
    beat, marks = ecg.median_beat, ecg.median_beat.marks
    i, v5, v6 = matmul(lead_selector(ecg, ("I", "V5", "V6")), beat.wave).unbind(1)
    starts = torch.stack([marks.p_on_s, marks.qrs_on_s, marks.qrs_end_s])
    stops = torch.stack([marks.p_end_s, marks.qrs_end_s, marks.t_end_s])
    pair = torch.stack([i, v5 + v6], 1)
    parts = between(pair, starts * ecg.trace.fs, stops * ecg.trace.fs, points=16)
    parts = parts - (parts[..., :1] + parts[..., -1:]) / 2
    limb, chest = parts.unbind(-2)
    likeness = functional.cosine_similarity(limb, chest, dim=-1, eps=1e-20)
    return likeness.masked_fill((starts + stops).isnan(), math.nan).T


def time_scale(ecg: Ecg) -> Tensor:
    """The factor by which all intervals are stretched, or 1 if they are not."""
    beat, marks = ecg.median_beat, ecg.median_beat.marks
    qt_s = marks.t_end_s - marks.qrs_on_s
    intervals_s = [beat.rr_s, marks.qrs_end_s - marks.qrs_on_s, qt_s]
    off = torch.stack([s / usual for s, usual in zip(intervals_s, _USUAL_S, strict=True)], -1).log()
    mean = off.nanmean(-1)
    each = ~(off * mean.sign()[:, None] < _EACH_OFF).any(-1) & off[:, :2].isfinite().all(-1)
    only_fast = (mean < 0) & (qt_s > _SHORTEST_QTC_S * beat.rr_s.sqrt())
    stretched = each & (mean.abs() > _ALL_OFF) & ~only_fast & (beat.count > 0)
    return torch.where(stretched, mean.exp(), 1)


def is_high_passed(ecg: Ecg) -> Tensor:
    """Detect a recorder's causal high-pass, by the opposite swing that follows the QRS complex."""
    beat, fs, marks = ecg.median_beat, ecg.trace.fs, ecg.median_beat.marks
    on_s, end_s = marks.qrs_on_s.nan_to_num(0.0), marks.qrs_end_s.nan_to_num(0.0)
    first_s, last_s = (end_s + s for s in _ST_SPAN_S)
    st = between(beat.wave, fs * first_s, fs * last_s, points=4).mean(-1)
    until_s = (first_s + last_s) / 2
    qrs = between(beat.wave, fs * on_s, fs * until_s, points=32)
    area = qrs.mean(-1) * (until_s - on_s)[:, None].to(qrs.dtype)
    least = _LEAST_AREA_S**2 * qrs.square().sum(1).amax(-1)
    cut_off_hz = safe_divide(-(st * area).sum(-1), area.square().sum(-1) + least) / (2 * math.pi)

    start_s = marks.p_on_s.where(is_number(marks.p_on_s), on_s - _USUAL_PR_S)
    start_s = (start_s - _ST_SPAN_S[1]).clamp(min=0)
    stop = (fs * (start_s + beat.rr_s)).clamp(max=beat.wave.shape[-1] - 1)
    cycle = between(beat.wave, fs * start_s, stop, points=128)
    cycle = cycle - cycle[..., :4].mean(-1, keepdim=True)
    net, whole = (each.mean(-1).square().sum(-1) for each in (cycle, cycle.abs()))
    bent = (cut_off_hz > _HIGH_PASS_HZ) & (net < _NO_NET_AREA**2 * whole)
    return bent & (beat.rr_s > _HIGH_PASS_RR_S) & ~ecg.beats.flutter


def has_blocked_p_in_qt(ecg: Ecg) -> Tensor:
    """A copy of the P wave lies half a cycle after it, and begins before the T wave has ended."""
    beat, trace, marks = ecg.median_beat, ecg.trace, ecg.median_beat.marks
    # The second difference shows a P wave, and suppresses the slower T wave beneath it.
    lag, size = trace.samples(_BEND_S), trace.samples(_P_SPAN_S)
    wave = beat.wave
    bend = 2 * wave[..., lag:-lag] - wave[..., : -2 * lag] - wave[..., 2 * lag :]
    start = nearest_sample((marks.p_on_s + marks.p_end_s - _P_SPAN_S) / 2, trace.fs) - lag
    own = cut(bend, start[:, None], size=size)[:, 0]
    products = matmul(own.mT, bend).unfold(-1, size, 1).diagonal(dim1=1, dim2=3).sum(-1)
    energies = bend.square().sum(1).unfold(-1, size, 1).sum(-1)
    energy = own.square().sum((1, 2))[:, None]
    gain, likeness = (
        safe_divide(products, energy),
        safe_divide(products, (energies * energy).sqrt()),
    )

    later_s = (counting(gain.shape[-1], device=gain.device) - start[:, None]) / trace.fs
    share, on_s = later_s / beat.rr_s[:, None], marks.p_on_s[:, None] + later_s
    in_place = (share > _HALF_CYCLE[0]) & (share < _HALF_CYCLE[1]) & (on_s < marks.t_end_s[:, None])
    in_place &= on_s + _P_SPAN_S / 2 > marks.t_peak_s[:, None]
    # With few leads any hump resembles a P wave, so a closer match is required.
    least = 1 - (_UNLIKE_P * ecg.beats.good_leads.sum(-1, keepdim=True)).clamp(max=_MOST_UNLIKE_P)
    copy = in_place & (likeness > least) & (gain > _P_GAIN[0]) & (gain < _P_GAIN[1])
    return copy.any(-1) & (beat.rr_s > _BLOCK_RR_S) & ~ecg.beats.af


def has_delta_wave(ecg: Ecg) -> Tensor:
    """Detect pre-excitation: a wide QRS complex with a slurred onset, soon after the P wave."""
    beat, fs, marks = ecg.median_beat, ecg.trace.fs, ecg.median_beat.marks
    on_s, end_s = marks.qrs_on_s.nan_to_num(0.0), marks.qrs_end_s.nan_to_num(0.0)
    speed = between(beat.wave, fs * on_s, fs * end_s, points=32).diff().square().sum(1)
    slow = ((speed > _SLUR_SPEED**2 * speed.amax(-1, keepdim=True)).cumsum(-1) == 0).double()
    width_s, pr_s = end_s - on_s, on_s - marks.p_on_s
    slurred = (slow.mean(-1) * width_s > _SLUR_S) & (width_s > _EXCITED_QRS_S)
    return slurred & (pr_s < _EXCITED_PR_S) & ecg.beats.sinus


def has_limb_and_chest_apart(ecg: Ecg) -> Tensor:
    """Detect limb and chest leads from different times whose beats nearly coincide by chance."""
    trace, beats = ecg.trace, ecg.beats
    whole = (beats.r_s > _QRS_REACH_S) & (beats.r_s < trace.duration_s[:, None] - _QRS_REACH_S)
    numbers, taken = spread(whole, most=_PROBED_BEATS)
    centre, reach = (
        nearest_sample(beats.r_s.gather(-1, numbers), trace.fs),
        trace.samples(_QRS_REACH_S),
    )
    waves = around(trace.signal, trace.lengths, centre, first=-reach, last=reach, step=2)
    # Leads from another time may have been rejected as unsteady, so use all that show complexes.
    leads = lead_selector(ecg, INDEPENDENT)
    groups = torch.stack([leads[:2].sum(0), leads[2:].sum(0)])
    power = matmul(groups, waves.diff().square().flatten(2)).unflatten(-1, (-1, reach))
    peak = power.amax(-1, keepdim=True)
    taken = taken & (peak[..., 0] > _CLEAR_QRS * nan_median(power)).all(1)
    taken &= 2 * taken.sum(-1, keepdim=True) > whole.sum(-1, keepdim=True).clamp(max=_PROBED_BEATS)
    weight = (power / peak).square()
    limb, chest = ((weight * counting(reach, device=power.device)).sum(-1) / weight.sum(-1)).unbind(
        1
    )
    apart_s = (2 * (limb - chest) / trace.fs).masked_fill(~taken, math.nan)
    # Over two beats, so that bigeminy does not count.
    usual_s, change_s = (nan_median(x.abs()) for x in (apart_s, apart_s - shifted(apart_s, 2)))
    return (usual_s > _FAR_APART_S) | (usual_s > _APART_S) & (change_s > _UNSTEADY_S)
