"""One record from a file that holds several groups of leads, taken at once or in turn."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from torchrepol.errors import ReadError
from torchrepol.io import limits
from torchrepol.io.channel_names import listed, names_ecg
from torchrepol.io.channels import may_be_ecg
from torchrepol.io.contents import Channel, Contents, Loaded
from torchrepol.io.deferred import Samples, joined
from torchrepol.leads import canonical

# A lead joins the longest strip if it covers this much of it. All are cut to what they share.
_OVERLAP = 0.9
_MOST_STRIPS = 4096


@dataclass(frozen=True, eq=False)
class StoredStrip:
    """One lead over one stretch of time. A value `x` means `(x - zero) * step` in `unit`."""

    name: str
    values: Samples
    fs: float
    unit: str | None
    step: float = 1.0
    zero: float = 0.0
    start_s: float = 0.0
    take: int = 0
    """The acquisition that it belongs to. Different acquisitions share no clock, and are not
    joined.
    """
    median: bool = False
    """A beat that the machine averaged."""

    @property
    def duration_s(self) -> float:
        return len(self.values) / self.fs

    @property
    def end_s(self) -> float:
        return self.start_s + self.duration_s

    def channel(self) -> Channel:
        return Channel(self.name, len(self.values), self.fs, self.unit, self.step, self.zero)


def from_strips(strips: Sequence[StoredStrip]) -> Contents:
    """The longest stretch of ECG, in all leads that were taken during it.

    Median beats are used only where there is nothing else, since they derive from the rest.
    """
    if not (strips := [each for each in strips if len(each.values)]):
        raise ReadError("no samples")
    if len(strips) > _MOST_STRIPS:
        raise ReadError(f"{len(strips)} strips; the limit is {_MOST_STRIPS}")
    for each in strips:
        limits.check_timing(each.fs, len(each.values))
        if not abs(each.start_s) < 1e12:
            raise ReadError("the start of a strip is not a time")
    strips = _continued([each for each in strips if not each.median] or strips)
    possible = [each for each in strips if may_be_ecg(each.channel())] or strips
    leads = [each for each in possible if names_ecg(each.name)] or possible
    longest_s = max(each.duration_s for each in leads)
    spans = {(s.take, s.fs, s.start_s, s.end_s): s for s in leads}.values()
    anchors = [each for each in spans if each.duration_s >= _OVERLAP * longest_s]
    anchor = max(anchors, key=lambda each: (len(_during(each, leads)), each.duration_s))
    chosen = _during(anchor, strips)

    start_s = max(each.start_s for each in chosen)
    tails = [each.values[round((start_s - each.start_s) * each.fs) :] for each in chosen]
    length = min(map(len, tails))
    channels = [each.channel()._replace(n_samples=length) for each in chosen]
    cut_s = max(each.duration_s for each in chosen) - length / anchor.fs
    return Contents(channels, Loaded([tail[:length] for tail in tails])).warned(
        "holds only a median beat" if anchor.median else "",
        _left_out([each for each in strips if each not in chosen], chosen, length / anchor.fs),
        f"up to {cut_s:.3g} s that only some leads have are left out" if cut_s > 1e-6 else "",
    )


def _continued(strips: Sequence[StoredStrip]) -> list[StoredStrip]:
    """A strip that begins where the same lead ended is joined to it."""
    runs: list[list[StoredStrip]] = []
    latest: dict[tuple[object, ...], list[StoredStrip]] = {}
    for each in strips:
        kind = (each.name, each.take, each.fs, each.unit, each.step, each.zero)
        if (
            each.name
            and kind in latest
            and abs(each.start_s - latest[kind][-1].end_s) < 0.5 / each.fs
        ):
            latest[kind].append(each)
        else:
            latest[kind] = [each]
            runs.append(latest[kind])
    return [replace(run[0], values=joined([s.values for s in run])) for run in runs]


def _during(anchor: StoredStrip, strips: Sequence[StoredStrip]) -> list[StoredStrip]:
    """The strips taken along with `anchor`, without copies of a lead."""
    found: dict[str, list[StoredStrip]] = {}
    for each in strips:
        shared_s = min(each.end_s, anchor.end_s) - max(each.start_s, anchor.start_s)
        if (each.take, each.fs) == (anchor.take, anchor.fs) and (
            shared_s >= _OVERLAP * anchor.duration_s
        ):
            twins = found.setdefault(canonical(each.name), [])
            if not twins or not np.array_equal(each.values, twins[0].values, equal_nan=True):
                twins.append(each)
    kept = {each for twins in found.values() for each in twins}
    return [each for each in strips if each in kept]


def _left_out(
    others: Sequence[StoredStrip], chosen: Sequence[StoredStrip], duration_s: float
) -> str:
    if not others:
        return ""
    used, unused = (listed(list(dict.fromkeys(s.name for s in each))) for each in (chosen, others))
    return (
        f"{duration_s:g} s of {used} are used; left out, as strips of another time, length or "
        f"rate, or as copies: {unused}"
    )
