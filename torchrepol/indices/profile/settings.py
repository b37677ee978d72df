"""The settings of the RR-bin profile. `configs/profile-published.toml` has the paper's."""

from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from torchrepol.ecg.band import Band, Rate
from torchrepol.settings import Settings


class ProfileSettings(Settings):
    lead: str = "auto"
    """The name of the lead to use. `auto` takes X, or else the first good lead among V5, V6, I, V4,
    II and the record's others.
    """
    band: Band = Band(high_hz=35.0, order=5)
    """The band-pass filter for that lead."""
    rate: Rate = "working"
    """Whether the lead is analyzed at 200 Hz (`working`), or at the file's own rate (`source`)."""
    bin_ms: Annotated[float, Field(ge=1, le=200)] | Literal["sample"] = 5.0
    """The width of the RR bins. `sample` makes it one sample at the rate of the analysis."""
    min_beats: int = Field(20, ge=1)
    """An RR bin is used only if it has at least this many beats."""
    max_beats: Annotated[int, Field(ge=1, le=20_000)] | Literal["all"] = 250
    """The most beats to use from each bin, spread evenly over the record. `all` uses every beat."""
    min_bins: int = Field(10, ge=3)
    """The minimum number of bins for the regression line."""
    min_hr_bpm: float = Field(60.0, ge=20)
    """Beats at a lower heart rate are excluded."""
    max_hr_bpm: float = Field(100.0, le=240)
    """Beats at a higher heart rate are excluded."""
    from_hour: float = Field(7.0, ge=0, lt=24)
    """Beats are used from this hour of the day on, if the record has a start time."""
    to_hour: float = Field(23.0, gt=0, le=24)
    """Beats are used until this hour of the day. An hour before `from_hour` selects the night."""
    screen: bool = True
    """Whether to exclude noisy and paced beats, and those next to a pause. Ectopic beats and their
    neighbours are always excluded.
    """
    r_peak: Literal["deflection", "maximum"] = "deflection"
    """How the R peak is located. `deflection` takes the largest deflection in the lead's dominant
    direction, interpolated between samples. `maximum` takes the highest sample.
    """
    rr: Literal["complexes", "peaks"] = "complexes"
    """Whether RR is measured between the QRS complexes as aligned over all leads (`complexes`), or
    between this lead's R peaks (`peaks`).
    """
    subtract_pq: bool = True
    """Whether to subtract the baseline, taken as the line from each beat's PQ level to the next."""
    median: Literal["smooth", "plain"] = "smooth"
    """Whether each bin's median beat is a smoothed median or the plain one. The plain median
    depends on one beat at each sample, which makes its gradient erratic.
    """
    population: Literal["with_slope", "all"] = "with_slope"
    """Whether a group's profile pools only the records that have a slope of their own
    (`with_slope`), or all that have a median beat (`all`).
    """

    @model_validator(mode="after")
    def _ranges_are_not_empty(self) -> Self:
        if self.min_hr_bpm >= self.max_hr_bpm:
            raise ValueError("min_hr_bpm must be below max_hr_bpm")
        if self.from_hour == self.to_hour:
            raise ValueError("from_hour and to_hour must differ; 0 and 24 take the whole day")
        return self
