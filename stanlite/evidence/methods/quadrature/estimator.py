"""The evidence by iterative quadrature: its options, its start, and the verdict on its answer."""

import math
import time
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from stanlite.errors import InferenceError, UsageError
from stanlite.evidence.methods.laplace.estimator import common_record, draws_wanted, refuse_large
from stanlite.evidence.methods.laplace.integrands import Integrand, ModelIntegrand, Start
from stanlite.evidence.methods.laplace.reweighting import Reweighted, better_proposal, reweight
from stanlite.evidence.methods.quadrature import grids
from stanlite.evidence.methods.quadrature.refinement import (
    Limits,
    Progress,
    refine_by_component,
    refine_on_grids,
)
from stanlite.evidence.plan import Plan
from stanlite.numerics import options
from stanlite.numerics.normal_approximation import (
    Normal,
    covariance_factor,
    normal_at_mode,
    triangular_root,
)
from stanlite.numerics.optimiser.objective import axis_scales
from stanlite.protocols import Density, FloatArray
from stanlite.results.approximations import QuadratureFit
from stanlite.results.evidence import Estimate

_GRIDS = {
    "product": (grids.product_grid, grids.product_size),
    "sparse": (grids.sparse_grid, grids.sparse_size),
}
_MOST_NUMBERS = 2**26  # In a grid: half a gigabyte.


def quadrature(density: Density, plan: Plan, **settings: Any) -> Estimate:
    return integrate(ModelIntegrand(density, plan), plan, **settings)


def integrate(
    integrand: Integrand,
    plan: Plan,
    *,
    algorithm: str = "auto",
    order: int = 3,
    max_order: int = 100,
    max_nodes: int = 2_000_000,
    iter: int = 100,
    mean_tolerance: float = 1e-3,
    covariance: ArrayLike | None = None,
    resample: bool = True,
    samples: int | None = None,
) -> Estimate:
    """The integral by quadrature. The first grid lies at the mode or, given a `covariance`, at the start."""
    began, count, dim = time.monotonic(), draws_wanted(resample, samples), len(integrand.names)
    order = options.whole_number("order", order, 3, grids.HIGHEST_ORDER)
    orders = range(order, 1 + options.whole_number("max_order", max_order, order, grids.HIGHEST_ORDER))
    asked = options.one_of("algorithm", algorithm, ("auto", *_GRIDS, "componentwise"))
    most = min(options.whole_number("max_nodes", max_nodes, 1), _MOST_NUMBERS // dim)
    _affordable(asked, dim, orders, most, "`max_nodes`, or memory")
    iterations = options.whole_number("iter", iter, 1)
    limits = Limits(order, orders[-1], iterations, options.positive_number("mean_tolerance", mean_tolerance))
    refuse_large(integrand)
    factor = None if covariance is None else covariance_factor("covariance", covariance, dim)
    starting_point = integrand.starting_point()
    start = (
        _natural_start(integrand, starting_point) if factor is None else Normal(starting_point.point, factor)
    )
    most = min(most, _nodes_in_time(integrand, start, plan))
    algorithm, last_order = _affordable(asked, dim, orders, most, "what `max_seconds` allows")

    notes = []
    if algorithm in _GRIDS:
        state = refine_on_grids(
            integrand, start, _GRIDS[algorithm][0], limits._replace(last_order=last_order), plan
        )
        proposal = state.normal if state.converged or algorithm == "product" else start
        if (asked, algorithm, state.converged) == ("auto", "sparse", False):
            algorithm = "componentwise"
            notes.append("a sparse grid did not converge, so the moments are componentwise")
    if algorithm not in _GRIDS:
        scales = 1 / np.linalg.norm(np.linalg.inv(start.factor), axis=0)
        state = refine_by_component(integrand, start.mean, scales, limits, plan)
        # Conditional variances are too small under correlation, so the shape comes from elsewhere.
        nearer = starting_point._replace(point=state.normal.mean)
        proposal = Normal(
            nearer.point, (start if factor is None else _natural_start(integrand, nearer)).factor
        )
    if algorithm != "product" and count and (rival := _fit_to(starting_point.draws)):
        proposal = better_proposal(integrand, (proposal, rival), plan.random)
    stands_alone = state.converged and algorithm in _GRIDS
    sampled = (
        reweight(integrand, proposal, plan, count, starting_point.draws, to_target=not stands_alone)
        if count
        else None
    )
    if sampled and algorithm == "product" and state.is_capped and last_order < orders[-1]:
        state.converged = True
        notes.append(f"the moments settled at order {last_order}, and a finer grid would be too large")
    means = np.array(state.means)
    log_likelihoods = integrand.log_likelihood(means)
    fit = QuadratureFit(
        **common_record(integrand, plan, start.mean, state.normal, sampled, began),
        algorithm=algorithm,
        converged=state.converged,
        iterations=len(means) - 1,
        order=state.order,
        mean_change=state.change,
        integral_change=state.error,
        grid_log_integral=state.integral,
        mean_history=means,
        deviance_history=None if log_likelihoods is None else -2 * log_likelihoods,
        nodes=state.nodes,
        weights=state.weights,
        masses=state.masses,
    )
    value, error, problems, source = _verdict(fit, sampled, stands_alone, plan)
    problems = [*starting_point.problems, *_why_unconverged(state, algorithm, limits, plan), *problems]
    record = (sampled if sampled and not stands_alone else state).convergence
    return Estimate(
        value, error, tuple(problems), (*state.notes, *notes, source), details=fit, convergence=record
    )


def _affordable(algorithm: str, dim: int, orders: range, most: int, limit: str) -> tuple[str, int]:
    """The algorithm, and the highest of `orders` whose grid has at most so many nodes."""
    if algorithm == "componentwise":
        return algorithm, orders[-1]
    third = orders[:3][-1]  # A sparse grid's convergence takes three orders.
    if algorithm == "auto":  # A product's weights are positive, which makes it the steadier.
        algorithm = "product" if grids.product_size(dim, orders[0]) <= most / 3 else "sparse"
    size_of, needed = _GRIDS[algorithm][1], third if algorithm == "sparse" else orders[0]
    if (size := size_of(dim, needed)) > most:
        shown = f"{size:,}" if size < 10**12 else f"about 10^{math.log10(size):.0f}"
        other = "sparse" if grids.sparse_size(dim, third) <= most else "componentwise"
        raise UsageError(
            f"a {algorithm} grid of order {needed} in {dim} dimensions has {shown} nodes, and the limit is "
            f"{most:,} ({limit})",
            hint=f'use algorithm="{other}", or method="auto"',
        )
    return algorithm, next((order - 1 for order in orders if size_of(dim, order) > most), orders[-1])


def _nodes_in_time(integrand: Integrand, start: Normal, plan: Plan) -> int:
    """A grid cannot be cut short, so none may need more than a fifth of the budget."""
    points, seconds = start.at(np.random.default_rng(0).standard_normal((200, len(start.mean)))), []
    for _ in range(2):
        began = time.perf_counter()
        integrand.log_density(points)
        seconds.append(max(time.perf_counter() - began, 1e-6))
    return int(len(points) * plan.max_seconds / 5 / min(seconds))


def _natural_start(integrand: Integrand, starting_point: Start) -> Normal:
    if (at_mode := normal_at_mode(integrand.objective, starting_point.point)) is not None:
        return at_mode
    return _fit_to(starting_point.draws) or Normal(
        starting_point.point, np.diag(axis_scales(integrand.objective, starting_point.point))
    )


def _fit_to(draws: FloatArray | None) -> Normal | None:
    if draws is None or len(draws) < 4 * draws.shape[1]:
        return None
    mean = draws.mean(axis=0)
    return Normal(mean, triangular_root(draws - mean) / math.sqrt(len(draws)))


def _why_unconverged(state: Progress, algorithm: str, limits: Limits, plan: Plan) -> list[str]:
    if state.converged:
        return []
    if algorithm in _GRIDS and state.integral is None:
        fault = "the grid gave no positive integral and covariance"
    elif algorithm in _GRIDS and len(state.integrals) < 3:
        fault = "fewer than three orders gave an integral"
    elif state.error is not None and state.error > plan.target:
        fault = f"the log integral changed by {state.error:.2g} between orders"
    else:
        fault = f"the moments last moved by {state.change:.2g} standard deviations"
    limit = "`max_order` or `max_nodes`"
    if len(state.means) > limits.iterations:
        limit = "`iter`"
    elif plan.out_of_time():
        limit = "`max_seconds`"
    return [
        f'quadrature has not converged by order {state.order}, as {fault}: raise {limit}, or use method="auto"'
    ]


def _verdict(
    fit: QuadratureFit, sampled: Reweighted | None, stands_alone: bool, plan: Plan
) -> tuple[float, float | None, list[str], str]:
    """The value, its error, the problems with it, and a note of where it comes from."""
    value, error = fit.grid_log_integral, fit.integral_change
    if sampled is not None and sampled.value == -math.inf:
        raise InferenceError("the density is zero all around the quadrature's mean", hint='use method="auto"')
    if sampled is not None and not stands_alone:
        source = f"the value is from importance sampling around the quadrature's mean (Pareto k {sampled.pareto_k:.2f})"
        return sampled.value, sampled.std_error, sampled.problems or plan.shortfall(sampled.std_error), source
    if value is None:
        problem = (
            "nothing has checked this approximation, which correlation makes too low: leave `resample` on"
        )
        return fit.laplace_log_integral, None, [problem], "the value is the Laplace-Metropolis approximation"
    problems = [] if sampled is None else list(sampled.problems)
    if sampled is not None and abs(sampled.value - value) > 4 * sampled.std_error + 2 * max(
        error or 0, plan.target / 2
    ):
        problems.append(
            f"importance sampling differs from the grid by {sampled.value - value:.2g} ± {sampled.std_error:.2g}, "
            'so the grid misses something: use method="auto"'
        )
    source = f"the value is from a {fit.algorithm} grid of order {fit.order}, with {len(fit.weights):,} nodes"
    return (
        value,
        error,
        problems,
        source + ("" if error is None else "; the error is the change between orders"),
    )
