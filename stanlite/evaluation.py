"""Stan expressions and statements, evaluated on Python values."""

from collections.abc import Callable, Iterator, Mapping
from itertools import combinations, islice, product
from typing import Any, TypeVar

from stanlite.callables import defined_functions
from stanlite.calls import checked_call
from stanlite.compiler.constants import evaluator
from stanlite.compiler.fragments import evaluate_expression, run_statements
from stanlite.data.python_values import as_stan_value, named_type, possible_types
from stanlite.data.readers import read_data
from stanlite.errors import ProgramError, UsageError
from stanlite.inference.options import seed_or_random
from stanlite.rewrite.tildes import expand_tildes_in
from stanlite.semantics.checker import check_expression, check_statements
from stanlite.semantics.departures import departures, suspects_in, warn_of
from stanlite.syntax import ast
from stanlite.syntax.parser import parse_expression, parse_statements
from stanlite.syntax.types import Type
from stanlite.syntax.walk import variable_names, walk

T = TypeVar("T")
_MOST_READINGS = 2000


@checked_call
def evaluate(text: str, /, data: object = None, **values: Any) -> Any:
    """The value of an expression, or what statements add to `target`, with all constants.

    Variables are keyword arguments, or come from `data`, which is anything that `Model` takes. An array of
    one dimension is a vector, or a Stan array where only that type-checks; one of two is a matrix. Unless the
    text has variables of these names, four keywords are options:

    - `types`, such as `{"b": "row_vector"}`, settles types;
    - `functions`, a path or Stan text, defines functions to call or to give to a solver;
    - `seed` seeds `_rng` functions;
    - `return_variables=True` gives a dict of the variables that statements set, and their `"target"`.
    """
    parsed = _parsed(text)
    body = parsed if isinstance(parsed, tuple) else (parsed,)
    free = variable_names(*body) - {
        n.name for n in walk(*body) if isinstance(n, ast.Declare | ast.For | ast.ForEach)
    }
    options = {
        name: values.pop(name)
        for name in ("types", "functions", "seed", "return_variables")
        if name in values.keys() - free
    }
    seed = seed_or_random(options.get("seed"))
    defined = defined_functions(options["functions"]) if "functions" in options else []
    read = read_data(data, dict.fromkeys(sorted(free - values.keys()))) | values
    given = {name: value for name, value in read.items() if name in free}
    if not isinstance(spellings := options.get("types") or {}, Mapping):
        raise UsageError('`types` maps names to types, as in {"b": "row_vector"}')
    fixed = {name: named_type(name, spelled) for name, spelled in spellings.items()}
    choices = {
        name: [fixed[name]] if name in fixed else possible_types(name, value) for name, value in given.items()
    }

    def stan_values(types: Mapping[str, Type]) -> dict[str, Any]:
        return {name: as_stan_value(name, value, types[name]) for name, value in given.items()}

    def from_cmdstan(known: Mapping[str, Any], *roots: ast.Node) -> tuple[str, ...]:
        return departures(suspects_in(defined, *roots), known, evaluator(known, defined))

    if not isinstance(parsed, tuple):
        if options.get("return_variables"):
            raise UsageError("an expression sets no variables, so there are none to return")
        expr, types = _first_that_checks(lambda types: check_expression(parsed, types, defined), choices)
        warn_of(from_cmdstan(known := stan_values(types), expr))
        return evaluate_expression(expr, known, defined, seed=seed)
    statements, types = _first_that_checks(lambda types: check_statements(parsed, types, defined), choices)
    statements = check_statements(expand_tildes_in(statements, normalised=True), types, defined)
    warn_of(from_cmdstan(known := stan_values(types), *statements))
    target, variables = run_statements(statements, known, defined, seed=seed)
    return {**variables, "target": target} if options.get("return_variables") else target


def _parsed(text: str) -> ast.Expr | tuple[ast.Stmt, ...]:
    if not isinstance(text, str):
        raise UsageError(f"`evaluate` takes Stan text, not {type(text).__name__}")
    try:
        return parse_expression(text, "<expression>")
    except ProgramError:
        if not any(mark in text for mark in (";", "~", "+=")):
            raise
    try:
        return parse_statements(text, "<statement>")
    except ProgramError:
        if text.rstrip().endswith(";"):
            raise
    return parse_statements(text + ";", "<statement>")


def _readings(choices: Mapping[str, list[Type]]) -> Iterator[dict[str, Type]]:
    """Those that depart least from each variable's usual type come first."""
    usual = {name: types[0] for name, types in choices.items()}
    open_names = [name for name, types in choices.items() if len(types) > 1]
    for count in range(len(open_names) + 1):
        for names in combinations(open_names, count):
            for types in product(*(choices[name][1:] for name in names)):
                yield usual | dict(zip(names, types, strict=True))


def _first_that_checks(
    check: Callable[[dict[str, Type]], T], choices: Mapping[str, list[Type]]
) -> tuple[T, dict[str, Type]]:
    errors = []
    for types in islice(_readings(choices), _MOST_READINGS):
        try:
            return check(types), types
        except ProgramError as error:
            errors.append(error)
    # The reading that got furthest is the likeliest to be what was meant.
    raise max(errors, key=lambda error: error.location.line if error.location else 0)
