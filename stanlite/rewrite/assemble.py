"""Put a program together from its parts. Its lists of priors and likelihood decide the split."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from stanlite.errors import ProgramError, UsageError
from stanlite.syntax import ast
from stanlite.syntax.effects import has_effects
from stanlite.syntax.parser import parse_expression, parse_functions, parse_program, parse_statements
from stanlite.syntax.walk import variable_names, walk
from stanlite.typecheck.checker import check_program

Text = str | Sequence[str]
Part = Text | Mapping[str, Any]


def assemble(
    data: Part = (),
    transformed_data: Part = (),
    parameters: Part = (),
    transformed_parameters: Part = (),
    priors: Text = (),
    likelihood: Text = (),
    generated_quantities: Part = (),
    functions: Text = (),
) -> tuple[ast.Program, dict[str, Any]]:
    """The typed program, and the data values that came with their names.

    A block is Stan text, a list of statements, or a mapping from names. In a mapping each parameter has
    its type; each data variable `(type, value)` or a value; and each derived variable `(type, expression)`.
    """
    values: dict[str, Any] = {}
    if _is_mapping(data):
        typed_values = {name: _typed_value(name, given) for name, given in data.items()}  # type: ignore[union-attr]
        values = {name: value for name, (_, value) in typed_values.items()}
        data = {name: kind for name, (kind, _) in typed_values.items()}
    program = ast.Program(
        functions=parse_functions("\n".join(_lines(functions, "functions")), "<functions>"),
        data=_sizes_first(_block(data, "data").data),
        transformed_data=_block(transformed_data, "transformed data").transformed_data,
        parameters=_block(parameters, "parameters").parameters,
        transformed_parameters=_block(
            transformed_parameters, "transformed parameters"
        ).transformed_parameters,
        generated_quantities=_block(generated_quantities, "generated quantities").generated_quantities,
    )
    lists = {
        ast.Role.PRIOR: parse_statements(_joined(priors, "priors"), "<priors>"),
        ast.Role.LIKELIHOOD: parse_statements(_joined(likelihood, "likelihood"), "<likelihood>"),
    }
    model = tuple(_marked(statement, role) for role, statements in lists.items() for statement in statements)
    return check_program(replace(program, model=model)), values


def _marked(statement: ast.Stmt, role: ast.Role) -> ast.Stmt:
    """Only what adds to the target has the role, since the other list may add up what this one works out."""
    return (
        replace(statement, role=role)
        if isinstance(statement, ast.WithRole) and has_effects(statement)
        else statement
    )


def _is_mapping(part: Any) -> bool:
    return hasattr(part, "items") and hasattr(part, "keys")  # A data frame is not a `Mapping`.


def _lines(part: Any, what: str) -> list[str]:
    lines = [part] if isinstance(part, str) else [] if part is None else part
    if not isinstance(lines, Sequence) or not all(isinstance(line, str) for line in lines):
        raise UsageError(f"the {what} must be Stan text or a list of Stan statements, not {part!r}")
    return list(lines)


def _joined(part: Any, what: str) -> str:
    return "\n".join(map(_terminated, _lines(part, what)))


def _terminated(line: str) -> str:
    """`line` with its semicolon, unless it needs none or is the head of a loop or branch."""
    ended = line.rstrip() + ("\n;" if "//" in line.rstrip().rpartition("\n")[2] else ";")
    try:
        statements = parse_statements(ended)
    except ProgramError:
        return line if line.rstrip().endswith(("{", "}", ";", "else")) else ended
    return line if isinstance(list(walk(*statements))[-1], ast.Skip) else ended


def _block(part: Any, what: str) -> ast.Program:
    if _is_mapping(part):
        part = [_declaration(name, given, what) for name, given in part.items()]
    return parse_program(f"{what} {{\n{_joined(part, what)}\n}}", f"<{what}>")


def _declaration(name: Any, given: Any, what: str) -> str:
    if not isinstance(name, str) or not name.isidentifier():
        raise UsageError(f"{name!r} in the {what} is not the name of a variable")
    if isinstance(given, Mapping) and "type" in given and given.keys() <= {"type", "expression"}:
        given = (given["type"], given["expression"]) if "expression" in given else given["type"]
    if isinstance(given, str):
        return f"{given} {name};"
    if not (isinstance(given, tuple | list) and len(given) == 2 and isinstance(given[0], str)):
        hint = 'give a type such as "vector[N]"; a derived variable takes (type, expression)'
        raise UsageError(f"`{name}` in the {what} is given as {given!r}", hint=hint)
    text = "\n".join(_lines(given[1], f"definition of `{name}`"))
    try:
        parse_expression(text)
    except ProgramError:
        return f"{given[0]} {name};\n{_joined(given[1], what)}"
    return f"{given[0]} {name} = {text}"


def _typed_value(name: Any, given: Any) -> tuple[str, Any]:
    if isinstance(given, Mapping) and given.keys() == {"type", "value"}:
        given = (given["type"], given["value"])
    if isinstance(given, tuple | list) and len(given) == 2 and isinstance(given[0], str):
        return given[0], given[1]
    try:
        array = np.asarray(given)
    except ValueError:
        array = np.asarray(None)
    scalar = {"b": "int", "i": "int", "u": "int", "f": "real", "c": "complex"}.get(array.dtype.kind)
    if scalar is None:
        hint = 'give numbers of a regular shape, or a pair such as ("vector[N]", y)'
        raise UsageError(f"cannot tell the type of the data variable `{name}`", hint=hint)
    sizes = list(map(str, array.shape))
    rank = 0 if scalar == "int" else min(array.ndim, 2)
    outer, inner = sizes[: array.ndim - rank], sizes[array.ndim - rank :]
    if rank:
        scalar = f"{'complex_' * (scalar == 'complex')}{('vector', 'matrix')[rank - 1]}[{', '.join(inner)}]"
    return (f"array[{', '.join(outer)}] {scalar}" if outer else scalar), given


def _sizes_first(declarations: tuple[ast.Declare, ...]) -> tuple[ast.Declare, ...]:
    """The same order, except that a variable follows those in its sizes and bounds."""
    waiting, ordered = list(declarations), list[ast.Declare]()
    while waiting:
        names = {declaration.name for declaration in waiting}
        ready = next((i for i, d in enumerate(waiting) if not variable_names(d.declared) & names), 0)
        ordered.append(waiting.pop(ready))
    return tuple(ordered)
