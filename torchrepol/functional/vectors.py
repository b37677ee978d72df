"""Markers of the QRS and T loops in space.

They take waves that were cut between their marks, as `wave_between` does, in mV from the
isoelectric level. Their gradient reaches those waves and their durations.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torchrepol.functional.arguments import as_mask, as_times, check_axes, expanded
from torchrepol.functional.beats import median_beat
from torchrepol.ops.constants import or_else
from torchrepol.ops.linalg import symmetric_eigen
from torchrepol.ops.masked import masked_mean, masked_median
from torchrepol.ops.precision import precise
from torchrepol.ops.safe import safe_divide, safe_norm, safe_sqrt

# TCRT takes the QRS vectors above this share of the largest (Acar et al. 1999).
_QRS_SHARE = 0.7
# Beats that differ by less than this share of their energy weigh the same.
_LEAST_NOISE = 1e-8


@precise("qrs", "st_t")
def ventricular_gradient(
    qrs: Tensor, st_t: Tensor, *, qrs_s: float | Tensor, st_t_s: float | Tensor
) -> Tensor:
    """Take the spatial ventricular gradient: ‖∫ v(t) dt‖ from the QRS onset to the T end.

    Parameters
    ----------
    qrs, st_t : Tensor, shape (..., lead, point)
        X, Y and Z from the QRS onset to its end, and from there to the T end.
    qrs_s, st_t_s : float or Tensor, shape (...)
        Their durations.

    Returns
    -------
    Tensor, shape (...)
        In mV·ms.

    Notes
    -----
    The gradient reaches the waves and their durations.

    References
    ----------
    The definition is that of BRAVEHEART.

    Examples
    --------
    >>> qrs, st_t = torch.tensor([[[0.3], [0], [0]], [[0], [0.2], [0]]])
    >>> round(ventricular_gradient(qrs, st_t, qrs_s=0.1, st_t_s=0.2).item())
    50
    """
    return magnitude(_qrst_areas(qrs, st_t, qrs_s, st_t_s))


@precise("qrs", "st_t")
def sai_qrst(qrs: Tensor, st_t: Tensor, *, qrs_s: float | Tensor, st_t_s: float | Tensor) -> Tensor:
    """Take the sum absolute QRST integral: Σ ∫ |v(t)| dt over X, Y and Z.

    Parameters
    ----------
    qrs, st_t, qrs_s, st_t_s
        As in `ventricular_gradient`.

    Returns
    -------
    Tensor, shape (...)
        In mV·ms.

    Notes
    -----
    The gradient reaches the waves and their durations.

    References
    ----------
    The definition is that of BRAVEHEART.

    Examples
    --------
    >>> qrs, st_t = torch.tensor([[[0.3], [0], [0]], [[0], [-0.2], [0]]])
    >>> round(sai_qrst(qrs, st_t, qrs_s=0.1, st_t_s=0.2).item())
    70
    """
    return _qrst_areas(qrs.abs(), st_t.abs(), qrs_s, st_t_s).sum(-1)


@precise("qrs", "st_t")
def qrst_angle(qrs: Tensor, st_t: Tensor) -> Tensor:
    """Take the spatial angle between the mean vectors of the QRS complex and of the ST-T wave.

    Parameters
    ----------
    qrs, st_t
        As in `ventricular_gradient`.

    Returns
    -------
    Tensor, shape (...)
        From 0 to 180 degrees.

    Notes
    -----
    The gradient reaches both waves, and is finite at 0 and 180 degrees.

    References
    ----------
    This is BRAVEHEART's angle between the area vectors, not that between the peak vectors.

    Examples
    --------
    >>> qrs, st_t = torch.tensor([[[1.0], [0], [0]], [[0.2], [0.2], [0]]])
    >>> round(qrst_angle(qrs, st_t).item())
    45
    """
    return angle_deg(qrs.mean(-1), _beside(qrs, "st_t", st_t).mean(-1))


@precise("qrs", "st_t", "t_wave")
def tcrt(
    qrs: Tensor,
    st_t: Tensor,
    *,
    qrs_s: float | Tensor,
    st_t_s: float | Tensor,
    t_wave: Tensor | None = None,
) -> Tensor:
    """Take the total cosine R to T (TCRT).

    In the three leading singular directions of the whole QRST, this is the mean cosine between the
    largest T vector and the QRS vectors above 0.7 of their peak.

    Parameters
    ----------
    qrs, st_t, qrs_s, st_t_s
        As in `ventricular_gradient`, but in the leads I, II and V1 to V6.
    t_wave : Tensor, shape (..., lead, point), optional
        Where the largest T vector is sought, so that a raised ST segment is not taken for it. By
        default it is `st_t`.

    Returns
    -------
    Tensor, shape (...)
        From −1 to 1.

    Notes
    -----
    The gradient reaches the waves and their durations. The selection of vectors has none.

    References
    ----------
    Acar et al. 1999.

    Examples
    --------
    >>> qrs = torch.tensor([[0.5, 1.0], [0.2, 0.4], [0.0, 0.0]])
    >>> round(tcrt(qrs, -0.3 * qrs, qrs_s=0.1, st_t_s=0.3).item(), 3)
    -1.0
    """
    t_wave = _beside(qrs, "st_t", st_t) if t_wave is None else _beside(qrs, "t_wave", t_wave)
    qrs_ms, st_t_ms = _durations_ms(qrs, qrs_s, st_t_s)
    first, second = (_gram(x) / x.shape[-1] for x in (qrs, _beside(qrs, "st_t", st_t)))
    gram = qrs_ms[..., None] * first + st_t_ms[..., None] * second
    space = symmetric_eigen(gram)[1][..., :3]
    qrs_loop, t_loop = qrs.double().mT @ space, t_wave.double().mT @ space
    t_vector = t_loop.take_along_dim(magnitude(t_loop).argmax(-1)[..., None, None], -2)
    size = magnitude(qrs_loop)
    cosine = safe_divide((qrs_loop * t_vector).sum(-1), size * magnitude(t_vector))
    strong = size > _QRS_SHARE * size.amax(-1, keepdim=True)
    return _or_nan(masked_mean(cosine, strong), gram).to(qrs.dtype)


@precise("t_wave")
def t_morphology_dispersion(t_wave: Tensor, *, lead_mask: Tensor | None = None) -> Tensor:
    """Take the T-wave morphology dispersion (TMD): how unlike the leads' T waves are.

    Each lead's T wave is a vector in the plane of the first two singular directions, scaled by the
    singular values. TMD is the mean angle between those vectors, over all pairs of leads.

    Parameters
    ----------
    t_wave : Tensor, shape (..., lead, point)
        The leads I, II and V1 to V6.
    lead_mask : boolean Tensor, shape (..., lead), optional
        The leads that make the pairs; all leads make the plane. The source leaves out V1.

    Returns
    -------
    Tensor, shape (...)
        In degrees.

    Notes
    -----
    The gradient reaches the T wave.

    References
    ----------
    Acar et al. 1999.

    Examples
    --------
    >>> round(t_morphology_dispersion(torch.tensor([[1.0, 0.0], [0.0, 2.0]])).item())
    90
    """
    check_axes("t_wave", t_wave, lead=2, point=1)
    paired = as_mask("lead_mask", lead_mask, t_wave.shape[:-1], t_wave)
    energies, directions = symmetric_eigen(gram := _gram(t_wave))
    vectors = directions[..., :2] * safe_sqrt(energies[..., None, :2])
    angles = angle_deg(vectors[..., None, :], vectors[..., None, :, :])
    pairs = (paired[..., None] & paired[..., None, :]).triu(1)
    return _or_nan(masked_mean(angles.flatten(-2), pairs.flatten(-2)), gram).to(t_wave.dtype)


@precise("t_wave")
def pca_ratio(t_wave: Tensor) -> Tensor:
    """Take the T loop's second singular value as a percentage of its first.

    Parameters
    ----------
    t_wave : Tensor, shape (..., lead, point)
        The leads I, II and V1 to V6.

    Returns
    -------
    Tensor, shape (...)
        From 0, for a loop that is a line, to 100, for a circle.

    Notes
    -----
    The gradient reaches the T wave.

    References
    ----------
    This is the ratio of singular values. Some authors report its square, the ratio of eigenvalues.

    Examples
    --------
    >>> round(pca_ratio(torch.tensor([[1.0, 0.0], [0.0, 0.25]])).item())
    25
    """
    check_axes("t_wave", t_wave, lead=2, point=1)
    energies, _ = symmetric_eigen(gram := _gram(t_wave))
    ratio = safe_sqrt(safe_divide(energies[..., 1], energies[..., 0]))
    return _or_nan(100 * ratio, gram).to(t_wave.dtype)


class Residuum(NamedTuple):
    percent: Tensor
    noise_percent: Tensor


@precise("t_waves", "median")
def t_wave_residuum(
    t_waves: Tensor, *, mask: Tensor | None = None, median: Tensor | None = None
) -> Residuum:
    """Take the share of the mean T wave's energy that lies beyond three dimensions, less noise.

    The share is Σ_{k > 3} σ_k² / Σ σ_k² over the singular values. The noise in it follows from the
    scatter of the beats. Only the scatter counts that has neither the directions nor the time
    courses of the three dimensions, since those absorb the rest.

    Parameters
    ----------
    t_waves : Tensor, shape (..., beat, lead, point)
        The leads I, II and V1 to V6.
    mask : boolean Tensor, shape (..., beat), optional
        True for the beats to use. By default all are used.
    median : Tensor, shape (..., lead, point), optional
        A beat counts less the further it lies from this. By default it is their `median_beat`.

    Returns
    -------
    percent, noise_percent : Tensor, shape (...)
        The residuum, and what was taken off it. A single beat shows no noise.

    Notes
    -----
    The gradient reaches the T waves, also through their weights.

    References
    ----------
    The allowance for noise is this project's own; see `docs/methods/vcg.md`.

    Examples
    --------
    >>> t_wave = torch.tensor([4.0, 2.0, 2.0, 1.0]).diag()
    >>> round(t_wave_residuum(t_wave[None]).percent.item())
    4
    """
    check_axes("t_waves", t_waves, beat=1, lead=4, point=1)
    mask = as_mask("mask", mask, t_waves.shape[:-2], t_waves)
    median = median_beat(t_waves, mask=mask) if median is None else median
    median = expanded("median", median, (*t_waves.shape[:-3], *t_waves.shape[-2:]))[..., None, :, :]
    loops = or_else(mask[..., None, None], t_waves, 0).double()

    distance = (loops - median).square().mean((-2, -1))
    least = _LEAST_NOISE * median.square().mean((-2, -1))
    weight = safe_divide(mask.double(), distance + masked_median(distance, mask)[..., None] + least)
    weight = safe_divide(weight, weight.sum(-1, keepdim=True))[..., None, None]
    mean = (weight * loops).sum(-3, keepdim=True)

    energies, directions = symmetric_eigen(gram := mean @ mean.mT)
    courses = safe_divide(mean.mT @ directions[..., :3], safe_sqrt(energies[..., None, :3]))
    outside = directions[..., 3:].mT @ (weight * (loops - mean))
    scatter = (outside - outside @ courses @ courses.mT).square().sum((-3, -2, -1))
    noise = safe_divide(scatter, 1 - weight.square().sum((-3, -2, -1)))
    shares = torch.stack([(energies[..., 0, 3:].sum(-1) - noise).clamp(min=0), noise])
    shares = _or_nan(100 * safe_divide(shares, energies.sum((-2, -1))), gram[..., 0, :, :])
    return Residuum(*shares.to(t_waves.dtype))


def magnitude(vectors: Tensor) -> Tensor:
    """The length along the last axis."""
    return safe_norm(vectors, dim=-1)


def angle_deg(a: Tensor, b: Tensor) -> Tensor:
    """Between vectors along the last axis."""
    a, b = (safe_divide(each, magnitude(each)[..., None]) for each in (a, b))
    # Unlike the arc cosine, this has a finite slope at 0° and 180°.
    return 2 * torch.atan2(magnitude(a - b), magnitude(a + b) + 1e-12).rad2deg()


def _qrst_areas(qrs: Tensor, st_t: Tensor, qrs_s: float | Tensor, st_t_s: float | Tensor) -> Tensor:
    """`(..., lead)`, in mV·ms."""
    st_t, (qrs_ms, st_t_ms) = _beside(qrs, "st_t", st_t), _durations_ms(qrs, qrs_s, st_t_s)
    return (qrs.mean(-1) * qrs_ms + st_t.mean(-1) * st_t_ms).to(qrs.dtype)


def _beside(qrs: Tensor, name: str, wave: Tensor) -> Tensor:
    """The wave, checked to have the leads of the QRS complex."""
    check_axes("qrs", qrs, lead=2, point=1)
    check_axes(name, wave, lead=2, point=1)
    return expanded(name, wave, (*qrs.shape[:-1], wave.shape[-1]))


def _durations_ms(qrs: Tensor, qrs_s: float | Tensor, st_t_s: float | Tensor) -> list[Tensor]:
    given = {"qrs_s": qrs_s, "st_t_s": st_t_s}.items()
    return [1000 * as_times(name, x, qrs.shape[:-2], qrs)[..., None] for name, x in given]


def _gram(wave: Tensor) -> Tensor:
    return wave.double() @ wave.double().mT


def _or_nan(value: Tensor, gram: Tensor) -> Tensor:
    """`symmetric_eigen` takes a matrix with NaN for zero, which must not give a number here."""
    return or_else(gram.detach().sum((-2, -1)).isfinite(), value, torch.nan)
