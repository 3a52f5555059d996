"""Evaluates the expressions that analyses build, over a model's data and transformed data."""

from collections.abc import Mapping, Sequence
from typing import Any, Protocol

from stanlite.compiler.fragments import evaluate_expression
from stanlite.syntax import ast
from stanlite.syntax.types import FUNCTION
from stanlite.syntax.walk import walk
from stanlite.typecheck.checker import check_expression


class Evaluate(Protocol):
    """The value of an expression over the data and `more_values`. Each of its variables has its type."""

    def __call__(self, expr: ast.Expr, /, **more_values: Any) -> Any: ...


def evaluator(constants: Mapping[str, Any], functions: Sequence[ast.Function]) -> Evaluate:
    """A function that evaluates expressions over `constants`, in which they may call `functions`."""

    def evaluate(expr: ast.Expr, /, **more_values: Any) -> Any:
        values = {**constants, **more_values}
        if isinstance(expr, ast.IntLiteral):
            return expr.value
        if isinstance(expr, ast.Variable):
            return values[expr.name]
        variables = (node for node in walk(expr) if isinstance(node, ast.Variable))
        types = {variable.name: variable.type for variable in variables if variable.type != FUNCTION}
        return evaluate_expression(check_expression(expr, types, functions), values, functions)

    return evaluate
