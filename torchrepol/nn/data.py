"""The records of a manifest, for a `DataLoader`."""

import math
import warnings
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
import torch
from torch.utils.data import Dataset

from torchrepol import io
from torchrepol import leads as lead_names
from torchrepol.config import Config, load_config
from torchrepol.ecg import beat_table
from torchrepol.ecg.trace import LOWEST_RATE_HZ
from torchrepol.errors import ReadError, UsageError
from torchrepol.io.text.dialect import MISSING
from torchrepol.nn.examples import Examples
from torchrepol.nn.sources import Source, in_batches, inputs_in
from torchrepol.nn.stages import FindBeats
from torchrepol.records import ECGBatch, Record
from torchrepol.resampling import resample

Result = TypeVar("Result")

# Whole numbers up to this are taken for the codes of classes, and other numbers for measurements.
_LARGEST_CODE = 9


class ECGDataset(Dataset[Examples]):
    """A dataset of ECG files, brought to one sampling rate and one order of leads.

    Headers are read at once, and samples when an item is requested. Each item is an `Examples` of
    one record. Records may differ in length; pass `collate_fn=tr.nn.collate` to the `DataLoader`.

    Parameters
    ----------
    manifest : path, DataFrame or list
        A manifest as for `tr.analyze`, or a DataFrame like one; a folder, an archive or a stack of
        records; a list of paths; or a list of `io.Input`.
    label : str or list of str, optional
        The column that holds each record's class, or several such columns.
    targets : str or list of str, optional
        The columns that hold numeric targets, such as age, or 0 and 1 for each of several
        diagnoses.
    transform : callable, optional
        A function from `Examples` to `Examples` that is applied to each item, such as one of
        `tr.transforms`.
    fs : float, optional
        The sampling rate of the items in Hz. By default the commonest rate among the records.
    leads : sequence of str, optional
        The leads of the items; by default every lead that any record has. A lead that a record
        lacks is NaN.
    units : str, optional
        The amplitude unit of files that do not state one: `"V"`, `"mV"`, `"uV"` or `"nV"`.
        `"unknown"` applies to every file, and then only intervals are measured.
    config : Config, str or Path, optional
        The settings for beat detection and delineation.
    cache_beats : bool
        Whether to find every record's beats now, and return them with the items.
    skip_unreadable : bool
        Whether to leave out unreadable records and list them in `skipped`, instead of raising.
    stored_fs : float, optional
        The sampling rate in Hz of files that do not state one, which includes most stacks.
    lead_order : str or list of str, optional
        The names of the leads, for files that do not name them.
    """

    def __init__(
        self,
        manifest: Source,
        *,
        label: str | Sequence[str] | None = None,
        targets: str | Sequence[str] | None = None,
        transform: Callable[[Examples], Examples] | None = None,
        fs: float | None = None,
        leads: Sequence[str] | None = None,
        units: str | None = None,
        config: Config | str | Path | None = None,
        cache_beats: bool = False,
        skip_unreadable: bool = False,
        stored_fs: float | None = None,
        lead_order: str | Sequence[str] | None = None,
    ) -> None:
        self.inputs, self.transform = inputs_in(manifest), transform
        self._stored_fs, self._lead_order = stored_fs, lead_order
        self.skipped: dict[str, str] = {}
        """Why each skipped record could not be read, by its name."""
        self._units, self._config = units, load_config(config)
        self._skip_unreadable, self._one_label = skip_unreadable, isinstance(label, str)
        # A wrong column is reported before any file is read.
        for name in _names(label):
            _warn_of_measurements(name, self.column(name))
        for name in _names(targets):
            self.numbers(name)

        headers = list(self._each(lambda entry: self._header(entry, leads)))
        rates = Counter(rate for rate, _ in headers)
        self.fs = max(rates, key=lambda rate: (rates[rate], rate)) if fs is None else fs
        stored = tuple(dict.fromkeys(name for _, names in headers for name in names))
        self.leads = stored if leads is None else lead_names.resolve(leads, stored)
        # Each record's batch and row, as arrays. Tensors would use file descriptors in spawned
        # workers.
        self._beats: list[tuple[dict[str, np.ndarray], int]] = []
        for batch in in_batches(self._each(self._batch)) if cache_beats else ():
            arrays = beat_table.to_arrays(FindBeats(self._config)(batch))
            self._beats += [(arrays, row) for row in range(len(batch))]

        self._classes = {name: tuple(sorted(set(self.column(name)))) for name in _names(label)}
        every = tuple(self._classes.values())
        self.classes: tuple[Any, ...] = every[0] if self._one_label else every
        """The values of the label column, sorted; for a list of columns, those of each."""
        self._targets = _names(targets)

    def __len__(self) -> int:
        return len(self.inputs)

    def __getitem__(self, index: int) -> Examples:
        entry = self.inputs[index]
        item = Examples(self._batch(entry))
        if self._classes:
            positions = [each.index(entry.extra[name]) for name, each in self._classes.items()]
            item.labels = torch.tensor(positions if self._one_label else [positions], device="cpu")
        if self._targets:
            numbers = [_number(entry.extra[name]) for name in self._targets]
            item.targets = torch.tensor([numbers], dtype=torch.float32, device="cpu")
        if self._beats:
            arrays, row = self._beats[index]
            item.beats = beat_table.from_arrays({name: x[[row]] for name, x in arrays.items()})
        return item if self.transform is None else self.transform(item)

    def column(self, name: str) -> list[str]:
        """Get one of the manifest's own columns as text.

        Parameters
        ----------
        name : str
            The column. None of its cells may be empty.

        Returns
        -------
        list of str
            The cell of each record, as typed.
        """
        cells = self._cells(name)
        if empty := [entry.name for entry, x in zip(self.inputs, cells, strict=True) if not x]:
            raise UsageError(f"column {name!r} is empty for {len(empty)} records, first {empty[0]}")
        return cells

    def numbers(self, name: str) -> list[float]:
        """Get one of the manifest's own columns as numbers.

        Parameters
        ----------
        name : str
            The column.

        Returns
        -------
        list of float
            The number of each record, with NaN for an empty cell.
        """
        numbers = []
        for entry, cell in zip(self.inputs, self._cells(name), strict=True):
            if (number := _number(cell)) is None:
                raise UsageError(
                    f"column {name!r}: expected a number with a decimal point, or an empty cell, "
                    f"got {cell!r} for {entry.name}"
                )
            numbers.append(number)
        return numbers

    def _cells(self, name: str) -> list[str]:
        if not self.inputs:
            raise UsageError("manifest: expected at least one record, got none")
        if name not in self.inputs[0].extra:
            known = ", ".join(self.inputs[0].extra) or "none"
            raise UsageError(f"the manifest has no column {name!r}; its own columns are: {known}")
        return [entry.extra.get(name, "") for entry in self.inputs]

    def _each(self, read: Callable[[io.Input], Result]) -> Iterator[Result]:
        """Apply `read` to every input, and permanently drop those that cannot be read."""
        kept = []
        for entry in self.inputs:
            try:
                yield read(entry)
                kept.append(entry)
            except ReadError as error:
                why = str(error).replace("with --fs", "as stored_fs")
                if not self._skip_unreadable:
                    raise ReadError(f"record {entry.name}: {why}") from None
                self.skipped[entry.name] = why
        if not kept:
            first = next(iter(self.skipped.values()), "it lists none")
            raise UsageError(f"manifest: no record can be read: {first}")
        self.inputs = kept

    def _record(self, entry: io.Input, *, header_only: bool = False) -> Record:
        return entry.read(
            fs=self._stored_fs,
            units=self._units,
            labels=self._config.beats.labels != "own",
            lead_order=self._lead_order,
            header_only=header_only,
        )

    def _header(self, entry: io.Input, leads: Sequence[str] | None) -> tuple[float, Sequence[str]]:
        record = self._record(entry, header_only=True)
        if record.fs < LOWEST_RATE_HZ:
            raise ReadError(f"expected at least {LOWEST_RATE_HZ} Hz, got {record.fs:g} Hz")
        offered = {name.lower() for name in lead_names.available(record.leads)}
        if leads and offered.isdisjoint(lead_names.canonical(name).lower() for name in leads):
            raise ReadError(f"it has none of the leads {', '.join(leads)}")
        return record.fs, record.leads

    def _batch(self, entry: io.Input) -> ECGBatch:
        record = self._record(entry)
        present = [name for name in self.leads if name in lead_names.available(record.leads)]
        batch = resample(ECGBatch.from_records([record], leads=present), self.fs)
        if len(present) == len(self.leads):
            return batch
        signal = batch.signal.new_full((1, len(self.leads), batch.signal.shape[-1]), math.nan)
        signal[:, [self.leads.index(name) for name in present]] = batch.signal
        return replace(batch, signal=signal, leads=self.leads)


def _names(columns: str | Sequence[str] | None) -> tuple[str, ...]:
    return (columns,) if isinstance(columns, str) else tuple(columns or ())


def _number(cell: str) -> float | None:
    """NaN for an empty cell, and `None` for text."""
    word = cell.strip().casefold()
    if word in MISSING:
        return math.nan
    try:
        number = float({"true": "1", "false": "0"}.get(word, word))
    except ValueError:
        return None
    return number if math.isfinite(number) else None


def _warn_of_measurements(name: str, cells: Sequence[str]) -> None:
    numbers = [_number(cell) for cell in set(cells)]
    if None not in numbers and any(x and (abs(x) > _LARGEST_CODE or x % 1 > 0) for x in numbers):
        warnings.warn(
            f"the column {name!r} holds numbers, but is read as {len(numbers)} classes, whose "
            f"labels count from 0; for the numbers themselves, pass targets={name!r} to "
            "ECGDataset, or --set task=regression to torchrepol train",
            stacklevel=3,
        )
