"""Turns a hypothesis's inequalities into bounds on elements, by Fourier–Motzkin elimination.

Between bounds the density is smooth, so a region far in the posterior's tail is integrated as well as any. What
cannot be solved for an element is left as a wall.
"""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import product
from typing import NamedTuple

import numpy as np

from stanlite.errors import UsageError
from stanlite.structure.formulas import (
    Applied,
    Formula,
    Formulas,
    NoFormulaError,
    applied,
    evaluated,
    folded,
    places_in,
    replaced,
)
from stanlite.structure.tape.nodes import joined
from stanlite.workflow.hypotheses.relations import MOST_REGIONS

MOST_INEQUALITIES = 100
_MOST_IMPLIED = 400


class Inequality(NamedTuple):
    """One that `is_implied` follows from others or from a declaration, and often holds everywhere."""

    larger: Formula
    smaller: Formula
    is_implied: bool = False

    @property
    def places(self) -> list[int]:
        return places_in(Applied("", self[:2]))


class Region(NamedTuple):
    """Each element's `bounds` are formulas of those before it, and of elements that have none. The `walls` hold too."""

    bounds: dict[int, tuple[Formula, Formula]]
    walls: list[Inequality]


def convex_parts(inequalities: Sequence[Inequality]) -> list[list[Inequality]]:
    """Conjunctions with no outer `abs`, `fmin` or `fmax`, which do not overlap."""
    found: list[list[Inequality]] = [[]]
    for each in inequalities:
        found = [first + second for first, second in product(found, _parts(each))]
        if len(found) > MOST_REGIONS:
            raise UsageError(
                f"the hypothesis falls into more than {MOST_REGIONS} regions, which is the limit"
            )
    return found


def _parts(inequality: Inequality) -> list[list[Inequality]]:
    larger, smaller, is_implied = inequality

    def both(*pairs: tuple[Formula, Formula]) -> list[list[Inequality]]:
        return convex_parts([Inequality(*pair, is_implied) for pair in pairs])

    match larger, smaller:
        case _, Applied("abs" | "fabs", (inner,)):
            return both((larger, inner), (inner, applied("minus", larger)))
        case _, Applied("fmax", (first, second)):
            return both((larger, first), (larger, second))
        case Applied("fmin", (first, second)), _:
            return both((first, smaller), (second, smaller))
        case Applied("abs" | "fabs", (inner,)), _:
            return both((inner, 0.0), (inner, smaller)) + both(
                (0.0, inner), (applied("minus", inner), smaller)
            )
        case Applied("fmax", (first, second)), _:
            return both((first, smaller)) + both((smaller, first), (second, smaller))
        case _, Applied("fmin", (first, second)):
            return both((larger, first)) + both((first, larger), (larger, second))
    return [[inequality]]


def region_of(
    formulas: Formulas, inequalities: Sequence[Inequality], ties: dict[int, Formula]
) -> Region | None:
    """None if it is empty."""
    return _Elimination(formulas, ties).run(list(inequalities))


class _Elimination:
    def __init__(self, formulas: Formulas, ties: dict[int, Formula]) -> None:
        self._formulas, self._ties, graph = formulas, ties, formulas.graph
        # A declaration's bounds must be in place before these, and a structured type has none.
        self._is_held = graph.tape.ancestors(joined([formulas.lower, formulas.upper]))[graph.elements]
        self._is_held |= np.isin(graph.elements, joined([each.ids for each in graph.parameters if each.rank]))
        self._solved: dict[tuple[Inequality, int], tuple[int, Formula]] = {}

    def run(self, pending: list[Inequality]) -> Region | None:
        bounds: dict[int, tuple[Formula, Formula]] = {}
        walls, implied = list[Inequality](), 0
        while (left := self._open(pending)) is not None:
            if not left or implied > _MOST_IMPLIED or (place := self._choice(left)) is None:
                walls = [each for each in walls + left if not (each.is_implied and self._holds(each))]
                return Region(dict(reversed(bounds.items())), walls)
            declared = self._declared(place)
            assert declared is not None
            lows, highs, pending = [declared[0]], [declared[1]], []
            for each in left:
                side, root = self._solve(each, place) if place in each.places else (None, 0.0)
                if side:
                    (lows if side > 0 else highs).append(root)
                else:
                    (pending if side is None else walls).append(each)
            lows, highs = _tightest(lows, max, -math.inf), _tightest(highs, min, math.inf)
            ends = folded("fmax", lows, -math.inf), folded("fmin", highs, math.inf)
            if ends != declared:
                bounds[place] = ends
                pending += [Inequality(high, low, True) for high, low in product(highs, lows)]
                implied += len(highs) * len(lows)
        return None

    def _open(self, inequalities: list[Inequality]) -> list[Inequality] | None:
        """Those that depend on parameters, or None if one of the others fails."""
        found = []
        for each in dict.fromkeys(inequalities):
            gap = self._formulas.settled(applied("subtract", each.larger, each.smaller))
            if not isinstance(gap, float):
                found.append(each)
            elif not gap > 0:
                return None
        return found

    def _holds(self, inequality: Inequality) -> bool:
        larger, smaller = (evaluated(side, self._formulas.probes) for side in inequality[:2])
        return not (larger < smaller).any()

    def _declared(self, place: int) -> tuple[Formula, Formula] | None:
        formulas = self._formulas
        try:
            low, high = (
                replaced(formulas.of(ends[place]), self._ties) for ends in (formulas.lower, formulas.upper)
            )
        except NoFormulaError:
            return None
        return low, high

    def _solve(self, inequality: Inequality, place: int) -> tuple[int, Formula]:
        if (inequality, place) not in self._solved:
            larger, smaller, _ = inequality
            root = self._formulas.root(larger, smaller, place)
            side = 0 if root is None else self._formulas.side_of(larger, smaller, place, root)
            self._solved[inequality, place] = side, 0.0 if root is None else root
        return self._solved[inequality, place]

    def _choice(self, inequalities: list[Inequality]) -> int | None:
        """The element that leaves the fewest walls, and then has the fewest bounds."""
        return min(self._ranked(inequalities), default=(None,))[-1]

    def _ranked(self, inequalities: list[Inequality]) -> Iterator[tuple[int, ...]]:
        by_place: dict[int, list[Inequality]] = {}
        for each in inequalities:
            for place in each.places:
                by_place.setdefault(place, []).append(each)
        for order, (place, own) in enumerate(by_place.items()):
            if not self._is_held[place] and (declared := self._declared(place)) is not None:
                unsolved = sum(not self._solve(each, place)[0] for each in own)
                if unsolved < len(own):
                    is_bounded = declared != (-math.inf, math.inf)
                    yield unsolved, is_bounded, len(own), order, place


def _tightest(ends: list[Formula], best: Callable[[Iterable[float]], float], loosest: float) -> list[Formula]:
    number = best(each for each in (loosest, *ends) if isinstance(each, float))
    others = list[Formula](dict.fromkeys(each for each in ends if not isinstance(each, float)))
    return others if number == loosest else [number, *others]
