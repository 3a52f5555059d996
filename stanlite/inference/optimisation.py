"""The mode of a density, by L-BFGS."""

import inspect
import math
from typing import Any

import numpy as np

from stanlite.errors import InferenceError, UsageError, warn
from stanlite.numerics import options
from stanlite.numerics.starts import Init, find_start, inits_by_chain
from stanlite.protocols import Density, FloatArray, Weights
from stanlite.results.optimum import Optimum

_RESTARTS = 50
_RUNAWAY = 1e100
_NEGLIGIBLE_GAIN = 1e-5  # In the log density: about 0.005 posterior standard deviations from the mode.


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
    limit = options.whole_number("iter", iter, 1, 2**31 - 1)
    control = {
        "gtol": options.positive_number("tol_grad", tol_grad),
        "maxcor": options.whole_number("history_size", history_size, 1, 1000),
    }
    require_converged = options.flag("require_converged", require_converged)
    if density.dim == 0:
        raise UsageError("the model has no parameters to optimise")
    (init,) = inits_by_chain(inits, 1)
    start = find_start(density, init, np.random.default_rng(seed), weights)
    with np.errstate(all="ignore"):
        point, value, iterations, converged = _climb(density, weights, start, limit, control)
    if not converged:
        problem = f"the optimiser did not converge in {iterations} iterations"
        hint = "raise `iter` or give `inits`; a density that is unbounded, as a funnel is, has no mode"
        if require_converged:
            raise InferenceError(problem, hint=f"{hint}; require_converged=False gives the last point")
        warn(f"{problem}: {hint}")
    return Optimum(density, point, value, converged, iterations, seed)


def climb_from(density: Density, start: FloatArray) -> FloatArray | None:
    """The mode on the unconstrained scale that lies uphill, if there is one."""
    with np.errstate(all="ignore"):
        point, _, _, converged = _climb(density, Weights(), start, 2000, {"gtol": 1e-8, "maxcor": 20})
    return point if converged else None


def _climb(
    density: Density, weights: Weights, point: FloatArray, limit: int, control: dict[str, float]
) -> tuple[FloatArray, float, int, bool]:
    """L-BFGS, restarted on rescaled coordinates until neither it nor a scaled gradient step can gain."""
    from scipy.optimize import minimize

    def evaluate(at: FloatArray) -> tuple[float, FloatArray]:
        terms, gradients = density.terms_and_gradients(at[None], weights)
        finite = np.isfinite(terms[0, 0]) and np.isfinite(gradients).all()
        return (float(terms[0, 0]), gradients[0]) if finite else (-math.inf, np.zeros_like(at))

    def loss(step: FloatArray) -> tuple[float, FloatArray]:
        there, slope = evaluate(point + scale * step)
        # SciPy's line search takes an infinity for convergence, but backs off from a finite rise.
        return (value - there if there > -math.inf else 1.0), -scale * slope

    value, scale, iterations = evaluate(point)[0], np.ones_like(point), 0
    for _ in range(_RESTARTS):
        settings = control | {"maxiter": limit - iterations, "maxfun": 2**31 - 1, "ftol": 1e-14, "maxls": 50}
        found = minimize(loss, np.zeros_like(point), jac=True, method="L-BFGS-B", options=settings)
        iterations += found.nit
        previous, moved = value, point + scale * found.x
        if evaluate(moved)[0] >= value:
            point = moved
        value, gradient = evaluate(point)
        if max(abs(value), np.abs(point).max()) > _RUNAWAY:
            break
        scale = _local_scales(density, weights, point, gradient)
        promised = 0.5 * np.sum((scale * gradient) ** 2)
        if max(value - previous, promised) < _NEGLIGIBLE_GAIN:
            return point, value, iterations, True
        if iterations >= limit:
            break
        if value == previous:  # Stuck at a kink, or at an edge of the support.
            steps = np.geomspace(1e-8, 1, 17)[:, None] * (scale**2 * gradient)
            gains = density.terms(point + steps, weights)[:, 0] - value
            return point, value, iterations, bool(np.nanmax(gains) < _NEGLIGIBLE_GAIN and promised < 1)
    return point, value, iterations, False


def _local_scales(density: Density, weights: Weights, point: FloatArray, gradient: FloatArray) -> FloatArray:
    """Each coordinate's conditional standard deviation, from the curvature; 1 where that says nothing."""
    steps = 1e-6 * (1e-3 + np.abs(point))
    curvature = np.empty_like(point)
    for block in np.array_split(np.arange(len(point)), -(-len(point) // 64)):
        rows = np.arange(len(block))
        points = np.tile(point, (len(block), 1))
        points[rows, block] += steps[block]
        terms, slopes = density.terms_and_gradients(points, weights)
        change = np.where(np.isfinite(terms[:, 0]), gradient[block] - slopes[rows, block], 0.0)
        curvature[block] = change / steps[block]
    usable = np.isfinite(curvature) & (curvature > 0)
    # Near a bound the density flattens, and its curvature would promise a huge step.
    return np.where(usable, np.minimum(np.abs(curvature) ** -0.5, 1e3 * (1 + np.abs(point))), 1.0)
