"""Which records and columns of a table are compared, and as what."""

import re
from collections.abc import Collection, Mapping, Sequence
from functools import cache

import pandas as pd

from torchrepol import pipeline
from torchrepol.cohort.results import cells
from torchrepol.cohort.results.column_names import known_columns, result_name, results_in
from torchrepol.cohort.results.table import RUN_COLUMNS
from torchrepol.errors import UsageError

_BOOKKEEPING = ("path", "fs", "start_time", "id")
# With this few columns, the summary shows them all.
_FEW = 8
_PATIENT = re.compile(
    r"(patient|pat|pt|subject|subj|participant|person)[\W_]*(id|no|nr|num|number|code|key)?\.?"
    r"|[pe]?id|mrn|usubjid"
)
# A range of numbers, such as `18-29`, `70+` or `65 and over`. `<18` begins with no digit.
_BAND = re.compile(r"[\d.,]+ ?(\+|([-–]|to) ?[\d.,]+|(or|and) \w+)( ?[^\d-]+)?")


@cache
def _kinds() -> dict[str, str]:
    """The kind of each column whose name identifies it as a result, not as a user's column."""
    every = (*RUN_COLUMNS, *known_columns().values())
    return {result_name(column.name, [column.name]): column.kind for column in every}


def is_result(name: str) -> bool:
    """Whether `analyze` writes a column of this name."""
    folded = name.strip().casefold()
    return folded in _kinds() or folded in known_columns()


def is_text_result(name: str) -> bool:
    """Whether `analyze` writes words into a column of this name."""
    folded = name.strip().casefold()
    known = known_columns().get(folded)
    return (known.kind if known else _kinds().get(folded)) == "text"


def is_categorical(column: pd.Series) -> bool:
    """Words, bands, or numbers that code two classes. A typo among numbers is an error."""
    if kind := _kinds().get(str(column.name).casefold()):
        return kind == "text" and bool(cells.in_order(cells.levels(column)))
    labels = cells.levels(column)
    levels = cells.in_order(labels)
    if len(levels) == 2 and (labels != "").sum() > 3:
        return True
    n_bands = sum(bool(_BAND.fullmatch(level)) for level in levels)
    n_numbers = sum(level.lstrip("+-.")[:1].isdigit() for level in levels) - n_bands
    # A number may be one of the bands, as in 0, 1-2 and 3+.
    return 0 < len(levels) <= cells.MOST_GROUPS and n_numbers <= n_bands


def codes(column: pd.Series) -> pd.Series:
    """As `cells.levels`, with `1.0` as the code `1`."""
    return cells.levels(column).map(lambda label: re.sub(r"^(-?\d+)[.,]0*$", r"\1", label))


def chosen_columns(
    table: pd.DataFrame, names: Sequence[str] | None, taken: Collection[str], notes: list[str]
) -> list[str]:
    """The named columns; by default the indices, and manifest columns that have no other role."""
    chosen = _default_columns(table, taken, notes) if names is None else names
    if not chosen:
        raise UsageError("nothing to compare: the table has no index, numeric or binary column")
    return list(dict.fromkeys(cells.find_column(table, name) for name in chosen))


def groups(
    table: pd.DataFrame, by: str, reference: str | None, cuts: Sequence[float] | None
) -> tuple[dict[str, pd.Series], list[str]]:
    """As `cells.split`, with the reference first."""
    if cuts is None and reference in set(cells.texts(table[cells.find_column(table, by)])):
        cuts = ()
    found, notes = cells.split(table, by, cuts=cuts)
    if reference is not None:
        reference = cells.find_group(list(found), reference)
        found = {reference: found[reference]} | found
    return found, notes


def labels_of(groups: Mapping[str, pd.Series]) -> pd.Series:
    """Each row's group, or the empty string."""
    labels = pd.Series("", next(iter(groups.values())).index, dtype=object)
    for name, members in groups.items():
        labels[members] = name
    return labels


def leading(columns: Sequence[str]) -> list[str]:
    """The short list: the indices that most readers want, then the manifest's columns."""
    folded = {name.casefold(): name for name in columns}
    wanted = [folded[name] for name in pipeline.HEADLINE if name in folded]
    users = [name for name in columns if not is_result(name)]
    return [*wanted, *users] if wanted and len(columns) - len(users) > _FEW else list(columns)


def some(columns: Sequence[str]) -> str:
    """Name the main columns, and count the others."""
    named = leading(columns)
    more = f" and {len(columns) - len(named)} more" if len(columns) > len(named) else ""
    return ", ".join(named) + more


def doubtful(table: pd.DataFrame) -> pd.Series:
    """Where a record has a `review` note."""
    if "review" not in map(str.casefold, map(str, table.columns)):
        raise UsageError("these results have no review column; analyze the records again for one")
    return cells.texts(table[cells.find_column(table, "review")]) != ""


def without_doubtful(table: pd.DataFrame, skip: bool, notes: list[str]) -> pd.DataFrame:
    """The table with its rows numbered afresh, less the doubtful ones if they are to be skipped."""
    table = table.reset_index(drop=True)
    if not skip:
        return table
    noted = doubtful(table)
    if noted.all():
        raise UsageError("every record has a review note, so none is left to compare")
    notes.append(f"{noted.sum()} of {len(table)} records have a review note and are left out.")
    return table[~noted].reset_index(drop=True)


def repeated_ids(table: pd.DataFrame) -> dict[str, int]:
    """For each column that looks like the patients' ids, the records that repeat one, if any do."""
    ids = {name: cells.levels(table[name]) for name in filter(names_patients, table)}
    repeats = {name: int(each[each != ""].duplicated().sum()) for name, each in ids.items()}
    return {name: count for name, count in repeats.items() if count}


def repeated_patients(table: pd.DataFrame) -> list[str]:
    return [
        f"Warning: {name} looks like a patient's id, and {repeats} records repeat one. "
        f"They count as independent, which misleads the tests; add --patient {name}."
        for name, repeats in repeated_ids(table).items()
    ]


def names_patients(name: object) -> bool:
    """Whether a column's name says that it holds the patients' ids."""
    return _PATIENT.fullmatch(str(name).strip().casefold()) is not None


def _default_columns(table: pd.DataFrame, taken: Collection[str], notes: list[str]) -> list[str]:
    indices = [name for name in table if str(name).casefold() == "hr_bpm"]
    indices += cells.index_columns(table)
    if empty := [name for name in indices if cells.numbers(table[name]).isna().all()]:
        notes.append(f"Missing for every record: {some(empty)}.")
    users: list[str] = []
    unread: list[str] = []
    results = results_in(table.columns)
    for name in table:
        folded = str(name).casefold()
        ours = name in results or folded in _kinds() or folded in _BOOKKEEPING
        if ours or name in taken or folded.endswith("_id") or names_patients(name):
            continue
        n_levels = len(cells.in_order(cells.levels(table[name])))
        if n_levels > 1:
            usable = n_levels == 2 if is_categorical(table[name]) else _is_numeric(table[name])
            (users if usable else unread).append(name)
    if unread:
        notes.append(f"Neither numeric nor binary, and left out: {', '.join(unread)}.")
    chosen = [name for name in indices if name not in empty and name not in taken] + users
    return chosen or empty


def _is_numeric(column: pd.Series) -> bool:
    try:
        cells.numbers(column)
    except UsageError:
        return False
    return True
