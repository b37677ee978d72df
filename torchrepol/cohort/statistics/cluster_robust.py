"""Cluster-robust standard errors that are valid with few patients.

This is the bias-reduced estimator CR2, with Satterthwaite's degrees of freedom (Bell and McCaffrey,
Survey Methodology 2002). statsmodels has only the plain sandwich estimator, which is far too small
when one group has few patients.
"""

import numpy as np

# A patient's records fix a term entirely where their leverage is this close to 1.
_FULL_LEVERAGE = 1e-9


def error_and_df(
    terms: np.ndarray, residuals: np.ndarray, patients: np.ndarray, place: int
) -> tuple[float, float]:
    """The standard error of one least-squares coefficient, and its degrees of freedom.

    `terms` is `(record, term)`. A logistic model passes them weighted, with Pearson's residuals.
    """
    basis, singular, rotation = np.linalg.svd(terms, full_matrices=False)
    used = singular > 1e-10 * singular[0]
    basis = basis[:, used]
    weights = basis @ (rotation[used, place] / singular[used])  # The coefficient is weights @ y.
    _, patient, sizes = np.unique(patients, return_inverse=True, return_counts=True)
    order = np.argsort(patient, kind="stable")
    scores, norms, projections = [], [], []
    for size in np.unique(sizes):  # Patients with equally many records are one batch.
        rows = order[sizes[patient[order]] == size].reshape(-1, size)
        # Each patient's weights are multiplied by (I - H)^(-1/2), H being their block of leverages.
        axes, roots, _ = np.linalg.svd(basis[rows], full_matrices=False)
        left = 1 - roots**2
        gain = (left > _FULL_LEVERAGE) / np.sqrt(left.clip(_FULL_LEVERAGE))
        along = np.einsum("pra,pr->pa", axes, weights[rows])
        adjusted = weights[rows] + np.einsum("pra,pa->pr", axes, (gain - 1) * along)
        scores.append((adjusted * residuals[rows]).sum(1))
        norms.append((adjusted**2).sum(1))
        projections.append(np.einsum("prt,pr->pt", basis[rows], adjusted))
    score, norm, projection = map(np.concatenate, (scores, norms, projections))
    # df = tr(C)² / tr(C²), where C = diag(norm) - projection @ projection.T.
    explained = (projection**2).sum(1)
    trace_of_square = norm @ (norm - 2 * explained) + ((projection.T @ projection) ** 2).sum()
    return float(np.linalg.norm(score)), float((norm - explained).sum() ** 2 / trace_of_square)
