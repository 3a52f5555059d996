"""Which function a call means, and whether it may be called here."""

from stanlite.errors import ProgramError
from stanlite.library import table
from stanlite.library.data_only import data_only_positions
from stanlite.library.higher_order import HIGHER_ORDER
from stanlite.syntax import ast
from stanlite.syntax.types import FUNCTION, Signature
from stanlite.typecheck import hints
from stanlite.typecheck.callbacks import check_higher_order
from stanlite.typecheck.dependence import require_data, varying_part
from stanlite.typecheck.overloads import cheapest, resolve_builtin
from stanlite.typecheck.scopes import (
    BAR_SUFFIXES,
    DENSITY_SUFFIXES,
    UNNORMALISED_SUFFIXES,
    Region,
    Scope,
    error,
)


def candidates(name: str, scope: Scope) -> list[Signature]:
    """The user's overloads come first, so one that repeats a built-in's argument types replaces it."""
    own = scope.user_signatures(name)
    replaced = {signature.params for signature in own}
    return [*own, *(s for s in table.overloads(name, scope.is_library) if s.params not in replaced)]


def best_fits(name: str, args: tuple[ast.Expr, ...], scope: Scope) -> list[Signature]:
    """The overloads that take these checked arguments with the fewest promotions."""
    types = tuple(arg.type for arg in args)
    if not scope.user_signatures(name) and (only := resolve_builtin(name, types, scope.is_library)):
        return [only]
    known = candidates(name, scope)
    usable = (
        signature
        for signature in known
        if not any(i < len(args) and varying_part(args[i], scope) for i in signature.data_only)
    )
    return cheapest(usable, types) or cheapest(known, types)[:1]  # The second fails later, for want of data.


def resolve_call(call: ast.Call, scope: Scope) -> ast.Call:
    """Choose the overload for a call whose arguments are already checked."""
    name, args = call.name, call.args
    own = scope.user_signatures(name)
    if name in scope.variables and not scope.is_builtin(name):
        hint = "rename the variable, which hides the function" if own else f"to index it, write `{name}[...]`"
        raise error(f"`{name}` is a variable, not a function", call, hint)
    if table.normalised_name(name) in HIGHER_ORDER and (not own or any(arg.type == FUNCTION for arg in args)):
        return check_higher_order(call, scope)
    best = best_fits(name, args, scope)
    if len(best) != 1:
        raise _no_single_fit(call, best, scope)
    signature = best[0]
    user_defined = signature in own
    built_in_data = () if user_defined else data_only_positions(table.normalised_name(name), len(args))
    for i in sorted({*signature.data_only, *built_in_data}):
        require_data(args[i], f"argument {i + 1} of `{name}`", scope)
    return ast.Call(
        name,
        args,
        call.conditional,
        span=call.span,
        type=signature.result,
        signature=signature,
        user_defined=user_defined,
    )


def _no_single_fit(call: ast.Call, best: list[Signature], scope: Scope) -> ProgramError:
    name, found = call.name, hints.type_list(arg.type for arg in call.args)
    if best:
        listing = "".join(f"\n  {hints.signature_text(name, signature)}" for signature in best)
        hint = f"make the types exact, as with `1.0` for `1`; these fit equally well{listing}"
        return error(f"the call of `{name}` with {found} is ambiguous", call, hint)
    known = candidates(name, scope)
    if not known:
        return error(f"there is no function `{name}`", call, hints.unknown_function(name, scope))
    problem = f"`{name}` cannot take {found}"
    counts = sorted({len(signature.params) for signature in known})
    if len(call.args) not in counts:
        problem = f"`{name}` takes {hints.choice_of(counts, 'argument')}, not {len(call.args)}"
    return error(problem, call, hints.nearest_signatures(name, known, call.args))


def check_bar(call: ast.Call, scope: Scope) -> None:
    if scope.is_library:
        return
    name, needs_bar = call.name, call.name.endswith(BAR_SUFFIXES)
    if call.conditional and not needs_bar:
        hint = "use a comma: the bar is for names that end in `_lpdf`, `_lpmf`, `_cdf`, `_lcdf` or `_lccdf`"
        raise error(f"`{name}` takes no `|`", call, hint)
    if needs_bar and not call.conditional and len(call.args) != 1:
        first = hints.quoted(call.args[0], "y") if call.args else "y"
        raise error(f"`{name}` needs a `|` after its first argument", call, f"write `{name}({first} | ...)`")


def check_suffix(name: str, node: ast.Node, scope: Scope) -> None:
    """Refuse a function whose suffix confines it to other places."""
    if name.endswith("_rng"):
        if scope.in_block_size:
            hint = "draw the size into a variable of the transformed data block"
            raise error(f"`{name}` cannot give the size of a block variable", node, hint)
        if not scope.allows("_rng", Region.TRANSFORMED_DATA, Region.GENERATED_QUANTITIES):
            hint = "draw in transformed data, generated quantities, or a function whose name ends in `_rng`"
            raise error(f"`{name}` cannot draw random numbers {where(scope)}", node, hint)
    elif name.endswith("_lp"):
        require_target(f"`{name}`", node, scope, Region.TRANSFORMED_PARAMETERS)
    elif name.endswith("_jacobian") and name not in scope.plain_jacobians:
        require_jacobian(f"`{name}`", node, scope)
    elif name.endswith(UNNORMALISED_SUFFIXES) and not (
        scope.expanded or scope.allows(DENSITY_SUFFIXES, Region.MODEL)
    ):
        hint = (
            f"write `{table.normalised_name(name)}`: constants may be dropped only in the model block, "
            "and in functions whose names end in `_lpdf` or `_lpmf`"
        )
        raise error(f"`{name}` cannot be used {where(scope)}", node, hint)


def require_target(what: str, node: ast.Node, scope: Scope, *others: Region) -> None:
    if not scope.allows("_lp", Region.MODEL, *others):
        hint = "the log density is reached only from the model block, or a function whose name ends in `_lp`"
        raise error(f"{what} cannot be used {where(scope)}", node, hint)


def require_jacobian(what: str, node: ast.Node, scope: Scope) -> None:
    if not scope.allows("_jacobian", Region.TRANSFORMED_PARAMETERS):
        hint = "adjust the Jacobian in transformed parameters, or a function whose name ends in `_jacobian`"
        raise error(f"{what} cannot be used {where(scope)}", node, hint)


def where(scope: Scope) -> str:
    return (
        f"in the function `{scope.function.name}`" if scope.function else f"in the {scope.region.value} block"
    )
