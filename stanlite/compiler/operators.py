"""The IR's own operators: how each is written in Python, and its value on constants."""

import math
import operator
from collections.abc import Callable
from typing import Any, NamedTuple

from stanlite_runtime.primitives import integer_divide, remainder

# Python's precedences, loosest first.
CHOICE, NOT, COMPARISON, OR, AND, SUM, PRODUCT, SIGN, PRIMARY = range(9)


class Operator(NamedTuple):
    template: str
    precedence: int
    operand_precedences: tuple[int, ...]
    evaluate: Callable[..., Any]
    result: str = "same"  # Or int, real or boolean; "same" is the type of the last argument.


def _infix(sign: str, precedence: int, evaluate: Callable[..., Any], result: str = "same") -> Operator:
    left = precedence + (precedence == COMPARISON)  # Stan's comparisons do not chain.
    return Operator(f"{{}} {sign} {{}}", precedence, (left, precedence + 1), evaluate, result)


def _call(name: str, count: int, evaluate: Callable[..., Any], result: str = "same") -> Operator:
    return Operator(f"{name}({', '.join(['{}'] * count)})", PRIMARY, (CHOICE,) * count, evaluate, result)


def _divide(a: float, b: float) -> float:
    return a / b if b else a * math.copysign(math.inf, b)


OPERATORS = {
    "+": _infix("+", SUM, operator.add),
    "-": _infix("-", SUM, operator.sub),
    "*": _infix("*", PRODUCT, operator.mul),
    "/": _infix("/", PRODUCT, _divide),
    "<": _infix("<", COMPARISON, operator.lt, "boolean"),
    "<=": _infix("<=", COMPARISON, operator.le, "boolean"),
    ">": _infix(">", COMPARISON, operator.gt, "boolean"),
    ">=": _infix(">=", COMPARISON, operator.ge, "boolean"),
    "==": _infix("==", COMPARISON, operator.eq, "boolean"),
    "!=": _infix("!=", COMPARISON, operator.ne, "boolean"),
    "and": _infix("&", AND, operator.and_, "boolean"),
    "or": _infix("|", OR, operator.or_, "boolean"),
    "not": Operator("not {}", NOT, (NOT,), operator.not_, "boolean"),
    "negate": Operator("-{}", SIGN, (PRIMARY,), operator.neg),
    "select": Operator("{1} if {0} else {2}", CHOICE, (NOT, NOT, CHOICE), lambda c, a, b: a if c else b),
    "real": _call("float", 1, float, "real"),
    "whole": _call("int", 1, int, "int"),
    "min": _call("min", 2, min),
    "max": _call("max", 2, max),
    "quotient": _call("integer_divide", 2, integer_divide),
    "remainder": _call("remainder", 2, remainder),
    # The identity, through which no derivative flows.
    "detach": _call("float", 1, float),
}
LOGICAL = frozenset(("and", "or", "not"))
