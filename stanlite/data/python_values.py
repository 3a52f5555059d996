"""Stan types for values that come with no declaration."""

from itertools import islice, product
from typing import Any

import numpy as np

from stanlite.compiler.layout import member_types
from stanlite.compiler.marshal import leaves_of
from stanlite.data.arrays import Misfit, numbers, to_array, tuple_members
from stanlite.errors import DataError, ProgramError, UsageError
from stanlite.syntax.parser import parse_functions
from stanlite.syntax.types import INT, REAL, Type, tuple_of

_ELEMENTS = {1: "vector", 2: "matrix"}
_LONGEST_TUPLE, _MOST_TUPLE_TYPES = 32, 100


def _numbers(name: str, value: Any) -> Any:
    try:
        return numbers(value)
    except Misfit as misfit:
        raise _error(name, misfit) from None


def _error(name: str, misfit: Misfit) -> DataError:
    return DataError(misfit.about(name), hint=misfit.hint)


def possible_types(name: str, value: Any) -> list[Type]:
    """The usual reading first. A Python tuple is usually a Stan tuple only if it mixes types or shapes."""
    if not isinstance(value, tuple) or not 0 < len(value) <= _LONGEST_TUPLE:
        return _container_types(name, value)
    members = [possible_types(name, member) for member in value]
    tuples = [tuple_of(*each) for each in islice(product(*members), _MOST_TUPLE_TYPES)]
    if any(types[0] != members[0][0] or types[0].members for types in members):
        return tuples + (_container_types(name, value) if all(t[0] in (INT, REAL) for t in members) else [])
    try:
        return _container_types(name, value) + tuples
    except DataError:  # Its members differ in size.
        return tuples


def _container_types(name: str, value: Any) -> list[Type]:
    array = _numbers(name, value)
    rank, is_complex = array.ndim, np.iscomplexobj(array)
    scalar, prefix = ("complex", "complex_") if is_complex else ("real", "")
    whole = not is_complex and bool(np.all((array == np.floor(array)) & (np.abs(array) < 2**31)))
    ints = [Type("int", rank)] * whole
    if rank == 0:
        return [*ints, REAL] if whole and array.dtype.kind in "iub" else [Type(scalar), *ints]
    containers = [Type(prefix + _ELEMENTS[inner], rank - inner) for inner in (2, 1) if inner <= rank]
    return [containers[0], *ints, Type(scalar, rank), *containers[1:]]


def int_count(type_: Type) -> int:
    """How many of its parts are ints."""
    return sum(map(int_count, type_.members)) if type_.members else int(type_.is_int)


def is_written_as(value: Any, type_: Type) -> bool:
    """Whether each part that has an int type was given as ints, and not as 2.0."""
    if type_.members:
        return all(map(is_written_as, value, type_.members))
    return not type_.is_int or numbers(value).dtype.kind in "iub"


def named_type(name: str, spelled: str) -> Type:
    try:
        (function,) = parse_functions(f"void f({spelled} x);")
        (argument,) = function.arguments
    except (ProgramError, ValueError):
        hint = "write it as a function's argument, with no sizes: `row_vector`, `array[,] int`"
        raise UsageError(f"{spelled!r}, given for `{name}`, is not a type", hint=hint) from None
    return argument.type


def as_stan_value(name: str, value: Any, type_: Type) -> Any:
    """`value` as the compiler takes it for this type."""
    if type_.members:
        try:
            given = tuple_members(value, len(type_.members), type_.dims)
        except Misfit as misfit:
            raise DataError(f"{misfit.about(name)}: its type is {type_}") from None
        pairs = enumerate(zip(given, member_types(type_), strict=True), 1)
        members = tuple(as_stan_value(f"{name}.{i}", member, inner) for i, (member, inner) in pairs)
        if len({np.shape(leaf)[: type_.dims] for leaf in leaves_of(members, type_)}) > 1:
            raise DataError(f"`{name}` is an array of tuples, but its members differ in length")
        return members
    array = _numbers(name, value)
    if array.size == 0 and array.ndim < type_.rank:
        array = array.reshape(array.shape + (0,) * (type_.rank - array.ndim))
    if array.ndim != type_.rank:
        raise DataError(f"`{name}` has {array.ndim} dimensions, but its type, {type_}, has {type_.rank}")
    try:
        return to_array(array, complex if type_.is_complex else int if type_.is_int else float, array.shape)
    except Misfit as misfit:
        raise _error(name, misfit) from None
