"""From a file's channels to a record's leads: which are ECG, their names, rate and unit."""

import math
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from torchrepol import leads as lead_names
from torchrepol.errors import ReadError
from torchrepol.io import limits
from torchrepol.io.channel_names import (
    MV_PER_UNIT,
    checked_unit,
    is_cardiac,
    is_count,
    is_id,
    is_numbered,
    is_unsized_unit,
    listed,
    millivolts,
    names_ecg,
    other_signal,
    sized_unit,
    voltage_unit,
)
from torchrepol.io.contents import Channel, Contents, Loaded
from torchrepol.io.electrodes import with_differences
from torchrepol.io.lead_order import checked_order, named
from torchrepol.io.read_errors import reading
from torchrepol.io.scale import PLAUSIBLE_MV, STANDARDIZED, ScaleFactor, is_standardized, steps_by
from torchrepol.io.stated import DEMOGRAPHICS
from torchrepol.records import Record, RecordInfo, SampleSource
from torchrepol.tensors import DECLARED_UNKNOWN, UNKNOWN_UNIT, usual_step

__all__ = ["Calibrated", "as_column", "checked_order", "checked_unit", "may_be_ecg", "to_record"]

_GLIMPSE_S = 2.0
_SLOWEST_ECG_HZ = 50
# Data sets standardize short strips, and telling so takes all their samples.
_LONGEST_STANDARDIZED = 1 << 16


def to_record(
    contents: Contents,
    path: Path,
    *,
    fs: float | None,
    unit: str | None,
    order: Sequence[str] | None,
    personal: bool,
    header_only: bool,
    info: Callable[..., RecordInfo],
) -> Record:
    """The ECG in `contents`. `fs`, `unit` and `order` stand in for what the file does not state.

    `info` makes the record's info from what the file says.
    """
    limits.check_channels(len(contents.channels))
    contents = named(with_differences(contents, order), order)
    chosen = _chosen(tuple(contents.channels), None if unit == UNKNOWN_UNIT else unit)
    first = contents.channels[chosen.rows[0]]
    warnings = [*contents.warnings, *chosen.left_out]
    rate = first.fs if first.fs is not None else fs
    if rate is None and (rate := contents.default_fs):
        rate *= first.n_samples / max(1, min(each.n_samples for each in contents.channels))
        warnings.append(
            f"no rate is stated; the format's default of {rate:g} Hz is used (see --fs)"
        )
    if rate is None:
        why = contents.why_no_rate or "no sampling rate is stated"
        raise ReadError(f"{why}; give the rate with --fs, or in a manifest's fs column")
    if fs is not None and not math.isclose(fs, rate, rel_tol=1e-3):
        warnings.append(f"the file's own rate of {rate:g} Hz is used, not the given {fs:g} Hz")
    limits.check_timing(rate, first.n_samples)
    if first.n_samples == 0:
        raise ReadError("no samples")

    steps, why_unscaled = _steps(contents, chosen, unit)
    if why_unscaled:
        usual = usual_step(torch.from_numpy(contents.glimpse(chosen.rows) * steps))
        steps = steps * usual.numpy()
        if unit != UNKNOWN_UNIT:
            warnings.append(f"{why_unscaled}, so only intervals are measured")
    source = Calibrated(path, contents.stored, chosen.rows, chosen.zeros, steps)
    # A few samples on disk are read even for a header, to check that they are readable.
    glimpsed = not (header_only and isinstance(contents.stored, Loaded))
    if (
        glimpsed
        and not why_unscaled
        and (span_mv := _implausible_span(source, first.n_samples, rate))
    ):
        warnings.append(_amplitude_warning(span_mv, chosen.unit, stated=bool(first.unit)))
    stated = {k: v for k, v in contents.stated.items() if personal or k not in DEMOGRAPHICS}
    told = info(
        start_time=contents.start_time,
        warnings=tuple(warnings),
        stated=stated,
        unknown_scale=why_unscaled,
    )
    return Record(float(rate), chosen.names, first.n_samples, source, told)


@dataclass(frozen=True, eq=False)
class Calibrated:
    """Some of a file's channels, in mV."""

    path: Path
    stored: SampleSource
    rows: Sequence[int]
    zeros: np.ndarray
    steps: np.ndarray
    """Both as from `as_column`."""

    def __call__(self, rows: Sequence[int], start: int, stop: int) -> Tensor:
        if start == stop or not rows:
            return torch.empty(len(rows), stop - start, dtype=torch.float32, device="cpu")
        with reading(self.path):
            samples = self.stored([self.rows[row] for row in rows], start, stop)
        if np.count_nonzero(self.zeros):
            samples -= torch.from_numpy(self.zeros.take(rows, 0))
        return samples.mul_(torch.from_numpy(self.steps.take(rows, 0)))


def as_column(values: Sequence[float]) -> np.ndarray:
    """`(channel, 1)`, float32."""
    with np.errstate(over="ignore"):
        return np.array(values, np.float32)[:, None]


@dataclass(frozen=True, eq=False)
class _Chosen:
    """The channels that are leads."""

    rows: Sequence[int]
    names: tuple[str, ...]
    zeros: np.ndarray
    steps: np.ndarray
    unit: str
    """Of the first."""
    left_out: Sequence[str]
    unsized: str
    """A unit among them that does not say its size, such as `counts`."""


@lru_cache(maxsize=64)  # The records of a cohort mostly have the same channels.
def _chosen(channels: tuple[Channel, ...], unit: str | None) -> _Chosen:
    rows, left_out = _ecg_rows(channels)
    leads = [channels[row] for row in rows]
    # The given unit also applies to counts, but not to a unit with an ambiguous factor.
    units = [(unit or u) if not u or is_count(u) else u for u in (each.unit for each in leads)]
    sizes = [sized_unit(each or "mV") for each in units]
    steps = as_column([lead.step * (size or 1) for lead, size in zip(leads, sizes, strict=True)])
    zeros = as_column([lead.zero for lead in leads])
    unsized = next((u or "" for u, size in zip(units, sizes, strict=True) if not size), "")
    first = voltage_unit(units[0] or "mV") or "mV"
    return _Chosen(rows, _distinct_names(leads), zeros, steps, first, left_out, unsized)


def _steps(contents: Contents, chosen: _Chosen, unit: str | None) -> tuple[np.ndarray, str]:
    """The mV of one stored number in each lead, and the reason if that is not known."""
    if unit == UNKNOWN_UNIT:
        return chosen.steps, DECLARED_UNKNOWN
    # If one factor is unambiguous, use it; the others then describe the amplifier.
    factors = [each for each in contents.factors if each.sure and each.steps] or contents.factors
    if chosen.unsized and not any(each.unit for each in factors):
        return chosen.steps, f"the size of the unit {listed([chosen.unsized])} is not known"
    if not factors:
        return chosen.steps, _why_standardized(contents, chosen)
    found = {_with_factor(contents, chosen, each) for each in factors}
    if len(found) == 1 and (steps := found.pop()):
        return as_column(steps), ""
    wording = " and ".join(each.wording for each in factors)
    return chosen.steps, f"the file's scale factor ({wording}) has no clear meaning"


def _why_standardized(contents: Contents, chosen: _Chosen) -> str:
    first = contents.channels[chosen.rows[0]]
    if first.unit or first.n_samples > _LONGEST_STANDARDIZED:
        return ""
    found = is_standardized(contents.stored(chosen.rows, 0, first.n_samples).numpy())
    return STANDARDIZED if found else ""


def _with_factor(contents: Contents, chosen: _Chosen, factor: ScaleFactor) -> tuple[float, ...]:
    """The leads' steps by this factor; none if it is ambiguous."""
    stated = factor.steps
    if len(set(stated)) == 1:
        stated = stated[:1] * len(chosen.rows)
    elif len(stated) == len(contents.channels):
        stated = tuple(stated[row] for row in chosen.rows)
    if len(stated) != len(chosen.rows):
        return ()
    units_mv = chosen.steps[:, 0].astype(float).tolist()
    return steps_by(factor, stated, units_mv, contents.glimpse(chosen.rows))


def may_be_ecg(channel: Channel) -> bool:
    return _is_usable(channel) and (not channel.unit or sized_unit(channel.unit) is not None)


def _is_usable(channel: Channel) -> bool:
    calibrated = 0 < abs(channel.step) < 1e20 and abs(channel.zero) < 1e20
    return calibrated and not other_signal(channel.name) and not is_id(channel.name)


def _is_ecg_in_counts(channel: Channel) -> bool:
    name = channel.name
    named = not name or names_ecg(name) or is_cardiac(name)
    return named and _is_usable(channel) and is_unsized_unit(channel.unit or "")


def _ecg_rows(channels: Sequence[Channel]) -> tuple[list[int], list[str]]:
    """The channels to keep, and warnings that name the others."""
    possible = [row for row, channel in enumerate(channels) if may_be_ecg(channel)]
    if not any(names_ecg(channels[row].name) for row in possible):
        possible = [row for row, each in enumerate(channels) if _is_ecg_in_counts(each)] or possible
    if not possible:
        found = ", ".join(f"{listed([c.name])} ({listed([c.unit or ''])})" for c in channels[:12])
        raise ReadError(f"no ECG channel among {found}" if found else "no signals")
    rows = _best_named(channels, possible)
    timing = {row: (channels[row].fs or 0, channels[row].n_samples) for row in rows}
    votes = Counter(timing.values())
    usual = max(votes, key=lambda each: (each[0] >= _SLOWEST_ECG_HZ, votes[each], each))
    reasons = {
        "no surface ECG, or unused": [row for row in range(len(channels)) if row not in possible],
        "not named as ECG": [row for row in possible if row not in rows],
        "of another rate or length": [row for row in rows if timing[row] != usual],
    }
    warnings = [
        f"channels left out, {reason}: {listed([_label(channels, row) for row in left_out])}"
        for reason, left_out in reasons.items()
        if left_out
    ]
    names = [channels[row].name for row in rows if channels[row].name]
    if names and not any(names_ecg(name) or is_numbered(name) for name in names):
        doubt = ", which may be a pulse wave" * any(map(is_cardiac, names))
        warnings.append(f"no channel is named as ECG; taken as leads: {listed(names)}{doubt}")
    return [row for row in rows if timing[row] == usual], warnings


def _label(channels: Sequence[Channel], row: int) -> str:
    """The channel's number stands for a name that it lacks, or that cannot be quoted."""
    name = channels[row].name
    return name if name and listed([name]) != "?" else f"#{row + 1}"


def _best_named(channels: Sequence[Channel], possible: list[int]) -> list[int]:
    """Those named as ECG; else as cardiac, or by a number; else all. Nameless ones stay."""
    names = {row: lead_names.canonical(channels[row].name) for row in possible}
    doubtful: set[str] = set()
    if any(other_signal(each.name).startswith("cs") for each in channels):
        doubtful |= {"CS2", "CS5"}  # Poles of the same catheter.
    if "ECG" in map(str.upper, names.values()):
        doubtful |= {name for row, name in names.items() if not channels[row].unit} & {*"XYZ"}
    for fits in (names_ecg, is_cardiac, is_numbered):
        if rows := {row for row in possible if fits(names[row]) and names[row] not in doubtful}:
            return [row for row in possible if row in rows or not names[row]]
    return possible


def _distinct_names(channels: Sequence[Channel]) -> tuple[str, ...]:
    names: dict[str, str] = {}
    for number, channel in enumerate(channels, 1):
        name = stem = lead_names.canonical(channel.name) or f"ECG{number}"
        copy = 1
        while name.lower() in names:
            copy += 1
            name = f"{stem} #{copy}"
        names[name.lower()] = name
    return tuple(names.values())


def _implausible_span(source: Calibrated, n_samples: int, fs: float) -> float | None:
    """The median lead's range in mV over two central seconds, unless some sample is plausible."""
    length, spans = min(math.ceil(_GLIMPSE_S * fs), n_samples), []
    for place in (0.5, 0.2, 0.8):
        start = int((n_samples - length) * place)
        glimpse = source.stored(source.rows, start, start + length).numpy()
        ranges = (each.tolist() for each in (glimpse.max(1), glimpse.min(1), source.steps[:, 0]))
        per_lead = ((high - low) * abs(step) for high, low, step in zip(*ranges, strict=True))
        if live := sorted(span for span in per_lead if 0 < span < math.inf):
            spans.append(live[len(live) // 2])
            if PLAUSIBLE_MV[0] <= spans[-1] <= PLAUSIBLE_MV[1]:
                return None
    return spans[0] if spans else None


def _amplitude_warning(span_mv: float, unit: str, *, stated: bool) -> str:
    in_unit = span_mv / millivolts(unit)
    likely = min(MV_PER_UNIT, key=lambda each: abs(math.log(in_unit * millivolts(each))))
    origin = "as the file states" if stated else "see --units"
    hint = f"; the unit may be {likely}" if likely != unit else ""
    return f"implausible amplitude of {span_mv:.3g} mV when read as {unit} ({origin}){hint}"
