"""Choosing among overloads: the one that needs the fewest promotions, if there is just one."""

from collections.abc import Iterable
from functools import cache

from stanlite.library import table
from stanlite.syntax.types import INT, Signature, Type
from stanlite.typecheck.promotion import total_cost


def cheapest(signatures: Iterable[Signature], arg_types: tuple[Type, ...]) -> list[Signature]:
    """The signatures that fit with the fewest promotions; of exact fits, only the first."""
    best: list[Signature] = []
    lowest = 0
    for signature in signatures:
        cost = total_cost(signature.params, arg_types)
        if cost is None:
            continue
        if cost == 0:
            return [signature]
        if not best or cost < lowest:
            best, lowest = [signature], cost
        elif cost == lowest:
            best.append(signature)
    return best


@cache
def resolve_builtin(name: str, arg_types: tuple[Type, ...], private: bool) -> Signature | None:
    """The overload of a built-in that these types select; None if none fits, or several do equally."""
    if private and name == "keeps":
        return Signature(arg_types, INT)
    best = cheapest(table.overloads(name, private), arg_types)
    return best[0] if len(best) == 1 else None


def operator_functions(op: str, arity: int) -> tuple[str, ...]:
    """The built-ins that an operator may stand for, in the order that they are tried."""
    if arity == 1:
        return (table.UNARY_OPERATORS[op],)
    return ("divide", "mdivide_right") if op == "/" else (table.BINARY_OPERATORS[op],)


@cache
def resolve_operator(op: str, arg_types: tuple[Type, ...]) -> tuple[str, Signature] | None:
    """The built-in and overload behind a unary or binary operator. `A / B` on matrices is `mdivide_right`."""
    for name in operator_functions(op, len(arg_types)):
        if signature := resolve_builtin(name, arg_types, op == "%/%"):
            return name, signature
    return None
