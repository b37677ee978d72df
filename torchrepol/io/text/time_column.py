"""The sampling rate that a column of times implies."""

import re
from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from torchrepol.errors import ReadError
from torchrepol.io.text.dialect import column_key

if TYPE_CHECKING:
    import pandas as pd

SECONDS_PER_UNIT = {
    **dict.fromkeys(("s", "sec", "secs", "second", "seconds", "sek"), 1.0),
    **dict.fromkeys(("ms", "msec", "millis", "millisec", "millisecond", "milliseconds"), 1e-3),
    **dict.fromkeys(("us", "μs", "usec", "μsec", "micros", "microsec", "microseconds"), 1e-6),
    **dict.fromkeys(("ns", "nsec", "nanos", "nanosec", "nanoseconds"), 1e-9),
    **dict.fromkeys(("min", "mins", "minute", "minutes"), 60.0),
    **dict.fromkeys(("h", "hr", "hrs", "hour", "hours"), 3600.0),
    **dict.fromkeys(("day", "days"), 86_400.0),
}
_NAMES = (
    *("t", "time", "times", "timestamp", "timestamps", "elapsed", "datetime"),
    *("zeit", "tempo", "temps", "tiempo", "tijd", "tid", "czas", "время", "时间"),
)
_QUALIFIERS = ("in", "stamp", "date", "sensor", "phone", "device", "unix", "utc", "relative", "rel")
_CLOCK = re.compile(r"['\[]*(\d{4}-\d\d-\d\d[ T])?(?:(\d+):)?(\d+):(\d\d(?:[.,]\d+)?)[\]'Z]*")
# Without a unit, only steps in this range are seconds: larger ones may be milliseconds or sample
# numbers, and smaller ones minutes.
_SURE_STEP_S = (1.9e-4, 0.02)
# A clock that counts from 1970 or from 2000 now reads between these, which gives its unit away.
_EPOCH_S = (3e8, 4e9)
# Times are commonly printed to the millisecond, or to six digits.
_ROUNDING_S, _ROUNDING_SHARE = 1e-3, 1e-5
_SAME_RATE = 0.01
_DAY_S = 86_400
_SURE_RISE = 1000
# A time stamp may be late by this share of the usual wait; a later one follows lost samples.
_JITTER = 0.6
# With gaps after more of the stamps than this share, the clock is uneven instead.
_MOST_GAPS = 0.2


def is_time(name: str) -> bool:
    """A unit alone also heads a column of times, but `HR` is a heart rate."""
    bare = column_key(name)
    return unit_in_name(name) is not None or (bare in SECONDS_PER_UNIT and bare not in ("h", "hr"))


def unit_in_name(name: str) -> str | None:
    """`ms` for `time_ms` or `TimeMs`, "" for `time`, and None for what does not mean time."""
    spaced = re.sub(r"(?<=[a-z]{2})(?=[A-Z])|(?i:(?<=elapsed))", " ", name)
    words = [
        word for word in re.split(r"[\W_]+", spaced.casefold()) if word and word not in _QUALIFIERS
    ]
    unit = words.pop() if len(words) > 1 and words[-1] in SECONDS_PER_UNIT else ""
    # A recorder may put its own name around the word, as in `Shimmer_1A2B_Timestamp_Unix_CAL`.
    return unit if "timestamp" in words or (words and set(words) <= set(_NAMES)) else None


def is_clock(cell: str) -> bool:
    return bool(_CLOCK.fullmatch(cell))


def only_rises(values: np.ndarray) -> bool:
    """Whether a column only rises. No ECG does, so it holds times or row numbers."""
    start = values[:_SURE_RISE]
    rising = len(start) > 1 and start[-1] > start[0] and np.all(start[1:] >= start[:-1])
    return bool(rising and np.all(values[1:] >= values[:-1]))


class Timing(NamedTuple):
    fs: float | None
    why_no_rate: str = ""
    places: np.ndarray | None = None
    """If samples were lost, each row's sample number; -1 where that is not known."""


def timing_of_column(column: "pd.Series", unit: str, *, stated: float | None = None) -> Timing:
    """From numbers or clock readings, indexed by line. Rows may lack a time, or have been lost."""
    rows = np.flatnonzero(column.notna())
    if len(rows) < 2:
        return Timing(stated, "the time column has fewer than two values")
    if rows[-1] - rows[0] < len(column) / 2 and rows[-1] - rows[0] < _SURE_RISE:
        return Timing(stated, "the rows that have a time are too close together to give the rate")
    times, clocked = _numbers(column.iloc[rows])
    rate_at = partial(
        rate,
        times,
        "s" if clocked else unit,
        stated=stated,
        place=lambda at: f"line {column.index[rows[at]]}",
    )
    try:
        return Timing(*rate_at(rows=rows))
    except ReadError:
        lost = _lost_before(times, rows)
        if not 0 < lost.sum() <= len(column):
            raise
    shifts = np.zeros(len(column), int)
    shifts[rows] = lost
    places = np.arange(len(column)) + shifts.cumsum()
    timing = Timing(*rate_at(rows=places[rows]), places)
    for at in np.flatnonzero(lost):
        # Rows without a time of their own may lie on either side of the gap.
        places[rows[at - 1] + 1 : rows[at]] = -1
    return timing


def _lost_before(times: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """The samples that are missing before each time; all 0 if gaps do not explain the times."""
    lost, firsts = np.zeros(len(times), int), np.flatnonzero(np.diff(times, prepend=np.nan))
    # The first packet may be partial.
    firsts = firsts[1:] if len(firsts) < len(times) else firsts
    if len(firsts) < 3 or not np.isfinite(times).all():
        return lost
    with np.errstate(all="ignore"):
        sizes, waits = np.diff(rows[firsts]), np.diff(times[firsts])
        excess = waits - sizes * np.median(waits / sizes)
        gap = np.abs(excess) > _JITTER * np.median(waits)
        if gap.mean() <= _MOST_GAPS and (excess[gap] > 0).all():
            step = waits[~gap].sum() / sizes[~gap].sum()
            lost[firsts[1:][gap]] = (waits / step - sizes)[gap].round().clip(0, 1e12)
    return lost


def rate(
    times: np.ndarray,
    unit: str,
    *,
    stated: float | None = None,
    place: Callable[[int], str] = "sample {}".format,
    rows: np.ndarray | None = None,
) -> tuple[float | None, str]:
    """The rate in Hz, or None and why. Uneven times are an error: the rows cannot be joined.

    A rate that is `stated` above the table holds, unless the times contradict it. `rows` are the
    sample numbers of the times, if not every sample has one.
    """
    if len(times) < 2:
        return stated, "the time column has a single value"
    rows = np.arange(len(times)) if rows is None else rows - rows[0]
    with np.errstate(all="ignore"):
        times = times.astype(np.float64)
        if not np.isfinite(times).all():
            raise ReadError(f"{place(int(np.isfinite(times).argmin()))}: the time is not a number")
        given = SECONDS_PER_UNIT.get(column_key(unit))
        clocks = (
            scale for scale in (1e-3, 1e-6, 1e-9) if _EPOCH_S[0] < times[0] * scale < _EPOCH_S[1]
        )
        scale = given or next(clocks, 1.0)
        times = (times - times[0]) * scale
        rounding = _ROUNDING_S + (_ROUNDING_SHARE * times[-1] if stated else 0)
        step, doubt = _step(times, rows, rounding, place)
        if not given and (unit or not _SURE_STEP_S[0] <= step <= _SURE_STEP_S[1]):
            return stated, (
                f"times step by {step / scale:g} of no known unit "
                "(name the column time_s or time_ms)"
            )
        if stated:
            if given and abs(step * stated - 1) > _SAME_RATE + doubt / times[-1]:
                raise ReadError(
                    f"the header states {stated:g} Hz, but the times give {1 / step:g} Hz"
                )
            return stated, ""
        whole = np.round(1 / step)
        fits = whole > 0 and abs(step - 1 / whole) * rows[-1] <= doubt
        return float(whole if fits else np.round(1 / step, 4)), ""


def _step(
    times: np.ndarray, rows: np.ndarray, rounding: float, place: Callable[[int], str]
) -> tuple[float, float]:
    """The time from row to row, and by how much the whole duration may be off."""
    steps = np.diff(times)
    step = times[-1] / rows[-1]
    if 0 < step < np.inf and np.abs(times - step * rows).max() <= _JITTER * step + rounding:
        return step, rounding
    worst = int(np.abs(steps - np.median(steps / np.diff(rows)) * np.diff(rows)).argmax()) + 1
    # Wearables stamp each packet of samples as it arrives. The first and last may be partial.
    firsts = np.flatnonzero(steps) + 1
    if 3 <= len(firsts) <= (rows[-1] + 1) / 2:
        sizes, waits = np.diff(rows[firsts]), np.diff(times[firsts])
        step = np.polyfit(rows[firsts], times[firsts], 1)[0]
        late = np.abs(waits - np.median(waits) / np.median(sizes) * sizes)
        drift = np.ptp(times[firsts] - step * rows[firsts])
        if step > 0 and max(late.max(), drift / 2) <= _JITTER * np.median(waits):
            return step, 2 * drift + rounding
        worst = int(firsts[late.argmax() + 1])
    raise ReadError(f"{place(worst)}: the times do not advance in even steps")


def _numbers(column: "pd.Series") -> tuple[np.ndarray, bool]:
    """The times, and whether they were written as on a clock."""
    import pandas as pd

    if column.dtype.kind in "iuf":
        return column.to_numpy(np.float64), False
    cells = column.astype("string").str.strip().str.replace(",", ".")
    if not is_clock(str(cells.iloc[0])):
        numbers = pd.to_numeric(cells.str.replace("−", "-"), errors="coerce")
        return numbers.to_numpy(np.float64, na_value=np.nan), False
    parts = cells.str.extract(_CLOCK)[[1, 2, 3]].astype(float).fillna({1: 0})
    times = parts.to_numpy() @ [3600.0, 60.0, 1.0]
    midnights = np.diff(times, prepend=times[0]) < -_DAY_S / 2
    return times + _DAY_S * midnights.cumsum(), True
