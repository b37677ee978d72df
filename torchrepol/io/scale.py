"""Scale factors that a table or an array states beside its unit, and what they mean."""

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from torchrepol.io.channel_names import sized_unit

PLAUSIBLE_MV = (0.02, 50.0)
"""The span of a lead of any ECG."""
_KEY = re.compile(
    r"(?:(?:ecg|signal|amplitude|channel|lead|data|voltage) ?)?(?:"
    r"(?P<times>scal(?:e|ing)(?: ?factor)?|(?:adc ?)?resolution|lsb|multiplier|units? ?per ?bit"
    r"|conversion(?: ?factor)?)|(?P<over>adc ?gain)"
    r"|(?P<unsure>gain(?: ?factor)?|sensitivity|(?:calibration ?)?factor)|)s? ?(?P<unit>.*)"
)
_NUMBER = re.compile(r"[-+]?(\d+[.,]?\d*|\.\d+)(e[-+]?\d+)?", re.IGNORECASE)
# These describe the converter, the printout or the time axis.
_NO_FACTOR = re.compile(r"\d[ -]?bits?\b|mm|cm|div|db|hz|\d ?m?s\b", re.IGNORECASE)
_BIT_DEPTHS = (8, 10, 11, 12, 13, 14, 16, 18, 20, 22, 24, 32)
# Fewer different values than this may be multiples of a step by chance.
_FEWEST_VALUES = 30
# How far a printed multiple of the step may lie from the true one, as a share of the step.
_PRINTING_ERROR = 0.2
STANDARDIZED_WITHIN = 0.005
"""Rounding, and an SD over n or n - 1, leave a standardized lead this close to 0 and 1."""
STANDARDIZED = "each lead is scaled to a mean of 0 and an SD of 1"


@dataclass(frozen=True)
class ScaleFactor:
    """What a stored number is multiplied by, unless the file has done that already."""

    wording: str
    """Its name and value, for messages."""
    steps: tuple[float, ...]
    """One for all channels, or one for each. Empty if the statement is not understood."""
    unit: str = ""
    """Of the steps. Empty for the channel's own."""
    sure: bool = True
    """False if the factor could also be a divisor, or an amplifier's gain."""


def is_factor(name: str) -> bool:
    return _key(name) is not None


def factors_in(stated: Iterable[tuple[str, Sequence[str]]]) -> tuple[ScaleFactor, ...]:
    """The scale factors among named values, such as `("Resolution", ["4.88 uV/LSB"])`."""
    return tuple(factor for name, values in stated if (factor := _factor(name, values)))


def steps_by(
    factor: ScaleFactor, stated: Sequence[float], units_mv: Sequence[float], samples: np.ndarray
) -> tuple[float, ...]:
    """The mV of one number in each lead of `(lead, time)` samples; none if that cannot be told.

    `stated` has the factor's step for each lead, and `units_mv` the size of each lead's own unit.
    """
    steps, as_stored = np.array(stated), np.array(units_mv)
    readings = [steps if factor.unit else steps * as_stored]
    if not (factor.sure or factor.unit):
        readings.append(as_stored / steps)
    values = [np.unique(lead[np.isfinite(lead)]).astype(float) for lead in samples]
    whole = not any((each % 1).any() for each in values)
    # Later leads may be derived ones, which lie between the multiples of the step.
    best = int(np.argmax([len(each) for each in values[:2]]))
    # A factor with a unit also shows where the file's numbers are µV, and it does not say so.
    units = [as_stored, np.full_like(as_stored, 1e-3)] if factor.unit else [as_stored]
    applied = [
        unit
        for unit in units
        if any(
            _are_multiples(values[best], step[best] / unit[best], whole=whole) for step in readings
        )
    ]
    if np.allclose(readings[0] / as_stored, 1):
        fits = [as_stored]
    elif applied:
        fits = [min(applied, key=lambda unit: unit[best])]  # The coarser grid is the true one.
    elif whole:
        fits = readings if factor.sure else []
    else:
        # Non-integer samples may be filtered counts or filtered voltages. Only their size can tell.
        spans = np.array([np.ptp(each) if len(each) else 0 for each in values])
        low, high = PLAUSIBLE_MV
        fits = [
            each for each in (as_stored, *readings) if low <= np.median(spans * abs(each)) <= high
        ]
    known = len(fits) == 1 and (factor.sure or fits[0] is as_stored)
    return tuple(float(f"{step:.6g}") for step in fits[0]) if known else ()


def _are_multiples(values: np.ndarray, step: float, *, whole: bool) -> bool:
    """Whether the step has been applied already, maybe with rounding to whole numbers."""
    multiples = np.round(values / step)
    if len(np.unique(multiples)) < _FEWEST_VALUES or (whole and abs(step) < 1):
        return False
    errors = np.abs(values - step * multiples)
    return bool(errors.max() <= (0.5 if whole else _PRINTING_ERROR * abs(step)))


def is_standardized(samples: np.ndarray) -> bool:
    """Whether each of `(lead, time)` has a mean of 0 and an SD of 1, as inputs to networks have."""
    with np.errstate(all="ignore"):
        mean, sd = samples.mean(-1), samples.std(-1)
    live = sd > 0
    return bool(
        live.any() and (np.maximum(abs(mean), abs(sd - 1))[live] < STANDARDIZED_WITHIN).all()
    )


def _key(name: str) -> re.Match[str] | None:
    """A factor's name may end in its unit, or be only that, as `uV_per_LSB` is."""
    words = " ".join(re.sub(r"[_()\[\]#]", " ", name[:60].casefold()).split())
    key = _KEY.fullmatch(words)
    if key is None or (key["unit"] and not sized_unit(f"1 {key['unit']}")):
        return None
    return key if key["times"] or key["over"] or key["unsure"] or _per(key["unit"]) else None


def _factor(name: str, values: Sequence[str]) -> ScaleFactor | None:
    key = _key(name)
    if len(values) == 2 and sized_unit(joined := " ".join(values)):
        values = [joined]  # The unit has a cell of its own.
    if not key or not any(map(str.isdigit, "".join(values))) or _NO_FACTOR.search(values[0]):
        return None
    texts = [f"{value} {key['unit']}".strip() for value in values]
    wording = re.sub(r"[^\w .,/*+()-]", "", f"{name.strip('# ')} {values[0][:20]}")
    if all(sizes := [sized_unit(text) or 0.0 for text in texts]):
        return ScaleFactor(wording, tuple(sizes), "mV", not key["unsure"] or _per(texts[0]))
    if not all(map(_NUMBER.fullmatch, texts)):
        return ScaleFactor(wording, ())
    numbers = [float(text.replace(",", ".")) for text in texts]
    if set(numbers) == {1} or ("resolution" in key[0] and numbers[0] in _BIT_DEPTHS):
        return None
    if not all(1e-20 < abs(number) < 1e20 for number in numbers):
        return ScaleFactor(wording, ())
    steps = tuple(1 / number if key["over"] else number for number in numbers)
    return ScaleFactor(wording, steps, sure=not key["unsure"])


def _per(unit: str) -> bool:
    """Whether a unit relates volts to counts, which leaves no doubt about its direction."""
    return "/" in unit or "per" in unit
