"""Writing a record as WFDB, format 16."""

import os
import re
from collections.abc import Iterator
from pathlib import Path

import torch
from torch import Tensor

from torchrepol.errors import UsageError
from torchrepol.io import storage
from torchrepol.records import Record

_FAULT = -32768
_FINEST_GAIN = 2000.0
_BLOCK_SAMPLES = 1 << 20


def write_wfdb(record: Record, path: str | os.PathLike[str], *, overwrite: bool = False) -> Path:
    """Write a record as a WFDB header and signal file, in format 16.

    The resolution is 0.5 µV, or coarser for a lead that would not fit in 16 bits. NaN is written as
    WFDB's invalid sample.

    Parameters
    ----------
    record : Record
        The record.
    path : str or Path
        The record's path, with or without `.hea`. The files are `path.hea` and `path.dat`; white
        space in the latter's name becomes `_`. Missing folders are created.
    overwrite : bool
        Whether to replace files that torchrepol did not write. Its own are always replaced.

    Returns
    -------
    Path
        The header file.
    """
    base = Path(os.fspath(path).removesuffix(".hea"))
    name = re.sub(r"\s", "_", base.name)
    header, samples = base.parent / f"{base.name}.hea", base.parent / f"{name}.dat"
    base.parent.mkdir(parents=True, exist_ok=True)
    first = checksum = peak = torch.zeros(len(record.leads), dtype=torch.float64, device="cpu")
    for block in _blocks(record):
        peak = peak.maximum(block.nan_to_num(0, 0, 0).abs().amax(-1))
    gain = (-(_FAULT + 1) / peak).clamp(max=_FINEST_GAIN)

    with storage.replacing(samples) as file:
        for number, block in enumerate(_blocks(record)):
            counts = (block * gain[:, None]).round_().nan_to_num_(_FAULT, _FAULT, _FAULT)
            first, checksum = first if number else counts[:, 0], checksum + counts.sum(-1)
            file.write(counts.short().T.numpy().astype("<i2", order="C").data)
        text = _header(record, name, gain, first, checksum)
        if not overwrite:
            _check_own(header, samples, text)
    storage.write_text(header, f"{text}# {storage.SIGNATURE}\n")
    return header


def _header(record: Record, name: str, gain: Tensor, first: Tensor, checksum: Tensor) -> str:
    start = f" {record.info.start_time:%H:%M:%S}" if record.info.start_time else ""
    lines = [f"{name} {len(record.leads)} {record.fs:.12g} {record.n_samples}{start}"]
    columns = (gain.tolist(), first.long().tolist(), (checksum.long() % 65536).tolist())
    lines += [
        f"{name}.dat 16 {per_mv:.12g}(0)/mV 16 0 {initial} {total} 0 {lead}"
        for per_mv, initial, total, lead in zip(*columns, record.leads, strict=True)
    ]
    return "\n".join(lines) + "\n"


def _check_own(header: Path, samples: Path, text: str) -> None:
    # Version 0.1 signed nothing; its header is known if it is the same, checksums and all.
    own = storage.is_own(header) or storage.is_own(header, rf"\A{re.escape(text)}\Z")
    for file in (header, samples):
        if not own and os.path.lexists(file):
            raise UsageError(
                f"{file} exists and torchrepol did not write it; write elsewhere, or pass "
                "overwrite=True"
            )


def _blocks(record: Record) -> Iterator[Tensor]:
    hop = _BLOCK_SAMPLES // len(record.leads)
    for start in range(0, record.n_samples, hop):
        yield record.read(start=start, stop=start + hop).detach().to("cpu", torch.float64)
