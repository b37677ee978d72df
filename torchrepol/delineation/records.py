"""Marks for every beat of a batch of records."""

import math
from dataclasses import fields

import torch
from torch import Tensor
from torch.nn import functional

from torchrepol.delineation import martinez
from torchrepol.delineation.averaged import delineate_steps
from torchrepol.delineation.blocks import BEFORE_S, Blocks, cut_blocks
from torchrepol.delineation.doubt import t_end_sd_ms
from torchrepol.delineation.groups import build_templates
from torchrepol.delineation.marks import Marks
from torchrepol.delineation.p_wave import carry_p_marks
from torchrepol.delineation.settings import DelineationSettings
from torchrepol.delineation.tracking import carry_t_marks
from torchrepol.ops.masked import is_number
from torchrepol.ops.sequences import shifted

_LEAST_STEP_S = 0.002
# A T wave that would end this far into the next QRS is hidden by it.
_OVERLAP_S = 0.03
_NEXT_QRS_S = 0.04


def marks_of_beats(
    signal: Tensor,
    r_s: Tensor,
    *,
    fs: float,
    lengths: Tensor,
    good_leads: Tensor,
    normal: Tensor,
    settings: DelineationSettings,
    valid: Tensor | None = None,
) -> Marks:
    """Find the wave boundaries of every beat in a batch of filtered records.

    Parameters
    ----------
    signal : Tensor, shape (record, lead, time)
        The filtered signal in mV. It must be finite.
    r_s : Tensor, shape (record, beat)
        The times of the QRS complexes in increasing order, padded at the end with NaN.
    fs : float
        The sampling rate in Hz.
    lengths : integer Tensor, shape (record,)
        The number of samples in each record.
    good_leads : boolean Tensor, shape (record, lead)
        True for the leads to use.
    normal : boolean Tensor, shape (record, beat)
        True for the beats that are known to share their QRS shape.
    settings : DelineationSettings
        The method.
    valid : boolean Tensor, shape (record, lead, time), optional
        True for undamaged samples.

    Returns
    -------
    Marks
        Times of shape `(record, beat)`, in seconds from the record's start. A beat's marks are in
        order, and precede the next QRS complex. They are NaN for a beat that is cut by damage or by
        the record's edge.

    Notes
    -----
    The marks from `marks_of_beats` are differentiable with respect to `signal` and `r_s`.
    `delineate` is the same function without a gradient.
    """
    # The last slot takes the padding of the blocks.
    marks = r_s.new_full((len(r_s), r_s.shape[-1] + 1, len(fields(Marks))), math.nan)
    chunks = cut_blocks(
        signal, r_s, fs=fs, lengths=lengths, good_leads=good_leads, normal=normal, valid=valid
    )
    method = _by_martinez if settings.method == "martinez" else _by_network
    for blocks in chunks:
        slot = blocks.beat.masked_fill(~blocks.real, -1)
        marks[blocks.record, slot] = method(blocks, fs, settings)
    return _in_order(marks[:, :-1], r_s)


delineate = torch.no_grad()(marks_of_beats)
"""Find the `Marks` of every beat in filtered records, without a gradient.

`help(delineate)` describes the arguments.
"""


def _by_network(blocks: Blocks, fs: float, settings: DelineationSettings) -> Tensor:
    """`(block, beat, mark)` in seconds: each template's marks, transferred to its beats."""
    if not blocks.whole.any():
        return torch.full_like(blocks.fraction, math.nan, dtype=torch.float64)[..., None]
    templates = build_templates(blocks, fs=fs)
    found = delineate_steps(
        templates.steps,
        fs=fs,
        r=round(BEFORE_S * fs),
        rr_s=templates.rr_s,
        next_rr_s=templates.next_rr_s,
        settings=settings,
    )
    t_marks, noise_s = carry_t_marks(blocks, templates, found.t, fs=fs)
    p_marks = carry_p_marks(blocks, templates, found.p, kept_steps=found.t.window, fs=fs)
    p_marks = torch.where(p_marks[..., :1] >= blocks.sound_from[..., None], p_marks, math.nan)
    qrs = found.qrs[templates.index]
    marks = torch.cat([qrs, t_marks, p_marks], -1) + templates.delay[..., None]

    t_end = t_marks[..., -1] + templates.delay
    uncut = (t_end < blocks.sound_until - 1) | (blocks.whole & t_end.isnan())
    known = (templates.found & uncut)[..., None] & is_number(qrs[..., :1])
    sd_ms = t_end_sd_ms(found.t.spread_s[templates.index], noise_s)
    marks = torch.cat([(marks.double() + blocks.start[..., None]) / fs, sd_ms], -1)
    return torch.where(known, marks, math.nan)


def _by_martinez(blocks: Blocks, fs: float, settings: DelineationSettings) -> Tensor:
    """`(block, beat, mark)` in seconds: each beat's own marks. The rules give no SD."""
    normal = blocks.whole & blocks.normal
    marks = martinez.find_marks(
        blocks.waves,
        fs=fs,
        r=round(BEFORE_S * fs),
        rr_s=blocks.rr_s,
        next_rr_s=blocks.next_rr_s,
        usual_rr_s=blocks.typical_rr_s,
        typical=torch.where(normal.any(-1, keepdim=True), normal, blocks.real),
        reference_line=settings.t_bounds == "reference_line",
    ).marks
    qrs, t, p = marks.split([2, 3, 2], -1)
    p = p.where(p[..., :1] >= blocks.sound_from[..., None], math.nan)
    marks = (torch.cat([qrs, t, p], -1).double() + blocks.start[..., None]) / fs
    # Damage within the T window may hide the wave's last slope, whatever was found before it.
    uncut = blocks.whole & ~(t[..., -1] >= blocks.sound_until - 1)
    return functional.pad(marks.where(uncut[..., None], math.nan), (0, 1), value=math.nan)


def _in_order(marks: Tensor, r_s: Tensor) -> Marks:
    """Keep each beat's marks clear of one another and of its neighbours'. NaN stays NaN."""
    qrs_on, qrs_end, t_on, t_peak, t_end, p_on, p_end, sd_ms = marks.unbind(-1)
    step = _LEAST_STEP_S
    midway = functional.pad((r_s[:, 1:] + r_s[:, :-1]) / 2, (1, 1), value=math.nan)
    qrs_on = qrs_on.clamp((midway[:, :-1] + step).nan_to_num(0.0), r_s - step)
    qrs_end = qrs_end.maximum(r_s + step).minimum((midway[:, 1:] - step).nan_to_num(math.inf))

    onsets = torch.where(qrs_on.isnan(), r_s - _NEXT_QRS_S, qrs_on)
    limit = functional.pad(onsets[:, 1:], (0, 1), value=math.nan).nan_to_num(math.inf) - step
    hidden = t_end > limit + _OVERLAP_S
    t_end = t_end.minimum(limit)
    t_peak = t_peak.minimum(t_end - step)
    t_on = t_on.minimum(t_peak - step).maximum(qrs_end + step)
    t_marks = torch.stack([t_on, t_peak, t_end, sd_ms])
    t_on, t_peak, t_end, sd_ms = torch.where((t_on < t_peak) & ~hidden, t_marks, math.nan)

    # A P wave may ride on the T wave before it, but not on that beat's QRS complex.
    p_end = p_end.minimum(qrs_on - step)
    clear = (p_on < p_end) & ~(p_on <= shifted(torch.fmax(qrs_end, r_s), 1))
    p_on, p_end = torch.where(clear, torch.stack([p_on, p_end]), math.nan)
    return Marks(qrs_on, qrs_end, t_on, t_peak, t_end, p_on, p_end, sd_ms)
