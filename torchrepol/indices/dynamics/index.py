"""The `dynamics` family: QT variability and QT/RR adaptation."""

import math

from pydantic import Field

from torchrepol.ecg.beats import Ecg
from torchrepol.indices.base import Column, Index, Measurement, Windows, feature, reason
from torchrepol.indices.dynamics.adaptation import measure_adaptation
from torchrepol.indices.dynamics.template import Template
from torchrepol.indices.dynamics.variability import measure_variability
from torchrepol.indices.median_waves import find_waves


class Dynamics(Index):
    """QT variability and QT's adaptation to heart rate, from the QT of each beat."""

    min_beats: int = Field(60, ge=10)
    """The minimum number of usable beats."""
    min_duration_s: float = Field(600.0, ge=0)
    """The minimum record length for the QT/RR slope, the QT lag and the individually corrected
    QT.
    """
    min_range_ms: float = Field(60.0, gt=0)
    """The minimum range of RR for the QT/RR slope, the QT lag and the individually corrected QT. It
    is taken from the 5th to the 95th percentile of RR averaged over about a minute.
    """

    suits_s = (100.0, math.inf)
    columns = (
        feature(
            "qtv_sd_ms",
            "ms",
            "QT variability: the SD of beat-to-beat QT, measured by template matching in "
            "the median beat's segment, with a linear trend and noise removed",
            "qtv_reason",
        ),
        Column(
            "qtv_noise_ms",
            "ms",
            "SD of the measurement noise that was removed from qtv_sd_ms",
            reason="qtv_reason",
        ),
        Column(
            "qtv_n_beats",
            "",
            "Number of beats used for qtv_sd_ms",
            reason="qtv_reason",
            kind="count",
        ),
        reason("qtv_reason", "QT variability"),
        feature(
            "qtvi",
            "",
            "QT variability index: log₁₀[(QT variance / mean QT²) / (heart-rate variance "
            "/ mean heart rate²)]",
            "qtvi_reason",
            "Berger et al. 1997",
        ),
        reason("qtvi_reason", "QT variability index"),
        feature(
            "qt_rr_slope",
            "ms/ms",
            "Slope of the linear regression of QT on RR over the whole record, allowing "
            "for QT hysteresis",
            "qt_rr_reason",
        ),
        reason("qt_rr_reason", "slope"),
        feature(
            "qtci_ms",
            "ms",
            "Individually corrected QT: the record's own QT/RR regression line at an RR of 1 s",
            "qtci_reason",
        ),
        reason("qtci_reason", "individually corrected QT"),
        feature(
            "qt_lag_s",
            "s",
            "QT hysteresis: the time that QT takes to complete 90 % of its response to a "
            "step in RR",
            "qt_lag_reason",
        ),
        reason("qt_lag_reason", "lag"),
    )
    needs_scale = False
    trended = ("qtv_sd_ms", "qtvi")

    def measure(self, ecg: Ecg) -> Measurement:
        """The gradient reaches the T waves and the median beat, but not the selection of beats."""
        waves = find_waves(ecg)
        template = Template.of(ecg, waves)
        whole = measure_variability(ecg, waves, template, min_beats=self.min_beats)
        short = ecg.trace.duration_s < self.min_duration_s
        too_short = {f"record too short: under {self.min_duration_s / 60:g} min": short}
        if not short.all():
            whole.update(
                measure_adaptation(
                    ecg, waves, template, min_beats=self.min_beats, min_range_ms=self.min_range_ms
                )
            )
        for name in ("qt_rr_reason", "qtci_reason", "qt_lag_reason"):
            whole.reasons[name] = too_short | whole.reasons.get(name, {})
        return whole

    def trend(self, windows: Windows) -> Measurement:
        waves = find_waves(windows.ecg)
        template = Template.of(windows.ecg, waves)
        return measure_variability(windows.ecg, waves, template, min_beats=self.min_beats)
