"""The methods paragraph's sentences on each index that has a value in a run's table."""

from collections.abc import Callable, Iterator, Mapping
from typing import NamedTuple

import pandas as pd

from torchrepol import pipeline
from torchrepol.cohort.results import cells
from torchrepol.config import Config, load_config
from torchrepol.ecg.median_beat import LONG_S
from torchrepol.report.prose import band_text, counted, listed, were

_OWN = "estimated by the software's own method, which has no publication or clinical validation"
_VECTORS = {"frank": "the recorded Frank leads", "kors": "Frank leads derived by Kors's matrix"}


class Claim(NamedTuple):
    """One sentence: "NAMES was or were HOW", of those columns that have a value."""

    names: Mapping[str, str]
    how: str


def index_sentences(table: pd.DataFrame, config: Config) -> Iterator[str]:
    """An index that has no claim of its own is given by its column's definition."""
    claims = [claim for family in _FAMILIES for claim in family(table, config)]
    known = {column for claim in claims for column in claim.names}
    claims += [
        Claim({column.name: f"the index {column.name}"}, f'defined as "{column.definition}"')
        for column in pipeline.columns(config)
        if column.kind == "feature" and column.name not in known
    ]
    for names, how in claims:
        counts = {name: table[column].count() for column, name in names.items() if column in table}
        if counts := {name: n for name, n in counts.items() if n}:
            subject = _with_counts(counts)
            yield f"{subject[0].upper()}{subject[1:]} {were(len(counts))} {how}."
    yield from _stretch(table, config)


def _with_counts(counts: Mapping[str, int]) -> str:
    if len(counts) > 1 and len(alike := set(counts.values())) == 1:
        return f"{listed([*counts])} (each n = {alike.pop()})"
    return listed([f"{name} (n = {n})" for name, n in counts.items()])


def _median_beat(table: pd.DataFrame, config: Config) -> Iterator[Claim]:
    median = f"a median of up to {config.intervals.max_beats} beats"
    yield Claim({"qt_ms": "QT"}, f"measured from QRS onset to T end on {median}")
    yield Claim(
        {"qtcf_ms": "QTc by Fridericia's formula", "qtcb_ms": "QTc by Bazett's formula"},
        "based on the mean RR interval",
    )
    yield Claim(
        {
            "tpe_ms": "the T peak to T end interval Tpe",
            "jtp_ms": "the J to T peak interval",
            "qt_tangent_ms": "QT by the tangent method",
            "pr_ms": "PR",
            "qrs_ms": "QRS duration",
            "r_axis_deg": "the frontal QRS axis",
            "t_axis_deg": "the frontal T axis",
            "t_rms_uv": "the T wave's RMS height over the leads",
            "t_pca_ratio_pct": "the T wave's principal component ratio",
        },
        "measured on the median beat, without correction for rate",
    )
    yield Claim(
        {"jtpc_ms": "the corrected J to T peak interval"},
        "that interval over RR to the power of 0.58 (Johannesen et al. 2014)",
    )
    yield Claim(
        {"dw_ms": "the T wave's change in time d_w", "da_pct": "its change in amplitude d_a"},
        "measured by warping the median beat's T wave onto that of the baseline record (Ramírez "
        "et al. 2017), along the first principal component of the latter in the shared leads",
    )
    yield Claim({"delta_qtcf_ms": "the change of QTc"}, "the difference from the baseline record")
    yield Claim(
        {"t_amp_uv": "the T vector's amplitude", "qrst_angle_deg": "the spatial mean QRS-T angle"},
        f"measured on the median beat in {_used(table, 't_vector_leads', _VECTORS, of='t_amp_uv')}",
    )
    yield Claim(
        {
            "svg_mv_ms": "the spatial ventricular gradient",
            "sai_qrst_mv_ms": "the sum absolute QRST integral",
        },
        "taken from the median beat's areas in "
        + _used(table, "vcg_leads", _VECTORS, of="svg_mv_ms"),
    )
    yield Claim(
        {
            "tcrt": "the total cosine R to T",
            "tmd_deg": "T-wave morphology dispersion",
        },
        "measured on the median beat in leads I, II and V1 to V6, after Acar et al. (1999)",
    )
    yield Claim(
        {"twr_pct": "the T-wave residuum"},
        "the share of the median T wave's energy beyond three dimensions, less that of noise",
    )


def _vindex(table: pd.DataFrame, config: Config) -> Iterator[Claim]:
    vindex = config.vindex

    def part(*columns: str) -> str:
        longest_s = vindex.suits_s[1]
        n_longer = int((_having(table, *columns)["duration_s"] > longest_s).sum())
        return f", on the first {longest_s / 60:g} min of each record" * bool(n_longer)

    # Release 0.2 blended the variation and the shape estimates. This column holds the shape's
    # weight.
    blended = (table.filter(["v_index_shape_share"]).fillna(0) > 0).any(axis=None)
    source = "and from the mean T wave's shape" if blended else "alone"
    yield Claim(
        {"v_index_ms": "the robust V-index"},
        f"{_OWN}, from the T wave's beat-to-beat variation {source}{part('v_index_ms')}",
    )
    yield Claim(
        {"t_shape_spread_ms": "the T wave's shape spread"},
        f"{_OWN}, from the mean T wave's shape{part('t_shape_spread_ms')}; it is not a V-index",
    )
    methods = {
        "v_index_m1_ms": "the V-index with a dominant T wave for each beat (Method 1)",
        "v_index_m2_ms": "the V-index with one dominant T wave for all beats (Method 2)",
        "v_index_m3_ms": f"the V-index with {vindex.taylor_terms} Taylor terms (Method 3)",
    }
    cancelled = "cancelled after Stridh and Sörnmo (2001)" if vindex.remove_f_waves else "left in"
    any_af = bool((_having(table, *methods)["rhythm"] == "af").any())
    in_af = f"; in atrial fibrillation, f-waves were {cancelled}" * any_af
    in_af += "; the other records were passed through that cancellation" * vindex.sinus_control
    yield Claim(
        methods,
        f"estimated after Sassi and Mainardi (2011) {_steps('vindex', config)}{part(*methods)}, in "
        "the leads whose T waves had a mean correlation with their mean above "
        f"{vindex.min_correlation:g}{in_af}",
    )


def _tmr(table: pd.DataFrame, config: Config) -> Iterator[Claim]:
    tmr, forms = config.tmr, {"af": "for atrial fibrillation", "sinus": "for sinus rhythm"}
    yield Claim(
        {"tmr": "T-wave morphology restitution"},
        f"measured after Palmieri et al. (2018) {_steps('tmr', config)}, as the time warping "
        "between the mean T waves of two RR bins (Ramírez et al. 2017) over their distance; these "
        f"were the whole record's outermost {tmr.bin_ms:g} ms bins, symmetric about the median RR, "
        f"with more than {tmr.min_beats} beats, and the algorithm was that "
        + _used(table, "tmr_form", forms, of="tmr"),
    )
    yield Claim(
        {
            "tmr_dw_ms": "the time warping",
            "tmr_signed_dw_ms": "its signed form",
            "tmr_dw_nl_ms": "its non-linear part",
            "tmr_da_percent": "the change of amplitude",
            "tmr_da_nl_percent": "that change's non-linear part",
        },
        "taken between the same two waves",
    )
    yield Claim({"tmr_all": "restitution from all usable beats of the record"}, _OWN)


def _profile(table: pd.DataFrame, config: Config) -> Iterator[Claim]:
    profile, slope = config.profile, "t_amp_slope_uv_per_ms"
    hours = {"all (no start time)": "any time of day, as no start time was known"}
    yield Claim(
        {slope: "the slope of T amplitude against RR", "t_amp_r2": "its R²"},
        f"fitted {_steps('profile', config)}, over the median beats of RR bins with at "
        f"least {profile.min_beats} beats, at {profile.min_hr_bpm:g} to {profile.max_hr_bpm:g} "
        f"bpm, filtered {band_text(profile.band)}, in lead "
        f"{_used(table, 'profile_lead', {}, of=slope)}; the beats came from "
        + _used(table, "profile_hours", hours, of=slope),
    )


def _spectrum(table: pd.DataFrame, config: Config) -> Iterator[Claim]:
    aune = config.aune
    window = {"rr": "set by RR", "delineated": "between the delineated bounds"}[aune.t_window]
    yield Claim(
        {
            "aune_2_5": "the area under the T waves' normalized energy curve from 2 to 5 Hz",
            "aune_10_35": "that from 10 to 35 Hz",
            "f99_hz": "the frequency at which it reaches 99 %",
        },
        f"measured {_steps('aune', config)}, on the vector magnitude of "
        f"{_used(table, 'aune_leads', _VECTORS, of='aune_2_5')}, filtered {band_text(aune.band)}, "
        f"in one window of up to 10 s whose SD of RR was under {100 * aune.max_rr_variation:g} % "
        f"of its mean, with T windows {window}",
    )


def _dynamics(table: pd.DataFrame, config: Config) -> Iterator[Claim]:
    yield Claim(
        {
            "qtv_sd_ms": "the SD of QT",
            "qtvi": "the QT variability index of Berger et al. (1997)",
        },
        "based on each beat's QT, found by shifting a template, less a trend and the noise",
    )
    yield Claim(
        {
            "qt_rr_slope": "the QT/RR slope",
            "qtci_ms": "the individually corrected QT",
            "qt_lag_s": "QT's lag behind RR",
        },
        "taken from a linear fit over the whole record, with a memory of earlier RR intervals",
    )
    segments = f"segments of up to {config.alternans.beats} beats"
    yield Claim(
        {"twa_uv": "spectral T-wave alternans"},
        f"taken in the clearest lead and the clearest of the record's {segments}",
    )
    yield Claim(
        {"twa_mma_uv": "alternans by the modified moving average"},
        f"the largest in any of the record's {segments}",
    )


_FAMILIES: tuple[Callable[[pd.DataFrame, Config], Iterator[Claim]], ...] = (
    _median_beat,
    _vindex,
    _tmr,
    _profile,
    _spectrum,
    _dynamics,
)


def _stretch(table: pd.DataFrame, config: Config) -> Iterator[str]:
    """Where a long record's median beat comes from, if an index rests on it."""
    columns = [column for claim in _median_beat(table, config) for column in claim.names]
    window_s = config.intervals.window_s
    rows = _having(table, *columns, "qtv_sd_ms")
    if n_longer := int((rows["duration_s"] > window_s).sum()):
        variability = " and QT variability" * bool(len(_having(rows, "qtv_sd_ms")))
        holters = (
            "intervals_start_s" in rows and (rows["duration_s"] > max(LONG_S, 2 * window_s)).any()
        )
        typical = f" (in a record over {max(LONG_S, 2 * window_s):g} s, also typical of its QT)"
        yield (
            f"In the {counted(n_longer, 'record')} longer than {window_s:g} s, the median beat"
            f"{variability} came from one stretch of that length, the first that was mostly "
            f"usable{typical * bool(holters)} or else the best, and not from the whole record."
        )


def _steps(family: str, config: Config) -> str:
    """Whether the settings that affect a paper's index are the published ones, default or
    custom.
    """

    def is_set_as(other: Config) -> bool:
        return all(
            getattr(config, key) == getattr(other, key) for key in ("filter", "beats", family)
        )

    if is_set_as(load_config(f"{family}-published")):
        return "by the published steps (with the departures that the software's manual lists)"
    kind = "the software's default" if is_set_as(Config()) else "modified"
    return f"by {kind} steps, which depart from the published ones"


def _having(table: pd.DataFrame, *columns: str) -> pd.DataFrame:
    """The rows with a value in any of the columns. An older table may lack some."""
    return table[table.filter(columns).notna().any(axis=1)]


def _used(table: pd.DataFrame, column: str, words: Mapping[str, str], *, of: str) -> str:
    """What a text column says of the records that have a value `of`; with counts if they differ."""
    if column not in table:
        return ""
    said = cells.texts(_having(table.filter({column, of}), of)[column])
    counts = said[said != ""].value_counts()
    named = {words.get(str(name), str(name)): count for name, count in counts.items()}
    return " or ".join(f"{name} (n = {n})" if len(named) > 1 else name for name, n in named.items())
