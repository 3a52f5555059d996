"""Densities of independent responses, each given its own linear predictor η."""

import copy
import math
from collections.abc import Sequence
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray
from scipy import special

from stanlite.calls import checked_call
from stanlite.data.labels import Axis, axes_of
from stanlite.latent import inputs
from stanlite.latent.priors import LOG_TWO_PI, VAGUE_PRECISION, Gamma, Hyperparameters, Setting
from stanlite.numerics.arrays import require_each
from stanlite.protocols import FloatArray

_MODERATE_SIZE = Gamma(1, 0.1)


class Likelihood:
    """`fit` makes a copy that is bound to the observed responses, and only they have an η here."""

    _hyperparameters: Hyperparameters
    _y: FloatArray
    _is_quadratic = False
    _is_log_concave = True

    def initial(self) -> Sequence[float]:
        """Where the search for the likelihood's hyperparameters starts."""
        return self._hyperparameters.initial()

    def names(self) -> Sequence[str] | None:
        """A name for each of the likelihood's hyperparameters."""
        return self._hyperparameters.names()

    def log_prior(self, theta: FloatArray) -> float:
        """The log density of the likelihood's unconstrained hyperparameters `theta`, with any Jacobian."""
        return self._hyperparameters.log_prior(theta)

    def _row_axes(self) -> list[Axis]:
        """The axes of its inputs that have a value for each response."""
        return []

    def _bound(self, y: FloatArray, observed: NDArray[np.bool_]) -> Self:
        bound = copy.copy(self)
        bound._y = y[observed]
        bound._prepare(y, observed)
        return bound

    def _prepare(self, y: FloatArray, observed: NDArray[np.bool_]) -> None:
        pass

    def _spread(self) -> float:
        """A guess at the variance of η."""
        return 1.0

    def _log_density(self, eta: FloatArray, theta: FloatArray) -> Any:
        """Summed over the last axis."""
        raise NotImplementedError

    def _log_densities(self, etas: FloatArray, theta: FloatArray) -> Any:
        """The log density of each response, at each row of `etas`."""
        raise NotImplementedError

    def _slopes(self, eta: FloatArray, theta: FloatArray) -> tuple[FloatArray, FloatArray]:
        """The first derivatives, and minus the second."""
        raise NotImplementedError

    def _first_derivatives(self, etas: FloatArray, theta: FloatArray) -> FloatArray:
        """The log densities' derivatives in η, at each row. They are not finite where there is no density."""
        return self._slopes(etas, theta)[0]

    def _third_derivatives(self, eta: FloatArray, theta: FloatArray) -> FloatArray:
        raise NotImplementedError


def _require_counts(y: FloatArray, owner: str) -> None:
    is_count = np.isnan(y) | ((y >= 0) & (y == np.floor(y)))
    require_each(f"`y` of a {owner} likelihood", y, is_count, "whole numbers from 0")


class Gaussian(Likelihood):
    """The likelihood y ~ N(η, 1 / (precision * weights)).

    `precision` is a prior or a fixed value, and `weights` is one number or one for each response.
    """

    _is_quadratic = True

    @checked_call
    def __init__(self, *, precision: Setting = VAGUE_PRECISION, weights: Any = 1.0) -> None:
        self._hyperparameters, self._weights = Hyperparameters("Gaussian", precision=precision), weights

    def _row_axes(self) -> list[Axis]:
        return axes_of("weights", self._weights)

    def _prepare(self, y: FloatArray, observed: NDArray[np.bool_]) -> None:
        what = "`weights` of the Gaussian likelihood"
        weights = inputs.per_observation(what, self._weights, len(y), missing=True)
        require_each(what, weights, (weights > 0) | ~observed, "positive")
        self._weights = weights[observed]
        self._constant = float((np.log(self._weights) - LOG_TWO_PI).sum())

    def _spread(self) -> float:
        return float(self._y.var()) or 1.0

    def _log_density(self, eta: FloatArray, theta: FloatArray) -> Any:
        (log_precision,) = self._hyperparameters.all(theta)
        squares = np.square(self._y - eta) @ self._weights
        return (self._constant + len(self._y) * log_precision - np.exp(log_precision) * squares) / 2

    def _log_densities(self, etas: FloatArray, theta: FloatArray) -> Any:
        precisions = np.exp(self._hyperparameters.all(theta)[0]) * self._weights
        return (np.log(precisions) - LOG_TWO_PI - precisions * np.square(self._y - etas)) / 2

    def _slopes(self, eta: FloatArray, theta: FloatArray) -> tuple[FloatArray, FloatArray]:
        precisions = np.exp(self._hyperparameters.all(theta)[0]) * self._weights
        return precisions * (self._y - eta), precisions


class Poisson(Likelihood):
    """y ~ Poisson(exp η). The log of an exposure is an offset."""

    @checked_call
    def __init__(self) -> None:
        self._hyperparameters = Hyperparameters("Poisson")

    def _prepare(self, y: FloatArray, observed: NDArray[np.bool_]) -> None:
        _require_counts(y, "Poisson")
        # Measured from log y, the terms of a large count do not cancel.
        self._scale = np.maximum(self._y, 1)
        self._centre = np.log(self._scale)
        self._constants = self._y * self._centre - self._scale - special.gammaln(self._y + 1)
        self._constant = float(self._constants.sum())

    def _log_density(self, eta: FloatArray, theta: FloatArray) -> Any:
        gap = eta - self._centre
        return gap @ self._y - np.expm1(gap) @ self._scale + self._constant

    def _log_densities(self, etas: FloatArray, theta: FloatArray) -> Any:
        gap = etas - self._centre
        return gap * self._y - np.expm1(gap) * self._scale + self._constants

    def _slopes(self, eta: FloatArray, theta: FloatArray) -> tuple[FloatArray, FloatArray]:
        mean = np.exp(eta)
        return self._y - mean, mean

    def _third_derivatives(self, eta: FloatArray, theta: FloatArray) -> FloatArray:
        return -np.exp(eta)


class _Logistic(Likelihood):
    """y log p + failures log(1 - p) + a constant, where logit p is η less a shift."""

    def _shift_and_failures(self, theta: FloatArray) -> tuple[float, Any]:
        raise NotImplementedError

    def _constant_at(self, theta: FloatArray) -> float:
        raise NotImplementedError

    def _constants_at(self, theta: FloatArray) -> Any:
        """Each response's part of `_constant_at`."""
        raise NotImplementedError

    def _losses(self, eta: FloatArray, theta: FloatArray) -> Any:
        shift, failures = self._shift_and_failures(theta)
        logit = eta - shift
        losses = np.log1p(np.exp(-np.abs(logit))) * (self._y + failures)
        losses += np.maximum(logit, 0) * failures - np.minimum(logit, 0) * self._y
        return losses

    def _log_density(self, eta: FloatArray, theta: FloatArray) -> Any:
        return self._constant_at(theta) - self._losses(eta, theta).sum(axis=-1)

    def _log_densities(self, etas: FloatArray, theta: FloatArray) -> Any:
        return self._constants_at(theta) - self._losses(etas, theta)

    def _slopes(self, eta: FloatArray, theta: FloatArray) -> tuple[FloatArray, FloatArray]:
        shift, failures = self._shift_and_failures(theta)
        p, q = special.expit(eta - shift), special.expit(shift - eta)
        return self._y * q - failures * p, (self._y + failures) * p * q

    def _third_derivatives(self, eta: FloatArray, theta: FloatArray) -> FloatArray:
        return self._slopes(eta, theta)[1] * np.tanh((eta - self._shift_and_failures(theta)[0]) / 2)


class Binomial(_Logistic):
    """y ~ binomial(`trials`, logistic η)."""

    @checked_call
    def __init__(self, trials: Any = 1) -> None:
        self._hyperparameters, self._trials = Hyperparameters("Binomial"), trials

    def _row_axes(self) -> list[Axis]:
        return axes_of("trials", self._trials)

    def _prepare(self, y: FloatArray, observed: NDArray[np.bool_]) -> None:
        _require_counts(y, "binomial")
        what = "`trials` of the binomial likelihood"
        trials = inputs.per_observation(what, self._trials, len(y), missing=True)
        require_each(what, trials, ~observed | (trials == np.floor(trials)), "whole numbers")
        require_each("`y` of a binomial likelihood", y, ~(y > trials), "at most `trials`")
        trials = trials[observed]
        self._failures = trials - self._y
        self._constants = -special.betaln(self._y + 1, self._failures + 1) - np.log1p(trials)
        self._constant = float(self._constants.sum())

    def _constants_at(self, theta: FloatArray) -> Any:
        return self._constants

    def _shift_and_failures(self, theta: FloatArray) -> tuple[float, Any]:
        return 0.0, self._failures

    def _constant_at(self, theta: FloatArray) -> float:
        return self._constant


class NegativeBinomial(_Logistic):
    """Counts with mean exp η, and variance mean + mean² / `size`."""

    @checked_call
    def __init__(self, *, size: Setting = _MODERATE_SIZE) -> None:
        self._hyperparameters = Hyperparameters("NegativeBinomial", size=size)

    def _prepare(self, y: FloatArray, observed: NDArray[np.bool_]) -> None:
        _require_counts(y, "negative binomial")
        self._counts, self._repeats = np.unique(self._y[self._y > 0], return_counts=True)

    def _shift_and_failures(self, theta: FloatArray) -> tuple[float, Any]:
        (log_size,) = self._hyperparameters.all(theta)
        return log_size, math.exp(log_size)

    def _constant_at(self, theta: FloatArray) -> float:
        size = self._shift_and_failures(theta)[1]
        return -float((special.betaln(self._counts, size) + np.log(self._counts)) @ self._repeats)

    def _constants_at(self, theta: FloatArray) -> Any:
        size, counts = self._shift_and_failures(theta)[1], np.maximum(self._y, 1)
        return np.where(self._y > 0, -special.betaln(counts, size) - np.log(counts), 0.0)
