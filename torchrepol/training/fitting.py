"""Fitting a model to a cohort, and scoring it on held-out patients."""

import logging
import time
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import torch
from scipy import stats
from torch import Tensor
from torch.utils.data import DataLoader, Subset

from torchrepol import io
from torchrepol.cohort.results.export import write_table
from torchrepol.cohort.running.devices import proven_device
from torchrepol.config import load_config
from torchrepol.errors import UsageError
from torchrepol.io import storage
from torchrepol.nn import ECGDataset, collate
from torchrepol.training.cohort import split_by_patient, write_cohort
from torchrepol.training.feature_choice import with_chosen_features
from torchrepol.training.model import Model
from torchrepol.training.settings import Training

log = logging.getLogger("torchrepol")

_PREDICTIONS = r"\Arecord,patient,label,held_out,"


def open_cohort(manifest: Path, settings: Training) -> ECGDataset:
    regression = settings.task == "regression"
    dataset = ECGDataset(
        manifest,
        label=None if regression else settings.label,
        targets=settings.label if regression else None,
        config=settings.analysis or None,
        cache_beats=True,
        skip_unreadable=True,
    )
    for name, reason in dataset.skipped.items():
        log.warning("left out %s: %s", name, reason)
    return dataset


def train(
    dataset: ECGDataset,
    settings: Training,
    out: Path,
    *,
    device: str = "cpu",
    workers: int = 0,
) -> dict[str, Any]:
    """Fit a model, write the folder, and return what `metrics.json` holds."""
    labels, names = dataset.column(settings.label), [entry.name for entry in dataset.inputs]
    patients = dataset.column(settings.patient) if settings.patient else names
    model, truth, strata = _model_for(dataset, settings)
    seen, unseen = split_by_patient(
        patients, strata, held_out=settings.held_out, seed=settings.seed
    )
    if model.label_moments is not None:
        if len(set(truth[seen])) < 2:
            raise UsageError(
                f"column {settings.label!r}: expected numbers that vary, got one value"
            )
        model.label_moments.fit(torch.tensor(truth[seen, None], dtype=torch.float32))
    model.to(device)
    generator = torch.Generator().manual_seed(settings.seed)

    def loader(rows: list[int], *, shuffle: bool = False) -> DataLoader:
        return DataLoader(
            Subset(dataset, rows),
            batch_size=min(settings.batch_size, len(rows)),
            shuffle=shuffle,
            # A remainder of a few records would be standardized by its own noisy moments.
            drop_last=shuffle,
            generator=generator,
            num_workers=workers,
            collate_fn=collate,
        )

    storage.make_folder(out)
    losses = _fit(model, loader(seen, shuffle=True), device, out / "checkpoint.pt")
    values = _measure(model, loader(list(range(len(dataset)))), device)
    model.standardize.fit(values[seen])
    model.save(out / "checkpoint.pt")

    predictions = model.predictions(values)
    table = pd.DataFrame({"record": names, "patient": patients, "label": labels})
    table["held_out"] = table.index.isin(unseen)
    table[list(settings.features)] = values.cpu().numpy()
    write_table(table.assign(**predictions), out / "predictions.csv", mark=_PREDICTIONS)
    low_hz, high_hz = (round(hz.item(), 4) for hz in model.front_end.cutoffs_hz(dataset.fs))
    held_out = np.column_stack(list(predictions.values()))[unseen]
    scores = (
        _errors(held_out[:, 0], truth[unseen], usual=truth[seen].mean())
        if settings.task == "regression"
        else {"roc_area": roc_area(held_out, truth[unseen])}
    )
    metrics = {
        **scores,
        "features": list(settings.features),
        "n_training": len(seen),
        "n_held_out": len(unseen),
        "n_held_out_without_features": int(values[unseen].isnan().all(-1).sum()),
        "low_hz": low_hz,
        "high_hz": high_hz,
        "losses": losses,
        "skipped": dataset.skipped,
    }
    storage.write_json(out / "metrics.json", metrics, indent=2)
    return metrics


def _model_for(dataset: ECGDataset, settings: Training) -> tuple[Model, np.ndarray, list[str]]:
    """The model, what it should give for each record, and the strata of the split."""
    name, analysis = settings.label, load_config(settings.analysis or None)
    if settings.task == "regression":
        numbers = np.array(dataset.numbers(name))
        if n_missing := np.isnan(numbers).sum():
            raise UsageError(f"column {name!r} has no number for {n_missing} records")
        return Model(settings, analysis, [name]), numbers, [name] * len(dataset)
    if len(classes := dataset.classes) < 2:
        raise UsageError(f"column {name!r}: expected two classes or more, got one")
    labels = dataset.column(name)
    return Model(settings, analysis, classes), np.array(list(map(classes.index, labels))), labels


def _fit(model: Model, loader: DataLoader, device: str, checkpoint: Path) -> list[float]:
    """The mean loss of each epoch. Every epoch leaves a checkpoint."""
    settings, losses = model.settings, []
    optimizer = torch.optim.Adam(
        [
            {"params": model.classifier.parameters(), "lr": settings.learning_rate},
            {"params": model.front_end.parameters(), "lr": settings.front_end_learning_rate},
        ]
    )
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, settings.epochs * len(loader))
    model.train().limit_band()
    for epoch in range(1, settings.epochs + 1):
        total, measured = 0.0, []
        for examples in (each.to(device) for each in loader):
            values = model.measure(examples.batch, examples.beats)
            loss = model.loss(values, examples)
            optimizer.zero_grad()
            loss.backward()
            optimizer.step()
            model.limit_band()
            schedule.step()
            total += loss.item()
            measured.append(values.detach())
        if (values := torch.cat(measured)).isnan().all():
            first = model.explain(examples.batch, examples.beats).reasons[0]
            name, reason = next(iter(first.items()))
            raise UsageError(f"no training record has any feature; for one, {name}: {reason}")
        model.standardize.fit(values)
        model.save(checkpoint)
        losses.append(total / len(loader))
        log.info("epoch %d: loss %.3f, %s", epoch, losses[-1], model.front_end)
    return losses


@torch.no_grad()
def _measure(model: Model, loader: DataLoader, device: str) -> Tensor:
    model.eval()
    moved = (examples.to(device) for examples in loader)
    return torch.cat([model.measure(examples.batch, examples.beats) for examples in moved])


def roc_area(probabilities: np.ndarray, truth: np.ndarray) -> float:
    """Of `(record, class)`: each class against the rest, averaged."""
    areas = []
    for number, scores in enumerate(probabilities.T):
        own, rest = scores[truth == number], scores[truth != number]
        areas.append(stats.mannwhitneyu(own, rest).statistic / (len(own) * len(rest)))
    return float(np.mean(areas))


def _errors(predicted: np.ndarray, truth: np.ndarray, *, usual: float) -> dict[str, float | None]:
    """Beside the model's error stands that of always predicting the training records' mean."""
    variance = truth.var()
    return {
        "r2": float(1 - np.mean((predicted - truth) ** 2) / variance) if variance else None,
        "mean_absolute_error": float(np.abs(predicted - truth).mean()),
        "mean_absolute_error_of_mean": float(np.abs(usual - truth).mean()),
    }


def train_folder(
    settings: Training,
    *,
    manifest: Path | None = None,
    out: Path | None = None,
    device: str = "auto",
    workers: int = 0,
) -> str:
    """Train on a manifest's records, or on simulated ones, and return the result in a sentence."""
    out = out or Path("runs", time.strftime("%Y-%m-%d_%H%M%S"))
    if workers < 0:
        raise UsageError(f"--workers: expected 0 or more, got {workers}")
    if (out / "checkpoint.pt").exists():
        raise UsageError(f"--out: {out} already holds a checkpoint; choose another folder")
    storage.check_replaceable(out / "predictions.csv", _PREDICTIONS)
    storage.check_replaceable(out / "metrics.json", r'"n_held_out_without_features"')
    device = proven_device(device)
    # Report wrong features, cut-offs and columns before the slow beat detection.
    Model(settings, load_config(settings.analysis or None), ["any"])
    # The simulated cohort is made for the default features.
    simulated = manifest is None
    manifest = manifest or write_cohort(out / "cohort", settings.simulation, seed=settings.seed)
    first = io.read_manifest(manifest)[0]
    if settings.patient and settings.patient not in first.extra:
        raise UsageError(
            f"the manifest has no column {settings.patient!r}; name the column of patients with "
            "--set patient=COLUMN, or use --set patient= if each has one record"
        )

    dataset = open_cohort(manifest, settings)
    settings = settings if simulated else with_chosen_features(settings, dataset)
    metrics = train(dataset, settings, out, device=device, workers=workers)
    score = (
        f"ROC area {metrics['roc_area']:.3f}"
        if "roc_area" in metrics
        else f"Mean absolute error {metrics['mean_absolute_error']:.3g}, against "
        f"{metrics['mean_absolute_error_of_mean']:.3g} for the training mean,"
    )
    return (
        f"{score} on {metrics['n_held_out']} held-out records "
        f"({metrics['n_held_out_without_features']} without features), with a band of "
        f"{metrics['low_hz']:.2f} to {metrics['high_hz']:.1f} Hz; see {out}"
    )
