"""What pages call the families and columns. One that is not here goes by its own name."""

import re

from torchrepol.cohort.results.column_names import known_columns

TITLES = {
    "summary": "Rhythm and signal",
    "intervals": "Intervals",
    "vcg": "Vectorcardiogram",
    "vindex": "V-index",
    "tmr": "T-wave morphology restitution",
    "profile": "RR profile",
    "aune": "T-wave spectrum",
    "dynamics": "QT dynamics",
    "alternans": "T-wave alternans",
    "change": "Change from the baseline",
}
LABELS = {
    "hr_bpm": "Heart rate",
    "qt_ms": "QT",
    "qtcf_ms": "QTc, Fridericia",
    "qtcb_ms": "QTc, Bazett",
    "qtci_ms": "QTc, individual",
    "qt_tangent_ms": "QT, tangent",
    "tpe_ms": "T peak to T end",
    "jtp_ms": "J to T peak",
    "jtpc_ms": "J to T peak, corrected",
    "af_share": "Share of the time in AF",
    "dw_ms": "T-wave change in time",
    "dw_nl_ms": "T-wave change in time, non-linear",
    "da_pct": "T-wave change in amplitude",
    "da_nl_pct": "T-wave change in amplitude, non-linear",
    "delta_qtcf_ms": "Change of QTc, Fridericia",
    "pr_ms": "PR",
    "qrs_ms": "QRS",
    "r_axis_deg": "QRS axis",
    "t_axis_deg": "T axis",
    "t_amp_uv": "T amplitude",
    "t_rms_uv": "T height, RMS",
    "qrst_angle_deg": "QRS-T angle",
    "t_pca_ratio_pct": "T-wave PCA ratio",
    "svg_mv_ms": "Ventricular gradient",
    "sai_qrst_mv_ms": "SAI QRST",
    "tcrt": "TCRT",
    "tmd_deg": "T morphology dispersion",
    "twr_pct": "T-wave residuum",
    "v_index_ms": "V-index",
    "t_shape_spread_ms": "T-wave shape spread",
    "v_index_m1_ms": "V-index, Method 1",
    "v_index_m2_ms": "V-index, Method 2",
    "v_index_m3_ms": "V-index, Method 3",
    "tmr": "TMR, end bins",
    "tmr_all": "TMR, all beats",
    "t_amp_slope_uv_per_ms": "T amplitude/RR slope",
    "aune_2_5": "AUNE (2–5 Hz)",
    "aune_10_35": "AUNE (10–35 Hz)",
    "f99_hz": "f99",
    "qtv_sd_ms": "QT variability",
    "qtvi": "QTVI",
    "qt_rr_slope": "QT/RR slope",
    "qt_lag_s": "QT lag",
    "twa_uv": "Alternans, spectral",
    "twa_mma_uv": "Alternans, MMA",
    "rhythm": "Rhythm",
    "rhythm_source": "Source of the rhythm",
    "n_beats": "Beats",
    "duration_s": "Length",
    "usable_share": "Share of usable beats",
    "leads_used": "Leads used",
    "leads_dropped": "Leads left out",
    "leads_clipped": "Leads clipped",
    "noise_uv": "Noise",
    "gap_share": "Share in gaps",
    "qt_auto_ms": "Automatic QT",
    "intervals_n_beats": "Beats averaged",
    "intervals_rr_ms": "RR",
    "lead_rebuilt": "Lead rebuilt",
    "twr_noise_pct": "Noise in the residuum",
    "v_index_noise_share": "Share of noise",
    "v_index_breathing_share": "Share of breathing",
    "v_index_shape_share": "Weight of the mean shape",
    "v_index_breathing_weight": "Weight of breathing",
    "v_index_m_leads": "Leads of Methods 1 to 3",
    "tmr_dw_ms": "Warping d_w",
    "tmr_signed_dw_ms": "d_w, signed",
    "tmr_dw_nl_ms": "d_w, nonlinear",
    "tmr_da_percent": "Amplitude d_a",
    "tmr_da_nl_percent": "d_a, nonlinear",
    "tmr_delta_rr_ms": "ΔRR of the end bins",
    "tmr_n_waves": "Waves in the smaller bin",
    "tmr_form": "Form",
    "tmr_all_delta_rr_ms": "ΔRR of all beats",
    "t_amp_r2": "R² of the slope",
    "profile_n_bins": "RR bins",
    "profile_hours": "Hours",
    "profile_labels": "Beat labels",
    "aune_fundamental_hz": "Fundamental",
    "aune_fundamental_pct": "Energy at the fundamental",
    "qtv_noise_ms": "Noise",
    "twa_noise_uv": "Noise",
    "lead": "Lead",
    "st_uv": "ST level",
    "t_area_mv_ms": "T area",
    "reason": "Why amplitudes are missing",
    "qt_reason": "Why QT is missing",
    **dict.fromkeys(("t_vector_leads", "vcg_leads", "aune_leads"), "Leads"),
    **dict.fromkeys(("profile_lead", "twa_lead"), "Lead"),
    **dict.fromkeys(("v_index_beats", "tmr_all_n_beats", "qtv_n_beats"), "Beats"),
    **dict.fromkeys(("aune_start_s", "twa_start_s"), "Taken from"),
    **dict.fromkeys(("aune_hr_bpm", "twa_hr_bpm"), "Heart rate in that segment"),
    **dict.fromkeys(("t_amp_p", "twa_p"), "p"),
}
_UNITS = {"pct": "%", "percent": "%", "mmhg": "mmHg", "uv": "µV", "mv": "mV", "hz": "Hz"}
_UNITS |= {unit: unit for unit in ("ms", "bpm", "kg", "cm", "years", "months", "days")}
_CAPITALS = frozenset(
    [
        "af",
        "bmi",
        "bsa",
        "cad",
        "copd",
        "crt",
        "dbp",
        "ecg",
        "ef",
        "hr",
        "icd",
        "lv",
        "lvef",
        "mi",
        "nyha",
        "qrs",
        "qt",
        "sbp",
    ]
)


def readable(column: str) -> str:
    """A column as a paper would name it. A user's own capitals and spaces are kept.

    >>> [readable(name) for name in ("qtcf_ms", "lvef_pct", "beta_blocker", "eGFR")]
    ['QTc, Fridericia (ms)', 'LVEF (%)', 'Beta blocker', 'eGFR']
    """
    if column in LABELS and column in known_columns():
        unit = known_columns()[column].unit
        return f"{LABELS[column]} ({unit})" if unit else LABELS[column]
    if column != column.lower() and "_" not in column:
        return column
    words = re.split(r"(?<=[^_])_(?=[^_])", column)
    unit = f" ({_UNITS[words.pop().lower()]})" if words[1:] and words[-1].lower() in _UNITS else ""
    text = " ".join(word.upper() if word in _CAPITALS else word for word in words)
    return (text[:1].upper() + text[1:] if words[0].islower() else text) + unit
