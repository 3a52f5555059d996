"""Recognises the probability of a window, which Stan writes as a difference of two CDFs."""

from dataclasses import replace

from stanlite.library.table import overloads, univariate_distributions
from stanlite.syntax import ast
from stanlite.syntax.walk import walk
from stanlite.typecheck.overloads import resolve_builtin


def as_window(call: ast.Call) -> ast.Call:
    """For `log_diff_exp` of one distribution's tails at two ends, the built-in that keeps the window's digits.

    Any other call is returned as it is. `call` is typed, and so is the result, which is only for lowering.
    """
    match call:
        case ast.Call("log_diff_exp", (ast.Call() as outer, ast.Call() as inner)) if not call.user_defined:
            family, _, suffix = outer.name.rpartition("_")
            is_tail = suffix in ("lcdf", "lccdf") and family in univariate_distributions()
            if is_tail and _differ_only_in_end(outer, inner):
                high, low = (outer, inner) if suffix == "lcdf" else (inner, outer)
                name, args = f"{family}_lcdf", (high.args[0], *low.args)
                if signature := resolve_builtin(name, tuple(arg.type for arg in args), True):
                    return replace(call, name=name, args=args, conditional=True, signature=signature)
    return call


def is_window(call: ast.Call) -> bool:
    """Whether `as_window` made it. Its first two arguments are then the upper and the lower end."""
    return (
        call.name.endswith("_lcdf") and not call.user_defined and call.signature not in overloads(call.name)
    )


def _differ_only_in_end(first: ast.Call, second: ast.Call) -> bool:
    ours, theirs = ((call.name, call.user_defined, *map(_as_real, call.args[1:])) for call in (first, second))
    if first.user_defined or ours != theirs:
        return False
    # The window evaluates the parameters once, so a second evaluation must have been just the same.
    return not any(
        isinstance(node, ast.Call) and node.name.endswith(("_rng", "_lp", "_jacobian"))
        for node in walk(first, second)
    )


def _as_real(parameter: ast.Expr) -> ast.Expr:
    return ast.RealLiteral(parameter.value) if isinstance(parameter, ast.IntLiteral) else parameter
