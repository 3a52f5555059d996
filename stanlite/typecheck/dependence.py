"""Whether an expression counts as data, which in Stan rests on where its variables are declared."""

from stanlite.syntax import ast
from stanlite.syntax.types import FUNCTION
from stanlite.syntax.walk import children
from stanlite.typecheck.promotion import is_discrete
from stanlite.typecheck.scopes import Region, Scope, error

_VARYING = (Region.FUNCTIONS, Region.PARAMETERS, Region.TRANSFORMED_PARAMETERS, Region.MODEL)


def varying_part(expr: ast.Expr, scope: Scope) -> ast.Variable | ast.GetTarget | None:
    """The first part of a checked expression that keeps it from being data, if any."""
    if scope.region not in _VARYING:
        return None
    pending: list[ast.Node] = [expr]
    while pending:
        match node := pending.pop():
            case ast.Member(ast.TupleLiteral(items), number):
                pending.append(items[number - 1])
            case ast.Variable() | ast.Call() | ast.Member() if (
                is_discrete(node.type) or node.type == FUNCTION
            ):
                pass
            case ast.Variable(name) if name in scope.variables and scope.variables[name].origin in _VARYING:
                return node
            case ast.GetTarget():
                return node
            case _:
                pending.extend(reversed(list(children(node))))
    return None


def require_data(expr: ast.Expr, what: str, scope: Scope) -> None:
    part = varying_part(expr, scope)
    if part is None:
        return
    name = part.name if isinstance(part, ast.Variable) else "target()"
    hint = "compute it from data alone, in the transformed data block"
    if scope.function and any(argument.name == name for argument in scope.function.arguments):
        hint = f"write `data` before the type of `{name}` in the arguments of `{scope.function.name}`"
    raise error(f"{what} must be data, but `{name}` may depend on parameters", part, hint)
