"""A user's component or likelihood, called so that any fault is reported under its name."""

import math
from typing import Any

import numpy as np

from stanlite.errors import DataError, EvaluationError, StanliteError
from stanlite.inference.nested_laplace.undefined import Undefined, at
from stanlite.latent.component import is_built_in
from stanlite.numerics.arrays import finite_reals
from stanlite.protocols import FloatArray


class Part:
    """Something with a prior on its own θ. `title` is as in "component `trend`"."""

    def __init__(self, title: str, prefix: str, source: Any) -> None:
        self.title, self.source = title, source
        initial = self.call("initial")
        self.initial = np.atleast_1d(
            finite_reals(f"`initial` of {title}", () if initial is None else initial)
        )
        if self.initial.ndim != 1:
            raise DataError(f"`initial` of {title} must be a vector, but has shape {self.initial.shape}")
        names = self.call("names")
        names = [f"theta[{k}]" for k in range(len(self.initial))] if names is None else np.atleast_1d(names)
        if not len(names) == len(set(names)) == len(self.initial):
            raise DataError(f"{title} has {len(self.initial)} hyperparameters, and each needs its own name")
        self.names = [f"{prefix}.{name}" for name in names]
        self.is_normalised = is_built_in(source) and source._hyperparameters.are_normalised
        if self.log_prior(self.initial) == -math.inf:
            raise DataError(f"the prior of {title} is zero where it starts,{at(self.initial)}")

    def call(self, method: str, theta: FloatArray | None = None) -> Any:
        """A method with no arguments may be a plain attribute."""
        try:
            found = getattr(self.source, method)
            if theta is not None:
                return found(theta.copy())
            return found() if callable(found) else found
        except Exception as error:
            raise self.failure(f"`{method}`", theta, error) from error

    def failure(self, action: str, theta: FloatArray | None, error: Exception) -> EvaluationError:
        where = f"{self.title}: {action} failed{'' if theta is None else at(theta)}"
        kind = (
            Undefined
            if isinstance(error, ArithmeticError | ValueError | EvaluationError)
            else EvaluationError
        )
        if isinstance(error, StanliteError):
            return kind(f"{where}: {error.problem}", error.location, error.hint)
        return kind(f"{where}: {type(error).__name__}: {error}")

    def number(self, method: str, theta: FloatArray, value: Any) -> float:
        try:
            number = float(value if isinstance(value, float | int) else np.asarray(value).item())
        except (TypeError, ValueError):
            raise DataError(f"`{method}` of {self.title} must give one number, not {value!r}") from None
        if not number < math.inf:
            raise Undefined(f"`{method}` of {self.title} is {number}{at(theta)}")
        return number

    def log_prior(self, theta: FloatArray) -> float:
        return self.number("log_prior", theta, self.call("log_prior", theta)) if len(theta) else 0.0
