"""The target as a sum of terms, however the program nested, stored or scaled that sum."""

import heapq
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from stanlite.protocols import FloatArray
from stanlite.structure.tape.builder import Builder, OwnDensity
from stanlite.structure.tape.nodes import (
    CONTROL,
    DATA,
    DENSITY,
    LINEAR,
    ONE,
    SUM,
    VARIES,
    ZERO,
    Block,
    Ids,
    Mask,
    Tape,
    ranges,
)
from stanlite.structure.tape.statements import Increment
from stanlite.syntax.ast import Role

UNSTATED, PRIOR, LIKELIHOOD = range(3)
# Operations that may give a log probability, and the binary outcome that it is then of.
LOG_PROBABILITIES = {
    "log_inv_logit": 1.0,
    **dict.fromkeys(("log1m_inv_logit", "log1m", "log1m_exp"), 0.0),
    **dict.fromkeys(("window", "log", "log_softmax", "log_sum_exp", "log_mix", "log_diff_exp", "reduce")),
}
_STATED = {None: UNSTATED, Role.PRIOR: PRIOR, Role.LIKELIHOOD: LIKELIHOOD}
_ROW = np.dtype(
    [(name, np.int32) for name in ("node", "factor", "control", "guard", "owner", "stated", "increment")]
    + [("weight", np.float64)]
)


@dataclass(frozen=True, slots=True)
class Terms:
    """Arrays with an entry for each term. Term k adds `weight[k]` times the node `value[k]`.

    That is `node` times `factor`, or zero where the factor is zero. `count` is the weight times the factor, and
    NaN if that varies. `control` has the indexes and conditions that chose the term, and `guard` its pass of a
    loop. `owner` is the user's density that it is part of, or -1. `stated` is the role that a comment gives it.
    Terms with the same `site` are one expression of the program, in one statement: a *factor* of the graph.
    `links` lead from each sum to its summands, parents first.
    """

    node: Ids
    factor: Ids
    value: Ids
    weight: FloatArray
    count: FloatArray
    control: Ids
    guard: Ids
    owner: Ids
    stated: Ids
    increment: Ids
    site: NDArray[np.int64]
    links: list[tuple[Ids, Ids]]

    def __len__(self) -> int:
        return len(self.node)

    def by_site(self, chosen: Mask) -> list[NDArray[np.int64]]:
        terms = np.flatnonzero(chosen)
        terms = terms[np.argsort(self.site[terms], kind="stable")]
        return np.split(terms, np.flatnonzero(np.diff(self.site[terms])) + 1) if len(terms) else []


def terms_of(tape: Tape, increments: Sequence[Increment]) -> Terms:
    expansion = _Expansion(tape)
    for number, each in enumerate(increments):
        rows = np.zeros(each.nodes.shape, _ROW)
        rows["node"], rows["factor"] = each.nodes, each.lanes.live[:, None]
        rows["control"] = rows["guard"] = each.lanes.guard[:, None]
        rows["owner"], rows["stated"], rows["increment"], rows["weight"] = -1, _STATED[each.role], number, 1
        expansion.push(rows.ravel())
    rows = expansion.run()
    count = rows["weight"] * tape.value[rows["factor"]]
    is_nothing = (tape.value[rows["node"]] == 0) & ~tape.has(rows["node"], DATA | DENSITY)
    kept = np.flatnonzero(~is_nothing)
    order = kept[np.argsort(rows["increment"][kept], kind="stable")]
    columns, count = {name: rows[name][order] for name in _ROW.names or ()}, count[order]
    value, scaled = columns["node"].copy(), columns["factor"] != ONE
    value[scaled] = expansion.build.apply("times_or_zero", columns["factor"][scaled], columns["node"][scaled])
    numbers: dict[int, int] = {}
    of_blocks = np.array([numbers.setdefault(id(block.site), len(numbers)) for block in tape.blocks])
    of_increments = np.array([numbers.setdefault(id(each.site), len(numbers)) for each in increments], int)
    keys = of_increments[columns["increment"]] * len(numbers) + of_blocks[tape.block_numbers(columns["node"])]
    keys = 2 * keys + (columns["weight"] < 0)
    sites = np.searchsorted(np.unique(keys[np.diff(keys, prepend=-1) != 0]), keys)
    return Terms(value=value, count=count, site=sites, links=expansion.links, **columns)


class _Expansion:
    """Takes sums apart from the last block to the first, so that each block is met once."""

    def __init__(self, tape: Tape) -> None:
        self.tape, self.build = tape, Builder(tape)
        self.links: list[tuple[Ids, Ids]] = []
        self._pending: dict[int, list[Any]] = {}
        self._queue: list[int] = []
        self._found = [np.empty(0, _ROW)]

    def push(self, rows: Any) -> None:
        for block, where in self.tape.by_block(rows["node"]):
            own = rows if len(where) == len(rows) else rows.take(where)
            if block.op not in LINEAR:
                self._found.append(own)
                continue
            if block.start not in self._pending:
                heapq.heappush(self._queue, -block.start)
            self._pending.setdefault(block.start, []).append(own)

    def run(self) -> Any:
        while self._queue:
            start = -heapq.heappop(self._queue)
            block, rows = self.tape.block_of(start), _together(self._pending.pop(start))
            if len(rows) > 2 * block.size:  # Sums that are used again and again would double each time.
                rows = _merged(rows)
            guard = self.tape.guard[rows["node"]]
            rows["guard"] = np.where(guard > ZERO, guard, rows["guard"])
            self._expand(block, rows)
        return _together(self._found[::-1])

    def _descend(self, rows: Any, nodes: Ids, **changed: Any) -> None:
        self.links.append((rows["node"].copy(), nodes))
        rows = _together([rows])
        for name, values in (changed | {"node": nodes}).items():
            rows[name] = values
        self.push(rows)

    def _scaled(self, rows: Any, op: str, by: Ids) -> Ids:
        if op != "divide" and (rows["factor"] == ONE).all():
            return by
        return self.build.apply(op, rows["factor"], by)

    def _expand(self, block: Block, rows: Any) -> None:
        at, op = rows["node"] - block.start, block.op
        if block.offsets is not None:
            counts = np.diff(block.offsets)[at]
            self._descend(np.repeat(rows, counts), block.operands[0][ranges(block.offsets[at], counts)])
            return
        operands = [operand[at] for operand in block.operands]
        if op in ("add", "subtract", "minus"):
            for operand, sign in zip(
                operands, {"add": (1, 1), "subtract": (1, -1), "minus": (-1,)}[op], strict=True
            ):
                self._descend(rows, operand, weight=sign * rows["weight"])
        elif op == "pick":
            control = rows["control"]
            if self.tape.has(operands[1], DATA | CONTROL).any():
                control = self.build.apply("guard", control, operands[1])
            self._descend(rows, operands[0], control=control)
        elif op == "select":
            for operand, test in zip(operands[1:], ("logical_neq", "logical_eq"), strict=True):
                holds = self.build.apply(test, operands[0], np.array([ZERO], np.int32))
                self._descend(rows, operand, factor=self._scaled(rows, "times_or_zero", holds))
        elif op != "marked":
            self._expand_product(rows, op, *operands)
        elif not isinstance(block.detail, OwnDensity):
            self._descend(rows, operands[0], stated=_STATED[block.detail])
        elif block.detail.suffix.endswith("cdf"):
            self._found.append(rows)
        else:
            self._descend(rows, operands[0], owner=np.where(rows["owner"] < 0, rows["node"], rows["owner"]))

    def _rank(self, nodes: Ids, others: Ids) -> Any:
        """From 0 for a literal, to 4 for a density. A difference of counts is one count, and no sum of terms."""
        tape, flags = self.tape, self.tape.flags[nodes]
        varies = flags & VARIES > 0
        is_sum = (flags & SUM > 0) & (
            varies | ~tape.has(others, VARIES) | ~tape.is_op(nodes, "add", "subtract")
        )
        is_logarithm = varies & ~tape.has(others, VARIES) & tape.is_op(nodes, *LOG_PROBABILITIES)
        return np.select(
            [flags & DENSITY > 0, is_sum, is_logarithm, flags & (VARIES | DATA) > 0], [4, 3, 2, 1], 0
        )

    def _expand_product(self, rows: Any, op: str, left: Ids, right: Ids) -> None:
        """The side that is more like a sum of log densities is the term, and the other its factor."""
        ranks = [self._rank(left, right), self._rank(right, left)]
        is_left = (ranks[0] > ranks[1]) & ((ranks[0] > 1) | (ranks[1] == 0))
        is_right = (ranks[1] > ranks[0]) & ((ranks[1] > 1) | (ranks[0] == 0)) & (op == "multiply")
        self._found.append(rows[~(is_left | is_right)])
        for chosen, term, by in ((is_left, left, right), (is_right, right, left)):
            if not chosen.any():
                continue
            own, by = rows[chosen], by[chosen]
            if self.tape.flags[by].any():
                self._descend(own, term[chosen], factor=self._scaled(own, op, by))
            else:
                with np.errstate(all="ignore"):
                    weight = getattr(np, op)(own["weight"], self.tape.value[by])
                self._descend(own, term[chosen], weight=weight)


def _together(parts: Sequence[Any]) -> Any:
    """A copy of these rows. NumPy copies plain bytes several times as fast as it does fields."""
    return np.concatenate([np.ascontiguousarray(part).view(np.uint8) for part in parts]).view(_ROW)


def _merged(rows: Any) -> Any:
    keys = np.array([rows[name] for name in (_ROW.names or ())[:-1]])
    _, first, inverse = np.unique(keys, axis=1, return_index=True, return_inverse=True)
    merged = rows[first]
    merged["weight"] = np.bincount(inverse.ravel(), rows["weight"])
    return merged
