"""Small pieces of a tape as formulas of the parameters' elements, which can be solved for one of them."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from stanlite.library import table
from stanlite.library.entries import Scalar
from stanlite.protocols import FloatArray
from stanlite.structure.graph import FactorGraph
from stanlite.structure.tape import scalars
from stanlite.structure.tape.nodes import VARIES, Block
from stanlite.structure.tape.probes import NEAR

_MOST_OPERATIONS, _DEEPEST = 2000, 60
_ROUNDING, _LAST_BITS = 1e-9, 1e-14
ARITHMETIC = {"add": "+", "subtract": "-", "multiply": "*", "divide": "/", "pow": "^"}
_EXTREMES = {"min": "fmin", "max": "fmax"}
_PAIRS = (("exp", "log"), ("inv_logit", "logit"), ("tanh", "atanh"), ("Phi", "inv_Phi"), ("expm1", "log1p"))
_EVEN = ("square", "pow", "abs", "fabs")  # They are one to one only on one side of zero.
_INVERSES = {
    name: other
    for pair in (*_PAIRS, ("sqrt", "square"), *((each, each) for each in ("inv", "minus", "abs", "fabs")))
    for name, other in (pair, pair[::-1])
}


@dataclass(frozen=True, slots=True)
class Element:
    """The one at this place among the graph's elements."""

    place: int


@dataclass(frozen=True, slots=True)
class Applied:
    """A built-in function of scalars, by its name on the tape."""

    op: str
    args: tuple["Formula", ...]


Formula = float | Element | Applied


class NoFormulaError(Exception):
    """The value comes from a call that the tape does not look into, or from too long a computation."""


def applied(op: str, *args: Formula) -> Formula:
    """With constants folded, and with sums and products of zero and one left out."""
    if all(isinstance(arg, float) for arg in args):
        with np.errstate(all="ignore"):
            return float(scalars.function(op, [np.float64(arg) for arg in args]))  # type: ignore[arg-type]
    match op, args:
        case ("multiply", (0.0, _) | (_, 0.0)) | ("divide", (0.0, _)):
            return 0.0
        case ("add" | "subtract", (kept, 0.0)) | ("add", (0.0, kept)):
            return kept
        case ("multiply" | "divide", (kept, 1.0)) | ("multiply", (1.0, kept)):
            return kept
        case ("subtract", (0.0, kept)) | ("multiply" | "divide", (kept, -1.0)):
            return applied("minus", kept)
        case "minus", (Applied("minus", (kept,)),):
            return kept
    return Applied(op, args)


def folded(op: str, parts: Sequence[Formula], empty: float) -> Formula:
    """`op` over all the parts, as a balanced tree."""
    if len(parts) <= 1:
        return parts[0] if parts else empty
    return applied(
        op, folded(op, parts[: len(parts) // 2], empty), folded(op, parts[len(parts) // 2 :], empty)
    )


def places_in(formula: Formula) -> list[int]:
    """Of its elements, from the left, each once."""
    return list(dict.fromkeys(_places(formula)))


def _places(formula: Formula) -> Iterator[int]:
    if isinstance(formula, Element):
        yield formula.place
    for arg in formula.args if isinstance(formula, Applied) else ():
        yield from _places(arg)


def replaced(formula: Formula, values: Mapping[int, Formula]) -> Formula:
    if isinstance(formula, Applied):
        return applied(formula.op, *(replaced(arg, values) for arg in formula.args))
    return values.get(formula.place, formula) if isinstance(formula, Element) else formula


@np.errstate(all="ignore")
def evaluated(formula: Formula, points: FloatArray, instead: Mapping[int, Any] | None = None) -> Any:
    """At each column of `points`, which has a row for each element. Some rows may be given `instead`."""
    if isinstance(formula, Applied):
        return scalars.function(formula.op, [evaluated(arg, points, instead) for arg in formula.args])
    if isinstance(formula, Element):
        return (instead or {}).get(formula.place, points[formula.place])
    return np.full(points.shape[1], formula)


@np.errstate(all="ignore")
def _size(formula: Formula, points: FloatArray) -> Any:
    """Its magnitude if no terms cancelled, which sets its rounding error."""
    match formula:
        case Applied("add" | "subtract" | "minus", args):
            return sum(_size(arg, points) for arg in args)
        case Applied("multiply", (first, second)):
            return _size(first, points) * _size(second, points)
        case Applied("divide", (first, second)):
            return _size(first, points) / np.abs(evaluated(second, points))
    return np.abs(evaluated(formula, points))


class Formulas:
    """Of one graph. What holds at all its probes is taken to hold everywhere."""

    def __init__(self, graph: FactorGraph) -> None:
        self.graph, self.tape = graph, graph.tape
        self.probes, self.near = graph.probes[:, :64], graph.probes[:, : len(NEAR)]
        self.lower, self.upper = (
            np.concatenate(
                [np.empty(0, np.int32), *(getattr(each, side).ravel() for each in graph.parameters)]
            )
            for side in ("lower", "upper")
        )
        self._is_structured = np.repeat(
            [each.rank > 0 for each in graph.parameters], [each.ids.size for each in graph.parameters]
        )
        self._operations = 0
        self.fixed: list[int] = []  # The nodes that have become numbers.

    def of(self, node: int) -> Formula:
        """An element that its type holds still, as it does a correlation matrix's diagonal, is a number."""
        self._operations = 0
        return self._of(int(node), 0)

    def _of(self, node: int, depth: int) -> Formula:
        tape, node = self.tape, int(self.tape.origin[node])
        if not tape.flags[node] & VARIES:
            self.fixed.append(node)
            return float(tape.value[node])
        block, self._operations = tape.block_of(node), self._operations + 1
        if block.op == "parameter":
            return self.settled(Element(int(np.searchsorted(self.graph.elements, node))))
        if self._operations > _MOST_OPERATIONS or depth > _DEEPEST:
            raise NoFormulaError
        return self._made(block, node - block.start, depth + 1)

    def _made(self, block: Block, row: int, depth: int) -> Formula:
        def members(operand: int, length: int) -> list[Formula]:
            group = block.operands[operand][row : row + 1]
            return [self._of(each, depth) for each in self.tape.members(group, length)[0]]

        if block.op == "sum" and block.offsets is not None:
            own = block.operands[0][block.offsets[row] : block.offsets[row + 1]]
            return folded("add", [self._of(each, depth) for each in own], 0.0)
        if block.op == "dot":
            pairs = zip(members(0, block.detail), members(1, block.detail), strict=True)
            return folded("add", [applied("multiply", *pair) for pair in pairs], 0.0)
        if block.op == "reduce" and (op := (_EXTREMES | {"prod": "multiply"}).get(block.detail[1])):
            return folded(op, members(0, block.detail[0]), math.nan)
        op = _EXTREMES.get(block.op, "subtract" if block.op == "log_softmax" else block.op)
        if block.family or not (op in ARITHMETIC or op == "minus" or _is_function_of_reals(op)):
            raise NoFormulaError
        return applied(op, *(self._of(operand[row], depth) for operand in block.operands))

    def settled(self, formula: Formula) -> Formula:
        """A number, if the formula has one value at every probe."""
        if isinstance(formula, float) or (
            isinstance(formula, Element) and not self._is_structured[formula.place]
        ):
            return formula
        values, sizes = evaluated(formula, self.probes), _size(formula, self.probes)
        first, size = float(values[len(NEAR) // 2]), sizes[len(NEAR) // 2]
        with np.errstate(invalid="ignore"):
            if not (
                np.isfinite(values).all() and (np.abs(values - first) <= _LAST_BITS * (sizes + size)).all()
            ):
                return formula
        return 0.0 if abs(first) <= _LAST_BITS * size else first

    def root(self, left: Formula, right: Formula, place: int) -> Formula | None:
        """The value of one element at which the two sides are equal, if there is only one and it has a formula."""
        if place not in places_in(left):
            left, right = right, left
        while isinstance(left, Applied) and place not in places_in(right):
            if (
                left.op in _EVEN
                and place in places_in(left.args[0])
                and right != 0.0
                and self.is_signed(left.args[0])
            ):
                return None
            if (undone := _undone(left, right, place)) is None:
                break
            left, right = undone
        if left == Element(place) and place not in places_in(right):
            found = right
        elif not _is_affine(gap := applied("subtract", left, right), place):
            return None
        else:
            start, end = (self.settled(replaced(gap, {place: at})) for at in (0.0, 1.0))
            if (slope := self.settled(applied("subtract", start, end))) == 0.0:
                return None
            found = applied("divide", start, slope)
        return self.settled(found)

    def is_signed(self, formula: Formula) -> bool:
        return bool((evaluated(formula, self.probes) < 0).any())

    def has_other_factor(self, left: Formula, right: Formula, place: int, root: Formula) -> bool:
        """Whether the sides also meet where a factor that multiplies the element passes through zero."""
        if not isinstance(root, float):
            return False
        gaps = evaluated(
            applied("subtract", left, right), self.probes, {place: root + 1e-3 * (abs(root) + 1)}
        )
        return bool(np.any(gaps < 0) and np.any(gaps > 0))

    def balances(self, left: Formula, right: Formula, place: int, root: Formula) -> bool:
        """Whether `root` is finite, and does make the sides equal."""
        values = evaluated(root, self.near)
        first, second = (evaluated(side, self.near, {place: values}) for side in (left, right))
        return bool(np.isfinite(values).all() and np.allclose(first, second, _ROUNDING, _ROUNDING))

    def side_of(self, larger: Formula, smaller: Formula, place: int, root: Formula) -> int:
        """1 if `larger` exceeds `smaller` just where the element is above `root`, -1 if just where it is below, and
        otherwise 0."""
        edge = evaluated(root, self.probes)
        if not np.isfinite(edge[: len(NEAR)]).all():
            return 0
        low, high = (self.tape.value[bounds[place]] for bounds in (self.lower, self.upper))
        step, found = 1e-3 * np.abs(edge) + 1e-6, set[int]()
        with np.errstate(all="ignore"):
            for trial in (self.probes[place], edge - step, edge + step, -edge - 2 * step, 2 * step - edge):
                first, second = (evaluated(each, self.probes, {place: trial}) for each in (larger, smaller))
                is_clear = np.abs(first - second) > 1e-12 * (np.abs(first) + np.abs(second))
                is_clear |= np.isnan(first) | np.isnan(
                    second
                )  # Outside a function's domain a comparison fails.
                is_clear &= (np.abs(trial - edge) > step / 2) & ~(trial <= low) & ~(trial >= high)
                found.update(np.where((first > second) == (trial > edge), 1, -1)[is_clear].tolist())
        return found.pop() if len(found) == 1 else 0


def _is_affine(formula: Formula, place: int) -> bool:
    if not isinstance(formula, Applied) or not any(has := [place in places_in(arg) for arg in formula.args]):
        return True
    is_linear = {"multiply": not all(has), "divide": not has[-1]}.get(
        formula.op, formula.op in ("add", "subtract", "minus")
    )
    return is_linear and all(_is_affine(arg, place) for arg in formula.args)


def _is_function_of_reals(op: str) -> bool:
    return any(
        isinstance(entry, Scalar) and not entry.private and not any(arg.type.is_int for arg in entry.args)
        for entry in table.entries().get(op, ())
    ) and not op.startswith("logical_")


def _undone(left: Applied, right: Formula, place: int) -> tuple[Formula, Formula] | None:
    """The same equation, with the outermost operation of `left` moved across."""
    if left.op in _INVERSES:
        return left.args[0], applied(_INVERSES[left.op], right)
    if left.op not in ARITHMETIC:
        return None
    first, second = left.args
    match left.op, place in places_in(first), place in places_in(second):
        case "add", True, False:
            return first, applied("subtract", right, second)
        case "add", False, True:
            return second, applied("subtract", right, first)
        case "subtract", True, False:
            return first, applied("add", right, second)
        case "subtract", False, True:
            return second, applied("subtract", first, right)
        case "multiply", True, False:
            return first, applied("divide", right, second)
        case "multiply", False, True:
            return second, applied("divide", right, first)
        case "divide", True, False:
            return first, applied("multiply", right, second)
        case "divide", False, True:
            return second, applied("divide", first, right)
        case "pow", True, False:
            return first, applied("pow", right, applied("divide", 1.0, second))
        case "pow", False, True:
            return second, applied("divide", applied("log", right), applied("log", first))
    return None
