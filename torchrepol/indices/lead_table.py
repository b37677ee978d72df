"""The rows of `leads.csv`: the median beat, lead by lead."""

from collections.abc import Sequence

import torch
from torch import Tensor

from torchrepol import leads
from torchrepol.delineation.curves import vertex
from torchrepol.ecg.beats import Ecg
from torchrepol.indices.base import Column, Measurement, Reasons, Table, emptied
from torchrepol.indices.median_waves import find_waves
from torchrepol.indices.refusals import by_text, implausible_unit, unknown_scale, whole_record
from torchrepol.indices.t_end_tangent import steepest_return
from torchrepol.indices.vindex import inside
from torchrepol.ops.constants import constant
from torchrepol.ops.linalg import matmul

_OF_MEDIAN_BEAT = (
    Column("lead", "", "The lead; III, aVR, aVL and aVF are derived from I and II", kind="text"),
    Column(
        "used",
        "",
        "1 if the lead was used; 0 if it, or a lead that it is derived from, was excluded",
        kind="count",
    ),
    Column("qt_ms", "ms", "The record's QRS onset to this lead's T end", reason="qt_reason"),
    Column("tpe_ms", "ms", "This lead's T peak to its T end", reason="qt_reason"),
    Column("t_amp_uv", "µV", "The T wave's largest deflection, with its sign", reason="reason"),
    Column("t_area_mv_ms", "mV·ms", "Signed area from QRS end to T end", reason="reason"),
    Column("st_uv", "µV", "ST level, 60 ms after the QRS end", reason="reason"),
    Column("reason", "", "Why this lead has no amplitudes", kind="text"),
    Column("qt_reason", "", "Why this lead has no QT", kind="text"),
)
COLUMNS = (*_OF_MEDIAN_BEAT, *inside.LEAD_COLUMNS)

_POINTS = 48
_ST_S = 0.06
# A lead's T wave may outlast the common one by this much. Later deflections are U or P waves.
_OUTLAST_S = 0.04
# Below this a T wave counts as flat, as in studies of QT dispersion.
_LEAST_T_MV = 0.05

FEATURES = {column.name: column for column in _OF_MEDIAN_BEAT if column.unit}
"""The columns that are features of each lead, under names such as `st_uv@V2`."""


@torch.no_grad()
def measure_leads(ecg: Ecg, whole: Measurement) -> Table:
    """Measure each lead with the record's marks, except for its own T peak and T end.

    Each lead's V-index comes from the results of the `whole` record.
    """
    names, cells = _median_beat_cells(ecg)
    cells.update(inside.lead_cells(whole, names))
    rows = torch.arange(len(ecg) * len(names), device=ecg.trace.signal.device)
    return Table(rows // len(names), cells)


def lead_features(ecg: Ecg, features: Sequence[str]) -> Measurement:
    """Cells of the table as `(record,)` values with a gradient, each with reasons of its name."""
    names, cells = _median_beat_cells(ecg)
    found = Measurement()
    for feature in features:
        column, _, lead = feature.partition("@")
        value, reasons = cells.values[column], cells.reasons[FEATURES[column].reason or ""]
        if (lead := leads.canonical(lead)) in names:
            rows = slice(names.index(lead), None, len(names))
            value, reasons = value[rows], {text: holds[rows] for text, holds in reasons.items()}
        else:
            value = value.new_full((len(ecg),), torch.nan)
            reasons = {f"there is no lead {lead}": value.isnan()}
        found.values[feature], found.reasons[feature] = value, reasons
    return found


def _median_beat_cells(ecg: Ecg) -> tuple[tuple[str, ...], Measurement]:
    """The leads that are shown, and a row for each of them in each record."""
    waves, signal = find_waves(ecg), ecg.trace.signal
    names, matrix = _shown_leads(ecg.trace.leads, signal.dtype, signal.device)
    used = ~((matrix != 0) & ~ecg.beats.good_leads[:, None]).any(-1)
    start_s, stop_s, st_s = waves.t_start_s, waves.t_end_s + _OUTLAST_S, waves.qrs_end_s + _ST_S
    spans = (start_s, stop_s), (waves.qrs_end_s, waves.t_end_s), (st_s - 0.005, st_s + 0.005)
    t_wave, st_t, st = matmul(matrix, waves.between(*spans, points=_POINTS))

    step_s = ((stop_s - start_s) / _POINTS)[:, None]
    common_end = (waves.t_end_s - start_s)[:, None] / step_s
    height, peak, end, no_limb = _own_marks(t_wave, common_end[..., None])
    values = {
        "used": used.double(),
        "qt_ms": 1000 * ((start_s - waves.qrs_on_s)[:, None] + (end + 0.5) * step_s),
        "tpe_ms": 1000 * (end - peak) * step_s,
        "t_amp_uv": 1000 * height,
        "t_area_mv_ms": 1000 * st_t.mean(-1) * (waves.t_end_s - waves.qrs_end_s)[:, None],
        "st_uv": 1000 * st.mean(-1),
    }
    # With a wrong unit a flat T wave cannot be recognized, so the times are left empty too.
    common = whole_record(ecg) | waves.no_t_peak | implausible_unit(ecg) | unknown_scale(ecg)
    for_rows = torch.stack(list(common.values()))[..., None].expand(-1, -1, len(names)).flatten(1)
    faults = [lost[name].text if name in lost else "" for lost in ecg.lost_leads for name in names]
    unmeasured = by_text(faults, used.device) | {"derived from a dropped lead": ~used.flatten()}
    unmeasured |= dict(zip(common, for_rows, strict=True))
    no_limb = {text: holds.flatten() for text, holds in no_limb.items()}
    reasons = {"reason": unmeasured, "qt_reason": unmeasured | no_limb}
    values = emptied(
        _OF_MEDIAN_BEAT, {name: value.flatten() for name, value in values.items()}, reasons
    )
    return names, Measurement(values, reasons, {"lead": list(names) * len(ecg)})


@constant
def _shown_leads(
    stored: tuple[str, ...], dtype: torch.dtype, device: torch.device
) -> tuple[tuple[str, ...], Tensor]:
    """The names of the table's leads, and the `(shown, lead)` matrix that derives them."""
    derived = len(stored) > 2 and {"I", "II"} <= set(stored)
    names = tuple(dict.fromkeys([*leads.LIMB, *stored])) if derived else stored
    each = torch.eye(len(stored), dtype=dtype, device=device)
    return names, leads.select(each, stored, names)


def _own_marks(t_wave: Tensor, common_end: Tensor) -> tuple[Tensor, Tensor, Tensor, Reasons]:
    """The signed height, and the positions of peak and end, of T waves `(record, lead, point)`.

    The end is found by the trapezium-area method: it is the point that spans the largest trapezium
    with the last limb's steepest point and the end of the window. It does not depend on the
    baseline.
    """
    point = torch.arange(_POINTS, device=t_wave.device)
    inside = point < common_end
    top = (t_wave.abs() * inside).argmax(-1, keepdim=True)
    height = t_wave.gather(-1, top)
    upright = t_wave * height.sign()
    steepest, level, fall = steepest_return(upright, point > top)
    trapezium = (level - upright) * (2 * _POINTS - point - steepest)
    corner = trapezium.masked_fill(point <= steepest, 0).argmax(-1, keepdim=True)
    reasons = {
        f"flat T wave: under {1000 * _LEAST_T_MV:g} µV": height.abs() < _LEAST_T_MV,
        "the T wave has no peak of its own": (top == 0) | (top + 2 >= common_end),
        "the T wave has no clear end": (fall <= 0) | (corner <= top) | (corner == _POINTS - 1),
    }
    peak, end = vertex(upright, top), vertex(trapezium, corner)
    return height[..., 0], peak[..., 0], end[..., 0], {k: v[..., 0] for k, v in reasons.items()}
