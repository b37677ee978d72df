"""The commands that run a cohort. They import torch only once they are called."""

import logging
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Literal

from typer import Argument, Exit, Option

from torchrepol.cli import options
from torchrepol.errors import UsageError

if TYPE_CHECKING:
    import pandas as pd

log = logging.getLogger("torchrepol")

_DEMO_RECORDS, _DEMO_MARK = "simulated", ".torchrepol-demo"


def analyze(
    inputs: options.Inputs = None,
    *,
    out: options.Out,
    manifest: options.Manifest = None,
    path_column: options.PathColumn = None,
    encoding: options.Encoding = None,
    indices: Annotated[
        str | None,
        Option(
            metavar="LIST",
            help="The families of indices to compute, separated by commas: vindex, tmr, "
            "profile, aune, intervals, vcg, dynamics, alternans, change. By default all "
            "that suit each record.",
        ),
    ] = None,
    leads: options.Leads = None,
    start: Annotated[
        float | None, Option(metavar="S", help="Analyze each record from this second on.")
    ] = None,
    end: Annotated[
        float | None, Option(metavar="S", help="Analyze each record up to this second.")
    ] = None,
    split: Annotated[
        Literal["rhythm"] | None,
        Option(help="Give a row for the sinus rhythm of each record, and one for its AF."),
    ] = None,
    config: options.Config = None,
    assignments: options.Assignments = None,
    corrections: Annotated[
        Path | None,
        Option(
            metavar="FILE",
            help="Apply a reader's corrections. Without INPUT, they are applied to the records "
            "that are already in DIR.",
        ),
    ] = None,
    recordings: options.Recordings = None,
    device: options.Device = "auto",
    workers: options.Workers = None,
    scheduler: Annotated[
        str | None, Option(metavar="ADDRESS", help="Compute on this Dask scheduler's workers.")
    ] = None,
    shard: Annotated[
        str | None,
        Option(
            metavar="I/N",
            help="Compute only part I of N of the cohort, counted from 1; `merge` joins the parts.",
        ),
    ] = None,
    fs: options.Rate = None,
    units: options.Units = None,
    lead_order: options.LeadOrder = None,
    demographics: Annotated[
        bool, Option("--demographics", help="Add the age and sex that the files state.")
    ] = False,
    overwrite: options.Overwrite = False,
    export: options.Export = None,
    no_report: options.NoReport = False,
) -> None:
    """Measure every record and write DIR/results.csv. Repeat the command to resume."""
    from torchrepol import cohort
    from torchrepol.config import parse_overrides

    table = cohort.analyze(
        inputs or (),
        out=out,
        manifest=manifest,
        path_column=path_column,
        encoding=encoding,
        indices=indices,
        start_s=start,
        end_s=end,
        split=split,
        leads=leads,
        config=config,
        overrides=parse_overrides(assignments or ()),
        device=device,
        workers=workers,
        scheduler=scheduler,
        shard=shard,
        fs=fs,
        units=units,
        lead_order=lead_order,
        demographics=demographics,
        overwrite=overwrite,
        corrections=corrections,
        recordings=recordings,
        export=export,
    )
    _conclude(table, out if shard else out / "results.csv", report=not (no_report or shard))


def delineate(
    inputs: options.Inputs = None,
    *,
    out: options.Out,
    manifest: options.Manifest = None,
    path_column: options.PathColumn = None,
    encoding: options.Encoding = None,
    leads: options.Leads = None,
    config: options.Config = None,
    assignments: options.Assignments = None,
    device: options.Device = "auto",
    workers: options.Workers = None,
    fs: options.Rate = None,
    units: options.Units = None,
    lead_order: options.LeadOrder = None,
) -> None:
    """Detect every beat, and write its wave boundaries to DIR/beats.csv."""
    from torchrepol import cohort
    from torchrepol.config import parse_overrides

    failed = cohort.delineate(
        inputs or (),
        out=out,
        manifest=manifest,
        path_column=path_column,
        encoding=encoding,
        leads=leads,
        config=config,
        overrides=parse_overrides(assignments or ()),
        device=device,
        workers=workers,
        fs=fs,
        units=units,
        lead_order=lead_order,
    )
    log.info("wrote %s%s", out / "beats.csv", f"; {len(failed)} failed" if failed else "")
    raise Exit(1 if failed else 0)


def merge(
    folders: Annotated[
        list[Path], Argument(metavar="DIR", help="The folders that the shards were written to.")
    ],
    *,
    out: Annotated[
        Path | None,
        Option(
            metavar="DIR",
            help="The folder for the merged results; needed if the shards are in several folders.",
        ),
    ] = None,
    overwrite: options.Overwrite = False,
    export: options.Export = None,
    no_report: options.NoReport = False,
) -> None:
    """Join the shards of one cohort, or name those that are missing."""
    from torchrepol import cohort

    table = cohort.merge(folders, out=out, overwrite=overwrite, export=export)
    _conclude(table, (out or folders[0]) / "results.csv", report=not no_report)


def demo(*, out: options.Out = Path("demo"), device: options.Device = "auto") -> None:
    """Simulate a small cohort, analyze it and write the report."""
    from torchrepol import cohort, simulate
    from torchrepol.io.storage import make_folder

    records = out / _DEMO_RECORDS
    _check_only_demos(out)
    make_folder(records)
    (records / _DEMO_MARK).touch()
    log.info("simulating five-minute ECGs, in sinus rhythm and in atrial fibrillation")
    manifest = simulate.write_cohort(records, n_sinus=6, n_af=6, fs=500)
    table = cohort.analyze(manifest=manifest, out=out, device=device, overwrite=True)
    shown = ["record", "rhythm", "hr_bpm", "v_index_ms", "qtcf_ms", "tpe_ms"]
    log.info(table.filter(shown).to_string(index=False, float_format="%.1f", na_rep=""))
    _conclude(table, out / "results.csv", report=True)


def _check_only_demos(out: Path) -> None:
    """Refuse a folder with results that are not the demo's, since the demo overwrites them."""
    from torchrepol.io.storage import read_json

    names = ("run.json", "results.csv", "records.json", "report.html", _DEMO_RECORDS)
    strangers = [out / name for name in names if (out / name).exists()]
    if (out / _DEMO_RECORDS / _DEMO_MARK).exists():
        listing = out / "records.json"
        paths = (
            [e["path"] for e in read_json(listing).get("records", [])] if listing.exists() else []
        )
        own = all(path.startswith(f"{_DEMO_RECORDS}/") for path in paths)
        strangers = [] if own else [out / "results.csv"]
    if strangers:
        raise UsageError(f"{strangers[0]} is not from an earlier demo; choose another --out")


def _conclude(table: "pd.DataFrame", written: Path, *, report: bool) -> None:
    failed = int((table["status"] == "failed").sum())
    log.info("%d ok, %d failed: %s", len(table) - failed, failed, written)
    if report:
        try:
            from torchrepol.report import write_report

            log.info("report: %s", write_report(written.parent))
        except Exception as error:
            log.warning("the results are saved, but the report could not be written: %s", error)
    raise Exit(1 if failed else 0)
