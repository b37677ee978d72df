"""The expected error of the median beat's QT, relative to a cardiologist's."""

import torch
from torch import Tensor

from torchrepol.delineation import fitted
from torchrepol.ecg.beats import Ecg
from torchrepol.ops.masked import masked_mean

# A difference between the single beats' QT and the median beat's matters above about this.
_NOTICEABLE_MS = 10.0


@torch.no_grad()
def qt_evidence(ecg: Ecg) -> dict[str, Tensor]:
    """The `(record,)` predictors of QT's error, from the median beat and its single beats."""
    beats, median = ecg.beats, ecg.median_beat
    marks, numbers, taken = median.marks, median.numbers, median.taken
    own_sd_ms = beats.marks.t_end_sd_ms.gather(-1, numbers)
    taken = taken & (beats.marks.t_end_s - beats.marks.qrs_on_s).gather(-1, numbers).isfinite()
    log_sd = marks.t_end_sd_ms.log()
    return {
        "log_t_end_sd_ms": log_sd,
        "log_beats_sd_ratio": masked_mean(own_sd_ms.log() - log_sd[:, None], taken),
        "log_disagreement": (qt_disagreement_ms(ecg) / _NOTICEABLE_MS).log1p(),
    }


@torch.no_grad()
def qt_disagreement_ms(ecg: Ecg) -> Tensor:
    """`(record,)`: how far the mean QT of the single beats lies from that of their median."""
    beats, median = ecg.beats, ecg.median_beat
    own_s = (beats.marks.t_end_s - beats.marks.qrs_on_s).gather(-1, median.numbers)
    off_s = own_s - (median.auto_t_end_s - median.auto_marks.qrs_on_s)[:, None]
    return 1000 * masked_mean(off_s, median.taken & own_s.isfinite()).abs()


def qt_sd_ms(ecg: Ecg) -> Tensor:
    """`(record,)`, NaN without a T wave, and for marks that are not the network's."""
    return fitted.linear("log_qt_sd_ms", qt_evidence(ecg)).exp()
