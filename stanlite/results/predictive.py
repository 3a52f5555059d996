"""The pointwise likelihood, as draws need it for WAIC and cross-validation."""

from collections.abc import Mapping
from typing import Any, NoReturn, Protocol

from stanlite.errors import UnsupportedError
from stanlite.protocols import FloatArray, Pointwise


class Likelihood(Protocol):
    @property
    def observed(self) -> Mapping[str, Any]:
        """The observations by name."""

    def pointwise(self, points: FloatArray) -> Pointwise:
        """At each row of `points`. Raises `UnsupportedError` if the terms do not separate by observation."""


class NoLikelihood:
    """That of a density which is not a program."""

    @property
    def observed(self) -> Mapping[str, Any]:
        return {}

    def pointwise(self, points: FloatArray) -> Pointwise:
        return Pointwise({})


class UnsavedLikelihood(NoLikelihood):
    """That of draws which were loaded without their program's data."""

    def pointwise(self, points: FloatArray) -> NoReturn:
        raise UnsupportedError(
            "a saved evidence does not keep the data, so the likelihood of each observation is not known",
            hint="give the name of a generated quantity that holds it",
        )


def likelihood_of(density: object) -> Likelihood:
    likelihood: Likelihood = getattr(density, "likelihood", NoLikelihood())
    return likelihood
