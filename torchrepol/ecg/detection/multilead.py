"""The default QRS detector, which weights each lead by its local signal-to-noise ratio."""

from torchrepol.ecg.detection.evidence import Peaks, find_peaks, weigh_channels
from torchrepol.ecg.detection.impostors import find_impostors
from torchrepol.ecg.detection.picking import pick_beats
from torchrepol.ecg.envelope import Envelope
from torchrepol.ecg.trace import Trace
from torchrepol.ops.masked import is_number


def detect(trace: Trace, envelope: Envelope) -> Peaks:
    """The beats of every record, ectopic ones too."""
    factor, noise = weigh_channels(envelope)
    peaks = find_peaks(envelope, factor, noise)
    impostors = find_impostors(trace, envelope, peaks, factor)
    return pick_beats(peaks.only(is_number(peaks.time_s) & ~impostors))
