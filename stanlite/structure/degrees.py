"""How `target` depends on some of the parameters, with the others held fixed.

One sweep over the tape gives each node a `Degree`. It is a guide and no proof: the signs of the parameters that
are held fixed, for one, are not followed.
"""

from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass, field
from enum import IntEnum
from typing import Any

import numpy as np

from stanlite.library.entries import Distribution, Multivariate
from stanlite.structure.graph import FactorGraph
from stanlite.structure.tape.nodes import VARIES, Block, Mask, by_segment, joined
from stanlite.syntax import ast
from stanlite.syntax.effects import bounds_of
from stanlite.syntax.spans import Span
from stanlite.syntax.walk import variable_names


class Degree(IntEnum):
    """Each of the first four includes those before it."""

    CONSTANT = 0
    AFFINE = 1
    QUADRATIC = 2
    CONCAVE = 3
    EXPONENTIAL = 4  # Of something affine.
    PROBABILITY = 5  # A log-concave distribution function of something affine.
    OTHER = 6


CONSTANT, AFFINE, QUADRATIC, CONCAVE, EXPONENTIAL, PROBABILITY, OTHER = Degree
_NEGATED = np.array([CONSTANT, AFFINE, QUADRATIC, OTHER, CONCAVE, OTHER, OTHER], np.uint8)
_LINKS = {"exp": EXPONENTIAL, **dict.fromkeys(("inv_logit", "Phi", "Phi_approx", "inv_cloglog"), PROBABILITY)}
_PRODUCTS = ("multiply", "times_or_zero", "dot")
_SUMS = ("add", "subtract", "cumulative_sum")
_DIVISIONS = ("divide", "mdivide_right", "mdivide_right_tri_low", "mdivide_right_spd")
_SOLVES = ("mdivide_left", "mdivide_left_tri_low", "mdivide_left_spd")


@dataclass(slots=True)
class Shape:
    """`likelihood` is the degree of the likelihood, and `culprit` the first prior term that is not quadratic."""

    likelihood: Degree = CONSTANT
    bends: set[tuple[int, str, int]] = field(default_factory=set)  # Operands that enter it non-linearly.
    culprit: Span | None = None


class Degrees:
    def __init__(self, graph: FactorGraph, is_likelihood: Mask) -> None:
        self._graph, self._is_likelihood, tape = graph, is_likelihood, graph.tape
        wanted = tape.ancestors(graph.terms.value) & tape.has(np.arange(tape.size), VARIES)
        self._steps = [step for step in tape.within(wanted) if step[1].operands]
        self._in_likelihood = graph.reaching(is_likelihood)

    def shape_in(self, names: Collection[str]) -> Shape:
        """In the unconstrained coordinates of the parameters with these names."""
        graph, terms, shape, moving = self._graph, self._graph.terms, Shape(), set(names)
        for each in graph.program.parameters:
            if variable_names(*_scalings(each.declared)) & moving:
                return Shape(OTHER, culprit=each.span)
            if each.declared.offset is not None and variable_names(each.declared.offset) & moving:
                moving.add(each.name)
        degrees = np.zeros(graph.tape.size, np.uint8)
        degrees[joined([each.ids for each in graph.parameters if each.name.split(".")[0] in moving])] = AFFINE
        for own, block in self._steps:
            operands = [
                degrees[nodes] for nodes in block.operands[: 1 if block.op in ("pick", "marked") else None]
            ]
            if not (varying := [k for k, each in enumerate(operands) if each.any()]):
                continue
            degrees[own] = found = self._of_block(block, operands)
            is_bilinear = block.op in _PRODUCTS and len(varying) > 1
            is_bent = found.max() > QUADRATIC and block.op not in (*_SUMS, "sum", "pick", "marked")
            if (is_bilinear or is_bent) and self._in_likelihood[own].any():
                shape.bends.update((id(block.site), block.op, k) for k in varying)
        of_terms = np.where(terms.weight < 0, _NEGATED[degrees[terms.value]], degrees[terms.value])
        shape.likelihood = _sum([Degree(of_terms[self._is_likelihood].max(initial=0))])
        if (wrong := np.flatnonzero((of_terms > QUADRATIC) & ~self._is_likelihood)).size:
            shape.culprit = graph.statement_of(wrong[0])
        return shape

    def _of_block(self, block: Block, operands: list[Any]) -> Any:
        op, values = block.op, self._graph.tape.value
        if op in ("pick", "marked"):
            return operands[0]
        if block.offsets is not None:
            highest = by_segment(np.maximum, operands[0], block.offsets, CONSTANT)
            return np.where(highest > CONCAVE, OTHER, highest)
        if op in ("minus", "subtract"):
            operands[-1] = _NEGATED[operands[-1]]
        if op == "pow" and (values[block.operands[1]] == 2).all():
            op = "square"
        if op == "call" and not block.detail.call.user_defined:
            op = block.detail.call.name
        codes = np.ravel_multi_index(operands, (len(Degree),) * len(operands))
        found = np.empty(block.size, np.uint8)
        for code, row in dict(zip(codes.tolist(), range(block.size), strict=True)).items():
            found[codes == code] = _applied(op, block.family, [Degree(each[row]) for each in operands])
        if op in ("multiply", "times_or_zero", "divide") and found.max() > QUADRATIC:
            is_negative = (values[block.operands[0]] < 0) | (values[block.operands[1]] < 0)
            return np.where(is_negative, _NEGATED[found], found)
        return found


def _scalings(declared: ast.SizedType) -> list[ast.Expr]:
    return [*bounds_of(declared), *([declared.multiplier] if declared.multiplier else [])]


def _either(degrees: Iterable[Degree]) -> Degree:
    varying = set(degrees) - {CONSTANT}
    highest = max(varying, default=CONSTANT)
    return OTHER if highest > CONCAVE and len(varying) > 1 else highest


def _sum(degrees: Iterable[Degree]) -> Degree:
    highest = max(degrees)
    return OTHER if highest > CONCAVE else highest


def _product(degrees: Sequence[Degree]) -> Degree:
    varying = [degree for degree in degrees if degree]
    if varying == [AFFINE, AFFINE]:
        return QUADRATIC
    if len(varying) > 1:
        return EXPONENTIAL if set(varying) == {EXPONENTIAL} else OTHER
    return OTHER if varying == [PROBABILITY] else _either(varying)


def _log_density(family: Distribution | Multivariate, is_window: bool, degrees: Sequence[Degree]) -> Degree:
    """Both ends of a window stand for the variate. The bounds of a truncation are in no list."""
    varying = [(max(k - is_window, 0), degree) for k, degree in enumerate(degrees) if degree]
    for positions, result in (
        (() if is_window else family.quadratic_in, QUADRATIC),
        (family.concave_in, CONCAVE),
    ):
        if all(degree is AFFINE and k in positions for k, degree in varying):
            return result
    if is_window or not isinstance(family, Distribution) or family.link is None:
        return OTHER
    position, scale = family.link
    return CONCAVE if varying == [(position, EXPONENTIAL if scale == "log" else PROBABILITY)] else OTHER


def _applied(op: str, family: Distribution | Multivariate | None, degrees: Sequence[Degree]) -> Degree:
    """What is subtracted is negated already."""
    if not any(degrees):
        return CONSTANT
    first, last = degrees[0], degrees[-1]
    if family is not None:
        is_truncated = (
            op == "density" and isinstance(family, Distribution) and len(degrees) > 1 + len(family.params)
        )
        return OTHER if is_truncated else _log_density(family, op == "window", degrees)
    if op == "minus" or (op == "select" and not first):
        return _either(degrees)
    if op in _SUMS:
        return _sum(degrees)
    if (
        op in _PRODUCTS
        or (op in _SOLVES and not first)
        or (op in _DIVISIONS and last in (CONSTANT, EXPONENTIAL))
    ):
        return _product(degrees)
    if op in ("square", "trace_quad_form"):
        return _product([first, first] if op == "square" else [first, last, last])
    if op in ("sqrt", "inv", "inv_sqrt", "pow") and first is EXPONENTIAL and not any(degrees[1:]):
        return EXPONENTIAL
    return _LINKS.get(op, OTHER) if first is AFFINE else OTHER
