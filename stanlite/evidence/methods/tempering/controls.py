"""An expectation with control variates, which cross-validation chooses."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np
from numpy.typing import ArrayLike

from stanlite.calls import checked_call
from stanlite.data.labels import require_paired
from stanlite.errors import InferenceError, UsageError
from stanlite.evidence.methods.tempering import arrays
from stanlite.evidence.methods.tempering.arrays import Indices, Sample
from stanlite.evidence.methods.tempering.functionals import FittedFunctional, fit_functional
from stanlite.evidence.methods.tempering.kernels import Kernel
from stanlite.evidence.methods.tempering.polynomials import (
    FittedPolynomial,
    Polynomial,
    fit_polynomial,
    obstacle,
)
from stanlite.numerics.options import flag, whole_number
from stanlite.protocols import FloatArray

Option = Polynomial | Kernel
Options = Option | Sequence[Option]
Control = FittedPolynomial | FittedFunctional
LASSO = Polynomial()


@dataclass(frozen=True, slots=True)
class Expectation:
    """A mean with control variates: its `estimate`, and the fit behind it, whose intercept is `constant`.

    `option` is the one chosen, with its order or parameters filled in, and `cross_validation` has each one
    tried with its held-out mean squared error. `mse` is the variance of the integrand about the fit on the
    draws that evaluate; for a kernel that interpolates them all, each is left out in turn. `fitted` has the fit
    at those draws, and `num_select` counts the `coefficients` that are not zero. For a kernel, `ksd` is the
    Stein discrepancy of the weighted knots, and `bound_const` the interpolant's norm.
    """

    estimate: float
    mse: float
    option: Option
    num_select: int
    constant: float = field(repr=False)
    coefficients: FloatArray = field(compare=False, repr=False)
    fitted: FloatArray = field(compare=False, repr=False)
    cross_validation: tuple[tuple[Option, float], ...] = field(repr=False)
    ksd: float | None = field(default=None, repr=False)
    bound_const: float | None = field(default=None, repr=False)


@checked_call
def expectation(
    integrand: ArrayLike,
    samples: ArrayLike,
    scores: ArrayLike,
    *,
    options: Options = LASSO,
    log_weights: ArrayLike | None = None,
    est_inds: ArrayLike | None = None,
    folds: int = 5,
    integrand_logged: bool = False,
) -> Expectation:
    """The mean of `integrand` (N) at `samples` (N, d), where the log density has the gradients `scores`.

    Several `options` are compared on `folds` folds. The draws `est_inds`, counted from 0, only fit the control
    variates, and the rest only evaluate them; by default all do both. With `integrand_logged`, the integrand
    and the estimate are logarithms, and the fit is of the integrand divided by its largest value.

    `log_weights` are the draws' log importance weights, if they have any. Returns an `Expectation`.
    """
    points, slopes = arrays.draws_and_scores(samples, scores)
    require_paired(
        integrand=(integrand, "n"),
        samples=(samples, "nd"),
        scores=(scores, "nd"),
        log_weights=(log_weights, "n"),
    )
    shape = (len(points),)
    logs = (
        np.zeros(shape) if log_weights is None else arrays.reals("log_weights", log_weights, shape, logs=True)
    )
    values = arrays.reals("integrand", integrand, shape, logs=flag("integrand_logged", integrand_logged))
    chooser, weights = Chooser.checked(options, folds, est_inds, len(points)), arrays.weights_from(logs)
    if not integrand_logged:
        return chooser.expectation(Sample(points, slopes, values, weights))
    top = float(np.nan_to_num(values.max()))
    found = chooser.expectation(Sample(points, slopes, np.exp(values - top), weights))
    if not found.estimate > 0:
        raise InferenceError(
            "the estimate is not positive, so it has no logarithm", hint="use `Polynomial(0)`"
        )
    return replace(found, estimate=top + math.log(found.estimate))


@dataclass(frozen=True, slots=True)
class Chooser:
    """The user's options for control variates, checked."""

    options: tuple[Option, ...]
    folds: int = 5
    fitting: Indices | None = None

    @classmethod
    def checked(cls, options: object, folds: object, est_inds: ArrayLike | None, count: int) -> "Chooser":
        listed = tuple(options) if isinstance(options, list | tuple) else (options,)
        if not listed or not all(isinstance(option, Option) for option in listed):
            raise UsageError(f"`options` must be a Polynomial, a Kernel or a list of them, not {options!r}")
        fitting = None if est_inds is None else arrays.indices("est_inds", est_inds, count)
        if fitting is not None and len(fitting) == count:
            raise UsageError(
                "`est_inds` leaves no draws to evaluate", hint="leave it out to use all for both"
            )
        return cls(listed, whole_number("folds", folds, 2), fitting)

    def expectation(self, sample: Sample) -> Expectation:
        fitting = testing = sample
        if self.fitting is not None:
            fitting, testing = (
                sample[self.fitting],
                sample[np.setdiff1d(np.arange(len(sample)), self.fitting)],
            )
        control, errors = self.fit(fitting)
        fitted = control.constant + control.at(testing.points, testing.scores)
        shift = float(testing.mean(testing.values - fitted))
        mse = float(testing.mean((testing.values - fitted - shift) ** 2))
        ksd = norm = None
        if isinstance(control, FittedFunctional):
            ksd, norm = control.discrepancy, control.norm
            if self.fitting is None:
                shift, mse = 0.0, control.left_out_error
        estimate, kept = control.constant + shift, int(np.count_nonzero(control.coefficients))
        return Expectation(
            estimate,
            mse,
            control.option,
            kept,
            control.constant,
            control.coefficients,
            fitted,
            errors,
            ksd,
            norm,
        )

    def fit(self, sample: Sample) -> tuple[Control, tuple[tuple[Option, float], ...]]:
        """The best option's fit, and the cross-validated errors if there was a choice."""
        sample = sample[sample.weights > 0]
        options = [_capped(option) for option in self.options]
        if len(options) == 1 and not _is_open(options[0]):
            return _fit(options[0], sample), ()
        errors: list[tuple[Option, float]] = []
        for option in options:
            if isinstance(option, Polynomial) and _is_open(option):
                errors += self._rising_orders(option, sample)
            else:
                errors.append((option, self._error(option, sample)))
        return _fit(min(errors, key=lambda pair: pair[1])[0], sample), tuple(errors)

    def _rising_orders(self, option: Polynomial, sample: Sample) -> list[tuple[Option, float]]:
        """Order 1 does nothing for an even integrand, so its failure alone does not end the search."""
        errors: list[tuple[Option, float]] = []
        while option.polyorder_max is None or len(errors) <= option.polyorder_max:
            trial = replace(option, polyorder=len(errors))
            errors.append((trial, self._error(trial, sample)))
            *earlier, last = (error for _, error in errors)
            if trial.polyorder >= 2 and not 1e-24 * earlier[0] < last < min(earlier):
                break
        return errors

    def _error(self, option: Option, sample: Sample) -> float:
        parts = arrays.held_out(len(sample), self.folds)
        sizes = len(sample), len(sample) - max(int(out.sum()) for out in parts)
        if isinstance(option, Polynomial) and any(obstacle(option, n, sample.points.shape[1]) for n in sizes):
            return math.inf
        residuals = np.empty(len(sample))
        for out in parts:
            control, rest = _fit(option, sample[~out]), sample[out]
            residuals[out] = rest.values - control.constant - control.at(rest.points, rest.scores)
        return float(sample.mean(residuals**2))


def _is_open(option: Option) -> bool:
    return isinstance(option, Polynomial) and option.polyorder == math.inf


def _capped(option: Option) -> Option:
    if isinstance(option, Kernel) or option.polyorder_max is None or _is_open(option):
        return option
    return replace(option, polyorder=min(option.polyorder, option.polyorder_max))


def _fit(option: Option, sample: Sample) -> Control:
    if not len(sample):
        raise UsageError("the draws that fit the control variates have no weight")
    return (
        fit_polynomial(option, sample) if isinstance(option, Polynomial) else fit_functional(option, sample)
    )
