"""The V-index, and the thesis's three ways to split T waves into a dominant T wave and factors.

With Ψ the T waves of one beat, Td the dominant T wave and w1 and w2 the lead factors,

    Ψ ≈ w1 Td + w2 Td′    (5-9)        V = SD(w2) / SD(w1), over the beats    (5-36)

Equation numbers are the thesis's. Several of its printed updates have misprints, so `ops.taylor`
derives each one from the least-squares objective.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from itertools import islice
from typing import Literal, NamedTuple

import torch
from torch import Tensor

from torchrepol.delineation.marks import NOT_GIVEN
from torchrepol.errors import UsageError, check_ranges
from torchrepol.functional.arguments import (
    as_lengths,
    as_mask,
    check_axes,
    check_choice,
    check_positive,
)
from torchrepol.ops import bases
from torchrepol.ops.constants import or_else
from torchrepol.ops.masked import length_mask
from torchrepol.ops.precision import precise
from torchrepol.ops.safe import safe_divide, safe_norm
from torchrepol.ops.taylor import Solution, TaylorFit

Method = Literal[1, 2, 3]
METHODS: tuple[Method, ...] = (1, 2, 3)
TwoTermBasis = Literal["polynomials", "samples"]

# Section 5.1.2.1: three rounds leave an error under 1 %.
_ROUNDS_PER_BEAT = 3
# The host asks this often whether every record has settled.
_ROUNDS_PER_CHECK = 8
# Equation 5-13: −∫Td is the height of the action potential.
_ACTION_POTENTIAL_MV = 100.0


class FitOptions(NamedTuple):
    """How the dominant T wave is fitted. The defaults are those of the default configuration.

    The thesis's own are `FitOptions.published()`. It does not say whether Method 3 shares its Td;
    one for each beat comes nearest its tables.
    """

    terms: int = 5
    """The number of Taylor terms in Method 3."""
    harmonics: int = 6
    """The number of sinusoids in the dominant T wave of Method 3."""
    shared: bool = True
    """Whether Method 3 fits one dominant T wave to all beats, or one to each."""
    balanced: bool = True
    """Whether the leads have equal weight, and each beat's own Td starts from the shared one.

    If it starts from the beat's first singular vector, as in the thesis, Td absorbs much of w2.
    """
    basis: TwoTermBasis = "polynomials"
    """The Td of Methods 1 and 2 is a sum of 14 Legendre polynomials, or free in every sample."""
    rounds: int = 5
    """The number of iterations for a shared Td, or their maximum if there is a stopping rule."""
    stop_change_ms: float = 0.0
    """Unless it is 0, that fit stops when an iteration changes the V-index by less than this."""
    stop_error_share: float = 0.0
    """Unless it is 0, Method 3 stops instead when an iteration lowers its squared error by less
    than this fraction."""

    @classmethod
    def published(cls) -> "FitOptions":
        """Give the options that follow the V-index thesis.

        Returns
        -------
        FitOptions
            The thesis's fit, in place of this project's defaults.
        """
        return cls(shared=False, balanced=False, basis="samples", rounds=2000, stop_change_ms=0.01)


class DominantT(NamedTuple):
    wave: Tensor
    w1: Tensor
    w2: Tensor


@precise("t_waves")
def dominant_t(
    t_waves: Tensor,
    *,
    fs: float,
    method: Method,
    mask: Tensor | None = None,
    lead_mask: Tensor | None = None,
    lengths: Tensor | None = None,
    options: FitOptions = FitOptions(),
) -> DominantT:
    """Split T waves into a dominant T wave Td and the lead factors w1 and w2.

    Method 1 minimizes ‖Ψ − w1 Td − w2 Td′‖ with one Td for each beat, and Method 2 with one Td for
    all beats. Method 3 minimizes ‖Ψ − Σ w_k Td⁽ᵏ⁻¹⁾‖ over five terms, with a Td made of sinusoids.

    Parameters
    ----------
    t_waves : Tensor, shape (..., beat, lead, time)
        Aligned T waves, in mV from the baseline.
    fs : float
        The sampling rate in Hz.
    method : 1, 2 or 3
        The thesis's method.
    mask : boolean Tensor, shape (..., beat), optional
        True for the beats to use. By default all are used.
    lead_mask : boolean Tensor, shape (..., lead), optional
        True for the leads to use. By default all are used.
    lengths : integer Tensor, shape (...), optional
        The number of samples in each record's T window.
    options : FitOptions
        How Td is fitted.

    Returns
    -------
    wave : Tensor, shape (..., beat, time)
        Td in mV/ms, with an integral of −100 mV. A shared Td is the same for every beat.
    w1, w2 : Tensor, shape (..., beat, lead)
        In ms and ms²; 0 for beats and leads that are left out.

    Notes
    -----
    The gradient passes through every round. Where `options` has a rule to stop a fit and that rule
    is not met within its rounds, the results are NaN.

    References
    ----------
    The V-index thesis, section 5.1.2: equations 5-9 to 5-20 (Method 1), 5-21 (Method 2), and 5-22
    to 5-35 (Method 3).

    Examples
    --------
    >>> import torchrepol as tr
    >>> t_waves, _ = tr.simulate.simulate_t_waves(seed=0, n_beats=50, fs=250)
    >>> fit = dominant_t(t_waves, fs=250, method=2)
    >>> tuple(fit.w1.shape), round(fit.wave[0].sum().item() * 1000 / 250)
    ((50, 8), -100)
    """
    fit = Fits.checked(t_waves, fs, mask, lead_mask, lengths, options).by_method(method)
    wave = fit.dominant_t.expand(-1, t_waves.shape[-3], -1)
    return DominantT(*(_as_given(each, fit, t_waves) for each in (wave, fit.w1, fit.w2)))


@precise("t_waves")
def v_index(
    t_waves: Tensor,
    *,
    fs: float,
    method: Method,
    mask: Tensor | None = None,
    lead_mask: Tensor | None = None,
    lengths: Tensor | None = None,
    options: FitOptions = FitOptions(),
) -> Tensor:
    """Estimate the SD of the ventricle's repolarization times, in each lead.

    V = SD(w2) / SD(w1) over the beats, with the lead factors of `dominant_t`. The record's V-index
    is the mean over its leads. Noise, breathing and f-waves vary from beat to beat too, and this
    ratio does not tell them from repolarization.

    Parameters
    ----------
    t_waves, fs, method, mask, lead_mask, lengths, options
        As in `dominant_t`.

    Returns
    -------
    Tensor, shape (..., lead)
        In ms; 0 for a lead that is left out, or whose w1 does not vary.

    Notes
    -----
    The gradient reaches the T waves.

    References
    ----------
    Sassi and Mainardi 2011; the V-index thesis, equation 5-36.

    Examples
    --------
    >>> import torchrepol as tr
    >>> t_waves, true_ms = tr.simulate.simulate_t_waves(seed=0, n_beats=300, fs=250)
    >>> abs(v_index(t_waves, fs=250, method=2).mean().item() / true_ms - 1) < 0.1
    True
    """
    fit = Fits.checked(t_waves, fs, mask, lead_mask, lengths, options).by_method(method)
    return _as_given(fit.by_lead_ms, fit, t_waves)


def sd_ratio(factors: Tensor, used: Tensor) -> Tensor:
    """Equation 5-36 on factors `(..., beat, lead, 2)`, which are 0 where `used` is."""
    mean = factors.sum(-3, keepdim=True) / used.sum(-3, keepdim=True).clamp(min=1)
    sd_w1, sd_w2 = safe_norm(factors - mean * used, dim=-3).unbind(-1)
    return safe_divide(sd_w2, sd_w1)


@dataclass(frozen=True, eq=False)
class LeadFactors:
    """One method's fit."""

    w1: Tensor
    """`(record, beat, lead)`, in ms."""
    w2: Tensor
    """`(record, beat, lead)`, in ms²."""
    dominant_t: Tensor
    """`(record, beat, time)` in mV/ms, with an integral of −100 mV; one beat if it is shared."""
    v_index_ms: Tensor
    """`(record,)`, the mean of `by_lead_ms` over the leads that are used."""
    settled: Tensor | None = None
    """`(record,)`: whether the rule that stops the fit was met, if there is one."""
    by_lead_ms: Tensor = NOT_GIVEN
    """`(record, lead)`, SD(w2) / SD(w1)."""
    rounds: Tensor = NOT_GIVEN
    """`(record,)`: the rounds that the fit took."""
    early_ms: Tensor | None = None
    """`(record,)`: V after three rounds, if the fit goes on until V settles."""


class _Run(NamedTuple):
    """Where the rounds of a fit have ended."""

    solution: Solution
    rounds: Tensor | int
    settled: Tensor | None = None
    early: Tensor | None = None


@dataclass(frozen=True, eq=False)
class Fits:
    """The three methods on finite T waves `(record, beat, lead, time)`. They share their work."""

    t_waves: Tensor
    fs: float
    mask: Tensor
    lead_mask: Tensor
    lengths: Tensor
    options: FitOptions

    @classmethod
    def checked(
        cls,
        t_waves: Tensor,
        fs: float,
        mask: Tensor | None,
        lead_mask: Tensor | None,
        lengths: Tensor | None,
        options: FitOptions,
    ) -> "Fits":
        """From a user's arguments, with the leading axes as one and with 0 in the padding."""
        check_axes("t_waves", t_waves, beat=1, lead=1, time=4)
        check_positive(fs=fs)
        _check_options(options)
        *batch, n_beats, n_leads, size = t_waves.shape
        mask = as_mask("mask", mask, (*batch, n_beats), t_waves).reshape(-1, n_beats)
        lead_mask = as_mask("lead_mask", lead_mask, (*batch, n_leads), t_waves).reshape(-1, n_leads)
        lengths = as_lengths("lengths", lengths, (*batch,), t_waves).reshape(-1)
        used = mask[..., None, None] & lead_mask[:, None, :, None]
        inside = used & length_mask(lengths, size)[:, None, None]
        t_waves = or_else(inside, t_waves.reshape(inside.shape), 0)
        return cls(t_waves, fs, mask, lead_mask, lengths, options)

    def by_method(self, method: Method) -> LeadFactors:
        check_choice("method", method, 1, 2, 3)
        options = self.options
        if method == 3:
            size, harmonics, terms = self.t_waves.shape[-1], options.harmonics, options.terms
            fit = self._in(bases.sinusoids(self.lengths, size, harmonics=harmonics, terms=terms))
        else:
            fit = self._two_terms

        def shared() -> _Run:
            return self._shared(fit, options.stop_error_share) if method == 3 else self._method_2

        if method == 2 or (method == 3 and options.shared):
            return self._scaled(fit, shared())
        start = shared().solution if options.balanced else None
        solution = fit.for_each_group(rounds=_ROUNDS_PER_BEAT, start=start)
        return self._scaled(fit, _Run(solution, _ROUNDS_PER_BEAT))

    @cached_property
    def _two_terms(self) -> TaylorFit:
        free = self.options.basis == "samples"
        basis = (bases.samples if free else bases.legendre)(self.lengths, self.t_waves.shape[-1])
        # Equations 5-11 to 5-17 find the first w1 and w2 in turn.
        return self._in(basis, starts_in_turn=free)

    @cached_property
    def _method_2(self) -> _Run:
        return self._shared(self._two_terms, 0.0)

    def _in(self, basis: bases.Basis, *, starts_in_turn: bool = False) -> TaylorFit:
        balanced = self.options.balanced
        return TaylorFit(
            self.t_waves, self._used, basis, balanced=balanced, starts_in_turn=starts_in_turn
        )

    def _shared(self, fit: TaylorFit, error_share: float) -> _Run:
        """One Td for all beats."""

        def log_error(solution: Solution) -> Tensor:
            return fit.squared_error(solution).log()

        def v_index_ms(solution: Solution) -> Tensor:
            return self._mean(self._by_lead_ms(fit.factors_by_round(solution.estimators))).mT

        rounds = self.options.rounds
        if error_share:
            return _until_settled(fit, rounds, log_error, -math.log1p(-error_share))._replace(
                early=None
            )
        if self.options.stop_change_ms:
            return _until_settled(fit, rounds, v_index_ms, self.options.stop_change_ms)
        return _Run(next(islice(fit.shared_rounds(), rounds - 1, None)), rounds)

    def _scaled(self, fit: TaylorFit, run: _Run) -> LeadFactors:
        """Equation 5-13 sets the scale of Td, and with it that of the factors."""
        solution, rounds = run.solution, torch.zeros_like(self.lengths) + run.rounds
        area = (solution.wave @ fit.basis.mean) * (self._duration_ms / -_ACTION_POTENTIAL_MV)
        factors = fit.factors(solution.estimators * area[..., None])
        w1, w2 = factors.unbind(-1)
        wave = safe_divide(solution.wave, area) @ fit.basis.functions
        by_lead_ms = self._by_lead_ms(factors)
        numbers = (w1, w2 * self._duration_ms, wave, self._mean(by_lead_ms), by_lead_ms)
        w1, w2, wave, mean_ms, by_lead_ms = (each.to(self.t_waves.dtype) for each in numbers)
        return LeadFactors(w1, w2, wave, mean_ms, run.settled, by_lead_ms, rounds, run.early)

    def _by_lead_ms(self, factors: Tensor) -> Tensor:
        return sd_ratio(factors, self._used) * self._duration_ms[:, 0]

    def _mean(self, by_lead: Tensor) -> Tensor:
        return by_lead.sum(-1) / self.lead_mask.sum(-1).clamp(min=1)

    @cached_property
    def _used(self) -> Tensor:
        """`(record, beat, lead, 1)`, 1 or 0."""
        return (self.mask[..., None] & self.lead_mask[:, None])[..., None].double()

    @cached_property
    def _duration_ms(self) -> Tensor:
        """`(record, 1, 1)`. The fit counts time in lengths of the window."""
        return self.lengths.clamp(min=1).double()[:, None, None] * (1000 / self.fs)


def _until_settled(
    fit: TaylorFit, rounds: int, watch: Callable[[Solution], Tensor], least_change: float
) -> _Run:
    """Each record keeps the first round that changes what is watched by under `least_change`.

    `watch` takes several rounds in place of the groups, and gives `(record, round)`.
    """
    solutions, watch = islice(fit.shared_rounds(), rounds), torch.no_grad()(watch)
    waves, watched = [], []
    while some := list(islice(solutions, _ROUNDS_PER_CHECK)):
        together = Solution(*(torch.cat(each, 1) for each in zip(*some, strict=True)))
        waves.append(together.wave)
        watched.append(watch(together))
        history = torch.cat(watched, 1)
        still = ~(history.diff().abs() >= least_change)
        if (settled := still.any(-1)).all():
            break
    last = (still.cumsum(-1) == 0).sum(-1) + settled
    wave = torch.cat(waves, 1).take_along_dim(last[:, None, None], 1)
    return _Run(fit.solution(wave), last + 1, settled, history[:, :_ROUNDS_PER_BEAT][:, -1])


def _as_given(result: Tensor, fit: LeadFactors, t_waves: Tensor) -> Tensor:
    """With the leading axes of the T waves, and NaN where the fit has not settled."""
    if fit.settled is not None:
        result = or_else(fit.settled.view(-1, *[1] * (result.ndim - 1)), result, math.nan)
    return result.reshape(*t_waves.shape[:-3], *result.shape[1:])


def _check_options(options: FitOptions) -> None:
    if not isinstance(options, FitOptions):
        raise UsageError(f"options: expected FitOptions, got {type(options).__name__}")
    check_choice("basis", options.basis, "polynomials", "samples")
    check_ranges(
        terms=(options.terms, 2, math.inf),
        harmonics=(options.harmonics, 1, math.inf),
        rounds=(options.rounds, 1, math.inf),
        stop_change_ms=(options.stop_change_ms, 0, math.inf),
        stop_error_share=(options.stop_error_share, 0, 0.999),
    )
