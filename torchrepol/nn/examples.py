"""Records with their labels and beats, as a `DataLoader` hands them out."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import torch
from torch import Tensor
from torch.nn import functional

from torchrepol.ecg import beat_table
from torchrepol.ecg.beats import Beats
from torchrepol.errors import UsageError
from torchrepol.records import ECGBatch, NeverCast


@dataclass(eq=False)
class Examples:
    """Records with their classes, targets and beats. An item of `ECGDataset` holds one record."""

    batch: ECGBatch
    """The signals."""
    labels: Tensor | None = None
    """`(record,)`, positions in `ECGDataset.classes`; `(record, column)` for a list of columns."""
    beats: NeverCast[Beats | None] = None
    """The beats, if the dataset caches them."""
    targets: Tensor | None = None
    """`(record, column)`, the numbers of `ECGDataset`'s `targets`; NaN for an empty cell."""

    def __post_init__(self, beats: Beats | None) -> None:  # type: ignore[override]
        self.beats = beats

    def to(self, device: torch.device | str | torch.dtype, *, non_blocking: bool = False) -> Self:
        """Move the examples to another device, or convert them to another floating-point type.

        Parameters
        ----------
        device : torch.device, str or torch.dtype
            The device, or the type of the signal and the targets.
        non_blocking : bool
            Whether the copy may be asynchronous, as in `torch.Tensor.to`.

        Returns
        -------
        Examples
            The moved or converted examples.
        """
        batch = self.batch.to(device, non_blocking=non_blocking)
        moved, place = replace(self, batch=batch), batch.signal.device
        if self.labels is not None:
            moved.labels = self.labels.to(place, non_blocking=non_blocking)
        if self.beats is not None:
            moved.beats = self.beats.to(place, non_blocking=non_blocking)
        if self.targets is not None:
            moved.targets = self.targets.to(device, non_blocking=non_blocking)
        return moved

    def pin_memory(self) -> Self:
        """Copy the examples to page-locked memory, as `DataLoader(pin_memory=True)` does.

        Returns
        -------
        Examples
            The pinned examples, or these if there is no GPU.
        """
        if not torch.cuda.is_available():
            return self
        parts = {name: getattr(self, name) for name in ("batch", "labels", "beats", "targets")}
        return replace(self, **{name: x.pin_memory() for name, x in parts.items() if x is not None})


def collate(items: Sequence[Examples]) -> Examples:
    """Join the items of a dataset into one batch: the `collate_fn` for a `DataLoader`.

    Parameters
    ----------
    items : sequence of Examples
        Items with the same sampling rate and the same leads.

    Returns
    -------
    Examples
        All their records, with samples and beats padded at the end.
    """
    batches = [item.batch for item in items]
    if len(kinds := {(batch.fs, batch.leads) for batch in batches}) != 1:
        raise UsageError(
            f"items: expected one rate and one order of leads, got {len(kinds)} kinds; "
            "give every ECGDataset the same fs and leads"
        )
    size = max(batch.signal.shape[-1] for batch in batches)
    batch = replace(
        batches[0],
        signal=torch.cat(
            [functional.pad(x.signal, (0, size - x.signal.shape[-1])) for x in batches]
        ),
        lengths=torch.cat([batch.lengths for batch in batches]),
        info=tuple(info for batch in batches for info in batch.info),
    )
    labels, beats, targets = (
        [getattr(item, name) for item in items if getattr(item, name) is not None]
        for name in ("labels", "beats", "targets")
    )
    if {len(labels), len(beats), len(targets)} - {0, len(items)}:
        raise UsageError("items: expected labels, beats and targets for all of them or for none")
    return Examples(
        batch,
        torch.cat(labels) if labels else None,
        beat_table.joined(beats) if beats else None,
        torch.cat(targets) if targets else None,
    )
