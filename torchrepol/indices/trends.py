"""The rows of `trends.csv`: a long record, window by window."""

from collections.abc import Callable, Iterable
from dataclasses import replace

import torch
from pydantic import Field
from torch import Tensor

from torchrepol.ecg.beats import Ecg
from torchrepol.ecg.median_beat import MedianBeatSettings
from torchrepol.ecg.rhythm.episodes import prevailing
from torchrepol.ecg.stretches import stretches
from torchrepol.indices import review
from torchrepol.indices.base import (
    Column,
    Index,
    Measurement,
    Table,
    Windows,
    emptied,
    first_that_holds,
)
from torchrepol.indices.summary import rhythm_names
from torchrepol.ops.chunks import chunk_size
from torchrepol.ops.masked import masked_mean
from torchrepol.settings import Settings

_OWN = (
    Column("start_s", "s", "Start of the window, from the record's start"),
    Column("end_s", "s", "End of the window"),
    Column(
        "time_of_day",
        "",
        "Start of the window as HH:MM:SS, if the record's start time is known",
        kind="text",
    ),
    Column("n_beats", "", "Number of beats in the window, including ectopic ones", kind="count"),
    Column(
        "hr_bpm", "bpm", "Heart rate, from the mean RR interval outside gaps", reason="beats_reason"
    ),
    Column("usable_share", "", "Fraction of the beats that are usable", reason="beats_reason"),
    Column("beats_reason", "", "Why hr_bpm and usable_share are empty", kind="text"),
)
_RHYTHM = Column(
    "rhythm",
    "",
    "sinus or af, if at least three quarters of the window's beats are in that rhythm",
    kind="text",
)
# A last window that is shorter than this gets no row.
_SHORTEST_S = 10.0
_CHUNK_SAMPLES = 1 << 24


class TrendSettings(Settings):
    """The windows of `trends.csv`."""

    window_s: float = Field(300.0, ge=_SHORTEST_S)
    """The length of each window. Windows are consecutive, from the record's start."""
    min_duration_s: float = Field(600.0, ge=0)
    """Only records longer than this have trends."""


def columns(families: Iterable[Index]) -> tuple[Column, ...]:
    """The window's own columns, the families' values, and the reasons that go with those."""
    values = [c for index in families for c in index.columns if c.name in index.trended]
    reasons = [
        Column(reason, "", f"Why {_listed(values, reason)} empty", kind="text")
        for reason in dict.fromkeys(column.reason for column in values if column.reason)
    ]
    return (*_OWN[:-1], *values, _OWN[-1], *reasons, _RHYTHM, *review.COLUMNS)


@torch.no_grad()
def measure_trends(
    ecg: Ecg,
    settings: TrendSettings,
    averaging: MedianBeatSettings,
    curves: dict[str, Tensor],
    measure: Callable[[Windows], Measurement],
) -> Table | None:
    """What `measure` gives for each window. `None` without a long record."""
    if ecg.trace.signal.shape[-1] <= settings.min_duration_s * ecg.trace.fs:
        return None
    duration_s, window_s = ecg.trace.duration_s, settings.window_s
    counts = ((duration_s - _SHORTEST_S) // window_s + 1).long().clamp(min=0)
    counts = counts * (duration_s > settings.min_duration_s)
    if not counts.any():
        return None
    slots = torch.arange(int(counts.max()), device=counts.device)
    record, slot = (slots < counts[:, None]).nonzero().unbind(-1)
    start_s = slot.double() * window_s

    values: dict[str, list[Tensor]] = {}
    texts = {"time_of_day": _times_of_day(ecg, record, start_s)}
    samples = ecg.trace.samples(window_s) * len(ecg.trace.leads)
    at_once = max(1, chunk_size(_CHUNK_SAMPLES, counts.device) // samples)
    for numbers, from_s in zip(record.split(at_once), start_s.split(at_once), strict=True):
        own = _in_own_rhythm(stretches(ecg, numbers, from_s, duration_s=window_s))
        own = own.averaged_by(averaging)
        for part in (_rate(own), measure(Windows(own, numbers, from_s, from_s + window_s, curves))):
            for name in part.texts.keys() & {"rhythm", "review"}:
                texts.setdefault(name, []).extend(part.texts[name])
            for name, value in part.values.items():
                values.setdefault(name, []).append(value)
            for name, reasons in part.reasons.items():
                texts.setdefault(name, []).extend(first_that_holds(reasons))
    bounds = {"start_s": start_s, "end_s": (start_s + window_s).minimum(duration_s[record])}
    joined = {name: torch.cat(parts) for name, parts in values.items()}
    return Table(record, Measurement(bounds | joined, texts=texts))


def _in_own_rhythm(windows: Ecg) -> Ecg:
    sinus, af = prevailing(windows.beats.episode, windows.beats.mask)
    return replace(windows, beats=replace(windows.beats, sinus=sinus, af=af))


def _rate(windows: Ecg) -> Measurement:
    beats = windows.beats
    n_beats, timed = beats.mask.sum(-1).double(), beats.rr_s.isfinite()
    values = {
        "n_beats": n_beats,
        "hr_bpm": 60 / masked_mean(beats.rr_s, timed),
        "usable_share": beats.usable.sum(-1) / n_beats,
    }
    reasons = {"beats_reason": {"no two beats in a row": ~timed.any(-1)}}
    rhythm = rhythm_names(beats)
    return Measurement(emptied(_OWN, values, reasons), reasons, {"rhythm": rhythm})


def _times_of_day(ecg: Ecg, record: Tensor, start_s: Tensor) -> list[str]:
    rows = zip(record.tolist(), start_s.tolist(), strict=True)
    times = (ecg.trace.info[number].time_of_day(seconds) for number, seconds in rows)
    return ["" if time is None else f"{time:%H:%M:%S}" for time in times]


def _listed(values: Iterable[Column], reason: str) -> str:
    names = [column.name for column in values if column.reason == reason]
    return f"{', '.join(names)} {'is' if len(names) == 1 else 'are'}"
