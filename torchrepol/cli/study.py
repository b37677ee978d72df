"""`torchrepol study`."""

import logging
from enum import StrEnum
from pathlib import Path
from typing import Annotated

from typer import Argument, Exit, Option

from torchrepol.cli import options
from torchrepol.errors import UsageError

log = logging.getLogger("torchrepol")


class Paper(StrEnum):
    vindex = "vindex"
    tmr = "tmr"
    profile = "profile"
    spectrum = "spectrum"
    simulation = "simulation"


def study(
    paper: Annotated[Paper, Argument(metavar="vindex|tmr|profile|spectrum|simulation")],
    source: Annotated[
        Path | None,
        Argument(metavar="INPUT", help="A manifest, PTB's folder, or a folder of recordings."),
    ] = None,
    *,
    out: options.Out,
    manifest: options.Manifest = None,
    by: Annotated[
        str | None, Option(metavar="COLUMN", help="The column of groups; by default `group`.")
    ] = None,
    reference: options.Reference = None,
    clinical: Annotated[
        list[str] | None,
        Option(
            metavar="LIST",
            help="For tmr and spectrum: the manifest's columns to describe in Table 1.",
        ),
    ] = None,
    phase: Annotated[
        str | None,
        Option(metavar="COLUMN", help="For profile: a column that subdivides each group."),
    ] = None,
    min_records: Annotated[
        int | None,
        Option(
            metavar="N",
            help="For profile: the minimum number of records in an RR bin; by default more "
            "than half of the group.",
        ),
    ] = None,
    locations: Annotated[
        list[str] | None,
        Option(
            "--location",
            metavar="NAME",
            help="For PTB: include only the infarctions at this location; may be repeated.",
        ),
    ] = None,
    config: Annotated[
        str | None,
        Option(
            metavar="NAME_OR_FILE",
            help="The configuration; by default the one that follows the paper.",
        ),
    ] = None,
    assignments: options.Assignments = None,
    corrections: Annotated[
        Path | None, Option(metavar="FILE", help="Apply a reader's corrections.")
    ] = None,
    where: options.Where = None,
    join: options.Join = None,
    key: options.Key = None,
    figures: Annotated[
        str | None, Option(metavar="pdf,svg", help="Write the figures in these formats too.")
    ] = None,
    path_column: options.PathColumn = None,
    encoding: options.Encoding = None,
    fs: options.Rate = None,
    units: options.Units = None,
    lead_order: options.LeadOrder = None,
    device: options.Device = "auto",
    workers: options.Workers = None,
    overwrite: options.Overwrite = False,
) -> None:
    """Write a paper's tables and figures for your records to DIR/study.html."""
    of_records: dict[str, object] = {"INPUT": source, "--manifest": manifest, "--by": by}
    of_records |= {"--reference": reference, "--location": locations, "--corrections": corrections}
    of_records |= {"--where": where, "--join": join, "--key": key}
    strays = {
        "--clinical": clinical and paper not in (Paper.tmr, Paper.spectrum),
        "--phase": phase and paper != Paper.profile,
        "--min-records": min_records is not None and paper != Paper.profile,
    } | (of_records if paper == Paper.simulation else {})
    if stray := next((name for name, given in strays.items() if given), None):
        raise UsageError(f"study {paper} takes no {stray}")
    if paper != Paper.simulation and (source is None) == (manifest is None):
        raise UsageError(f"study {paper} needs one manifest or folder of recordings")

    from torchrepol import study as studies
    from torchrepol.config import parse_overrides
    from torchrepol.io import staging

    staging.recover(out)
    page, overrides = (
        studies.Page(out, formats=options.names((figures or "").lower())),
        parse_overrides(assignments or ()),
    )
    with staging.together(out, main=page.path.name):
        if (records := source or manifest) is None:
            studies.simulation_study(*studies.load_design(config, overrides), page)
        else:
            running = {"device": device, "workers": workers, "overwrite": overwrite}
            reading = {"path_column": path_column, "encoding": encoding, "corrections": corrections}
            signals = {"fs": fs, "units": units, "lead_order": lead_order}
            request = studies.Request(
                records,
                out,
                by=by,
                reference=reference,
                config=config,
                overrides=overrides,
                locations=locations or (),
                options=running | reading | signals,
                where=where,
                join=join,
                key=key,
            )
            columns = options.names(",".join(clinical)) if clinical else None
            if paper == Paper.vindex:
                studies.vindex_study(request, page)
            elif paper == Paper.tmr:
                studies.tmr_study(request, page, clinical=columns)
            elif paper == Paper.profile:
                studies.profile_study(request, page, phase=phase, min_records=min_records)
            else:
                studies.spectrum_study(request, page, clinical=columns)
        page.write()
    log.info("wrote %s", page.path)
    raise Exit(1 if page.n_failed else 0)
