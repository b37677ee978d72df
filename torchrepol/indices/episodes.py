"""The rows of `episodes.csv`: the stretches of one rhythm in each longer record."""

from collections.abc import Iterator

import torch

from torchrepol.ecg.beats import Ecg
from torchrepol.ecg.rhythm.episodes import episodes_of
from torchrepol.indices.base import Column, Measurement, Table
from torchrepol.records import JOINT_S, RecordInfo

COLUMNS = (
    Column("start_s", "s", "Start of the episode, from the start of the recording's file"),
    Column("end_s", "s", "End of the episode"),
    Column("rhythm", "", "sinus, af or unknown", kind="text"),
)
SHORTEST_S = 30.0
"""AF counts as an episode from this length (ESC guidelines), so a shorter record has no rows."""


def measure_episodes(ecg: Ecg) -> Table | None:
    """`None` without a record that is long enough."""
    trace = ecg.trace
    if trace.signal.shape[-1] < trace.samples(SHORTEST_S):
        return None
    long = (trace.lengths >= trace.samples(SHORTEST_S)).tolist()
    rows = [
        (number, *span, rhythm)
        for number, start_s, end_s, rhythm in episodes_of(ecg.beats, trace.duration_s)
        if long[number]
        for span in _in_the_recording(start_s, end_s, trace.info[number])
    ]
    if not rows:
        return None
    numbers, starts_s, ends_s, rhythms = zip(*rows, strict=True)
    start_s, end_s = torch.tensor([starts_s, ends_s], dtype=torch.float64, device="cpu")
    cells = Measurement({"start_s": start_s, "end_s": end_s}, texts={"rhythm": list(rhythms)})
    return Table(torch.tensor(numbers, device="cpu"), cells)


def _in_the_recording(
    start_s: float, end_s: float, info: RecordInfo
) -> Iterator[tuple[float, float]]:
    """Where a stretch of an excerpt lies in the recording that it was cut from."""
    place_s = 0.0
    for first_s, stop_s in info.spans_s or [(0.0, end_s)]:
        shift_s = first_s - place_s
        if (begin_s := max(start_s + shift_s, first_s)) < (until_s := min(end_s + shift_s, stop_s)):
            yield begin_s, until_s
        place_s += stop_s - first_s + JOINT_S
