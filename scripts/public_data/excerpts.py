"""Cutting the start from a longer WFDB record, without changing a sample."""

import tempfile
from pathlib import Path

import wfdb

from public_data.catalog import Excerpt


def cut(files: dict[str, bytes], excerpt: Excerpt, *, name: str, to: str) -> dict[str, bytes]:
    """From the files of the record `name` to those of the excerpt `to`, each by its suffix."""
    n_leads = len(excerpt.leads)
    with tempfile.TemporaryDirectory() as scratch:
        for suffix, content in files.items():
            Path(scratch, f"{name}.{suffix}").write_bytes(content)
        whole = str(Path(scratch, name))
        fs = wfdb.rdheader(whole).fs
        start = wfdb.rdrecord(
            whole, sampto=excerpt.duration_s * fs, channels=list(range(n_leads)), physical=False
        )
        wfdb.wrsamp(
            to,
            fs=fs,
            units=["mV"] * n_leads,
            sig_name=list(excerpt.leads),
            d_signal=start.d_signal,
            fmt=["16"] * n_leads,
            adc_gain=[excerpt.units_per_mv] * n_leads,
            baseline=[0] * n_leads,
            write_dir=scratch,
        )
        return {suffix: Path(scratch, f"{to}.{suffix}").read_bytes() for suffix in files}
