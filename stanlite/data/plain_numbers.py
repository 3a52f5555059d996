"""Works out the usual sizes and bounds, such as `has_offset ? N : 0`, with no code to generate."""

from collections.abc import Mapping
from typing import Any

from stanlite.compiler.reach import known
from stanlite.compiler.reach.known import Known
from stanlite.syntax import ast
from stanlite.syntax.walk import children


class _NotPlain(Exception):
    pass


def plain_number(expr: ast.Expr, values: Mapping[str, Any]) -> float | None:
    """The value of a typed expression. It is None if that takes more than ints and tests, or if it may fail."""
    try:
        number = _number(expr, values)
    except _NotPlain:
        return None
    return number if expr.type.is_int else float(number)


def _number(expr: ast.Node, values: Mapping[str, Any]) -> Any:
    numbers = _value(expr, values).numbers
    if numbers is None or len(numbers) > 1:
        raise _NotPlain
    return next(iter(numbers))


def _pick(index: ast.Node, size: int, values: Mapping[str, Any]) -> int | slice:
    if index == ast.Slice():
        return slice(None)
    if not 1 <= (position := _number(index, values)) <= size:
        raise _NotPlain
    return int(position) - 1


def _value(expr: ast.Node, values: Mapping[str, Any]) -> Known:
    match expr:
        case ast.IntLiteral(value) | ast.RealLiteral(value):
            return Known(known.few([value]))
        case ast.Variable(name) if name in values:
            return known.of_data(values[name])
        case ast.Conditional(condition, then, otherwise):
            return _value(then if _number(condition, values) else otherwise, values)
        case ast.Binary("&&", left, right):
            return known.of_data(int(bool(_number(left, values) and _number(right, values))))
        case ast.Binary("||", left, right):
            return known.of_data(int(bool(_number(left, values) or _number(right, values))))
        case ast.Indexed(base, indexes) if (array := _value(base, values).array) is not None:
            picks = (_pick(index, size, values) for index, size in zip(indexes, array.shape, strict=False))
            return known.of_data(array[tuple(picks)])
        case ast.Binary(name) | ast.Unary(name) | ast.Call(name, user_defined=False):
            args = [each for each in children(expr) if isinstance(each, ast.Typed)]
            found = known.of_builtin(name, [_value(arg, values) for arg in args], [arg.type for arg in args])
            if found is not None and len(found) == 1:
                return Known(found)
    raise _NotPlain
