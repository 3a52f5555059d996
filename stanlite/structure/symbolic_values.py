"""Stan expressions on values that hold symbols.

A value is a number, a NumPy array, a tuple or a `Symbol`. An array with symbols has dtype object. A symbol
in place of a container stands for one of unknown shape.
"""

import operator
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from stanlite.compiler.constants import Evaluate
from stanlite.library.table import BINARY_OPERATORS, normalised_name
from stanlite.structure.forms import PLACEMENTS, SIZE_FUNCTIONS
from stanlite.structure.symbols import RULES, Formulas, Scalar, Symbol
from stanlite.syntax import ast
from stanlite.syntax.spans import NOWHERE, Span
from stanlite.syntax.types import INT, REAL, Type

_ARITHMETIC = {"+": "+", "-": "-", "*": "*", ".*": "*", "/": "/", "./": "/", "^": "^", ".^": "^"}
_ON_INTS: dict[str, Callable[[Any, Any], Any]] = {
    "+": operator.add,
    "-": operator.sub,
    "*": operator.mul,
    "==": operator.eq,
    "!=": operator.ne,
    "<": operator.lt,
    "<=": operator.le,
    ">": operator.gt,
    ">=": operator.ge,
}


class UnreadableError(Exception):
    """The prior is not a plain sum that can be read off the program."""

    def __init__(self, reason: str, span: Span) -> None:
        super().__init__(reason, span)
        self.reason, self.span = reason, span


def scalars_in(value: Any) -> Iterator[Any]:
    if isinstance(value, tuple):
        for member in value:
            yield from scalars_in(member)
    elif isinstance(value, np.ndarray):
        yield from value.flat
    else:
        yield value


def is_symbolic(value: Any) -> bool:
    if isinstance(value, np.ndarray) and value.dtype != object:
        return False
    return any(isinstance(item, Symbol) for item in scalars_in(value))


def as_scalar(item: Any) -> Scalar:
    return item if isinstance(item, Symbol) else float(item)


def indexed(value: Any, indexes: Sequence[Any], span: Span) -> Any:
    """`value` under Stan's indexes: ints, int arrays and (first, last) pairs, all from 1."""
    if isinstance(value, tuple):
        return tuple(indexed(member, indexes, span) for member in value)
    return value[positions(value.shape, indexes, span)]


def positions(shape: tuple[int, ...], indexes: Sequence[Any], span: Span) -> tuple[Any, ...]:
    """The NumPy index that picks what Stan's `indexes` pick: every combination of the multiple ones."""
    picks = []
    for size, index in zip(shape, indexes, strict=False):
        if isinstance(index, tuple):
            index = np.arange(
                1 if index[0] is None else index[0], 1 + (size if index[1] is None else index[1])
            )
        if not (
            ((index >= 1) & (index <= size)).all() if isinstance(index, np.ndarray) else 1 <= index <= size
        ):
            raise UnreadableError("an index is out of range", span)
        picks.append(index - 1)
    grids = iter(np.ix_(*(pick for pick in picks if isinstance(pick, np.ndarray))))
    return tuple(next(grids) if isinstance(pick, np.ndarray) else pick for pick in picks)


class Operations:
    """Operators and built-in functions. On plain numbers, all but the simplest go to `evaluate`."""

    def __init__(self, evaluate: Evaluate) -> None:
        self.evaluate = evaluate
        self.formulas = Formulas()
        self.evaluations = 0
        self._results: dict[Any, Any] = {}

    def numeric(
        self, expr: ast.Binary | ast.Unary | ast.Call, operands: Sequence[ast.Expr], values: Sequence[Any]
    ) -> Any:
        """`expr` with these plain values for its operands."""
        plain = [_plain(value, operand.type) for operand, value in zip(operands, values, strict=True)]
        key = None
        if all(isinstance(value, int | float | np.ndarray) and np.size(value) <= 1000 for value in plain):
            contents = [(np.shape(value), np.asarray(value).tobytes()) for value in plain]
            name = expr.name if isinstance(expr, ast.Call) else expr.op
            key = (name, *(operand.type for operand in operands), *contents)
        if key is not None and key in self._results:
            return self._results[key]
        names = [ast.Variable(f"operand{i}", type=operand.type) for i, operand in enumerate(operands)]
        more = {name.name: value for name, value in zip(names, plain, strict=True)}
        if isinstance(expr, ast.Call):
            args = [
                old if old.type.kind == "function" else new for old, new in zip(operands, names, strict=True)
            ]
            expr = replace(expr, name=normalised_name(expr.name), args=tuple(args))
        elif isinstance(expr, ast.Binary):
            expr = replace(expr, left=names[0], right=names[1])
        else:
            expr = replace(expr, operand=names[0])
        self.evaluations += 1
        result = self.evaluate(expr, **{name: value for name, value in more.items() if value is not None})
        if key is not None:
            self._results[key] = result
        return result

    def window(self, family: str, high: float, low: float, *params: float) -> float:
        """log P(low < X <= high). It is evaluated whole, as either CDF may round to 1."""
        if (key := (family, high, low, *params)) not in self._results:
            values = {f"operand{i}": value for i, value in enumerate((high, low, *params))}
            names = [ast.Variable(n, type=INT if isinstance(v, int) else REAL) for n, v in values.items()]
            tails = tuple(ast.Call(f"{family}_lcdf", (end, *names[2:]), True) for end in names[:2])
            self.evaluations += 1
            self._results[key] = self.evaluate(ast.Call("log_diff_exp", tails), **values)
        return float(self._results[key])

    def opaque(self, name: str, values: Sequence[Any], span: Span = NOWHERE) -> Symbol:
        """A value of which only the sources are known, and the sign of the numbers among them."""
        args: list[Scalar] = []
        for value in values:
            if isinstance(value, np.ndarray) and value.dtype != object:
                args.append(float(value.real.min(initial=0.0)))
            else:
                args += [as_scalar(x) for x in scalars_in(value) if isinstance(x, Symbol | int | float)]
        return self.formulas.new("opaque", args, name, span)

    def spread(self, container: Symbol, shape: tuple[int, ...]) -> Any:
        """The elements of a container whose shape has become known."""
        result = np.empty(shape, object)
        for index in np.ndindex(shape):
            result[index] = self.formulas.shared("at", (container, *map(float, index)))
        return result

    def aligned(self, values: Sequence[Any], types: Sequence[Type], span: Span) -> list[Any]:
        """Operands of an elementwise operation, in which a container of unknown shape takes the others'."""
        shapes = {value.shape for value in values if isinstance(value, np.ndarray)}
        if len(shapes) > 1:
            raise UnreadableError("the sizes of its operands differ", span)
        return [
            self.spread(value, next(iter(shapes)))
            if shapes and kind.rank and isinstance(value, Symbol)
            else value
            for value, kind in zip(values, types, strict=True)
        ]

    def elementwise(self, function: Callable[..., Scalar], values: Sequence[Any]) -> Any:
        def on_scalars(*items: Any) -> Scalar:
            return function(*map(as_scalar, items))

        if not any(isinstance(value, np.ndarray) for value in values):
            return on_scalars(*values)
        return np.frompyfunc(on_scalars, len(values), 1)(*values)

    def binary(self, expr: ast.Binary, left: Any, right: Any) -> Any:
        op, kinds = expr.op, (expr.left.type, expr.right.type)
        symbolic = is_symbolic(left) or is_symbolic(right)
        scalar, is_complex = not (kinds[0].rank or kinds[1].rank), kinds[0].is_complex or kinds[1].is_complex
        if scalar and not symbolic and op in _ON_INTS and expr.type.is_int:
            return int(_ON_INTS[op](left, right))
        is_algebra = (op == "*" and kinds[0].rank and kinds[1].rank) or (op == "/" and kinds[1].matrix_rank)
        if op in _ARITHMETIC and not (is_algebra or is_complex or expr.type.is_int) and (symbolic or scalar):
            operands = self.aligned((left, right), kinds, expr.span)
            return self.elementwise(lambda a, b: self.formulas.apply(_ARITHMETIC[op], a, b), operands)
        if symbolic:
            return self.opaque(BINARY_OPERATORS[op], (left, right))
        return self.numeric(expr, (expr.left, expr.right), (left, right))

    def unary(self, expr: ast.Unary, value: Any) -> Any:
        if expr.op == "'":
            return value.T if isinstance(value, np.ndarray) else self.opaque("transpose", (value,))
        if not is_symbolic(value):
            return int(not value) if expr.op == "!" else -value if expr.op == "-" else value
        if expr.op == "!":
            return self.opaque("logical_negation", (value,))
        return self.elementwise(
            lambda x: self.formulas.apply("*", -1.0 if expr.op == "-" else 1.0, x), (value,)
        )

    def built_in(self, call: ast.Call, values: Sequence[Any]) -> Any:
        name, kinds = call.name, [argument.type for argument in call.args]
        symbolic = any(map(is_symbolic, values))
        has_shapes = all(
            isinstance(v, np.ndarray) for v, kind in zip(values, kinds, strict=True) if kind.rank
        )
        is_real = all(kind.kind in ("int", "real", "vector", "row_vector", "matrix") for kind in kinds)
        if name in RULES and values and is_real and not call.type.is_int and (symbolic or not call.type.rank):
            operands = self.aligned(values, kinds, call.span)
            return self.elementwise(lambda *items: RULES[name](self.formulas.apply, *items), operands)
        if (
            name in ("size", "rows")
            and isinstance(values[0], np.ndarray)
            and (kinds[0].dims or kinds[0].kind == "vector")
        ):
            return len(values[0])
        if not symbolic:
            return self.numeric(call, call.args, values)
        if name == "sum" and has_shapes and is_real:
            return self.formulas.shared("total", tuple(map(as_scalar, values[0].flat)))
        if name in ("log_diff_exp", "logit") and not call.type.rank:
            return self.formulas.shared(name, tuple(map(as_scalar, values)))
        has_ints = not any(is_symbolic(v) for v, kind in zip(values, kinds, strict=True) if kind.is_int)
        if (name in PLACEMENTS or name in SIZE_FUNCTIONS) and has_shapes and is_real and has_ints:
            return self.placed(call, values)
        return self.opaque(name, values, call.span)

    def placed(self, call: ast.Call, values: Sequence[Any]) -> Any:
        """Run a function that only copies elements on their serial numbers, and look the results up."""
        items: list[Any] = []
        numbered = []
        for i, (argument, value) in enumerate(zip(call.args, values, strict=True)):
            if argument.type.is_int and i > 0 and not call.name.startswith("append"):
                numbered.append(value)
                continue
            numbers = len(items) + np.arange(np.size(value), dtype=int if argument.type.is_int else float)
            numbered.append(numbers.reshape(np.shape(value)) if argument.type.rank else numbers.item())
            items += scalars_in(value)
        result = self.numeric(call, call.args, numbered)
        if call.name in SIZE_FUNCTIONS:
            return result
        return np.array([*items, None], object)[np.asarray(result).astype(int)]


def _plain(value: Any, kind: Type) -> Any:
    if isinstance(value, tuple):
        return tuple(_plain(member, part) for member, part in zip(value, kind.members, strict=True))
    number = int if kind.is_int else complex if kind.is_complex else float
    if value is None:
        return None
    return value.astype(number) if isinstance(value, np.ndarray) else number(value)
