"""Which labelled axes a program pairs: those that it declares with one size."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from typing import Any

import numpy as np

from stanlite.data.arrays import Misfit, tuple_members
from stanlite.data.labels import Axis, Key, Labelled, axes_of, require_same_order, with_sizes
from stanlite.syntax import ast


def declared_axes(declarations: Sequence[ast.Declare], raw: Mapping[str, Any]) -> Iterator[Axis]:
    """Those of the declared variables, each with the name of its size."""
    types = {each.name: each.declared for each in declarations}
    for axis in raw.axes if isinstance(raw, Labelled) else ():
        if axis.name in types:
            yield from with_sizes([axis], _names(types[axis.name].shape))
    for name, declared in types.items():
        if name in raw:
            yield from _axes(name, declared, raw[name], ())


def fixed_axes(parameters: Sequence[ast.Declare], fixed: Mapping[str, Any]) -> Iterator[Axis]:
    """Of what `restrict` takes. A part of a parameter, such as `z[2]`, has sizes with no names."""
    yield from declared_axes(parameters, fixed)
    for key in sorted(fixed.keys() - {parameter.name for parameter in parameters}):
        yield from axes_of(key, fixed[key])


def _axes(name: str, declared: ast.SizedType, raw: Any, outer: tuple[ast.Expr, ...]) -> Iterator[Axis]:
    sizes = outer + declared.shape
    if declared.members:
        with suppress(Misfit):
            members = tuple_members(raw, len(declared.members), len(sizes))
            for number, (member, value) in enumerate(zip(declared.members, members, strict=True), 1):
                yield from _axes(f"{name}.{number}", member, value, sizes)
    elif sizes:
        yield from axes_of(name, raw, _names(sizes))


def _names(sizes: Sequence[ast.Expr]) -> list[str | None]:
    return [size.name if isinstance(size, ast.Variable) else None for size in sizes]


def require_group_order(
    values: Mapping[str, Any], axes: Sequence[Axis], declarations: Sequence[ast.Declare] = ()
) -> None:
    """Ints from 1 to J point at positions, so what has J elements labelled 1 to J must have them in order.

    They are those declared with these bounds, and any that span that range and repeat.
    """
    groups: list[tuple[str, int, str | None]] = []
    for each in declarations:
        declared, size = each.declared, each.declared.upper
        is_index = declared.keyword == "int" and declared.shape and declared.lower == ast.IntLiteral(1)
        if is_index and isinstance(size, ast.Variable) and isinstance(count := values[size.name], int):
            groups.append((each.name, count, size.name))
    for name, value in values.items() if axes else ():
        is_ints = isinstance(value, np.ndarray) and value.dtype.kind == "i" and value.size > 1
        if is_ints and value.min() == 1 and (count := int(value.max())) < value.size:
            groups.append((name, count, None))
    for name, count, size_name in groups:
        key = Key(None, range(1, count + 1), is_index=True)
        codes = Axis(name, 0, count, f"group {{}} of `{name}`", key, size=size_name)
        for axis in axes:
            if axis.length == count and axis.index and axis.index.distinct == key.distinct:
                require_same_order([codes, axis])
