"""A written density of only some of its variate's elements, or of none. Which they are is data."""

from stanlite.structure.own_priors import MARGINALS
from stanlite.syntax import ast
from stanlite.syntax.densities import Written, arguments_of, family_of
from stanlite.syntax.parser import parse_functions
from stanlite.typecheck.names import Namer, template


def of_none(written: Written) -> ast.Node:
    return ast.Skip() if isinstance(written, ast.Tilde) else ast.RealLiteral(0.0)


def marginal(written: Written, at: ast.Expr, count: ast.Expr) -> ast.Node:
    """For one of the `MARGINALS`: the same kind of density, of the `count` elements `at` these indexes."""
    variate, *shape, centre, spread = arguments_of(written)
    spread = ast.Indexed(template(MARGINALS[family_of(written)], S=spread), (at, at))
    args = (ast.Indexed(variate, (at,)), *shape, ast.Indexed(centre, (at,)), spread)
    call = ast.Call(f"multi_{'student_t' if shape else 'normal'}_lpdf", args, True, span=written.span)
    if isinstance(written, ast.Call):
        return ast.Conditional(count, call, ast.RealLiteral(0.0))
    return ast.If(count, ast.TargetAdd(call, role=ast.Role.PRIOR, span=written.span))


def masked(written: Written, mask: ast.Expr, stem: str, namer: Namer) -> tuple[ast.Node, ast.Function]:
    """For a univariate family: a call of a new function, which leaves out the elements where `mask` is zero."""
    (variate, *args), family = arguments_of(written), family_of(written)
    ends = {"low": written.lower, "high": written.upper} if isinstance(written, ast.Tilde) else {}
    kept, value, k, total = map(namer.fresh, ("kept", "variate", "k", "total"))
    given = {namer.fresh("argument"): arg for arg in args}
    own = ", ".join(f"{name}[{k}]" if arg.type.rank else name for name, arg in given.items())
    window = {namer.fresh(side): end for side, end in ends.items()}
    given |= {name: end for name, end in window.items() if end is not None}
    types = ", ".join(
        [
            f"vector {kept}",
            f"vector {value}",
            *(f"{'vector' if x.type.rank else 'real'} {y}" for y, x in given.items()),
        ]
    )
    loop = f"for ({k} in 1:rows({kept})) if ({kept}[{k}] != 0)"
    if is_truncated := any(ends.values()):
        name, cut = namer.fresh(f"{stem}_prior", "_lp"), ", ".join(x * (x in given) for x in window)
        text = f"void {name}({types}) {{ {loop} {value}[{k}] ~ {family}({own}) T[{cut}]; // @prior\n}}"
    else:
        name, density = (
            namer.fresh(f"{stem}_log_prior"),
            f"{family}_lpdf({value}[{k}]{' | ' * bool(own)}{own})",
        )
        text = f"real {name}({types}) {{ real {total} = 0; {loop} {total} += {density}; return {total}; }}"
    vectors = (template("to_vector(x)" if variate.type.rank else "[x]'", x=each) for each in (mask, variate))
    rest = (template("to_vector(x)", x=each) if each.type.rank else each for each in given.values())
    call, (function,) = (
        ast.Call(name, (*vectors, *rest), span=written.span),
        parse_functions(text, "<generated>"),
    )
    if isinstance(written, ast.Call):
        return call, function
    if is_truncated:
        return ast.CallStatement(call, span=written.span), function
    return ast.TargetAdd(call, role=ast.Role.PRIOR, span=written.span), function
