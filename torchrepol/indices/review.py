"""Review notes: signs that a record's values may be plausible but wrong."""

import math
from collections.abc import Iterator
from itertools import compress

import torch
from torch import Tensor

from torchrepol.ecg.beats import Ecg
from torchrepol.ecg.quality.faults import LeadFault
from torchrepol.indices import warning_signs
from torchrepol.indices.base import Column, Measurement, Reasons
from torchrepol.indices.conduction import is_paced
from torchrepol.indices.qt_doubt import qt_disagreement_ms, qt_sd_ms
from torchrepol.indices.refusals import implausible_unit, whole_record
from torchrepol.ops.masked import is_number

COLUMNS = (
    Column(
        "review",
        "",
        "Why a person should check this record; empty if nothing is suspicious",
        kind="text",
    ),
    Column(
        "qt_sd_ms",
        "ms",
        "Expected SD of the difference between the automatic QT and a cardiologist's; "
        "only the neural network estimates it",
        reason="intervals_reason",
    ),
)
UNSURE_QT_SD_MS = 30.0
"""Below this SD, QT is rarely 40 ms from that of LUDB's and PTB's readers in cross-validation."""
# Above this SD the error margin would be as long as a T wave, so no number is given.
_LOST_SD_MS = 100.0
# Martínez's rules give no SD. They get a note if QT is this far from that of the single beats,
# which is twice a cardiologist's scatter on a clean ECG.
_DISAGREEING_MS = 20.0
FEWEST_TMR_WAVES = 10
"""With fewer in an end bin's mean, single waves and their noise decide the TMR."""
# With a smaller fraction of usable beats, the values represent little of the record.
_FEW_USABLE, _ENOUGH_BEATS = 0.1, 20
_ARTEFACTS = (LeadFault.SOME_ARTEFACTS, LeadFault.SWAMPED)


@torch.no_grad()
def review(ecg: Ecg, measured: Measurement) -> Measurement:
    """Add `qt_sd_ms` and the review notes for the values that were `measured`."""
    missing = ecg.trace.duration_s * math.nan
    n_waves = measured.values.get("tmr_n_waves", missing)
    qt_ms = measured.values.get("qt_ms")

    if qt_ms is None:
        return Measurement(texts={"review": _notes(ecg, missing, missing, n_waves)})
    sd_ms = qt_sd_ms(ecg).to(qt_ms).masked_fill(qt_ms.isnan(), math.nan)
    apart_ms = qt_disagreement_ms(ecg).masked_fill(qt_ms.isnan() | is_number(sd_ms), math.nan)
    return Measurement({"qt_sd_ms": sd_ms}, texts={"review": _notes(ecg, sd_ms, apart_ms, n_waves)})


def _notes(ecg: Ecg, sd_ms: Tensor, apart_ms: Tensor, n_waves: Tensor) -> list[str]:
    """For each record its notes, joined by semicolons."""
    beats, signs = ecg.beats, _signs(ecg)
    sizes = (sd_ms, apart_ms, n_waves, warning_signs.time_scale(ecg), ecg.median_beat.rr_s)
    numbers = torch.stack([x.double() for x in (*sizes, *signs.values())], -1)
    rows = torch.cat([numbers, beats.lead_faults], -1)

    def notes(number: int, row: list[float]) -> Iterator[str]:
        sd_ms, apart_ms, n_waves, scale, rr_s, *rest = row
        corrected_ms = ecg.trace.info[number].corrected_qt_ms or 0
        if number in ecg.trace.wrapped:
            yield "the samples seem to overflow: peaks wrap round the range of their integers"
        yield from compress(signs, rest)
        if scale != 1:
            fs = ecg.trace.source_fs
            yield (
                f"the intervals are all about {scale:.1f} times an adult's: check that the "
                f"sampling rate is {fs:g} Hz, as about {round(fs * scale, -1):g} Hz would fit"
            )
        if sd_ms >= UNSURE_QT_SD_MS and not corrected_ms:
            off = f"off by {round(1.96 * sd_ms, -1):.0f} ms" if sd_ms < _LOST_SD_MS else "far off"
            yield f"unsure T end: QT may be {off}"
        if apart_ms >= _DISAGREEING_MS and not corrected_ms:
            yield f"unsure T end: QT is {apart_ms:.0f} ms from that of the single beats"
        if corrected_ms > 1000 * rr_s > 0:
            yield f"the reader's QT is longer than the RR interval of {1000 * rr_s:.0f} ms"
        if n_waves < FEWEST_TMR_WAVES:
            yield f"TMR rests on only {n_waves:.0f} T wave{'s' * (n_waves != 1)} in one RR bin"
        faults = zip(ecg.trace.leads, rest[len(signs) :], strict=True)
        if names := [name for name, kind in faults if kind in _ARTEFACTS]:
            yield f"large artefacts in lead {', '.join(names)}"

    return ["; ".join(notes(*pair)) for pair in enumerate(rows.tolist())]


def _signs(ecg: Ecg) -> Reasons:
    """The notes that hold no number."""
    paced, n_beats = is_paced(ecg), ecg.beats.mask.sum(-1)
    few = (ecg.beats.usable.sum(-1) < _FEW_USABLE * n_beats) & (n_beats >= _ENOUGH_BEATS)
    # A paced complex may have any axis, and has a discordant ST segment.
    return {
        **whole_record(ecg),
        **implausible_unit(ecg),
        "the limb and chest leads may not be simultaneous: their QRS complexes lie apart": (
            warning_signs.has_limb_and_chest_apart(ecg)
        ),
        "the arm leads may be swapped: lead I is upside down beside V5 and V6": (
            warning_signs.has_mirrored_lead_i(ecg) & ~paced
        ),
        "possible ventricular pacing: wide QRS complexes after a spike or no P wave": paced,
        "the recorder's high-pass filter may have bent the ST-T wave": (
            warning_signs.is_high_passed(ecg) & ~paced
        ),
        "a blocked P wave may lie on the T wave, as in 2:1 block, and lengthen QT": (
            warning_signs.has_blocked_p_in_qt(ecg)
        ),
        "possible delta wave: the QRS onset is vague, and QRS and QT may read short": (
            warning_signs.has_delta_wave(ecg) & ~paced
        ),
        f"under {100 * _FEW_USABLE:g} % of the beats are usable": few,
    }
