"""One pass of a batch: filter, find the beats, measure the indices."""

import math
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import torch

from torchrepol.config import Config, load_config, steps_of
from torchrepol.ecg import beat_check
from torchrepol.ecg.beats import Beats, Ecg
from torchrepol.ecg.finding import find_beats
from torchrepol.ecg.gradient_guard import GradientGuard
from torchrepol.ecg.trace import Trace, filter_batch, filter_records
from torchrepol.errors import UsageError
from torchrepol.indices import episodes, lead_table, refusals, review, trends
from torchrepol.indices.base import (
    Column,
    Index,
    Measurement,
    Reasons,
    Table,
    Windows,
    emptied_curves,
    first_number,
    refused,
)
from torchrepol.indices.summary import Summary
from torchrepol.ops.precision import check_device, full_precision
from torchrepol.records import ECGBatch, Record
from torchrepol.version import VERSION

TABLES = {
    "leads": lead_table.COLUMNS,
    "trends": trends.columns(Config().families().values()),
    "episodes": episodes.COLUMNS,
}
"""The columns of the tables that have several rows for a record."""
HEADLINE = (
    *("hr_bpm", "qt_ms", "qtcf_ms", "qrs_ms", "tpe_ms", "t_amp_uv", "qrst_angle_deg"),
    *("svg_mv_ms", "v_index_ms", "tmr_all", "t_amp_slope_uv_per_ms", "aune_2_5", "qtvi", "twa_uv"),
)
"""The short list with which `results.csv`, the report and `compare` lead."""
ORIGIN = (
    Column(
        "steps",
        "",
        "Which settings were used: default, the name of a shipped configuration such as "
        "vindex-published, or custom",
        kind="text",
    ),
    Column("release", "", "The version of torchrepol that measured the record", kind="text"),
)
"""The columns that tell which rows can be pooled."""
_NOT_FINITE = "the computation gave no finite value"


class Feature(NamedTuple):
    family: str
    reason: str
    unit: str


FEATURES = {
    column.name: Feature(family, column.reason, column.unit)
    for family, index in Config().families().items()
    for column in index.columns
    if column.kind == "feature" and column.reason
}
"""The columns that have a gradient."""
HEART_RATE = "hr_bpm"
"""A feature too, but without a gradient, since the positions of the beats have none."""
_SUMMARY, _LEADS = "summary", "leads"


@full_precision()
def prepare(
    records: ECGBatch | Record | Sequence[Record],
    config: Config | str | Path | None = None,
    *,
    beats: Beats | None = None,
    device: torch.device | str | None = None,
) -> Ecg:
    """Filter records and find their beats, which is the first step of every analysis.

    Parameters
    ----------
    records : ECGBatch, Record or sequence of Record
        Records of one sampling rate.
    config : Config, str or Path, optional
        The settings, the name of a shipped configuration, or a TOML file.
    beats : Beats, optional
        Beats that were found earlier in the same records, to use instead of detecting them. A
        record that they do not fit gets no values, with that reason.
    device : torch.device or str, optional
        Where to compute. By default a batch stays on its device, and records are read to the CPU.

    Returns
    -------
    Ecg
        The filtered signal at about 200 Hz, and the beats. The signal is differentiable with
        respect to that of a batch. The beats carry no gradient.
    """
    config = _checked_config(config)
    check_device(device, "device")
    if isinstance(records, ECGBatch):
        batch = records if device is None else records.to(device)
        trace = filter_batch(batch.at_least_float32(), config.filter)
    else:
        listed = [records] if isinstance(records, Record) else records
        trace = filter_records(listed, config.filter, device=device or "cpu")
    finding = config.beats if beats is None else None
    if beats is None:
        beats = beat_check.with_qrs_peaks(trace, find_beats(trace, config.beats))
    else:
        beats = beat_check.checked_against(trace, _checked_beats(beats, trace))
    averaging, delineation = config.intervals.averaging, config.beats.delineation
    return Ecg(trace, beats, averaging, None, delineation, finding, config.filter)


@full_precision()
def measure(
    ecg: Ecg,
    config: Config | str | Path | None = None,
    *,
    tables: bool = True,
    features: Sequence[str] | None = None,
) -> Measurement:
    """Compute the indices of prepared records.

    Parameters
    ----------
    ecg : Ecg
        The filtered records and their beats, from `prepare`.
    config : Config, str or Path, optional
        The settings, the name of a shipped configuration, or a TOML file. Pass the same as to
        `prepare`.
    tables : bool
        Whether to compute the tables `leads`, `trends` and `episodes` too.
    features : sequence of str, optional
        Names of indices, such as `"qt_ms"` or `"st_uv@V2"`. If they are given, only their families
        are computed, whatever the records' lengths, and there are no tables.

    Returns
    -------
    Measurement
        The results by column name. Each value is a tensor of shape `(record,)`, in the unit of its
        column, and is NaN where one of its reasons holds.

    Notes
    -----
    The indices are differentiable with respect to the signal. The selection of beats, leads and
    windows is not. With `features`, a record in which all the requested values of a family are NaN
    gets a gradient of exactly 0 from that family.
    """
    ecg, config = checked_ecg(ecg), _checked_config(config)
    # A new object, so that the families share a median beat made by this call, with its gradient.
    ecg = replace(ecg, averaging=config.intervals.averaging, delineation=config.beats.delineation)
    if features is not None:
        return _features(ecg, config, features)
    whole = rhythms(ecg) if tables else Summary().measure(ecg)
    whole.texts.update(steps=[steps_of(config)] * len(ecg), release=[VERSION] * len(ecg))
    for name, index in config.chosen().items():
        whole.update(
            measure_family(index, ecg, {} if config.indices else _unsuited(name, index, ecg))
        )
    whole.update(review.review(ecg, whole))
    if tables:
        whole.tables.update(_tables(ecg, config, whole))
    return whole


def rhythms(ecg: Ecg) -> Measurement:
    """The columns that every record gets, and its table of episodes."""
    whole = Summary().measure(ecg)
    if table := episodes.measure_episodes(ecg):
        whole.tables["episodes"] = table
    return whole


def described(name: str) -> Feature | None:
    """A name of `FEATURES`, the heart rate, or one lead's value, such as `st_uv@V2`."""
    if name == HEART_RATE:
        return Feature(_SUMMARY, "beats_reason", "bpm")
    column, _, lead = str(name).partition("@")
    if lead and column in lead_table.FEATURES:
        return Feature(_LEADS, name, lead_table.FEATURES[column].unit)
    return FEATURES.get(name)


def checked_features(names: Sequence[str], *, argument: str = "features") -> dict[str, Feature]:
    """What each name stands for. One that is no feature raises."""
    known = {name: feature for name in names if (feature := described(name))}
    if (unknown := [repr(name) for name in names if name not in known]) or not names:
        raise UsageError(
            f"{argument}: expected some of {', '.join(FEATURES)}, {HEART_RATE}, or one lead's "
            f"{', '.join(lead_table.FEATURES)} as in st_uv@V2, got {', '.join(unknown) or 'none'}"
        )
    return known


def columns(config: Config) -> tuple[Column, ...]:
    """The columns that `rows` fills: those of every family, so that all tables look alike.

    What most users want comes first, and the rest follows family by family.
    """
    families = [Summary(), *config.families().values()]
    place = {name: number for number, name in enumerate(("rhythm", "review", *HEADLINE))}
    every = (*review.COLUMNS, *(column for index in families for column in index.columns), *ORIGIN)
    return tuple(sorted(every, key=lambda column: place.get(column.name, len(place))))


def rows(measurement: Measurement, config: Config) -> list[dict[str, Any]]:
    """One dict of plain Python values for each record; `None` is an empty cell."""
    return _rows(measurement, columns(config))


def table_rows(measurement: Measurement) -> list[dict[str, list[dict[str, Any]]]]:
    """For each record its rows, like those of `rows`, by the name of each table that has any."""
    found: list[dict[str, list[dict[str, Any]]]] = [{} for _ in measurement.texts["rhythm"]]
    for name, table in measurement.tables.items():
        for record, row in zip(
            table.record.tolist(), _rows(table.cells, TABLES[name]), strict=True
        ):
            found[record].setdefault(name, []).append(row)
    return found


def checked_ecg(ecg: Ecg) -> Ecg:
    if not isinstance(ecg, Ecg):
        raise UsageError(f"ecg: expected what tr.prepare returns, got {type(ecg).__name__}")
    return ecg


def _checked_beats(beats: Beats, trace: Trace) -> Beats:
    """The beats on the trace's device, and fit for autograd even if found in inference mode."""
    if not isinstance(beats, Beats):
        raise UsageError(f"beats: expected Beats, as from FindBeats, got {type(beats).__name__}")
    expected, got = (len(trace), len(trace.leads)), tuple(beats.good_leads.shape)
    if got != expected:
        raise UsageError(
            f"beats: expected those of this batch, with (records, analyzed leads) = {expected}, "
            f"got {got}"
        )
    beats = beats.to(trace.signal.device)
    return beats.map(torch.clone, torch.clone) if beats.r_s.is_inference() else beats


def _checked_config(config: Config | str | Path | None) -> Config:
    if not isinstance(config, Config | str | Path | None):
        raise UsageError(
            f"config: expected a Config, its name or its file, got {type(config).__name__}; "
            "see tr.load_config"
        )
    return config if isinstance(config, Config) else load_config(config)


def _features(ecg: Ecg, config: Config, features: Sequence[str]) -> Measurement:
    whole, guard = Measurement(), GradientGuard(ecg)
    families: dict[str, list[str]] = {}
    for name, feature in checked_features(features).items():
        families.setdefault(feature.family, []).append(name)
    for family, names in families.items():
        own, close = guard.for_family()
        if family == _LEADS:
            part = lead_table.lead_features(own, names)
        elif family == _SUMMARY:
            part = Summary().measure(own)
        else:
            part = measure_family(config.families()[family], own, {})
        close(torch.stack([part.values[name].isnan() for name in names]).all(0))
        whole.update(part)
    return whole


def measure_family(index: Index, ecg: Ecg, unsuited: Reasons) -> Measurement:
    """One family's columns, with NaN wherever a reason holds and a reason for each such NaN."""
    if not unsuited:
        return _explained(index, index.measure(ecg), ecg, {})
    skipped = refused(unsuited)
    left_out = skipped.tolist()
    part = _explained(index, Measurement() if all(left_out) else index.measure(ecg), ecg, unsuited)
    for name, texts in part.texts.items():
        part.texts[name] = ["" if skip else x for x, skip in zip(texts, left_out, strict=True)]
    return replace(part, curves=emptied_curves(part.curves, skipped))


def _explained(index: Index, raw: Measurement, ecg: Ecg, unsuited: Reasons) -> Measurement:
    missing = torch.full_like(ecg.beats.af, math.nan, dtype=ecg.trace.signal.dtype)
    numbers = {c: raw.values.get(c.name, missing) for c in index.columns if c.kind != "text"}
    shared = unsuited | refusals.whole_record(ecg)
    shared |= refusals.unknown_scale(ecg) if index.needs_scale else {}
    reasons = {c.reason: shared | raw.reasons.get(c.reason, {}) for c in numbers if c.reason}
    for name, known in reasons.items():
        if own := [
            x.detach() for c, x in numbers.items() if (c.reason, c.kind) == (name, "feature")
        ]:
            known[_NOT_FINITE] = torch.stack(own).mul(0).sum(0).isnan()
    empty = {name: refused(known) for name, known in (reasons | {None: shared}).items()}
    values = {
        c.name: x.to(missing).masked_fill(empty[c.reason], math.nan) for c, x in numbers.items()
    }
    for column in numbers:
        if column.reason and (alone := raw.own_reasons.get(column.name)):
            values[column.name] = values[column.name].masked_fill(refused(alone), math.nan)
            reasons[column.reason] |= alone
    refusals.without_implausible_amplitudes(ecg, index.columns, values, reasons)
    return Measurement(values, reasons, dict(raw.texts), dict(raw.curves))


def _tables(ecg: Ecg, config: Config, whole: Measurement) -> dict[str, Table]:
    """`leads` goes with `intervals` and `vindex`, and `trends` with any family that suits it."""
    by_lead = config.chosen().keys() & {"intervals", "vindex"}
    tables = {"leads": lead_table.measure_leads(ecg, whole)} if by_lead else {}
    # A window's median beat takes its beats from all of the window.
    intervals = config.intervals.model_copy(update={"window_s": config.trends.window_s})
    chosen = config.model_copy(update={"intervals": intervals}).chosen().values()
    trended = [index for index in chosen if index.trended]

    def in_windows(windows: Windows) -> Measurement:
        found = Measurement()
        for index in trended:
            found.update(_explained(index, index.trend(windows), windows.ecg, {}))
        found.update(review.review(windows.ecg, found))
        return found

    table = trends.measure_trends(ecg, config.trends, intervals.averaging, whole.curves, in_windows)
    return tables | ({"trends": table} if table else {})


def _rows(measurement: Measurement, layout: Sequence[Column]) -> list[dict[str, Any]]:
    values, reasons = measurement.values, measurement.reasons
    # Numbers and reasons leave the device together.
    numbers = [*(value.detach() for value in values.values()), *map(first_number, reasons.values())]
    fetched = torch.stack([each.double() for each in numbers]).tolist()
    cells: dict[str, list[Any]] = dict(zip([*values, *reasons], fetched, strict=True))
    count, asks_why = len(fetched[0]), {column.reason for column in layout}

    def plain(column: Column) -> list[Any]:
        if column.name in reasons:
            texts = [*reasons[column.name], None]
            return [texts[int(number)] for number in cells[column.name]]
        if column.name in measurement.texts:
            return [text or None for text in measurement.texts[column.name]]
        if column.name not in values:
            return ["not requested" if column.name in asks_why else None] * count
        if column.kind == "count":
            return [round(x) if math.isfinite(x) else None for x in cells[column.name]]
        return [x if math.isfinite(x) else None for x in cells[column.name]]

    names = [column.name for column in layout]
    return [dict(zip(names, row, strict=True)) for row in zip(*map(plain, layout), strict=True)]


def _unsuited(name: str, index: Index, ecg: Ecg) -> Reasons:
    (shortest_s, longest_s), duration_s = index.suits_s, ecg.trace.duration_s
    shortest = f"{shortest_s:g} s" if shortest_s % 60 else f"{shortest_s / 60:g} min"
    advice = f"--indices {name} tries it anyway"
    return {
        f"record too short: under {shortest} ({advice})": duration_s < shortest_s,
        f"record too long: over {longest_s / 60:g} min ({advice})": duration_s > longest_s,
    }
