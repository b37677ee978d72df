"""The table of beats: their positions, wave boundaries and classes, which all indices share."""

import math
import zipfile
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, fields
from pathlib import Path
from typing import Self

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from torchrepol.delineation.marks import NOT_GIVEN, Marks
from torchrepol.ecg.quality.faults import LeadFault
from torchrepol.errors import UsageError
from torchrepol.io import storage
from torchrepol.ops.masked import is_number, masked_median

EPISODE_RHYTHMS = ("unknown", "sinus", "af")
FILE_VERSION = 1
_VERSION_KEY = "torchrepol_beats_version"
_OF_RECORDS = ("good_leads", "sinus", "af", "lead_faults", "fault", "labelled")


def episode_number(sinus: Tensor, af: Tensor) -> Tensor:
    """The index of each rhythm in `EPISODE_RHYTHMS`."""
    return sinus.long().masked_fill(af, EPISODE_RHYTHMS.index("af"))


@dataclass(frozen=True, eq=False)
class Beats:
    """The beats of a batch of records, in order of time and padded at the end.

    Tensors have the shape `(record, beat)` unless another is stated, with room for at least one
    beat. Times are float64 seconds from the record's start, and NaN in the padding. Nothing here
    carries a gradient. `len(beats)` counts the records, and `beats[:4]` selects records as it does
    from a batch.
    """

    r_s: Tensor
    """The time of the QRS complex. Beats of the dominant shape are aligned on it, to a fraction of
    a sample."""
    marks: Marks
    """The wave boundaries of each beat."""
    rr_s: Tensor
    """The interval from the previous beat; NaN for the first beat and across a gap."""
    normal: Tensor
    """Whether the beat has the dominant shape and, outside AF, is not premature."""
    usable: Tensor
    """Whether the beat is normal, has no ectopic neighbour, and is undamaged from before the QRS
    complex until after the T wave."""
    spoiled: Tensor
    """Whether a good lead is disconnected, or has a clipped T wave, before the next beat."""
    paced: Tensor
    """Whether the beat is in a run of very wide complexes without a steady P wave before them, as
    in ventricular pacing."""
    good_leads: Tensor
    """`(record, lead)`: whether the lead is neither absent, flat nor noisy."""
    sinus: Tensor
    """`(record,)`: whether the rhythm is sinus. If it is neither that nor AF, it is unknown."""
    af: Tensor
    """`(record,)`: whether the rhythm is atrial fibrillation."""
    lead_faults: Tensor = NOT_GIVEN
    """`(record, lead)`: why each lead is not good, as a `LeadFault`."""
    fault: Tensor = NOT_GIVEN
    """`(record,)`: why the whole record cannot be analyzed, as a `RecordFault`; 0 if it can."""
    labelled: Tensor = NOT_GIVEN
    """`(record,)`: whether the beats and their classes come from the record's annotations."""
    undamaged: Tensor = NOT_GIVEN
    """Whether the beat is usable, or would be without an ectopic neighbour or a pause."""
    episode: Tensor = NOT_GIVEN
    """The rhythm of the episode that the beat is in: 0 for unknown, 1 for sinus and 2 for AF."""
    qrs_peak_offset_s: Tensor = NOT_GIVEN
    """The time from R to the peak of the slope energy, or NaN. It is used to check that cached
    beats fit a signal."""

    fluttering: Tensor = NOT_GIVEN
    """Whether the beat is in a run with flutter waves."""
    flutter_told: Tensor = NOT_GIVEN
    """Whether the beat is in a run that could be tested for flutter."""

    def __post_init__(self) -> None:
        for name in ("fluttering", "flutter_told"):
            if getattr(self, name) is NOT_GIVEN:
                object.__setattr__(self, name, torch.zeros_like(self.usable))
        if self.undamaged is NOT_GIVEN:
            object.__setattr__(self, "undamaged", self.usable)
        if self.episode is NOT_GIVEN:
            whole = episode_number(self.sinus, self.af)[:, None]
            object.__setattr__(self, "episode", whole * self.mask)
        if self.lead_faults is NOT_GIVEN:
            object.__setattr__(self, "lead_faults", LeadFault.ABSENT * ~self.good_leads)
        if self.fault is NOT_GIVEN:
            object.__setattr__(self, "fault", torch.zeros_like(self.af, dtype=torch.long))
        if self.labelled is NOT_GIVEN:
            object.__setattr__(self, "labelled", torch.zeros_like(self.af))
        if self.qrs_peak_offset_s is NOT_GIVEN:
            object.__setattr__(self, "qrs_peak_offset_s", torch.full_like(self.r_s, math.nan))

    def __len__(self) -> int:
        return len(self.r_s)

    def __getitem__(self, index: int | slice | Sequence[int] | Tensor) -> Self:
        """The beats of the chosen records, as a batch even if there is one."""
        chosen = index.cpu() if isinstance(index, Tensor) else index
        rows = torch.arange(len(self), device="cpu")[chosen].reshape(-1).to(self.r_s.device)
        return self.map(lambda each: each[rows], lambda each: each[rows])

    @property
    def mask(self) -> Tensor:
        """`(record, beat)`: true for beats, and false in the padding."""
        return is_number(self.r_s)

    @property
    def flutter(self) -> Tensor:
        """`(record,)`: whether most of the beats that could be tested are in flutter."""
        return 2 * self.fluttering.sum(-1) > self.flutter_told.sum(-1)

    @property
    def next_rr_s(self) -> Tensor:
        """`(record, beat)`: the interval to the next beat; NaN for the last and across a gap."""
        return functional.pad(self.rr_s[:, 1:], (0, 1), value=math.nan)

    def typical_s(self, mark_s: Tensor) -> Tensor:
        """Compute the median time from R to a mark, over the usable beats.

        Parameters
        ----------
        mark_s : Tensor, shape (record, beat)
            The mark's times, such as `beats.marks.t_end_s`. NaN is ignored.

        Returns
        -------
        Tensor, shape (record,)
            The median in seconds, or 0 if no usable beat has the mark.
        """
        return masked_median(mark_s - self.r_s, self.usable & is_number(mark_s))

    def map(
        self, per_beat: Callable[[Tensor], Tensor], per_record: Callable[[Tensor], Tensor]
    ) -> Self:
        """Apply a function to every tensor.

        Parameters
        ----------
        per_beat : callable
            The function for the tensors of shape `(record, beat)`, including the marks.
        per_record : callable
            The function for those of shape `(record,)` or `(record, lead)`.

        Returns
        -------
        Beats
            The functions' results.
        """
        marks = Marks(*(per_beat(getattr(self.marks, mark.name)) for mark in fields(Marks)))
        changed = {
            name: (per_record if name in _OF_RECORDS else per_beat)(value)
            for name, value in vars(self).items()
            if name != "marks"
        }
        return type(self)(marks=marks, **changed)

    def cleared(self, where: Tensor) -> Self:
        """Replace some beats by padding.

        Parameters
        ----------
        where : boolean Tensor, shape (record, beat)
            True for the beats to replace.

        Returns
        -------
        Beats
            A copy in which the other beats keep their places.
        """
        return self.map(lambda each: each.masked_fill(where, _padding(each)), lambda each: each)

    def to(self, device: torch.device | str, *, non_blocking: bool = False) -> Self:
        """Move the beats to a device.

        Parameters
        ----------
        device : torch.device or str
            The device. A dtype is refused, because casting would round the positions.
        non_blocking : bool
            As in `Tensor.to`.

        Returns
        -------
        Beats
            The beats on that device.
        """
        if isinstance(device, torch.dtype):
            raise UsageError(f"device: expected a device, got {device}; beats are not cast")

        def moved(each: Tensor) -> Tensor:
            return each.to(device, non_blocking=non_blocking)

        return self.map(moved, moved)

    def pin_memory(self) -> Self:
        """Copy the beats to page-locked memory, for a `non_blocking` move to a GPU.

        Returns
        -------
        Beats
            The copy, or this object if there is no GPU.
        """
        return self.map(Tensor.pin_memory, Tensor.pin_memory) if torch.cuda.is_available() else self

    def save(self, path: str | Path) -> None:
        """Write a NumPy `.npz` file with one array for each field and mark, and a format version.

        Parameters
        ----------
        path : str or Path
            The file. An existing one is replaced only if it holds saved beats.
        """
        storage.check_replaceable(Path(path), _VERSION_KEY)
        arrays = {_VERSION_KEY: np.array(FILE_VERSION), **to_arrays(self)}
        with storage.replacing(Path(path)) as file:
            np.savez_compressed(file, **arrays)  # type: ignore[arg-type]

    @classmethod
    def load(cls, path: str | Path) -> "Beats":
        """Read a file that `save` wrote.

        Parameters
        ----------
        path : str or Path
            The file.

        Returns
        -------
        Beats
            The beats, on the CPU.
        """
        try:
            with Path(path).open("rb") as file:
                arrays = dict(np.lib.npyio.NpzFile(file))
            if (version := arrays.pop(_VERSION_KEY).item()) == FILE_VERSION:
                return from_arrays(arrays)
        except (OSError, ValueError, KeyError, TypeError, zipfile.BadZipFile) as error:
            raise UsageError(f"{path}: not a file of beats ({type(error).__name__})") from error
        raise UsageError(f"{path}: expected beats of version {FILE_VERSION}, got {version}")


def joined(parts: Sequence[Beats]) -> Beats:
    """The beats of several batches with the same leads, as one batch."""
    size, tables = max(part.r_s.shape[-1] for part in parts), [_tensors(part) for part in parts]

    def column(name: str) -> Tensor:
        tensors = [table[name] for table in tables]
        if name not in _OF_RECORDS:
            tensors = [
                functional.pad(x, (0, size - x.shape[-1]), value=_padding(x)) for x in tensors
            ]
        return torch.cat(tensors)

    return _from_tensors({name: column(name) for name in tables[0]})


def to_arrays(beats: Beats) -> dict[str, np.ndarray]:
    """Every field and mark by its name."""
    return {name: each.numpy(force=True) for name, each in _tensors(beats).items()}


def from_arrays(arrays: Mapping[str, np.ndarray]) -> Beats:
    return _from_tensors({name: torch.from_numpy(each.copy()) for name, each in arrays.items()})


def _tensors(beats: Beats) -> dict[str, Tensor]:
    return {name: x for name, x in vars(beats).items() if name != "marks"} | vars(beats.marks)


def _from_tensors(tensors: dict[str, Tensor]) -> Beats:
    marks = Marks(**{mark.name: tensors.pop(mark.name) for mark in fields(Marks)})
    return Beats(marks=marks, **tensors)


def _padding(like: Tensor) -> float:
    return math.nan if like.is_floating_point() else 0
