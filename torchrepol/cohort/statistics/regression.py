"""Linear and logistic models of an index and its groups, by statsmodels."""

import math
import warnings
from collections.abc import Mapping

import numpy as np
import pandas as pd

from torchrepol.cohort.statistics import design as shared
from torchrepol.cohort.statistics.cluster_robust import error_and_df
from torchrepol.cohort.statistics.design import ModelDesign
from torchrepol.cohort.statistics.inference import Row, sd, varies


def adjusted_differences(
    values: np.ndarray, groups: Mapping[str, pd.Series], design: ModelDesign
) -> list[Row]:
    """Each group's mean minus the first's, from one linear model of all the groups."""
    known = design.complete & np.isfinite(values)
    members = {name: rows.to_numpy() & known for name, rows in groups.items()}
    (reference, base), *others = members.items()
    rows = np.any(list(members.values()), axis=0)
    covariates = design.covariates_of(rows)
    indicators = np.column_stack([member[rows] for member in members.values()])[:, 1:] * 1.0
    terms = np.column_stack([indicators, covariates, np.ones(rows.sum())])

    reasons = []
    for at, (_, member) in enumerate(others):
        if not (base.any() and member.any()) or rows.sum() <= np.linalg.matrix_rank(terms):
            reasons.append(shared.TOO_FEW)
        elif not shared.adds_to(np.delete(terms, at, 1), terms[:, at]):
            reasons.append("the covariates determine the group")
        else:
            reasons.append("" if shared.adds_to(terms, values[rows]) else shared.CONFOUNDED)
    kept = shared.independent(terms)

    found = []
    for at, ((name, member), note) in enumerate(zip(others, reasons, strict=True)):
        value, error, df = math.nan, math.nan, math.inf
        if not note:
            value, error, df = _linear(values, terms[:, [*kept, -1]], kept.index(at), rows, design)
            if design.has_few_patients(base, member):
                error, note = math.nan, f"{shared.FEW_PATIENTS} in a group"
        found.append(
            {"group": name, "reference": reference}
            | design.counted(base | member)
            | shared.estimate("difference", value, error, df)
            | {"note": note}
        )
    return found


def _linear(
    values: np.ndarray, terms: np.ndarray, place: int, rows: np.ndarray, design: ModelDesign
) -> tuple[float, float, float]:
    """One coefficient, its standard error and its degrees of freedom."""
    from statsmodels.regression.linear_model import OLS

    fit = OLS(values[rows], terms).fit()
    if design.patient is None:
        return fit.params[place], fit.bse[place], fit.df_resid
    return fit.params[place], *error_and_df(terms, fit.resid, design.patients[rows], place)


def odds_ratios(
    values: np.ndarray, groups: Mapping[str, pd.Series], design: ModelDesign
) -> list[Row]:
    """The odds ratio per SD of the values, for being in each group instead of the first."""
    known = design.complete & np.isfinite(values)
    (reference, base), *others = ((name, rows.to_numpy() & known) for name, rows in groups.items())
    return [
        {"group": name, "reference": reference, "per_sd": sd(values[base | member])}
        | _logistic(values, member, base, design)
        for name, member in others
    ]


def _logistic(values: np.ndarray, member: np.ndarray, base: np.ndarray, design: ModelDesign) -> Row:
    from statsmodels.discrete.discrete_model import Logit

    def refused(note: str) -> Row:
        return shared.ratio("odds_ratio") | {"note": note}

    rows, n_rarer = member | base, min(member.sum(), base.sum())
    x, covariates = values[rows], design.covariates_of(rows)
    if n_rarer < 2:
        return refused(shared.TOO_FEW)
    if design.has_patient_terms:
        return refused(shared.PATIENT_TERMS)
    if design.has_few_patients(member, base):
        return refused(f"{shared.FEW_PATIENTS} in a group")
    if not shared.adds_to(covariates, x):
        return refused(shared.CONFOUNDED)
    terms = np.column_stack([(x - x.mean()) / sd(x), covariates, np.ones(len(x))])
    # A rare level that occurs in only one group has no finite coefficient, and statsmodels warns.
    # The index's coefficient is still valid if its variance is finite.
    with warnings.catch_warnings(action="ignore"):
        try:
            model = Logit(member[rows].astype(float), terms)
            fit = model.fit(disp=False)
            if shared.diverged(np.linalg.inv(-model.hessian(fit.params))[0, 0]):
                return refused(shared.SEPARATED)
        except np.linalg.LinAlgError:
            return refused(shared.SEPARATED)
        error, df, fitted = fit.bse[0], math.inf, fit.predict()
    if design.patient:
        spread = np.sqrt(fitted * (1 - fitted)).clip(np.finfo(float).tiny)
        residuals = (member[rows] - fitted) / spread
        error, df = error_and_df(terms * spread[:, None], residuals, design.patients[rows], 0)
        # The smaller group's patients carry nearly all the information, which the weights hide.
        df = min(df, design.fewest_patients(member, base) - 1)
    note = shared.caution(n_rarer, terms.shape[1] - 1)
    return shared.ratio("odds_ratio", fit.params[0], error, df) | {"note": note}


def mean_change(change: np.ndarray, rows: np.ndarray, design: ModelDesign) -> Row:
    """The mean of paired differences, with an error that allows for each patient's repeats."""
    rows = rows & design.complete & np.isfinite(change)
    mean = change[rows].mean() if rows.any() else math.nan
    error, df, note = math.nan, math.inf, ""
    if design.has_few_patients(rows):
        note = shared.FEW_PATIENTS
    elif varies(change[rows]):
        _, error, df = _linear(change, np.ones((rows.sum(), 1)), 0, rows, design)
    return design.counted(rows) | shared.estimate("mean_change", mean, error, df) | {"note": note}
