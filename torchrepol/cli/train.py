"""`torchrepol train` and `torchrepol predict`."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Exit, Option

from torchrepol.cli import options


def train(
    *,
    manifest: Annotated[
        Path | None,
        Option(
            metavar="CSV",
            help="A table of paths, labels and patient ids; by default a cohort is simulated.",
        ),
    ] = None,
    out: Annotated[
        Path | None,
        Option(
            metavar="DIR",
            help="The folder for the checkpoint and results; by default a new one in runs/.",
        ),
    ] = None,
    config: Annotated[
        Path | None, Option(metavar="FILE.toml", help="Training settings, such as epochs = 20.")
    ] = None,
    assignments: options.Assignments = None,
    device: options.Device = "auto",
    workers: Annotated[
        int, Option(metavar="N", help="The number of processes that read the records.")
    ] = 0,
) -> None:
    """Train a band-pass and a linear model through the indices, and test on held-out patients."""
    from torchrepol.config import parse_overrides
    from torchrepol.training import load_training, train_folder

    settings = load_training(config, parse_overrides(assignments or ()))
    print(train_folder(settings, manifest=manifest, out=out, device=device, workers=workers))


def predict(
    checkpoint: Annotated[
        Path, Argument(metavar="CHECKPOINT", help="The checkpoint.pt that `train` wrote.")
    ],
    inputs: options.Inputs = None,
    *,
    out: Annotated[
        Path, Option(metavar="FILE", help="The table to write: .csv, .xlsx or .parquet.")
    ],
    manifest: options.Manifest = None,
    device: options.Device = "auto",
    fs: options.Rate = None,
    units: options.Units = None,
    lead_order: options.LeadOrder = None,
) -> None:
    """Apply a trained model to new records, and write a row for each."""
    from torchrepol import training

    table = training.predict(
        checkpoint,
        inputs or (),
        out=out,
        manifest=manifest,
        device=device,
        fs=fs,
        units=units,
        lead_order=lead_order,
    )
    print(
        f"{table['predicted'].notna().sum()} of {len(table)} records have a prediction; see {out}"
    )
    if (table["status"] == "failed").any():
        raise Exit(1)
