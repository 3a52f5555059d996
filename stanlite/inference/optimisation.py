"""The mode of a density, by L-BFGS."""

import inspect
from typing import Any

import numpy as np

from stanlite.errors import InferenceError, UsageError, warn
from stanlite.numerics import options
from stanlite.numerics.optimiser.objective import density_objective
from stanlite.numerics.optimiser.single import Limits, maximise
from stanlite.numerics.starts import Init, find_start, inits_by_chain
from stanlite.protocols import Density, Weights
from stanlite.results.optimum import Optimum


def optimize(
    density: Density,
    *,
    jacobian: bool = False,
    seed: int | None = None,
    inits: Init = None,
    iter: int = 2000,
    tol_grad: float = 1e-8,
    history_size: int = 20,
    require_converged: bool = True,
    **unknown: Any,
) -> Optimum:
    """The mode on the constrained scale or, with `jacobian`, on the unconstrained scale."""
    options.refuse_unknown(unknown, list(inspect.signature(optimize).parameters)[1:-1], "`optimize`")
    weights = Weights(jacobian=float(options.flag("jacobian", jacobian)))
    seed = options.seed_or_random(seed)
    limits = Limits(
        iterations=options.whole_number("iter", iter, 1, 2**31 - 1),
        gradient_tolerance=options.positive_number("tol_grad", tol_grad),
        history=options.whole_number("history_size", history_size, 1, 1000),
    )
    require_converged = options.flag("require_converged", require_converged)
    if density.dim == 0:
        raise UsageError("the model has no parameters to optimise")
    (init,) = inits_by_chain(inits, 1)
    start = find_start(density, init, np.random.default_rng(seed), weights)
    point, value, iterations, converged = maximise(density_objective(density, weights), start, limits)
    if not converged:
        problem = f"the optimiser did not converge in {iterations} iterations"
        hint = "raise `iter` or give `inits`; a density that is unbounded, as a funnel is, has no mode"
        if require_converged:
            raise InferenceError(problem, hint=f"{hint}; require_converged=False gives the last point")
        warn(f"{problem}: {hint}")
    return Optimum(density, point, value, converged, iterations, seed)
