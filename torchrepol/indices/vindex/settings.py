"""The steps of the thesis's three methods, as settings. `vindex-published` sets its own."""

from typing import Literal

from pydantic import Field

from torchrepol.ecg.band import Rate
from torchrepol.ecg.fwaves.t_window import TWindowRule
from torchrepol.functional.fwaves import ShiftOrder
from torchrepol.functional.vindex import FitOptions, TwoTermBasis
from torchrepol.settings import Settings


class VIndexSettings(Settings):
    """How Methods 1 to 3 choose, prepare and fit the T waves."""

    remove_f_waves: bool = True
    """Whether Methods 1 to 3, the estimators of the V-index thesis, remove the f-waves of records
    in AF. The robust estimator, `v_index_ms`, never does."""
    sinus_control: bool = False
    """Whether f-wave removal is also applied to records that are not in AF, as a control that shows
    its own effect on the V-index."""
    min_correlation: float = Field(0.8, ge=-1, le=1)
    """Methods 1 to 3 use a lead only if the mean correlation between its T waves and their average
    is above this."""
    taylor_terms: int = Field(5, ge=2, le=8)
    """The number of Taylor terms in Method 3."""
    harmonics: int = Field(6, ge=4, le=15)
    """The number of sinusoids in the dominant T wave of Method 3."""
    shared_dominant_t: bool = True
    """Whether Method 3 fits one dominant T wave to all beats, or one to each."""
    balanced: bool = True
    """Whether Methods 1 to 3 scale the leads to equal energy, and start each beat's fit from the
    shared dominant T wave. Otherwise the leads are not scaled, and each fit starts from the beat's
    own singular value decomposition."""
    leads: Literal["independent", "standard"] = "independent"
    """Whether Methods 1 to 3 use I, II and V1 to V6 (`independent`), or all 12 leads
    (`standard`)."""
    rate: Rate = "working"
    """Whether Methods 1 to 3 interpolate the 200 Hz signal (`working`), or use the file's own
    samples without a mains notch (`source`)."""
    r_peak: Literal["aligned", "lead_iii"] = "aligned"
    """Whether Methods 1 to 3 place R where the QRS complex best matches the others over all leads
    (`aligned`), or at its peak in lead III (`lead_iii`)."""
    screen: bool = True
    """Whether Methods 1 to 3 exclude noisy leads and ectopic, noisy or outlying beats, and give no
    value if the robust estimator finds no beat-to-beat variation. Beats with gaps are always
    excluded."""
    t_window: TWindowRule = "mean_beat"
    """Whether the T wave is delineated on the mean beat (`mean_beat`), or in every beat and lead
    (`each_wave`). In the latter case, the T window uses the median onset and end, and f-wave
    removal uses the latest end."""
    qrst_search_end_s: float = Field(0.5, ge=0.3, le=0.55)
    """How long after R the search for the T end stops, in f-wave removal."""
    shift: ShiftOrder = "first"
    """Whether f-wave removal shifts the average beat before scaling and rotating it (`first`), or
    afterwards (`last`)."""
    repeat_preprocessing: bool = False
    """Whether f-wave removal is followed by a second filtering and a second QRS detection (Pan and
    Tompkins, on lead III), and only then by baseline removal."""
    baseline: Literal["lines", "regression"] = "lines"
    """The baseline that is subtracted: a straight line from each TP segment to the next (`lines`),
    or one regression line through the samples near each lead's most frequent level
    (`regression`)."""
    realign: Literal["rr", "qrs", "t_wave"] = "rr"
    """How the T waves are aligned after the QRS complexes. `rr` removes the delay that the RR
    intervals explain, `qrs` adds no further alignment, and `t_wave` shifts each to its best
    correlation."""
    dominant_t: TwoTermBasis = "polynomials"
    """Whether the dominant T wave of Methods 1 and 2 is a sum of 14 Legendre polynomials
    (`polynomials`), or has a free value at every sample (`samples`)."""
    rounds: int = Field(5, ge=1, le=10_000)
    """The number of iterations (rounds) in the fit of a shared dominant T wave. If one of the two
    stopping rules is set, this is the maximum."""
    stop_change_ms: float = Field(0.0, ge=0)
    """That fit stops when an iteration changes the V-index by less than this. If it never does,
    there is no value. 0 turns the rule off."""
    stop_error_share: float = Field(0.0, ge=0, lt=1)
    """Method 3 stops instead when an iteration lowers its squared error by less than this fraction.
    0 turns the rule off."""
    stationary_beats: bool = False
    """Whether all four estimators use only beats whose two preceding RR intervals are close to the
    median RR."""
    stationary_rr_share: float = Field(0.05, gt=0, le=1)
    """How far those intervals may be from the median RR, as a fraction of it."""

    def _fit_options(self) -> FitOptions:
        return FitOptions(
            terms=self.taylor_terms,
            harmonics=self.harmonics,
            shared=self.shared_dominant_t,
            balanced=self.balanced,
            basis=self.dominant_t,
            rounds=self.rounds,
            stop_change_ms=self.stop_change_ms,
            stop_error_share=self.stop_error_share,
        )
