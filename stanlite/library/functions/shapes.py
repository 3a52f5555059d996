"""Sizes, repetition and changes of shape. The compiler lowers these itself."""

from collections.abc import Iterator

from stanlite.library.entries import Intrinsic, Signatures
from stanlite.library.signatures import joined, listed
from stanlite.syntax.types import INT, REAL, Signature, Type

_REAL_MATRICES = "vector|row_vector|matrix"
_COMPLEX_MATRICES = "complex_vector|complex_row_vector|complex_matrix"
_MATRICES = f"{_REAL_MATRICES}|{_COMPLEX_MATRICES}"


def _nested(depths: range) -> Iterator[Type]:
    """Every type but tuples, at each of these array depths."""
    for depth in depths:
        for kind in ("int", "real", "complex", *_MATRICES.split("|")):
            yield Type(kind, depth)


def _measures(depths: range, result: Type) -> Signatures:
    return lambda: (Signature((value,), result) for value in _nested(depths))


def _repetitions() -> Iterator[Signature]:
    for value in _nested(range(3)):
        for added in (1, 2, 3):
            yield Signature((value, *[INT] * added), value.array(added))


def _flattened_arrays() -> Iterator[Signature]:
    for depth in range(1, 10):
        for scalar in (INT, REAL):
            yield Signature((scalar.array(depth),), scalar.array())


def _appended() -> Iterator[Signature]:
    return (Signature((array, array), array) for array in _nested(range(1, 8)))


def _reversed_arrays() -> Iterator[Signature]:
    return (Signature((array,), array) for array in _nested(range(1, 8)))


def _flattened_to(kind: str) -> Signatures:
    return listed(
        f"{_REAL_MATRICES}|int[]|real[] -> {kind}", f"{_COMPLEX_MATRICES}|complex[] -> complex_{kind}"
    )


ENTRIES = (
    Intrinsic("rows", listed(f"{_MATRICES} -> int")),
    Intrinsic("cols", listed(f"{_MATRICES} -> int")),
    Intrinsic("size", _measures(range(8), INT)),
    Intrinsic("num_elements", joined(listed(f"{_MATRICES} -> int"), _measures(range(1, 10), INT))),
    Intrinsic(
        "dims",
        joined(listed(f"int|real|complex|{_REAL_MATRICES} -> int[]"), _measures(range(1, 9), INT.array())),
    ),
    # `dims(x)[k]` for a literal k, as a size that the compiler can reason about.
    Intrinsic("extent", lambda: (Signature((x, INT), INT) for x in _nested(range(1, 9))), private=True),
    # 0 only if the argument cannot depend on a parameter.
    Intrinsic("detach", listed("real -> real"), private=True),
    Intrinsic("varies", _measures(range(9), INT), private=True),
    Intrinsic("rep_array", _repetitions),
    Intrinsic("rep_vector", listed("real, int -> vector", "complex, int -> complex_vector")),
    Intrinsic("rep_row_vector", listed("real, int -> row_vector", "complex, int -> complex_row_vector")),
    Intrinsic(
        "rep_matrix",
        listed(
            "real, int, int -> matrix",
            "vector|row_vector, int -> matrix",
            "complex, int, int -> complex_matrix",
            "complex_vector|complex_row_vector, int -> complex_matrix",
        ),
    ),
    Intrinsic("to_vector", _flattened_to("vector")),
    Intrinsic("to_row_vector", _flattened_to("row_vector")),
    Intrinsic(
        "to_array_1d",
        joined(listed(f"{_REAL_MATRICES} -> real[]", f"{_COMPLEX_MATRICES} -> complex[]"), _flattened_arrays),
    ),
    Intrinsic("to_array_2d", listed("matrix -> real[][]", "complex_matrix -> complex[][]")),
    Intrinsic("append_array", _appended),
    Intrinsic(
        "reverse",
        joined(listed("vector|row_vector|complex_vector|complex_row_vector -> same"), _reversed_arrays),
    ),
    Intrinsic(
        "sum",
        listed(
            "int[] -> int", f"{_REAL_MATRICES}|real[] -> real", f"{_COMPLEX_MATRICES}|complex[] -> complex"
        ),
    ),
    Intrinsic("reshape_matrix", listed(f"{_REAL_MATRICES}|real[], int, int -> matrix"), private=True),
)
