"""`torchrepol compare`."""

import logging
import math
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

from torchrepol.cli import options
from torchrepol.errors import UsageError

log = logging.getLogger("torchrepol")


def compare(
    results: Annotated[
        Path,
        Argument(metavar="RESULTS.csv", help="Results as CSV, .xlsx or Parquet, or their folder."),
    ],
    *,
    by: Annotated[
        str | None, Option(metavar="COLUMN", help="The column that names each record's group.")
    ] = None,
    columns: Annotated[
        str | None,
        Option(
            metavar="LIST",
            help="The columns to compare; by default the indices, and the manifest's numeric "
            "and binary columns.",
        ),
    ] = None,
    reference: options.Reference = None,
    percentile: Annotated[
        float,
        Option(
            metavar="P",
            help="Give sensitivity and specificity at the percentiles P and 100 - P of the "
            "reference group.",
        ),
    ] = 75.0,
    ranges: Annotated[
        bool, Option("--ranges", help="Give reference ranges; --by may then name two columns.")
    ] = False,
    paired: Annotated[
        str | None, Option(metavar="FIRST,SECOND", help="Compare two columns, record by record.")
    ] = None,
    against: Annotated[
        Path | None, Option(metavar="OTHER.csv", help="Compare with another run, record by record.")
    ] = None,
    adjust: Annotated[
        str | None, Option(metavar="LIST", help="Covariates of the models, such as age,sex.")
    ] = None,
    categorical: Annotated[
        str | None,
        Option(metavar="LIST", help="The covariates whose numbers are codes of categories."),
    ] = None,
    patient: Annotated[
        str | None,
        Option(
            metavar="COLUMN",
            help="The column of patient ids, for cluster-robust standard errors and "
            "within-patient differences.",
        ),
    ] = None,
    timepoint: Annotated[
        str | None,
        Option(
            metavar="COLUMN|none",
            help="With --patient: the column of time points, at each of which patients are "
            "compared with themselves.",
        ),
    ] = None,
    time: Annotated[
        str | None,
        Option(
            metavar="COLUMN", help="The column with the length of follow-up, for Cox regression."
        ),
    ] = None,
    event: Annotated[
        str | None,
        Option(
            metavar="COLUMN[=VALUE]",
            help="The column that says whether follow-up ended in the event: 1, yes, or the "
            "given VALUE.",
        ),
    ] = None,
    entry: Annotated[
        str | None,
        Option(
            metavar="COLUMN",
            help="The column with the time at which each record enters the risk set.",
        ),
    ] = None,
    strata: Annotated[
        str | None,
        Option(
            metavar="COLUMN",
            help="Stratify the Cox model: each value of this column gets its own baseline hazard.",
        ),
    ] = None,
    cutoff: Annotated[
        str | None,
        Option(
            metavar="COLUMN=X,...",
            help="The value that splits a column into two Kaplan-Meier groups; by default its "
            "median.",
        ),
    ] = None,
    cut: Annotated[
        str | None,
        Option(metavar="LIST|none", help="Limits that divide a numeric --by into groups."),
    ] = None,
    correction: Annotated[
        str, Option(metavar="holm|fdr", help="How p-values are corrected across columns.")
    ] = "holm",
    skip_review: Annotated[
        bool, Option("--skip-review", help="Leave out the records that have a review note.")
    ] = False,
    where: options.Where = None,
    join: options.Join = None,
    key: options.Key = None,
    encoding: Annotated[
        str | None,
        Option(metavar="NAME", help="The text encoding of the tables, if it cannot be detected."),
    ] = None,
    full: Annotated[bool, Option("--full", help="Print every column and table.")] = False,
    out: Annotated[
        Path | None, Option(metavar="FILE", help="Also save every number: .csv, .xlsx or .parquet.")
    ] = None,
    plot: Annotated[
        Path | None,
        Option(metavar="FILE", help="Draw Kaplan-Meier curves or box plots: .png, .svg or .pdf."),
    ] = None,
) -> None:
    """Compare groups, analyze survival, or compare the paired values of two columns or runs."""
    is_paired = bool(paired or against)
    if paired and (against or columns):
        raise UsageError("--paired names its own two columns; leave out --against and --columns")
    if is_paired and (reference is not None or percentile != 75):
        raise UsageError("--reference and --percentile are for groups, not for paired values")
    if is_paired and (adjust or categorical or time or event or plot):
        raise UsageError("--adjust, --time, --event and --plot are not for paired values")
    if bool(time) != bool(event) or ((cutoff or entry or strata) and not time):
        raise UsageError(
            "Cox regression, --cutoff, --entry and --strata need both --time and --event"
            + "; for the times of serial ECGs, use --timepoint" * bool(time and patient)
        )
    tested = is_paired or adjust or categorical or time or event or timepoint or plot
    if ranges and (tested or reference is not None or percentile != 75):
        raise UsageError("--ranges tests nothing; it takes --by, --cut, --columns and --patient")
    if timepoint and (is_paired or time):
        raise UsageError("--timepoint is for groups, with --by and --patient")
    if by is None and (cut or reference is not None):
        raise UsageError("--cut and --reference need --by COLUMN")
    if out is not None:
        _check_out(out, [path for path in (results, against, join) if path is not None])

    from torchrepol.cohort import statistics
    from torchrepol.cohort.results.export import read_any_results
    from torchrepol.cohort.statistics import flow, selection

    table = read_any_results(results, encoding=encoding)
    table, joined = statistics.join_table(table, join, key=key, encoding=encoding)
    names = None if columns is None else options.names(columns)
    shared: dict[str, Any] = {"by": by, "cuts": _cuts(cut), "patient": patient}
    shared |= {"correction": correction, "skip_review": skip_review, "where": where}
    model: dict[str, Any] = {"columns": names, "reference": reference}
    model |= {
        "adjust": options.names(adjust or ""),
        "categorical": options.names(categorical or ""),
    }
    further = {}
    if ranges:
        del shared["correction"]
        shared["by"] = [by] if by in table else options.names(by or "")
        comparison = statistics.reference_ranges(table, columns=names, **shared)
    elif paired:
        if len(options.names(paired)) != 2:
            raise UsageError(f"--paired: expected two columns, FIRST,SECOND, got {paired!r}")
        comparison = statistics.compare_columns(table, *options.names(paired), **shared)
    elif against:
        other = read_any_results(against, encoding=encoding)
        comparison = statistics.compare_runs(table, other, columns=names, **shared)
    elif time and event:
        model |= {"entry": entry, "strata": strata, "cutoffs": _cutoffs(cutoff, names)}
        comparison = statistics.compare_survival(table, time=time, event=event, **model, **shared)
    elif by is None:
        raise UsageError(
            "compare needs --by COLUMN, --time and --event, --paired FIRST,SECOND "
            "or --against OTHER.csv, or --ranges"
        )
    else:
        model |= {"percentile": percentile, "timepoint": timepoint}
        comparison = statistics.compare_groups(table, **model, **shared)
        if out is not None and out.suffix.lower() == ".xlsx":
            from torchrepol.report.group_table import table_one

            kept, _ = flow.compared(table, where, skip_review, [])
            groups, _ = selection.groups(kept, by, reference, shared["cuts"])
            further["Table 1"] = table_one(kept, comparison.leading, groups)
    comparison = replace(comparison, notes=(*joined, *comparison.notes))
    if plot is not None:
        from torchrepol.report import figure_files

        if time:
            figure_files.survival_curves(comparison, plot, time=time)
        elif by is not None:
            figure_files.compared_groups(
                comparison,
                table,
                plot,
                by=by,
                cuts=shared["cuts"],
                skip_review=skip_review,
                where=where,
            )
        log.info("wrote %s", plot)
    if out is not None:
        comparison.save(out, further=further)
        log.info("wrote %s", out)
    print(comparison if full or (names and not ranges) else comparison.brief())


def _cuts(listed: str | None) -> list[float] | None:
    if listed is None:
        return None
    return [] if listed == "none" else [_number("--cut", each) for each in listed.split(",")]


def _cutoffs(listed: str | None, columns: list[str] | None) -> dict[str, float]:
    cutoffs = {}
    for each in options.names(listed or ""):
        name, _, value = each.rpartition("=")
        if not name and (len(columns or ()) != 1 or "," in str(listed)):
            raise UsageError(f"--cutoff: expected COLUMN=NUMBER, as in tmr=0.04, got {listed!r}")
        cutoffs[name or (columns or [])[0]] = _number("--cutoff", value)
    return cutoffs


def _number(option: str, text: str) -> float:
    with suppress(ValueError):
        if math.isfinite(value := float(text)):
            return value
    raise UsageError(f"{option}: expected a number, got {text!r}")


def _check_out(out: Path, inputs: list[Path]) -> None:
    if out.is_dir():
        raise UsageError(f"--out: expected a file name, got the folder {out}")
    files = [path / "results.csv" if path.is_dir() else path for path in inputs]
    if out.exists() and any(file.exists() and out.samefile(file) for file in files):
        raise UsageError(f"--out: {out} holds the results themselves; choose another name")
