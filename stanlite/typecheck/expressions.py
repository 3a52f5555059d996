"""The type of each expression."""

from dataclasses import replace
from typing import assert_never

from stanlite.library import table
from stanlite.library.higher_order import HIGHER_ORDER
from stanlite.syntax import ast
from stanlite.syntax.types import (
    COMPLEX,
    COMPLEX_MATRIX,
    COMPLEX_ROW_VECTOR,
    FUNCTION,
    INT,
    MATRIX,
    REAL,
    ROW_VECTOR,
    STRING,
    VOID,
    Type,
    tuple_of,
)
from stanlite.typecheck import hints
from stanlite.typecheck.calls import check_bar, check_suffix, require_target, resolve_call
from stanlite.typecheck.overloads import operator_functions, resolve_operator
from stanlite.typecheck.promotion import common_type
from stanlite.typecheck.scopes import Region, Scope, error

_LARGEST_INT = 2**31 - 1
_BRACKETED = {INT: ROW_VECTOR, REAL: ROW_VECTOR, COMPLEX: COMPLEX_ROW_VECTOR}
_BRACKETED |= {ROW_VECTOR: MATRIX, COMPLEX_ROW_VECTOR: COMPLEX_MATRIX}
_KNOWN_PER_DRAW = (Region.PARAMETERS, Region.TRANSFORMED_PARAMETERS, Region.GENERATED_QUANTITIES)


def typed(expr: ast.Expr, scope: Scope) -> ast.Expr:
    """A copy of `expr` with the type of every part filled in."""
    span = expr.span
    match expr:
        case ast.Variable():
            return _variable(expr, scope)
        case ast.Binary():
            return _binary_chain(expr, scope)
        case ast.Call():
            call = typed_call(expr, scope)
            if call.type == VOID:
                raise error(f"`{call.name}` returns no value", call, "call it as a statement of its own")
            return call
        case ast.IntLiteral(value):
            if value > _LARGEST_INT and not scope.is_library:
                raise error(f"an int cannot exceed {_LARGEST_INT}", expr, "add `.0` to make it a real")
            return ast.IntLiteral(value, span=span, type=INT)
        case ast.RealLiteral(value):
            return ast.RealLiteral(value, span=span, type=REAL, text=expr.text)
        case ast.Indexed(base, indexes):
            return indexed(expr, typed(base, scope), tuple(typed_index(index, scope) for index in indexes))
        case ast.Unary():
            return _unary(expr, scope)
        case ast.Conditional():
            return _conditional(expr, scope)
        case ast.Member(base):
            return member(expr, typed(base, scope))
        case ast.TupleLiteral(items):
            items = tuple(typed(item, scope) for item in items)
            return ast.TupleLiteral(items, span=span, type=tuple_of(*(item.type for item in items)))
        case ast.ArrayLiteral(items):
            items = tuple(typed(item, scope) for item in items)
            return ast.ArrayLiteral(items, span=span, type=_item_type(expr, items).array())
        case ast.RowLiteral(items):
            return _row_literal(expr, tuple(typed(item, scope) for item in items))
        case ast.ImaginaryLiteral():
            return replace(expr, type=COMPLEX)
        case ast.GetTarget():
            require_target("`target()`", expr, scope, Region.TRANSFORMED_PARAMETERS)
            return replace(expr, type=REAL)
        case ast.StringLiteral():
            raise error(
                "a string is not a value", expr, "strings go only in `print`, `reject` and `fatal_error`"
            )
        case _:
            assert_never(expr)


def typed_message_part(part: ast.Expr, scope: Scope) -> ast.Expr:
    return replace(part, type=STRING) if isinstance(part, ast.StringLiteral) else typed(part, scope)


def typed_int(expr: ast.Expr, what: str, scope: Scope) -> ast.Expr:
    expr = typed(expr, scope)
    if expr.type != INT:
        raise error(f"{what} must be an int, not {hints.a(expr.type)}", expr, hints.conversion(expr, INT))
    return expr


def typed_condition(expr: ast.Expr, scope: Scope) -> ast.Expr:
    expr = _as_truth(typed(expr, scope), scope)
    if expr.type != INT:
        hint = (
            f"compare it: `{hints.quoted(expr)} != 0`" if expr.type == REAL else hints.conversion(expr, INT)
        )
        raise error(f"a condition must be an int, not {hints.a(expr.type)}", expr, hint)
    return expr


def _as_truth(expr: ast.Expr, scope: Scope) -> ast.Expr:
    """Older Stan took a real as true unless it was zero."""
    if scope.real_conditions is None or expr.type != REAL:
        return expr
    scope.real_conditions.append(expr)
    return ast.Binary("!=", expr, ast.IntLiteral(0, span=expr.span, type=INT), span=expr.span, type=INT)


def typed_call(call: ast.Call, scope: Scope) -> ast.Call:
    """Like `typed`, but the function may be void."""
    args = typed_arguments(call.name, call.args, scope)
    resolved = resolve_call(ast.Call(call.name, args, call.conditional, span=call.span), scope)
    check_bar(resolved, scope)
    check_suffix(call.name, call, scope)
    return resolved


def typed_arguments(name: str, args: tuple[ast.Expr, ...], scope: Scope) -> tuple[ast.Expr, ...]:
    if table.normalised_name(name) not in HIGHER_ORDER:
        return tuple([typed(arg, scope) for arg in args])
    return tuple(_function_or_value(arg, scope) for arg in args)


def _function_or_value(arg: ast.Expr, scope: Scope) -> ast.Expr:
    if isinstance(arg, ast.Variable) and arg.name not in scope.variables and scope.is_function(arg.name):
        if arg.name != table.normalised_name(arg.name):
            check_suffix(arg.name, arg, scope)
        return ast.Variable(arg.name, span=arg.span, type=FUNCTION)
    return typed(arg, scope)


def _variable(expr: ast.Variable, scope: Scope) -> ast.Variable:
    name = expr.name
    binding = scope.variables.get(name)
    if binding is None:
        hint = hints.near_name(name, scope.variables)
        if scope.user_signatures(name):
            raise error(f"`{name}` is a function, not a value", expr, f"call it: `{name}(...)`")
        if not hint and any(not signature.params for signature in table.overloads(name)):
            hint = f"for the constant, write `{name}()`"
        if not hint and scope.function:
            hint = "a function sees only its own arguments and local variables"
        raise error(f"`{name}` is not declared", expr, hint or "declare it before its first use")
    if scope.in_block_size and binding.origin in _KNOWN_PER_DRAW:
        problem = f"a block variable's size cannot depend on `{name}`, from the {binding.origin.value} block"
        raise error(problem, expr, "compute the size in the transformed data block")
    return ast.Variable(name, span=expr.span, type=binding.type)


def _binary_chain(expr: ast.Binary, scope: Scope) -> ast.Expr:
    """A loop down the left operands, since generated programs have sums of thousands of terms."""
    chain = [expr]
    while isinstance(chain[-1].left, ast.Binary):
        chain.append(chain[-1].left)
    left = typed(chain[-1].left, scope)
    for link in reversed(chain):
        right = typed(link.right, scope)
        if link.op in ("&&", "||"):
            left, right = _as_truth(left, scope), _as_truth(right, scope)
        left = binary(link.op, left, right, link)
    return left


def binary(op: str, left: ast.Expr, right: ast.Expr, node: ast.Node) -> ast.Binary:
    """The operator applied to checked operands."""
    if resolved := resolve_operator(op, (left.type, right.type)):
        return ast.Binary(op, left, right, span=node.span, type=resolved[1].result)
    hint = hints.operator_hint(op, left, right) or _operator_signatures(op, left, right)
    raise error(hints.operator_problem(op, left.type, right.type), node, hint)


def _operator_signatures(op: str, *operands: ast.Expr) -> str | None:
    known = [
        signature for name in operator_functions(op, len(operands)) for signature in table.overloads(name)
    ]
    return hints.nearest_signatures(f"operator{op}", known, operands) if known else None


def _unary(expr: ast.Unary, scope: Scope) -> ast.Expr:
    operand = typed_condition(expr.operand, scope) if expr.op == "!" else typed(expr.operand, scope)
    if resolved := resolve_operator(expr.op, (operand.type,)):
        return ast.Unary(expr.op, operand, span=expr.span, type=resolved[1].result)
    action = "transpose" if expr.op == "'" else f"apply `{expr.op}` to"
    raise error(f"cannot {action} {hints.a(operand.type)}", expr, _operator_signatures(expr.op, operand))


def _conditional(expr: ast.Conditional, scope: Scope) -> ast.Conditional:
    condition = typed_condition(expr.condition, scope)
    then, otherwise = typed(expr.then, scope), typed(expr.otherwise, scope)
    type_ = common_type(then.type, otherwise.type)
    if type_ is None:
        problem = f"one branch of `? :` is {hints.a(then.type)}, and the other {hints.a(otherwise.type)}"
        raise error(problem, otherwise, hints.conversion(otherwise, then.type) or "give both the same type")
    return ast.Conditional(condition, then, otherwise, span=expr.span, type=type_)


def _item_type(literal: ast.Expr, items: tuple[ast.Expr, ...]) -> Type:
    if not items:
        raise error(
            "an array expression needs an element", literal, "for an empty array write `rep_array(0, 0)`"
        )
    type_ = items[0].type
    for item in items[1:]:
        wider = common_type(type_, item.type)
        if wider is None:
            problem = f"this element is {hints.a(item.type)}, but the one before it is {hints.a(type_)}"
            raise error(
                problem, item, hints.conversion(item, type_) or "only a tuple, `(a, b)`, can mix types"
            )
        type_ = wider
    return type_


def _row_literal(expr: ast.RowLiteral, items: tuple[ast.Expr, ...]) -> ast.RowLiteral:
    for item in items:
        if item.type not in _BRACKETED:
            problem = f"`[...]` holds scalars or row vectors, not {hints.a(item.type)}"
            raise error(problem, item, hints.conversion(item, ROW_VECTOR))
    type_ = _BRACKETED[_item_type(expr, items)] if items else ROW_VECTOR
    return ast.RowLiteral(items, span=expr.span, type=type_)


def member(expr: ast.Member, base: ast.Expr) -> ast.Member:
    """`expr` on a checked base."""
    members = base.type.members
    if not members or base.type.dims:
        hint = "index the array first" if members else "index a container with square brackets"
        raise error(f"`.{expr.number}` needs a tuple, not {hints.a(base.type)}", expr, hint)
    if not 1 <= expr.number <= len(members):
        hint = f"its members are numbered from 1 to {len(members)}"
        raise error(f"{hints.a(base.type)} has no member {expr.number}", expr, hint)
    return ast.Member(base, expr.number, span=expr.span, type=members[expr.number - 1])


def typed_index(index: ast.Expr | ast.Slice, scope: Scope) -> ast.Expr | ast.Slice:
    if isinstance(index, ast.Slice):
        lower, upper = (
            end and typed_int(end, "the end of a range", scope) for end in (index.lower, index.upper)
        )
        return ast.Slice(lower, upper, span=index.span)
    index = typed(index, scope)
    if not index.type.is_int or index.type.dims > 1:
        problem = f"an index must be an int, an array[] int or a range, not {hints.a(index.type)}"
        hint = "declare indexes as `array[N] int`" if index.type.rank == 1 else hints.conversion(index, INT)
        raise error(problem, index, hint)
    return index


def is_multiple(index: ast.Expr | ast.Slice) -> bool:
    """Whether a checked index keeps its dimension."""
    return isinstance(index, ast.Slice) or index.type.dims > 0


def indexed(expr: ast.Indexed, base: ast.Expr, indexes: tuple[ast.Expr | ast.Slice, ...]) -> ast.Indexed:
    """`expr` on a checked base and indexes."""
    whole = base.type
    if len(indexes) > whole.rank:
        if whole.rank:
            takes = hints.counted(whole.rank, "index", "indexes")
            raise error(f"{hints.a(whole)} takes {takes}, not {len(indexes)}", expr, "check its declaration")
        hint = (
            "reach a tuple's members with `.1`, `.2` and so on" if whole.members else "check its declaration"
        )
        raise error(f"{hints.a(whole)} cannot be indexed", expr, hint)
    kept = [*map(is_multiple, indexes), *[True] * (whole.rank - len(indexes))]
    kind, inner = whole.kind, kept[whole.dims :]
    if not all(inner):
        if any(inner):
            kind = "complex_" * whole.is_complex + ("vector" if inner[0] else "row_vector")
        else:
            kind = "complex" if whole.is_complex else "real"
    type_ = Type(kind, sum(kept[: whole.dims]), whole.members)
    return ast.Indexed(base, indexes, span=expr.span, type=type_)
