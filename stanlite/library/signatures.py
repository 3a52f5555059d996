"""Stan's vectorisation rules, and a short way to write the signatures that follow none."""

from collections.abc import Iterator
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


def joined(*rules: Signatures) -> Signatures:
    return lambda: chain.from_iterable(rule() for rule in rules)


def unary_vectorised() -> Iterator[Signature]:
    """One real argument, in any container; ints give reals."""
    for depth in DEPTHS:
        yield Signature((INT.array(depth),), REAL.array(depth))
        for element in (REAL, VECTOR, ROW_VECTOR, MATRIX):
            yield Signature((element.array(depth),), element.array(depth))
