"""The shape of a list of tokens that may not parse: its brackets, lists, types and statements."""

from bisect import bisect_left
from collections.abc import Iterator
from functools import cached_property
from itertools import accumulate

from stanlite.syntax.lexer import CLOSERS, NESTING, Token

STRUCTURED_KEYWORDS = frozenset(
    {"ordered", "positive_ordered", "simplex", "unit_vector", "sum_to_zero_vector", "sum_to_zero_matrix"}
    | {"cholesky_factor_corr", "cholesky_factor_cov", "corr_matrix", "cov_matrix"}
    | {"column_stochastic_matrix", "row_stochastic_matrix"}
)
TYPE_KEYWORDS = STRUCTURED_KEYWORDS | {"int", "real", "vector", "row_vector", "matrix"}
TYPE_KEYWORDS |= {"complex", "complex_vector", "complex_row_vector", "complex_matrix"}
CONSTRAINT_KEYWORDS = frozenset({"lower", "upper", "offset", "multiplier"})


class Outline:
    """Tokens are known by their positions. Nothing is worked out until it is asked for."""

    def __init__(self, tokens: list[Token]) -> None:
        self.tokens = tokens
        self._positions: dict[str, list[int]] = {}

    def kind(self, position: int) -> str:
        return self.tokens[position].kind if 0 <= position < len(self.tokens) else ""

    @cached_property
    def partners(self) -> dict[int, int]:
        """For each bracket that is properly matched, the other one."""
        partners: dict[int, int] = {}
        opened: list[int] = []
        for position, token in enumerate(self.tokens):
            if token.kind in CLOSERS:
                opened.append(position)
            elif opened and token.kind == CLOSERS[self.kind(opened[-1])]:
                partners[position] = opened.pop()
                partners[partners[position]] = position
        return partners

    @cached_property
    def depths(self) -> list[int]:
        """How many brackets are open after each token."""
        return list(accumulate(NESTING.get(token.kind, 0) for token in self.tokens))

    def surface(self, start: int, stop: int) -> Iterator[int]:
        """The positions from `start` to before `stop` that are not inside brackets opened there."""
        while start < stop:
            yield start
            start = max(start, self.partners.get(start, start)) + 1

    def commas(self, opener: int) -> list[int]:
        return [i for i in self.surface(opener + 1, self.partners[opener]) if self.kind(i) == ","]

    def nearest(self, kind: str, position: int) -> tuple[int, int]:
        """The last token of this kind before `position` and the first from it on, or just past either end."""
        if kind not in self._positions:
            found = [i for i, token in enumerate(self.tokens) if token.kind == kind]
            self._positions[kind] = [-1, *found, len(self.tokens)]
        positions = self._positions[kind]
        after = bisect_left(positions, position)
        return positions[after - 1], positions[after]

    def constraints_end(self, keyword: int) -> int:
        """The position after a type's keyword and its `<...>`, if it has that."""
        if self.kind(keyword + 1) == "<" and self.kind(keyword + 2) in CONSTRAINT_KEYWORDS:
            for position in self.surface(keyword + 2, len(self.tokens)):
                if self.kind(position) == ">":
                    return position + 1
                if self.kind(position) in {";", "<"}:
                    break
        return keyword + 1

    def type_end(self, keyword: int) -> int:
        """The position after a type's keyword, constraints and sizes."""
        end = self.constraints_end(keyword)
        return self.partners.get(end, end) + 1 if self.kind(end) == "[" else end
