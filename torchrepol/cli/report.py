"""`torchrepol report`."""

import logging
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from torchrepol.cli import options

log = logging.getLogger("torchrepol")


def report(
    folder: Annotated[
        Path, Argument(metavar="DIR", help="The result folder that `analyze` wrote.")
    ],
    *,
    records: Annotated[
        list[str] | None,
        Option(
            "--record",
            metavar="NAME",
            help="Also draw this record, in this and later reports; may be repeated.",
        ),
    ] = None,
    by: Annotated[
        str | None,
        Option(
            metavar="COLUMN",
            help="The column that names each record's group; by default one from the manifest, "
            "or the rhythm.",
        ),
    ] = None,
    forget: Annotated[
        bool,
        Option("--forget", help="Stop drawing the records that an earlier --record asked for."),
    ] = False,
    where: options.Where = None,
    join: options.Join = None,
    key: options.Key = None,
    encoding: options.Encoding = None,
) -> None:
    """Write DIR/report.html: a summary, the records that need checking, and a table."""
    from torchrepol.report import write_report

    path = write_report(
        folder,
        records=records or (),
        by=by,
        forget=forget,
        where=where,
        join=join,
        key=key,
        encoding=encoding,
    )
    log.info("report: %s", path)
