"""What is known of a value before the program runs: a few numbers that it may be, and its sizes."""

import math
import operator
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from itertools import product
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from stanlite.syntax.types import Type

Numbers: TypeAlias = frozenset[Any] | None  # None stands for any number.

EITHER = frozenset((0, 1))
_MOST_NUMBERS = 16
_LARGEST_INT = 2**31


@dataclass(frozen=True, slots=True)
class Known:
    numbers: Numbers = None  # Of a scalar, or of the elements of a container that is no `array`.
    shape: tuple[Numbers, ...] = ()  # Its leading sizes.
    array: NDArray[Any] | None = field(default=None, compare=False)  # Data, or a view of them.
    place: tuple[Any, ...] = ()  # Tells one such view from another.

    def size(self, axis: int) -> Numbers:
        return self.shape[axis] if axis < len(self.shape) else None


ANYTHING = Known()


def few(numbers: Iterable[Any]) -> Numbers:
    found = frozenset(numbers)
    plain = all(abs(x) < _LARGEST_INT if isinstance(x, int) else not math.isnan(x) for x in found)
    return found if plain and 0 < len(found) <= _MOST_NUMBERS else None


def of_data(value: object) -> Known:
    if not isinstance(value, np.ndarray | np.number | int | float) or np.iscomplexobj(value):
        return ANYTHING
    array = np.asarray(value)
    if not array.ndim:
        return Known(few([array.item()]))
    if not array.size:  # Its inner sizes may be lost.
        return Known(shape=(few(array.shape[:1]),))
    place = array.__array_interface__["data"][0], array.strides
    return Known(None, tuple(few([size]) for size in array.shape), array, place)


def elements(known: Known) -> Numbers:
    if (array := known.array) is None:
        return known.numbers
    if array.size <= _MOST_NUMBERS:
        return few(array.ravel().tolist())
    if array.dtype.kind != "i" or int(array.max()) - (least := int(array.min())) > _MOST_NUMBERS:
        return None
    return few((least + np.flatnonzero(np.bincount(array.ravel() - least))).tolist())


def _union(a: Numbers, b: Numbers) -> Numbers:
    return None if a is None or b is None else few(a | b)


def either(a: Known, b: Known) -> Known:
    return a if a == b else Known(_union(a.numbers, b.numbers), tuple(map(_union, a.shape, b.shape)))


def applied(function: Callable[..., Any], *operands: Numbers) -> Numbers:
    known = [each for each in operands if each is not None]
    try:
        return few(function(*each) for each in product(*known)) if len(known) == len(operands) else None
    except ZeroDivisionError:
        return None


def truth(numbers: Numbers) -> frozenset[int]:
    return applied(lambda x: int(x != 0), numbers) or EITHER


def between(lower: Numbers, upper: Numbers) -> Numbers:
    """Those that a loop's variable may be. It is empty if the loop never runs."""
    if lower is None or upper is None or max(upper) - min(lower) >= _MOST_NUMBERS:
        return None
    return frozenset(range(min(lower), max(upper) + 1))


def _quotient(a: int, b: int) -> int:
    return abs(a) // abs(b) * (-1 if (a < 0) != (b < 0) else 1)


def _test(function: Callable[..., bool]) -> Callable[..., int]:
    return lambda *operands: int(function(*operands))


# By name and number of operands. Arithmetic on reals is left to the program.
_TESTS: dict[tuple[str, int], Callable[..., bool]] = {
    ("==", 2): operator.eq,
    ("!=", 2): operator.ne,
    ("<", 2): operator.lt,
    ("<=", 2): operator.le,
    (">", 2): operator.gt,
    (">=", 2): operator.ge,
    ("!", 1): operator.not_,
    ("is_inf", 1): math.isinf,
    ("is_nan", 1): math.isnan,
}
_ON_INTS: dict[tuple[str, int], Callable[..., int]] = {
    ("+", 2): operator.add,
    ("-", 2): operator.sub,
    ("*", 2): operator.mul,
    ("/", 2): _quotient,
    ("%/%", 2): _quotient,
    ("%", 2): lambda a, b: a - b * _quotient(a, b),
    ("-", 1): operator.neg,
    ("abs", 1): abs,
    ("min", 2): min,
    ("max", 2): max,
}
_OF_INT_ARRAYS: dict[str, Callable[..., Any]] = {"sum": np.sum, "min": np.min, "max": np.max}
_INFINITIES = {"positive_infinity": math.inf, "negative_infinity": -math.inf}


def of_builtin(name: str, operands: Sequence[Known], types: Sequence[Type]) -> Numbers:
    """The result of an operator or a built-in function."""
    key = name, len(operands)
    if name in _INFINITIES:
        return few([_INFINITIES[name]])
    if not any(type_.rank for type_ in types):
        numbers = [each.numbers for each in operands]
        if key in _TESTS:
            return applied(_test(_TESTS[key]), *numbers) or EITHER
        on_ints = key in _ON_INTS and all(type_.is_int for type_ in types)
        return applied(_ON_INTS[key], *numbers) if on_ints else None
    if len(operands) != 1:
        return None
    (operand,), (type_,) = operands, types
    if name == "sum" and type_.is_int and operand.size(0) == few([0]):
        return few([0])
    if name in _OF_INT_ARRAYS and type_.is_int and operand.array is not None:
        return few([int(_OF_INT_ARRAYS[name](operand.array))])
    return _size(name, operand, type_)


def _size(name: str, operand: Known, type_: Type) -> Numbers:
    kind = "array" if type_.dims else type_.kind
    match name, kind:
        case ("size", "array") | ("size" | "num_elements", "vector" | "row_vector"):
            return operand.size(0)
        case ("rows", "vector" | "matrix") | ("cols", "row_vector"):
            return operand.size(0)
        case "num_elements", "array" if type_.rank == 1 and type_.kind in ("int", "real"):
            return operand.size(0)
        case "cols", "matrix" if 0 not in (operand.size(0) or EITHER):
            return operand.size(1)
    return None
