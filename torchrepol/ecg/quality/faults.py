"""What can be wrong with a whole lead, and with a whole record."""

from enum import IntEnum


class LeadFault(IntEnum):
    """A lead's fault, reported as `V5 is <text>`. Only the first two leave the lead in use."""

    NONE = 0
    SOME_ARTEFACTS = 1
    ABSENT = 2
    FLAT = 3
    NOISY = 4
    SWAMPED = 5
    RULED_OUT = 6

    @property
    def text(self) -> str:
        return {self.SWAMPED: "swamped by artefacts", self.RULED_OUT: "dropped by a reader"}.get(
            self, self.name.lower()
        )


class RecordFault(IntEnum):
    """A record with one of these has no beats, as any that were found would mislead."""

    NONE = 0
    TOO_FAST = 1
    STAGGERED = 2
    OTHER_BEATS = 3
    NO_QRS = 4


RECORD_FAULT_TEXTS = {
    RecordFault.TOO_FAST: "the rate is over 240 bpm, beyond the range of the analysis "
    "(or the stated sampling rate is too high)",
    RecordFault.STAGGERED: "the leads are not simultaneous: their QRS complexes come at different "
    "times, as in the columns of a printed ECG",
    RecordFault.OTHER_BEATS: "the beats that were passed in do not fit this signal, which was "
    "moved, cut or damaged since they were found, or is another record",
    RecordFault.NO_QRS: "this seems to be no ECG: the beats rise slowly and fall more slowly "
    "still, as in a pulse wave",
}
