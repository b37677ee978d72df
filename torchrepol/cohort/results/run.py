"""Reading a result folder."""

from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from torchrepol.cohort.decision import Decision
from torchrepol.cohort.results import parts, ties
from torchrepol.cohort.results.corrections import FILE_NAME, CorrectionsFile
from torchrepol.cohort.results.folder import Folder
from torchrepol.cohort.results.listing import REWRITE, Listed
from torchrepol.cohort.results.saved_records import SavedRecords
from torchrepol.cohort.results.table import read_results, read_side_table, side_frame
from torchrepol.cohort.running.work import Job
from torchrepol.config import Config, load_config
from torchrepol.errors import ReadError, UsageError
from torchrepol.io import storage
from torchrepol.records import Record

_SINCE_VERSION = {"leads": 2, "trends": 2, "episodes": 3}


class Run:
    """A finished analysis: its tables, settings, records and curves. `open_run` returns one.

    Parameters
    ----------
    folder : str or Path
        The result folder that `analyze` wrote.
    recordings : str or Path, optional
        The folder that now holds the recordings, if they have moved since the analysis.
    """

    folder: Path
    """The result folder."""
    table: pd.DataFrame
    """The rows of `results.csv`."""
    extra_columns: tuple[str, ...]
    """The columns of the table that came from the manifest."""
    versions: dict[str, str]
    """The versions of torchrepol and its libraries that wrote the results."""
    reading: dict[str, Any]
    """The options with which the files were read, such as `fs`."""
    chosen_leads: tuple[str, ...]
    """The leads to which the analysis was restricted; empty if all were used."""
    rows: dict[str, Listed]
    """For each record's name, where its file is and where its result is saved."""
    passed_over: tuple[str, ...]
    """The files in the input folders that belong to no record."""

    def __init__(self, folder: str | Path, *, recordings: str | Path | None = None) -> None:
        self._folder = Folder(folder)
        self._description = self._folder.description()
        self.folder, self.versions = self._folder.path, self._description["versions"]
        self.reading = self._description["reading"]
        self.chosen_leads = tuple(self._description.get("leads") or ())
        if not (self.folder / "results.csv").exists():
            raise self._folder.unfinished()
        moved_to = None if recordings is None else Path(recordings)
        self._records = SavedRecords.of(self._folder, recordings=moved_to)
        self.rows = self._records.rows
        self.extra_columns = tuple(self._records.notes.get("extra_columns", ()))
        self.passed_over = tuple(self._records.notes.get("passed_over", ()))
        self.table = read_results(self._table_file("results"), text_columns=self.extra_columns)

    @cached_property
    def config(self) -> Config:
        """The settings of the run."""
        return load_config(overrides=self._description["config"])

    @cached_property
    def leads(self) -> pd.DataFrame:
        """The rows of `leads.csv`: one for each record and lead."""
        return self._side_table("leads")

    @cached_property
    def trends(self) -> pd.DataFrame:
        """The rows of `trends.csv`: one for each window of each long record."""
        return self._side_table("trends")

    @cached_property
    def episodes(self) -> pd.DataFrame:
        """The rows of `episodes.csv`: one for each period of one rhythm in each longer record."""
        return self._side_table("episodes")

    def leads_of(self, name: str) -> pd.DataFrame:
        """Read one record's rows of `leads.csv`, without loading the whole table.

        Parameters
        ----------
        name : str
            The record's name, as in the `record` column.

        Returns
        -------
        pandas.DataFrame
            One row for each lead; none if a reader rejected the record.
        """
        return self._side_rows("leads", name)

    def trends_of(self, name: str) -> pd.DataFrame:
        """Read one record's rows of `trends.csv`, without loading the whole table.

        Parameters
        ----------
        name : str
            The record's name, as in the `record` column.

        Returns
        -------
        pandas.DataFrame
            One row for each window; none if the record is short or was rejected.
        """
        return self._side_rows("trends", name)

    @cached_property
    def corrections(self) -> CorrectionsFile:
        """The folder's `corrections.csv`. It may hold corrections that are not yet applied."""
        signals = {name: row.fingerprint for name, row in self.rows.items()}
        former = [*self._records.unlisted, *ties.read(self.folder)]
        return CorrectionsFile(
            self.folder / FILE_NAME, records=self.rows, signals=signals, former=former
        )

    def decision(self, name: str) -> Decision:
        """Look up the reader's corrections that were applied to a record's results.

        Parameters
        ----------
        name : str
            The record's name, as in the `record` column.

        Returns
        -------
        Decision
            The corrections. It is empty if there were none.
        """
        return self._row(name).decision

    def read_record(self, name: str) -> Record:
        """Open a record as it was analyzed, with the applied corrections.

        Parameters
        ----------
        name : str
            The record's name, as in the `record` column.

        Returns
        -------
        Record
            The record, ready for `tr.prepare` or `tr.report.plot_record`.

        Raises
        ------
        ReadError
            Its file is missing, or now holds another signal.
        """
        decision = self._row(name).decision
        if self._records.has_changed(name):
            raise ReadError(f"the recording of {name} has changed since the analysis")
        return decision.applied_to(self.read_current(name))

    def read_current(self, name: str) -> Record:
        """Open a record as its file is now, without corrections and without checking for changes.

        Parameters
        ----------
        name : str
            The record's name, as in the `record` column.

        Returns
        -------
        Record
            The record, read with the run's options.
        """
        self._row(name)
        job = Job(self.config, "row", self.reading, self.chosen_leads)
        entry = self._records.input_of(name)
        record, of = job.read(entry), entry.baseline
        if of in self.rows:
            return record.against(
                job.read_baseline(of, self._records.input_of(of), self.decision(of))
            )
        return record.against(job.read_baseline(of, None, Decision())) if of else record

    def fingerprint(self, name: str) -> str:
        """Compute a hash of a record's signal, by which a changed recording is recognized.

        Parameters
        ----------
        name : str
            The record's name, as in the `record` column.

        Returns
        -------
        str
            The hash of the file's present signal. If the file is missing, it is the hash saved with
            the results, or empty if none was saved.
        """
        saved = self._row(name).fingerprint
        return self._records.fingerprint_now(name) or saved

    def curves(self, name: str) -> dict[str, np.ndarray]:
        """Load the curves that were saved for a record, such as its T-wave energy curve.

        Parameters
        ----------
        name : str
            The record's name, as in the `record` column.

        Returns
        -------
        dict of str to ndarray
            The curves by name, padded with NaN. Those that the record lacks are left out.
        """
        row = self._row(name)
        return parts.read_curves(self._folder.part_path(row.part), row.key)

    def _side_table(self, which: str) -> pd.DataFrame:
        if self._description["format_version"] < _SINCE_VERSION[which]:
            return side_frame(which)
        return read_side_table(which, self._table_file(which))

    def _table_file(self, which: str) -> Path:
        if storage.is_vacant(path := self.folder / f"{which}.csv"):
            raise UsageError(f"{path} is missing or empty; {REWRITE}")
        return path

    def _side_rows(self, which: str, name: str) -> pd.DataFrame:
        row = self._row(name)
        saved = parts.read_outcomes(self._folder.part_path(row.part))[row.key]
        rows = [] if row.decision.rejected else saved.rows_of(which)
        return side_frame(which, [(name, *cells) for cells in rows])

    def _row(self, name: str) -> Listed:
        if name not in self.rows:
            raise UsageError(f"no record {name!r} in {self.folder}; see its `record` column")
        return self.rows[name]


def open_run(folder: str | Path, *, recordings: str | Path | None = None) -> Run:
    """Open a result folder that `analyze` wrote.

    Parameters
    ----------
    folder : str or Path
        The result folder.
    recordings : str or Path, optional
        The folder that now holds the recordings, if they have moved since the analysis.

    Returns
    -------
    Run
        Its tables, settings, records and curves.

    Raises
    ------
    UsageError
        The folder holds no finished analysis.
    """
    return Run(folder, recordings=recordings)
