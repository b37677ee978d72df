"""The settings of the delineator."""

from typing import Literal, Self

from torchrepol.settings import Settings


class DelineationSettings(Settings):
    """How wave boundaries are found."""

    method: Literal["network", "martinez"] = "network"
    """The delineator: this project's neural network (`network`), or the wavelet rules of Martínez
    et al. (2004), which need no training (`martinez`)."""
    t_bounds: Literal["wavelet", "reference_line"] = "wavelet"
    """Whether the T onset and end come from that delineator (`wavelet`, also for the network), or
    from the reference-line method of the V-index thesis (`reference_line`)."""

    def on_top_of(self, general: Self) -> Self:
        """The general settings, overridden by those of this object that differ from the default."""
        return general.model_copy(update=self.model_dump(exclude_defaults=True))
