"""What a study is asked for, and the analyzed cohort in its groups."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import pandas as pd

from torchrepol import cohort, io
from torchrepol.cohort.results import cells
from torchrepol.cohort.statistics import (
    Comparison,
    Flow,
    compare_groups,
    conditions,
    flow_of,
    join_table,
    selection,
)
from torchrepol.config import load_config
from torchrepol.errors import UsageError
from torchrepol.io import staging
from torchrepol.study import ptb

Groups = Mapping[str, pd.Series]
"""The rows of each group, as a mask."""
_EVERYONE = "all records"
# What files state, and columns that were renamed to avoid a clash.
_AFTER_THE_WORK = ("machine_", "file_", "result_", "manifest_", "joined_")


@dataclass(frozen=True, eq=False)
class Cohort:
    """A run and its groups."""

    run: cohort.Run
    table: pd.DataFrame
    """The run's rows that count, with the column `by` even if there is one group only."""
    by: str
    groups: Groups
    """The reference comes first."""
    notes: Sequence[str]
    flow: Flow
    """What became of each row of the run."""

    @property
    def sorted_groups(self) -> Groups:
        """In the order of their names, whichever is the reference."""
        return {name: self.groups[name] for name in cells.in_order(pd.Series([*self.groups]))}

    def compare(self, columns: Sequence[str] | None) -> Comparison:
        return compare_groups(
            self.table, by=self.by, columns=columns, reference=next(iter(self.groups))
        )

    def clinical(self, named: Sequence[str] | None) -> list[str]:
        """The columns that are named, or else the manifest's numeric and binary ones."""
        if named is not None:
            return [cells.find_column(self.table, name) for name in named]
        chosen = selection.chosen_columns(self.table, None, {self.by}, [])
        return [
            name for name in chosen if name in self.run.extra_columns or name not in self.run.table
        ]

    def typical(self, column: str, members: pd.Series | None = None) -> str | None:
        """The record with the median value, if any has one."""
        rows = self.table if members is None else self.table[members]
        names = rows.dropna(subset=column).sort_values(column, kind="stable")["record"]
        return names.iloc[len(names) // 2] if len(names) else None


@dataclass(frozen=True)
class Request:
    """The records of a study, and how they are analyzed and grouped."""

    source: Path
    """A manifest, PTB's folder, or any other folder of recordings."""
    out: Path
    by: str | None = None
    """The column of groups. By default `group`; without that, all records are one group."""
    reference: str | None = None
    config: str | None = None
    """By default the paper's published one."""
    overrides: Mapping[str, Any] = field(default_factory=dict)
    locations: Sequence[str] = ()
    """Keep only those of PTB's infarctions that are at these locations."""
    options: Mapping[str, Any] = field(default_factory=dict)
    """Further arguments of `analyze`, such as `workers`."""
    where: str | None = None
    """The condition that a record must meet, such as `qrs_ms < 120 and not paced`."""
    join: Path | None = None
    """A table whose columns are added to the results, matched by its `key`."""
    key: str | None = None

    @property
    def name(self) -> str:
        """What the user calls the study: its manifest or folder."""
        source = self.source.resolve()
        stem = source.name if source.is_dir() else source.stem
        return source.parent.name if stem.casefold() == "manifest" else stem

    def analyze(
        self,
        family: str,
        *,
        below: str = "",
        overrides: Mapping[str, Any] | None = None,
        columns: Sequence[str] = (),
    ) -> Cohort:
        """Analyze the records into `out`, or a folder `below` it, resuming if possible.

        Wrong groups, and `columns` that the manifest lacks, are reported before the work starts.
        """
        run = self._run(family, below, overrides or {}, columns=columns)
        table, joined = self._joined(run.table)
        flow = flow_of(table, self.where)
        # Without any record, the study goes on to say why each has no value.
        table, by = self._grouped(table[flow.tabulated] if flow.analyzed.any() else table)
        groups, notes = selection.groups(table, by, self.reference, None)
        return Cohort(run, table, by, groups, [*joined, *flow.notes, *notes], flow)

    def again(
        self, family: str, rows: pd.DataFrame, *, below: str, overrides: Mapping[str, Any]
    ) -> pd.DataFrame:
        """These rows of a cohort's table, with the results that other settings give them."""
        table = self._run(family, below, overrides, only=rows["record"]).table
        return table.set_index(table["record"].to_numpy()).loc[rows["record"]].set_axis(rows.index)

    @staging.at_once()
    def _run(
        self,
        family: str,
        below: str,
        overrides: Mapping[str, Any],
        *,
        columns: Sequence[str] = (),
        only: Iterable[str] | None = None,
    ) -> cohort.Run:
        changes = {**self.overrides, **overrides}
        config = load_config(self.config or f"{family}-published", overrides=changes)
        if family not in config.chosen():
            raise UsageError(f"config: this study needs {family} among its indices")
        if self.where is not None:
            conditions.parse(self.where)
        if manifest := self._manifest():
            self._check(manifest, columns)
        inputs, out = () if manifest else [self.source], self.out / below
        cohort.analyze(inputs, manifest=manifest, out=out, config=config, only=only, **self.options)
        return cohort.open_run(out)

    def _manifest(self) -> Path | None:
        if not self.source.exists():
            raise UsageError(f"no such manifest or folder: {self.source}")
        if not self.source.is_dir():
            if self.locations:
                raise UsageError("--location: needs PTB's folder in place of a manifest")
            return self.source
        listed = ptb.ptb_manifest(self.source, locations=self.locations)
        if listed.empty and (self.by is not None or self.reference is not None):
            raise UsageError(
                f"{self.source} has no PTB headers with a diagnosis (patient*/*.hea); "
                "give a manifest with the groups in its place"
            )
        return None if listed.empty else ptb.write_manifest(listed, self.out)

    def _check(self, manifest: Path, columns: Sequence[str]) -> None:
        reading = {key: self.options.get(key) for key in ("encoding", "path_column")}
        entries = io.read_manifest(manifest, **reading)
        stated = pd.DataFrame([{"path": str(each.path), **each.extra} for each in entries])
        if self.join is not None:
            stated, _ = self._joined(stated.assign(record=[each.name for each in entries]))
        compared = [] if self.where is None else conditions.parse(self.where).compared_columns
        # A result can make the groups too, such as `rhythm`, but is known only afterwards.
        for name in (*columns, *filter(None, [self.by]), *compared):
            if not selection.is_result(name) and not name.startswith(_AFTER_THE_WORK):
                cells.find_column(stated, name)
        if not selection.is_result(self.by or ""):
            selection.groups(*self._grouped(stated), self.reference, None)

    def _joined(self, table: pd.DataFrame) -> tuple[pd.DataFrame, list[str]]:
        return join_table(table, self.join, key=self.key, encoding=self.options.get("encoding"))

    def _grouped(self, table: pd.DataFrame) -> tuple[pd.DataFrame, str]:
        if self.by is None and "group" not in (str(name).strip().casefold() for name in table):
            return table.assign(group=_EVERYONE), "group"
        return table, cells.find_column(table, self.by or "group")
