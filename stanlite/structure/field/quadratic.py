"""The terms that are quadratic in the field, as weighted products of two linear predictors."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from stanlite.library.entries import Multivariate
from stanlite.protocols import FloatArray
from stanlite.structure.field.affine import Affine, NoFormError, Sums, sums_of, together
from stanlite.structure.field.expressions import mixed
from stanlite.structure.tape.nodes import ONE, ZERO, Block, Ids, Mask, by_segment, joined, ranges

_MOST_PAIRS = 5_000_000
# The operand that is the family's location. Its scale is the next.
_LOCATIONS = {"student_t": 2} | dict.fromkeys(
    ("cauchy", "logistic", "double_exponential", "skew_double_exponential", "skew_normal", "gumbel"), 1
)


class Products:
    """Pair p adds -`slopes[p]` `factors[p]` times two of the `predictors`, or half that for a square.

    `scaled_effects` counts the terms that give part of the field a location and a free scale, but are not normal.
    `as_normal` takes them as if they were, and they are then the last pairs.
    """

    def __init__(self, affine: Affine, as_normal: bool) -> None:
        self._affine, self._expressions, self._as_normal = affine, affine.expressions, as_normal
        self._predictors: list[Sums] = []
        self._pairs: list[Sums] = []  # Their rows are the first predictors, and their nodes the second.
        self.count = self.scaled_effects = 0

    def take(self, terms: Sums) -> Sums:
        """Adds those of the terms that are quadratic, and gives back the others."""
        expressions, curved = self._expressions, self._affine.curved
        linear = self._affine.expanded(terms.where(~curved[terms.nodes]))
        linear = linear.where(linear.nodes != ONE)
        self._pair(
            self._rows(linear.nodes), self._rows(np.array([ONE])), linear._replace(slopes=-linear.slopes)
        )
        terms, others = terms.where(curved[terms.nodes]), []
        for kind in np.unique(expressions.kind[terms.nodes]):
            own = terms.where(expressions.kind[terms.nodes] == kind)
            readers, operands = expressions.all_operands(own.nodes)
            is_plain = ~np.isin(own.nodes, readers[curved[operands]])
            is_plain[is_plain] = self._take_kind(expressions.examples[kind], own.where(is_plain))
            others.append(own.where(~is_plain))
        return together([self._less_scaled_effects(each) for each in others if len(each.nodes)])

    def _less_scaled_effects(self, terms: Sums) -> Sums:
        """The terms are of one kind."""
        expressions, affine = self._expressions, self._affine
        block = expressions.examples[expressions.kind[terms.nodes[0]]]
        if block.op != "density" or not block.family or (place := _LOCATIONS.get(block.family.name)) is None:
            return terms
        y, mean, scale = (expressions.operand(terms.nodes, k) for k in (0, place, place + 1))
        is_linear = affine.moves[y] & ~affine.curved[y] & ~affine.curved[mean]
        taken = is_linear & expressions.varies[scale] & ~affine.moves[scale] & (terms.slopes > 0)
        self.scaled_effects += int(taken.sum())
        if not (self._as_normal and taken.any()):
            return terms
        self._take_normals(terms.where(taken), y[taken], mean[taken], scale[taken], False)
        return terms.where(~taken)

    def _take_kind(self, block: Block, terms: Sums) -> Mask:
        """Which of these terms of one kind, whose operands are affine, it has taken."""
        expressions, moves, nodes = self._expressions, self._affine.moves, terms.nodes
        name, taken = (
            block.family.name if block.family and block.op != "window" else block.op,
            np.ones(len(nodes), bool),
        )
        if name in ("square", "pow"):
            taken = taken if name == "square" else expressions.value[expressions.operand(nodes, 1)] == 2
            rows = self._rows(expressions.operand(nodes[taken], 0))
            self._pair(rows, rows, terms._replace(slopes=-2 * terms.slopes).where(taken))
        elif name in ("multiply", "times_or_zero", "dot"):
            self._take_products(terms)
        elif name == "std_normal":
            taken = expressions.counts(nodes) == 1
            rows = self._rows(expressions.operand(nodes[taken], 0))
            self._pair(rows, rows, terms.where(taken))
        elif name in ("normal", "lognormal"):
            y, mean, scale = (expressions.operand(nodes, k) for k in range(3))
            taken = (
                (expressions.counts(nodes) == 3)
                & ~moves[scale]
                & ((name == "normal") | ~expressions.varies[y])
            )
            self._take_normals(terms.where(taken), y[taken], mean[taken], scale[taken], name == "lognormal")
        elif isinstance(block.family, Multivariate) and block.family.quadratic_in == (0, 1):
            taken = ~moves[expressions.operand(nodes, 2)]
            self._take_multivariate(block, terms.where(taken))
        else:
            return ~taken
        return taken

    def _rows(self, nodes: Ids, less: Ids | None = None) -> Ids:
        rows = self.count + np.arange(nodes.size).reshape(nodes.shape)
        self._predictors += [sums_of(rows, nodes), *([] if less is None else [sums_of(rows, less, -1.0)])]
        self.count += nodes.size
        return rows

    def _pair(self, first: Ids, second: Ids, weights: Sums) -> None:
        self._pairs.append(sums_of(first, second, weights.slopes, weights.factors))

    def _take_products(self, terms: Sums) -> None:
        expressions = self._expressions
        owners, left, right = expressions.products(np.isin(np.arange(expressions.size), terms.nodes))
        order = np.argsort(owners, kind="stable")
        starts, ends = (np.searchsorted(owners[order], terms.nodes, side) for side in ("left", "right"))
        at = order[ranges(starts, ends - starts)]
        weights, is_square = (
            terms.where(np.repeat(np.arange(len(starts)), ends - starts)),
            left[at] == right[at],
        )
        first = self._rows(left[at])
        second = first.copy()
        second[~is_square] = self._rows(right[at][~is_square])
        self._pair(first, second, weights._replace(slopes=-weights.slopes * (1 + is_square)))

    def _take_normals(self, terms: Sums, y: Ids, mean: Ids, scale: Ids, is_log: bool) -> None:
        affine = self._affine
        rows = self._rows(mean, None if is_log else y)
        if is_log:
            self._predictors.append(sums_of(rows, ONE, -np.log(self._expressions.value[y])))
        slopes, factors = affine.as_slopes(scale)
        precisions = affine.times(terms.factors, affine.reciprocals(affine.times(factors, factors)))
        self._pair(rows, rows, terms._replace(slopes=terms.slopes / slopes**2, factors=precisions))

    def _take_multivariate(self, block: Block, terms: Sums) -> None:
        expressions, affine, size = self._expressions, self._affine, block.detail.shapes[0][0]
        y, mean = (
            expressions.all_operands(expressions.operand(terms.nodes, k))[1].reshape(-1, size) for k in (0, 1)
        )
        rows, matrices = self._rows(y, mean), expressions.operand(terms.nodes, 2)
        assert isinstance(block.family, Multivariate)
        for matrix in np.unique(matrices):
            entries, own = expressions.all_operands(matrix[None])[1].reshape(size, size), matrices == matrix
            linked = entries != ZERO
            if not block.family.takes_precision:
                labels = connected_components(sparse.csr_array(linked), directed=False)[1]
                linked = labels[:, None] == labels
            i, j = np.nonzero(np.tril(linked))
            if len(i) * len(matrices) > _MOST_PAIRS:
                raise NoFormError("a multivariate normal of it is too large")
            if block.family.takes_precision:
                slopes, factors = affine.as_slopes(entries[i, j])
            else:
                inverse = Inverse(size, is_factor=block.family.definite is None)
                operands, positions = [np.full(len(i), matrix, np.int32)], i * size + j
                factors = expressions.build.block(
                    "call", len(i), operands, detail=inverse, positions=positions
                )
                slopes = np.ones(len(i))
            weights = terms.where(own)
            scaled = affine.times(np.repeat(weights.factors, len(i)), np.tile(factors, own.sum()))
            self._pairs.append(
                sums_of(
                    rows[own][:, i].ravel(),
                    rows[own][:, j].ravel(),
                    np.outer(weights.slopes, slopes).ravel(),
                    scaled,
                )
            )

    def finished(self) -> tuple[Sums, Sums]:
        """The predictors, written out, and the pairs."""
        predictors, pairs = self._affine.expanded(together(self._predictors)), together(self._pairs)
        predictors, pairs = _condensed(predictors, pairs, self.count, self.scaled_effects * self._as_normal)
        used = np.unique(joined([pairs.rows, pairs.nodes]))
        self.count = len(used)
        predictors = predictors.where(np.isin(predictors.rows, used))
        predictors = predictors._replace(rows=np.searchsorted(used, predictors.rows))
        return predictors, pairs._replace(
            rows=np.searchsorted(used, pairs.rows), nodes=np.searchsorted(used, pairs.nodes)
        )


def _condensed(predictors: Sums, pairs: Sums, count: int, spared: int) -> tuple[Sums, Sums]:
    """Sufficient statistics: many squares of the same few things are replaced by the rows of their QR factor.

    The last pairs are `spared`.
    """
    starts = np.searchsorted(predictors.rows, np.arange(count + 1))
    words = predictors.nodes.astype(np.uint64) << np.uint64(32) | predictors.factors.astype(np.uint64)
    supports, widths = by_segment(np.add, mixed(words), starts, 0), np.diff(starts)
    uses = np.bincount(joined([pairs.rows, pairs.nodes]), minlength=count)
    squares = np.flatnonzero((pairs.rows == pairs.nodes) & (uses[pairs.rows] == 2) & (pairs.slopes > 0))
    squares = squares[squares < len(pairs.rows) - spared]
    keys = mixed(supports[pairs.rows[squares]] + pairs.factors[squares].astype(np.uint64))
    order = np.argsort(keys, kind="stable")
    squares, edges = (
        squares[order],
        np.flatnonzero(np.diff(keys[order], prepend=~keys[order][:1], append=~keys[order][-1:])),
    )
    is_worth = np.diff(edges) > 2 * widths[pairs.rows[squares[edges[:-1]]]] + 2 if len(squares) else []
    is_kept, slopes, weights = np.ones(count, bool), predictors.slopes.copy(), pairs.slopes.copy()
    for (start, end), worth in zip(pairwise(edges.tolist()), is_worth, strict=False):
        if worth:
            own = squares[start:end]
            rows = pairs.rows[own]
            at = starts[rows, None] + np.arange(widths[rows[0]])
            slopes[at[: at.shape[1]]] = np.linalg.qr(slopes[at] * np.sqrt(weights[own, None]), mode="r")
            weights[own], is_kept[rows[at.shape[1] :]] = 1.0, False
    predictors = predictors._replace(slopes=slopes).where(is_kept[predictors.rows] & (slopes != 0))
    return predictors, pairs._replace(slopes=weights).where(is_kept[pairs.rows])


@dataclass(frozen=True, slots=True)
class Inverse:
    """A precision from a covariance or its Cholesky factor, which a replay runs as it does a compiled call."""

    size: int
    is_factor: bool

    @property
    def shapes(self) -> list[tuple[int, int]]:
        return [(self.size, self.size)]

    def run(self, parts: Sequence[FloatArray], rows: Sequence[Any]) -> FloatArray:
        matrices = parts[0][rows[0]].reshape(-1, self.size, self.size)
        matrices = np.tril(matrices) if self.is_factor else matrices
        is_usable = np.isfinite(np.linalg.slogdet(matrices)[1])[:, None, None]
        inverses = np.linalg.inv(np.where(is_usable, matrices, np.eye(self.size)))
        found = inverses.swapaxes(1, 2) @ inverses if self.is_factor else inverses
        return np.where(is_usable, found, np.nan).reshape(len(matrices), -1)
