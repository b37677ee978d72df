"""The T waves of RR bins, on their first principal component."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchrepol.delineation import delineate_beat
from torchrepol.ecg.beats import Ecg
from torchrepol.functional import delays
from torchrepol.functional.restitution import less_chord
from torchrepol.functional.rr_bins import of_members
from torchrepol.indices.tmr.component import direction_of_all, principal_direction
from torchrepol.indices.tmr.settings import TmrSettings
from torchrepol.ops.filters import butterworth
from torchrepol.ops.masked import masked_mean, masked_median
from torchrepol.ops.safe import safe_divide
from torchrepol.ops.warping import Waves, unit_grid
from torchrepol.ops.windows import interpolate

BEFORE_S, AFTER_S = 0.25, 0.85
# How long before its fiducial point a QRS complex may begin.
_QRS_LEAD_S = 0.06
_SHIFT_ITERATIONS, _SHIFT_STEP_S = 3, 0.02


@dataclass(frozen=True, eq=False)
class TWindows:
    """Where the T waves of `(record, bin, member)` lie in their beats."""

    beats: Tensor
    """`(record, bin, member, time)`: the component, from `BEFORE_S` before R."""
    fs: float
    on_s: Tensor
    duration_s: Tensor
    mask: Tensor

    def waves(self, duration_s: Tensor, settings: TmrSettings) -> tuple[Waves, Tensor]:
        """That much of each T wave, with the record's usual polarity up, and the mask of waves."""
        grid = unit_grid(settings.beat_points, self.mask.device)
        time_s = self.on_s[..., None] + duration_s[..., None] * grid
        waves = interpolate(self.beats, time_s * self.fs)
        shapes = less_chord(waves)
        mean = masked_mean(shapes, self.mask[..., None], dim=2, keepdim=True)
        mask = self.mask & ((shapes * mean).sum(-1) > 0) if settings.one_polarity else self.mask
        waves = shapes if settings.subtract_chord else waves
        downward = mean.sum((1, 2, 3), keepdim=True) < 0
        return Waves(torch.where(downward, -waves, waves), duration_s), mask


def find_t_windows(
    ecg: Ecg, members: Tensor, mask: Tensor, *, among: Tensor, af: Tensor, settings: TmrSettings
) -> TWindows:
    """The T waves of those beats, which were chosen `among` these `(record, beat)`.

    Records under `af` have their T ends extended by a share of RR. The gradient passes through the
    component, the marks and the samples.
    """
    beats, fs = ecg.beats, ecg.trace.fs
    r_s, rr_s, t_on_s, t_end_s = (
        of_members(times, members).where(mask, 0)
        for times in (beats.r_s, beats.rr_s, beats.marks.t_on_s, beats.marks.t_end_s)
    )
    next_rr_s = of_members(beats.next_rr_s, members).nan_to_num(1.0).where(mask, 1)
    # From here on, times count from the start of each beat's window.
    start_s, next_qrs_s = r_s - BEFORE_S, BEFORE_S + next_rr_s - _QRS_LEAD_S
    if settings.marks == "beat":
        # These windows need no sub-sample alignment, and the few µV of error from a second
        # interpolation would affect the Spearman rule.
        start_s = (start_s * fs).round() / fs
    leads = ecg.cut(start_s.flatten(1), duration_s=BEFORE_S + AFTER_S).unflatten(1, r_s.shape[1:])
    leads = leads * beats.good_leads[:, None, None, :, None]
    time_s = torch.arange(leads.shape[-1], dtype=torch.float64, device=mask.device) / fs
    usual = [masked_median(mark - start_s, mask, keepdim=True) for mark in (t_on_s, t_end_s)]
    in_t_wave = (time_s >= usual[0]) & (time_s <= usual[1])

    # A beat fades out of its bin's mean before the next one begins, which in AF may be early.
    weight = (((next_qrs_s[..., None] - time_s) / 0.005).sigmoid() + 1e-4) * mask[..., None]
    weight = safe_divide(weight, weight.sum(2, keepdim=True)).to(leads.dtype)
    if settings.component == "all":
        direction = direction_of_all(ecg, among, beats.good_leads)
    else:
        direction = principal_direction((leads * weight[..., None, :]).sum(2), in_t_wave)
    smooth = component = (leads * direction[:, None, None, :, None]).sum(-2)
    if settings.low_pass_hz != "none":
        smooth = butterworth(component, fs=fs, high_hz=settings.low_pass_hz)

    if settings.marks == "beat":
        marks = delineate_beat(
            component[..., None, :], fs=fs, r_s=BEFORE_S, rr_s=next_rr_s, settings=ecg.delineation
        )
        on_s, end_s = marks.t_on_s, marks.t_end_s
    else:
        clear = in_t_wave[:, :, None] & (time_s < next_qrs_s[..., None])
        shift = delays.delays_from_mean(
            *(each[..., None, :] for each in (smooth, weight, clear)),
            start=smooth.new_zeros(mask.shape),
            step=_SHIFT_STEP_S * fs,
            rounds=_SHIFT_ITERATIONS,
        )
        aligned = delays.advanced(component[..., None, :], shift)[..., 0, :]
        mean = (aligned * weight).sum(2, keepdim=True)
        usual_rr_s = masked_median(next_rr_s, mask, keepdim=True)
        marks = delineate_beat(
            mean[..., None, :], fs=fs, r_s=BEFORE_S, rr_s=usual_rr_s, settings=ecg.delineation
        )
        on_s, end_s = marks.t_on_s + shift / fs, marks.t_end_s + shift / fs

    margin_s = settings.margin * (end_s - on_s)
    extension_s = torch.where(af[:, None, None], rr_s * settings.t_end_extension, margin_s)
    on_s, end_s = on_s - margin_s, end_s + extension_s
    mask = mask & (end_s > on_s) & ((end_s < next_qrs_s) | (not settings.screen))
    return TWindows(smooth, fs, on_s.where(mask, 0), (end_s - on_s).where(mask, 0), mask)
