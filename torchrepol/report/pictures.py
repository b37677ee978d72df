"""Which pictures a record has, for the report and the review page alike."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from torchrepol.cohort.results.column_names import known_columns
from torchrepol.config import Config
from torchrepol.ecg.beats import Ecg
from torchrepol.report import canvas, curve_plots, ecg_plots, panel_plots, vindex_plots
from torchrepol.report.findings import Row, text_of

_TRENDS = ("hr_bpm", "qtcf_ms", "t_amp_uv", "t_rms_uv")


@dataclass(frozen=True)
class Picture:
    family: str
    caption: str
    draw: Callable[[Axes], object]
    wide: bool = False
    height_in: float = 3

    def png(self) -> bytes:
        return canvas.png(self.draw, width_in=12.2 if self.wide else 4, height_in=self.height_in)


def of_signal(ecg: Callable[[], Ecg], row: Row, config: Config) -> dict[str, Picture]:
    """The pictures that need the recording, which `ecg` prepares once one is drawn."""
    pictures = {}
    if text_of(row.get("qrs_ms")):
        pictures["intervals"] = Picture(
            "intervals",
            "The intervals in ms, under the median beat's magnitude over all good leads.",
            lambda ax: panel_plots.plot_intervals(ecg(), config.intervals, ax=ax),
        )
    if text_of(row.get("svg_mv_ms")):
        pictures["loops"] = Picture(
            "vcg",
            "The QRS and T loops, their mean directions, and that of the ventricular gradient.",
            lambda ax: panel_plots.plot_vector_loops(ecg(), config.vcg, ax=ax),
        )
    if text_of(row.get("v_index_m2_ms")):
        pictures["t_waves"] = Picture(
            "vindex",
            "The T waves of the three methods, and the dominant T wave.",
            lambda ax: ecg_plots.plot_t_waves(ecg(), config.vindex, ax=ax),
        )
        if row["rhythm"] == "af" and config.vindex.remove_f_waves:
            pictures["f_waves"] = Picture(
                "vindex",
                "Before and after the f-wave removal of the V-index's three methods.",
                lambda ax: ecg_plots.plot_f_wave_removal(ecg(), start_s=settled_s(ecg()), ax=ax),
                wide=True,
            )
    return pictures


def of_curves(curves: Mapping[str, np.ndarray], config: Config) -> dict[str, Picture]:
    """The pictures of a record's saved curves."""
    # Keyed by the curve that each picture needs.
    pictures = {
        "v_index_dominant_t": Picture(
            "vindex",
            "The dominant T wave of Methods 1 to 3, and the rounds of each fit.",
            lambda ax: vindex_plots.plot_dominant_t(curves, ax=ax),
        ),
        "v_index_w1": Picture(
            "vindex",
            "The beats' lead factors by Methods 1 to 3. V is their height over their width.",
            lambda ax: vindex_plots.plot_lead_factors(curves, ax=ax),
        ),
        "v_index_by_lead_ms": Picture(
            "vindex",
            "Each lead's V-index. The record's is their mean.",
            lambda ax: vindex_plots.plot_lead_v_indices(curves, ax=ax),
        ),
        "energy_pct": Picture(
            "aune",
            "The T waves' spectrum and energy curve; the AUNE bands are shaded.",
            lambda ax: curve_plots.plot_energy_curve(curves["energy_pct"], ax=ax),
        ),
        "tmr_all_bin_waves_mv": Picture(
            "tmr",
            "The mean T wave at each RR, from which TMR of all beats is fitted.",
            lambda ax: curve_plots.plot_restitution_bins(curves, ax=ax),
        ),
        "tmr_all_waves_mv": Picture(
            "tmr",
            "The fitted T waves at a short and a long RR, and the warp between them.",
            lambda ax: curve_plots.plot_warped_waves(curves, ax=ax, index="tmr_all"),
        ),
        "tmr_median_rr_ms": Picture(
            "tmr",
            "The RR histogram. TMR's end bins are the outermost pair above the dotted line.",
            lambda ax: curve_plots.plot_rr_histogram(curves, min_beats=config.tmr.min_beats, ax=ax),
        ),
        "tmr_mean_waves_mv": Picture(
            "tmr",
            "The mean warped T waves of the end bins, and the warp between them.",
            lambda ax: curve_plots.plot_warped_waves(curves, ax=ax),
        ),
        "profile_beats_mv": Picture(
            "profile",
            "The median beat of each RR bin.",
            lambda ax: curve_plots.plot_waterfall(curves, ax=ax),
        ),
        "profile_t_peak_mv": Picture(
            "profile",
            "T amplitude against RR.",
            lambda ax: curve_plots.plot_t_amplitude(curves, ax=ax),
        ),
        "qt_series": Picture(
            "dynamics",
            "Each beat's QT, before trend and noise are taken off for its variability.",
            lambda ax: panel_plots.plot_qt_series(curves, ax=ax),
        ),
        "qt_rr": Picture(
            "dynamics",
            "QT against the beat's own RR, and against the RR to which it has adapted.",
            lambda ax: panel_plots.plot_qt_rr(curves, ax=ax),
        ),
        "twa_spectrum_uv2": Picture(
            "alternans",
            "The spectrum of the ST-T wave from beat to beat. Alternans is a peak at 0.5.",
            lambda ax: panel_plots.plot_alternans(curves, ax=ax),
        ),
    }
    return {needed: picture for needed, picture in pictures.items() if needed in curves}


def of_trends(trends: pd.DataFrame) -> list[Picture]:
    """The main trends of a long record. The review page draws its own."""
    return [
        Picture(
            "trends",
            f"{title}, window by window.",
            partial(_draw_trend, trends, column),
            wide=True,
            height_in=1.8,
        )
        for column, title in panel_plots.trend_columns(trends).items()
        if column in _TRENDS
    ]


def _draw_trend(trends: pd.DataFrame, column: str, ax: Axes) -> None:
    panel_plots.plot_trends(trends, column, ax=ax).locator_params("y", nbins=4)
    ax.set_ylabel(known_columns()[column].unit)


def settled_s(ecg: Ecg) -> float:
    """Where to start a strip: past the first seconds, if the record is long enough."""
    return float(np.clip(ecg.trace.duration_s.item() - 9, 0, 5))
