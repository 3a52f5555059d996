"""The trapezoid rule on a lattice that spreads from the modes for as long as it finds mass."""

import heapq
import math
from collections.abc import Sequence
from functools import partial
from itertools import product

import numpy as np
from scipy import ndimage

from stanlite.inference.modes.starts import Peak
from stanlite.inference.nested_laplace.hyperparameters.corrections import Adjustment
from stanlite.inference.nested_laplace.hyperparameters.designs import cloud_marginals
from stanlite.inference.nested_laplace.hyperparameters.rules import Rule
from stanlite.inference.nested_laplace.protocols import Marginal
from stanlite.numerics.sparse_cholesky import IntArray
from stanlite.protocols import FloatArray
from stanlite.results.marginal import Marginal as Curve

_Node = tuple[int, ...]

MOST_DIMENSIONS = 4
_MATTERS = 6.0  # A point within this of the mode's log density is among the mass.
_FINER = 0.7
_LONGEST_TAIL = 1000.0  # In steps.
_LARGEST_BOX = 20_000_000


def on_grid(marginal: Marginal, modes: Sequence[Peak], error: float, most: int, refine: bool) -> Rule:
    """Finer or wider until the log integral has this `error`, if `most` points allow."""
    d = len(modes[0].point)
    root, step, depth = _common_root(modes), min(0.25 + d / 4, 1.0), d + 6.5
    # A flat top has little curvature but steep sides, which so coarse a lattice would step over.
    falls = modes[0].value - marginal.laplace(modes[0].point + 2 * np.vstack([root.T, -root.T]))
    root = root * np.clip(falls.reshape(2, d).min(axis=0) / 4, 1, 1e4) ** -0.25
    if refine:
        step, depth = step * _FINER**2, depth + 3
    best = None
    for _ in range(12):
        lattice = _Lattice(marginal, modes, step * root, depth, most)
        rule = lattice.rule()
        if best is not None and not lattice.is_complete:
            break
        best = rule
        if not lattice.is_complete or (rule.error or 0.0) <= error:
            break
        if lattice.missed > error / 2:
            depth += 3
        elif len(rule.points) / _FINER**d > most:
            break
        else:
            step *= _FINER
    assert best is not None
    return best


def _common_root(modes: Sequence[Peak]) -> FloatArray:
    """A basis for a lattice that is fine enough for each mode. One with little mass can do with a coarser one."""
    root = modes[0].normal.factor
    for mode in modes[1:]:
        axes, widths, _ = np.linalg.svd(np.linalg.solve(root, mode.normal.factor))
        slack = 1 + (modes[0].log_mass - mode.log_mass) / 5
        root = root @ (axes * np.minimum(widths * slack, 1)) @ axes.T
    return root


class _Exploration:
    """Log densities, relative to the first mode's, at the nodes that are reached from the modes."""

    def __init__(self, marginal: Marginal, origin: FloatArray, basis: FloatArray, top: float, depth: float):
        self._marginal, self._origin, self._basis, self._top, self._depth = (
            marginal,
            origin,
            basis,
            top,
            depth,
        )
        self.holes: list[FloatArray] = []
        self.found: dict[_Node, float] = {}
        self.waiting: list[tuple[float, _Node]] = []
        self._edge: list[_Node] = []
        self.missed = self.cut = 0.0

    def visit(self, arrivals: dict[_Node, tuple[float, bool]]) -> None:
        """Each new node comes with the value at its neighbour, and whether it lies outward of that."""
        thetas = self._origin + np.array(list(arrivals)) @ self._basis.T
        values = self._marginal.laplace(thetas) - self._top
        for (node, (before, is_outward)), theta, value in zip(arrivals.items(), thetas, values, strict=True):
            self._record(node, float(value), before, is_outward)
            if value == -math.inf and before > -_MATTERS:
                self.holes.append(theta)

    def _record(self, node: _Node, value: float, before: float, is_outward: bool) -> None:
        self.found[node] = value
        if value == -math.inf:
            self.cut += math.exp(min(before, 0.0))
            return
        # What lies beyond, if the density goes on falling as it did: a low plateau can hold much.
        ratio = math.exp(min(value - before, 0.0))
        beyond = ratio / max(1 - ratio, 1 / _LONGEST_TAIL) if is_outward else 0.0
        if value + math.log(max(beyond, 1.0)) > -self._depth:
            heapq.heappush(self.waiting, (-value, node))
        else:
            self.missed += math.exp(value) * beyond
            self._edge.append(node)

    def spread(self, most: int) -> None:
        """In waves, each from the highest nodes that are waiting."""
        while (self.waiting or self._edge) and len(self.found) < most:
            is_inside, arrivals = bool(self.waiting), dict[_Node, tuple[float, bool]]()
            while (self.waiting if is_inside else self._edge) and len(self.found) + len(arrivals) < most:
                node = heapq.heappop(self.waiting)[1] if is_inside else self._edge.pop()
                value = self.found[node]
                for axis, sign in product(range(len(node)), (-1, 1)):
                    ahead, behind = (
                        (*node[:axis], node[axis] + way, *node[axis + 1 :]) for way in (sign, -sign)
                    )
                    # From the edge it goes on only uphill, which picks up a ridge that has bent away.
                    is_uphill = self.found.get(behind, math.inf) + 1 < value and value > -10 * self._depth
                    if ahead not in self.found and (is_inside or is_uphill):
                        arrivals.setdefault(ahead, (value, is_inside))
            if arrivals:
                self.visit(arrivals)


class _Lattice:
    def __init__(
        self, marginal: Marginal, modes: Sequence[Peak], basis: FloatArray, depth: float, most: int
    ) -> None:
        self._origin, self._basis, top = modes[0].point, basis, modes[0].value
        explored = _Exploration(marginal, self._origin, basis, top, depth)
        nearest = (np.rint(np.linalg.solve(basis, mode.point - self._origin)) for mode in modes)
        explored.visit({tuple(map(int, node)): (-math.inf, True) for node in nearest})
        explored.spread(most)
        nodes = sorted(node for node, value in explored.found.items() if value > -math.inf)
        self._nodes, values = np.array(nodes, np.int64), np.array([explored.found[node] for node in nodes])
        self._log_weights = values + top + float(np.linalg.slogdet(basis)[1])
        log_total = float(np.logaddexp.reduce(values))
        self._shares = np.exp(values - log_total)
        self._open = sum(math.exp(-value - log_total) for value, _ in explored.waiting)
        self.is_complete, self._holes = not explored.waiting, tuple(explored.holes)
        self.missed = max(explored.missed * math.exp(-log_total), math.exp(-depth))
        self._cut = explored.cut * math.exp(-log_total) / 2

    def _aliasing(self) -> float:
        """The rule errs by the density's Fourier transform at 2π a step.

        The lattice shows it up to π. From there it is taken to fall exponentially, as for the log of a gamma
        variable: at its mean rate or at its latest, whichever is slower. For a normal one it falls faster.
        """
        d = self._nodes.shape[1]
        phases = self._nodes @ np.array([wave for wave in product((-1, 0, 1), repeat=d) if wave > (0,) * d]).T
        sizes = []
        # Two readings, since an alias can cancel either.
        for low, high in ((0.35, 0.6), (0.45, 0.8)):
            near, far = (np.abs(self._shares @ np.exp(1j * math.pi * part * phases)) for part in (low, high))
            sizes.append(far * (far / np.maximum(near, far + 1e-300)) ** ((2 - high) / (high - low)))
        return 2 * float(np.linalg.norm(np.max([*sizes, far ** (2 / high)], axis=0)))

    def rule(self) -> Rule:
        problems = []
        if not self.is_complete:
            problems.append(
                f"the grid misses mass: after {len(self._nodes)} points its edge still holds {self._open:.1g} of "
                "the posterior; raise `max_points`, or give the hyperparameters firmer priors"
            )
        error = self._aliasing() + self.missed + self._cut + self._open
        points = self._origin + self._nodes @ self._basis.T
        marginals = partial(_marginals, self._origin, self._basis, self._nodes, self._log_weights)
        return Rule("grid", points, self._log_weights, error, marginals, tuple(problems), self._holes)


def _marginals(
    origin: FloatArray, basis: FloatArray, nodes: IntArray, log_weights: FloatArray, adjustment: Adjustment
) -> list[Curve]:
    """Sums over planes of a spline through the root of the density, which is smoother and keeps it positive."""
    d, corner = len(origin), nodes.min(axis=0) - 3
    shape = nodes.max(axis=0) - corner + 4
    if math.prod(shape.tolist()) > _LARGEST_BOX:
        return cloud_marginals(origin + nodes @ basis.T, log_weights, adjustment)
    logs = log_weights + adjustment(origin + nodes @ basis.T)
    box, order = np.zeros(shape), 5 if d < 3 else 3
    box[tuple((nodes - corner).T)] = np.exp((logs - logs.max()) / 2)
    box = ndimage.spline_filter(box, order)
    marginals = []
    for j, slope in enumerate(basis):
        # Along the axis that θ[j] follows most closely, each line of the lattice crosses a plane once.
        axis, heights = int(np.abs(slope).argmax()), nodes @ slope
        lines = np.unique(nodes * (np.arange(d) != axis), axis=0).astype(float)
        levels = np.linspace(
            heights.min(), heights.max(), int(np.clip(3 * np.ptp(heights / slope[axis]).item(), 101, 600))
        )
        points = np.repeat(lines[None], len(levels), axis=0)
        points[..., axis] = (levels[:, None] - lines @ slope) / slope[axis]
        roots = ndimage.map_coordinates(
            box, np.moveaxis(points - corner, -1, 0), order=order, prefilter=False
        )
        density = np.square(roots).sum(axis=1)
        marginals.append(Curve(origin[j] + levels, density))
    return marginals
