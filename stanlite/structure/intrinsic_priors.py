"""The kernel of an intrinsic autoregression or random walk, which people write with no density."""

from stanlite.syntax import ast


def smoothed_variable(expr: ast.Expr) -> str | None:
    """x, if `expr` is a multiple of squared differences between elements of x."""
    match expr:
        case ast.Unary("-", inner) | ast.Call("sum", (inner,)) | ast.Binary("/" | "./", inner, _):
            return smoothed_variable(inner)
        case ast.Binary("*" | ".*", left, right):
            return smoothed_variable(left) or smoothed_variable(right)
        case (
            ast.Call("dot_self" | "square", (ast.Binary("-", left, right),))
            | ast.Call("squared_distance", (left, right))
            | ast.Binary("^" | ".^", ast.Binary("-", left, right), ast.IntLiteral(2))
        ):
            return _indexed_variable(left) if _indexed_variable(left) == _indexed_variable(right) else None
    return None


def _indexed_variable(expr: ast.Expr) -> str | None:
    return expr.base.name if isinstance(expr, ast.Indexed) and isinstance(expr.base, ast.Variable) else None
