"""Stan's vectorisation rules, and a short way to write the signatures that follow none."""

from collections.abc import Iterable, Iterator
from itertools import chain, product

from stanlite.library.entries import Signatures
from stanlite.syntax.types import INT, MATRIX, REAL, ROW_VECTOR, VECTOR, Signature, Type

DEPTHS = range(8)  # Stan lists signatures for up to seven array dimensions.
REALS = (REAL, VECTOR, ROW_VECTOR, REAL.array())
INTS = (INT, INT.array())
VECTORS = (VECTOR, ROW_VECTOR, VECTOR.array(), ROW_VECTOR.array())
_GROUPS = {"reals": REALS, "ints": INTS, "vectors": VECTORS}


def _types(word: str) -> tuple[Type, ...]:
    return tuple(
        member.array(option.count("[]"))
        for option in word.split("|")
        for member in _GROUPS.get(option.rstrip("[]"), (Type(option.rstrip("[]")),))
    )


def listed(*lines: str) -> Signatures:
    """Signatures such as "matrix, vector|row_vector, int[] -> real[][]".

    A bar separates choices, and `reals`, `ints` and `vectors` stand for Stan's pseudotypes. A result of
    `same` has the first argument's type.
    """

    def make() -> Iterator[Signature]:
        for line in lines:
            params, _, result = (part.strip() for part in line.partition("->"))
            for choice in product(*(_types(word.strip()) for word in params.split(",") if word)):
                yield Signature(choice, choice[0] if result == "same" else _types(result)[0])

    return make


def tupled(*lines: str) -> Signatures:
    """Signatures of one argument and a tuple, such as "matrix -> matrix, vector"."""

    def make() -> Iterator[Signature]:
        for line in lines:
            given, *members = (_types(word.strip())[0] for word in line.replace("->", ",").split(","))
            yield Signature((given,), Type("tuple", 0, tuple(members)))

    return make


def joined(*rules: Signatures) -> Signatures:
    return lambda: chain.from_iterable(rule() for rule in rules)


def unary_vectorised() -> Iterator[Signature]:
    """One real argument, in any container; ints give reals."""
    for depth in DEPTHS:
        yield Signature((INT.array(depth),), REAL.array(depth))
        for element in (REAL, VECTOR, ROW_VECTOR, MATRIX):
            yield Signature((element.array(depth),), element.array(depth))


def nested(*elements: Type) -> Iterator[Type]:
    """Each element in arrays of every depth. For functions of two arguments, scalars go one deeper."""
    for element in elements:
        yield from map(element.array, range(len(DEPTHS) + (element.rank == 0)))


def _real_types() -> Iterator[Type]:
    return nested(REAL, VECTOR, ROW_VECTOR, MATRIX)


def broadcast(containers: Iterable[Type], *scalars: Type) -> Iterator[Signature]:
    """Two arguments of one type, or one of them a scalar of any of the types `scalars`."""
    for container in containers:
        yield Signature((container, container), container)
        for scalar in scalars if container.rank else ():
            yield Signature((container, scalar), container)
            yield Signature((scalar, container), container)


def binary_real_vectorised() -> Iterator[Signature]:
    """Two real arguments, with no overloads for ints."""
    return broadcast(_real_types(), REAL)


def binary_vectorised() -> Iterator[Signature]:
    """Two real arguments, either of which may be given as an int; ints give reals."""
    yield from broadcast(_real_types(), REAL, INT)
    yield from (Signature(params, REAL) for params in ((INT, REAL), (REAL, INT)))
    for signature in broadcast(nested(INT), REAL, INT):
        yield Signature(signature.params, REAL.array(signature.result.dims))


def int_int_vectorised() -> Iterator[Signature]:
    """Two ints, giving an int."""
    return broadcast((INT.array(depth) for depth in DEPTHS), INT)


def real_int_vectorised() -> Iterator[Signature]:
    """A real and then an int. Beside a real container stands an int, or an int array of the same shape."""
    for container in _real_types():
        yield Signature((container, INT), container)
        if container.rank:
            yield Signature((container, INT.array(container.rank)), container)
            if container.kind == "real" and container.dims in DEPTHS:
                yield Signature((REAL, INT.array(container.dims)), container)


def int_real_vectorised() -> Iterator[Signature]:
    """An int and then a real."""
    return (Signature(signature.params[::-1], signature.result) for signature in real_int_vectorised())
