"""f-wave removal by spatiotemporal QRST cancellation. Sections are those of the V-index thesis."""

import math
from typing import Literal

import torch
from torch import Tensor
from torch.nn import functional

from torchrepol.functional.arguments import (
    as_lengths,
    as_mask,
    as_times,
    check_axes,
    check_choice,
    check_positive,
)
from torchrepol.ops.constants import counting, or_else
from torchrepol.ops.masked import length_mask
from torchrepol.ops.precision import precise
from torchrepol.ops.rotation import explained_energy, fit_scale_and_rotation
from torchrepol.ops.safe import safe_norm
from torchrepol.ops.shifts import Shiftable
from torchrepol.ops.windows import at_samples, cut, sums_between

ShiftOrder = Literal["first", "last"]

_BEFORE_R_S = 0.05
_AFTER_T_S = 0.15
_LONGEST_QRST_S = 0.7
_LARGEST_SHIFT_MS = 5
# Fibrillation between 12 and 3 Hz.
_SHORTEST_CYCLE_S, _LONGEST_CYCLE_S = 0.08, 0.335


@precise("signal")
def remove_f_waves(
    signal: Tensor,
    *,
    fs: float,
    r_s: Tensor,
    t_end_s: float | Tensor,
    lengths: Tensor | None = None,
    normal: Tensor | None = None,
    mask: Tensor | None = None,
    lead_mask: Tensor | None = None,
    shift: ShiftOrder = "first",
) -> Tensor:
    """Replace each beat of an ECG in atrial fibrillation by the average beat, fitted to it.

    The atrial cycles on either side of each QRST are repeated across it and subtracted, which gives
    Z. The average X of those is then shifted by τ, scaled by a diagonal D and rotated by Q to
    minimize ‖Z − J_τ X D Q‖. That model becomes the beat, and the TQ segments become 0. So the
    beat's own variation is removed along with the f-waves.

    Parameters
    ----------
    signal : Tensor, shape (..., lead, time)
        Filtered, with its baseline at 0.
    fs : float
        The sampling rate in Hz.
    r_s : Tensor, shape (..., beat)
        The QRS complexes in order, padded at the end with NaN.
    t_end_s : float or Tensor, shape (...)
        The time from R to the latest T end. The QRST lasts until 150 ms after it.
    lengths : integer Tensor, shape (...), optional
        The number of samples in each padded signal.
    normal : boolean Tensor, shape (..., beat), optional
        The beats to replace. The others, such as ectopic ones, stay as they are.
    mask : boolean Tensor, shape (..., beat), optional
        Those of them that make the average beat.
    lead_mask : boolean Tensor, shape (..., lead), optional
        The leads to use. The others stay as they are.
    shift : "first" or "last"
        Whether τ is chosen before D and Q, or, as in the thesis, from a fit of both for each τ.

    Returns
    -------
    Tensor, shape (..., lead, time)
        The ventricular signal. What it lacks of `signal` is the atrial one.

    Notes
    -----
    The gradient reaches the signal. The windows, the cycle length and τ are not differentiable.

    References
    ----------
    Stridh and Sörnmo 2001; the V-index thesis, section 5.2.1 and equations 5-37 to 5-41.

    Examples
    --------
    >>> time_s, r_s = torch.arange(4000) / 200, torch.arange(0.5, 19, 0.93)
    >>> beats = (-(((time_s - r_s[:, None]) / 0.02) ** 2)).exp().sum(0)[None]
    >>> f_waves = 0.1 * (2 * torch.pi * 5 * time_s).sin()
    >>> cleaned = remove_f_waves(beats + f_waves, fs=200, r_s=r_s, t_end_s=0.3)
    >>> bool((cleaned - beats).std() < f_waves.std() / 10)
    True
    """
    check_axes("signal", signal, lead=1, time=2)
    check_positive(fs=fs)
    check_choice("shift", shift, "first", "last")
    *batch, n_leads, n_samples = signal.shape
    beats = (*batch, *getattr(r_s, "shape", ())[-1:])
    r_s = as_times("r_s", r_s, beats, signal)
    check_axes("r_s", r_s, beat=1)
    normal = as_mask("normal", normal, beats, signal) & r_s.isfinite()
    mask = as_mask("mask", mask, beats, signal) & normal
    lead_mask = as_mask("lead_mask", lead_mask, (*batch, n_leads), signal).reshape(-1, n_leads, 1)
    lengths = as_lengths("lengths", lengths, (*batch,), signal).reshape(-1, 1)
    t_end = (fs * as_times("t_end_s", t_end_s, (*batch,), signal)).round().long().reshape(-1, 1)
    r_s, normal, mask = (each.reshape(-1, beats[-1]) for each in (r_s, normal, mask))
    recorded = or_else(length_mask(lengths, n_samples), signal.reshape(-1, n_leads, n_samples), 0)

    # Windows lie on whole samples; the average beat is moved to each by interpolation.
    onset, size = (r_s - _BEFORE_R_S) * fs, round(_LONGEST_QRST_S * fs)
    start = onset.nan_to_num(n_samples + size).round().long()
    fraction = (onset - start).nan_to_num(0)
    following = functional.pad(start[:, 1:], (0, 1), value=n_samples).minimum(lengths)
    qrst = (t_end + round((_BEFORE_R_S + _AFTER_T_S) * fs)).clamp(max=size)
    stop = (start + qrst).minimum(following)
    sample = start[..., None] + counting(size, device=start.device)
    covered = ((sample >= 0) & (sample < stop[..., None])).to(signal.dtype)
    inside = covered * normal[..., None]

    z = _reduced(or_else(lead_mask, recorded, 0), start, stop, following - stop, inside, fs=fs)
    average = _average_beat(z, inside, mask, fraction, fs=fs)
    model = _fitted(average, z, inside, fraction, fs=fs, shift=shift)

    sample = sample.clamp(0, n_samples - 1).flatten(1)
    ectopic = covered.new_zeros(len(start), n_samples).scatter_add_(
        -1, sample, (covered - inside).flatten(1)
    )
    kept = or_else((ectopic[:, None] > 0) | ~lead_mask, recorded, 0)
    model = torch.stack(model.unbind(2), 1).flatten(2)
    return kept.scatter_add_(-1, sample[:, None].expand_as(model), model).view(signal.shape)


def _reduced(
    signal: Tensor, start: Tensor, stop: Tensor, room_after: Tensor, inside: Tensor, *, fs: float
) -> Tensor:
    """Section 5.2.1.2: each QRST less the atrial cycles on either side, repeated and cross-faded.

    It is `(record, beat, lead, time)`, and 0 where `inside` `(record, beat, time)` is.
    """
    size, cycle = inside.shape[-1], _cycle_length(signal, stop, room_after, fs=fs)[:, None, None]
    has_after = (room_after[..., None] >= cycle).to(signal.dtype)
    has_before = functional.pad(has_after[:, :-1], (0, 0, 1, 0))
    step, length = counting(size, device=signal.device), (stop - start).clamp(min=1)[..., None]
    late = has_after * (1 + has_before * (step.to(signal.dtype) / length - 1))
    phase = step % cycle
    # Counted back from the end of the QRST; a remainder of every sample would be slow.
    phase_after = phase - length % cycle
    phase_after += cycle * (phase_after < 0)

    # Windows are cut lead by lead, and every product with them would reorder them for itself.
    reduced = cut(signal, start, size=size).contiguous().mul_(inside[:, :, None])
    for sample, weight in (
        (start[..., None] - cycle + phase, has_before * (1 - late)),
        (stop[..., None] + phase_after, late),
    ):
        atrial = at_samples(signal, sample.clamp_(0, signal.shape[-1] - 1).flatten(1))
        atrial = atrial.unflatten(-1, (-1, size)).transpose(1, 2)
        reduced.addcmul_(atrial, (weight * inside)[:, :, None], value=-1)
    return reduced


@torch.no_grad()
def _cycle_length(signal: Tensor, tq_start: Tensor, tq_length: Tensor, *, fs: float) -> Tensor:
    """`(record,)` samples: the lag at which the TQ segments most resemble themselves."""
    shortest, size = round(_SHORTEST_CYCLE_S * fs), round(_LONGEST_CYCLE_S * fs) + 1
    inside = length_mask(tq_length, size).to(signal.dtype)
    segments = cut(signal, tq_start, size=size).mul_(inside[:, :, None])
    rows = segments.transpose(1, 2).flatten(1, 2)
    # Shearing the Gram matrix turns its diagonals, one for each lag, into columns.
    sheared = functional.pad(functional.pad(rows.mT @ rows, (0, size)).flatten(1), (0, size))
    correlation = sheared.unflatten(1, (size, 2 * size + 1))[..., :size].sum(1)
    rising = correlation[:, shortest:] >= correlation[:, shortest - 1 : -1]
    return correlation[:, shortest:].masked_fill(~rising, -math.inf).argmax(-1) + shortest


def _average_beat(
    z: Tensor, inside: Tensor, mask: Tensor, fraction: Tensor, *, fs: float
) -> Shiftable:
    """Section 5.2.1.4, with each window's fraction of a sample undone to first order."""
    weights = torch.stack([mask.double(), mask * fraction], 1).to(z.dtype)
    totals = (weights @ z.flatten(2)).unflatten(-1, z.shape[2:])
    mean, skew = (totals / (weights[:, :1] @ inside).clamp(min=1)[:, None]).unbind(1)
    reach = round(_LARGEST_SHIFT_MS * fs / 1000) + 1
    return Shiftable.of(mean + torch.gradient(skew, dim=-1)[0], reach=reach)


def _fitted(
    average: Shiftable, z: Tensor, inside: Tensor, fraction: Tensor, *, fs: float, shift: ShiftOrder
) -> Tensor:
    """Section 5.2.1.5: J_τ X D Q for each beat, with τ in whole ms."""
    steps_ms = counting(-_LARGEST_SHIFT_MS, _LARGEST_SHIFT_MS + 1, device=z.device)
    shifts = fraction[..., None] + steps_ms.double() * (fs / 1000)
    with torch.no_grad():
        match = (_match_scaled if shift == "first" else _match_rotated)(average, z, inside, shifts)
    tau = shifts.gather(-1, match.argmax(-1, keepdim=True))[..., 0]
    moved = average.delayed(tau) * inside[:, :, None]
    gram, cross = safe_norm(moved, dim=-1).double().square(), (moved @ z.mT).double()
    return fit_scale_and_rotation(gram, cross).to(z.dtype).mT @ moved


def _match_scaled(average: Shiftable, z: Tensor, inside: Tensor, shifts: Tensor) -> Tensor:
    """`(record, beat, shift)`: how well the average beat fits each window with one gain."""
    # The shifts lie about each beat's own fraction of a sample, which a grid of tenths covers.
    reach = average.reach
    grid = torch.linspace(-reach, reach, 20 * reach + 1, dtype=shifts.dtype, device=shifts.device)
    weights = average.weights(grid)
    match = z.flatten(2) @ average.versions.flatten(2).mT @ weights.mT
    energy = inside @ average.mixed(weights).square().sum(2).mT
    merit = match * energy.clamp(min=torch.finfo(energy.dtype).tiny).rsqrt()
    return merit.gather(-1, (10 * (shifts + reach)).round().long())


def _match_rotated(average: Shiftable, z: Tensor, inside: Tensor, shifts: Tensor) -> Tensor:
    """`(record, beat, shift)`: the energy that the scaled and rotated beat explains."""
    # Each shift mixes the same versions of the average beat, and so it mixes their moments.
    versions, weights = average.versions, average.weights(shifts).double()
    (n_versions, n_leads), pairs = versions.shape[1:3], versions[:, :, None] * versions[:, None]
    first = inside.argmax(-1)[:, None]
    gram = sums_between(pairs.flatten(1, 3), first, first + inside.count_nonzero(-1)[:, None])
    gram = gram.mT.unflatten(-1, (-1, n_leads)).double()
    gram = (weights[..., None] * weights[..., None, :]).flatten(-2) @ gram
    cross = (z.flatten(1, 2) @ versions.flatten(1, 2).mT).view(*z.shape[:3], n_versions, n_leads)
    cross = weights @ cross.permute(0, 1, 3, 4, 2).flatten(-2).double()
    return explained_energy(gram, cross.unflatten(-1, (n_leads, n_leads)))
