"""Warnings about values that share a column and still cannot be pooled or compared."""

from collections.abc import Collection

import pandas as pd

from torchrepol.cohort.results import cells
from torchrepol.cohort.results.column_names import with_plain_names

_ORIGINS = {"steps": "different steps", "release": "different releases of torchrepol"}
_BY_THE_THESIS = ("v_index_m1_ms", "v_index_m2_ms", "v_index_m3_ms")


def mixed_origins(*tables: pd.DataFrame) -> list[str]:
    """Warn if the rows were measured with different configurations or releases."""
    rows = pd.concat(with_plain_names(table).filter(["status", *_ORIGINS]) for table in tables)
    if "status" in rows:
        rows = rows[(cells.texts(rows["status"]) != "failed").to_numpy()]
    warnings = []
    for name, words in _ORIGINS.items():
        # The rows of releases before 0.3 say neither.
        counts = cells.texts(rows[name]).value_counts() if name in rows else {}
        if len(counts) > 1:
            each = ", ".join(f"{n} {origin or 'not stated'}" for origin, n in counts.items())
            warnings.append(
                f"Warning: these records were measured with {words} ({each}). The same column "
                "then holds different measures, so a difference may come from that alone."
            )
    return warnings


def mixed_rhythms(table: pd.DataFrame, columns: Collection[str]) -> list[str]:
    """Warn if the thesis's V-index is compared over records with and without f-wave removal."""
    methods = [name for name in _BY_THE_THESIS if name in columns]
    if not methods or "rhythm" not in table:
        return []
    measured = table[methods].apply(cells.numbers).notna().any(axis=1)
    if {"af", "sinus"} - set(cells.texts(table["rhythm"][measured])):
        return []
    return [
        f"Warning: {', '.join(methods)} come from records in both AF and sinus rhythm. Removing "
        "f-waves shifts Methods 1 to 3 by itself, so a difference between the rhythms may come "
        "from the method. `torchrepol study vindex` measures that shift in your own records."
    ]
