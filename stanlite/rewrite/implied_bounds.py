"""Pass on the bounds that fixing a parameter puts on the free parameters in its own bounds."""

from collections.abc import Callable
from dataclasses import replace

from stanlite.errors import UnsupportedError
from stanlite.syntax import ast
from stanlite.syntax.printer import print_expression
from stanlite.syntax.spans import listed

_OTHER = {"lower": "upper", "upper": "lower"}


class ImpliedBounds:
    """`types` has the wholly free parameters, and is narrowed in place.

    `free_in` names the parameters with free elements on which an expression depends.
    """

    def __init__(self, types: dict[str, ast.SizedType], free_in: Callable[[ast.Expr], set[str]]) -> None:
        self.types, self.free_in = types, free_in

    def require(
        self, bound: ast.Expr, side: str, limit: ast.Expr, fixed: str, whole: ast.Expr | None = None
    ) -> None:
        """Give `bound` the scalar `limit` as its own bound on that `side`.

        `whole` is the same limit for each element, where there is one.
        """
        inner = self.free_in(bound)
        match bound:
            case ast.Variable(name) if name in self.types and not self.types[name].is_structured:
                if not bound.type.rank:
                    return self.narrow(name, side, limit, fixed)
                if whole is not None and not self.free_in_limits(name, side):
                    return self.narrow(name, side, whole, fixed)
            case ast.Unary("-", operand) if not bound.type.rank:
                return self.require(operand, _OTHER[side], ast.Unary("-", limit), fixed)
            case ast.Binary(op, left, right) if not bound.type.rank:
                varies, constant = (left, right) if self.free_in(left) else (right, left)
                positive = isinstance(constant, ast.IntLiteral | ast.RealLiteral) and constant.value > 0
                undo = {"+": "-", "-": "+", "*": "/", "/": "*"}.get(op)
                if undo and not self.free_in(constant):
                    if op == "-" and varies is right:
                        return self.require(right, _OTHER[side], ast.Binary("-", left, limit), fixed)
                    if op in "+-" or (positive and (op == "*" or varies is left)):
                        return self.require(varies, side, ast.Binary(undo, limit, constant), fixed)
        raise UnsupportedError(
            f"cannot fix `{fixed}` and leave {listed(inner)} free: "
            f"the bound `{print_expression(bound)}` cannot be turned into a bound on {listed(inner)}",
            hint=f"fix {listed(inner)} too",
        )

    def free_in_limits(self, name: str, side: str) -> bool:
        opposite = getattr(self.types[name], _OTHER[side])
        return opposite is not None and bool(self.free_in(opposite))

    def narrow(self, name: str, side: str, limit: ast.Expr, fixed: str) -> None:
        declared = self.types[name]
        # The range that is left must not be empty, whatever the earlier parameters are.
        if self.free_in_limits(name, side):
            self.require(getattr(declared, _OTHER[side]), side, limit, fixed)
        if (old := getattr(declared, side)) is not None:
            limit = ast.Call("fmin" if side == "upper" else "fmax", (old, limit))
        declared = replace(declared, offset=None, multiplier=None)
        self.types[name] = (
            replace(declared, upper=limit) if side == "upper" else replace(declared, lower=limit)
        )
