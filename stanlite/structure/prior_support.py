"""What may cut a prior's support, and so take mass from it: invalid arguments, crossed ends, failed checks.

What ranges cannot prove either way is left as an `Assumption`, for a run of the program to try.
"""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import NamedTuple

from stanlite.library import conditions
from stanlite.library.table import univariate_distributions
from stanlite.structure.closed_masses import IntervalMasses
from stanlite.structure.flows import place_of
from stanlite.structure.symbolic_densities import PriorTerms
from stanlite.structure.symbols import (
    ALWAYS_DEFINED,
    INF,
    Interval,
    Scalar,
    Sum,
    Symbol,
    elements_in,
    symbols_in,
)
from stanlite.syntax.spans import Span

Ends = tuple[Scalar, Scalar]

DOMAINS = {
    **dict.fromkeys((conditions.POSITIVE.formula, conditions.POSITIVE_FINITE.formula), (0.0, INF)),
    **dict.fromkeys((conditions.NON_NEGATIVE.formula, conditions.NON_NEGATIVE_FINITE.formula), (0.0, INF)),
    **dict.fromkeys((conditions.PROBABILITY.formula, "x > 0 && x < 1"), (0.0, 1.0)),
}


class Assumption(NamedTuple):
    """That a check holds wherever the prior has mass. It would fail at one of `spans`."""

    check: str
    spans: frozenset[Span]


def restricted_arguments(
    terms: PriorTerms, densities: Iterable[Symbol]
) -> Iterator[tuple[Symbol, Scalar, Interval]]:
    """Each argument of a univariate density that is valid only in a range."""
    for density in densities:
        if density not in terms.joints:
            params = univariate_distributions()[density.label].params
            for arg, value in zip(params, density.args[1:], strict=True):
                if arg.condition is not None and arg.condition.formula in DOMAINS:
                    yield density, value, DOMAINS[arg.condition.formula]


class Support:
    """`limits` has each element's declared bounds, then those of its density and its truncation."""

    def __init__(
        self,
        terms: PriorTerms,
        densities: Sequence[Symbol],
        limits: Mapping[Symbol, Sequence[Ends]],
        masses: IntervalMasses,
    ) -> None:
        self._terms, self._limits, self._masses, self._intervals = terms, limits, masses, masses.intervals
        self.obstacles: list[str] = []
        self.unproven: set[str] = set()  # Variables whose declared constraints may or may not hold.
        self.assumptions: list[Assumption] = []
        self._check_arguments(densities)
        self._check_ends(densities)
        self._check_declarations()

    def _check_arguments(self, densities: Sequence[Symbol]) -> None:
        unsure = {d for d in densities if d in self._terms.joints and elements_in(d.args[:1])}
        for density, value, (lowest, highest) in restricted_arguments(self._terms, densities):
            interval = self._intervals.of(value)
            if interval is None:
                unsure.add(density)
            elif not lowest <= interval[0] <= interval[1] <= highest:
                reason = f"an argument of `{density.label}` can be invalid, which cuts the prior's support"
                self.obstacles.append(f"{place_of(density.span)}: {reason}")
        by_call: dict[Span, list[Symbol]] = {}
        for density in densities:
            by_call.setdefault(density.span, []).append(density)
        for span, own in by_call.items():
            risky = [symbol for symbol in symbols_in(own) if self._may_be_undefined(symbol)]
            if risky or not unsure.isdisjoint(own):
                spans = {span, self._terms.total.spans[own[0]], *(symbol.span for symbol in risky)}
                check = f"the check of the density's arguments at {place_of(span)}"
                self.assumptions.append(Assumption(check, frozenset(spans)))

    def _may_be_undefined(self, symbol: Symbol) -> bool:
        match symbol.op, symbol.args:
            case "^", (_, float(power)) if power.is_integer():
                return False
            case "log" | "^", (base, *_):
                return self._intervals.lowest(base) < 0
            case "logit", (share,):
                return self._intervals.lowest(share) < 0 or self._intervals.highest(share) > 1
        return symbol.op in ("opaque", "log_diff_exp") and symbol.label not in ALWAYS_DEFINED

    def _check_ends(self, densities: Sequence[Symbol]) -> None:
        for density in densities:
            is_uniform = density.label == "uniform" and density not in self._terms.joints
            if is_uniform and not self._in_order(*density.args[1:]):
                self.obstacles.append(f"{place_of(density.span)}: the ends of `uniform` can be out of order")
        for element, ranges in self._limits.items():
            pairs = ((low, high) for low, _ in ranges for _, high in ranges)
            if any(Symbol in map(type, pair) and not self._in_order(*pair) for pair in pairs):
                self.obstacles.append(
                    f"the range of `{element.label}` can be empty, which cuts the prior's support"
                )

    def _in_order(self, low: Scalar, high: Scalar) -> bool:
        if self._masses.at_most(low, high):
            return True
        if isinstance(high, Symbol) and any(start == low for start, _ in self._limits.get(high, ())):
            return True
        if isinstance(low, Symbol) and any(end == high for _, end in self._limits.get(low, ())):
            return True
        gap = Sum(self._terms.operations.formulas)
        gap.add(high)
        gap.add(low, -1)
        lowest, highest = self._intervals.lowest, self._intervals.highest
        return (
            gap.constant + sum(w * (lowest(s) if w > 0 else highest(s)) for s, w in gap.weights.items()) >= 0
        )

    def _check_declarations(self) -> None:
        for declaration, value, low, high in self._terms.checks:
            if self._masses.at_most(low, value) and self._masses.at_most(value, high):
                continue
            if self._intervals.of(value) is None:
                self.unproven.add(declaration.name)
            else:
                what = "bounds" if declaration.declared.multiplier is None else "multiplier"
                self.obstacles.append(f"the {what} of `{declaration.name}` may cut the prior's support")
