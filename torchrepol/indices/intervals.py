"""The classic markers of the median beat: its intervals, its axes, and the T wave's size."""

import torch
from torch import Tensor

from torchrepol.ecg.beats import Ecg
from torchrepol.ecg.median_beat import MedianBeatSettings
from torchrepol.functional.vectors import magnitude, pca_ratio, qrst_angle
from torchrepol.indices.base import Column, Index, Measurement, Reasons, feature, reason
from torchrepol.indices.median_waves import MedianWaves, find_waves
from torchrepol.indices.t_end_tangent import tangent_end
from torchrepol.indices.vectors import (
    VectorLeads,
    frontal_plane,
    independent_leads,
    vector_transform,
)
from torchrepol.ops.linalg import matmul
from torchrepol.ops.masked import masked_mean
from torchrepol.ops.safe import safe_sqrt

_WHY = "intervals_reason"
# An axis is indeterminate if the net QRS deflection, or the T wave's mean, is below this fraction
# of the largest frontal QRS vector.
_LEAST_R, _LEAST_T = 0.05, 0.015
# Peaks further apart than this belong to different humps.
_OTHER_PEAK_S = 0.05
# The FDA's drug studies correct the J to T peak interval by this power of RR.
_JTP_EXPONENT = 0.58
# If a reader moved the T end further than this, the automatic one was on another wave. So was the T
# peak, if Tpe is then outside these limits.
_FAR_MOVED_S, _USUAL_TPE_S = 0.06, (0.04, 0.18)
_LIMB_POINTS = 32
# The tangent's limb is read this far beyond its marks, and may meet the baseline as far again.
_LIMB_MARGIN_S, _LATEST_CROSSING_S = 0.01, 0.06


class Intervals(Index, MedianBeatSettings):
    """QT and other classic markers, measured on the median beat of all good leads."""

    leads: VectorLeads = "auto"
    """The source of X, Y and Z for the T amplitude and the QRS-T angle. `frank` uses the recorded
    Frank leads, `kors` derives them from the 12 leads, and `auto` prefers the recorded ones.
    """
    rebuild_lead: bool = True
    """Whether one unusable lead among I, II and V1 to V6 is estimated from the other seven."""

    columns = (
        feature("qt_ms", "ms", "QRS onset to T end of the median beat, over all good leads", _WHY),
        Column(
            "qt_auto_ms", "ms", "The automatic QT, before any correction by a reader", reason=_WHY
        ),
        Column(
            "intervals_start_s",
            "s",
            "Start of the segment from which the median beat was computed",
            reason=_WHY,
        ),
        Column(
            "intervals_n_beats", "", "Number of beats in the median beat", reason=_WHY, kind="count"
        ),
        reason(_WHY, "QT"),
        feature(
            "qtcf_ms",
            "ms",
            "QT corrected by Fridericia's formula: QT / ∛RR, with RR in s",
            "qtc_reason",
            "Fridericia",
        ),
        feature(
            "qtcb_ms",
            "ms",
            "QT corrected by Bazett's formula: QT / √RR, with RR in s",
            "qtc_reason",
            "Bazett",
        ),
        Column("intervals_rr_ms", "ms", "Mean RR interval used to correct QT", reason="qtc_reason"),
        reason("qtc_reason", "corrected QT"),
        feature("tpe_ms", "ms", "T peak to T end of the median beat", "t_peak_reason"),
        feature("jtp_ms", "ms", "QRS end to T peak, not corrected for rate", "t_peak_reason"),
        reason("t_peak_reason", "interval to or from the T peak"),
        feature(
            "jtpc_ms",
            "ms",
            "J to T peak corrected for heart rate: jtp_ms / RR^0.58, with RR in s",
            "jtpc_reason",
            "Johannesen et al. 2014",
        ),
        reason("jtpc_reason", "corrected J to T peak interval"),
        feature(
            "qt_tangent_ms",
            "ms",
            "QT by the tangent method: from QRS onset to where the steepest tangent to "
            "the T wave's final limb crosses the isoelectric level, on the magnitude of "
            "all good leads",
            "qt_tangent_reason",
        ),
        reason("qt_tangent_reason", "QT by the tangent method"),
        feature("pr_ms", "ms", "P onset to QRS onset, over all good leads", "pr_reason"),
        reason("pr_reason", "PR interval"),
        feature("qrs_ms", "ms", "QRS onset to QRS end, over all good leads", "qrs_reason"),
        reason("qrs_reason", "QRS width"),
        feature(
            "r_axis_deg",
            "°",
            "Frontal QRS axis, from the net amplitudes (R minus S) of I and aVF; −180 to 180",
            "r_axis_reason",
        ),
        reason("r_axis_reason", "R axis"),
        feature(
            "t_axis_deg",
            "°",
            "Frontal T axis, from the T wave's areas in I and aVF; −180 to 180",
            "t_axis_reason",
        ),
        reason("t_axis_reason", "T axis"),
        feature(
            "t_amp_uv",
            "µV",
            "Largest vector magnitude of the T wave, from the isoelectric level",
            "t_vector_reason",
        ),
        feature(
            "qrst_angle_deg",
            "°",
            "Spatial angle between the mean vectors of the QRS complex and of the ST-T wave",
            "t_vector_reason",
        ),
        Column(
            "t_vector_leads",
            "",
            "Source of X, Y and Z: frank (recorded) or kors (derived from the 12 leads)",
            kind="text",
        ),
        reason("t_vector_reason", "T amplitude or angle"),
        feature(
            "t_rms_uv",
            "µV",
            "Peak of the T wave's RMS over the good leads: a T amplitude for any set of leads",
            "t_rms_reason",
        ),
        reason("t_rms_reason", "RMS height of the T wave"),
        feature(
            "t_pca_ratio_pct",
            "%",
            "PCA ratio: the second singular value of the ST-T wave divided by the first, "
            "in I, II and V1 to V6",
            "t_pca_reason",
        ),
        reason("t_pca_reason", "principal component ratio"),
        Column(
            "lead_rebuilt",
            "",
            "The unusable lead that was estimated from the other seven, for the vector "
            "markers of intervals and vcg",
            kind="text",
        ),
    )
    needs_scale = False
    trended = (
        *("qt_ms", "qtcf_ms", "qtcb_ms", "tpe_ms", "jtp_ms", "qrs_ms", "pr_ms"),
        *("t_amp_uv", "t_rms_uv", "qrst_angle_deg"),
    )

    @property
    def averaging(self) -> MedianBeatSettings:
        """The settings of the median beat, which every family shares."""
        return MedianBeatSettings(
            **{key: getattr(self, key) for key in MedianBeatSettings.model_fields}
        )

    def measure(self, ecg: Ecg) -> Measurement:
        """The gradient passes through the median beat and its marks, but not beat selection."""
        ecg = ecg.averaged_by(self.averaging)
        waves = find_waves(ecg)
        j_s, end_s = waves.qrs_end_s, waves.t_end_s
        parts = waves.between((waves.qrs_on_s, j_s), (j_s, end_s), (waves.t_start_s, end_s))
        whole = _durations(ecg, waves)
        for part in (
            _pr(ecg, waves),
            _tangent(waves),
            _axes(ecg, waves, parts),
            self._vectors(ecg, waves, parts),
        ):
            whole.update(part)
        return whole

    def _vectors(self, ecg: Ecg, waves: MedianWaves, parts: Tensor) -> Measurement:
        xyz = vector_transform(ecg, self.leads, rebuild=self.rebuild_lead)
        eight = independent_leads(ecg, rebuild=self.rebuild_lead)
        qrs, st_t, t_wave = matmul(xyz.matrix, parts)
        mean_square = masked_mean(parts[2].square(), ecg.beats.good_leads[..., None], dim=1)
        values = {
            "t_rms_uv": 1000 * safe_sqrt(mean_square.amax(-1)),
            "t_amp_uv": 1000 * safe_sqrt(t_wave.square().sum(1).amax(-1)),
            "qrst_angle_deg": qrst_angle(qrs, st_t),
            "t_pca_ratio_pct": pca_ratio(matmul(eight.matrix, parts[1])),
        }
        reasons = {
            "t_vector_reason": xyz.reasons | waves.no_t_peak | waves.clipped(xyz.matrix),
            "t_rms_reason": waves.no_t_peak,
            "t_pca_reason": eight.reasons | waves.no_t_end,
        }
        return Measurement(
            values, reasons, {"t_vector_leads": xyz.names, "lead_rebuilt": eight.rebuilt}
        )


def _durations(ecg: Ecg, waves: MedianWaves) -> Measurement:
    beat = waves.beat
    qt_ms, rr_s = 1000 * (waves.t_end_s - waves.qrs_on_s), waves.rr_s
    jtp_ms = 1000 * (waves.t_peak_s - waves.qrs_end_s)
    values = {
        "qt_ms": qt_ms,
        "qt_auto_ms": 1000 * (beat.auto_t_end_s - beat.auto_marks.qrs_on_s),
        "intervals_start_s": ecg.beats.r_s.where(beat.stretch, torch.inf).amin(-1),
        "intervals_n_beats": beat.count,
        "qtcf_ms": waves.qtcf_ms,
        "qtcb_ms": qt_ms / rr_s.sqrt(),
        "intervals_rr_ms": 1000 * rr_s,
        "tpe_ms": 1000 * (waves.t_end_s - waves.t_peak_s),
        "jtp_ms": jtp_ms,
        "jtpc_ms": jtp_ms / rr_s**_JTP_EXPONENT,
        "qrs_ms": 1000 * (waves.qrs_end_s - waves.qrs_on_s),
    }
    no_t_peak = waves.no_t_peak | _unsure_peak(ecg, waves)
    reasons = {
        _WHY: waves.no_t_end,
        "qtc_reason": waves.no_t_end | waves.no_rate,
        "t_peak_reason": no_t_peak,
        "jtpc_reason": no_t_peak | waves.no_rate,
        "qrs_reason": waves.no_qrs,
    }
    return Measurement(values, reasons)


def _unsure_peak(ecg: Ecg, waves: MedianWaves) -> Reasons:
    """Reasons to doubt the T peak: in a biphasic or notched wave, beats may disagree on it.

    A peak that a reader has set is never doubted.
    """
    beat, marks = waves.beat, ecg.beats.marks
    median_s = (beat.auto_marks.t_peak_s - beat.auto_marks.qrs_on_s)[:, None]
    apart = (marks.t_peak_s - marks.qrs_on_s - median_s).abs() > _OTHER_PEAK_S
    reasons = {"the T wave has two peaks, and most beats favour the other one": beat.mostly(apart)}
    if (moved_s := ecg.t_end_shift_s) is None:
        return reasons
    tpe_s = waves.t_end_s - waves.t_peak_s
    astray = (moved_s.abs() > _FAR_MOVED_S) & (tpe_s != tpe_s.clamp(*_USUAL_TPE_S))
    reasons["the T end was corrected by a large amount, so a reader must set the T peak too"] = (
        astray
    )
    read = apart.new_tensor(["t_peak" in info.corrected_marks_ms for info in ecg.trace.info])
    return {text: holds & ~read for text, holds in reasons.items()}


def _pr(ecg: Ecg, waves: MedianWaves) -> Measurement:
    """The PR interval. Dissociated atrial waves can leave a false P wave in the median beat."""
    beat, beats = waves.beat, ecg.beats
    p_on_s = beat.marks.p_on_s
    reasons = waves.no_qrs | {
        "atrial fibrillation": beats.af,
        "atrial flutter": beats.flutter,
        "probably ventricular pacing": beat.mostly(beats.paced),
        "no P wave in the median beat": p_on_s.isnan(),
        "most beats have no P wave before them": beat.mostly(beats.marks.p_on_s.isnan()),
    }
    pr_ms = 1000 * (waves.qrs_on_s - p_on_s.nan_to_num(0.0))
    return Measurement({"pr_ms": pr_ms}, {"pr_reason": reasons})


def _tangent(waves: MedianWaves) -> Measurement:
    start_s, stop_s = waves.t_peak_s - _LIMB_MARGIN_S, waves.t_end_s + _LIMB_MARGIN_S
    limb = magnitude(waves.between((start_s, stop_s), points=_LIMB_POINTS)[0].mT)
    crossing, falls = tangent_end(limb, torch.ones_like(limb, dtype=torch.bool))
    end_s = torch.lerp(start_s, stop_s, (crossing.double() + 0.5) / _LIMB_POINTS)
    astray = ~falls | (end_s > waves.t_end_s + _LATEST_CROSSING_S)
    reasons = waves.no_t_peak | {"the T wave does not return to the isoelectric level": astray}
    return Measurement(
        {"qt_tangent_ms": 1000 * (end_s - waves.qrs_on_s)}, {"qt_tangent_reason": reasons}
    )


def _axes(ecg: Ecg, waves: MedianWaves, parts: Tensor) -> Measurement:
    plane = frontal_plane(ecg)
    qrs, t_wave = matmul(plane.matrix, parts[::2])
    size = magnitude(qrs.detach().mT).amax(-1)
    r_deg, no_r = _direction(qrs.amax(-1) + qrs.amin(-1), _LEAST_R * size, "QRS complex")
    t_deg, no_t = _direction(t_wave.mean(-1), _LEAST_T * size, "T wave")
    reasons = {
        "r_axis_reason": plane.reasons | waves.no_qrs | waves.clipped(plane.matrix) | no_r,
        "t_axis_reason": plane.reasons | waves.no_t_peak | no_t,
    }
    return Measurement({"r_axis_deg": r_deg, "t_axis_deg": t_deg}, reasons)


def _direction(vector: Tensor, least_mv: Tensor, wave: str) -> tuple[Tensor, Reasons]:
    small = ~(magnitude(vector) > least_mv)
    x, y = vector.masked_fill(small[:, None], 1).unbind(-1)
    return y.atan2(x).rad2deg(), {f"indeterminate: the {wave} cancels in the limb leads": small}
