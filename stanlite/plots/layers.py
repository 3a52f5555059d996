"""A directed graph laid out in layers, by the method of Sugiyama, Tagawa and Toda."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass
from itertools import accumulate, pairwise

import numpy as np
from scipy.optimize import isotonic_regression

Edge = tuple[int, int]
_SWEEPS = 8
_WAYPOINT = 2.0  # The breadth that an edge takes up in a layer that it passes.


@dataclass(frozen=True, slots=True)
class Layout:
    """The `layer` and the position `across` it of each node, and then of each waypoint. Positions start at zero.

    Each edge's route lists its ends and the waypoints between them, by increasing layer.
    """

    layer: list[int]
    across: list[float]
    routes: list[list[int]]
    breadth: float


def layers_of(count: int, edges: Sequence[Edge], last: Collection[int]) -> list[int]:
    """Each node just before the first that it leads to. Those of `last` that lead nowhere share the last layer.

    Any other node that leads nowhere follows its sources. An edge that would close a circle is ignored.
    """
    after: list[list[int]] = [[] for _ in range(count)]
    for source, target in edges:
        after[source].append(target)
    height: dict[int, int] = {}
    seen: set[int] = set()

    def visit(node: int) -> None:
        seen.add(node)
        for target in after[node]:
            if target not in seen:
                visit(target)
        below = [height[target] + 1 for target in after[node] if target in height]
        height[node] = max(below, default=int(node not in last))

    for node in range(count):
        if node not in seen:
            visit(node)
    for node in range(count):
        if not after[node] and node not in last:
            height[node] = min((height[a] - 1 for a, b in edges if b == node), default=max(height.values()))
    levels = sorted(set(height.values()), reverse=True)
    return [levels.index(height[node]) for node in range(count)]


def arranged(layers: Sequence[int], edges: Sequence[Edge], breadths: Sequence[float], gap: float) -> Layout:
    """Each node near its neighbours, and at least `gap` from the next in its layer."""
    layer, routes = _routed(layers, edges)
    sizes = [*breadths, *[_WAYPOINT] * (len(layer) - len(breadths))]
    before: list[list[int]] = [[] for _ in layer]
    after: list[list[int]] = [[] for _ in layer]
    for a, b in dict.fromkeys(pair for route in routes for pair in pairwise(route)):
        after[a].append(b)
        before[b].append(a)
    rows = [[node for node, own in enumerate(layer) if own == each] for each in range(max(layer) + 1)]
    across = [0.0] * len(layer)
    for row in rows:
        row.sort(key=lambda node: not before[node])
        _place(row, [[] for _ in layer], across, sizes, gap)
    for _ in range(_SWEEPS):
        for row in rows[1:]:
            _place(row, before, across, sizes, gap)
        for row in rows[-2::-1]:
            _place(row, after, across, sizes, gap)
    least = min(middle - size / 2 for middle, size in zip(across, sizes, strict=True))
    most = max(middle + size / 2 for middle, size in zip(across, sizes, strict=True))
    return Layout(layer, [middle - least for middle in across], routes, most - least)


def _routed(layers: Sequence[int], edges: Sequence[Edge]) -> tuple[list[int], list[list[int]]]:
    """The long edges of one node share their waypoints, so they part only where they must."""
    layer, routes = list(layers), []
    waypoints: dict[tuple[int, int], int] = {}
    for edge in edges:
        first, second = sorted(edge, key=layer.__getitem__)
        passed = [(first, each) for each in range(layer[first] + 1, layer[second])]
        for key in passed:
            if key not in waypoints:
                waypoints[key] = len(layer)
                layer.append(key[1])
        routes.append([first, *map(waypoints.__getitem__, passed), second])
    return layer, routes


def _place(
    row: list[int],
    neighbours: Sequence[Sequence[int]],
    across: list[float],
    sizes: Sequence[float],
    gap: float,
) -> None:
    """Sort the row by its neighbours' mean positions, and put it as near to them as its spacing allows."""
    wanted = {
        node: sum(across[other] for other in near) / len(near) if (near := neighbours[node]) else across[node]
        for node in row
    }
    # A node with no neighbours on this side keeps its turn.
    moved = iter(sorted((node for node in row if neighbours[node]), key=lambda node: round(wanted[node], 6)))
    row[:] = [next(moved) if neighbours[node] else node for node in row]
    ends = accumulate(sizes[node] + gap for node in row)
    offsets = np.array([end - sizes[node] / 2 for node, end in zip(row, ends, strict=True)])
    # Less the packed offsets, a spacing constraint is one of order.
    shifts = isotonic_regression(np.array([wanted[node] for node in row]) - offsets).x
    for node, position in zip(row, (offsets + shifts).tolist(), strict=True):
        across[node] = position
