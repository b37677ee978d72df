"""The constants of the iterations that torch and a kernel both compute."""

import math
from functools import cache

WEISZFELD_STEPS = 8
"""Of the smooth median."""
MEDIAN_ROUNDING = 0.3
"""δ of the smooth median, over the harmonic mean of the rounded distances from it."""

# A direction with less of the matrix's norm holds under a microvolt, and fades instead of turning.
_WEAKEST = 1e-6
_HALLEY_STEPS, _SCHULZ_STEPS = 2, 3


@cache
def polar_weights() -> tuple[list[tuple[float, float]], list[tuple[float, float]]]:
    """The weights of the Halley and the Newton-Schulz steps to a polar factor, as in QDWH.

    Each step maps singular values from `least` to 1 into the narrowest range below 1.
    Halley's is σ (a + b σ²) / (1 + c σ²), whose factor b / c is left to the next step as `size`.
    """
    least, size, halley, schulz = _WEAKEST, 1.0, [], []
    for _ in range(_HALLEY_STEPS):
        d = (4 * (1 - least**2) / least**4) ** (1 / 3)
        root = math.sqrt(1 + d)
        a = root + math.sqrt(2 - d + 2 * (2 - least**2) / (least**2 * root))
        b = (a - 1) ** 2 / 4
        c = a + b - 1
        halley.append((c * size**2, a * c / b - 1))
        least, size = least * (a + b * least**2) / (1 + c * least**2), size * b / c
    for _ in range(_SCHULZ_STEPS):
        gain = math.sqrt(3 / (1 + least + least**2))
        schulz.append((1.5 * gain * size, -0.5 * (gain * size) ** 3))
        least, size = gain * least * (3 - (gain * least) ** 2) / 2, 1.0
    return halley, schulz
