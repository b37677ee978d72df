"""The settings of TMR. `configs/tmr-published.toml` sets each to the paper's choice."""

from typing import Annotated, Literal

from pydantic import Field

from torchrepol.functional.restitution import WarpOptions
from torchrepol.settings import Settings

UNLIKE_PERCENT = 63.0
"""Above this d_a^NL, which is a cosine similarity of 0.8, the two waves differ too much to warp."""


class TmrSettings(Settings):
    form: Literal["auto", "sinus", "af"] = "auto"
    """Which variant of the algorithm to use. `auto` uses the AF form for records in AF, and the
    sinus form for all others.
    """
    bin_ms: float = Field(10.0, ge=1, le=200)
    """Width of the RR bins."""
    min_beats: int = Field(50, ge=1)
    """An RR bin is used only if it has more beats than this."""
    max_beats: Annotated[int, Field(ge=2, le=5000)] | Literal["all"] = 200
    """The most beats to use from each of the two end bins (the shortest and the longest RR that are
    compared), spread evenly over the record. `all` uses every beat.
    """
    min_range_ms: float = Field(100.0, gt=0)
    """The minimum ΔRR between the end bins. Over a narrower range, noise in d_w would be mistaken
    for restitution.
    """
    marks: Literal["bin", "beat"] = "bin"
    """Whether the T wave of the principal component is delineated once on each bin's mean beat
    (`bin`), or in every beat (`beat`).
    """
    low_pass_hz: Annotated[float, Field(ge=5, le=45)] | Literal["none"] = 20.0
    """The cut-off of the low-pass filter for the T waves. `none` turns the filter off."""
    t_end_extension: float = Field(0.03, ge=0, le=0.1)
    """In the AF form, the T end is moved later by this fraction of the preceding RR interval."""
    min_spearman: float = Field(0.98, ge=-1, lt=1)
    """In the AF form, a T wave is kept if its Spearman correlation with the mean is above this."""
    min_kept: float = Field(0.2, ge=0, le=1)
    """In the AF form, the minimum fraction of a bin's T waves that must pass the Spearman rule. If
    fewer pass, the waves are mostly f-waves and there is no value.
    """
    screen: bool = True
    """Whether to exclude noisy leads and ectopic, noisy or overlapping beats, and to give no value
    if most beats of an end bin have no T wave.
    """
    component: Literal["means", "all"] = "means"
    """Whether the principal component is computed from the mean beats of the two end bins
    (`means`), or from all T waves (`all`).
    """
    margin: float = Field(0.05, ge=0, le=0.25)
    """How far the T window extends beyond the T onset and end, as a fraction of its length."""
    subtract_chord: bool = True
    """Whether to subtract the straight line between the two ends of each T wave."""
    one_polarity: bool = True
    """Whether to exclude T waves whose polarity is opposite to that of most in their bin."""
    preliminary_mean: bool = False
    """In the AF form, whether T waves are truncated to the length of a preliminary mean warped
    wave, instead of to their mean duration.
    """
    spearman_of: Literal["cut", "warped"] = "cut"
    """In the AF form, whether the Spearman rule tests each T wave before warping (`cut`), or after
    it (`warped`).
    """
    average: Literal["values", "slopes"] = "values"
    """Whether the mean is taken of the warped waves (`values`), or of their square-root slope
    functions (`slopes`).
    """
    iterations: int = Field(2, ge=1, le=50)
    """The number of iterations of warping and averaging for each mean T wave."""
    beat_points: int = Field(48, ge=16, le=512)
    """The number of points to which each single T wave is resampled for warping."""
    mean_points: int = Field(96, ge=16, le=512)
    """The number of points to which the two mean T waves are resampled for warping."""
    warp: Literal["smooth", "best"] = "smooth"
    """`smooth` averages all warping paths, weighted by their fit; for single waves the paths are
    limited to a band. `best` takes the optimal path, without a band.
    """
    origin: Literal["centre", "onset"] = "centre"
    """Whether d_w measures time in each wave from its centre of gravity, or from its onset."""
    max_unlike_percent: float = Field(UNLIKE_PERCENT, gt=0, le=200)
    """There is no TMR if the non-linear amplitude difference d_a^NL of the two mean waves is above
    this. 200 turns the check off.
    """
    all_min_beats: int = Field(200, ge=10)
    """The minimum number of beats for `tmr_all`."""
    all_min_minutes: int = Field(6, ge=0)
    """The minimum number of minutes with usable beats for `tmr_all`. With fewer than 6, its 95 %
    interval is too narrow.
    """
    all_min_range_ms: float = Field(30.0, gt=0)
    """The minimum distance between the 10th and 90th percentiles of RR for `tmr_all`."""
    all_max_margin: float = Field(0.1, gt=0)
    """There is no `tmr_all` if the sampling error in its 95 % interval exceeds ± this. An interval
    of ±0.1 would include every usual value.
    """


def warp_options(settings: TmrSettings) -> WarpOptions:
    same = settings.model_dump(include=set(WarpOptions._fields))
    return WarpOptions(smooth=settings.warp == "smooth", **same)
