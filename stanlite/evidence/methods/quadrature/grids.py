"""Gauss-Hermite rules for the standard normal: in one dimension, as products, and as Smolyak's sparse grids."""

import itertools
import math
from functools import cache
from typing import NamedTuple

import numpy as np

from stanlite.protocols import FloatArray

HIGHEST_ORDER = 200  # Beyond about 370 nodes the weights underflow.


class Grid(NamedTuple):
    """Nodes, a row each, and weights that sum to one. Those of a sparse grid may be negative."""

    nodes: FloatArray
    weights: FloatArray


@cache
def line_rule(order: int) -> tuple[FloatArray, FloatArray]:
    nodes, weights = np.polynomial.hermite_e.hermegauss(order)
    return nodes, weights / weights.sum()


def product_size(dim: int, order: int) -> int:
    return int(order**dim)


def product_grid(dim: int, order: int) -> Grid:
    line, line_weights = line_rule(order)
    nodes, weights = np.empty((*[order] * dim, dim)), np.ones(1)
    for axis in range(dim):
        nodes[..., axis] = line.reshape(-1, *[1] * (dim - 1 - axis))
        weights = np.outer(weights, line_weights).ravel()
    return Grid(nodes.reshape(-1, dim), weights)


def sparse_size(dim: int, order: int) -> int:
    """An upper bound, which is exact unless the order exceeds the dimension."""
    counts, total = [1] + [0] * (order - 1), 1  # By excess, of the ways to fill so many axes.
    for axes in range(1, min(dim, order - 1) + 1):
        counts = [sum(counts[e - k] * ((k + 1) // 2 * 2) for k in range(1, e + 1)) for e in range(order)]
        total += math.comb(dim, axes) * sum(counts)
    return total


def sparse_grid(dim: int, order: int) -> Grid:
    """Smolyak's grid, which is exact for polynomials of total degree 2 `order` - 1.

    With Q(t) the sum over l of t^(l - 1) times the rule of l nodes, the grid is the coefficient of
    t^(order - 1) in (1 - t)^(dim - 1) Q(t)^dim. The rules share only the node zero, so a node is a choice of
    axes and a node off zero for each, and the axes at zero add a factor that is summed once for all.
    """
    rules = [line_rule(level) for level in range(1, order + 1)]
    at_zero = np.array([weights[len(weights) // 2] * (len(weights) % 2) for _, weights in rules])
    off_zero = np.array(
        [(x, w, len(rule[0]) - 1) for rule in rules for x, w in zip(*rule, strict=True) if abs(x) > 1e-9]
    ).reshape(-1, 3)
    patterns, weights, excess = np.empty((1, 0)), np.ones(1), np.zeros(1, int)
    parts = []
    for axes in range(min(dim, order - 1) + 1):
        if axes:
            old, new = np.nonzero(excess[:, None] + off_zero[:, 2] < order)
            patterns = np.column_stack([patterns[old], off_zero[new, 0]])
            weights, excess = weights[old] * off_zero[new, 1], excess[old] + off_zero[new, 2].astype(int)
        series = np.eye(1, order)[0]
        for factor in [*[np.convolve(at_zero, [1, -1])] * (dim - axes), *[np.array([1, -1])] * axes]:
            series = np.convolve(series, factor)[:order]
        whole = weights * np.cumsum(series)[order - 1 - excess]  # Summing divides by 1 - t.
        kept = whole != 0
        choices = np.array(list(itertools.combinations(range(dim), axes)), int)
        nodes = np.zeros((len(choices), np.count_nonzero(kept), dim))
        for position in range(axes):
            nodes[np.arange(len(choices)), :, choices[:, position]] = patterns[kept, position]
        parts.append((nodes.reshape(-1, dim), np.tile(whole[kept], len(choices))))
    return Grid(*(np.concatenate(arrays) for arrays in zip(*parts, strict=True)))
