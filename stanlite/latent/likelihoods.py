"""Densities of independent responses, each given its own linear predictor η."""

import copy
import math
from collections.abc import Sequence
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray
from scipy import special

from stanlite.calls import checked_call
from stanlite.compiler.sites import SiteFunction
from stanlite.data.labels import Axis, axes_of
from stanlite.latent import inputs
from stanlite.latent.priors import LOG_TWO_PI, VAGUE_PRECISION, Gamma, Hyperparameters, Setting
from stanlite.numerics.arrays import require_each
from stanlite.numerics.linear_forms import LinearForms, Sites, of_factors
from stanlite.protocols import FloatArray

_MODERATE_SIZE = Gamma(1, 0.1)


class Likelihood:
    """`fit` makes a copy that is bound to the observed responses, and only they have an η here."""

    _hyperparameters: Hyperparameters
    _y: FloatArray
    _constants: Any = 0.0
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

    def _shared(self, theta: FloatArray) -> Sequence[float]:
        """What the sites read of the hyperparameters."""
        return self._hyperparameters.all(theta)

    def _weights_if_normal(self) -> FloatArray | None:
        """For a normal one, each response's precision over the one shared value. Any other has `_sites`."""
        return None

    def _sites(self, predictors: LinearForms, shared: LinearForms) -> Sites:
        """Each response's log density, less its constant."""
        raise NotImplementedError

    def _formula(self, text: str, predictors: LinearForms, shared: LinearForms, **data: FloatArray) -> Sites:
        """Sites from Stan text in `eta`, the `data`, and any one shared value `s`."""
        kinds = {
            "eta": "predictor",
            **dict.fromkeys("s" * shared.size, "shared"),
            **dict.fromkeys(data, "data"),
        }
        source = f"real site__({', '.join(f'real {name}' for name in kinds)}) {{ return {text}; }}"
        table = np.array(list(data.values()), float)
        return Sites(
            SiteFunction(source, tuple(kinds.values())),
            predictors.size,
            table,
            predictors,
            of_factors([]),
            shared,
        )

    def _constants_at(self, theta: FloatArray) -> Any:
        """Each response's."""
        return self._constants

    def _constant_at(self, theta: FloatArray) -> float:
        return float(np.sum(self._constants_at(theta)))

    def _require_density(self, eta: FloatArray, theta: FloatArray) -> None:
        """Raises the error of any response whose density fails."""


def _require_counts(y: FloatArray, owner: str) -> None:
    is_count = np.isnan(y) | ((y >= 0) & (y == np.floor(y)))
    require_each(f"`y` of a {owner} likelihood", y, is_count, "whole numbers from 0")


class Gaussian(Likelihood):
    """The likelihood y ~ N(η, 1 / (precision * weights)).

    `precision` is a prior or a fixed value, and `weights` is one number or one for each response.
    """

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
        self._constants = (np.log(self._weights) - LOG_TWO_PI) / 2

    def _spread(self) -> float:
        return float(self._y.var()) or 1.0

    def _shared(self, theta: FloatArray) -> Sequence[float]:
        return list(np.exp(self._hyperparameters.all(theta)))

    def _weights_if_normal(self) -> FloatArray | None:
        return np.asarray(self._weights)

    def _constants_at(self, theta: FloatArray) -> Any:
        return self._constants + self._hyperparameters.all(theta)[0] / 2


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

    def _sites(self, predictors: LinearForms, shared: LinearForms) -> Sites:
        text = "(eta - centre) * y - expm1(eta - centre) * scale"
        return self._formula(text, predictors, shared, y=self._y, centre=self._centre, scale=self._scale)


class Binomial(Likelihood):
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

    def _sites(self, predictors: LinearForms, shared: LinearForms) -> Sites:
        text = "-y * log1p_exp(-eta) - failures * log1p_exp(eta)"
        return self._formula(text, predictors, shared, y=self._y, failures=self._failures)


class NegativeBinomial(Likelihood):
    """Counts with mean exp η, and variance mean + mean² / `size`."""

    @checked_call
    def __init__(self, *, size: Setting = _MODERATE_SIZE) -> None:
        self._hyperparameters = Hyperparameters("NegativeBinomial", size=size)

    def _prepare(self, y: FloatArray, observed: NDArray[np.bool_]) -> None:
        _require_counts(y, "negative binomial")
        self._counts, self._repeats = np.unique(self._y[self._y > 0], return_counts=True)

    def _sites(self, predictors: LinearForms, shared: LinearForms) -> Sites:
        return self._formula(
            "-y * log1p_exp(s - eta) - exp(s) * log1p_exp(eta - s)", predictors, shared, y=self._y
        )

    def _constant_at(self, theta: FloatArray) -> float:
        size = math.exp(self._shared(theta)[0])
        return -float((special.betaln(self._counts, size) + np.log(self._counts)) @ self._repeats)

    def _constants_at(self, theta: FloatArray) -> Any:
        size, counts = math.exp(self._shared(theta)[0]), np.maximum(self._y, 1)
        return np.where(self._y > 0, -special.betaln(counts, size) - np.log(counts), 0.0)
