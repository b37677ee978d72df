"""The settings of the T-wave spectrum. `configs/aune-published.toml` has the paper's."""

from typing import Literal

from pydantic import Field

from torchrepol.ecg.band import Band, Rate
from torchrepol.indices.vectors import VectorLeads
from torchrepol.settings import Settings


class AuneSettings(Settings):
    """How the 10-second window is chosen, and how the T waves are cut from it."""

    leads: VectorLeads = "auto"
    """The source of X, Y and Z. `frank` uses the recorded Frank leads, `kors` derives them from the
    12 leads, and `auto` prefers the recorded ones.
    """
    rebuild_lead: bool = True
    """Whether one unusable lead among I, II and V1 to V6 is estimated from the other seven."""
    band: Band = Band(high_hz=35.0)
    """The band-pass filter for X, Y and Z."""
    t_window: Literal["rr", "delineated"] = "rr"
    """`rr` starts each T window 70 ms after the R peak, and gives it a length of 0.3 √RR s.
    `delineated` uses the detected T onset and end. The published thresholds apply to `rr` only.
    """
    max_rr_variation: float = Field(0.1, gt=0, le=1)
    """A window is stable if the SD of its RR intervals is below this fraction of their mean."""
    rate: Rate = "working"
    """`working` interpolates the 200 Hz signal to 1 kHz. `source` filters the file's own samples,
    without a mains notch.
    """
    screen: bool = True
    """Whether windows with AF, ectopic beats or noisy leads are excluded. Those with gaps always
    are.
    """
    shortest_s: float = Field(8.0, ge=8, le=10)
    """A record shorter than 10 s is padded, provided that it has at least this much signal."""
    skip_s: float = Field(2.0, ge=0)
    """The window starts at least this late if possible, to avoid the filter's edge effects."""
    r_peak: Literal["mean", "each"] = "mean"
    """Whether the R peak is located on the mean vector magnitude of the aligned beats (`mean`), or
    in each beat separately (`each`).
    """
    after_qrs: bool = True
    """Whether the start of an `rr` T window is delayed until the end of a wide QRS complex."""
    cut_t_waves: bool = False
    """Whether to include a T wave that is cut off by the end of the 10-second window."""
    count_dc: bool = False
    """Whether to include the energy at 0 Hz. The published thresholds do not apply if it is."""
