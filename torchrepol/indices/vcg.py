"""Markers of the median beat's QRS and T loops in space."""

import torch
from torch import Tensor

from torchrepol import leads
from torchrepol.ecg.beats import Ecg
from torchrepol.functional import vectors
from torchrepol.functional.isoelectric import level_of_averaged_beat
from torchrepol.indices.base import Column, Index, Measurement, feature, reason
from torchrepol.indices.median_waves import MedianWaves, find_waves
from torchrepol.indices.vectors import (
    VectorLeads,
    independent_leads,
    vector_transform,
)
from torchrepol.ops.constants import constant
from torchrepol.ops.linalg import matmul
from torchrepol.ops.windows import between

_AREAS, _TCRT, _SHAPE = "vcg_reason", "tcrt_reason", "t_loop_reason"
_BEAT_POINTS = 32


class Vcg(Index):
    """Vectorcardiographic markers of the median beat that `intervals` measures."""

    leads: VectorLeads = "auto"
    """The source of X, Y and Z for the ventricular gradient and SAI QRST. `frank` uses the recorded
    Frank leads, `kors` derives them from the 12 leads, and `auto` prefers the recorded ones.
    """
    rebuild_lead: bool = True
    """Whether one unusable lead among I, II and V1 to V6 is estimated from the other seven."""

    columns = (
        feature(
            "svg_mv_ms",
            "mV·ms",
            "Spatial ventricular gradient: the length of the QRST area vector in X, Y and Z",
            _AREAS,
        ),
        feature(
            "sai_qrst_mv_ms",
            "mV·ms",
            "SAI QRST: the sum of the absolute QRST areas of X, Y and Z",
            _AREAS,
        ),
        Column(
            "vcg_leads",
            "",
            "Source of X, Y and Z: frank (recorded) or kors (derived from the 12 leads)",
            kind="text",
        ),
        reason(_AREAS, "gradient or SAI QRST"),
        feature(
            "tcrt",
            "",
            "Total cosine R to T: the mean cosine between the largest T vector and the QRS vectors "
            "above 0.7 of their peak, in the three leading singular directions of the QRST",
            _TCRT,
            "Acar et al. 1999",
        ),
        reason(_TCRT, "TCRT"),
        feature(
            "tmd_deg",
            "°",
            "T-wave morphology dispersion: the mean angle between the leads' vectors in the plane "
            "of the T loop, over the 21 pairs without V1",
            _SHAPE,
        ),
        feature(
            "twr_pct",
            "%",
            "Relative T-wave residuum: the percentage of the T wave's energy in singular "
            "values 4 to 8, corrected for noise",
            _SHAPE,
        ),
        Column(
            "twr_noise_pct",
            "%",
            "The contribution of noise that was subtracted from twr_pct",
            reason=_SHAPE,
        ),
        reason(_SHAPE, "morphology dispersion or residuum"),
    )
    trended = ("svg_mv_ms", "sai_qrst_mv_ms", "tcrt")

    def measure(self, ecg: Ecg) -> Measurement:
        """The gradient reaches the median beat and its marks."""
        waves = find_waves(ecg)
        eight = independent_leads(ecg, rebuild=self.rebuild_lead)
        xyz = vector_transform(ecg, self.leads, rebuild=self.rebuild_lead)
        on_s, j_s, end_s = waves.qrs_on_s, waves.qrs_end_s, waves.t_end_s
        parts = waves.between(
            (on_s, j_s), (j_s, end_s), (waves.t_start_s, end_s), (waves.st_s, end_s)
        )
        qrs_s, st_t_s = j_s - on_s, end_s - j_s
        qrst = matmul(xyz.matrix, parts[:2]).unbind()
        qrs, st_t, t_wave, t_loop = matmul(eight.matrix, parts)
        residuum, dispersed = _residuum(waves, eight.matrix), _dispersed(qrs.device)
        values = {
            "svg_mv_ms": vectors.ventricular_gradient(*qrst, qrs_s=qrs_s, st_t_s=st_t_s),
            "sai_qrst_mv_ms": vectors.sai_qrst(*qrst, qrs_s=qrs_s, st_t_s=st_t_s),
            "tcrt": vectors.tcrt(qrs, st_t, qrs_s=qrs_s, st_t_s=st_t_s, t_wave=t_wave),
            "tmd_deg": vectors.t_morphology_dispersion(t_loop, lead_mask=dispersed),
            "twr_pct": residuum.percent,
            "twr_noise_pct": residuum.noise_percent.masked_fill(waves.beat.count < 2, torch.nan),
        }
        reasons = {
            _AREAS: xyz.reasons | waves.no_t_end | waves.clipped(xyz.matrix),
            _TCRT: eight.reasons | waves.no_t_peak | waves.clipped(eight.matrix),
            _SHAPE: eight.reasons | waves.no_t_end,
        }
        return Measurement(values, reasons, {"vcg_leads": xyz.names, "lead_rebuilt": eight.rebuilt})


@constant
def _dispersed(device: torch.device) -> Tensor:
    """Morphology dispersion leaves out V1, whose T wave differs in healthy hearts too."""
    return torch.tensor([name != "V1" for name in leads.INDEPENDENT], device=device)


def _residuum(waves: MedianWaves, eight: Tensor) -> vectors.Residuum:
    """The T-wave residuum, from the single beats of the median beat, between its marks."""
    beat, fs = waves.beat, waves.fs
    singles, span = beat.singles.transpose(0, 1), (fs * waves.st_s, fs * waves.t_end_s)
    level = level_of_averaged_beat(singles, beat.marks.qrs_on_s, fs=fs)
    t_waves = matmul(eight, between(singles, *span, points=_BEAT_POINTS) - level)
    median = matmul(eight, between(beat.wave, *span, points=_BEAT_POINTS))
    return vectors.t_wave_residuum(t_waves.transpose(0, 1), mask=beat.taken, median=median)
