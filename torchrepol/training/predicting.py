"""Applying a checkpoint to new records."""

from collections.abc import Iterator, Sequence
from pathlib import Path

import pandas as pd
import torch

from torchrepol import io
from torchrepol.cohort.results.export import check_writable, write_table
from torchrepol.cohort.running.arguments import resolve_reading
from torchrepol.cohort.running.devices import proven_device
from torchrepol.ecg.trace import LOWEST_RATE_HZ
from torchrepol.errors import ReadError, UsageError
from torchrepol.nn.sources import in_batches, inputs_in
from torchrepol.records import ECGBatch
from torchrepol.training.model import Model

_HEADER = r"\Arecord,status,predicted,"


def predict(
    checkpoint: str | Path,
    inputs: str | Path | Sequence[str | Path] = (),
    *,
    out: str | Path | None = None,
    manifest: str | Path | None = None,
    device: str = "auto",
    fs: float | None = None,
    units: str | None = None,
    lead_order: str | None = None,
) -> pd.DataFrame:
    """Apply a trained model to new records, as `torchrepol predict` does.

    A missing feature is replaced by its training mean, as it was in training. A record without any
    feature gets no prediction.

    Parameters
    ----------
    checkpoint : str or Path
        The `checkpoint.pt` that `torchrepol train` wrote.
    inputs : path or list of paths
        The files, and the folders and archives to search.
    out : str or Path, optional
        A `.csv`, `.xlsx` or `.parquet` file to write the table to.
    manifest : str or Path, optional
        A CSV or `.xlsx` table with a `path` column, in place of `inputs`.
    device : str
        `"cpu"`, a GPU such as `"cuda"`, or `"auto"`.
    fs : float, optional
        The sampling rate in Hz of files that do not state one.
    units : str, optional
        The amplitude unit of files that do not state one: `"V"`, `"mV"`, `"uV"` or `"nV"`.
        `"unknown"` applies to every file, and then only intervals are measured.
    lead_order : str or list of str, optional
        The names of the leads, for files that do not name them.

    Returns
    -------
    pandas.DataFrame
        One row for each record: its `status`, `predicted`, the probability of each class, the
        features, and a `reason` for any that is missing.
    """
    paths = [inputs] if isinstance(inputs, str | Path) else list(inputs)
    if bool(paths) == (manifest is not None):
        raise UsageError("expected either INPUT files and folders, or --manifest")
    model = Model.load(checkpoint).to(device := proven_device(device))
    reading = resolve_reading(fs, units, lead_order)
    if out is not None:
        check_writable(Path(out), _HEADER)
    entries = inputs_in(paths) if manifest is None else io.read_manifest(manifest)
    if not entries:
        raise UsageError(f"no ECG records in {', '.join(map(str, paths))}")
    unreadable: dict[str, str] = {}

    def singles() -> Iterator[ECGBatch]:
        for entry in entries:
            try:
                record = entry.read(labels=model.features.config.beats.labels != "own", **reading)
                if record.fs < LOWEST_RATE_HZ:
                    raise ReadError(f"expected at least {LOWEST_RATE_HZ} Hz, got {record.fs:g} Hz")
                yield ECGBatch.from_records([record])
            except ReadError as error:
                unreadable[entry.name] = str(error)

    parts = [_rows(model, batch.to(device)) for batch in in_batches(singles())]
    table = pd.concat(parts) if parts else pd.DataFrame(columns=["status", "predicted", "reason"])
    table = table.reindex(pd.Index([entry.name for entry in entries], name="record"))
    table.loc[list(unreadable), "status"] = "failed"
    table.loc[list(unreadable), "reason"] = list(unreadable.values())
    table = table.reset_index()
    if out is not None:
        write_table(table, out, mark=_HEADER)
    return table


@torch.no_grad()
def _rows(model: Model, batch: ECGBatch) -> pd.DataFrame:
    found, names = model.explain(batch), [info.name for info in batch.info]
    table = pd.DataFrame(model.predictions(found.values.float()), names)
    if model.settings.task == "classification":
        table.insert(0, "predicted", [model.classes[at] for at in table.to_numpy().argmax(1)])
    table.loc[~found.valid.any(-1).cpu().numpy()] = None
    table.insert(0, "status", "ok")
    table[list(found.names)] = found.values.cpu().numpy()
    return table.assign(reason=list(map(_in_words, found.reasons)))


def _in_words(reasons: dict[str, str]) -> str:
    """Features that are missing for one reason are named together."""
    features: dict[str, list[str]] = {}
    for name, reason in reasons.items():
        features.setdefault(reason, []).append(name)
    return "; ".join(f"{', '.join(names)}: {reason}" for reason, names in features.items())
