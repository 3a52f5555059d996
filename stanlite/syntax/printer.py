"""The tree as Stan text, with no more parentheses than it needs. Parsing the text gives the tree again."""

import math
from collections.abc import Iterable, Iterator
from typing import assert_never

from stanlite.syntax import nodes as ast
from stanlite.syntax.nodes import Expr, Stmt

CONDITIONING_SUFFIXES = ("_lpdf", "_lupdf", "_lpmf", "_lupmf", "_cdf", "_lcdf", "_lccdf")
INDENT = "  "

_LEVELS = ("?", "||", "&&", "== !=", "< <= > >=", "+ -", "* / % .* ./", "%/% \\", "sign", "^ .^", "'", "atom")
PRECEDENCE = {operator: level for level, operators in enumerate(_LEVELS) for operator in operators.split()}
_SUM, _SIGN, _POWER, _TRANSPOSE, _ATOM = (PRECEDENCE[name] for name in ("+", "sign", "^", "'", "atom"))


def print_block(name: str, parts: Iterable[ast.Function | Stmt]) -> str:
    """One block of a program, or nothing if it is empty."""
    lines = [
        line
        for part in parts
        for line in (_function(part, INDENT) if isinstance(part, ast.Function) else _lines(part, INDENT))
    ]
    return "\n".join([name + " {", *lines, "}\n"]) if lines else ""


def print_statement(statement: Stmt) -> str:
    return "\n".join(_lines(statement, ""))


def print_expression(expr: Expr) -> str:
    return _expression(expr)[0]


def print_sized_type(declared: ast.SizedType) -> str:
    text = declared.keyword
    if declared.members:
        text += _tuple([print_sized_type(member) for member in declared.members])
    bounds = [(name, getattr(declared, name)) for name in ("lower", "upper", "offset", "multiplier")]
    if constraints := [f"{name}={_operand(bound, _SUM)}" for name, bound in bounds if bound is not None]:
        text += f"<{', '.join(constraints)}>"
    if declared.sizes:
        text += f"[{_list(declared.sizes)}]"
    return f"array[{_list(declared.array_sizes)}] {text}" if declared.array_sizes else text


def _function(function: ast.Function, indent: str) -> Iterator[str]:
    arguments = ", ".join(f"{'data ' * each.data_only}{each.type} {each.name}" for each in function.arguments)
    head = f"{function.result} {function.name}({arguments})"
    if function.body is None:
        yield f"{indent}{head};"
    else:
        yield from _headed(head, function.body, indent)


def _role(statement: Stmt) -> ast.Role | None:
    return statement.role if isinstance(statement, ast.WithRole) else None


def _lines(statement: Stmt, indent: str) -> list[str]:
    lines = _plain_lines(statement, indent)
    if role := _role(statement):
        lines[-1] += f" // @{role.value}"
    return lines


def _last_part(statement: Stmt) -> Stmt:
    """Braced if it has a role, since a comment at its end would go to the statement around it."""
    return ast.Block((statement,)) if _role(statement) else statement


def _plain_lines(statement: Stmt, indent: str) -> list[str]:
    match statement:
        case ast.Block(body, profile):
            opening = "{" if profile is None else f'profile("{profile}") {{'
            inner = [line for each in body for line in _lines(each, indent + INDENT)]
            return [indent + opening, *inner, indent + "}"]
        case ast.If():
            return _branches(statement, indent)
        case ast.While(condition, loop):
            return _headed(f"while ({print_expression(condition)})", _last_part(loop), indent)
        case ast.For(name, lower, upper, loop):
            return _headed(f"for ({name} in {_range(lower, upper)})", _last_part(loop), indent)
        case ast.ForEach(name, container, loop):
            return _headed(f"for ({name} in {print_expression(container)})", _last_part(loop), indent)
        case ast.Declare(name, declared, value):
            text = f"{print_sized_type(declared)} {name}" + (f" = {print_expression(value)}" if value else "")
        case ast.Assign(place, value, op):
            text = f"{print_expression(place)} {op or ''}= {print_expression(value)}"
        case ast.Tilde(variate, distribution, args, lower, upper):
            text = f"{print_expression(variate)} ~ {distribution}({_list(args)})"
            if lower or upper:
                text += (
                    f" T[{', '.join(print_expression(bound) if bound else '' for bound in (lower, upper))}]"
                )
        case ast.TargetAdd(value):
            text = f"target += {print_expression(value)}"
        case ast.JacobianAdd(value):
            text = f"jacobian += {print_expression(value)}"
        case ast.CallStatement(call):
            text = print_expression(call)
        case ast.Message(keyword, parts):
            text = f"{keyword}({_list(parts)})"
        case ast.Return(value):
            text = f"return {print_expression(value)}" if value else "return"
        case ast.Break():
            text = "break"
        case ast.Continue():
            text = "continue"
        case ast.Skip():
            text = ""
        case _:
            assert_never(statement)
    return [f"{indent}{text};"]


def _is_braced(statement: Stmt) -> bool:
    return isinstance(statement, ast.Block) and statement.profile is None


def _headed(head: str, body: Stmt, indent: str) -> list[str]:
    if _is_braced(body):
        return [f"{indent}{head} {{", *_lines(body, indent)[1:]]
    return [indent + head, *_lines(body, indent + INDENT)]


def _branches(statement: ast.If, indent: str) -> list[str]:
    lines: list[str] = []
    rest: Stmt | None = statement
    prefix = ""
    while isinstance(rest, ast.If):
        then = ast.Block((rest.then,)) if rest.otherwise and _takes_else(rest.then) else rest.then
        then = then if rest.otherwise else _last_part(then)
        lines += _headed(f"{prefix}if ({print_expression(rest.condition)})", then, indent)
        rest, prefix = rest.otherwise and _last_part(rest.otherwise), "else "
        if rest is not None and _is_braced(then) and not _role(then):
            lines.pop()
            prefix = "} else "
    return lines if rest is None else lines + _headed(prefix.rstrip(), rest, indent)


def _takes_else(statement: Stmt) -> bool:
    """Whether an `else` printed next would join an `if` inside this statement."""
    match statement:
        case ast.If(otherwise=otherwise):
            return otherwise is None or _takes_else(otherwise)
        case ast.While(body=body) | ast.For(body=body) | ast.ForEach(body=body):
            return _takes_else(body)
    return False


def _operand(expr: Expr, at_least: int) -> str:
    text, precedence = _expression(expr)
    return text if precedence >= at_least else f"({text})"


def _expression(expr: Expr) -> tuple[str, int]:
    """The text, and how tightly it holds together."""
    match expr:
        case ast.Variable(name):
            text = name
        case ast.IntLiteral() | ast.RealLiteral() | ast.ImaginaryLiteral():
            text = _number(expr)
            return text, _SIGN if text.startswith("-") else _ATOM
        case ast.Binary("^" | ".^" as op, left, right):
            return f"{_operand(left, _TRANSPOSE)} {op} {_operand(right, _SIGN)}", _POWER
        case ast.Binary(op, left, right):
            level = PRECEDENCE[op]
            return f"{_operand(left, level)} {op} {_operand(right, level + 1)}", level
        case ast.Unary("'", operand):
            return _operand(operand, _TRANSPOSE) + "'", _TRANSPOSE
        case ast.Unary(op, operand):
            return op + _operand(operand, _SIGN), _SIGN
        case ast.Conditional(condition, then, otherwise):
            return f"{_operand(condition, 1)} ? {print_expression(then)} : {print_expression(otherwise)}", 0
        case ast.Call(name, args, conditional):
            if conditional and (len(args) > 1 or not name.endswith(CONDITIONING_SUFFIXES)):
                text = f"{name}({_list(args[:1])} | {_list(args[1:])})"
            else:
                text = f"{name}({_list(args)})"
        case ast.StringLiteral(string):
            text = f'"{string}"'
        case ast.GetTarget():
            text = "target()"
        case ast.ArrayLiteral(items):
            text = f"{{{_list(items)}}}"
        case ast.RowLiteral(items):
            text = f"[{_list(items)}]"
        case ast.TupleLiteral(items):
            text = _tuple([print_expression(item) for item in items])
        case ast.Member(base, number):
            text = f"{_operand(base, _ATOM + isinstance(base, ast.IntLiteral | ast.RealLiteral))}.{number}"
        case ast.Indexed(base, indexes):
            parts = [
                _range(i.lower, i.upper) if isinstance(i, ast.Slice) else _operand(i, 0) for i in indexes
            ]
            text = f"{_operand(base, _ATOM)}[{', '.join(parts)}]"
        case _:
            assert_never(expr)
    return text, _ATOM


def _number(literal: ast.IntLiteral | ast.RealLiteral | ast.ImaginaryLiteral) -> str:
    if isinstance(literal, ast.IntLiteral):
        return str(literal.value)
    value, suffix = float(literal.value), "i" * isinstance(literal, ast.ImaginaryLiteral)
    if literal.text is not None and float(spelled := literal.text.removesuffix("i")) == value:
        return spelled + suffix
    if math.isfinite(value):
        return repr(value) + suffix
    call = "not_a_number()" if math.isnan(value) else f"{'positive' if value > 0 else 'negative'}_infinity()"
    return f"to_complex(0, {call})" if suffix else call


def _range(lower: Expr | None, upper: Expr | None) -> str:
    return ":".join(_operand(bound, 1) if bound else "" for bound in (lower, upper))


def _list(items: Iterable[Expr]) -> str:
    return ", ".join([print_expression(item) for item in items])


def _tuple(items: list[str]) -> str:
    return f"({', '.join(items)}{',' * (len(items) == 1)})"
