"""Named sets of arguments for the resting simulator."""

from typing import Any, Final

import numpy as np

from torchrepol.errors import UsageError

# With these ranges the V-index sees as much noise and breathing as in PTB's two-minute records.
_REALISTIC: Final = {
    "sigma_ms": (0.3, 0.7),
    "breath_shift_mm": (3.0, 6.0),
    "muscle_mv": (0.008, 0.008),
}
PRESETS: Final = {
    "realistic": _REALISTIC,
    "realistic-still": _REALISTIC | {"breath_shift_mm": (0.0, 0.0), "breathing": (0.0, 0.0)},
    "realistic-correlated": _REALISTIC | {"correlation_mm": (10.0, 15.0)},
}
"""For each name, the range of each argument of `simulate_ecg` that it sets."""


def preset(name: str, *, seed: int) -> dict[str, Any]:
    """Draw realistic arguments for `simulate_ecg`, uniformly from the ranges of a preset.

    Parameters
    ----------
    name : {"realistic", "realistic-still", "realistic-correlated"}
        `"realistic"` has as much beat-to-beat variation, breathing and muscle noise as PTB's
        records. `"realistic-still"` has no breathing. In `"realistic-correlated"`, neighbouring
        parts of the wall vary together.
    seed : int
        The same seed gives the same arguments.

    Returns
    -------
    dict of str to float
        Keyword arguments for `simulate_ecg`.

    Examples
    --------
    >>> sorted(preset("realistic", seed=0))
    ['breath_shift_mm', 'muscle_mv', 'sigma_ms']
    """
    if name not in PRESETS:
        raise UsageError(f"preset: expected one of {', '.join(PRESETS)}, got {name!r}")
    if seed < 0:
        raise UsageError(f"seed: expected 0 or more, got {seed}")
    rng = np.random.default_rng(seed)
    return {setting: float(rng.uniform(*limits)) for setting, limits in PRESETS[name].items()}
