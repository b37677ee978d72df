"""What the regressions share: covariates, patients, and the records that have them all."""

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
import pandas as pd
from scipy import stats

from torchrepol.cohort.results import cells
from torchrepol.cohort.statistics import selection
from torchrepol.cohort.statistics.confidence import bounded
from torchrepol.cohort.statistics.inference import Row, varies
from torchrepol.errors import UsageError

# A cluster-robust error is estimated from the variation between patients, so it needs this many.
FEWEST_PATIENTS = 5
# The usual rule of thumb for logistic and Cox regression.
_EVENTS_PER_TERM = 10
# A log ratio with a larger standard error is diverging: the term separates the outcomes.
_LARGEST_ERROR = 10.0
_CODE_NAME = re.compile(r"site|cent(er|re)|hospital|clinic\b|code|(\b|_)id$")

FEW_PATIENTS = f"fewer than {FEWEST_PATIENTS} patients"
CONFOUNDED = "constant, or determined by the covariates"
SEPARATED = "separates the outcomes completely"
TOO_FEW = "too few records"
PATIENT_TERMS = "a term for each patient would bias it"


@dataclass(frozen=True, eq=False)
class ModelDesign:
    """The covariates and patients of a table's rows."""

    adjust: tuple[str, ...]
    patient: str | None
    covariates: np.ndarray
    """`(record, term)`: numbers as they are, and 0 or 1 for each level but the first."""
    patients: np.ndarray
    """A number for each patient; without a column of them, for each record."""
    complete: np.ndarray
    has_patient_terms: bool
    """Whether the patient is a covariate. Only a linear model is valid then."""

    @classmethod
    def of(
        cls,
        table: pd.DataFrame,
        adjust: Sequence[str],
        patient: str | None,
        notes: list[str],
        *,
        categorical: Sequence[str] = (),
    ) -> Self:
        adjust, marked = _columns(table, adjust), _columns(table, categorical)
        if stray := [name for name in marked if name not in adjust]:
            raise UsageError(f"categorical: {stray[0]} is not a covariate; name it in --adjust too")
        patient = None if patient is None else cells.find_column(table, patient)
        ids = cells.levels(table[patient]) if patient else pd.Series(range(len(table)))
        patients = pd.factorize(ids.where(ids != ""))[0]
        of_patients = [n for n in adjust if n == patient or selection.names_patients(n)]
        parts = [
            _categories(table[name], notes)
            if name in (*marked, *of_patients) or selection.is_categorical(table[name])
            else _line(table[name], notes)
            for name in adjust
        ]
        lacks = {name: np.isnan(part).any(1) for name, part in zip(adjust, parts, strict=True)}
        complete = np.ones(len(table), bool)
        for name, lacking in (lacks | ({patient: patients < 0} if patient else {})).items():
            if lacking.all():
                raise UsageError(f"column {name} is empty")
            if lacking.any():
                notes.append(f"{lacking.sum()} records have no {name} and are in no model.")
            complete &= ~lacking
        covariates = np.column_stack([np.empty((len(table), 0)), *parts])
        return cls(adjust, patient, covariates, patients, complete, bool(of_patients))

    @property
    def is_plain(self) -> bool:
        return not self.adjust and self.patient is None

    @property
    def wording(self) -> str:
        adjusted = f"adjusted for {', '.join(self.adjust)}" if self.adjust else "unadjusted"
        return adjusted + (f", errors clustered by {self.patient}" if self.patient else "")

    def covariates_of(self, rows: np.ndarray) -> np.ndarray:
        """The covariates that are informative in these rows, scaled to an SD of 1 for the
        solvers.
        """
        kept = self.covariates[rows][:, independent(self.covariates[rows])]
        return (kept - kept.mean(0)) / kept.std(0) if kept.size else kept

    def counted(self, rows: np.ndarray) -> Row:
        patients = {"patients": len(np.unique(self.patients[rows]))} if self.patient else {}
        return {"records": int(rows.sum())} | patients

    def fewest_patients(self, *sides: np.ndarray) -> float:
        """The patients in the smallest of these groups; unlimited without a patient column."""
        counts = (len(np.unique(self.patients[rows])) for rows in sides)
        return min(counts) if self.patient else math.inf

    def has_few_patients(self, *sides: np.ndarray) -> bool:
        return self.fewest_patients(*sides) < FEWEST_PATIENTS


def independent(terms: np.ndarray) -> list[int]:
    """The columns that are linearly independent of a constant and of the columns before them."""
    kept: list[int] = []
    basis = np.empty(terms.shape[::-1])
    for at, column in enumerate(terms.T):
        if not varies(column):
            continue
        rest = centred = column - column.mean()
        for _ in range(2):  # Gram-Schmidt needs a second pass to be accurate.
            rest = rest - basis[: len(kept)] @ rest @ basis[: len(kept)]
        if np.linalg.norm(rest) > 1e-7 * np.linalg.norm(centred):
            basis[len(kept)] = rest / np.linalg.norm(rest)
            kept.append(at)
    return kept


def adds_to(terms: np.ndarray, column: np.ndarray) -> bool:
    """Whether a column is linearly independent of a constant and the terms."""
    return terms.shape[1] in independent(np.column_stack([terms, column]))


def estimate(
    name: str, value: float = math.nan, error: float = math.nan, df: float = math.inf
) -> Row:
    """A coefficient with its interval and p, from Student's t or by default the normal."""
    reach = stats.t.ppf(0.975, df) * error
    p = 2 * stats.t.sf(abs(value) / error, df) if error > 0 else math.nan
    return bounded(name, value, (value - reach, value + reach)) | {f"{name}_p": p}


def ratio(
    name: str, log_ratio: float = math.nan, error: float = math.nan, df: float = math.inf
) -> Row:
    """An odds or hazard ratio with Wald's interval and p."""
    row = estimate(name, log_ratio, error, df)
    return row | {key: np.exp(row[key]) for key in (name, f"{name}_lo", f"{name}_hi")}


def diverged(variance: float) -> bool:
    return not 0 < variance < _LARGEST_ERROR**2


def caution(n_events: int, n_terms: int) -> str:
    few = n_events < _EVENTS_PER_TERM * n_terms
    return f"unreliable: under {_EVENTS_PER_TERM} cases per model term" if few else ""


def _columns(table: pd.DataFrame, names: Sequence[str]) -> tuple[str, ...]:
    listed = names.split(",") if isinstance(names, str) else names
    return tuple(dict.fromkeys(cells.find_column(table, name) for name in listed))


def _line(column: pd.Series, notes: list[str]) -> np.ndarray:
    name = str(column.name)
    try:
        values = cells.numbers(column)
    except UsageError as error:
        raise UsageError(f"{error}. If these are categories, add --categorical {name}") from None
    if _looks_like_codes(values.dropna(), name.casefold()):
        notes.append(
            f"Warning: {name} enters the models as a straight line, but its {values.nunique()} "
            f"whole numbers look like codes. If they are, add --categorical {name}."
        )
    else:
        notes.append(f"{name} enters the models as a straight line.")
    return values.to_numpy()[:, None]


def _looks_like_codes(values: pd.Series, name: str) -> bool:
    """Whole numbers that are few and repeat, or whose column is named as codes are."""
    measured = selection.is_result(name) or re.match(r"age(\b|_y)", name)
    if measured or values.nunique() < 3 or (values % 1).any():
        return False
    few = values.nunique() <= min(cells.MOST_GROUPS, len(values) / 2)
    numbered = values.nunique() == np.ptp(values) + 1 < len(values) and values.min() in (0, 1)
    return bool(few or numbered or _CODE_NAME.search(name))


def _categories(column: pd.Series, notes: list[str]) -> np.ndarray:
    labels = selection.codes(column)
    levels = cells.in_order(labels)
    if not levels:
        raise UsageError(f"column {column.name} is empty")
    notes.append(f"{column.name} enters the models as categories, of which it has {len(levels)}.")
    if twins := cells.differing_in_case(levels):
        notes.append(f"These differ only in case, and count as different {column.name}: {twins}.")
    # The first level is kept too, so that a column of one level still says where it is empty.
    order = [*levels[1:], levels[0]]
    indicators = np.column_stack([labels == level for level in order])
    return np.where((labels == "").to_numpy()[:, None], np.nan, indicators)
