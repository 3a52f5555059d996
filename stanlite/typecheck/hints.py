"""The wording of type errors, and the way out of each."""

from collections.abc import Iterable, Sequence

from stanlite.library import table
from stanlite.library.higher_order import HIGHER_ORDER
from stanlite.syntax import ast
from stanlite.syntax.types import (
    COMPLEX,
    INT,
    MATRIX,
    REAL,
    ROW_VECTOR,
    VECTOR,
    Signature,
    Type,
)
from stanlite.typecheck.promotion import promotes, promotion_cost
from stanlite.typecheck.scopes import Scope

_SHOWN = 4  # Signatures in a hint.
_NUMBER_ARRAYS = (INT.array(), REAL.array())
_VERBS = {
    "+": "add {right} to {left}",
    "-": "subtract {right} from {left}",
    "*": "multiply {left} by {right}",
    "/": "divide {left} by {right}",
}
_OTHER_LANGUAGES = {
    "length": "size",
    "len": "size",
    "nrow": "rows",
    "ncol": "cols",
    "dim": "dims",
    "ln": "log",
    "plogis": "inv_logit",
    "expit": "inv_logit",
    "sigmoid": "inv_logit",
    "qlogis": "logit",
    "pnorm": "Phi",
    "qnorm": "inv_Phi",
    "cumsum": "cumulative_sum",
    "chol": "cholesky_decompose",
    "logsumexp": "log_sum_exp",
    "cbind": "append_col",
    "rbind": "append_row",
    "dnorm": "normal",
    "gaussian": "normal",
}


def a(type_: Type) -> str:
    """The type with its article."""
    return f"{'an' if str(type_)[0] in 'ai' else 'a'} {type_}"


def counted(count: int, singular: str, plural: str | None = None) -> str:
    return f"{count} {singular if count == 1 else plural or singular + 's'}"


def choice_of(counts: Sequence[int], noun: str) -> str:
    return " or ".join([*map(str, counts[:-1]), counted(counts[-1], noun)])


def type_list(types: Iterable[Type]) -> str:
    return f"({', '.join(map(str, types))})"


def quoted(expr: ast.Node, otherwise: str = "x") -> str:
    """The user's own text, if it is short."""
    text = expr.span.source.text[expr.span.start : expr.span.end]
    return text if 0 < len(text) <= 30 and "\n" not in text else otherwise


def _operand(expr: ast.Expr, otherwise: str = "x") -> str:
    """The user's text, bracketed so that a postfix operator applies to all of it."""
    text = quoted(expr, otherwise)
    return f"({text})" if isinstance(expr, ast.Binary | ast.Conditional) and text != otherwise else text


def near_name(name: str, known: Iterable[str]) -> str | None:
    from difflib import get_close_matches  # Only a faulty program pays for the import.

    names = sorted(known)
    close = [other for other in names if other.lower() == name.lower() or other == _OTHER_LANGUAGES.get(name)]
    close = close or get_close_matches(name, names, n=3, cutoff=0.7)
    return f"did you mean {' or '.join(f'`{other}`' for other in close)}?" if close else None


def function_names(scope: Scope) -> list[str]:
    return [*scope.functions, *HIGHER_ORDER, *filter(scope.is_builtin, table.entries())]


def unknown_function(name: str, scope: Scope) -> str:
    known = function_names(scope)
    stem, _, suffix = name.rpartition("_")
    for family in (
        name,
        stem if suffix in ("lpdf", "lpmf", "lupdf", "lupmf", "cdf", "lcdf", "lccdf", "rng") else "",
    ):
        if f"{family}_lpdf" in known or f"{family}_lpmf" in known:
            endings = ("lpdf", "lpmf", "cdf", "lcdf", "lccdf", "rng")
            found = ", ".join(f"`{family}_{end}`" for end in endings if f"{family}_{end}" in known)
            return f"the functions of the distribution `{family}` are {found}"
    return near_name(name, known) or "define it in the functions block"


def conversion(value: ast.Expr, wanted: Type) -> str | None:
    """How to get a value of type `wanted` from this one."""
    found, text = value.type, quoted(value)
    if wanted == INT and found == REAL:
        return f"a real never becomes an int by itself: declare it `int`, or write `to_int({text})` on data"
    if {wanted, found} == {VECTOR, ROW_VECTOR}:
        return f"transpose it: `{_operand(value)}'`"
    if wanted in (VECTOR, ROW_VECTOR) and found in (*_NUMBER_ARRAYS, MATRIX):
        return f"convert it with `to_{wanted}({text})`"
    if wanted == REAL.array() and found in (VECTOR, ROW_VECTOR, MATRIX):
        return f"convert it with `to_array_1d({text})`"
    if wanted == MATRIX and found in (VECTOR, ROW_VECTOR, ROW_VECTOR.array(), REAL.array(2), INT.array(2)):
        return f"convert it with `to_matrix({text})`"
    if found in (INT, REAL) and wanted.rank and promotes(found, wanted.element if wanted.dims else REAL):
        sizes = ", ".join("mnk"[: wanted.rank] if wanted.rank > 1 else "n")
        container = "array" if wanted.dims else wanted.kind.removeprefix("complex_")
        return f"repeat it with `rep_{container}({text}, {sizes})`"
    if found == COMPLEX and wanted == REAL:
        return f"take a part with `get_real({text})` or `get_imag({text})`"
    if found.rank > wanted.rank:
        return f"pick an element, as in `{_operand(value)}[i]`, perhaps in a loop"
    return None


def signature_text(name: str, signature: Signature) -> str:
    params = (f"{'data ' * (i in signature.data_only)}{param}" for i, param in enumerate(signature.params))
    return f"{name}({', '.join(params)})"


def _misfits(signature: Signature, args: Sequence[ast.Expr]) -> list[tuple[ast.Expr, Type]]:
    pairs = zip(args, signature.params, strict=False)
    return [(arg, param) for arg, param in pairs if not promotes(arg.type, param)]


def nearest_signatures(name: str, signatures: Sequence[Signature], args: Sequence[ast.Expr]) -> str:
    def distance(signature: Signature) -> tuple[int, ...]:
        misfits = _misfits(signature, args)
        pairs = zip(signature.params, args, strict=False)
        return (
            abs(len(signature.params) - len(args)),
            len(misfits),
            sum(abs(arg.type.rank - param.rank) + param.is_complex for arg, param in misfits),
            sum(promotion_cost(param, arg.type) or 0 for param, arg in pairs),
        )

    nearest = sorted(signatures, key=distance)[:_SHOWN]
    listing = "".join(f"\n  {signature_text(name, signature)}" for signature in nearest)
    lead = "it takes" if len(signatures) <= _SHOWN else "the nearest signatures are"
    misfits = _misfits(nearest[0], args)
    if len(nearest[0].params) == len(args) and len(misfits) == 1 and (way := conversion(*misfits[0])):
        return f"{way}; {lead}{listing}"
    return lead + listing


def operator_problem(op: str, left: Type, right: Type) -> str:
    wording = _VERBS.get(op, f"apply `{op}` to {{left}} and {{right}}")
    return "cannot " + wording.format(left=a(left), right=a(right))


def operator_hint(op: str, left: ast.Expr, right: ast.Expr) -> str | None:
    x, y = _operand(left, "x"), _operand(right, "y")
    types = (left.type, right.type)
    if op in ("%", "%/%"):
        return f"`{op}` takes ints; for reals write `{f'fmod({x}, {y})' if op == '%' else f'{x} / {y}'}`"
    if op in ("&&", "||", "==", "!=", "<", "<=", ">", ">="):
        if left.type.rank or right.type.rank:
            return f"`{op}` takes scalars: loop over the elements"
        return f"`{op}` takes ints: compare a real with zero, as in `x != 0`" if op in ("&&", "||") else None
    for text, type_ in zip((x, y), types, strict=True):
        if type_ in _NUMBER_ARRAYS:
            return f"arrays have no arithmetic: declare a vector, or write `to_vector({text})`"
        if type_.dims:
            return "arrays have no arithmetic: loop over the elements"
    if op == "*" and left.type == right.type:
        return f"write `{x} .* {y}` for one product per element, or `dot_product({x}, {y})` for their sum"
    if op == "*" and types == (VECTOR, MATRIX):
        return f"write `{x}' * {y}` for the matrix product, or `diag_pre_multiply({x}, {y})` to scale rows"
    if op == "*" and types == (MATRIX, ROW_VECTOR):
        return (
            f"write `{x} * {y}'` for the matrix product, or `diag_post_multiply({x}, {y})` to scale columns"
        )
    if op == "/" and left.type == right.type:
        return f"write `{x} ./ {y}` for one quotient per element"
    if set(types) == {VECTOR, ROW_VECTOR}:
        return f"transpose one of them: `{x} {op} {y}'`"
    if MATRIX in types and op in ("+", "-", ".*", "./") and {VECTOR, ROW_VECTOR} & set(types):
        return f"Stan does not broadcast: write `rep_matrix({y if left.type == MATRIX else x}, n)`"
    return None
