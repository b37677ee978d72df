"""Moving and cutting records, with their beats."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from torchrepol.ecg.beats import Beats
from torchrepol.errors import UsageError
from torchrepol.ops.masked import length_mask
from torchrepol.records import BeatLabels, ECGBatch, Episode, RecordInfo
from torchrepol.transforms.base import Amount, Transform, checked_amount
from torchrepol.transforms.samples import read_at, sample_numbers, with_samples

# A beat stays usable only if it is this far from a cut. The isoelectric level is read before its
# QRS complex. After its T wave, up to two cells next to a flat end may be marked as damaged.
_BEFORE_R_S, _AFTER_T_S = 0.15, 0.09
# From R to the T end where there is no mark: a long QT.
_T_END_S = 0.45


class Shift(Transform):
    """Delay each record, keeping its length. The gap is filled with its first or last sample.

    Beats that move out of the record are dropped, and those that are cut are marked unusable.

    Parameters
    ----------
    delta_ms : float, Tensor or (low, high)
        The delay in ms, which need not be a whole number of samples. A negative delay advances the
        record.
    seed : int, optional
        The seed of the random numbers. Without it, torch's global generator is used.

    Examples
    --------
    >>> batch = ECGBatch.from_tensor(torch.arange(5.0)[None, None], fs=100, leads=["II"])
    >>> Shift(delta_ms=20)(batch).signal
    tensor([[[0., 0., 0., 1., 2.]]])
    """

    def __init__(self, delta_ms: Amount, *, seed: int | None = None) -> None:
        super().__init__(seed)
        self.delta_ms = checked_amount("delta_ms", delta_ms)

    def edit(self, batch: ECGBatch, beats: Beats | None) -> tuple[ECGBatch, Beats | None]:
        start = -self.per_record("delta_ms", batch) * batch.fs / 1000
        moved = with_samples(batch, read_at(batch, sample_numbers(batch) + start))
        return _starting_at(start.detach() / batch.fs, batch, moved, beats)


class Crop(Transform):
    """Keep a segment of each record. The result is shorter if the record ends first.

    Beats outside the segment are dropped, and those that are cut are marked unusable. The rhythm
    and the accepted leads remain those of the whole record.

    Parameters
    ----------
    duration_s : float
        The length of the segment in seconds.
    start_s : float, Tensor or (low, high), optional
        Its start in seconds. By default each record gets a random start that leaves room for the
        segment.
    seed : int, optional
        The seed of the random numbers. Without it, torch's global generator is used.

    Examples
    --------
    >>> batch = ECGBatch.from_tensor(torch.arange(5.0)[None, None], fs=100, leads=["II"])
    >>> Crop(0.03, start_s=0.01)(batch).signal
    tensor([[[1., 2., 3.]]])
    """

    def __init__(
        self, duration_s: float, *, start_s: Amount | None = None, seed: int | None = None
    ) -> None:
        super().__init__(seed)
        if not (isinstance(duration_s, int | float) and 0 < duration_s < math.inf):
            raise UsageError(f"duration_s: expected a positive number, got {duration_s!r}")
        self.duration_s = duration_s
        self.start_s = None if start_s is None else checked_amount("start_s", start_s, least=0)

    def edit(self, batch: ECGBatch, beats: Beats | None) -> tuple[ECGBatch, Beats | None]:
        size, device = max(1, round(self.duration_s * batch.fs)), batch.signal.device
        if self.start_s is None:
            n_starts = (batch.lengths[:, None] - size).clamp(min=0) + 1
            start = (self.uniform(len(batch), 1, device=device) * n_starts).floor()
        else:
            start = self.per_record("start_s", batch) * batch.fs
        lengths = (batch.lengths - start.detach()[:, 0].round().long()).clamp(0, size)
        signal = read_at(batch, start + torch.arange(size, device=device))
        signal = signal.where(length_mask(lengths, size)[:, None], 0)
        part = replace(batch, signal=signal, lengths=lengths)
        return _starting_at(start.detach() / batch.fs, batch, part, beats)


def _starting_at(
    start_s: Tensor, before: ECGBatch, after: ECGBatch, beats: Beats | None
) -> tuple[ECGBatch, Beats | None]:
    """Shift all times for a batch that starts `(record, 1)` seconds into the original one."""
    first_s = (-start_s).clamp(min=0)
    last_s = (before.lengths[:, None] / before.fs - start_s).minimum(
        after.lengths[:, None] / after.fs
    )
    if any(info.labels or info.episodes or info.start_time for info in after.info):
        spans = torch.cat([start_s, first_s, last_s], -1).tolist()
        infos = (_recounted(info, *span) for info, span in zip(after.info, spans, strict=True))
        after = replace(after, info=tuple(infos))
    if beats is None:
        return after, None

    r_s, marks = beats.r_s - start_s, beats.marks.retimed(lambda time_s: time_s - start_s)
    end_s = marks.t_end_s.where(marks.t_end_s.isfinite(), r_s + _T_END_S)
    # A beat next to an end that was not cut keeps its status.
    cut_behind = start_s + last_s < before.lengths[:, None] / before.fs - 1 / before.fs
    cut = (start_s > 0) & (r_s < _BEFORE_R_S) | cut_behind & (end_s + _AFTER_T_S > last_s)
    moved = replace(
        beats,
        r_s=r_s,
        marks=marks.retimed(lambda x: x.where((x >= first_s) & (x <= last_s), math.nan)),
        rr_s=beats.rr_s.masked_fill(r_s - beats.rr_s < first_s, math.nan),
        usable=beats.usable & ~cut,
        undamaged=beats.undamaged & ~cut,
        qrs_peak_offset_s=beats.qrs_peak_offset_s.masked_fill(cut, math.nan),
    ).cleared(~((r_s >= first_s) & (r_s < last_s)))
    order = moved.mask.logical_not().byte().argsort(dim=-1, stable=True)
    return after, moved.map(lambda each: each.gather(-1, order), lambda each: each)


def _recounted(info: RecordInfo, start_s: float, first_s: float, last_s: float) -> RecordInfo:
    """Shift a file's own beat labels, rhythm annotations and time of day."""
    labels, start_time = info.labels, info.time_of_day(start_s)
    if labels is not None:
        time_s = labels.time_s - start_s
        kept = (time_s >= first_s) & (time_s < last_s)
        labels = BeatLabels(time_s[kept], labels.normal[kept])
    episodes = tuple(
        Episode(max(begin_s - start_s, first_s), min(end_s - start_s, last_s), rhythm)
        for begin_s, end_s, rhythm in info.episodes
        if end_s - start_s > first_s and begin_s - start_s < last_s
    )
    return replace(info, labels=labels, episodes=episodes, start_time=start_time)
