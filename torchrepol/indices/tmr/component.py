"""The first principal component of the T waves: the combination of leads that shows them best."""

import torch
from torch import Tensor

from torchrepol.ecg.beats import Ecg
from torchrepol.ops.chunks import chunk_size
from torchrepol.ops.linalg import symmetric_eigen
from torchrepol.ops.masked import masked_mean
from torchrepol.ops.windows import cut

_LONGEST_T_S = 0.6
_CHUNK_SAMPLES = 1 << 20


def principal_direction(mean_beats: Tensor, in_t_wave: Tensor) -> Tensor:
    """`(record, lead)`, fitted to the T waves of `(record, bin, lead, time)`."""
    inside = in_t_wave[:, :, None]
    centred = (mean_beats - masked_mean(mean_beats, inside, keepdim=True)).double() * inside
    _, vectors = symmetric_eigen((centred @ centred.mT).sum(1))
    return vectors[..., 0].to(mean_beats.dtype)


def direction_of_all(ecg: Ecg, keep: Tensor, leads: Tensor) -> Tensor:
    """`(record, lead)`, fitted to every sample from T onset to T end of the beats under `keep`."""
    trace, marks, size = ecg.trace, ecg.beats.marks, ecg.trace.samples(_LONGEST_T_S)
    first = (marks.t_on_s * trace.fs).nan_to_num().ceil().long()
    count = ((marks.t_end_s * trace.fs).nan_to_num().floor().long() + 1 - first) * keep
    sample = torch.arange(size, device=keep.device)
    at_once = chunk_size(_CHUNK_SAMPLES, keep.device) // (leads.numel() * size) + 1

    def moments(first: Tensor, count: Tensor) -> Tensor:
        """The second moments of the leads and a row of ones, which also gives sums and the
        count.
        """
        inside = (sample < count[..., None]).flatten(1)[:, None]
        waves = cut(trace.signal, first, size=size).transpose(1, 2).flatten(2) * leads[..., None]
        rows = torch.cat([waves * inside, inside.to(waves.dtype)], 1).double()
        return rows @ rows.mT

    chunks = zip(first.split(at_once, 1), count.split(at_once, 1), strict=True)
    total = torch.stack([moments(*chunk) for chunk in chunks]).sum(0)
    sums, n_samples = total[:, :-1, -1:], total[:, -1:, -1:].clamp(min=1)
    _, vectors = symmetric_eigen(total[:, :-1, :-1] - sums * sums.mT / n_samples)
    return vectors[..., 0].to(trace.signal.dtype)
