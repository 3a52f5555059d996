"""Batches of values: each has one more axis than is declared, which comes first."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

from stanlite.data.arrays import Index, Misfit, shape_of, tuple_members
from stanlite.errors import DataError
from stanlite.syntax import ast
from stanlite.syntax.types import INT


def batch_length(
    declarations: Sequence[ast.Declare], shapes: Sequence[Index], raw: Mapping[str, Any]
) -> int | None:
    """How many rows `raw` has, or None if it is no batch. `shapes` are those of the declarations' leaves."""
    given = [
        leaf for stmt in declarations for leaf in _leaves(stmt.name, stmt.declared, raw.get(stmt.name), 1)
    ]
    lengths = {
        name: found[0] if found and found[1:] == shape else None
        for (name, found), shape in zip(given, shapes, strict=True)
        if math.prod(shape)
    }
    if None in lengths.values() or not lengths:
        return None
    if len(distinct := set(lengths.values())) > 1:
        if distinct == {1, 2}:  # Those may be lists of one number, and pairs for complex numbers.
            return None
        listed = ", ".join(f"`{name}` has {length}" for name, length in lengths.items())
        raise DataError(f"the values of a batch need the same number of rows, but {listed}")
    return distinct.pop()


def _leaves(name: str, declared: ast.SizedType, raw: Any, outer: int) -> Iterator[tuple[str, Index]]:
    if not declared.members:
        yield from [(name, shape_of(raw))] * (2 if declared.unsized.is_complex else 1)
        return
    outer += len(declared.shape)
    try:
        members = tuple_members(raw, len(declared.members), outer)
    except Misfit:
        members = [None] * len(declared.members)
    for number, (member, value) in enumerate(zip(declared.members, members, strict=True), 1):
        yield from _leaves(f"{name}.{number}", member, value, outer)


def batch_declarations(declarations: Sequence[ast.Declare], count: int) -> list[ast.Declare]:
    """Arrays of `count` of each. They have no constraints, since those hold within a row."""
    batched = []
    for stmt in declarations:
        declared = _unconstrained(stmt.declared)
        sizes = (ast.IntLiteral(count, type=INT), *declared.array_sizes)
        batched.append(replace(stmt, declared=replace(declared, array_sizes=sizes)))
    return batched


def _unconstrained(declared: ast.SizedType) -> ast.SizedType:
    return replace(
        declared,
        keyword=declared.unsized.kind,
        sizes=declared.shape[len(declared.array_sizes) :],
        lower=None,
        upper=None,
        members=tuple(map(_unconstrained, declared.members)),
    )


def row_of(value: Any, index: int) -> Any:
    return tuple(row_of(member, index) for member in value) if isinstance(value, tuple) else value[index]
