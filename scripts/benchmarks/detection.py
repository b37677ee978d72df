"""Filter one hour of one lead and detect its QRS complexes, beside sleepecg's detector."""

import numpy as np
import sleepecg
import torch

import torchrepol as tr
from benchmarks.timing import median_seconds
from torchrepol.ecg.detection.multilead import detect
from torchrepol.ecg.envelope import find_envelope
from torchrepol.ecg.trace import FilterSettings, filter_records

# The window within which ANSI/AAMI EC57 takes two detections for the same beat.
_SAME_BEAT_S = 0.15


def main(repeats: int) -> None:
    holter = tr.simulate.simulate_holter(seed=0, duration_s=3600).record
    record = holter.with_leads(holter.leads[:1])
    samples = record.signal[0].double().numpy()

    @torch.inference_mode()
    def ours() -> np.ndarray:
        trace = filter_records([record], FilterSettings())
        time_s = detect(trace, find_envelope(trace)).time_s
        return time_s[time_s.isfinite()].numpy()

    def theirs() -> np.ndarray:
        return sleepecg.detect_heartbeats(samples, record.fs) / record.fs

    seconds = median_seconds({"ours": ours, "theirs": theirs}, repeats)
    found, peers = ours(), theirs()
    shared = (np.abs(found[:, None] - peers).min(-1) < _SAME_BEAT_S).sum()
    print(
        f"One lead at {record.fs:g} Hz: {1000 * seconds['ours']:.1f} ms; "
        f"sleepecg {1000 * seconds['theirs']:.1f} ms; "
        f"{seconds['theirs'] / seconds['ours']:.2f} times as fast\n"
        f"{len(found)} and {len(peers)} beats, of which {shared} are the same"
    )
