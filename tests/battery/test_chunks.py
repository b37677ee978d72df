"""The branches that a GPU takes, run on the CPU: other chunks, and no look at the data."""

import math
import sys
from itertools import chain

import pytest
import torch

import torchrepol as tr
from tests.battery.records import CONFIG, FS, like, records
from torchrepol import pipeline
from torchrepol.ops import chunks

ALL = tr.load_config(
    CONFIG, overrides={"indices": list(CONFIG.families()), "trends.window_s": 60.0}
)


def faulty(record):
    """With a gap, a lead that comes off and a lead that is clipped."""
    signal = record.signal
    signal[:, 20 * FS : 21 * FS] = math.nan
    signal[-1, 30 * FS :] = 0
    signal[-2].clamp_(max=0.5 * signal[-2].max())
    return like(record, signal)


def rows(batch):
    measurement = tr.measure(tr.prepare(batch, ALL), ALL)
    tables = [row for each in pipeline.table_rows(measurement) for row in chain(*each.values())]
    return [*pipeline.rows(measurement, ALL), *tables]


def test_a_gpu_gets_larger_chunks_and_is_not_waited_for():
    # A tensor without data would raise if it were looked at.
    count = torch.empty(3, dtype=torch.long, device="meta")
    assert chunks.chunk_size(10, count.device) > chunks.chunk_size(10, torch.device("cpu")) == 10
    assert chunks.may_hold(count > 0)
    assert chunks.room_for(count, at_most=7) == 7


@pytest.mark.parametrize("factor", [chunks._GPU_FACTOR, 1 / 64], ids=["larger", "smaller"])
@pytest.mark.parametrize("kind", ["resting", "holter"])
def test_the_branches_of_a_gpu_give_the_same_rows(kind, factor, monkeypatch):
    if kind == "resting":
        given = [*records()[:2], faulty(records()[0])]
    else:
        given = [tr.simulate.simulate_holter(seed=0, duration_s=620, fs=FS).record, records()[3]]
    batch = tr.ECGBatch.from_records(given).to(torch.float64)
    expected = rows(batch)

    def chunk_size(on_cpu, device):
        return math.ceil(on_cpu * factor)

    monkeypatch.setattr(chunks, "is_cpu", lambda device: False)
    for name, module in list(sys.modules.items()):
        if name.startswith("torchrepol.") and hasattr(module, "chunk_size"):
            monkeypatch.setattr(module, "chunk_size", chunk_size)
    assert sum(isinstance(x, float) for row in expected for x in row.values()) > 100
    for got, row in zip(rows(batch), expected, strict=True):
        numbers = {name: x for name, x in row.items() if isinstance(x, float)}
        assert got == row | {name: pytest.approx(x, 1e-6, 1e-9) for name, x in numbers.items()}
