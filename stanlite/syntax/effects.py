"""What statements assign, and whether they add to the target."""

from collections.abc import Iterator

from stanlite.errors import InternalError
from stanlite.syntax import ast
from stanlite.syntax.walk import walk


def places_of(place: ast.Expr) -> Iterator[ast.Expr]:
    """The places that an assignment fills: several when it unpacks a tuple."""
    if isinstance(place, ast.TupleLiteral):
        for item in place.items:
            yield from places_of(item)
    else:
        yield place


def root_name(place: ast.Expr) -> str:
    if (name := copied_name(place)) is None:
        raise InternalError(f"{place} is not a place")
    return name


def copied_name(expr: ast.Expr) -> str | None:
    """The variable that `expr` is, or is a part of."""
    while isinstance(expr, ast.Indexed | ast.Member):
        expr = expr.base
    return expr.name if isinstance(expr, ast.Variable) else None


def assigned_names(*roots: ast.Node) -> set[str]:
    """The variables that these statements declare or assign."""
    names: set[str] = set()
    for node in walk(*roots):
        if isinstance(node, ast.Declare):
            names.add(node.name)
        elif isinstance(node, ast.Assign):
            names.update(map(root_name, places_of(node.place)))
    return names


def bounds_of(declared: ast.SizedType) -> Iterator[ast.Expr]:
    yield from (bound for bound in (declared.lower, declared.upper) if bound is not None)
    for member in declared.members:
        yield from bounds_of(member)


def has_effects(*roots: ast.Node) -> bool:
    """Whether running these twice would add to the target or the Jacobian twice."""
    return any(
        isinstance(node, ast.Tilde | ast.TargetAdd | ast.JacobianAdd)
        or (isinstance(node, ast.Call) and node.name.endswith(("_lp", "_jacobian")))
        for node in walk(*roots)
    )
