"""Arithmetic and logical operators, and the parts of complex values. The compiler lowers these itself."""

from collections.abc import Iterator

from stanlite.library.entries import Intrinsic
from stanlite.library.signatures import DEPTHS, joined, listed
from stanlite.syntax.types import (
    COMPLEX,
    COMPLEX_MATRIX,
    COMPLEX_ROW_VECTOR,
    COMPLEX_VECTOR,
    INT,
    MATRIX,
    REAL,
    ROW_VECTOR,
    VECTOR,
    Signature,
)

_COMPLEX_OF = {REAL: COMPLEX, VECTOR: COMPLEX_VECTOR, ROW_VECTOR: COMPLEX_ROW_VECTOR, MATRIX: COMPLEX_MATRIX}
_REAL_FAMILY = tuple(_COMPLEX_OF)
_COMPLEX_FAMILY = tuple(_COMPLEX_OF.values())


def _with_a_scalar() -> Iterator[Signature]:
    yield Signature((INT, INT), INT)
    for scalar, *containers in (_REAL_FAMILY, _COMPLEX_FAMILY):
        yield Signature((scalar, scalar), scalar)
        for container in containers:
            yield Signature((scalar, container), container)
            yield Signature((container, scalar), container)


def _elementwise() -> Iterator[Signature]:
    yield from _with_a_scalar()
    for container in _REAL_FAMILY[1:] + _COMPLEX_FAMILY[1:]:
        yield Signature((container, container), container)


def _matrix_products() -> Iterator[Signature]:
    for scalar, vector, row, matrix in (_REAL_FAMILY, _COMPLEX_FAMILY):
        yield Signature((vector, row), matrix)
        yield Signature((row, vector), scalar)
        yield Signature((row, matrix), row)
        yield Signature((matrix, vector), vector)
        yield Signature((matrix, matrix), matrix)


def _negations() -> Iterator[Signature]:
    for depth in DEPTHS:
        for element in (INT, *_REAL_FAMILY, *_COMPLEX_FAMILY):
            yield Signature((element.array(depth),), element.array(depth))


def _transposes() -> Iterator[Signature]:
    for _, vector, row, matrix in (_REAL_FAMILY, _COMPLEX_FAMILY):
        yield from (Signature((vector,), row), Signature((row,), vector), Signature((matrix,), matrix))


def _parts() -> Iterator[Signature]:
    for depth in DEPTHS:
        for part, whole in _COMPLEX_OF.items():
            yield Signature((whole.array(depth),), part.array(depth))


def _from_parts() -> Iterator[Signature]:
    yield from (Signature((), COMPLEX), Signature((REAL,), COMPLEX))
    deepest = Signature(
        (COMPLEX.array(len(DEPTHS)),), REAL.array(len(DEPTHS))
    )  # One more than for the parts.
    for signature in (*_parts(), deepest):
        whole, part = signature.params[0], signature.result
        yield Signature((part, part), whole)
        if part != REAL:
            yield from (Signature((part, REAL), whole), Signature((REAL, part), whole))


_ON_INTS = listed("int, int -> int")
_ORDERING = listed("int|real, int|real -> int")
_EQUALITY = joined(_ORDERING, listed("complex, real|complex -> int"))

ENTRIES = (
    *(Intrinsic(name, _elementwise) for name in ("add", "subtract", "elt_multiply", "elt_divide")),
    Intrinsic("multiply", joined(_with_a_scalar, _matrix_products)),
    Intrinsic("divide", _with_a_scalar),
    Intrinsic("modulus", _ON_INTS),
    Intrinsic("int_divide", _ON_INTS, private=True),
    Intrinsic("minus", _negations),
    Intrinsic("plus", listed("int|real|complex|vector|row_vector|matrix -> same")),
    Intrinsic("transpose", _transposes),
    Intrinsic("logical_negation", listed("int -> int")),
    *(Intrinsic(f"logical_{name}", _ON_INTS) for name in ("and", "or")),
    *(Intrinsic(f"logical_{name}", _EQUALITY) for name in ("eq", "neq")),
    *(Intrinsic(f"logical_{name}", _ORDERING) for name in ("lt", "lte", "gt", "gte")),
    Intrinsic("get_real", _parts),
    Intrinsic("get_imag", _parts),
    Intrinsic("to_complex", _from_parts),
    Intrinsic("keeps", listed("-> int"), private=True),  # The checker lets it take any arguments.
)
