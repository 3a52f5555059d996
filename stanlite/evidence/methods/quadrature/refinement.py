"""The iterations of adaptive Gauss-Hermite quadrature (Naylor and Smith 1982).

The moments of the posterior on one grid place the next. When they settle, the order goes up.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from stanlite.evidence.convergence import from_points
from stanlite.evidence.methods.laplace.integrands import Integrand
from stanlite.evidence.methods.quadrature.grids import Grid, line_rule
from stanlite.evidence.plan import Plan
from stanlite.numerics.logs import rounding_of
from stanlite.numerics.normal_approximation import Normal, normal_at_mode
from stanlite.protocols import FloatArray
from stanlite.results.curves import Convergence

_BLOCK = 2**20  # Numbers at a time.
_ROUGHLY_SETTLED = 0.05  # Standard deviations. A coarse grid is not worth iterating further.
_WILDEST = 16.0  # The most by which one iteration may change a variance.


class Limits(NamedTuple):
    first_order: int
    last_order: int
    iterations: int
    mean_tolerance: float


@dataclass(slots=True)
class Progress:
    """Where the iteration stands. `integrals` has the log integral at each order since the last failure."""

    normal: Normal
    order: int
    means: list[FloatArray]
    converged: bool = False
    is_capped: bool = False  # The moments have settled on the largest grid that can be afforded.
    change: float = math.inf
    integrals: dict[int, float] = field(default_factory=dict)
    nodes: FloatArray = field(default_factory=lambda: np.empty(0))
    weights: FloatArray = field(default_factory=lambda: np.empty(0))
    masses: FloatArray = field(default_factory=lambda: np.empty(0))
    notes: list[str] = field(default_factory=list)

    @property
    def integral(self) -> float | None:
        return self.integrals[max(self.integrals)] if self.integrals else None

    @property
    def error(self) -> float | None:
        """The greatest difference from recent orders: at least two, and more where convergence is slow."""
        *earlier, last = list(self.integrals.values()) or [0.0]
        recent = earlier[-max(2, self.order // 3) :]
        return max(rounding_of(last), *(abs(value - last) for value in recent)) if recent else None

    def convergence(self) -> Convergence | None:
        return from_points("order of the grid", ((*pair, math.nan) for pair in self.integrals.items()))

    def may_go_on(self, limits: Limits, plan: Plan) -> bool:
        return len(self.means) == 1 or (len(self.means) <= limits.iterations and not plan.out_of_time())


class _Moments(NamedTuple):
    """In standard units: the mean, and the covariance's eigenvalues and eigenvectors."""

    log_integral: float
    shift: FloatArray
    values: FloatArray
    vectors: FloatArray
    masses: FloatArray


def refine_on_grids(
    integrand: Integrand, start: Normal, grid_of: Callable[[int, int], Grid], limits: Limits, plan: Plan
) -> Progress:
    dim, order = len(start.mean), limits.first_order
    state = Progress(start, order, [start.mean])
    grid, placed, may_restart = grid_of(dim, order), start, True
    while state.may_go_on(limits, plan):
        if order != state.order:
            grid, state.order, state.change = grid_of(dim, order), order, math.inf
        placed, previous = state.normal, state.change
        found = _moments(integrand, placed, grid)
        state.masses = np.full(len(grid.weights), np.nan) if found is None else found.masses
        if may_restart and len(state.means) == 1 and _is_lost(found):
            may_restart = False
            if (at_mode := normal_at_mode(integrand.objective, start.mean)) is not None and not _is_near(
                at_mode, start
            ):
                state.normal = at_mode
                state.means.append(at_mode.mean)
                state.notes.append("the first grid was far from the posterior, so it was moved to the mode")
                continue
        if found is None or found.values[0] <= 0:  # Negative weights have won.
            state.integrals.clear()
            state.change = math.inf
        else:
            state.integrals[order] = found.log_integral
            values = np.clip(found.values, 1 / _WILDEST, _WILDEST)
            state.change = max(float(np.linalg.norm(found.shift)), float(np.abs(np.sqrt(values) - 1).max()))
            state.normal = placed.moved(found.shift, values, found.vectors)
        state.means.append(state.normal.mean)
        plan.report(f"order {order}: log integral {state.integral}, step {state.change:.2g}")
        is_accurate = len(state.integrals) > 2 and (state.error or math.inf) <= plan.target
        if is_accurate and state.change <= limits.mean_tolerance:
            state.converged = True
            break
        is_last = order == limits.last_order
        settled = state.change <= (limits.mean_tolerance if is_accurate or is_last else _ROUGHLY_SETTLED)
        if settled or state.change >= 0.9 * previous:
            if is_last and (settled or state.change >= previous):
                state.is_capped = settled
                break
            order += not is_last
    state.nodes, state.weights = placed.at(grid.nodes), grid.weights
    return state


def _is_lost(found: _Moments | None) -> bool:
    return (
        found is None or np.abs(found.shift).max() > 0.5 or not 0.25 < found.values[0] <= found.values[-1] < 2
    )


def _is_near(at_mode: Normal, start: Normal) -> bool:
    ratio = np.linalg.solve(at_mode.factor, start.factor)
    return bool(
        np.allclose(ratio, np.eye(len(ratio)), atol=0.1)
        and np.abs(at_mode.standardise(start.mean[None])).max() < 0.1
    )


def _moments(integrand: Integrand, normal: Normal, grid: Grid) -> _Moments | None:
    """The integrand's moments on the grid, or None if its integral there is not positive."""
    blocks = np.array_split(grid.nodes, -(-grid.nodes.size // _BLOCK))
    logs = np.concatenate(
        [integrand.log_density(normal.at(z)) + np.einsum("ij,ij->i", z, z) / 2 for z in blocks]
    )
    with np.errstate(divide="ignore"):
        logs += np.log(np.abs(grid.weights))
    if (top := logs.max()) == -np.inf:
        return None
    masses = np.sign(grid.weights) * np.exp(logs - top)
    if not (total := masses.sum()) > 0:
        return None
    masses /= total
    shift = masses @ grid.nodes
    second = sum((z.T * m) @ z for z, m in zip(blocks, np.array_split(masses, len(blocks)), strict=True))
    values, vectors = np.linalg.eigh(second - np.outer(shift, shift))
    return _Moments(float(top + math.log(total) + normal.log_normaliser), shift, values, vectors, masses)


def refine_by_component(
    integrand: Integrand, mean: FloatArray, scales: FloatArray, limits: Limits, plan: Plan
) -> Progress:
    """Each coordinate's mean and variance given the others' means, in random order, until they stand still.

    It has converged when a sweep at a new order moves nothing.
    """
    mean, scales, dim = mean.copy(), scales.copy(), len(mean)
    state = Progress(Normal(mean, np.diag(scales)), limits.first_order, [mean.copy()])
    order, is_new_order = limits.first_order, False
    while state.may_go_on(limits, plan):
        line, weights = line_rule(order)
        state.order, state.weights = order, np.tile(weights[:, None], dim)
        state.nodes, state.masses, steps = np.empty((order, dim)), np.zeros((order, dim)), np.ones((2, dim))
        for i in plan.random.permutation(dim):
            points = np.tile(mean, (order, 1))
            state.nodes[:, i] = points[:, i] = mean[i] + scales[i] * line
            logs = integrand.log_density(points) + line**2 / 2 + np.log(weights)
            if logs.max() == -np.inf:
                shift, spread = 0.1 * plan.random.normal(), 0.5
            else:
                masses = np.exp(logs - logs.max())
                state.masses[:, i] = masses = masses / masses.sum()
                shift = masses @ line
                spread = max(math.sqrt(masses @ (line - shift) ** 2), _WILDEST**-0.5)
                if (best := int(masses.argmax())) in (0, order - 1) and abs(shift) > 0.5:
                    shift, spread = line[best], 2.0  # The mass lies beyond the grid, so lengthen the stride.
            mean[i] += scales[i] * shift
            scales[i] *= spread
            steps[:, i] = shift, spread - 1
        state.change = max(float(np.linalg.norm(steps[0])), float(np.abs(steps[1]).max()))
        state.means.append(mean.copy())
        plan.report(f"order {order}: step {state.change:.2g}")
        is_still = state.change <= limits.mean_tolerance
        if is_still and (is_new_order or order == limits.last_order):
            state.converged = True
            break
        is_new_order = order < limits.last_order and state.change <= max(
            _ROUGHLY_SETTLED, limits.mean_tolerance
        )
        order += is_new_order
    state.normal = Normal(mean, np.diag(scales))
    return state
