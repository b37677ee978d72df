"""The signals that a reader looks at, as arrays: a stretch of all leads, and the median beat."""

from dataclasses import dataclass, fields

import numpy as np
import torch
from torch import Tensor

from torchrepol import leads as lead_names
from torchrepol import pipeline
from torchrepol.config import Config
from torchrepol.delineation.marks import Marks
from torchrepol.ecg.beats import Ecg
from torchrepol.ecg.median_beat import BEFORE_S, LONG_S
from torchrepol.ecg.trace import FilterSettings, filter_batch
from torchrepol.io.excerpts import excerpt
from torchrepol.records import ECGBatch, Record
from torchrepol.report.canvas import array

LONGEST_WHOLE_S = LONG_S
"""A longer record is drawn from excerpts, so that a Holter costs no more than a resting ECG."""
# Read beyond a strip's ends, so that the filter has settled and the beats there have neighbours.
_MARGIN_S = 10
_SAME_QT_MS = 1
_SHADED_BEFORE_S, _SHADED_S = 0.1, 0.55
_LARGE_SQUARE_MV = 0.5
# The room above and below a lead's baseline, in large squares. Taller complexes overlap.
_ROOM_ABOVE, _ROOM_BELOW = (2, 4), (1, 4)
# Hues that stay apart as thin lines on white, each lead always in the same one.
_LEAD_COLOURS = (
    *("#1f2933", "#0072b2", "#d55e00", "#009e73", "#b0489b", "#b88700"),
    *("#3fa7dc", "#7a4b1e", "#6b7785", "#5b3fd1", "#7d9a00"),
)
_USUAL_ORDER = lead_names.STANDARD + lead_names.FRANK


@dataclass(frozen=True, eq=False)
class StripView:
    """A stretch of every lead, laid out one below the other."""

    leads: tuple[str, ...]
    start_s: float
    fs: float
    signal: np.ndarray
    """`(lead, time)` in mV, with NaN for invalid samples."""
    baselines_mv: np.ndarray
    """`(lead,)`, how far below the paper's top each lead lies."""
    height_mv: float

    @property
    def time_s(self) -> np.ndarray:
        return self.start_s + np.arange(self.signal.shape[-1]) / self.fs


@dataclass(frozen=True, eq=False)
class BeatView:
    """The median beat of the leads that are used. Times are ms from the QRS complex."""

    leads: tuple[str, ...]
    colours: tuple[str, ...]
    time_ms: np.ndarray
    waves_mv: np.ndarray
    marks_ms: dict[str, float]
    """Those that were found, by the names of `Marks` without `_s`, and `auto_t_end`."""
    shown_ms: tuple[float, float]
    """From before the P wave to after the T wave."""
    count: int


def read_strip(
    record: Record, *, start_s: float, duration_s: float, filtered_by: FilterSettings | None
) -> StripView:
    """Every lead as it was recorded, none derived that was stored, filtered or not."""
    leads = shown_leads(record)
    start_s = max(0.0, min(start_s, record.duration_s - duration_s))
    first = round(max(0.0, start_s - _MARGIN_S) * record.fs)
    stop = round((start_s + duration_s + _MARGIN_S) * record.fs)
    signal, fs = record.read(leads=leads, start=first, stop=stop), record.fs
    if filtered_by is not None:
        signal, fs = _filtered(signal, fs, filtered_by)
    skipped = round((start_s - first / record.fs) * fs)
    kept = array(signal)[:, skipped : skipped + round(duration_s * fs)].astype(float)
    if filtered_by is None:
        kept = kept - np.ma.median(np.ma.masked_invalid(kept), 1, keepdims=True).filled(0)
    return StripView(leads, first / record.fs + skipped / fs, fs, kept, *_layout(kept))


def shown_leads(record: Record) -> tuple[str, ...]:
    names = dict.fromkeys((*record.leads, *lead_names.for_analysis(record.leads)))
    return tuple(sorted(names, key=lambda name: (*_USUAL_ORDER, name).index(name)))


def unused_leads(ecg: Ecg) -> list[str]:
    good = ecg.beats.good_leads[0].tolist()
    return [name for name, used in zip(ecg.trace.leads, good, strict=True) if not used]


def beat_times(ecg: Ecg, *, start_s: float, stop_s: float) -> dict[str, np.ndarray]:
    """The beats of a stretch: `r_s`, whether each is `usable`, and its QT's two ends."""
    beats = ecg.beats
    inside = (beats.r_s[0] > start_s - 1) & (beats.r_s[0] < stop_s + 1)
    wanted = {"r_s": beats.r_s, "usable": beats.usable}
    wanted |= {"qrs_on_s": beats.marks.qrs_on_s, "t_end_s": beats.marks.t_end_s}
    return {name: array(values[0, inside]) for name, values in wanted.items()}


def left_out_spans(beats: dict[str, np.ndarray]) -> np.ndarray:
    """`(span, 2)`: from when to when each unusable one of the `beat_times` is shaded."""
    start_s = beats["r_s"] - _SHADED_BEFORE_S
    stop_s = np.minimum(start_s + _SHADED_S, np.append(start_s[1:], np.inf))
    return np.column_stack([start_s, stop_s])[~beats["usable"]]


def excerpt_beat_times(
    record: Record, config: Config, *, start_s: float, stop_s: float
) -> dict[str, np.ndarray]:
    """Like `beat_times`, found in that stretch alone."""
    first_s = max(0, round(start_s) - _MARGIN_S)
    part = excerpt(record, [(first_s, stop_s + _MARGIN_S)])
    ecg = pipeline.prepare([part], config)
    times = beat_times(ecg, start_s=start_s - first_s, stop_s=stop_s - first_s)
    return {name: each + first_s if name.endswith("_s") else each for name, each in times.items()}


def view_beat(ecg: Ecg, record: int = 0) -> BeatView:
    beat, names = ecg.median_beat, ecg.trace.leads
    used = ecg.beats.good_leads[record].nonzero()[:, 0].tolist()
    time_ms = 1000 * (np.arange(beat.wave.shape[-1]) / ecg.trace.fs - BEFORE_S)
    marks = {f.name: getattr(beat.marks, f.name) for f in fields(Marks) if f.name.endswith("_s")}
    marks_ms = {
        name.removesuffix("_s"): 1000 * (at_s[record].item() - BEFORE_S)
        for name, at_s in (marks | {"auto_t_end_s": beat.auto_t_end_s}).items()
        if at_s[record].isfinite()
    }
    first_ms = min(marks_ms.get("p_on", 0) - 40, -150)
    last_ms = max(marks_ms.get("t_end", 0) + 150, np.clip(800 * beat.rr_s[record].item(), 450, 700))
    return BeatView(
        leads=tuple(names[lead] for lead in used),
        colours=tuple(_LEAD_COLOURS[lead % len(_LEAD_COLOURS)] for lead in used),
        time_ms=time_ms,
        waves_mv=array(beat.wave[record, used]),
        marks_ms=marks_ms,
        shown_ms=(float(max(first_ms, time_ms[0])), float(min(last_ms, time_ms[-1]))),
        count=int(beat.count[record]),
    )


def note_other_qt(beat: BeatView, saved_qt_ms: float) -> str:
    """A warning if the marks that are drawn are not those that gave the saved QT."""
    qt_ms = beat.marks_ms.get("t_end", np.nan) - beat.marks_ms.get("qrs_on", np.nan)
    if not abs(qt_ms - saved_qt_ms) > _SAME_QT_MS:
        return ""
    return (
        f"The marks shown give a QT of {qt_ms:.0f} ms, and the table has {saved_qt_ms:.0f}: the "
        "recording has changed, or another version of torchrepol measured it."
    )


def _filtered(signal: Tensor, fs: float, settings: FilterSettings) -> tuple[Tensor, float]:
    # Under their own names, the limb leads would be reduced to I and II.
    numbers = tuple(f"{number:04}" for number in range(len(signal)))
    batch = ECGBatch(signal[None], torch.tensor([signal.shape[-1]]), fs, numbers)
    trace = filter_batch(batch, settings)
    return trace.signal[0].masked_fill(~trace.valid[0], torch.nan), trace.fs


def _layout(signal: np.ndarray) -> tuple[np.ndarray, float]:
    """Baselines on the paper's heavy lines, with room for each lead's usual complexes."""
    known = np.pad(np.nan_to_num(signal), ((0, 0), (0, 1)))
    low, high = np.percentile(known, [0.3, 99.7], axis=1) / _LARGE_SQUARE_MV
    above, below = np.round(high).clip(*_ROOM_ABOVE), np.round(-low).clip(*_ROOM_BELOW)
    bottoms = 1 + (above + below).cumsum()
    return _LARGE_SQUARE_MV * (bottoms - below), _LARGE_SQUARE_MV * float(bottoms[-1] + 1)
