"""Adding the columns of a clinical table to the results, by a key such as the patient's id."""

import re
from pathlib import Path

import pandas as pd

from torchrepol.cohort.results import cells
from torchrepol.cohort.results.csv_text import as_typed
from torchrepol.errors import UsageError, some_of
from torchrepol.io.text import dialect
from torchrepol.io.text.tables import load_table

_PREFIX = "joined_"
Key = tuple[str, ...]


def join_table(
    table: pd.DataFrame,
    path: str | Path | None,
    *,
    key: str | None = None,
    encoding: str | None = None,
) -> tuple[pd.DataFrame, list[str]]:
    """Add the columns of a clinical table to the results.

    Parameters
    ----------
    table : pandas.DataFrame
        A results table, as `tr.analyze` or `read_results` returns it.
    path : str, Path or None
        A CSV or `.xlsx` file with at most one row for each key. With `None`, nothing is added.
    key : str, optional
        The column by which rows are matched; by default `record`. Write `"ours=theirs"` if the two
        tables name it differently, and separate several columns with commas.
    encoding : str, optional
        The text encoding of the table, such as `"cp1251"`, if it cannot be detected.

    Returns
    -------
    table : pandas.DataFrame
        The results with the file's columns added as text. A column whose name is taken gets the
        prefix `joined_`.
    notes : list of str
        How many records were matched, and any warnings.
    """
    if path is None:
        if key is not None:
            raise UsageError("key: needs a table to join")
        return table, []
    path = Path(path)
    if not path.is_file():
        raise UsageError(f"join: no such file: {path}")
    pairs = [each.partition("=") for each in (key or "record").split(",")]
    ours = [cells.find_column(table, name) for name, _, _ in pairs]
    wanted = [(other or name).strip() for name, _, other in pairs]
    loaded = load_table(path, key=dialect.column_key(wanted[0]), encoding=encoding)
    rows = [[as_typed(cell) for cell in row] for _, row in loaded.rows]
    other = pd.DataFrame(rows, [line for line, _ in loaded.rows], loaded.columns, dtype=object)
    theirs = [_key_column(other, name, path) for name in wanted]

    own, listed, notes = _keys(table[ours]), _keys(other[theirs]), []
    if keyless := len(other) - len(listed):
        notes.append(f"{keyless} rows of {path.name} have no {' or '.join(theirs)}.")
    if (again := listed[listed.duplicated()]).size:
        first = listed.index[[each == again.iloc[0] for each in listed]][0]
        raise UsageError(
            f"join {path.name}: lines {first} and {again.index[0]} both have "
            f"{_shown(theirs, again.iloc[0])}; keep one, or name more key columns with commas"
        )
    line_of = _lines(own, listed)
    lines = [line_of.get(each) for each in own.reindex(table.index)]
    if not line_of:
        examples = (_shown(ours, k.iloc[0]) if len(k) else "none" for k in (own, listed))
        raise UsageError(
            "join {}: no key is in both tables; the results have {}, and the file has {}".format(
                path.name, *examples
            )
        )
    added = other.drop(columns=theirs).reindex(lines).set_axis(table.index)
    notes.insert(0, _match_note(table, lines, len(listed), path))
    if respelled := [each for each, line in line_of.items() if listed[line] != each]:
        notes.append(
            f"{len(respelled)} keys match only as numbers, such as {', '.join(respelled[0])} and "
            f"{', '.join(listed[line_of[respelled[0]]])}."
        )
    taken = {str(name).casefold() for name in table}
    for name in added:
        free = str(name)
        while free.casefold() in taken or (free != name and free in added):
            free = _PREFIX + free
        if free != name:
            notes.append(f"Warning: the results have a {name} too, so that of the file is {free}.")
        table = table.assign(**{free: added[name].where(added[name] != "")})
    return table, notes


def _key_column(other: pd.DataFrame, name: str, path: Path) -> str:
    alike = [each for each in other if dialect.column_key(str(each)) == dialect.column_key(name)]
    if name not in other and len(alike) != 1:
        raise UsageError(
            f"join {path.name}: it has no column {name!r}, but {', '.join(other.columns)}; "
            "name the key with --key COLUMN, or --key OURS=THEIRS"
        )
    return name if name in other else str(alike[0])


def _keys(columns: pd.DataFrame) -> pd.Series:
    """The key of each row that has all of its key columns filled."""
    keys = list(zip(*(cells.levels(column) for _, column in columns.items()), strict=True))
    return pd.Series(keys, columns.index, dtype=object)[[all(key) for key in keys]]


def _lines(own: pd.Series, listed: pd.Series) -> dict[Key, int]:
    """Match keys to lines. 007 matches 7, as after a spreadsheet, unless that is ambiguous."""
    exact = dict(zip(listed, listed.index, strict=True))
    ours, theirs = (_by_number(set(keys)) for keys in (own, listed))
    found = {key: exact[key] for key in dict.fromkeys(own) if key in exact}
    for number, keys in ours.items():
        if len(keys) == len(theirs.get(number, ())) == 1:
            found.setdefault(keys[0], exact[theirs[number][0]])
    return found


def _by_number(keys: set[Key]) -> dict[Key, list[Key]]:
    alike: dict[Key, list[Key]] = {}
    for key in sorted(keys):
        number = tuple(re.sub(r"^0*(\d+)([.,]0)?$", r"\1", cell) for cell in key)
        alike.setdefault(number, []).append(key)
    return alike


def _shown(names: list[str], key: Key) -> str:
    return " and ".join(f"{name} {cell!r}" for name, cell in zip(names, key, strict=True))


def _match_note(table: pd.DataFrame, lines: list[int | None], n_rows: int, path: Path) -> str:
    names = table.get("record", table.index)
    lacking = [str(name) for name, line in zip(names, lines, strict=True) if line is None]
    note = f"{len(table) - len(lacking)} of {len(table)} records have a row in {path.name}."
    if lacking:
        note = f"Warning: {note} These have none: {some_of(lacking)}."
    unused = n_rows - len(set(lines) - {None})
    return note + f" {unused} of its rows match no record." * bool(unused)
