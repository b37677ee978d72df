"""Carries out the orders of `release.py`, one on each line, and prints each one's seconds.

It must also run with the released torchrepol.
"""

import sys
import tempfile
import time
from collections.abc import Callable
from functools import cache
from pathlib import Path

import torch

import torchrepol as tr
from torchrepol.cohort.running.machine import keep_freed_memory

_FEATURES = ("qt_ms", "tpe_ms", "t_amp_uv", "qrst_angle_deg", "svg_mv_ms", "tcrt", "aune_2_5")


@cache
def prepared(kind: str, folder: str, config: str | None = None) -> Callable[[], None]:
    def analyze() -> None:
        manifest = Path(folder, "cohort.csv")
        with tempfile.TemporaryDirectory() as out:
            table = tr.analyze(
                manifest=manifest, config=config, out=out, workers=1, device="cpu", progress=False
            )
        if (table["status"] != "ok").any():
            raise SystemExit("some records failed, so these times do not count")

    if kind == "analyze":
        return analyze
    batch = tr.ECGBatch.from_records(
        [tr.read(each) for each in sorted(Path(folder).rglob("*.hea"))]
    )
    features, delineate = tr.nn.IndexFeatures(_FEATURES), tr.nn.Delineate()

    def step() -> None:
        given = batch.with_signal(batch.signal.detach().requires_grad_())
        values = features(given).values if kind == "features" else delineate(given).t_end_s
        values.nansum().backward()

    return step


if __name__ == "__main__":
    torch.set_num_threads(1)
    keep_freed_memory()
    for order in sys.stdin:
        work, start = prepared(*order.split()), time.perf_counter()
        work()
        print(time.perf_counter() - start, flush=True)
