"""`report.html`: one file that needs nothing else."""

import json
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import pandas as pd

from torchrepol.cohort import Run, open_run
from torchrepol.cohort.results import cells
from torchrepol.cohort.results.folder import REPORT_MARK, Folder, settings_of
from torchrepol.cohort.statistics import flow_of, join_table
from torchrepol.config import Config
from torchrepol.errors import UsageError
from torchrepol.io import Listing, staging, storage
from torchrepol.report import overview, priority, requested_records
from torchrepol.report.canvas import data_uri, has_glyphs, png
from torchrepol.report.cohort_plots import draw_distribution
from torchrepol.report.labels import readable
from torchrepol.report.methods_text import methods_paragraph
from torchrepol.report.record_table import record_table
from torchrepol.report.sections import record_section
from torchrepol.report.templating import render

_MOST_GROUPS = 8


def write_report(
    folder: str | Path,
    *,
    records: str | Iterable[str] = (),
    by: str | None = None,
    forget: bool = False,
    where: str | None = None,
    join: str | Path | None = None,
    key: str | None = None,
    encoding: str | None = None,
) -> Path:
    """Write the self-contained page `report.html` into a result folder.

    Parameters
    ----------
    folder : str or Path
        The result folder that `analyze` wrote.
    records : str or iterable of str
        Records to draw in addition to those that the report selects. Later reports draw them too.
    by : str, optional
        The column that names each record's group. By default it is the manifest's `group`, another
        suitable column of the manifest, or the rhythm.
    forget : bool
        Whether to drop the `records` that earlier calls asked for.
    where : str, optional
        A condition that a record must meet to be included, such as `"qrs_ms < 120 and not paced"`.
    join : str or Path, optional
        A CSV or `.xlsx` table whose columns are added to the results first.
    key : str, optional
        The column by which the rows of `join` are matched; by default `record`.
    encoding : str, optional
        The text encoding of the table, such as `"cp1251"`, if it cannot be detected.

    Returns
    -------
    Path
        The page that was written.
    """
    run = open_run(folder)
    storage.check_replaceable(path := run.folder / "report.html", REPORT_MARK)
    listed, join_notes = join_table(run.table, join, key=key, encoding=encoding)
    flow = flow_of(listed, where)
    table, shown = listed[flow.tabulated] if flow.analyzed.any() else listed, listed[~flow.excluded]
    by = _grouping(table, run.extra_columns) if by is None else cells.find_column(table, by)
    everyone = {"All": pd.Series(True, table.index)}
    groups, group_notes = (everyone, []) if by is None else cells.split(table, by)
    asked = _asked_for(run, [records] if isinstance(records, str) else [*records], forget)
    requested = {name: "on request" for name in asked if (listed["record"] == name).any()}
    drawn = requested | priority.choose(table) | requested
    first, others = overview.measured_columns(table)
    summed = everyone if by is None else {"All records": everyone["All"]} | groups

    html = render(
        "page.html",
        title=run.folder.resolve().name,
        version=run.versions.get("torchrepol", ""),
        counts=_counts(listed, table),
        flow=flow.rows() if flow.is_selective else [],
        n_shown=len(shown),
        flow_notes=[*join_notes, *flow.notes],
        unapplied=_note_unapplied(run),
        by=by,
        groups=list(summed),
        group_notes=[*group_notes, *_note_numbered(groups)],
        headline=[overview.summarize(table, name, summed) for name in first],
        further=[overview.summarize(table, name, summed) for name in others],
        distributions={
            name: _distribution(table[name], groups) for name in first if table[name].count() > 1
        },
        doubts=overview.tally(table, "review", separator="; "),
        table=record_table(shown, [*run.extra_columns, *listed.columns[run.table.shape[1] :]]),
        anchors={name: f"record-{number}" for number, name in enumerate(drawn, 1)},
        sections=[record_section(run, name, why) for name, why in drawn.items()],
        failures=overview.tally(listed[flow.unreadable], "reason"),
        cautions=overview.tally(shown, "warnings"),
        gaps=overview.gaps(table),
        passed_over=Listing([], [Path(file) for file in run.passed_over]).note,
        methods=methods_paragraph(run, flow),
        **_settings(run),
    )
    with staging.together(run.folder, main=path.name):
        storage.write_text(path, html)
        if asked != requested_records.read(run.folder):
            requested_records.write(run.folder, asked)
    return path


def _asked_for(run: Run, new: list[str], forget: bool) -> list[str]:
    """The records asked for, now or before. One that has left the table may come back."""
    present = set(run.table["record"])
    if unknown := set(new) - present:
        raise UsageError(f"no record {min(unknown)!r} in {run.folder}; see its `record` column")
    before = requested_records.read(run.folder)
    return list(dict.fromkeys(new if forget else [*before, *new]))


def _grouping(table: pd.DataFrame, extra_columns: Iterable[str]) -> str | None:
    """The first column that looks like groups: a few labels, each of several records."""
    extras = sorted(extra_columns, key=lambda name: name.casefold() != "group")
    for name in (*extras, "rhythm"):
        n_groups = len(cells.in_order(cells.texts(table[name].drop_duplicates())))
        repeated = 2 * n_groups <= len(table) or name.casefold() in ("group", "rhythm")
        if 2 <= n_groups <= _MOST_GROUPS and repeated:
            return name
    return None


def _counts(table: pd.DataFrame, analyzed: pd.DataFrame) -> dict[str, Any]:
    failed = table["status"] == "failed"
    return {
        "records": len(table),
        "failed": int(failed.sum()),
        "rejected": int((~failed & table["reason"].notna()).sum()),
        "doubtful": int(priority.doubtful(analyzed).sum()) if "review" in table else None,
        "seen": int(table.filter(["corrected"]).count().sum()),
        "rhythms": analyzed["rhythm"].value_counts().to_dict(),
    }


def _note_unapplied(run: Run) -> str:
    try:
        decisions = run.corrections.decisions()
    except UsageError as error:
        return f"A reader's decisions may be missing from these values: {error}"
    count = sum(decisions[name] != run.decision(name) for name in decisions.keys() & run.rows)
    advice = "`torchrepol analyze --corrections` applies them"
    return f"Decisions on {count} of the records are not in these values; {advice}." * (count > 0)


def _note_numbered(groups: overview.Groups) -> list[str]:
    return [
        f"In the pictures, group {number} is {name}."
        for number, name in enumerate(groups, 1)
        if not has_glyphs(name)
    ]


def _distribution(values: pd.Series, groups: overview.Groups) -> str:
    size = {"width_in": 2.9, "height_in": 0.8 + 0.5 * len(groups), "left_in": 0.18}
    label = readable(str(values.name))
    return data_uri(png(lambda ax: draw_distribution(ax, values, groups).set_xlabel(label), **size))


def _settings(run: Run) -> dict[str, Any]:
    """The settings as they were saved, so that an older folder is not shown with today's
    defaults.
    """
    description = Folder(run.folder).description()
    used = settings_of(description)
    usual = settings_of(description | {"config": Config().model_dump(mode="json")})
    used |= {key: value for key, value in description["reading"].items() if value is not None}
    texts = {key: json.dumps(value, ensure_ascii=False) for key, value in used.items()}
    changed = {key: text for key, text in texts.items() if used[key] != usual.get(key)}
    return {"settings": texts, "changed_settings": changed, "versions": run.versions}
