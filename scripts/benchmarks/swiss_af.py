"""A cohort of Swiss-AF's size in Schiller exports, from manifest to report, run once."""

import tempfile
from pathlib import Path

from benchmarks.cohort import AF, SINUS
from benchmarks.links import in_turn, link_cohort
from benchmarks.memory import watch
from benchmarks.schiller import exports
from torchrepol.cohort import read_results


def main(repeats: int) -> None:
    with tempfile.TemporaryDirectory() as scratch:
        distinct = exports(Path(scratch, "distinct"), pairs=6, duration_s=300, fs=1000)
        entries = in_turn(distinct[::2], SINUS) + in_turn(distinct[1::2], AF)
        manifest = link_cohort(entries, Path(scratch, "links"))
        for steps in ("default", "vindex-published"):
            out, config = Path(scratch, steps), [] if steps == "default" else ["--config", steps]
            run = watch(["analyze", "--manifest", str(manifest), "--out", str(out), *config])
            values = read_results(out)["v_index_m2_ms"].count()
            print(
                f"{steps}: {len(entries)} records, {values} with a V-index by Method 2, in "
                f"{run.seconds:.0f} s and {run.peak_bytes / 1e9:.2f} GB"
            )
