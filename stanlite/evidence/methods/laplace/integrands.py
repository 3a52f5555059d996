"""What quadrature and Laplace's method integrate: a model's density, or a function in Python."""

from collections.abc import Callable
from functools import cached_property, partial
from typing import Any, NamedTuple, Protocol

import numpy as np

from stanlite.errors import InferenceError, warn
from stanlite.evidence.plan import Plan
from stanlite.evidence.posterior.search import search_modes
from stanlite.numerics.optimiser.objective import Objective, density_objective
from stanlite.numerics.starts import find_start
from stanlite.protocols import POSTERIOR, Density, FloatArray, Smooth
from stanlite.results.predictive import Likelihood, likelihood_of

OTHER_MODES = 'the posterior has other modes, and this is the integral around one: use method="auto"'


class Start(NamedTuple):
    """Where to start. `draws` are from the posterior, if there is a sampler for it."""

    point: FloatArray
    draws: FloatArray | None
    problems: list[str]


class Integrand(Protocol):
    """A log density on unconstrained coordinates. Points are rows."""

    objective: Objective  # For finding modes.
    find_likelihood: Callable[[], Likelihood] | None  # By observation. None if that is not known.

    @property
    def names(self) -> tuple[str, ...]: ...

    def starting_point(self) -> Start:
        """The start, and what a search for other modes found."""

    def log_density(self, points: FloatArray) -> FloatArray:
        """Minus infinity where there is none."""

    def log_likelihood(self, points: FloatArray) -> FloatArray | None:
        """The log likelihood at each point, or None if it is not known."""

    def variables(self, points: FloatArray, seed: int) -> dict[str, Any]:
        """The constrained parameters and the monitored quantities."""


def _hessian_products(density: Smooth, point: FloatArray, directions: FloatArray) -> FloatArray:
    return np.asarray(density.hessian_products(point[None], directions, POSTERIOR)[2][0])


class ModelIntegrand:
    def __init__(self, density: Density, plan: Plan) -> None:
        self._density, self._threads, self._plan = density, plan.threads, plan
        self.objective = density_objective(density, POSTERIOR)
        if isinstance(density, Smooth):
            self.objective = self.objective._replace(hessian_products=partial(_hessian_products, density))
        self.find_likelihood: Callable[[], Likelihood] | None = partial(likelihood_of, density)

    @cached_property
    def names(self) -> tuple[str, ...]:
        return self._density.coordinate_names

    def starting_point(self) -> Start:
        given = None
        if self._plan.inits is not None:
            given = find_start(self._density, self._plan.inits, self._plan.random, POSTERIOR)
        search = search_modes(self._density, self._plan)
        draws = search.modes[0].points
        if not np.isfinite(heights := self.log_density(draws)).any():
            raise InferenceError("the density is zero at the posterior's draws")
        problems = list(search.survey.problems) if search.has_one_mode else [OTHER_MODES]
        return Start(draws[heights.argmax()] if given is None else given, draws, problems)

    def log_density(self, points: FloatArray) -> FloatArray:
        threads = self._threads if points.size > 50_000 else 1
        values = self._density.terms(points, POSTERIOR, threads)[:, 0]
        return np.where(values < np.inf, values, -np.inf)

    def log_likelihood(self, points: FloatArray) -> FloatArray:
        return self._density.terms(points, POSTERIOR)[:, 2]

    def variables(self, points: FloatArray, seed: int) -> dict[str, Any]:
        return self._density.variables(points, derived=True, seed=seed, report=warn)
