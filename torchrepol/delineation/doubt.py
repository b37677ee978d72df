"""How far a T end is expected to lie from a cardiologist's."""

from torch import Tensor

from torchrepol.delineation import fitted

# Noise that moves a beat's fit by less than the first hardly counts; beyond the second, no more.
_NOISE_MS = (3.0, 100.0)


def t_end_evidence(spread_s: Tensor, noise_s: Tensor) -> dict[str, Tensor]:
    """Predictors of the error: the spread of the candidate T ends, and the beat's own noise."""
    least, most = _NOISE_MS
    return {
        "log_spread_ms": (1000 * spread_s).clamp(min=1).log(),
        "log_noise": ((1000 * noise_s).clamp(max=most) / least).log1p(),
    }


def t_end_sd_ms(spread_s: Tensor, noise_s: Tensor) -> Tensor:
    return fitted.linear("log_t_end_sd_ms", t_end_evidence(spread_s, noise_s)).exp()
