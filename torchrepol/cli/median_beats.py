"""`torchrepol median-beats`."""

import logging
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from torchrepol.cli import options

log = logging.getLogger("torchrepol")


def median_beats(
    folder: Annotated[
        Path, Argument(metavar="DIR", help="The result folder that `analyze` wrote.")
    ],
    *,
    out: Annotated[
        Path | None, Option(metavar="DIR", help="Where to write; by default beside the results.")
    ] = None,
    recordings: options.Recordings = None,
) -> None:
    """Write each record's median beat to median_beats.csv, and its marks to median_marks.csv."""
    from torchrepol import cohort
    from torchrepol.cohort.median_beats import BEATS_FILE, MARKS_FILE

    lacking = cohort.export_median_beats(cohort.open_run(folder, recordings=recordings), out)
    log.info("wrote %s and %s", (out or folder) / BEATS_FILE, MARKS_FILE)
    if lacking:
        log.warning("warning: %d records have no beat; %s says why", len(lacking), MARKS_FILE)
