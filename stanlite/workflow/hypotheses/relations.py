"""Reads a hypothesis into comparisons of typed expressions."""

from dataclasses import dataclass
from itertools import product

from stanlite.compiler.constants import Evaluate
from stanlite.errors import UsageError
from stanlite.syntax import ast
from stanlite.syntax.parser import parse_expression
from stanlite.syntax.printer import print_expression
from stanlite.syntax.types import INT
from stanlite.syntax.walk import variable_names, walk
from stanlite.typecheck.checker import check_expression

MOST_REGIONS = 16
_ORDERS = ("<", "<=", ">", ">=")
_COMPARISONS = ("==", "!=", *_ORDERS)
_EXAMPLES = 'write comparisons, such as "b[2] == 0" or "b[1] > b[2] && b[2] > 0"'


@dataclass(frozen=True, slots=True)
class Relation:
    """`left` equals `right`, or exceeds it, element by element. `written` is the user's own comparison."""

    left: ast.Expr
    right: ast.Expr
    is_equality: bool
    written: ast.Expr

    def __str__(self) -> str:
        return f"`{print_expression(self.written)}`"

    def refusal(self, reason: str, hint: str | None = None) -> UsageError:
        return refusal(self.written, reason, hint)


def refusal(expr: ast.Expr, reason: str, hint: str | None = None) -> UsageError:
    return UsageError(f"`{print_expression(expr)}` cannot be tested: {reason}", hint=hint)


def regions_of(text: object, program: ast.Program, evaluate: Evaluate) -> list[list[Relation]]:
    """Conjunctions that do not overlap, and that together are the hypothesis."""
    if not isinstance(text, str):
        raise UsageError(f"a hypothesis is text, not {type(text).__name__}", hint=_EXAMPLES)
    return _Reader(program, evaluate).regions(parse_expression(text, "<hypothesis>"), True)


def typed_in(program: ast.Program, expr: ast.Expr) -> ast.Expr:
    """An expression of the data, the parameters and the transformed parameters."""
    blocks = (*program.data, *program.transformed_data, *program.parameters, *program.transformed_parameters)
    types = {node.name: node.declared.unsized for node in blocks if isinstance(node, ast.Declare)}
    generated = {node.name for node in program.generated_quantities if isinstance(node, ast.Declare)}
    for name in sorted(variable_names(expr) & generated):
        raise UsageError(f"`{name}` is a generated quantity", hint="move it to the transformed parameters")
    return check_expression(expr, types, program.functions)


class _Reader:
    def __init__(self, program: ast.Program, evaluate: Evaluate) -> None:
        self._program, self._evaluate = program, evaluate

    def regions(self, expr: ast.Expr, holds: bool, is_alone: bool = True) -> list[list[Relation]]:
        """Where `expr` holds, or where it fails. It `is_alone` if nothing but `&&` joins it to the rest."""
        match expr:
            case ast.Unary("!", operand):
                return self.regions(operand, not holds, False)
            case ast.Binary("&&" | "||" as op, left, right):
                is_alone &= op == "&&"
                is_both = holds == (op == "&&")
                seconds = self.regions(right, holds, is_alone)
                firsts = self.regions(left, holds == is_both, is_alone)
                found = [first + second for first, second in product(firsts, seconds)]
                found = found if is_both else self.regions(left, holds, False) + found
                if len(found) > MOST_REGIONS:
                    raise refusal(expr, f"it falls into more than {MOST_REGIONS} regions")
                return found
            case ast.Binary(op, left, right) if op in _COMPARISONS:
                return [[self._relation(expr, op, left, right, holds, is_alone)]]
        raise refusal(expr, "it is not a comparison", _EXAMPLES)

    def _relation(
        self, expr: ast.Expr, op: str, left: ast.Expr, right: ast.Expr, holds: bool, is_alone: bool
    ) -> Relation:
        if op == "!=" or (op == "==" and not holds):
            hint = "test the equality: the Bayes factor for a difference is the reciprocal of its own"
            raise refusal(expr, "a difference is the model as it is written", hint)
        if op == "==" and not is_alone:
            raise refusal(expr, "an equality cannot be one of several alternatives", "test each by itself")
        if any(isinstance(side, ast.Binary) and side.op in _COMPARISONS for side in (left, right)):
            hint = 'join the comparisons with `&&`, as in "0 < b && b < 1"'
            raise refusal(expr, "Stan would compare the truth of the first comparison, as 0 or 1", hint)
        left, right = (self._side(side, expr) for side in (left, right))
        if not holds and (left.type.rank or right.type.rank):
            raise refusal(expr, "a comparison of containers cannot be negated or be an alternative")
        if op != "==" and op.startswith(">") != holds:
            left, right = right, left
        return Relation(left, right, op == "==", expr)

    def _side(self, side: ast.Expr, whole: ast.Expr) -> ast.Expr:
        typed = typed_in(self._program, side)
        if typed.type.members or typed.type.is_complex:
            raise refusal(whole, f"`{print_expression(side)}` is of the type {typed.type}, and not real")
        for node in walk(typed):
            if isinstance(node, ast.Call) and node.name.endswith(("_rng", "_lp", "_jacobian")):
                raise refusal(whole, f"`{node.name}` is not a plain function")
        self._refuse_rounding(typed, whole)
        return typed

    def _refuse_rounding(self, expr: ast.Node, whole: ast.Expr) -> None:
        constants = {
            node.name
            for node in (*self._program.data, *self._program.transformed_data)
            if isinstance(node, ast.Declare)
        }
        for node in walk(expr):
            if (
                isinstance(node, ast.Binary)
                and node.op == "/"
                and node.type == INT
                and variable_names(node) <= constants
                and self._evaluate(ast.Binary("%", node.left, node.right))
            ):
                hint = "make one of them real, as in `1.0 / 2`, or write `%/%` to round"
                raise refusal(
                    whole, f"`{print_expression(node)}` divides whole numbers, which Stan rounds", hint
                )
