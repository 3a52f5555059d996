"""Look-up in the table of built-ins.

Each module of `functions` and `distributions` lists what it declares in `ENTRIES`.
"""

from collections.abc import Iterator, Mapping
from functools import cache
from importlib import import_module
from itertools import product
from pkgutil import iter_modules

from stanlite.errors import InternalError
from stanlite.library import distributions, functions
from stanlite.library.entries import (
    Definition,
    Distribution,
    Entry,
    Intrinsic,
    Multivariate,
    Primitive,
    Regression,
    Scalar,
    Transform,
    Vectorised,
)
from stanlite.library.signatures import INTS, REALS
from stanlite.library.windows import window_of
from stanlite.syntax.types import REAL, Signature

BINARY_OPERATORS = {
    "+": "add",
    "-": "subtract",
    "*": "multiply",
    "/": "divide",
    "%": "modulus",
    "%/%": "int_divide",
    "\\": "mdivide_left",
    ".*": "elt_multiply",
    "./": "elt_divide",
    "^": "pow",
    ".^": "pow",
    "||": "logical_or",
    "&&": "logical_and",
    "==": "logical_eq",
    "!=": "logical_neq",
    "<": "logical_lt",
    "<=": "logical_lte",
    ">": "logical_gt",
    ">=": "logical_gte",
}
UNARY_OPERATORS = {"-": "minus", "+": "plus", "!": "logical_negation", "'": "transpose"}


@cache
def _declared() -> tuple[Entry | Distribution | Multivariate | Regression | Transform, ...]:
    return tuple(
        item
        for package in (functions, distributions)
        for module in iter_modules(package.__path__)
        for item in getattr(import_module(f"{package.__name__}.{module.name}"), "ENTRIES", ())
    )


def _functions_of(distribution: Distribution) -> Iterator[Entry]:
    density = "lpmf" if distribution.variate.type.is_int else "lpdf"
    others = [suffix for suffix in ("cdf", "lcdf", "lccdf", "rng") if getattr(distribution, suffix)]
    for suffix in (density, *others):
        approximated = suffix in distribution.approximated
        yield Vectorised(f"{distribution.name}_{suffix}", distribution, suffix, approximated=approximated)
    if distribution.lcdf:
        yield window_of(distribution)


@cache
def entries() -> Mapping[str, list[Entry]]:
    """Every entry, private ones too, by name. Densities are under `_lpdf` or `_lpmf` only."""
    by_name: dict[str, list[Entry]] = {}
    for item in _declared():
        if isinstance(item, Entry | Distribution):
            for entry in _functions_of(item) if isinstance(item, Distribution) else (item,):
                by_name.setdefault(entry.name, []).append(entry)
    return by_name


@cache
def univariate_distributions() -> Mapping[str, Distribution]:
    return {item.name: item for item in _declared() if isinstance(item, Distribution)}


@cache
def multivariate_distributions() -> Mapping[str, Multivariate]:
    return {item.name: item for item in _declared() if isinstance(item, Multivariate)}


@cache
def regressions() -> Mapping[str, Regression]:
    return {item.name: item for item in _declared() if isinstance(item, Regression)}


@cache
def transforms() -> Mapping[str, Transform]:
    """The structured types, by keyword."""
    return {item.keyword: item for item in _declared() if isinstance(item, Transform)}


def normalised_name(name: str) -> str:
    """`name`, with `_lupdf` and `_lupmf` turned into the suffix under which the density is declared."""
    return name[:-4] + name[-3:] if name.endswith(("_lupdf", "_lupmf")) else name


def _vectorised_signatures(entry: Vectorised) -> Iterator[Signature]:
    distribution = entry.distribution
    if entry.suffix in distribution.signatures:
        yield from distribution.signatures[entry.suffix]()
    elif entry.suffix == "rng":
        for params in product(*(INTS if arg.type.is_int else INTS + REALS for arg in distribution.params)):
            yield Signature(params, distribution.variate.type.array(any(param.rank for param in params)))
    else:
        args = (distribution.variate, *distribution.params)
        for params in product(*(INTS if arg.type.is_int else REALS for arg in args)):
            yield Signature(params, REAL)


def signatures_of(entry: Entry) -> Iterator[Signature]:
    match entry:
        case Vectorised():
            yield from _vectorised_signatures(entry)
        case Primitive():
            yield Signature(tuple(entry.params.values()), entry.result)
        case Scalar(signatures=None):
            yield Signature(tuple(arg.type for arg in entry.args), entry.result)
        case Scalar(signatures=rule) | Definition(signatures=rule) | Intrinsic(signatures=rule) if rule:
            yield from rule()
        case _:
            raise InternalError(f"{entry.name} has no signatures")


@cache
def overloads(name: str, private: bool = False) -> Mapping[Signature, Entry]:
    """The entry behind each signature of `name`, if any; `private` adds those that only the library sees."""
    return {
        signature: entry
        for entry in entries().get(normalised_name(name), ())
        if private or not entry.private
        for signature in signatures_of(entry)
    }
