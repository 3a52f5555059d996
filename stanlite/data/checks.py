"""Values against their declarations."""

import math
from collections.abc import Iterable, Mapping, Sequence
from difflib import get_close_matches
from types import MappingProxyType
from typing import Any

from stanlite.data.arrays import Index, Misfit, to_array, tuple_members
from stanlite.data.constraints import check_bound, check_structure
from stanlite.errors import DataError, EvaluationError
from stanlite.syntax import ast
from stanlite.syntax.printer import print_expression, print_sized_type
from stanlite.syntax.spans import NOWHERE
from stanlite.syntax.walk import variable_names


def check_values(
    declarations: Sequence[ast.Declare],
    raw: Mapping[str, Any],
    known: Mapping[str, Any] = MappingProxyType({}),
    functions: Sequence[ast.Function] = (),
    what: str = "data",
) -> dict[str, Any]:
    """The declared variables' values, as numbers, fresh read-only arrays, and tuples of those.

    The declarations are type-checked ones. Their sizes and bounds may use `functions`, earlier variables,
    and `known`, whose values are checked already. One DataError tells of every variable at fault.
    """
    checker = _Checker(dict(known), functions)
    unused = raw.keys() - {declaration.name for declaration in declarations} - known.keys()
    faults: list[tuple[ast.Declare, str, str | None]] = []
    for declaration in declarations:
        name, declared = declaration.name, declaration.declared
        try:
            if name in raw or checker.is_empty(declared):
                checker.values[name] = checker.value(name, declared, raw.get(name, []), ())
                continue
            faults.append((declaration, f"`{name}` is missing", _near_name(name, unused)))
        except _Fault as fault:
            faults.append((declaration, fault.problem, fault.hint))
        except _Undecidable:
            pass
        checker.faulty.add(name)
    if faults:
        raise _report(faults, what)
    return {declaration.name: checker.values[declaration.name] for declaration in declarations}


class _Fault(Exception):
    def __init__(self, problem: str, hint: str | None = None) -> None:
        self.problem, self.hint = problem, hint


class _Undecidable(Exception):
    """A size or bound depends on a variable that is itself at fault."""


class _Checker:
    def __init__(self, values: dict[str, Any], functions: Sequence[ast.Function]) -> None:
        self.values, self.functions = values, functions
        self.faulty: set[str] = set()

    def value(self, name: str, declared: ast.SizedType, raw: Any, outer: Index) -> Any:
        """`outer` has the sizes of the arrays of tuples around this value."""
        shape = outer + self.shape(name, declared)
        try:
            if declared.members:
                members = tuple_members(raw, len(declared.members), len(shape)) if _given(raw) else None
                return tuple(
                    self.value(f"{name}.{i + 1}", member, members[i] if members else [], shape)
                    for i, member in enumerate(declared.members)
                )
            unsized = declared.unsized
            array = to_array(raw, int if unsized.is_int else complex if unsized.is_complex else float, shape)
            for side, bound in (("lower", declared.lower), ("upper", declared.upper)):
                if bound is not None:
                    check_bound(array, self.evaluate(name, bound), side)
            if declared.is_structured:
                check_structure(array, declared.keyword, unsized.matrix_rank)
        except Misfit as misfit:
            raise _Fault(misfit.about(name), misfit.hint) from None
        array.flags.writeable = False
        return array if shape else array.item()

    def shape(self, name: str, declared: ast.SizedType) -> Index:
        sizes = tuple(int(self.evaluate(name, size)) for size in declared.shape)
        for size, expr in zip(sizes, declared.shape, strict=True):
            if size < 0:
                raise _Fault(f"the size `{print_expression(expr)}` of `{name}` is {size}, which is negative")
        return sizes

    def is_empty(self, declared: ast.SizedType) -> bool:
        """Stan lets a variable with no elements be left out."""
        try:
            if math.prod(self.shape("", declared)) == 0:
                return True
        except (_Fault, _Undecidable):
            return False
        return bool(declared.members) and all(map(self.is_empty, declared.members))

    def evaluate(self, name: str, expr: ast.Expr) -> Any:
        if self.faulty and self.faulty & variable_names(expr):
            raise _Undecidable
        match expr:
            case ast.IntLiteral(value) | ast.RealLiteral(value):
                return value
            case ast.Unary("-", ast.IntLiteral(value) | ast.RealLiteral(value)):
                return -value
            case ast.Variable(variable):
                return self.values[variable]
        from stanlite.compiler.fragments import evaluate_expression  # Slow to import, and seldom needed.

        try:
            used = {variable: self.values[variable] for variable in variable_names(expr) & self.values.keys()}
            return evaluate_expression(expr, used, self.functions)
        except EvaluationError as error:
            problem = f"cannot work out `{print_expression(expr)}` for `{name}`: {error.problem}"
            raise _Fault(problem, error.hint) from None


def _given(raw: Any) -> bool:
    return not isinstance(raw, list) or bool(raw)


def _near_name(name: str, unused: Iterable[str]) -> str | None:
    spellings = {key.strip().lower().replace(".", "_"): key for key in sorted(map(str, unused))}
    near = get_close_matches(name.lower(), spellings, n=1, cutoff=0.65)
    return f"`{spellings[near[0]]}` is given but not declared: is that it?" if near else None


def _report(faults: list[tuple[ast.Declare, str, str | None]], what: str) -> DataError:
    declaration, problem, hint = faults[0]
    if len(faults) == 1 and declaration.span is not NOWHERE:
        return DataError(f"in the {what}, {problem}", declaration.span.location, hint)
    lines = [f"{len(faults)} {'variable is' if len(faults) == 1 else 'variables are'} wrong in the {what}:"]
    for declaration, problem, hint in faults:
        place = "" if declaration.span is NOWHERE else f" at {declaration.span.location}"
        lines.append(f"- {problem}")
        lines.append(f"  declared as `{print_sized_type(declaration.declared)} {declaration.name}`{place}")
        if hint:
            lines.append(f"  hint: {hint}")
    return DataError("\n".join(lines))
