"""Time to an event: a Cox model for each column, by statsmodels, with its Kaplan-Meier curves."""

import math
import warnings
from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy import optimize, stats

from torchrepol.cohort.results import cells
from torchrepol.cohort.statistics import design as shared
from torchrepol.cohort.statistics import flow, inference, kaplan_meier, pooling, selection, summary
from torchrepol.cohort.statistics.comparison import Comparison
from torchrepol.cohort.statistics.design import ModelDesign
from torchrepol.cohort.statistics.follow_up import FollowUp
from torchrepol.cohort.statistics.inference import Row
from torchrepol.errors import UsageError

# With fewer patients in a group, a robust error is too small; `docs/statistics.md` has the rates.
_ENOUGH_PATIENTS = 30
# At the maximum, a further Newton step would raise the log likelihood by less than this.
_CONVERGED = 1e-6


def compare_survival(
    table: pd.DataFrame,
    *,
    time: str,
    event: str,
    entry: str | None = None,
    strata: str | None = None,
    columns: Sequence[str] | None = None,
    by: str | None = None,
    reference: str | None = None,
    cuts: Sequence[float] | None = None,
    adjust: Sequence[str] = (),
    categorical: Sequence[str] = (),
    patient: str | None = None,
    cutoffs: Mapping[str, float] | None = None,
    correction: str = "holm",
    skip_review: bool = False,
    where: str | None = None,
) -> Comparison:
    """Relate each column to the time to an event, by Cox regression and Kaplan-Meier curves.

    Each column gets a model of its own. Hazard ratios are per standard deviation of a numeric
    column, and against the first level of a categorical one.

    Parameters
    ----------
    table : pandas.DataFrame
        A results table, as `tr.analyze` or `read_results` returns it.
    time : str
        The column with the length of follow-up.
    event : str
        The column that is 1 if follow-up ended in the event and 0 if it was censored, or
        `"COLUMN=VALUE"`.
    entry : str, optional
        The column with the time at which each record enters the risk set.
    strata : str, optional
        A column whose values each get their own baseline hazard.
    columns : sequence of str, optional
        The columns to compare. By default the indices, the heart rate, and the manifest's numeric
        and binary columns.
    by : str, optional
        The column that names each record's group.
    reference : str, optional
        The group of `by` that the others are compared with; by default the first in sorted order.
    cuts : sequence of float, optional
        The limits that divide a numeric column `by` into groups.
    adjust : sequence of str
        The covariates to adjust for, such as `["age", "sex"]`.
    categorical : sequence of str
        The covariates whose numbers are codes of categories.
    patient : str, optional
        The column of patient identifiers. The models then use cluster-robust standard errors.
    cutoffs : mapping of str to float, optional
        For each column, the value that divides its two Kaplan-Meier curves; by default its median.
    correction : {"holm", "fdr"}
        How p-values are corrected for testing several columns: by Holm's method, or for the false
        discovery rate.
    skip_review : bool
        Whether to exclude the records that have a note in the `review` column.
    where : str, optional
        A condition that a record must meet to be included, such as `"qrs_ms < 120 and not paced"`.

    Returns
    -------
    Comparison
        The tables by name, and notes on what they leave out.
    """
    notes: list[str] = []
    table, counts = flow.compared(table, where, skip_review, notes)
    follow_up = FollowUp.of(table, notes, time=time, event=event, entry=entry, strata=strata)
    design = ModelDesign.of(table, adjust, patient, notes, categorical=categorical)
    for name in [design.patient] if design.patient else selection.repeated_ids(table):
        follow_up.check_patients(cells.levels(table[name]), notes, declared=bool(patient))
    by = None if by is None else cells.find_column(table, by)
    if by is not None and by == follow_up.columns.get("strata"):
        raise UsageError(f"strata: {by} names the groups, which could then not be compared")
    taken = {*follow_up.columns.values(), *design.adjust, design.patient or "", by or ""}
    limits = {cells.find_column(table, name): at for name, at in (cutoffs or {}).items()}
    names = selection.chosen_columns(table, columns, taken, notes)
    shown = selection.leading(names) if columns is None else names
    added = [*limits, *([by] if by and by not in follow_up.columns.values() else [])]
    names, shown = ([*dict.fromkeys([*each, *added])] for each in (names, shown))

    rows: dict[str, list[Row]] = defaultdict(list)
    for name in names:
        if name == by or (name not in limits and selection.is_categorical(table[name])):
            labels = table if name == by else table.assign(**{name: cells.levels(table[name])})
            sides, said = selection.groups(
                labels, name, *((reference, cuts) if name == by else (None, ()))
            )
            notes += said
            found = _groups_model(sides, follow_up, design)
        else:
            values = cells.numbers(table[name])
            found = [_number_model(values.to_numpy(), follow_up, design)]
            at = limits.get(name, values[follow_up.known].dropna().median())
            sides = {f"at most {at:.6g}": values <= at, f"above {at:.6g}": values > at}
        parts = {"cox": found} | _curves(sides, follow_up, design)
        for title, part in parts.items():
            rows[title] += [{"column": name} | row for row in part]

    notes += summary.correct(rows["cox"], "hazard_ratio", correction)
    notes += pooling.mixed_origins(table) + pooling.mixed_rhythms(table, names)
    notes += selection.repeated_patients(table) if patient is None else []
    if patient is not None:
        notes.append("Only hazard ratios allow for a patient's repeated records.")
    caption, first = summary.of_survival(rows["cox"], shown, design, follow_up.columns, correction)
    return Comparison.from_rows(
        rows | {"flow": counts}, notes, summary=first, caption=caption, leading=shown
    )


def _number_model(values: np.ndarray, follow_up: FollowUp, design: ModelDesign) -> Row:
    rows = follow_up.known & design.complete & np.isfinite(values)
    sd = inference.sd(values[rows])
    scores = (values - values[rows].mean()) / sd if sd > 0 else np.zeros_like(values)
    (row,) = _cox(scores[:, None], rows, follow_up, design, [design.fewest_patients(rows)])
    return {"group": "", "reference": "", "per_sd": sd} | row


def _groups_model(
    groups: Mapping[str, pd.Series], follow_up: FollowUp, design: ModelDesign
) -> list[Row]:
    known = follow_up.known & design.complete
    (reference, base), *others = ((name, rows.to_numpy() & known) for name, rows in groups.items())
    if not others:
        return []
    terms = np.column_stack([member for _, member in others])
    fewest = [design.fewest_patients(base, member) for _, member in others]
    found = _cox(terms * 1.0, base | terms.any(1), follow_up, design, fewest)
    return [
        {"group": name, "reference": reference, "per_sd": math.nan} | row
        for (name, _), row in zip(others, found, strict=True)
    ]


def _cox(
    terms: np.ndarray,
    rows: np.ndarray,
    follow_up: FollowUp,
    design: ModelDesign,
    fewest: Sequence[float],
) -> list[Row]:
    """A row for each of the `(record, term)`, from one model of them and the covariates.

    `fewest` counts the patients of the smaller group that each term compares.
    """
    follow_up, n_events = follow_up[rows], int(follow_up.event[rows].sum())
    empty = design.counted(rows) | {"events": n_events} | shared.ratio("hazard_ratio")
    empty |= dict.fromkeys(("c_index", "c_index_covariates", "proportional_hazards_p"), math.nan)
    if n_events < 2 or design.has_patient_terms:
        note = "fewer than 2 events" if n_events < 2 else shared.PATIENT_TERMS
        return [empty | {"note": note} for _ in fewest]
    x = _within_strata(np.column_stack([terms[rows], design.covariates_of(rows)]), follow_up)
    covariates = x[:, len(fewest) :]
    covariates = covariates[:, shared.independent(covariates)]
    confounded = shared.CONFOUNDED + " or strata" * ("strata" in follow_up.columns)
    found = [empty | {"note": confounded} for _ in fewest]
    wanted = [at for at in range(len(fewest)) if shared.adds_to(np.delete(x, at, 1), x[:, at])]
    if not wanted:
        return found
    kept = shared.independent(x)
    x = x[:, kept]
    with warnings.catch_warnings(action="ignore"):
        try:
            fit = _fit(follow_up, x)
            alone = _fit(follow_up, covariates).params if covariates.size else None
        except ValueError:  # A singular matrix is one too.
            return [empty | {"note": "the fit does not converge"} for _ in fewest]
        covariance = fit.cov_params()
        errors = plain_errors = np.sqrt(np.diag(covariance))
        if design.patient:
            residuals = np.nan_to_num(fit.model.score_residuals(fit.params))  # NaN: never at risk.
            scores = pd.DataFrame(residuals).groupby(design.patients[rows]).sum().to_numpy()
            errors = np.linalg.norm(scores @ covariance, axis=0)
        whole = {"c_index": concordance(follow_up, x @ fit.params)}
        if alone is not None:
            whole["c_index_covariates"] = concordance(follow_up, covariates @ alone)
        drift_p = _proportional_hazards_p(fit, covariance)
        for at in wanted:
            place, few = kept.index(at), fewest[at] < shared.FEWEST_PATIENTS
            if few or shared.diverged(covariance[place, place]):
                found[at]["note"] = shared.FEW_PATIENTS if few else shared.SEPARATED
                continue
            error, note = errors[place], shared.caution(n_events, len(kept))
            if fewest[at] < _ENOUGH_PATIENTS:
                error = max(error, plain_errors[place])
                note = note or f"unreliable: only {fewest[at]} patients in a group"
            found[at] |= shared.ratio("hazard_ratio", fit.params[place], error) | whole
            found[at] |= {"proportional_hazards_p": drift_p[place], "note": note}
    return found


def _within_strata(x: np.ndarray, follow_up: FollowUp) -> np.ndarray:
    """Subtract each stratum's first row. The model is unchanged, and per-stratum constants
    vanish.
    """
    return x - pd.DataFrame(x).groupby(follow_up.stratum).transform("first").to_numpy()


def _fit(follow_up: FollowUp, x: np.ndarray) -> Any:
    from statsmodels.duration.hazard_regression import PHReg, PHRegResults

    # statsmodels counts a record as at risk at its entry time, when the patient's previous record
    # still is. Move the entry just past it.
    entry = np.nextafter(follow_up.entry, math.inf).clip(min=0)
    status = follow_up.event.astype(int)
    model = PHReg(follow_up.time, x, status=status, entry=entry, strata=follow_up.stratum)
    # statsmodels takes undamped Newton steps, which diverge for a strong effect.
    found = optimize.minimize(
        lambda params: -model.loglike(params),
        np.zeros(x.shape[1]),
        jac=lambda params: -model.score(params),
        hess=lambda params: -model.hessian(params),
        method="trust-exact",
        options={"gtol": 1e-7},
    )
    covariance = np.linalg.inv(found.hess)
    if not abs(found.jac @ covariance @ found.jac) < _CONVERGED:
        raise ValueError(found.message)
    return PHRegResults(model, found.x, covariance)


def _proportional_hazards_p(fit: Any, covariance: np.ndarray) -> np.ndarray:
    """Grambsch and Therneau's test: do the scaled Schoenfeld residuals drift with time's rank?"""
    event = fit.model.status == 1
    order = stats.rankdata(fit.model.endog[event])
    order -= order.mean()
    drift = order @ fit.schoenfeld_residuals[event] @ covariance
    return stats.chi2.sf(event.sum() * drift**2 / (np.diag(covariance) * (order @ order)), 1)


def concordance(follow_up: FollowUp, risk: np.ndarray) -> float:
    """Harrell's C: the share of comparable pairs in which the higher risk had the earlier event."""
    (entry, time), event = follow_up.on_one_axis(), follow_up.event
    # At equal times the event comes first, and the censored record has outlived it.
    end = time + 0.5 * ~event
    lead = n_pairs = 0
    for own, when in zip(risk[event], time[event], strict=True):
        others = risk[(entry < when) & (when < end)]
        lead, n_pairs = lead + np.sign(own - others).sum(), n_pairs + len(others)
    return (1 + lead / n_pairs) / 2 if n_pairs else math.nan


def _curves(
    groups: Mapping[str, pd.Series], follow_up: FollowUp, design: ModelDesign
) -> dict[str, list[Row]]:
    """Each group's curve and its end, with the log-rank test and Cox model of the groups."""
    members = {name: rows & follow_up.known for name, rows in groups.items()}
    members = {name: rows for name, rows in members.items() if rows.any()}
    if not members:
        return {}
    number = np.column_stack([*members.values()]) @ np.arange(1, len(members) + 1)
    p = kaplan_meier.log_rank_p(follow_up[number > 0], number[number > 0])
    models = [shared.ratio("hazard_ratio"), *_groups_model(members, follow_up, design)]
    ends, steps, counts = [], [], []
    times = kaplan_meier.round_times(follow_up.time[follow_up.known].max())
    for (name, member), model in zip(members.items(), models, strict=True):
        own = follow_up[np.asarray(member)]
        curve = kaplan_meier.curve(own)
        half = curve["time"][curve["survival"] <= 0.5 + 1e-12]
        steps += [{"group": name} | step for step in curve.to_dict("records")]
        counts += [
            {"group": name, "time": time, "at_risk": int(count)}
            for time, count in zip(times, kaplan_meier.at_risk(own, times), strict=True)
        ]
        ends.append(
            {"group": name, "followed": int(member.sum()), "ended": int(own.event.sum())}
            | {"median_time": half.min(), "log_rank_p": p}
            | {
                f"group_hazard_ratio{end}": model[f"hazard_ratio{end}"]
                for end in ("", "_lo", "_hi")
            }
        )
    return {"survival": ends, "kaplan_meier": steps, "at_risk": counts}
