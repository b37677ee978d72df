"""Serial ECGs: how the T wave and QTc differ from those of the patient's baseline record."""

from collections import defaultdict
from typing import Any, NamedTuple, Self

import torch
from torch import Tensor

from torchrepol.ecg.beats import Ecg
from torchrepol.ecg.finding import BeatSettings, find_beats
from torchrepol.ecg.trace import filter_records
from torchrepol.functional.restitution import WarpOptions, compare_means, less_chord
from torchrepol.indices import refusals
from torchrepol.indices.base import Column, Index, Measurement, Reasons, first_that_holds, reason
from torchrepol.indices.median_waves import find_waves
from torchrepol.ops.filters import butterworth
from torchrepol.ops.linalg import matmul, symmetric_eigen
from torchrepol.ops.warping import Waves
from torchrepol.ops.windows import between
from torchrepol.records import Record

_WHY, _WHY_QTC, _SOURCE = "change_reason", "delta_qtcf_reason", "Ramírez et al. 2017"
_NO_BASELINE = "the manifest names no baseline_record"
# As for TMR: warping compares slopes, which high-frequency noise would dominate.
_LOW_PASS_HZ = 20.0
# The best path, as published: equal waves then give exactly 0.
_OPTIONS = WarpOptions.published()


class Change(Index):
    """The change of the median beat's T wave and QTc from those of a baseline record."""

    columns = (
        Column(
            "dw_ms",
            "ms",
            "d_w: the mean time shift needed to warp the baseline's T wave onto this record's",
            _SOURCE,
            _WHY,
        ),
        Column(
            "dw_nl_ms",
            "ms",
            "Non-linear part of dw_ms: what a uniform stretch does not explain",
            _SOURCE,
            _WHY,
        ),
        Column(
            "da_pct",
            "%",
            "d_a: the change of the T wave's amplitude after warping; negative if it is "
            "lower than at baseline",
            _SOURCE,
            _WHY,
        ),
        Column(
            "da_nl_pct",
            "%",
            "Non-linear amplitude change: the difference that remains after both waves "
            "are scaled to the same size",
            _SOURCE,
            _WHY,
        ),
        Column(
            "change_leads",
            "",
            "Number of good leads that both records have",
            reason=_WHY,
            kind="count",
        ),
        reason(_WHY, "change of the T wave"),
        Column("delta_qtcf_ms", "ms", "qtcf_ms minus that of the baseline record", reason=_WHY_QTC),
        reason(_WHY_QTC, "change of QTc"),
    )
    needs_scale = False

    def measure(self, ecg: Ecg) -> Measurement:
        baselines, device = [info.baseline for info in ecg.trace.info], ecg.beats.af.device
        lacking = ["" if isinstance(x, Record) else x or _NO_BASELINE for x in baselines]
        missing = refusals.by_text(lacking, device)
        if all(lacking):
            return Measurement(reasons={_WHY: missing, _WHY_QTC: missing})
        now = _Serial.of(ecg, ecg.trace.leads)
        before = _of_baselines(ecg, now)
        shared = now.good & before.good
        pair = _common_lead(torch.stack([before.t_wave, now.t_wave], 1), shared)
        durations_s = torch.stack([before.t_duration_s, now.t_duration_s], -1)
        markers = compare_means(Waves(pair, durations_s), _OPTIONS).markers
        values = {
            "dw_ms": markers.dw_ms,
            "dw_nl_ms": markers.dw_nonlinear_ms,
            "da_pct": markers.da_percent,
            "da_nl_pct": markers.da_nonlinear_percent,
            "change_leads": shared.sum(-1),
            "delta_qtcf_ms": now.qtcf_ms - before.qtcf_ms,
        }

        def of_either(own: list[str], baselines: list[str]) -> Reasons:
            told = [text and f"in the baseline: {text}" for text in baselines]
            return refusals.by_text(own, device) | refusals.by_text(told, device)

        apart = {"the two records have no good lead in common": ~shared.any(-1)}
        # Warping cannot invert a wave, so the result would look plausible but be meaningless.
        turned = {
            "the T wave's polarity has reversed since the baseline": pair.prod(1).sum(-1) <= 0
        }
        reasons = {
            _WHY: missing | of_either(now.no_t_wave, before.no_t_wave) | apart | turned,
            _WHY_QTC: missing | of_either(now.no_qtc, before.no_qtc),
        }
        unscaled = of_either(now.no_scale, before.no_scale)
        return Measurement(values, reasons, own_reasons={"da_pct": unscaled} if unscaled else {})


class _Serial(NamedTuple):
    """The quantities that are compared. The lists hold each record's reason, or an empty string."""

    t_wave: Tensor
    """`(record, lead, point)`, from onset to end."""
    t_duration_s: Tensor
    good: Tensor
    """`(record, lead)`."""
    qtcf_ms: Tensor
    no_t_wave: list[str]
    no_qtc: list[str]
    no_scale: list[str]

    @classmethod
    def of(cls, ecg: Ecg, leads: tuple[str, ...]) -> Self:
        """Measure each record with all of its own leads, so that the marks match those of its
        row.
        """
        waves, fs, own = find_waves(ecg), ecg.trace.fs, ecg.trace.leads
        onset_s, end_s = waves.beat.marks.t_on_s, waves.t_end_s
        no_onset = {"no T onset before the T end of the median beat": ~(onset_s < end_s)}
        onset_s = onset_s.nan_to_num(0.0)
        rows = [own.index(name) if name in own else 0 for name in leads]
        smooth = butterworth(waves.beat.wave[:, rows], fs=fs, high_hz=_LOW_PASS_HZ)
        faults = refusals.whole_record(ecg) | waves.no_t_end
        return cls(
            less_chord(between(smooth, fs * onset_s, fs * end_s, points=_OPTIONS.mean_points)),
            (end_s - onset_s).clamp(min=1 / fs),
            ecg.beats.good_leads[:, rows] & ecg.beats.af.new_tensor([x in own for x in leads]),
            waves.qtcf_ms,
            first_that_holds(faults | no_onset),
            first_that_holds(faults | waves.no_rate),
            first_that_holds(refusals.unknown_scale(ecg) | refusals.implausible_unit(ecg)),
        )


def _of_baselines(ecg: Ecg, own: _Serial) -> _Serial:
    """Each record's baseline, measured as the record was. A record without one keeps its own."""
    alike: dict[tuple[float, tuple[str, ...], int], dict[Record, list[int]]] = defaultdict(dict)
    for number, info in enumerate(ecg.trace.info):
        if isinstance(each := info.baseline, Record):
            # Lengths within a factor of two share a batch, so that padding costs little.
            kind = each.fs, each.leads, each.n_samples.bit_length()
            alike[kind].setdefault(each, []).append(number)
    columns: list[list[Any]] = [list(column) for column in own]
    for users in alike.values():
        trace = filter_records(list(users), ecg.filtering, device=own.good.device)
        beats = find_beats(trace, ecg.finding or BeatSettings(delineation=ecg.delineation))
        found: tuple[Any, ...] = _Serial.of(
            Ecg(trace, beats, ecg.averaging, None, ecg.delineation), ecg.trace.leads
        )
        for row, numbers in enumerate(users.values()):
            for column, values in zip(columns, found, strict=True):
                for number in numbers:
                    column[number] = values[row]
    return _Serial._make(
        torch.stack([x.to(like) for x in column]) if isinstance(like, Tensor) else column
        for column, like in zip(columns, own, strict=True)
    )


def _common_lead(t_waves: Tensor, shared: Tensor) -> Tensor:
    """`(record, 2, point)`: both T waves along the first principal component of the baseline's.

    Its sign makes the baseline's wave upright, so that a taller wave has a positive d_a.
    """
    t_waves = t_waves * shared[:, None, :, None]
    baseline = t_waves[:, 0].detach()
    direction = symmetric_eigen(matmul(baseline, baseline.mT))[1][..., 0]
    pair = (t_waves * direction[:, None, :, None]).sum(-2)
    return pair * pair[:, :1].sum(-1, keepdim=True).sign()
