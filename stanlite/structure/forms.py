"""Shapes of expression that the analyses of the prior and the likelihood recognise."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import Any

from stanlite.errors import InternalError
from stanlite.library.table import normalised_name
from stanlite.syntax import ast
from stanlite.syntax.walk import children, map_children, variable_names, walk

SIZE_FUNCTIONS = frozenset({"rows", "cols", "size", "dims", "num_elements"})
# Higher-order functions whose result is made of their function's results.
MAPPERS = frozenset({"reduce_sum", "reduce_sum_static", "map_rect"})
# Densities that take their likelihood as a function.
MARGINALS = frozenset({"laplace_marginal", "laplace_marginal_tol"})
# Functions that only copy elements; any int after the first argument says which, or how many.
PLACEMENTS = frozenset(
    {
        *("append_row", "append_col", "append_array", "rep_array", "rep_vector", "rep_row_vector"),
        *("rep_matrix", "to_vector", "to_row_vector", "to_matrix", "to_array_1d", "to_array_2d"),
        *("head", "tail", "segment", "block", "col", "row", "sub_col", "sub_row", "diagonal"),
        *("transpose", "reverse"),
    }
)
_LINEAR_IN_FIRST = frozenset({"sum", "mean", "to_vector", "to_row_vector", "to_array_1d"})
LINEAR = _LINEAR_IN_FIRST | {"cumulative_sum", "trace", "diag_matrix", "add_diag", "get_real", "get_imag"}
PRODUCTS = frozenset(
    {"dot_product", "rows_dot_product", "columns_dot_product", "diag_pre_multiply", "diag_post_multiply"}
)
_BRANCHING = (ast.If, ast.For, ast.ForEach, ast.While)
_JUMPS = (ast.Break, ast.Continue)
_EMPTY = ast.Block(())


def density_parts(name: str) -> tuple[str, bool] | None:
    """The family behind a density's or a CDF's name, and whether it is a CDF."""
    if name in MARGINALS:
        return name, False
    family, _, suffix = name.rpartition("_")
    if family and suffix in ("lpdf", "lupdf", "lpmf", "lupmf", "cdf", "lcdf", "lccdf"):
        return family, suffix.endswith("cdf")
    return None


def is_zero(expr: ast.Expr) -> bool:
    match expr:
        case ast.IntLiteral(value) | ast.RealLiteral(value):
            return value == 0
        case ast.Call(name, args) if not expr.user_defined:
            return name.startswith("zeros_") or (name.startswith("rep_") and is_zero(args[0]))
    return False


def linear_operands(expr: ast.Expr, carries: Callable[[ast.Expr], bool]) -> tuple[ast.Expr, ...] | None:
    """The operands in which `expr` is linear; of two factors, the only one that `carries` a density."""
    match expr:
        case ast.Binary("+" | "-", left, right) | ast.Conditional(_, left, right):
            return left, right
        case ast.Binary("*" | ".*", left, right) | ast.Call("dot_product", (left, right)):
            return None if carries(left) == carries(right) else (left if carries(left) else right,)
        case ast.Binary("/" | "./", left, right) if not carries(right):
            return (left,)
        case ast.Unary("-" | "+" | "'", operand) | ast.Indexed(operand):
            return (operand,)
        case ast.Call(name, (operand,)) if name in _LINEAR_IN_FIRST and not expr.user_defined:
            return (operand,)
        case ast.ArrayLiteral(items) | ast.RowLiteral(items):
            return items
    return None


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


def filtered(body: Sequence[ast.Stmt], keeps: Callable[[ast.Stmt], bool]) -> tuple[ast.Stmt, ...]:
    """`body` with only the simple statements that `keeps`, in the loops and branches that hold them."""

    def pruned(statement: Any) -> Any:
        if isinstance(statement, ast.Block):
            inner = filtered(statement.body, keeps)
            return replace(statement, body=inner) if inner else _EMPTY
        if isinstance(statement, _BRANCHING):
            new = map_children(statement, lambda node: pruned(node) if isinstance(node, ast.Stmt) else node)
            idle = (ast.Block, ast.If) if isinstance(new, ast.If) else (ast.Block, ast.If, *_JUMPS)
            works = any(
                isinstance(node, ast.Stmt) and not isinstance(node, idle) for node in walk(*children(new))
            )
            return new if works or has_effects(new) else _EMPTY
        return statement if isinstance(statement, _JUMPS) or keeps(statement) else _EMPTY

    return tuple(statement for statement in map(pruned, body) if statement is not _EMPTY)


def backward_slice(body: Sequence[ast.Stmt], wanted: Callable[[ast.Stmt], bool]) -> tuple[ast.Stmt, ...]:
    """The `wanted` statements, and all that assign a variable on which they depend."""
    needed: set[str] = set()
    while True:
        kept = filtered(body, lambda statement: wanted(statement) or bool(assigned_names(statement) & needed))
        names = variable_names(*kept)
        if names <= needed:
            return kept
        needed.update(names)


class UserFunctions:
    """A program's own functions, found from the calls of a typed tree."""

    def __init__(self, functions: Sequence[ast.Function]) -> None:
        self._by_name: dict[str, list[ast.Function]] = {}
        for function in functions:
            if function.body is not None:
                self._by_name.setdefault(function.name, []).append(function)
        self._has_terms: dict[int, bool] = {}

    def called_by(self, call: ast.Call) -> ast.Function | None:
        """The function that `call` runs, directly or as one of the `MAPPERS`."""
        named: ast.Expr = call.args[0] if call.name in MAPPERS and not call.user_defined else call
        if not isinstance(named, ast.Call | ast.Variable) or (named is call and not call.user_defined):
            return None
        overloads = self._by_name.get(normalised_name(named.name), [])
        for function in overloads:
            if named.signature is not None and function.signature.params == named.signature.params:
                return function
        return overloads[0] if len(overloads) == 1 else None

    def rejects_under(self, *roots: ast.Node) -> Iterator[tuple[ast.Function, ast.Message]]:
        """Each `reject` in the functions that `roots` lead to, densities aside."""
        seen, pending = set(), list(roots)
        while pending:
            for node in walk(pending.pop()):
                if isinstance(node, ast.Call) and not density_parts(node.name):
                    function = self.called_by(node)
                    if function is not None and id(function) not in seen:
                        seen.add(id(function))
                        pending.append(function)
                        for inner in walk(function):
                            if isinstance(inner, ast.Message) and inner.keyword == "reject":
                                yield function, inner

    def has_terms(self, function: ast.Function) -> bool:
        """Whether `function`, or one that it calls, evaluates a density or adds to the target."""
        if id(function) not in self._has_terms:
            seen, pending, found = {id(function)}, [function], False
            while pending and not found:
                for node in walk(pending.pop()):
                    found |= isinstance(node, ast.Tilde | ast.TargetAdd)
                    if isinstance(node, ast.Call):
                        found |= density_parts(node.name) is not None
                        callee = self.called_by(node)
                        if callee is not None and id(callee) not in seen:
                            seen.add(id(callee))
                            pending.append(callee)
            self._has_terms[id(function)] = found
        return self._has_terms[id(function)]
