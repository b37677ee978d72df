"""Resolving clashes between the names of results and the columns of a user's manifest.

Users' programs read their own columns back from `results.csv`, so a new result must not displace
one. It gets the prefix `result_` instead. The results of release 0.2 keep their names, and there
the user's column gets the prefix `manifest_`.
"""

from collections.abc import Collection, Iterable
from functools import cache

import pandas as pd

from torchrepol import pipeline
from torchrepol.config import Config
from torchrepol.indices.base import Column

RESULT = "result_"
# The header of release 0.2. It never changes.
_OLDER = """
    record status reason rhythm review hr_bpm qt_ms qtcf_ms qrs_ms tpe_ms t_amp_uv
    qrst_angle_deg svg_mv_ms v_index_ms tmr_all t_amp_slope_uv_per_ms aune_2_5 qtvi twa_uv
    qt_sd_ms rhythm_source n_beats duration_s usable_share beats_reason leads_used leads_dropped
    leads_clipped noise_uv noise_reason gap_share v_index_lo_ms v_index_hi_ms
    v_index_noise_share v_index_breathing_share v_index_shape_share v_index_beats v_index_reason
    v_index_noise_reason v_index_m1_ms v_index_m2_ms v_index_m3_ms v_index_m_leads
    v_index_m_reason tmr tmr_dw_ms tmr_signed_dw_ms tmr_dw_nl_ms tmr_da_percent
    tmr_da_nl_percent tmr_delta_rr_ms tmr_n_waves tmr_form tmr_reason tmr_all_lo tmr_all_hi
    tmr_all_delta_rr_ms tmr_all_n_beats tmr_all_reason t_amp_slope_lo_uv_per_ms
    t_amp_slope_hi_uv_per_ms t_amp_slope_block_lo_uv_per_ms t_amp_slope_block_hi_uv_per_ms
    t_amp_p t_amp_r2 profile_n_bins profile_lead profile_hours profile_labels profile_reason
    t_amp_slope_block_reason aune_10_35 f99_hz aune_fundamental_hz aune_fundamental_pct
    aune_start_s aune_hr_bpm aune_leads aune_reason qt_auto_ms intervals_n_beats
    intervals_reason qtcb_ms intervals_rr_ms qtc_reason jtp_ms t_peak_reason qt_tangent_ms
    qt_tangent_reason pr_ms pr_reason qrs_reason r_axis_deg r_axis_reason t_axis_deg
    t_axis_reason t_vector_leads t_vector_reason t_rms_uv t_rms_reason t_pca_ratio_pct
    t_pca_reason lead_rebuilt sai_qrst_mv_ms vcg_leads vcg_reason tcrt tcrt_reason tmd_deg
    twr_pct twr_noise_pct t_loop_reason qtv_sd_ms qtv_noise_ms qtv_n_beats qtv_reason
    qtvi_reason qt_rr_slope qt_rr_reason qtci_ms qtci_reason qt_lag_s qt_lag_reason twa_p
    twa_mma_uv twa_noise_uv twa_hr_bpm twa_start_s twa_lead alternans_reason twa_mma_reason
    corrected warnings
"""
OLDER = frozenset(_OLDER.split())


@cache
def known_columns() -> dict[str, Column]:
    """Every result that comes from the signal, by its plain name."""
    return {column.name: column for column in pipeline.columns(Config())}


def result_name(name: str, users: Collection[str]) -> str:
    """What a result is called beside the user's columns."""
    return RESULT + name if name in users and name not in OLDER else name


def results_in(header: Iterable[object]) -> dict[str, Column]:
    """The columns of a table that hold measured results, by their names in the table."""
    names = list(map(str, header))
    # The manifest's columns follow `warnings`, also in a table of a release that lacked the result.
    users = set(names[names.index("warnings") :]) if "warnings" in names else set()
    users |= {name.removeprefix(RESULT) for name in names if name.startswith(RESULT)}
    found = {}
    for name in names:
        plain = name.casefold().removeprefix(RESULT)
        ours = name.casefold() == plain if plain in OLDER else name not in users
        if ours and plain in known_columns():
            found[name] = known_columns()[plain]
    return found


def with_plain_names(table: pd.DataFrame) -> pd.DataFrame:
    """The table with results under their plain names, and without users' columns of those names."""
    results = results_in(table.columns)
    namesakes = [name for name in table if name in known_columns() and name not in results]
    prefixed = {name: column.name for name, column in results.items() if name.startswith(RESULT)}
    return table.drop(columns=namesakes).rename(columns=prefixed)
