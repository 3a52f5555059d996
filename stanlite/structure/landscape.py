"""Reads off the graph whether the posterior can have several modes, and where to look for them."""

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from stanlite.library.entries import Distribution
from stanlite.numerics.landscape import Block, Branches, Indexes, Landscape
from stanlite.protocols import FloatArray
from stanlite.structure.graph import FactorGraph
from stanlite.structure.locking import READING
from stanlite.structure.tape import nodes as tapes
from stanlite.structure.tape.nodes import DENSITY, LEAVES, STEPS, VARIES, ZERO, Ids, Mask, joined
from stanlite.structure.tape.replay import Replay

_ADDITIVE = ("add", "subtract", "minus", "sum", "group", "pick", "marked", "parameter")
_PRODUCTS = ("multiply", "times_or_zero", "dot")
_JUMPS = (*STEPS, "floor", "ceil", "round", "trunc", "fmod", "choose", "logical_negation")
_COMPARISONS = ("logical_lt", "logical_lte", "logical_gt", "logical_gte")
_MOST_EDGES = 48  # Of a box.
_FOLDS = ("square", "pow", "abs", "fabs", "hypot", "cosh", "fmin", "fmax", "fdim", "min", "max")
_PERIODS = ("sin", "cos", "tan", "fmod", "atan2", "gp_periodic_cov", "von_mises")
_MIXTURES = ("log_mix", "log_sum_exp", "hmm_marginal")
_CONVEX_TYPES = ("real", "vector", "row_vector", "matrix", "simplex", "ordered", "positive_ordered")
# Nominal nanoseconds: of a step, a product in a sum, a result of a call, and one of a solver.
_STEP, _PRODUCT, _CALLED, _SOLVED = 1.0, 0.4, 20.0, 1000.0
_SCALAR = 6.0  # How much slower a special function is alone than in a vector.
_REPLAYED, _A_BLOCK = 3.0, 2e4  # Of a replay in NumPy: for each value, and each operation.
_FEWEST_BRANCHES, _MOST_BRANCHES = 6, 64


def read_landscape(
    graph: FactorGraph, blocks: Sequence[Block], constrain: Callable[[FloatArray], FloatArray]
) -> Landscape:
    """`constrain` gives a row for each of the graph's elements, and a column for each unconstrained point."""
    reading = _Reading(graph)
    hazards = {words: nodes for words, nodes in reading.hazards().items() if nodes.size}

    def reaching(nodes: Ids) -> Indexes:
        names = graph.names_of(graph.tape.ancestors(nodes, True), graph.parameters) if nodes.size else ()
        return joined([each.positions for each in blocks if each.name.partition(".")[0] in names]).astype(
            np.intp
        )

    scales = reading.funnel_scales()
    pairs = reading.branches() if hazards else []
    return Landscape(
        work=reading.work(),
        is_concave=not hazards and reading.is_concave(),
        hazards=tuple(hazards),
        has_steps="a step or a wall" in hazards,
        has_funnel=scales.size > 0,
        funnel_scales=reaching(scales),
        is_opaque=any(block.op == "call" and block.detail.call.user_defined for _, block in reading.parts),
        iterates=any(block.op == "call" and block.detail.iterates for _, block in reading.parts),
        scanned=reaching(joined(list(hazards.values()))),
        blocks=tuple(blocks),
        branches=partial(_branches, graph, constrain, pairs) if pairs else None,
    )


def _name(block: tapes.Block) -> str:
    if block.op == "call" and not block.detail.call.user_defined:
        return str(block.detail.call.name)
    return block.family.name if block.family else block.detail[1] if block.op == "reduce" else block.op


class _Reading:
    """`parts` are the blocks that lead from the parameters to the target, each cut down to those nodes."""

    def __init__(self, graph: FactorGraph) -> None:
        self.graph, self.tape = graph, graph.tape
        tape, terms = self.tape, graph.terms
        self.varies = tape.flags[: tape.size] & VARIES > 0
        self.parts = list(
            tape.within(tape.ancestors(joined([terms.value, terms.control]), True) & self.varies)
        )
        # What is not affine in the parameters, and what is not positive by its form.
        self.is_curved, self.is_signed = np.zeros(tape.size, bool), ~(tape.value[: tape.size] >= 0)
        for each in graph.parameters:
            self.is_signed[each.ids] = ~(tape.value[each.lower] >= 0) & (each.keyword != "simplex")
        for nodes, block in self.parts:
            if block.op in LEAVES:
                self.is_curved[nodes] = block.op != "parameter"
                continue
            self.is_curved[nodes] = self._any(self.is_curved, block) | self._bends(block)
            is_kept = block.op in (
                "add",
                "sum",
                "group",
                "pick",
                "marked",
                "divide",
                "inv",
                "pow",
                *_PRODUCTS,
            )
            if is_kept or block.op in ("exp", "sqrt", "square", "inv_logit", "inv_sqrt"):
                self.is_signed[nodes] = is_kept and self._any(self.is_signed, block)

    @staticmethod
    def _any(mask: Mask, block: tapes.Block) -> Mask:
        found = np.any([mask[operand] for operand in block.value_operands], axis=0)
        return (
            found if block.offsets is None else tapes.by_segment(np.logical_or, found, block.offsets, False)
        )

    def _bends(self, block: tapes.Block) -> Mask:
        if block.op in _PRODUCTS:
            return self.varies[block.operands[0]] & self.varies[block.operands[1]]
        return self.varies[block.operands[1]] if block.op == "divide" else block.op not in _ADDITIVE

    def _of(self, *names: str) -> list[tuple[Ids, tapes.Block]]:
        return [(nodes, block) for nodes, block in self.parts if _name(block) in names]

    def _nodes(self, *names: str) -> Ids:
        return joined([nodes for nodes, _ in self._of(*names)])

    def _summed_exponents(self) -> Ids:
        """The arguments of `exp` in a mixture that is written out, or in a bump."""
        if not (arguments := joined([block.operands[0] for _, block in self._of("exp")])).size:
            return arguments
        tape, powers = self.tape, self._nodes("exp")
        calls = joined([nodes for nodes, block in self.parts if block.op == "call"])
        logs, shifted = (joined([nodes for nodes, _ in self._adding(name)]) for name in ("log", "log1p"))
        sums = self._nodes("add", "sum", "dot")
        sums = joined([sums[tape.ancestors_until(logs, calls)[sums]], shifted])
        is_logged = tape.ancestors_until(sums, calls)[powers]
        is_bump = tape.has(arguments, DENSITY) | tape.descendants(self._folds())[arguments]
        return np.asarray(arguments[self.is_curved[arguments] & (is_logged | is_bump)])

    def _adding(self, *names: str) -> list[tuple[Ids, tapes.Block]]:
        """Those that may add the branches of a mixture. The rest normalise, as in a softmax, or make an argument."""
        tape, terms, found = self.tape, self.graph.terms, []
        if parts := self._of(*names):
            arguments = joined([each for _, block in self.parts if block.family for each in block.operands])
            is_other = tape.ancestors(arguments) & ~tape.has(np.arange(tape.size), DENSITY)
            is_other[terms.node[terms.count < 0]] = True
            is_other[terms.node[~(terms.count < 0)]] = False
            for nodes, block in parts:
                if (rows := np.flatnonzero(~is_other[nodes])).size:
                    found.append((nodes[rows], block.subset(rows)))
        return found

    def _folds(self) -> Ids:
        return joined(
            [
                nodes[
                    self.is_signed[block.operands[0]]
                    if block.op == "pow"
                    else self._any(self.is_signed, block)
                ]
                for nodes, block in self._of(*_FOLDS)
            ]
        )

    def _heavy_centres(self) -> Ids:
        """The centres of symmetric densities of data that are not log-concave. Each cluster may give them a mode."""
        found: list[Ids] = []
        for _, block in self.parts:
            family = block.family
            if block.op == "density" and isinstance(family, Distribution) and not family.concave_in:
                for k, arg in enumerate(family.params, 1):
                    centres = block.operands[k]
                    found += [centres[self.varies[centres] & ~self.varies[block.operands[0]]]] * (
                        arg.name == family.centre
                    )
        return joined(found)

    def _boxes(self) -> Ids:
        """For the few comparisons of each statement, minus their squared margins: highest in the middle of a box."""
        lines: dict[tuple[int, int], list[tuple[Ids, Ids]]] = {}
        for _, block in self._of(*_COMPARISONS):
            span = block.site.span
            key = id(span.source), span.source.text.rfind(";", 0, span.start)
            lines.setdefault(key, []).append((block.operands[0], block.operands[1]))
        build, found = self.graph.build, list[Ids]()
        for sides in lines.values():
            left, right = map(joined, zip(*sides, strict=True))
            if 1 < len(left) <= _MOST_EDGES and len(found) < _MOST_BRANCHES:
                found.append(
                    build.apply(
                        "minus", build.sum(build.apply("square", build.apply("subtract", left, right))[None])
                    )
                )
        return joined(found)

    def hazards(self) -> dict[str, Ids]:
        terms, solved = (
            self.graph.terms,
            [nodes for nodes, block in self.parts if block.op == "call" and block.detail.iterates],
        )
        is_plain = ~self.tape.has(terms.node, DENSITY) & self.is_curved[terms.node]
        is_plain &= self.tape.is_op(terms.node, "divide", *_PRODUCTS)
        return {
            "a mixture": joined(
                [*(nodes for nodes, _ in self._adding(*_MIXTURES)), self._summed_exponents()]
            ),
            "a heavy-tailed likelihood": self._heavy_centres(),
            "a period": self._nodes(*_PERIODS),
            "a step or a wall": self._nodes(*_JUMPS),
            "a function that is not monotone": joined([self._folds(), terms.node[is_plain]]),
            "a solver or a function that cannot be followed": joined([*solved, self._nodes("unknown")]),
        }

    def funnel_scales(self) -> Ids:
        """The arguments, other than a normal's location, that vary in the densities of parameters."""
        found: list[Ids] = []
        for _, block in self.parts:
            if block.family and block.op != "window":
                variate, *arguments = block.operands
                is_prior = self.tape.is_op(variate, "parameter", "group") & self.varies[variate]
                found += [
                    each[is_prior & self.varies[each]]
                    for k, each in enumerate(arguments, 1)
                    if k not in block.family.quadratic_in
                ]
        return joined(found)

    def is_concave(self) -> bool:
        """In the constrained values, over a convex support. The Jacobians of those types are log-concave too."""
        terms, graph = self.graph.terms, self.graph
        ends = joined(
            [
                end
                for each in graph.parameters
                for end in (each.lower, each.upper, each.multiplier)
                if end is not None
            ]
        )
        if self.varies[ends].any() or any(each.keyword not in _CONVEX_TYPES for each in graph.parameters):
            return False
        bounds = joined([end for each in graph.trace.transformed for end in (each.lower, each.upper)])
        if not np.isinf(self.tape.value[bounds]).all():  # They may cut the support in pieces.
            return False
        is_concave = ~self.is_curved
        for nodes, block in self.parts:
            if block.family and block.op != "window":
                allowed = block.family.concave_in
                faults = [
                    (self.is_curved if k in allowed else self.varies)[each]
                    for k, each in enumerate(block.operands)
                ]
                is_concave[nodes] = ~np.any(faults, axis=0)
        is_fixed = ~self.is_curved[terms.value]
        return bool((is_fixed | (is_concave[terms.node] & (terms.count >= 0))).all())

    def work(self) -> float:
        total = 50.0 + 8.0 * len(self.graph.elements)
        for nodes, block in self.parts:
            if block.op == "call":
                total += len(nodes) * (_SOLVED if block.detail.iterates else _CALLED)
            elif block.op not in ("group", "pick", "marked", "guard", "parameter"):
                is_plain = block.op in (*_ADDITIVE, *_PRODUCTS)
                each = _PRODUCT * block.detail if block.op == "dot" else _STEP * (1 if is_plain else 2)
                each *= block.detail[0] if block.op == "reduce" else 1
                total += len(nodes) * each * (_SCALAR if len(nodes) < 4 and not is_plain else 1)
        return total

    def branches(self) -> list[tuple[Ids, Ids]]:
        """For each place in the program, nodes that are to be high and nodes that they are to exceed."""
        highs = [self._summed_exponents()]
        for _, block in [*self._adding(*_MIXTURES), *self._of("fmax", "max")]:
            if block.op == "reduce":
                highs += list(self.tape.members(block.operands[0], block.detail[0]).T)
            elif block.op != "call":
                highs += block.operands[-2:]
        pairs = [(high, np.full(len(high), ZERO, np.int32)) for high in highs]
        for _, block in self._of(*_COMPARISONS):
            left, right = block.operands
            is_narrow = self.is_curved[left] | self.is_curved[right]  # A scan crosses a flat edge.
            pairs += [(left[is_narrow], right[is_narrow]), (right[is_narrow], left[is_narrow])]
        kept = [(high, low, self.varies[high] | self.varies[low]) for high, low in pairs]
        found = [(high[moves], low[moves]) for high, low, moves in kept if moves.any()]
        return found + [(np.array([box]), np.array([ZERO])) for box in self._boxes()]


def _branches(
    graph: FactorGraph,
    constrain: Callable[[FloatArray], FloatArray],
    pairs: Sequence[tuple[Ids, Ids]],
    points: int,
    work: float,
    random: np.random.Generator,
) -> Branches:
    """Each place has a turn before any has a second. In a long recursion only the first steps can be afforded."""
    tape = graph.tape
    high, low = (joined(side) for side in zip(*pairs, strict=True))
    turns = np.concatenate([random.permutation(len(side)) + random.random() for side, _ in pairs])
    is_near = tape.block_numbers(np.maximum(high, low)) < tape.block_numbers(high).min() + work / _A_BLOCK
    chosen = np.argsort(np.where(is_near, turns, np.inf))[
        : min(_MOST_BRANCHES, max(is_near.sum(), _FEWEST_BRANCHES))
    ]
    high, low = high[chosen], low[chosen]
    with READING:
        replay = Replay(tape, graph.elements, joined([high, low]))
        # Every branch is replayed at the points of all, so the work grows as the square of their number.
        if (excess := _REPLAYED * replay.cost * points * len(high) / work) > 1:
            high, low = (side[: max(int(len(side) / excess**0.5), _FEWEST_BRANCHES)] for side in (high, low))
            replay = Replay(tape, graph.elements, joined([high, low]))

    def values(points: FloatArray, which: Indexes) -> FloatArray:
        found, columns = replay(constrain(points)), np.arange(len(points))
        return np.asarray(found[which, columns] - found[len(high) + which, columns])

    return Branches(values, len(high))
