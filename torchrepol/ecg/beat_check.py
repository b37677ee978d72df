"""Whether beats that were found earlier still fit a signal.

Beats remember where the slope energy of their QRS complexes peaks. A filter without delay, a
denoiser or added noise leaves that peak in place, and whatever moves the signal does not.
"""

import math
from dataclasses import replace

import torch
from torch import Tensor

from torchrepol.ecg.beat_table import Beats
from torchrepol.ecg.beat_windows import around, nearest_sample, spread
from torchrepol.ecg.quality.faults import RecordFault
from torchrepol.ecg.trace import Trace
from torchrepol.ops.constants import from_host
from torchrepol.ops.masked import is_number
from torchrepol.ops.sequences import any_between

# This many beats of a record are compared, so that a Holter costs no more than a few minutes do.
_MOST_BEATS = 256
# The peak is sought this far from R, which is beyond either end of a wide complex.
_SEARCH_S = 0.12
# It must stand above the mean energy this far around. From a P or T wave, that includes a complex.
_SURROUNDINGS_S = 0.5
# A Gaussian of this SD merges the slopes of one complex into a single peak.
_SMOOTHING_S = 0.03
# `scripts/validation/cached_beats.py` measures what these two refuse and what they let pass.
_TOLERANCE_S = 0.015
_LEAST_SHARE = 2 / 3


def with_qrs_peaks(trace: Trace, beats: Beats) -> Beats:
    """Add the QRS peak offsets that `checked_against` later compares with a signal."""
    numbers, taken = spread(beats.normal, most=_MOST_BEATS)
    offsets_s = _peak_offsets_s(trace, beats, numbers)
    # Empty slots write to a spare column.
    n_beats = beats.r_s.shape[-1]
    stored = beats.r_s.new_full((len(beats), n_beats + 1), math.nan)
    stored = stored.scatter(-1, numbers.masked_fill(~taken, n_beats), offsets_s)
    return replace(beats, qrs_peak_offset_s=stored[:, :-1])


def checked_against(trace: Trace, beats: Beats) -> Beats:
    """Check a caller's beats. A record that they do not fit loses them, and gets a fault."""
    misfit = _moved(trace, beats) | _damaged(trace, beats)
    kept = beats.cleared(misfit[:, None])
    return replace(kept, fault=beats.fault.masked_fill(misfit, RecordFault.OTHER_BEATS))


def _moved(trace: Trace, beats: Beats) -> Tensor:
    """`(record,)`: too many complexes are not where they were."""
    numbers, taken = spread(is_number(beats.qrs_peak_offset_s), most=_MOST_BEATS)
    error_s = _peak_offsets_s(trace, beats, numbers) - beats.qrs_peak_offset_s.gather(-1, numbers)
    in_place = taken & (error_s.abs() <= _TOLERANCE_S)
    return in_place.sum(-1) < _LEAST_SHARE * taken.sum(-1)


def _damaged(trace: Trace, beats: Beats) -> Tensor:
    """`(record,)`: a usable beat now lies in a gap, in a lead that is off, or beyond the end."""
    lost = (~trace.valid & beats.good_leads[..., None]).any(1)
    end_s = torch.fmax(beats.r_s, beats.marks.t_end_s)
    touched = any_between(lost, *(nearest_sample(x, trace.fs) for x in (beats.r_s, end_s)))
    return (beats.usable & (touched | (end_s > trace.duration_s[:, None]))).any(-1)


def _peak_offsets_s(trace: Trace, beats: Beats, numbers: Tensor) -> Tensor:
    """`(record, slot)`: from R to the peak of the slope energy; NaN where none stands out."""
    r_s, signal = beats.r_s.gather(-1, numbers), trace.signal.detach()
    centre, reach = nearest_sample(r_s, trace.fs), trace.samples(_SURROUNDINGS_S)
    # Every second sample is enough, and differences over 10 ms amplify less noise.
    windows = around(signal, trace.lengths.clamp(min=1), centre, first=-reach, last=reach, step=2)
    energy = (windows.diff().square() * beats.good_leads[..., None, None]).sum(1)
    height, place = (energy @ _smoothing(reach, trace.fs, signal.dtype, signal.device)).max(-1)
    search = trace.samples(_SEARCH_S)
    offsets_s = (centre + place - search).double() / trace.fs - r_s
    clear = (height > energy.mean(-1)) & (place > 0) & (place < 2 * search)
    return offsets_s.masked_fill(~clear, math.nan)


@from_host
def _smoothing(reach: int, fs: float, dtype: torch.dtype, device: torch.device) -> Tensor:
    """`(difference, place)`: the weights of a Gaussian mean at each sample that is searched."""
    search = round(_SEARCH_S * fs)
    middles = torch.arange(1 - reach, reach, 2, dtype=dtype, device=device)
    places = torch.arange(-search, search + 1, dtype=dtype, device=device)
    exponents = -((middles[:, None] - places) / (_SMOOTHING_S * fs)).square() / 2
    # Weights that underflow would slow the product down.
    return exponents.clamp(min=-30).softmax(0)
