"""Distribution statements: the density that a `~` means, and the CDFs that its truncation needs."""

from dataclasses import replace

from stanlite.library.higher_order import HIGHER_ORDER
from stanlite.syntax import ast
from stanlite.syntax.types import INT, REAL
from stanlite.typecheck import hints
from stanlite.typecheck.calls import best_fits, candidates, require_target, resolve_call
from stanlite.typecheck.expressions import typed, typed_arguments
from stanlite.typecheck.scopes import DENSITY_SUFFIXES, Scope, error


def check_tilde(stmt: ast.Tilde, scope: Scope) -> ast.Tilde:
    require_target("`~`", stmt, scope)
    family = stmt.distribution
    if family.endswith((*DENSITY_SUFFIXES, "_cdf", "_ccdf")):
        stem = family.rpartition("_")[0]
        raise error(
            f"`~` takes a distribution's name without `{family[len(stem) :]}`", stmt, f"write `~ {stem}(...)`"
        )
    args = (typed(stmt.variate, scope), *typed_arguments(f"{family}_lpmf", stmt.args, scope))
    density = resolve_call(ast.Call(_density_name(stmt, args, scope), args, True, span=stmt.span), scope)
    lower, upper = (end and _typed_bound(end, family, density, scope) for end in (stmt.lower, stmt.upper))
    return ast.Tilde(
        density.args[0],
        family,
        density.args[1:],
        lower,
        upper,
        span=stmt.span,
        density=density,
        role=stmt.role,
        group=stmt.group,
    )


def _density_name(stmt: ast.Tilde, args: tuple[ast.Expr, ...], scope: Scope) -> str:
    family = stmt.distribution
    names = [name for name in (f"{family}_lupmf", f"{family}_lupdf") if scope.is_function(name)]
    if not names:
        known = {name[:-5] for name in hints.function_names(scope) if name.endswith(("_lpdf", "_lpmf"))}
        suffix = "lpmf" if args[0].type.is_int else "lpdf"
        hint = hints.near_name(family, known) or f"define `{family}_{suffix}` in the functions block"
        raise error(f"there is no distribution `{family}`", stmt, hint)
    if f"{family}_lpmf" in HIGHER_ORDER:
        return names[0]
    fits = {name: best_fits(name, args, scope) for name in names}
    if fitting := [name for name in names if fits[name]]:
        return min(fitting, key=lambda name: len(fits[name]) > 1)
    signatures = [signature for name in names for signature in candidates(name, scope)]
    found = f"{args[0].type} ~ {family}{hints.type_list(arg.type for arg in args[1:])}"
    problem = f"`{family}` does not take these types: {found}"
    counts = sorted({len(signature.params) - 1 for signature in signatures})
    if len(stmt.args) not in counts:
        problem = f"`{family}` takes {hints.choice_of(counts, 'argument')}, not {len(stmt.args)}"
    shown = f"{family}_l{names[0][-3:]}"
    raise error(problem, stmt, hints.nearest_signatures(shown, signatures, args))


def _typed_bound(bound: ast.Expr, family: str, density: ast.Call, scope: Scope) -> ast.Expr:
    bound = typed(bound, scope)
    if bound.type not in (INT, REAL):
        problem = f"a truncation bound must be an int or a real, not {hints.a(bound.type)}"
        raise error(problem, bound, hints.conversion(bound, REAL))
    assert density.signature is not None
    promoted = zip(density.args[1:], density.signature.params[1:], strict=True)
    args = (bound, *(replace(arg, type=param) for arg, param in promoted))
    for name in (f"{family}_lcdf", f"{family}_lccdf"):
        if len(best_fits(name, args, scope)) != 1:
            wanted = f"{name}{hints.type_list(arg.type for arg in args)}"
            hint = f"define `{family}_lcdf` and `{family}_lccdf` in the functions block"
            if known := candidates(name, scope):
                hint = hints.nearest_signatures(name, known, args)
            raise error(f"truncating `{family}` needs the function `{wanted}`", bound, hint)
        resolve_call(ast.Call(name, args, True, span=bound.span), scope)  # Checks its `data` arguments.
    return bound
