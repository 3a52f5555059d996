"""Nodes that are affine in the field, written out as sums of its variables.

A slope is a constant times a *factor*, which is a node that only hyperparameters reach.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from stanlite.errors import UnsupportedError
from stanlite.protocols import FloatArray
from stanlite.structure.field.expressions import Expressions, Links
from stanlite.structure.tape.nodes import ONE, Ids, Mask, joined, ranges

_SIGNS = {"add": (1, 1), "subtract": (1, -1), "minus": (-1,)}
_MOST_ENTRIES = 30_000_000
_DEEPEST_OFFSET = 24  # Below this many steps, what the field does not reach is left as one factor.


class NoFormError(UnsupportedError):
    """The target cannot be written in linear predictors at a modest size."""


class Sums(NamedTuple):
    """Entry e adds `slopes[e]` times the nodes `factors[e]` and `nodes[e]` to sum `rows[e]`."""

    rows: NDArray[Any]
    nodes: Ids
    factors: Ids
    slopes: FloatArray

    def where(self, kept: Any) -> "Sums":
        return Sums(*(each[kept] for each in self))

    def merged(self) -> "Sums":
        """In the order of rows and nodes, with like entries added up and zeros left out."""
        ordered = self.where(np.lexsort((self.factors, self.rows.astype(np.int64) << 32 | self.nodes)))
        if not len(ordered.rows):
            return ordered
        first = np.flatnonzero(np.append(True, np.any([np.diff(each) != 0 for each in ordered[:3]], 0)))
        found = ordered.where(first)._replace(slopes=np.add.reduceat(ordered.slopes, first))
        return found.where(found.slopes != 0)


def sums_of(rows: Any, nodes: Any, slopes: Any = 1.0, factors: Any = ONE) -> Sums:
    rows, nodes, factors, slopes = (
        each.ravel() for each in np.broadcast_arrays(rows, nodes, factors, slopes)
    )
    return Sums(rows.astype(np.int64), nodes.astype(np.int32), factors.astype(np.int32), slopes.astype(float))


def together(parts: Sequence[Sums]) -> Sums:
    return Sums(*map(np.concatenate, zip(sums_of([], []), *parts, strict=True)))


class Affine:
    """The linear steps on the way from the field's `variables` to the nodes `ends`.

    A node `moves` if a variable reaches it, and is `curved` if one does so through a step that is not linear.
    `steps` has each linear node as a row.
    """

    def __init__(self, expressions: Expressions, variables: Ids, ends: Ids) -> None:
        self.expressions = expressions
        self.links = links = expressions.links(ends)
        self.moves = links.downstream(variables)
        is_used = np.zeros(expressions.size, bool)
        is_used[links.readers] = True
        self.is_linear = np.zeros(expressions.size, bool)
        self.set_steps(
            together([*self._additions(is_used), *self._scalings(is_used), self._running(is_used)])
        )
        bent = self.moves & is_used & ~self.is_linear & ~expressions.is_op("group")
        # A running sum reads its earlier values, which need not be ends.
        every = Links(
            joined([links.readers, self.steps.rows]), joined([links.operands, self.steps.nodes]), len(bent)
        )
        self.moves = every.downstream(variables)
        self.curved = every.downstream(np.flatnonzero(bent))

    def set_steps(self, steps: Sums) -> None:
        self.steps = steps.where(np.argsort(steps.rows, kind="stable"))
        self._starts = np.append(0, np.cumsum(np.bincount(steps.rows, minlength=self.expressions.size)))

    def _additions(self, is_used: Mask) -> list[Sums]:
        expressions, found = self.expressions, []
        for op, signs in _SIGNS.items():
            nodes = np.flatnonzero(is_used & expressions.is_op(op))
            found += [sums_of(nodes, expressions.operand(nodes, k), sign) for k, sign in enumerate(signs)]
        self.is_linear |= is_used & expressions.is_op("sum", *_SIGNS)
        return [
            *found,
            sums_of(*expressions.all_operands(np.flatnonzero(is_used & expressions.is_op("sum")))),
        ]

    def _scalings(self, is_used: Mask) -> list[Sums]:
        """Products and quotients. Of two sides that the field does not reach, the simpler is the factor."""
        expressions, moves, varies = self.expressions, self.moves, self.expressions.varies
        owners, left, right = expressions.products(is_used)
        rank = varies.astype(np.int8) + (varies & ~expressions.is_op("parameter")) + 2 * moves
        is_left = rank[left] <= rank[right]
        by, scaled = np.where(is_left, left, right), np.where(is_left, right, left)
        self.is_linear |= is_used & expressions.is_op("dot", "multiply", "times_or_zero")
        self.is_linear[owners[moves[by]]] = False
        quotients = np.flatnonzero(is_used & expressions.is_op("divide"))
        quotients = quotients[~moves[expressions.operand(quotients, 1)]]
        self.is_linear[quotients] = True
        slopes, factors = self.as_slopes(expressions.operand(quotients, 1))
        return [
            sums_of(owners, scaled, *self.as_slopes(by)).where(self.is_linear[owners]),
            sums_of(quotients, expressions.operand(quotients, 0), 1 / slopes, self.reciprocals(factors)),
        ]

    def _running(self, is_used: Mask) -> Sums:
        """Each element of a cumulative sum is the one before plus its own."""
        expressions = self.expressions
        is_running = expressions.is_op("cumulative_sum")
        nodes = np.flatnonzero(is_running & (expressions.same == np.arange(expressions.size)))
        nodes = nodes[np.isin(expressions.operand(nodes, 0), expressions.operand(nodes[is_used[nodes]], 0))]
        self.is_linear[nodes], positions = True, expressions.positions(nodes)
        later = nodes[positions > 0]
        own = expressions.operand(expressions.operand(nodes, 0), positions)
        return together([sums_of(nodes, own), sums_of(later, expressions.same[later - 1])])

    def as_slopes(self, nodes: Ids) -> tuple[FloatArray, Ids]:
        """Nodes that the field does not reach, each as a constant and a factor."""
        varies = self.expressions.varies[nodes]
        return np.where(varies, 1.0, self.expressions.value[nodes]), np.where(varies, nodes, ONE)

    def times(self, left: Ids, right: Ids) -> Ids:
        found = np.where(left == ONE, right, left)
        if (both := (left != ONE) & (right != ONE)).any():
            pair = np.sort([left[both], right[both]], 0)
            found[both] = self.expressions.combined("multiply", *pair)
        return found

    def reciprocals(self, factors: Ids) -> Ids:
        found, varies = np.array(factors, np.int32), factors != ONE
        found[varies] = self.expressions.combined("divide", np.full(varies.sum(), ONE), factors[varies])
        return found

    def expanded(self, sums: Sums, stop: Mask | None = None) -> Sums:
        """With each linear node that is not a `stop` written out. What the field does not reach has the node one."""
        steps, done, count, depth = self.steps, [], 0, 0
        is_open = self.is_linear if stop is None else self.is_linear & ~stop
        while len(sums.rows):
            if (depth := depth + 1) == _DEEPEST_OFFSET:
                is_open = is_open & self.moves
            goes_on = is_open[sums.nodes]
            done.append(sums.where(~goes_on))
            sums = sums.where(goes_on) if depth % 6 else sums.where(goes_on).merged()
            counts = self._starts[sums.nodes + 1] - self._starts[sums.nodes]
            count += len(done[-1].rows)
            if (
                count + counts.sum() > _MOST_ENTRIES
                or self.expressions.tape.size > self.expressions.size + _MOST_ENTRIES
            ):
                raise NoFormError("its linear predictors are too dense")
            at = ranges(self._starts[sums.nodes], counts)
            factors = self.times(np.repeat(sums.factors, counts), steps.factors[at])
            slopes = np.repeat(sums.slopes, counts) * steps.slopes[at]
            sums = Sums(np.repeat(sums.rows, counts), steps.nodes[at], factors, slopes)
        found = together(done)
        is_offset = ~self.moves[found.nodes]
        slopes, factors = self.as_slopes(found.nodes[is_offset])
        found.slopes[is_offset] *= slopes
        found.factors[is_offset], found.nodes[is_offset] = self.times(found.factors[is_offset], factors), ONE
        return found.merged()

    def one_step(self, nodes: Ids) -> Sums:
        """The steps of these nodes, as rows that count from zero."""
        counts = self._starts[nodes + 1] - self._starts[nodes]
        found = self.steps.where(ranges(self._starts[nodes], counts))
        return found._replace(rows=np.repeat(np.arange(len(nodes)), counts))
