"""Variable declarations: sizes, constraints and first values."""

from stanlite.syntax import ast
from stanlite.syntax.types import INT, REAL, Type
from stanlite.typecheck import hints
from stanlite.typecheck.assignments import require_assignable
from stanlite.typecheck.expressions import typed, typed_int
from stanlite.typecheck.promotion import contains_int
from stanlite.typecheck.scopes import Binder, Region, Scope, error


def check_declaration(stmt: ast.Declare, scope: Scope, binder: Binder = Binder.LOCAL) -> ast.Declare:
    declared = _sized_type(stmt.declared, scope, binder)
    type_ = declared.unsized
    continuous = scope.region in (Region.PARAMETERS, Region.TRANSFORMED_PARAMETERS)
    if binder is Binder.BLOCK and continuous and contains_int(type_):
        hint = "sum a discrete unknown out of the model, with `log_sum_exp`"
        if scope.region is Region.TRANSFORMED_PARAMETERS:
            hint = "make it local, inside `{ }`, or move it to transformed data or generated quantities"
        raise error(f"`{stmt.name}` holds ints, but {scope.region.value} must be continuous", stmt, hint)
    for bound in (declared.lower, declared.upper):
        if bound and type_ == INT and bound.type != INT:
            raise error(
                f"a bound of an int must be an int, not {hints.a(bound.type)}", bound, "round it inwards"
            )
    scope.declare(stmt.name, type_, binder, stmt)
    value = stmt.value and typed(stmt.value, scope)
    if value:
        require_assignable(value, type_, stmt.name)
    return ast.Declare(stmt.name, declared, value, span=stmt.span, role=stmt.role)


def _sized_type(declared: ast.SizedType, scope: Scope, binder: Binder) -> ast.SizedType:
    scope.in_block_size = binder is Binder.BLOCK
    array_sizes = tuple(typed_int(size, "a size", scope) for size in declared.array_sizes)
    sizes = tuple(typed_int(size, "a size", scope) for size in declared.sizes)
    scope.in_block_size = False

    def constraint(what: str, expr: ast.Expr | None) -> ast.Expr | None:
        return expr and _constraint(what, typed(expr, scope), declared.unsized)

    return ast.SizedType(
        declared.keyword,
        sizes,
        array_sizes,
        constraint("a lower bound", declared.lower),
        constraint("an upper bound", declared.upper),
        constraint("an offset", declared.offset),
        constraint("a multiplier", declared.multiplier),
        tuple(_sized_type(member, scope, binder) for member in declared.members),
        span=declared.span,
    )


def _constraint(what: str, expr: ast.Expr, whole: Type) -> ast.Expr:
    if whole.is_complex:
        raise error(f"{hints.a(whole)} cannot have {what}", expr, "constrain its two parts as real variables")
    if expr.type not in (INT, REAL, whole):
        wanted = f"a scalar or {hints.a(whole)}" if whole.rank else "a scalar"
        problem = f"{what} of {hints.a(whole)} must be {wanted}, not {hints.a(expr.type)}"
        raise error(problem, expr, hints.conversion(expr, whole))
    return expr
