"""Labelled nodes and the edges between them as inline SVG. It takes plain text, and escapes it."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass
from itertools import accumulate, pairwise
from unicodedata import east_asian_width

from stanlite.plots.layers import arranged, layers_of
from stanlite.results.tables import escaped

# In pixels.
_PAGE_WIDTH = 880
_LETTER = 7.3  # Of the style sheet's monospaced font.
_HEIGHT, _PADDING, _MARGIN, _ARROW = 22, 18, 4, 7
_LEAST_SCALE = 0.75  # A drawing that would have to shrink more scrolls.
_LONGEST_LABEL = 28  # In letters.


@dataclass(frozen=True, slots=True)
class Node:
    """`kind` is its class in the style sheet, and `tip` what shows under the pointer."""

    label: str
    kind: str
    tip: str
    is_round: bool = False

    @property
    def shown(self) -> str:
        return self.label if len(self.label) <= _LONGEST_LABEL else self.label[: _LONGEST_LABEL - 1] + "…"

    @property
    def width(self) -> float:
        letters = sum(1 + (east_asian_width(letter) in "WF") for letter in self.shown)
        return _LETTER * letters + _PADDING


@dataclass(frozen=True, slots=True)
class Link:
    source: int
    target: int
    kind: str
    has_arrow: bool


class _Placed:
    """Positions along the layers and across them, which run down the page or else to the right."""

    def __init__(self, nodes: Sequence[Node], links: Sequence[Link], layers: list[int], down: bool) -> None:
        widths, heights = [node.width for node in nodes], [float(_HEIGHT)] * len(nodes)
        breadths, self._depths = (widths, heights) if down else (heights, widths)
        edges = [(link.source, link.target) for link in links]
        self.layout, self._down = arranged(layers, edges, breadths, 14 if down else 5), down
        self._thickness = [0.0] * (max(layers) + 1)
        for layer, depth in zip(layers, self._depths, strict=True):
            self._thickness[layer] = max(self._thickness[layer], depth)
        gaps = self._gaps()
        ends = list(accumulate(map(sum, zip(self._thickness, gaps, strict=True))))
        self._middles = [end - depth / 2 for end, depth in zip(ends, self._thickness, strict=True)]
        self.width, self.height = self._turned(self.layout.breadth, ends[-1])

    def _gaps(self) -> list[float]:
        """Before each layer: more where edges must travel far across."""
        gaps, across = [0.0] * len(self._thickness), self.layout.across
        for route in self.layout.routes:
            for a, b in pairwise(route):
                layer = self.layout.layer[b]
                gaps[layer] = max(gaps[layer], min(24 + abs(across[a] - across[b]) / 5, 130))
        return [0.0, *(max(gap, 24) for gap in gaps[1:])]

    def _turned(self, across: float, along: float) -> tuple[float, float]:
        return (across, along) if self._down else (along, across)

    def point(self, node: int, along: float = 0.0, across: float = 0.0) -> tuple[float, float]:
        middle = self._middles[self.layout.layer[node]]
        return self._turned(self.layout.across[node] + across, middle + along)

    def _at(self, node: int, along: float, across: float = 0.0) -> str:
        return "{:.1f},{:.1f}".format(*self.point(node, along, across))

    def curve(self, route: Sequence[int]) -> str:
        """Straight through each layer and bent only between them, so that it crosses no node."""
        path = f"M{self._at(route[0], self._depths[route[0]] / 2)}"
        for a, b in pairwise(route):
            first, second = self.layout.layer[a], self.layout.layer[b]
            leave, enter = self._thickness[first] / 2, self._thickness[second] / 2 + _ARROW
            bend = (self._middles[second] - enter - self._middles[first] - leave) / 2
            path += f"L{self._at(a, leave)}C{self._at(a, leave + bend)} "
            path += f"{self._at(b, -enter - bend)} {self._at(b, -enter)}"
        return f"{path}L{self._at(route[-1], -self._depths[route[-1]] / 2)}"

    def arrowhead(self, node: int, is_forward: bool) -> str:
        side = -1 if is_forward else 1
        tip = side * self._depths[node] / 2
        base = tip + side * _ARROW
        return f"{self._at(node, tip)} {self._at(node, base, -3.5)} {self._at(node, base, 3.5)}"


def diagram(nodes: Sequence[Node], links: Sequence[Link], last: Collection[int], description: str) -> str:
    """Down the page towards the nodes of `last`, or from left to right if that is too wide and this is less so."""
    layers = layers_of(len(nodes), [(link.source, link.target) for link in links], last)
    placed = _Placed(nodes, links, layers, down=True)
    if placed.width > _PAGE_WIDTH:
        placed = min(placed, _Placed(nodes, links, layers, down=False), key=lambda each: each.width)
    parts = []
    for link, route in zip(links, placed.layout.routes, strict=True):
        parts.append(f'<path class="{escaped(link.kind)}" d="{placed.curve(route)}"/>')
        if link.has_arrow:
            points = placed.arrowhead(link.target, route[-1] == link.target)
            parts.append(f'<polygon class="{escaped(link.kind)}" points="{points}"/>')
    parts += [_shape(node, *placed.point(number)) for number, node in enumerate(nodes)]
    return _svg(parts, placed.width, placed.height, description)


def key(nodes: Sequence[Node]) -> str:
    """Each node by itself, to flow as words do."""
    return " ".join(
        _svg([_shape(node, node.width / 2, _HEIGHT / 2)], node.width, _HEIGHT, node.label) for node in nodes
    )


def _shape(node: Node, x: float, y: float) -> str:
    box = (
        f'x="{x - node.width / 2:.1f}" y="{y - _HEIGHT / 2:.1f}" width="{node.width:.1f}" height="{_HEIGHT}"'
    )
    return (
        f'<g class="{escaped(node.kind)}"><title>{escaped(node.tip)}</title>'
        f'<rect {box} rx="{_HEIGHT // 2 * node.is_round}"/>'
        f'<text x="{x:.1f}" y="{y + 4:.1f}">{escaped(node.shown)}</text></g>'
    )


def _svg(parts: Sequence[str], width: float, height: float, description: str) -> str:
    width, height = width + 2 * _MARGIN, height + 2 * _MARGIN
    return (
        f'<svg role="img" aria-label="{escaped(description)}" width="{width:.0f}" '
        f'viewBox="{-_MARGIN} {-_MARGIN} {width:.0f} {height:.0f}" style="min-width: {_LEAST_SCALE * width:.0f}px">'
        f"{''.join(parts)}</svg>"
    )
