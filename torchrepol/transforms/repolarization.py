"""Changing the ST segment and the T wave of every beat, between its own marks.

The marks are not differentiable. A beat that lacks one takes the record's median for it, and a
record without any T wave is left as it is.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import torch
from torch import Tensor
from torch.nn import functional

from torchrepol import leads as lead_names
from torchrepol.config import Config
from torchrepol.ecg import damaged_samples
from torchrepol.ecg.beats import Beats
from torchrepol.errors import UsageError
from torchrepol.functional.isoelectric import AVERAGED_BEAT_S
from torchrepol.nn.stages import Prepare
from torchrepol.ops.windows import cut
from torchrepol.records import ECGBatch
from torchrepol.transforms.base import Amount, Transform, checked_amount
from torchrepol.transforms.samples import (
    in_stored_leads,
    read_at,
    sample_numbers,
    through_knots,
    with_added,
    with_samples,
)

# The edits keep this far from a QRS complex, whose marks are not exact.
_CLEAR_OF_QRS_S = 0.02
# What follows the T end for this long is part of the wave's return to the baseline.
_TAIL_S = 0.04
# No segment is compressed to less than this fraction of its duration.
_MOST_SQUEEZED = 0.25
# An ST shift sets in over the end of the QRS complex, so that the J point has all of it.
_ST_RISE_S = 0.02
# It holds until this long after the J point, the latest place where ST levels are read.
_ST_HOLD_S = 0.08


@dataclass(frozen=True, eq=False)
class _Landmarks:
    """`(record, beat)` seconds, in this order. Padding lies beyond the record's end."""

    qrs_on_s: Tensor
    qrs_end_s: Tensor
    t_end_s: Tensor
    next_wave_s: Tensor
    """The next beat's P onset, or else the same as `next_qrs_s`."""
    next_qrs_s: Tensor
    """Just before the next beat's QRS onset."""
    edited: Tensor


class _WaveEdit(Transform):
    def __init__(self, config: Config | str | Path | None, seed: int | None) -> None:
        super().__init__(seed)
        self.prepare = Prepare(config)

    def landmarks(self, batch: ECGBatch, given: Beats | None) -> tuple[Beats, _Landmarks]:
        """Given beats are checked against the signal, as everywhere."""
        with torch.no_grad():
            beats = self.prepare(batch.with_signal(batch.signal.detach()), given).beats
        marks, beyond_s = beats.marks, batch.signal.shape[-1] / batch.fs + 1

        def filled(mark_s: Tensor) -> Tensor:
            typical_s = beats.r_s + beats.typical_s(mark_s)[:, None]
            return mark_s.where(mark_s.isfinite(), typical_s).nan_to_num(beyond_s)

        def following(time_s: Tensor) -> Tensor:
            return functional.pad(time_s[:, 1:], (0, 1), value=beyond_s)

        on_s, j_s, end_s = map(filled, (marks.qrs_on_s, marks.qrs_end_s, marks.t_end_s))
        next_qrs_s = (following(on_s) - _CLEAR_OF_QRS_S).maximum(j_s)
        edited = (
            beats.mask
            & (end_s > j_s + 2 * _CLEAR_OF_QRS_S)
            & (next_qrs_s > j_s + 2 * _CLEAR_OF_QRS_S)
        )
        end_s = end_s.clamp(j_s, next_qrs_s)
        next_wave_s = torch.fmin(following(marks.p_on_s), next_qrs_s).maximum(end_s)
        return beats, _Landmarks(on_s, j_s, end_s, next_wave_s, next_qrs_s, edited)


class StretchT(_WaveEdit):
    """Lengthen the ST-T wave of every beat, and so QT, by stretching it uniformly in time.

    The QRS complexes and the RR intervals are unchanged. The TP segment is compressed to make room;
    if it is too short, as at high heart rates, so is the next P wave. A T wave is never stretched
    into the next QRS complex.

    Parameters
    ----------
    delta_ms : float, Tensor or (low, high)
        How much later the T wave ends, in ms. A negative value shortens it.
    config : Config, str or Path, optional
        The settings for beat detection and delineation, used if the input brings no beats.
    seed : int, optional
        The seed of the random numbers. Without it, torch's global generator is used.

    Examples
    --------
    >>> import torchrepol as tr
    >>> batch = tr.ECGBatch.from_records([tr.simulate.simulate_ecg(seed=0, duration_s=10).record])
    >>> qt = tr.nn.IndexFeatures(["qt_ms"])
    >>> (qt(StretchT(delta_ms=20)(batch)).values - qt(batch).values).round(decimals=-1)
    tensor([[20.]])
    """

    def __init__(
        self,
        delta_ms: Amount,
        *,
        config: Config | str | Path | None = None,
        seed: int | None = None,
    ) -> None:
        super().__init__(config, seed)
        self.delta_ms = checked_amount("delta_ms", delta_ms)

    def edit(self, batch: ECGBatch, beats: Beats | None) -> tuple[ECGBatch, Beats | None]:
        beats, at = self.landmarks(batch, beats)
        start_s, spare = (at.qrs_end_s + _CLEAR_OF_QRS_S).minimum(at.t_end_s), 1 - _MOST_SQUEEZED
        delta_s = self.per_record("delta_ms", batch) / 1000
        delta_s = delta_s.clamp(
            spare * (start_s - at.t_end_s), spare * (at.next_qrs_s - at.t_end_s)
        )
        delta_s = delta_s * at.edited
        # The tail moves with the T end, as far as there is room to absorb the delay after it.
        needed_s = delta_s.clamp(min=0) / spare
        stop_s = at.next_wave_s.maximum(at.t_end_s + _TAIL_S + needed_s).minimum(at.next_qrs_s)
        tail_s = (at.t_end_s + _TAIL_S).minimum(stop_s - needed_s)

        none = torch.zeros_like(delta_s)
        old_s, delays_s = _knots(
            (start_s, none), (at.t_end_s, delta_s), (tail_s, delta_s), (stop_s, none)
        )
        numbers = sample_numbers(batch)
        delay_s = through_knots(numbers / batch.fs, old_s + delays_s, delays_s)
        stretched = with_samples(batch, read_at(batch, numbers - delay_s * batch.fs))
        marks = beats.marks.retimed(
            lambda x: x + through_knots(x.nan_to_num(0), old_s, delays_s).detach()
        )
        end_s = batch.lengths[:, None] / batch.fs
        whole = ~(marks.t_end_s > end_s)
        usable, undamaged = beats.usable & whole, beats.undamaged & whole
        return stretched, replace(beats, marks=marks, usable=usable, undamaged=undamaged)


class ScaleT(_WaveEdit):
    """Scale the amplitude of the ST-T wave of every beat, relative to the isoelectric level.

    That level is interpolated linearly between the PQ segments of successive beats, so baseline
    wander is not scaled. The factor fades in after the QRS complex, and fades out after the T end.

    Parameters
    ----------
    factor : float, Tensor or (low, high)
        1 changes nothing, 0 flattens the wave, and a negative factor inverts it.
    config : Config, str or Path, optional
        The settings for beat detection and delineation, used if the input brings no beats.
    seed : int, optional
        The seed of the random numbers. Without it, torch's global generator is used.

    Examples
    --------
    >>> import torchrepol as tr
    >>> batch = tr.ECGBatch.from_records([tr.simulate.simulate_ecg(seed=0, duration_s=10).record])
    >>> height = tr.nn.IndexFeatures(["t_amp_uv"])
    >>> (height(ScaleT(factor=1.5)(batch)).values / height(batch).values).round(decimals=1)
    tensor([[1.5000]])
    """

    def __init__(
        self, factor: Amount, *, config: Config | str | Path | None = None, seed: int | None = None
    ) -> None:
        super().__init__(config, seed)
        self.factor = checked_amount("factor", factor)

    def edit(self, batch: ECGBatch, beats: Beats | None) -> tuple[ECGBatch, Beats | None]:
        beats, at = self.landmarks(batch, beats)
        stop_s = (at.t_end_s + _TAIL_S).minimum(at.next_qrs_s)
        full_s = (at.qrs_end_s + 2 * _CLEAR_OF_QRS_S).minimum(at.t_end_s)
        weight = _trapezia(batch, at.qrs_end_s, full_s, at.t_end_s, stop_s, where=at.edited)
        gain = ((self.per_record("factor", batch) - 1) * weight).to(batch.signal)
        return with_added(batch, gain[:, None] * _above_baseline(batch, at.qrs_on_s, beats)), beats


class ShiftST(_WaveEdit):
    """Raise or lower the ST segment of every beat.

    The full shift applies from the J point to 80 ms after it, and fades to zero at the T end.

    Parameters
    ----------
    delta_uv : float, Tensor or (low, high)
        The shift in µV. Elevation is positive.
    leads : sequence of str, optional
        The leads to shift; by default all. Among the limb leads, name I or II: the other four
        follow from these two.
    config : Config, str or Path, optional
        The settings for beat detection and delineation, used if the input brings no beats.
    seed : int, optional
        The seed of the random numbers. Without it, torch's global generator is used.

    Examples
    --------
    >>> import torchrepol as tr
    >>> batch = tr.ECGBatch.from_records([tr.simulate.simulate_ecg(seed=0, duration_s=10).record])
    >>> level = tr.nn.IndexFeatures(["st_uv@V2", "st_uv@V5"])
    >>> raised = ShiftST(delta_uv=100, leads=["V1", "V2"])(batch)
    >>> (level(raised).values - level(batch).values).abs().round(decimals=-1)
    tensor([[100.,   0.]])
    """

    def __init__(
        self,
        delta_uv: Amount,
        *,
        leads: Sequence[str] | None = None,
        config: Config | str | Path | None = None,
        seed: int | None = None,
    ) -> None:
        super().__init__(config, seed)
        self.delta_uv = checked_amount("delta_uv", delta_uv)
        self.leads = [leads] if isinstance(leads, str) else leads

    def edit(self, batch: ECGBatch, beats: Beats | None) -> tuple[ECGBatch, Beats | None]:
        analyzed = lead_names.for_analysis(batch.leads)
        chosen = analyzed if self.leads is None else lead_names.resolve(self.leads, batch.leads)
        if derived := [name for name in chosen if name not in analyzed]:
            raise UsageError(
                f"leads: expected some of {', '.join(analyzed)}, got {', '.join(derived)}; the "
                "other limb leads follow from I and II"
            )
        beats, at = self.landmarks(batch, beats)
        held_s = (at.qrs_end_s + _ST_HOLD_S).minimum((at.qrs_end_s + at.t_end_s) / 2)
        corners_s = at.qrs_end_s - _ST_RISE_S, at.qrs_end_s, held_s, at.t_end_s
        weight = _trapezia(batch, *corners_s, where=at.edited)
        shift_mv = (self.per_record("delta_uv", batch) / 1000 * weight).to(batch.signal)
        share = shift_mv.new_tensor([[name in chosen] for name in analyzed])
        return with_added(batch, in_stored_leads(share, batch) * shift_mv[:, None]), beats


def _knots(*corners: tuple[Tensor, Tensor]) -> tuple[Tensor, Tensor]:
    """The `(record, beat)` times and values of the beats' corners, as ordered `(record, knot)`."""
    times_s, values = (torch.stack(each, -1).flatten(1) for each in zip(*corners, strict=True))
    return times_s.cummax(-1).values, values


def _trapezia(batch: ECGBatch, *corners_s: Tensor, where: Tensor) -> Tensor:
    """`(record, time)`: 1 between the middle two of each beat's four corners, and 0 outside."""
    top = where.double()
    knots = _knots(*zip(corners_s, (0 * top, top, top, 0 * top), strict=True))
    return through_knots(sample_numbers(batch) / batch.fs, *knots)


def _above_baseline(batch: ECGBatch, qrs_on_s: Tensor, beats: Beats) -> Tensor:
    """The signal minus a baseline that is interpolated between the levels before the QRS
    complexes.
    """
    inside = (sample_numbers(batch) < batch.lengths[:, None])[:, None]
    signal, _ = damaged_samples.mend(batch.signal.where(inside, 0), batch.lengths, fs=batch.fs)
    first_s, last_s = AVERAGED_BEAT_S
    start = ((qrs_on_s + first_s) * batch.fs).round().long()
    size = max(1, round((last_s - first_s) * batch.fs))
    levels = cut(signal, start, size=size, lengths=batch.lengths.clamp(min=1)).mean(-1).mT
    # The padding repeats the last beat's level.
    last = (beats.mask.sum(-1, keepdim=True) - 1).clamp(min=0)
    number = torch.arange(start.shape[-1], device=start.device).minimum(last)
    levels = levels.gather(-1, number[:, None].expand_as(levels))
    return signal - through_knots(
        sample_numbers(batch), (start + size / 2).double().cummax(-1).values, levels
    )
