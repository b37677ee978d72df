"""Marks of single, clean beats: templates and median beats."""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchrepol.delineation import fitted, martinez
from torchrepol.delineation.blocks import RR_RANGE_S, UNKNOWN_RR_S
from torchrepol.delineation.curves import TINY, modulus, read
from torchrepol.delineation.doubt import t_end_sd_ms
from torchrepol.delineation.marks import Marks
from torchrepol.delineation.p_wave import PMarks, find_p_waves
from torchrepol.delineation.qrs import qrs_bounds
from torchrepol.delineation.reference_line import reference_line_around
from torchrepol.delineation.scoring import log_odds
from torchrepol.delineation.settings import DelineationSettings
from torchrepol.delineation.slow_waves import GRID, SlowWaves, slow_features, without_qrs
from torchrepol.delineation.t_wave import TMarks, find_t_waves
from torchrepol.errors import UsageError
from torchrepol.ops.masked import is_number
from torchrepol.ops.windows import interpolate

_QRS_HALF_WIDTH_S = 0.1
# A T wave that seems to end this near the end of the signal may go on beyond it.
_CLEAR_END_S = 0.02


@dataclass(frozen=True, eq=False)
class BeatWaves:
    """What is found in averaged beats. Positions are samples."""

    qrs: Tensor
    """`(beat, 2)`: onset and end; NaN if the beat is flat."""
    p: PMarks
    t: TMarks


def delineate_beat(
    wave: Tensor,
    *,
    fs: float,
    r_s: float,
    rr_s: Tensor,
    good_leads: Tensor | None = None,
    settings: DelineationSettings | None = None,
) -> Marks:
    """Find the wave boundaries of averaged beats, such as median beats.

    Parameters
    ----------
    wave : Tensor, shape (..., lead, time)
        The beats in mV. A lead that contains NaN is left out.
    fs : float
        The sampling rate in Hz.
    r_s : float
        The time of the QRS complex, from the window's start.
    rr_s : Tensor, shape (...)
        The RR interval, or NaN if it is unknown. It broadcasts.
    good_leads : boolean Tensor, shape (..., lead), optional
        True for the leads to use. It broadcasts.
    settings : DelineationSettings, optional
        The method. By default it is the neural network.

    Returns
    -------
    Marks
        Times of shape `(...)`, in seconds from the window's start. The T marks are NaN if the T
        wave runs into the window's end.

    Notes
    -----
    The marks are differentiable with respect to `wave`. The selection among competing positions is
    not differentiable.
    """
    if wave.ndim < 2 or not 0 <= r_s <= wave.shape[-1] / fs - 2 * _QRS_HALF_WIDTH_S:
        raise UsageError(
            f"wave: expected (..., lead, time) reaching {2 * _QRS_HALF_WIDTH_S:g} s past r_s = "
            f"{r_s:g} s, got shape {tuple(wave.shape)} at {fs:g} Hz"
        )
    batch, size = wave.shape[:-2], wave.shape[-1]
    sound = wave.detach().sum(-1).isfinite()
    sound = sound if good_leads is None else sound & good_leads
    wave = torch.where(sound[..., None], wave, 0).reshape(-1, wave.shape[-2], size)
    rr_s = rr_s.to(wave.dtype).nan_to_num(UNKNOWN_RR_S).clamp(*RR_RANGE_S)
    rr_s = rr_s.expand(batch).reshape(-1, 1)
    settings = settings or DelineationSettings()
    method = _by_martinez if settings.method == "martinez" else _by_network
    marks, sd_ms = method(wave, fs, r_s * fs, rr_s, settings)
    qrs, t, p = (marks.double() / fs).split([2, 3, 2], -1)
    whole = marks[:, 4:5] < size - 1 - _CLEAR_END_S * fs
    columns = [qrs, t.where(whole, math.nan), p, sd_ms.double().where(whole, math.nan)]
    return Marks(*torch.cat(columns, -1).reshape(*batch, 8).unbind(-1))


def _by_network(
    wave: Tensor, fs: float, r: float, rr_s: Tensor, settings: DelineationSettings
) -> tuple[Tensor, Tensor]:
    """The marks `(beat, 7)` in samples, and `(beat, 1)` the expected SD of the T end in ms."""
    found = delineate_steps(wave.diff(), fs=fs, r=r, rr_s=rr_s, next_rr_s=rr_s, settings=settings)
    p, t, present = found.p, found.t, is_number(found.qrs[:, :1])
    marks = [
        found.qrs,
        t.marks.where(present & t.found, math.nan),
        p.marks.where(present & (p.log_odds > 0), math.nan),
    ]
    return torch.cat(marks, -1), t_end_sd_ms(t.spread_s.detach(), torch.zeros_like(t.spread_s))


def _by_martinez(
    wave: Tensor, fs: float, r: float, rr_s: Tensor, settings: DelineationSettings
) -> tuple[Tensor, Tensor]:
    """The same, with each beat as a run of its own. The rules give no SD."""
    found = martinez.find_marks(
        wave[:, None],
        fs=fs,
        r=r,
        rr_s=rr_s,
        next_rr_s=rr_s,
        usual_rr_s=rr_s,
        typical=torch.ones_like(rr_s, dtype=torch.bool),
        reference_line=settings.t_bounds == "reference_line",
    )
    return found.marks[:, 0], torch.full_like(rr_s, math.nan)


def delineate_steps(
    steps: Tensor,
    *,
    fs: float,
    r: float,
    rr_s: Tensor,
    next_rr_s: Tensor,
    settings: DelineationSettings,
) -> BeatWaves:
    """The waves of first differences `(beat, lead, time)`, by the neural network.

    The QRS complex is at sample `r`, and the intervals before and after it are `(beat, 1)`.
    """
    steps, present = in_qrs_amplitudes(steps, fs=fs, r=r)
    on_s, end_s = qrs_bounds(steps, fs=fs, r=r, rr_s=next_rr_s)
    slow = without_qrs(steps, on_s, end_s, fs=fs, r=r, rr_s=rr_s, next_rr_s=next_rr_s)
    features = torch.stack(list(slow_features(slow).values()))
    odds = log_odds(features, fitted.tensors("slow_network", steps.dtype, steps.device))
    p, t = find_p_waves(slow, odds[:2], fs=fs, r=r), find_t_waves(slow, odds[2:], fs=fs, r=r)
    if settings.t_bounds == "reference_line":
        t = _by_reference_line(t, slow, fs=fs, r=r)
    qrs = r + fs * torch.cat([on_s, end_s], -1)
    return BeatWaves(torch.where(present, qrs, math.nan), p, t)


def in_qrs_amplitudes(steps: Tensor, *, fs: float, r: float) -> tuple[Tensor, Tensor]:
    """The steps over the size of their QRS complex, and `(beat, 1)` whether there is one."""
    reach = _QRS_HALF_WIDTH_S * fs
    qrs = steps[..., max(0, round(r - reach)) : round(r + reach)]
    amplitude = modulus(qrs.cumsum(-1)).amax(-1, keepdim=True)
    present = amplitude > 100 * TINY
    return steps * (present / amplitude)[..., None], present


def _by_reference_line(t: TMarks, slow: SlowWaves, *, fs: float, r: float) -> TMarks:
    """The bounds replaced by the thesis's, on the combination of leads that shows the peak best."""
    _, peak, end = t.marks.split(1, -1)
    time = torch.arange(t.window.shape[-1], dtype=end.dtype, device=end.device)
    at_peak, at_end = (read(slow.level, GRID.position((x - r) / fs)[:, None]) for x in (peak, end))
    wave = interpolate(((at_peak - at_end).mT @ slow.level)[:, 0], GRID.position((time - r) / fs))
    marks = reference_line_around(wave, t.marks, fs=fs, mask=(t.window > 0) & (time > r))
    found = t.found & is_number(marks[:, :1])
    return replace(t, marks=marks.where(found, t.marks), found=found)
