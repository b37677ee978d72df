"""Which records and beats have their f-waves removed."""

from torch import Tensor

from torchrepol.ecg.beats import Ecg
from torchrepol.ecg.fwaves.baseline import align_baseline
from torchrepol.ecg.fwaves.t_window import TWindowRule, find_latest_t_end
from torchrepol.functional import fwaves
from torchrepol.functional.fwaves import ShiftOrder
from torchrepol.functional.t_waves import ROUGH_END_S


def remove_f_waves(ecg: Ecg) -> tuple[Ecg, Tensor]:
    """Separate the ventricular signal from the f-waves, in the records that are in AF.

    The baseline of every record is aligned first. In an AF record, each normal beat is then
    replaced by the average beat, shifted, scaled and rotated to fit it, and the TQ segments are set
    to zero. Ectopic beats, unusable leads and records that are not in AF are not replaced.

    Parameters
    ----------
    ecg : Ecg
        The filtered records and their beats, from `tr.prepare`.

    Returns
    -------
    cleaned : Ecg
        The baseline-aligned records without f-waves.
    atrial : Tensor, shape (record, lead, time)
        What was removed, in mV. Besides the f-waves, it holds each beat's own noise and variation.

    Notes
    -----
    Both are differentiable with respect to the signal. The selection of windows, cycle length and
    shifts is not differentiable.
    """
    aligned = align_baseline(ecg)
    cleaned = cancel_f_waves(aligned)
    return cleaned, aligned.trace.signal - cleaned.trace.signal


def fibrillating(ecg: Ecg) -> Tensor:
    """The numbers of the records that have f-waves to cancel."""
    return (ecg.beats.af & ecg.beats.usable.any(-1)).nonzero()[:, 0]


def cancel_f_waves(
    ecg: Ecg,
    *,
    t_window: TWindowRule = "mean_beat",
    rough_end_s: float = ROUGH_END_S,
    shift: ShiftOrder = "first",
) -> Ecg:
    """`remove_f_waves` without the baseline's alignment.

    The average beat's `shift` is chosen `first`, or `last`, from a scaling and rotation for each.
    """
    if len(rows := fibrillating(ecg)) == 0:
        return ecg
    trace, beats = ecg.trace, ecg.beats.map(lambda each: each[rows], lambda each: each[rows])
    signal, lengths = trace.signal.index_select(0, rows), trace.lengths[rows]
    t_end = find_latest_t_end(signal, beats, fs=trace.fs, rule=t_window, rough_end_s=rough_end_s)
    ventricular = fwaves.remove_f_waves(
        signal,
        fs=trace.fs,
        r_s=beats.r_s,
        t_end_s=t_end.double() / trace.fs,
        lengths=lengths,
        normal=beats.normal,
        mask=beats.usable,
        lead_mask=beats.good_leads,
        shift=shift,
    )
    return ecg.with_signal(trace.signal.index_copy(0, rows, ventricular))
